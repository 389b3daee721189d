import itertools

import jax
import jax.numpy as jnp
from flax import nnx
from jax.scipy.stats import norm

import phi4rg


def sublattices(dim):
    """Index each sublattice of a batch of fine fields. The first holds the coarse field."""
    corners = itertools.product((0, 1), repeat=dim)
    return [(..., *(slice(start, None, 2) for start in corner)) for corner in corners]


class GaussianUpscaler(phi4rg.Upscaler):
    """Draws one detail field after another, each as a Gaussian around a convolution of the rest."""

    def __init__(self, dim, rngs):
        self.dim = dim
        options = {"padding": "CIRCULAR", "use_bias": False, "rngs": rngs}  # odd in phi
        self.means = nnx.List(nnx.Conv(k, 1, (3,) * dim, **options) for k in range(1, 2**dim))
        self.log_widths = nnx.Param(jnp.full(2**dim - 1, -0.5))

    def gaussian(self, known):
        """Return the mean and the width of the next sublattice, given those before it."""
        index = len(known) - 1
        return self.means[index](jnp.stack(known, -1))[..., 0], jnp.exp(self.log_widths[index])

    def upscale(self, keys, coarse):
        shape = (2**self.dim - 1, *coarse.shape[1:])
        noises = jax.vmap(lambda key: jax.random.normal(key, shape), out_axes=1)(keys)
        known = [coarse]
        for noise in noises:
            mean, width = self.gaussian(known)
            known.append(mean + width * noise)
        psi = jnp.zeros((len(coarse), *(2 * side for side in coarse.shape[1:])))
        for sites, values in zip(sublattices(self.dim), known, strict=True):
            psi = psi.at[sites].set(values)
        return psi, self.downscale(psi)[1]

    def downscale(self, psi):
        fields = [psi[sites] for sites in sublattices(self.dim)]
        log_q = sum(
            norm.logpdf(fields[k], *self.gaussian(fields[:k])) for k in range(1, len(fields))
        )
        return fields[0], log_q.reshape(len(psi), -1).sum(1)
