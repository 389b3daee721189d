"""Time slices: sums over every axis but the last, and their correlator."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from phi4rg.lattice.geometry import Shape

SLICES = "slices"  # their name among a block's columns, until they are correlated


def time_slices(phis: Any) -> Any:
    """(n, T) from a batch. A NumPy array is summed where it lies."""
    rows = phis.reshape(len(phis), -1, phis.shape[-1])
    if isinstance(phis, np.ndarray):
        return rows.sum(1, dtype=float)
    return jnp.matmul(jnp.ones(rows.shape[1], phis.dtype), rows, precision="highest")


def correlator_names(shape: Shape) -> tuple[str, ...]:
    """C_0, C_1, ..., up to T/2."""
    return tuple(f"C_{t}" for t in range(shape[-1] // 2 + 1))


def correlator_columns(slices: np.ndarray, shape: Shape) -> dict[str, np.ndarray]:
    """C(t) = sum_s slice_s slice_{s+t} / V of each field, by name."""
    power = np.abs(np.fft.rfft(np.asarray(slices, float))) ** 2
    correlator = np.fft.irfft(power, shape[-1]) / math.prod(shape)
    return dict(zip(correlator_names(shape), correlator.T, strict=False))
