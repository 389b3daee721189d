"""One coupling layer for several components, which commutes with every element of O(N).

A site's vector x is first shifted along combinations u_k of its neighbours. That sets its
direction n. Its length is then mapped by a bent power law f, which may depend on that direction:

    y = x + sum_k a_k u_k,    n = y / |y|,    log |x'|^2 = f(log |y|^2),    x' = |x'| n

Networks make the a_k from the u_k . u_l, and the parameters of f from those and the n . u_k. With
t = log |y|^2 the volume element is exp(N t / 2) dt dn / 2, so

    log |det dx' / dx| = log f'(t) + N (f(t) - t) / 2
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.flow.architecture import LARGEST_LOG
from phi4rg.flow.checkerboards import Checkerboard, tiled
from phi4rg.flow.conditioner import run_network
from phi4rg.flow.coupling import distrax
from phi4rg.flow.vector_conditioner import LARGEST_BEND, PAIRS, SMALLEST_SQUARE, VectorLayer
from phi4rg.lattice.fields import Fields, RealVector, Shape
from phi4rg.lattice.geometry import shift

Vectors = Float[Array, "N site"]
PerSite = Float[Array, " site"]


class Hyperbola(distrax.Bijector):
    """f(t) = offset + scale (s + bend sqrt(s^2 + 1)), with s = t - centre. Zeros give the identity.

    Its slope goes smoothly from scale (1 - bend) to scale (1 + bend). A spline could grow steep
    where a thin shell has no sites to train on, and would then put some of the noise there.
    """

    def __init__(self, offset: PerSite, log_scale: PerSite, bend: PerSite, centre: PerSite) -> None:
        super().__init__(event_ndims_in=0)
        self._offset = offset
        self._log_scale = jnp.clip(log_scale, -LARGEST_LOG, LARGEST_LOG)
        self._bend = LARGEST_BEND * bend / jnp.sqrt(1 + bend**2)
        self._centre = centre

    def _log_slope(self, s: PerSite) -> PerSite:
        return self._log_scale + jnp.log(1 + self._bend * s / jnp.sqrt(s**2 + 1))

    def forward_and_log_det(self, x: PerSite) -> tuple[PerSite, PerSite]:
        s = x - self._centre
        bent = s + self._bend * jnp.sqrt(s**2 + 1)
        return self._offset + jnp.exp(self._log_scale) * bent, self._log_slope(s)

    def inverse_and_log_det(self, y: PerSite) -> tuple[PerSite, PerSite]:
        bent = (y - self._offset) * jnp.exp(-self._log_scale)
        flatness = 1 - self._bend**2
        s = (bent - self._bend * jnp.sqrt(bent**2 + flatness)) / flatness
        return s + self._centre, -self._log_slope(s)


class ShiftThenStretch:
    """The map of many sites, given their neighbours.

    Args:
        layer: the weights of the coupling layer.
        neighbours: the vectors that it reads, of shape (tap, N, site).
    """

    def __init__(self, layer: VectorLayer, neighbours: Array) -> None:
        self._layer = layer
        self._dot = RealVector(neighbours.shape[1], axis=0).dot
        u = jnp.unstack(jnp.tensordot(layer.mixing, neighbours, 1, precision="highest"))
        self._combinations = u
        self._products = jnp.stack([self._dot(u[first], u[second]) for first, second in PAIRS])
        coefficients = jnp.unstack(run_network(layer.shift_network, self._products))
        self._shift = sum(a_k[None] * u_k for a_k, u_k in zip(coefficients, u, strict=True))

    def _stretch(self, vectors: Vectors, *, inverse: bool) -> tuple[Vectors, PerSite]:
        """Map the length of each vector by f, or by its inverse. Returns the log |det| too."""
        square = self._dot(vectors, vectors) + SMALLEST_SQUARE
        alignments = [self._dot(u_k, vectors) / jnp.sqrt(square) for u_k in self._combinations]
        inputs = jnp.concatenate([self._products, jnp.stack(alignments)])
        length_map = Hyperbola(*jnp.unstack(run_network(self._layer.length_network, inputs)))
        apply = length_map.inverse_and_log_det if inverse else length_map.forward_and_log_det
        before = jnp.log(square)
        after, log_slope = apply(before)
        log_factor = (after - before) / 2
        return jnp.exp(log_factor)[None] * vectors, log_slope + len(vectors) * log_factor

    def forward_and_log_det(self, x: Vectors) -> tuple[Vectors, PerSite]:
        """Return x' and log |det dx' / dx| of each site."""
        return self._stretch(x + self._shift, inverse=False)

    def inverse_and_log_det(self, mapped: Vectors) -> tuple[Vectors, PerSite]:
        """Return x and log |det dx / dx'| of each site."""
        y, log_det = self._stretch(mapped, inverse=True)
        return y - self._shift, log_det


def _sites_last(fields: Fields) -> Vectors:
    return fields.reshape(-1, fields.shape[-1]).T


class _OnFields(distrax.Bijector):
    """A `ShiftThenStretch` of every site of a batch, whose components come last."""

    def __init__(self, site_map: ShiftThenStretch) -> None:
        super().__init__(event_ndims_in=1)
        self._site_map = site_map

    def forward_and_log_det(self, x: Fields) -> tuple[Fields, Array]:
        vectors, log_det = self._site_map.forward_and_log_det(_sites_last(x))
        return vectors.T.reshape(x.shape), log_det.reshape(x.shape[:-1])

    def inverse_and_log_det(self, y: Fields) -> tuple[Fields, Array]:
        vectors, log_det = self._site_map.inverse_and_log_det(_sites_last(y))
        return vectors.T.reshape(y.shape), log_det.reshape(y.shape[:-1])


def vector_coupling_layer(
    layer: VectorLayer, board: Checkerboard, shape: Shape
) -> distrax.Bijector:
    """Return the layer that maps the sites of one colour, given the sites that it leaves alone."""

    def read_neighbours(fields: Fields) -> Float[Array, "tap N site"]:
        shifted = (shift(fields, tuple(offset), first_axis=1) for offset in board.offsets)
        return jnp.stack([_sites_last(neighbours) for neighbours in shifted])

    def site_maps(neighbours: Array) -> distrax.Bijector:
        return _OnFields(ShiftThenStretch(layer, neighbours))

    left_alone = np.logical_not(tiled(board.updated, shape))
    return distrax.MaskedCoupling(left_alone, read_neighbours, site_maps, inner_event_ndims=1)
