"""Densities, which are local functions of a field, and their means over each lattice of a batch."""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from phi4rg.lattice.fields import Fields, PerField
from phi4rg.lattice.geometry import Offset, orbit, shift
from phi4rg.lattice.theory import Action
from phi4rg.switch import replaceable


class LocalTerms:
    """A batch of fields `phi`, and the pieces from which its densities are built.

    Args:
        shifted: gives phi(x + offset) for every field of the batch.
        theory: the action.
        dim: the number of lattice dimensions.
    """

    def __init__(self, shifted: Callable[[Offset], Fields], theory: Action, dim: int) -> None:
        self.theory = theory
        self.dim = dim
        self._shifted = functools.cache(shifted)
        self.phi = self._shifted((0,) * dim)

    @classmethod
    def of(cls, phis: Fields, theory: Action) -> "LocalTerms":
        """Return the terms of whole periodic lattices."""
        dim = len(theory.field.batch_lattice_shape(phis))
        return cls(lambda offset: shift(phis, offset, first_axis=1), theory, dim)

    def dot(self, one: Fields, other: Fields) -> Fields:
        """Return the scalar product at each site."""
        return self.theory.field.dot(one, other)

    def _orbit(self, *leading_steps: int) -> list[Offset]:
        return orbit(leading_steps + (0,) * (self.dim - len(leading_steps)))

    def _shifted_sum(self, offsets: list[Offset]) -> Fields:
        return functools.reduce(jnp.add, map(self._shifted, offsets))

    def neighbours(self, distance: int) -> Fields:
        """Return the sum of phi over the 2 dim sites that lie this far along the axes."""
        return self._shifted_sum(self._orbit(distance))

    def correlator(self, *offset: int) -> Fields:
        """Return phi(x) . phi(x + r), averaged over the rotations and reflections of r."""
        offsets = self._orbit(*offset)
        half = offsets[: len(offsets) // 2]  # r and -r give the same sum over x
        return self.dot(self.phi, self._shifted_sum(half)) * (1 / len(half))

    @property
    def action(self) -> Fields:
        """The action at each site, with each link shared evenly between its ends."""
        theory = self.theory
        potential = theory.potential(self.phi)
        return potential - theory.hopping_term(self.phi, theory.hopping_sum(self.neighbours))

    @functools.cached_property
    def gradient(self) -> Fields:
        """dS/dphi at each site."""
        return -self.theory.force(self.phi, self.theory.hopping_sum(self.neighbours))


Density = Callable[[LocalTerms], Fields]


@replaceable
def site_means(
    densities: Sequence[Density], phis: Fields, theory: Action, reach: int
) -> Float[Array, "density n"]:
    """Return the mean of each density over each field. None may look further than `reach` sites."""
    terms = LocalTerms.of(phis, theory)
    return jnp.stack([density(terms).reshape(len(phis), -1).mean(1) for density in densities])


def by_name(names: Iterable[str], rows: Float[Array, "name n"]) -> dict[str, PerField]:
    """Return each row of a table under its name."""
    return dict(zip(names, jnp.unstack(rows), strict=True))
