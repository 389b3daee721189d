"""The kind of field: what one site holds, and the symmetry that acts on it.

An array's axes are (*batch, *lattice, *site). Code that needs the lattice's dimension, a scalar
product or a symmetry asks `theory.field` for it, and so does not assume one number per site.
"""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

Shape = tuple[int, ...]
Field = Float[Array, "*lattice_and_site"]  # one configuration
Fields = Float[Array, "n *lattice_and_site"]  # a batch of n configurations
PerSite = Float[Array, "*lattice"]  # one number at each site, such as the action density
PerField = Float[Array, " n"]  # one number for each configuration of a batch
Scalar = Float[Array, ""] | float

# A field is of order 1. A value beyond this comes from damage, or from bytes that are misread.
MAX_FIELD_VALUE = 1e4


class FieldKind(abc.ABC):
    """What the action, the samplers and the measurements need to know of the field."""

    @property
    @abc.abstractmethod
    def site_shape(self) -> Shape:
        """The shape of the value at one site: () for a real scalar, (N,) for N components."""

    @abc.abstractmethod
    def dot(self, one: Field, other: Field) -> PerSite:
        """Return the scalar product at each site, which the symmetry leaves unchanged."""

    @abc.abstractmethod
    def along_external_field(self, phi: Field) -> PerSite:
        """Return the component that h couples to. Its mean over the lattice is m."""

    @abc.abstractmethod
    def random_symmetry(self, key: PRNGKeyArray) -> Any:
        """Draw an element of the symmetry group, uniformly."""

    @abc.abstractmethod
    def transform(self, element: Any, phi: Field) -> Field:
        """Apply one element of the symmetry group to every site."""

    def invariants(self, phi: Field) -> tuple[PerSite, PerSite]:
        """Return what a term of the potential may depend on: (phi along h, phi.phi)."""
        return self.along_external_field(phi), self.dot(phi, phi)

    def lattice_shape(self, phi: Field) -> Shape:
        """Return (L, ..., L, T) of one configuration."""
        return tuple(phi.shape[: phi.ndim - len(self.site_shape)])

    def batch_lattice_shape(self, phis: Fields) -> Shape:
        """Return (L, ..., L, T) of the configurations in a batch."""
        return self.lattice_shape(phis)[1:]

    def dim(self, phi: Field) -> int:
        """Return the number of lattice dimensions of one configuration."""
        return len(self.lattice_shape(phi))


@dataclasses.dataclass(frozen=True)
class RealScalar(FieldKind):
    """One real number at each site. The symmetry is Z2, and an element is "flip" or "keep"."""

    @property
    def site_shape(self) -> Shape:
        return ()

    def dot(self, one: Field, other: Field) -> PerSite:
        return one * other

    def along_external_field(self, phi: Field) -> PerSite:
        return phi

    def random_symmetry(self, key: PRNGKeyArray) -> Array:
        return jax.random.bernoulli(key)

    def transform(self, element: Any, phi: Field) -> Field:
        return jnp.where(element, -phi, phi)


REAL_SCALAR = RealScalar()
