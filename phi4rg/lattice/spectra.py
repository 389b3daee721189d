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

from phi4rg.lattice.densities import Terms, named, with_margin
from phi4rg.lattice.fusion import apart, row_sums
from phi4rg.lattice.geometry import Fields, Shape, take
from phi4rg.lattice.theory import Action

SPECTRUM_KINDS = ("G", "E")
# In sites. A few sweeps repair shorter waves, and leave to all the longer ones a common error.
_LONG_WAVE = {2: 32, 3: 16, 4: 8}
_TOGETHER = 3  # octaves that are summed in one pass


def octave_count(shape: Shape) -> int:
    """How many octaves a lattice has."""
    return shape[0].bit_length() - 1


def long_wave_octave_count(shape: Shape) -> int:
    """How many of them hold long waves; at least one."""
    return max(1, (shape[0] // _LONG_WAVE[len(shape)]).bit_length() - 1)


def spectrum_names(shape: Shape) -> tuple[str, ...]:
    """G_0, G_1, ..., then E_0, E_1, ..."""
    return tuple(f"{kind}_{j}" for kind in SPECTRUM_KINDS for j in range(octave_count(shape)))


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


def _folded_power(fields: Fields) -> Float[Array, "n *momenta"]:
    """|sum_x exp(i p x) field_x|^2, with p_mu and -p_mu added: they lie in one octave."""
    n, *across, _ = fields.shape
    amplitude = jnp.fft.rfftn(fields, axes=range(1, fields.ndim))
    lines = np.arange(n * math.prod(across)).reshape(n, *across)
    power = apart(lambda: (amplitude.real**2 + amplitude.imag**2).reshape(lines.size, -1))

    def sides(extent: int) -> list[tuple[np.ndarray, np.ndarray]]:
        k = np.arange(extent // 2 + 1)
        return [(k, np.ones(len(k))), (-k % extent, 1.0 * (2 * k % extent > 0))]

    terms = []
    for choice in itertools.product(*map(sides, across)):
        rows = lines[np.ix_(np.arange(n), *(k for k, _ in choice))]
        weights = math.prod(np.ix_(np.ones(n), *(w for _, w in choice)))
        terms.append(take(power, rows.ravel()) * np.reshape(weights, (-1, 1)).astype(power.dtype))
    return apart(lambda: functools.reduce(jnp.add, terms).reshape(*rows.shape, -1))


def octaves(fields: Fields) -> Float[Array, "octave n"]:
    """The mean of |sum_x exp(i p x) field_x|^2 / V over each octave, for each field of a batch."""
    n, shape, power, sums = len(fields), fields.shape[1:], _folded_power(fields), []
    squares = [own[:size] for own, size in zip(_squares(shape), power.shape[1:], strict=True)]
    # The lower octaves lie in a corner, so all together cost little more than the highest.
    for top in reversed(range(octave_count(shape), 0, -_TOGETHER)):
        kept = [jnp.asarray(own[own < 4**top], power.dtype) for own in squares]
        corner, length = power[:, *(slice(len(own)) for own in kept)], sum(jnp.ix_(*kept))
        low = 4 ** np.arange(max(0, top - _TOGETHER), top, dtype=power.dtype)
        low = low.reshape(-1, *(1,) * corner.ndim)
        parts = jnp.where((low <= length) & (length < 4 * low), corner, 0)
        sums.append(row_sums(parts.reshape(-1, parts.shape[-1])).reshape(len(low), n, -1).sum(2))
    modes = mode_counts(shape) * float(math.prod(shape))
    return jnp.concatenate(sums) * (1 / modes[:, None]).astype(fields.dtype)


def both_spectra(fields: Fields, theory: Action) -> Float[Array, "name n"]:
    """A row for each of `spectrum_names`."""

    def action(x: Fields) -> Fields:
        return Terms(with_margin(x, theory.reach), theory, x.shape).action

    def one(first: Array) -> Array:
        return octaves(jax.lax.cond(first, jnp.asarray, action, fields))

    # One after the other, they share their code and their memory.
    return jax.lax.map(one, np.array([True, False])).reshape(-1, len(fields))


def measure_spectra(fields: Fields, theory: Action) -> dict[str, Float[Array, " n"]]:
    """Each of `spectrum_names` for each field of a batch."""
    return named(spectrum_names(fields.shape[1:]), both_spectra(fields, theory))


def mean_over_octaves(columns: Mapping[str, Any], kind: str, shape: Shape, octaves: int) -> Any:
    """The mean over every mode of the first `octaves`, from the columns named after `kind`."""
    counts = mode_counts(shape)[:octaves].tolist()
    return sum(count / math.fsum(counts) * columns[f"{kind}_{j}"] for j, count in enumerate(counts))
