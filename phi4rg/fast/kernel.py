"""The inverse kernel as a stencil, which is three times as fast as an FFT."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.fast.layout import with_margin
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.geometry import Offset, orbit
from phi4rg.rg.kernel import Kernel, invert, multiplicities, spectrum

_MOST_TAPS = 49  # a larger stencil is slower than the FFT
_TRIAL_SIZE = 32  # K^-1 is tabulated on a lattice of this size
_NEGLIGIBLE_TAIL = 3e-5  # of |K^-1|, summed over all sites beyond the kernel's own box


def invert_batch(kernel: Kernel, psis: Fields) -> Fields:
    """Apply K^-1 within the kernel's own box if it is negligible outside, and else by the FFT."""
    radius = kernel.radius
    if psis.ndim > 1 + kernel.dim:  # several components
        return NotImplemented
    if (2 * radius + 1) ** kernel.dim > _MOST_TAPS or min(psis.shape[1:]) <= _TRIAL_SIZE:
        return NotImplemented
    inverse = jnp.fft.irfftn(1 / spectrum(kernel, _TRIAL_SIZE))
    weights = inverse[tuple(np.transpose(kernel.offsets))]
    within_box = (jnp.abs(weights) * multiplicities(kernel.dim, radius)).sum()

    def by_stencil() -> Fields:
        padded = with_margin(psis, radius)

        def shifted(offset: Offset) -> Fields:
            corner = (0, *(radius + step for step in offset))
            return jax.lax.slice(padded, corner, np.add(corner, psis.shape).tolist())

        terms = [
            weight * functools.reduce(jax.lax.add, map(shifted, orbit(offset)))
            for weight, offset in zip(weights, kernel.offsets, strict=True)
        ]
        return functools.reduce(jax.lax.add, reversed(terms))  # the smallest first

    is_short_ranged = jnp.abs(inverse).sum() < (1 + _NEGLIGIBLE_TAIL) * within_box
    return jax.lax.cond(is_short_ranged, by_stencil, lambda: invert(kernel, psis))
