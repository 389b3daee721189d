"""Time slices, which are sums over every lattice axis but the last, and their correlator."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.fields import REAL_SCALAR, FieldKind, Fields, Shape
from phi4rg.lattice.theory import Action
from phi4rg.switch import replaceable

SLICES = "slices"  # their name among a block's columns, until they are correlated
# In a field, several components have a correlator along h and one across it.
CHANNELS = ("longitudinal", "transverse")


@replaceable
def time_slices_on_device(phis: Fields) -> Float[Array, "n T"]:
    """Sum each scalar field of a batch over every axis but the last."""
    return phis.reshape(len(phis), -1, phis.shape[-1]).sum(1)


def time_slices(phis: Any, field: FieldKind = REAL_SCALAR) -> Any:
    """Return the time slices of a batch, of shape (n, T N). A NumPy array stays on the host."""
    lines = phis.reshape(len(phis), -1, field.batch_lattice_shape(phis)[-1] * field.components)
    if isinstance(phis, np.ndarray):
        return lines.sum(1, dtype=float)
    return time_slices_on_device(lines)


def channels_of(theory: Action) -> tuple[str, ...]:
    """Return the `CHANNELS` if this action has them."""
    return CHANNELS if theory.field.components > 1 and theory.has_external_field else ()


def correlator_names(shape: Shape, channel: str | None = None) -> tuple[str, ...]:
    """Return C_0, C_1, ..., up to t = T/2; or those of a channel.

    Those of `CHANNELS` are named as in C_transverse_0, and those of a user's operator as in
    phi2/C_0.
    """
    prefix = "C"
    if channel:
        prefix = f"C_{channel}" if channel in CHANNELS else f"{channel}/C"
    return tuple(f"{prefix}_{t}" for t in range(shape[-1] // 2 + 1))


def all_correlator_names(shape: Shape, theory: Action) -> tuple[str, ...]:
    """Return the `correlator_names` of the sum over the components, and of any channels."""
    channels = (None, *channels_of(theory))
    return tuple(name for channel in channels for name in correlator_names(shape, channel))


def correlator_columns(
    slices: np.ndarray, shape: Shape, channels: tuple[str, ...] = ()
) -> dict[str, np.ndarray]:
    """Return C(t) = sum_s slice_s . slice_{s+t} / V of each field, under `correlator_names`.

    The longitudinal channel has component 0 alone, and the transverse one the mean of the others.
    """
    by_component = np.asarray(slices, float).reshape(len(slices), shape[-1], -1)
    power = np.abs(np.fft.rfft(by_component, axis=1)) ** 2
    correlators = np.fft.irfft(power, shape[-1], axis=1) / math.prod(shape)
    components = {"longitudinal": correlators[..., :1], "transverse": correlators[..., 1:]}
    columns = dict(zip(correlator_names(shape), correlators.sum(-1).T, strict=False))
    for channel in channels:
        correlator = components[channel].mean(-1)
        columns |= dict(zip(correlator_names(shape, channel), correlator.T, strict=False))
    return columns
