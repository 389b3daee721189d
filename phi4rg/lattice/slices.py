"""Time slices, which are sums over every axis but the last, and their correlator."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.fields import Fields, Shape
from phi4rg.switch import replaceable

SLICES = "slices"  # their name among a block's columns, until they are correlated


@replaceable
def time_slices_on_device(phis: Fields) -> Float[Array, "n T"]:
    """Sum each field of a batch over every axis but the last."""
    return phis.reshape(len(phis), -1, phis.shape[-1]).sum(1)


def time_slices(phis: Any) -> Any:
    """Return the time slices of a batch, of shape (n, T). A NumPy array stays on the host."""
    if isinstance(phis, np.ndarray):
        return phis.reshape(len(phis), -1, phis.shape[-1]).sum(1, dtype=float)
    return time_slices_on_device(phis)


def correlator_names(shape: Shape) -> tuple[str, ...]:
    """Return C_0, C_1, ..., up to t = T/2."""
    return tuple(f"C_{t}" for t in range(shape[-1] // 2 + 1))


def correlator_columns(slices: np.ndarray, shape: Shape) -> dict[str, np.ndarray]:
    """Return C(t) = sum_s slice_s slice_{s+t} / V of each field, under `correlator_names`."""
    power = np.abs(np.fft.rfft(np.asarray(slices, float))) ** 2
    correlator = np.fft.irfft(power, shape[-1]) / math.prod(shape)
    return dict(zip(correlator_names(shape), correlator.T, strict=False))
