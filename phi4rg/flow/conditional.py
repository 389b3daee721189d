"""The paper's conditional normalizing flow, psi = F(phi_c, z) with Gaussian noise z."""

import math
import operator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.flow.architecture import NOISE_WIDTH, Architecture
from phi4rg.flow.checkerboards import CELL, cell_counts, checkerboards, coarse_sites, tiled
from phi4rg.flow.conditioner import Conditioners
from phi4rg.flow.upscaler import Upscaler
from phi4rg.flow.vector_conditioner import VectorConditioners
from phi4rg.lattice.fields import Fields, PerField, Shape
from phi4rg.lattice.random_numbers import (
    RandomSequences,
    box_muller,
    counters,
    fold_in_each,
    key_words,
)
from phi4rg.lattice.theory import Action
from phi4rg.rg.kernel import decimate
from phi4rg.switch import replaceable

if TYPE_CHECKING:
    import distrax


class ConditionalFlow(Upscaler):
    """A bijection between a latent lattice and the smoothed field psi. It starts as the identity.

    The latent lattice holds the coarse field on its even sites, and noise on all the others. Unless
    the architecture names the coarse sublattice, the even sites pass through unchanged.

    Args:
        architecture: the shape of the flow.
        rngs: the random numbers of its first weights, such as `nnx.Rngs(0)`.

    Attributes:
        slope: how the `adjustable` weights change with the distance from the critical point,
            kappa_coarse / (critical_ratio kappa) - 1, of shape (adjustable,). It is None until a
            calibration conditions the flow on kappa.
        critical_ratio: kappa_coarse / kappa at the critical point, of shape (). None stands for 1,
            in a flow between two lattices of one theory.
    """

    def __init__(self, architecture: Architecture, rngs: nnx.Rngs) -> None:
        self.architecture = architecture
        coupling_layers = 2 * len(architecture.order)
        sizes = (coupling_layers, architecture.taps, architecture.width, architecture.depth)
        self.networks: Any
        if architecture.components == 1:
            self.networks = Conditioners(*sizes, architecture.bins, rngs)
        else:
            self.networks = VectorConditioners(*sizes, rngs)
        self.slope: nnx.Param | None = nnx.data(None)
        self.critical_ratio: nnx.Param | None = nnx.data(None)

    def __repr__(self) -> str:
        return f"ConditionalFlow({self.architecture})"

    __str__ = __repr__

    def _repr_html_(self) -> None:
        """Make a notebook show the line above, and not every weight."""

    # The bijection.

    def forward(self, latent: Fields) -> tuple[Fields, PerField]:
        """Return psi and log |det d psi / d latent|, for a batch (n, L, ..., L, T[, N])."""
        self.check(latent)
        return latent_to_psi(self, latent)

    def inverse(self, psi: Fields) -> tuple[Fields, PerField]:
        """Return the latent lattice and log |det d latent / d psi|, for a batch."""
        self.check(psi)
        return psi_to_latent(self, psi)

    def check(self, fields: Fields) -> None:
        """Refuse an array that is no batch of fields of the flow's dimension and kind."""
        dim = self.architecture.dim
        site_shape = self.architecture.field.site_shape
        if fields.ndim <= dim or fields.shape[1 + dim :] != site_shape:
            with_components = f" with {site_shape[0]} components last" if site_shape else ""
            raise ValueError(
                f"this flow takes a batch of {dim}-dimensional fields{with_components}, "
                f"not an array of shape {fields.shape}"
            )

    # The interface of an upscaler.

    def upscale(self, keys: PRNGKeyArray, coarse: Fields) -> tuple[Fields, PerField]:
        self.check(coarse)
        field = self.architecture.field
        keys = keys_of_components(keys, field.components)
        latent, log_prior = draw_latent(keys, field.split_components(coarse))
        psi, log_det = self.forward(field.join_components(latent))
        return psi, field.sum_components(log_prior) - log_det

    def downscale(self, psi: Fields) -> tuple[Fields, PerField]:
        latent, log_det = self.inverse(psi)
        field = self.architecture.field
        log_prior = field.sum_components(log_prior_of(field.split_components(latent)))
        return decimate(latent, self.architecture.dim, field.components), log_prior + log_det

    @property
    def moves_coarse_field(self) -> bool:
        return self.architecture.moves_coarse_field

    @property
    def is_calibrated(self) -> bool:
        return self.slope is not None

    def between(self, coarse_theory: Action, theory: Action) -> "ConditionalFlow":
        if self.slope is None:
            return self
        if_critical = theory.kappa  # what the coarse kappa would be
        if self.critical_ratio is not None:
            if_critical = if_critical * self.critical_ratio[...]
        is_critical = coarse_theory.kappa == if_critical
        distance = jnp.where(is_critical, 0, jnp.divide(coarse_theory.kappa, if_critical) - 1)
        return self.adjusted(distance * self.slope[...])

    # The weights that a calibration moves.

    @property
    def adjustable(self) -> int:
        """How many weights a calibration moves. The networks say which they are."""
        return sum(math.prod(parameter.shape) for parameter in self.networks.adjustable())

    def adjusted(self, change: Float[Array | np.ndarray, " adjustable"]) -> "ConditionalFlow":
        """Return a copy whose `adjustable` weights have moved by `change`."""
        copy = jax.tree.map(jnp.asarray, self)
        remaining = jnp.asarray(change, jnp.float32)
        for parameter in copy.networks.adjustable():
            share, remaining = jnp.split(remaining, [math.prod(parameter.shape)])
            parameter.set_value(parameter[...] + share.reshape(parameter.shape))
        return copy

    def with_slope(
        self, slope: np.ndarray | None, critical_ratio: float | None = None
    ) -> "ConditionalFlow":
        """Return a copy with this `slope` and this `critical_ratio`. Either may be None."""

        def as_attribute(values: np.ndarray | float | None) -> Any:
            return nnx.data(None if values is None else nnx.Param(np.asarray(values, np.float32)))

        copy = jax.tree.map(lambda leaf: leaf, self)
        copy.slope = as_attribute(slope)
        copy.critical_ratio = as_attribute(critical_ratio)
        return copy


def bijector(flow: ConditionalFlow, shape: Shape) -> "distrax.Bijector":
    """Return the flow on a fine lattice of this shape: its coupling layers, one after another."""
    from phi4rg.flow.coupling import coupling_layer, distrax  # distrax is slow to import
    from phi4rg.flow.vector_coupling import vector_coupling_layer

    make_layer = coupling_layer if flow.architecture.components == 1 else vector_coupling_layer
    networks = flow.networks.layers()
    layers = []
    for index, board in enumerate(checkerboards(flow.architecture.order, flow.architecture.taps)):
        network = jax.tree.map(operator.itemgetter(index), networks)
        layers.append(make_layer(network, board, shape))
    return distrax.Chain(layers[::-1])  # a chain applies its last bijector first


@replaceable
def latent_to_psi(flow: ConditionalFlow, latent: Fields) -> tuple[Fields, PerField]:
    """Run the flow forward. See `ConditionalFlow.forward`."""
    shape = flow.architecture.field.batch_lattice_shape(latent)
    psi, log_det = bijector(flow, shape).forward_and_log_det(latent)
    return jnp.asarray(psi), jnp.asarray(log_det)


@replaceable
def psi_to_latent(flow: ConditionalFlow, psi: Fields) -> tuple[Fields, PerField]:
    """Run the flow backward. See `ConditionalFlow.inverse`."""
    shape = flow.architecture.field.batch_lattice_shape(psi)
    latent, log_det = bijector(flow, shape).inverse_and_log_det(psi)
    return jnp.asarray(latent), jnp.asarray(log_det)


def keys_of_components(keys: PRNGKeyArray, components: int) -> PRNGKeyArray:
    """Return a key for each of the `split_components` of a batch that has these keys."""
    if components == 1:
        return keys
    return fold_in_each(jnp.repeat(keys, components, 0), np.tile(np.arange(components), len(keys)))


@replaceable
def log_prior_of(latent: Fields) -> PerField:
    """Return log p_0(z), the Gaussian density of the noise on the detail sites of scalar fields."""
    shape = latent.shape[1:]
    is_detail = ~tiled(coarse_sites(len(shape)), shape)
    log_density = jax.scipy.stats.norm.logpdf(latent, scale=NOISE_WIDTH)
    return jnp.where(is_detail, log_density, 0).reshape(len(latent), -1).sum(1)


@replaceable
def draw_latent(keys: PRNGKeyArray, coarse: Fields) -> tuple[Fields, PerField]:
    """Put each scalar field on the even sites of a finer lattice, and noise on all the others.

    Returns that latent lattice and its `log_prior_of`. Each cell has its own random sequence.
    """
    dim = coarse.ndim - 1
    shape = tuple(2 * extent for extent in coarse.shape[1:])
    details_in_cell = np.argwhere(~coarse_sites(dim)).tolist()
    cell_numbers = counters(cell_counts(shape))

    def latent_of(key: PRNGKeyArray, phi: Array) -> Array:
        random = RandomSequences.of(key_words(key), 0, cell_numbers)
        noise = NOISE_WIDTH * box_muller(random, len(details_in_cell)).astype(phi.dtype)
        latent = jnp.zeros(shape, phi.dtype).at[(slice(None, None, 2),) * dim].set(phi)
        for site, values in zip(details_in_cell, noise, strict=True):
            in_every_cell = tuple(slice(coordinate, None, CELL) for coordinate in site)
            latent = latent.at[in_every_cell].set(values)
        return latent

    latent = jax.vmap(latent_of)(keys, coarse)
    return latent, log_prior_of(latent)
