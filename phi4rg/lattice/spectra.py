"""Every scale of a field: its spectrum G, and that of its action density E, by octave of momentum.

Octave j holds the modes of a real FFT with 2^j <= |p| L / 2 pi < 2^(j + 1).
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.densities import LocalTerms, by_name
from phi4rg.lattice.fields import Fields, PerField, Shape
from phi4rg.lattice.theory import Action
from phi4rg.switch import replaceable

SPECTRUM_KINDS = ("G", "E")
# In sites, by dimension. A few sweeps repair shorter waves, and leave all longer ones one error.
_LONG_WAVELENGTH = {2: 32, 3: 16, 4: 8}


def octave_count(shape: Shape) -> int:
    """Return how many octaves a lattice has, which is log2 L rounded down."""
    return shape[0].bit_length() - 1


def octave_up_to(wavelength: int, shape: Shape) -> int:
    """Return the octave whose longest waves have this many sites, or else the lattice's lowest."""
    return max(0, (shape[0] // wavelength).bit_length() - 1)


def long_wave_octave_count(shape: Shape) -> int:
    """Return how many of the first octaves hold long waves; at least one."""
    waves_per_side = shape[0] // _LONG_WAVELENGTH[len(shape)]
    return max(1, waves_per_side.bit_length() - 1)


def spectrum_names(shape: Shape) -> tuple[str, ...]:
    """Return G_0, G_1, ..., then E_0, E_1, ..."""
    octave_spectrum = range(octave_count(shape))
    return tuple(f"{kind}_{octave}" for kind in SPECTRUM_KINDS for octave in octave_spectrum)


def squared_wave_numbers(shape: Shape) -> list[np.ndarray]:
    """Return (p_mu L / 2 pi)^2 along each axis of a real FFT."""
    wave_numbers = [np.fft.fftfreq(extent, 1 / extent) for extent in shape[:-1]]
    wave_numbers.append(np.arange(shape[-1] // 2 + 1.0))
    return [
        np.round(numbers * shape[0] / extent, 9) ** 2
        for numbers, extent in zip(wave_numbers, shape, strict=True)
    ]


@functools.cache
def mode_counts(shape: Shape) -> np.ndarray:
    """Return the number of modes in each octave."""
    *across, last = squared_wave_numbers(shape)
    transverse = functools.reduce(np.add.outer, across)
    edges = 4 ** np.arange(octave_count(shape) + 1)
    modes_below = [np.searchsorted(last, edge - transverse).sum() for edge in edges]
    return np.diff(modes_below)


@replaceable
def octave_spectrum(phis: Fields) -> Float[Array, "octave n"]:
    """Return the mean of |sum_x exp(i p x) phi_x|^2 / V over each octave, for each scalar field."""
    shape = phis.shape[1:]
    lattice_axes = tuple(range(1, phis.ndim))
    power = jnp.abs(jnp.fft.rfftn(phis, axes=lattice_axes)) ** 2 / math.prod(shape)
    squared_momentum = sum(jnp.ix_(*map(jnp.asarray, squared_wave_numbers(shape))))
    means = []
    for octave in range(octave_count(shape)):
        inside = (4**octave <= squared_momentum) & (squared_momentum < 4 ** (octave + 1))
        means.append(power.mean(lattice_axes, where=inside))
    return jnp.stack(means)


@replaceable
def both_spectra(phis: Fields, theory: Action) -> Float[Array, "name n"]:
    """Return G and E of each field, with a row for each of `spectrum_names`.

    G is summed over any components.
    """
    field = theory.field
    of_field = field.sum_components(octave_spectrum(field.split_components(phis)))
    action_density = LocalTerms.of(phis, theory).action
    return jnp.concatenate([of_field, octave_spectrum(action_density)])


def measure_spectra(phis: Fields, theory: Action) -> dict[str, PerField]:
    """Return G and E of each field of a batch, under `spectrum_names`."""
    shape = theory.field.batch_lattice_shape(phis)
    return by_name(spectrum_names(shape), both_spectra(phis, theory))


def mean_over_octaves(columns: Mapping[str, Any], kind: str, shape: Shape, octaves: int) -> Any:
    """Return the mean over every mode of the first `octaves`, from the columns `kind`_0, ..."""
    counts = mode_counts(shape)[:octaves].tolist()
    total = math.fsum(counts)
    return sum(count / total * columns[f"{kind}_{octave}"] for octave, count in enumerate(counts))
