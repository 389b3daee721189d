"""Every scale of a field: its spectrum G, and that of its action density E, by octave of momentum.

Octave j holds the modes of a real FFT with 2^j <= |p| L / 2 pi < 2^(j + 1).
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.densities import Terms, with_margin
from phi4rg.lattice.fusion import apart, row_sums
from phi4rg.lattice.geometry import Fields, Shape, take
from phi4rg.lattice.theory import Action

KINDS = ("G", "E")
# In sites. A few sweeps repair shorter waves, and leave to all the longer ones a common error.
_LONG_WAVE = {2: 32, 3: 16, 4: 8}
_TOGETHER = 3  # octaves that are summed in one pass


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


def octaves(fields: Fields) -> Float[Array, "octave n"]:
    """The mean of |sum_x exp(i p x) field_x|^2 / V over each octave, for each field of a batch."""
    (n, *shape), squares = fields.shape, _squares(fields.shape[1:])
    amplitude, count = (
        jnp.fft.rfftn(fields, axes=range(1, fields.ndim)),
        octave_count(fields.shape[1:]),
    )
    # p and -p are in one octave, so each axis but the last is folded onto its first half.
    halves = [np.arange(extent // 2 + 1) for extent in shape[:-1]]
    mirrored = [
        ((k, np.ones(len(k))), (-k % L, 1.0 * (2 * k % L > 0)))
        for k, L in zip(halves, shape, strict=False)
    ]
    lines, power = np.arange(math.prod(fields.shape[:-1])).reshape(fields.shape[:-1]), []
    squared = apart(lambda: (amplitude.real**2 + amplitude.imag**2).reshape(lines.size, -1))
    for choice in itertools.product(*mirrored):
        rows = lines[np.ix_(range(n), *(k for k, _ in choice))]
        weights = math.prod(np.ix_(np.ones(n), *(w for _, w in choice))).reshape(-1, 1)
        power.append(take(squared, rows.ravel()) * weights.astype(squared.dtype))
    folded = apart(lambda: functools.reduce(jnp.add, power).reshape(*rows.shape, -1))
    sums = []
    # The lower octaves lie in a corner, so all together cost little more than the highest.
    for top in reversed(range(count, 0, -_TOGETHER)):
        kept = [
            own[:size][own[:size] < 4**top]
            for own, size in zip(squares, folded.shape[1:], strict=True)
        ]
        corner = folded[(slice(None), *(slice(len(own)) for own in kept))]
        length = sum(jnp.ix_(*(jnp.asarray(own, corner.dtype) for own in kept)))
        low = 4.0 ** np.arange(max(0, top - _TOGETHER), top, dtype=corner.dtype).reshape(
            -1, *(1,) * corner.ndim
        )
        parts = jnp.where((low <= length) & (length < 4 * low), corner, 0)
        sums.append(row_sums(parts.reshape(-1, parts.shape[-1])).reshape(len(low), n, -1).sum(2))
    modes = mode_counts(fields.shape[1:]) * float(math.prod(shape))
    return jnp.concatenate(sums) * (1 / modes[:, None]).astype(fields.dtype)


def measure_spectra(fields: Fields, theory: Action) -> dict[str, Float[Array, " n"]]:
    """Each of `spectrum_names` for each field of a batch."""

    def action(x: Fields) -> Fields:
        return Terms(with_margin(x, theory.reach), theory, x.shape).action

    # One after the other, they share their code and their memory.
    both = jax.lax.map(
        lambda first: octaves(jax.lax.cond(first, jnp.asarray, action, fields)),
        np.array([True, False]),
    )
    names = spectrum_names(fields.shape[1:])
    return dict(zip(names, jnp.unstack(both.reshape(len(names), -1)), strict=True))


def pooled(columns: Mapping[str, Any], kind: str, shape: Shape, octaves: int) -> Any:
    """The mean over every mode of the first `octaves`, from the columns named after `kind`."""
    counts = mode_counts(shape)[:octaves].tolist()
    return sum(count / math.fsum(counts) * columns[f"{kind}_{j}"] for j, count in enumerate(counts))
