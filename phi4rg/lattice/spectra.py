"""Every scale of a field: its spectrum G, and that of its action density E, by octave of momentum.

Octave j holds the modes of a real FFT with 2^j <= |p| L / 2 pi < 2^(j + 1).
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.geometry import Field, Fields, Shape
from phi4rg.lattice.theory import Action, site_action

KINDS = ("G", "E")
# In sites. A few sweeps repair shorter waves, and leave to all the longer ones a common error.
_LONG_WAVE = {2: 32, 3: 16, 4: 8}


def octave_count(shape: Shape) -> int:
    """How many octaves a lattice has."""
    return shape[0].bit_length() - 1


def long_octaves(shape: Shape) -> int:
    """How many of them hold long waves; at least one."""
    return max(1, (shape[0] // _LONG_WAVE[len(shape)]).bit_length() - 1)


def spectrum_names(shape: Shape) -> tuple[str, ...]:
    """G_0, G_1, ..., then E_0, E_1, ..."""
    return tuple(f"{kind}_{j}" for kind in KINDS for j in range(octave_count(shape)))


def _squares(shape: Shape) -> list[np.ndarray]:
    """(p L / 2 pi)^2 along each axis of a real FFT."""
    numbers = [np.fft.fftfreq(n, 1 / n) for n in shape[:-1]] + [np.arange(shape[-1] // 2 + 1)]
    return [np.round(k * shape[0] / n, 9) ** 2 for k, n in zip(numbers, shape, strict=True)]


@functools.cache
def mode_counts(shape: Shape) -> np.ndarray:
    """The modes in each octave."""
    *across, last = _squares(shape)
    rest = functools.reduce(np.add.outer, across)
    below = [np.searchsorted(last, 4**j - rest).sum() for j in range(octave_count(shape) + 1)]
    return np.diff(below)


def octaves(field: Field) -> Float[Array, " octave"]:
    """The mean of |sum_x exp(i p x) field_x|^2 / V over each octave."""
    amplitude = jnp.fft.rfftn(field)
    power, squares, sums = amplitude.real**2 + amplitude.imag**2, _squares(field.shape), []
    for j in reversed(range(octave_count(field.shape))):
        # Each octave lies in a corner of the last, so all together cost little more than one.
        for axis, own in enumerate(squares):
            if len(kept := np.flatnonzero(own < 4 ** (j + 1))) < len(own):
                power, squares[axis] = power.take(kept, axis, mode="clip"), own[kept]
        length = sum(jnp.ix_(*(jnp.asarray(own, power.dtype) for own in squares)))
        sums.append(jnp.where((4**j <= length) & (length < 4 ** (j + 1)), power, 0).sum())
    return jnp.stack(sums[::-1]) / (mode_counts(field.shape) * float(field.size)).astype("float32")


def measure_spectra(fields: Fields, theory: Action) -> dict[str, Float[Array, " n"]]:
    """Each of `spectrum_names` for each field of a batch."""

    def both(phi: Field) -> Array:
        return jnp.concatenate([octaves(phi), octaves(site_action(phi, theory))])

    return dict(zip(spectrum_names(fields.shape[1:]), jax.vmap(both)(fields).T, strict=True))


def pooled(columns: Mapping[str, Any], kind: str, shape: Shape, octaves: int) -> Any:
    """The mean over every mode of the first `octaves`, from the columns named after `kind`."""
    counts = mode_counts(shape)[:octaves].tolist()
    return sum(count / math.fsum(counts) * columns[f"{kind}_{j}"] for j, count in enumerate(counts))
