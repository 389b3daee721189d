"""Swendsen-Wang on the embedded Ising spins sign(phi) (Brower and Tamayo, PRL 62 (1989) 1087).

An update draws bonds between sites, finds the clusters that they join, and flips each at random.
With several components the spins are sign(r . phi) for a random direction r, and a flip reflects
phi along r (Wolff, PRL 62 (1989) 361).

A flip would change a fixed magnetization. There the spins are the signs of phi(x) - phi(Rx), where
R reflects the lattice through a point, and a cluster is swapped with its mirror image. These are
the geometric clusters of Heringa and Bloete (1998).
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from phi4rg.lattice.fields import Direction, Field, Fields, PerSite, Scalar, Shape
from phi4rg.lattice.random_numbers import (
    RandomSequences,
    counters,
    fold_in_each,
    key_words,
    to_uniform,
)
from phi4rg.lattice.theory import Action
from phi4rg.samplers.ddhmc import conserving_sweep, ddhmc, ddhmc_sweeps
from phi4rg.samplers.trajectory import (
    Count,
    Dynamics,
    Info,
    Options,
    Step,
    repeat_update,
    step_of_one_field,
)
from phi4rg.samplers.translations import random_offsets, reflect, translate
from phi4rg.switch import replaceable

Labels = Int[Array, "*lattice"]  # at each site, the lowest site index of its cluster
BatchLabels = Int[Array, "n *lattice"]
BatchBonds = Sequence[Bool[Array, "n *lattice"]]  # an array for each `Link`

_BOND_DRAW, _FLIP_DRAW = 0, 1  # two independent uses of one key
# The third is folded into the key. The bonds encrypt the same counters as small numbers would.
_DIRECTION_DRAW = 2**31


class Link(NamedTuple):
    """The links that join each site x to x + length * (unit vector of `axis`)."""

    length: int
    axis: int


def links_of(dim: int, lengths: Iterable[int]) -> list[Link]:
    """Return the links of these lengths along every axis."""
    return [Link(length, axis) for length in lengths for axis in range(dim)]


def bond_sequences(key: PRNGKeyArray, shape: Shape) -> RandomSequences:
    """Return the random numbers of the bonds: a sequence for each line along the last axis."""
    lines = counters((*shape[:-1], 1))
    return RandomSequences.of(key_words(key), _BOND_DRAW, lines)


def bond_coins(random: RandomSequences, link_index: int, shape: Shape) -> Float[Array, "*lattice"]:
    """Return a uniform number at each site, for the link with this index in `links_of`."""
    positions = counters(shape[-1:]) + np.uint32(link_index * shape[-1])
    return to_uniform(random.bits_at(positions))


@replaceable
def draw_bonds(key: PRNGKeyArray, phi: PerSite, theory: Action) -> list[Bool[Array, "*lattice"]]:
    """Bond each link with probability max(0, 1 - exp(-4 kappa w_r phi_x phi_y)).

    `phi` is a scalar field, or the projection of a vector field onto a direction.
    """
    random = bond_sequences(key, phi.shape)
    bonds = []
    for index, link in enumerate(links_of(phi.ndim, theory.hops)):
        cost_of_breaking = (
            4 * theory.hops[link.length] * phi * jnp.roll(phi, -link.length, link.axis)
        )
        bonds.append(bond_coins(random, index, phi.shape) > jnp.exp(-cost_of_breaking))
    return bonds


@replaceable
def label_clusters(bonds: BatchBonds, links: Sequence[Link]) -> BatchLabels:
    """Label each site of a batch with the lowest site index of its cluster.

    Every site starts with its own index. A pass gives it the lowest label among its bonded
    neighbours, and then the label of the site that this names, until nothing changes.
    """

    def label_one_field(bonds: Sequence[Bool[Array, "*lattice"]]) -> Labels:
        def spread(state: tuple[Labels, Array]) -> tuple[Labels, Array]:
            before, _ = state
            labels = before
            for bonded, (length, axis) in zip(bonds, links, strict=True):
                ahead = jnp.roll(labels, -length, axis)
                labels = jnp.where(bonded, jnp.minimum(labels, ahead), labels)
                behind = jnp.roll(labels, length, axis)
                bonded_behind = jnp.roll(bonded, length, axis)
                labels = jnp.where(bonded_behind, jnp.minimum(labels, behind), labels)
            labels = labels.ravel()[labels]
            return labels, jnp.any(labels != before)

        sites = counters(bonds[0].shape).astype(jnp.int32)
        return jax.lax.while_loop(lambda state: state[1], spread, (sites, jnp.array(True)))[0]

    return jax.vmap(label_one_field)(list(bonds))


def find_clusters(keys: PRNGKeyArray, phis: Fields, theory: Action) -> BatchLabels:
    """Draw the bonds of each scalar or projected field in a batch, and label its clusters."""
    bonds = jax.vmap(draw_bonds, (0, 0, None))(keys, phis, theory)
    return label_clusters(bonds, links_of(phis.ndim - 1, theory.hops))


def flip_sequence(key: PRNGKeyArray) -> RandomSequences:
    """Return the random numbers of the flips. A cluster reads the position of its label."""
    return RandomSequences.of(key_words(key), _FLIP_DRAW, jnp.uint32(0))


def draw_directions(keys: PRNGKeyArray, theory: Action) -> Float[Array, "n *site"]:
    """Return the direction along which each field of a batch is reflected."""
    return jax.vmap(theory.random_direction)(fold_in_each(keys, _DIRECTION_DRAW))


def choose_flips(
    random: RandomSequences, phi: Field, direction: Direction, labels: Labels, theory: Action
) -> Bool[Array, "*lattice"]:
    """Mark each cluster with probability 1 / (1 + exp(dS)), which is 1/2 for a symmetric action."""
    bits = random.bits_at(labels.astype(jnp.uint32))
    if theory.symmetric:
        return bits >> 31 == 1
    site_costs = theory.flip_cost(phi, direction).ravel()
    cost = jax.ops.segment_sum(site_costs, labels.ravel(), labels.size)[labels]
    return to_uniform(bits) < jax.nn.sigmoid(-cost)


def flip_by_heat_bath(
    random: RandomSequences, phi: Field, direction: Direction, labels: Labels, theory: Action
) -> Field:
    """Reflect the clusters that `choose_flips` marks."""
    field = theory.field
    flip = choose_flips(random, phi, direction, labels, theory)
    return jnp.where(field.for_each_component(flip), field.reflect(direction, phi), phi)


@replaceable
def flip_clusters(keys: PRNGKeyArray, phis: Fields, theory: Action) -> Fields:
    """Do one Swendsen-Wang update of each field in a batch."""
    directions = draw_directions(keys, theory)
    labels = find_clusters(keys, jax.vmap(theory.field.project)(directions, phis), theory)
    random = jax.vmap(flip_sequence)(keys)
    flip = jax.vmap(flip_by_heat_bath, (0, 0, 0, 0, None))
    return flip(random, phis, directions, labels, theory)


@replaceable
def swap_clusters(keys: PRNGKeyArray, phis: Fields, theory: Action) -> Fields:
    """Do one geometric cluster update of each scalar field in a batch, through its centre.

    Write phi = even + odd under the reflection R. A swap of x and Rx flips the sign of `odd` at
    both, and leaves the sum of their potentials as it is. The links couple odd to odd as they
    couple phi to phi, so this is Swendsen-Wang on `odd`, with each site tied to its image.
    """
    odd = (phis - reflect(phis)) / 2
    links = links_of(phis.ndim - 1, theory.hops)
    drawn = jax.vmap(draw_bonds, (0, 0, None))(keys, odd, theory)
    # The image of the link from x to x + length starts at R(x + length).
    bonds = [
        bonded | jnp.roll(reflect(bonded), -link.length, 1 + link.axis)
        for bonded, link in zip(drawn, links, strict=True)
    ]
    labels = label_clusters(bonds, links)
    labels = jnp.minimum(labels, reflect(labels)).astype(jnp.uint32)
    bits = jax.vmap(RandomSequences.bits_at)(jax.vmap(flip_sequence)(keys), labels)
    return jnp.where(bits >> 31 == 1, reflect(phis), phis)


def cluster_means(key: PRNGKeyArray, phi: Field, theory: Action) -> Float[Array, "2"]:
    """Return m^2 and G(p_min) of a scalar field with T = L, averaged over all flips of clusters.

    These are improved estimators: for an even action they have the ensemble means of the field's
    own values, with far less noise.
    """
    angles = (2 * jnp.pi / len(phi)) * jnp.indices(phi.shape, phi.dtype)
    waves = jnp.concatenate([jnp.ones_like(phi)[None], jnp.cos(angles), jnp.sin(angles)]) * phi
    labels = find_clusters(key[None], phi[None], theory)[0].ravel()
    amplitudes = jax.ops.segment_sum(waves.reshape(len(waves), -1).T, labels, phi.size)
    powers = (amplitudes**2).sum(0)
    return jnp.stack([powers[0] / phi.size, powers[1:].sum() / phi.ndim]) / phi.size


def wolff(
    theory: Action, dt: Scalar, dynamics: Dynamics = Dynamics(), domain: int | None = None
) -> Step:
    """Make the cluster update: clusters of signs flip, then a DD-HMC sweep moves the modulus.

    All clusters of the lattice are found at once, as Swendsen and Wang do. It is not the
    single-cluster algorithm that also bears Wolff's name. With several components the clusters
    are reflected along a random direction. With a fixed magnetization the field is translated at
    random, and clusters are swapped with their images under a reflection through the centre.

    Args:
        theory: the action to sample.
        dt: the step size of the sweep, a number.
        dynamics: its number of steps, and its integrator.
        domain: the side of its domains, about 4 by default.

    Returns:
        `step(key, phi) -> (phi, Info)`, for one key and one field of shape (L, ..., L, T).
    """
    if theory.holds_magnetization:
        return step_of_one_field(batched, theory, dt, Options(dynamics, domain, warm_up=0))
    sweep = ddhmc(theory, dt, dynamics, domain)

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        cluster_key, sweep_key = jax.random.split(key)
        flipped = flip_clusters(cluster_key[None], phi[None], theory)[0]
        return sweep(sweep_key, flipped)

    return step


def batched(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, sweeps: Count, options: Options
) -> tuple[Fields, Info]:
    """Apply `sweeps` updates of `wolff` to each field of a batch."""

    def update(_: Array, keys: PRNGKeyArray, phis: Fields) -> tuple[Fields, Info]:
        cluster_keys = fold_in_each(keys, 0)
        sweep_keys = fold_in_each(keys, 1)
        if theory.holds_magnetization:
            # The field is not moved back, since all its translations are equally likely.
            moved = translate(phis, random_offsets(fold_in_each(keys, 2), phis.shape[1:]))
            swapped = swap_clusters(cluster_keys, moved, theory)
            return conserving_sweep(sweep_keys, swapped, theory, dt, options)
        flipped = flip_clusters(cluster_keys, phis, theory)
        return ddhmc_sweeps(sweep_keys, flipped, theory, dt, 1, options.dynamics, options.domain)

    return repeat_update(update, keys, phis, sweeps)
