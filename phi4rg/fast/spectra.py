"""Spectra by octave, with few passes over the momenta."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.fast.compiler import fusion_barrier, row_sums
from phi4rg.fast.layout import components_first, take
from phi4rg.fast.measure import padded_batch, terms_of_strip
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.spectra import mode_counts, octave_count, squared_wave_numbers
from phi4rg.lattice.theory import Action

_OCTAVES_PER_PASS = 3


def _both_signs(extent: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the indices and weights of p >= 0, and of -p. That has weight 0 where it equals p."""
    positive = np.arange(extent // 2 + 1)
    is_distinct = 2 * positive % extent > 0
    return [(positive, np.ones(len(positive))), (-positive % extent, 1.0 * is_distinct)]


def _folded_power(phis: Fields) -> Float[Array, "n *momenta"]:
    """Return |sum_x exp(i p x) phi_x|^2 with p_mu and -p_mu added, since they share an octave."""
    n, *across, _ = phis.shape
    amplitude = jnp.fft.rfftn(phis, axes=range(1, phis.ndim))
    lines = np.arange(n * math.prod(across)).reshape(n, *across)
    power = fusion_barrier(lambda: (amplitude.real**2 + amplitude.imag**2).reshape(lines.size, -1))
    terms = []
    for signs in itertools.product(*map(_both_signs, across)):
        indices, weights = zip(*signs, strict=True)
        rows = lines[np.ix_(np.arange(n), *indices)]
        row_weights = np.reshape(math.prod(np.ix_(np.ones(n), *weights)), (-1, 1))
        terms.append(take(power, rows.ravel()) * row_weights.astype(power.dtype))
    return fusion_barrier(lambda: sum(terms[1:], terms[0]).reshape(*rows.shape, -1))


def octave_spectrum(phis: Fields) -> Float[Array, "octave n"]:
    """Sum a few octaves at a time, each over only the corner of momenta that holds them."""
    n = len(phis)
    shape = phis.shape[1:]
    power = _folded_power(phis)
    axes = zip(squared_wave_numbers(shape), power.shape[1:], strict=True)
    squares_by_axis = [squares[:length] for squares, length in axes]
    sums = []
    for stop in reversed(range(octave_count(shape), 0, -_OCTAVES_PER_PASS)):
        kept = [jnp.asarray(squares[squares < 4**stop], power.dtype) for squares in squares_by_axis]
        corner = power[:, *(slice(len(squares)) for squares in kept)]
        squared_momentum = sum(jnp.ix_(*kept))
        edges = 4 ** np.arange(max(0, stop - _OCTAVES_PER_PASS), stop, dtype=power.dtype)
        edges = edges.reshape(-1, *(1,) * corner.ndim)
        inside = (edges <= squared_momentum) & (squared_momentum < 4 * edges)
        by_octave = jnp.where(inside, corner, 0)
        line_sums = row_sums(by_octave.reshape(-1, by_octave.shape[-1]))
        sums.append(line_sums.reshape(len(edges), n, -1).sum(2))
    normalization = mode_counts(shape) * float(math.prod(shape))
    return jnp.concatenate(sums) * (1 / normalization[:, None]).astype(phis.dtype)


def both_spectra(phis: Fields, theory: Action) -> Float[Array, "name n"]:
    """Take the two spectra of a scalar in a loop, so that they share their code and memory."""
    field = theory.field

    def action_density(phis: Fields) -> Fields:
        padded = padded_batch(phis, theory, theory.reach)
        return terms_of_strip(padded, theory, field.lattice_shape(phis)).action

    if field.components > 1:
        scalars = components_first(phis, theory).reshape(-1, *field.batch_lattice_shape(phis))
        of_field = octave_spectrum(scalars).reshape(-1, field.components, len(phis)).sum(1)
        of_action = octave_spectrum(fusion_barrier(lambda: action_density(phis)))
        return jnp.concatenate([of_field, of_action])

    def spectrum(of_field: Array) -> Array:
        return octave_spectrum(jax.lax.cond(of_field, jnp.asarray, action_density, phis))

    return jax.lax.map(spectrum, np.array([True, False])).reshape(-1, len(phis))
