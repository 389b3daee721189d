"""The kind of field: what one site holds, and the symmetry that acts on it.

An array's axes are (*batch, *lattice, *site). Code that needs the lattice's dimension, a scalar
product or a symmetry asks `theory.field` for it, and so does not assume one number per site.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Shape = tuple[int, ...]
Field = Float[Array, "*lattice_and_site"]  # one configuration
Fields = Float[Array, "n *lattice_and_site"]  # a batch of n configurations
PerSite = Float[Array, "*lattice"]  # one number at each site, such as the action density
PerField = Float[Array, " n"]  # one number for each configuration of a batch
Scalar = Float[Array, ""] | float
Direction = Float[Array, "*site"]  # the value of one site, of length 1
AnyArray = TypeVar("AnyArray", Array, np.ndarray)

# A field is of order 1. A value beyond this comes from damage, or from bytes that are misread.
MAX_FIELD_VALUE = 1e4


class FieldKind(abc.ABC):
    """What the action, the samplers and the measurements need to know of the field.

    Attributes:
        components: N, the number of real numbers at each site.
    """

    components: int

    # Shapes.

    @property
    @abc.abstractmethod
    def site_shape(self) -> Shape:
        """The shape of the value at one site: () for a real scalar, (N,) for N components."""

    def shape_on(self, lattice_shape: Shape) -> Shape:
        """Return the shape of one configuration on a lattice of the shape (L, ..., L, T)."""
        return (*lattice_shape, *self.site_shape)

    def lattice_shape(self, phi: Field | np.ndarray) -> Shape:
        """Return (L, ..., L, T) of one configuration."""
        return tuple(phi.shape[: phi.ndim - len(self.site_shape)])

    def batch_lattice_shape(self, phis: Fields | np.ndarray) -> Shape:
        """Return (L, ..., L, T) of the configurations in a batch."""
        return self.lattice_shape(phis)[1:]

    def dim(self, phi: Field) -> int:
        """Return the number of lattice dimensions of one configuration."""
        return len(self.lattice_shape(phi))

    # Arithmetic at each site.

    @abc.abstractmethod
    def dot(self, one: Field, other: Field) -> PerSite:
        """Return the scalar product at each site, which the symmetry leaves unchanged."""

    @abc.abstractmethod
    def for_each_component(self, values: PerSite) -> Field:
        """Return one number for each site in a shape that broadcasts against a field."""

    @abc.abstractmethod
    def along_external_field(self, phi: Field) -> PerSite:
        """Return the component that h couples to. Its mean over the lattice is m."""

    @abc.abstractmethod
    def pointing_along_h(self, values: PerSite) -> Field:
        """Return the field that has these values along h, and nothing across it."""

    @abc.abstractmethod
    def on_site_values(self, function: Callable[[Field], Any], phi: Field) -> Any:
        """Return `function(phi)`, for a function that expects any components last."""

    def invariants(self, phi: Field) -> tuple[PerSite, PerSite]:
        """Return what a term of the potential may depend on: (phi along h, phi.phi)."""
        return self.along_external_field(phi), self.dot(phi, phi)

    # Whatever is linear in the field, such as a Fourier transform, treats each component alike.

    @abc.abstractmethod
    def split_components(self, phis: AnyArray) -> AnyArray:
        """Return a batch of n fields as n N scalar ones. Those of one field are consecutive."""

    @abc.abstractmethod
    def join_components(self, scalars: Fields) -> Fields:
        """Undo `split_components`."""

    @abc.abstractmethod
    def sum_components(self, values: Float[Array, "*rows nN"]) -> Float[Array, "*rows n"]:
        """Add up what was measured on the `split_components` of each field."""

    # The symmetry.

    @abc.abstractmethod
    def random_symmetry(self, key: PRNGKeyArray) -> Any:
        """Draw an element of the symmetry group, uniformly."""

    @abc.abstractmethod
    def transform(self, element: Any, phi: Field) -> Field:
        """Apply one element of the symmetry group to every site."""

    @abc.abstractmethod
    def random_direction(self, key: PRNGKeyArray, *, favour_axes: bool = False) -> Direction:
        """Draw a direction r to reflect along. With `favour_axes`, half are those of a cube."""

    @abc.abstractmethod
    def project(self, direction: Direction, phi: Field) -> PerSite:
        """Return r . phi at each site."""

    @abc.abstractmethod
    def reflect(self, direction: Direction, phi: Field) -> Field:
        """Return phi - 2 (r . phi) r at each site."""


@dataclasses.dataclass(frozen=True)
class RealScalar(FieldKind):
    """One real number at each site. The symmetry is Z2, and an element is "flip" or "keep"."""

    components = 1

    @property
    def site_shape(self) -> Shape:
        return ()

    def dot(self, one: Field, other: Field) -> PerSite:
        return one * other

    def for_each_component(self, values: PerSite) -> Field:
        return values

    def along_external_field(self, phi: Field) -> PerSite:
        return phi

    def pointing_along_h(self, values: PerSite) -> Field:
        return values

    def on_site_values(self, function: Callable[[Field], Any], phi: Field) -> Any:
        return function(phi)

    def split_components(self, phis: AnyArray) -> AnyArray:
        return phis

    def join_components(self, scalars: Fields) -> Fields:
        return scalars

    def sum_components(self, values: Array) -> Array:
        return values

    def random_symmetry(self, key: PRNGKeyArray) -> Array:
        return jax.random.bernoulli(key)

    def transform(self, element: Any, phi: Field) -> Field:
        return jnp.where(element, -phi, phi)

    def random_direction(self, key: PRNGKeyArray, *, favour_axes: bool = False) -> Direction:
        return jnp.ones((), jnp.float32)

    def project(self, direction: Direction, phi: Field) -> PerSite:
        return phi

    def reflect(self, direction: Direction, phi: Field) -> Field:
        return -phi


@dataclasses.dataclass(frozen=True)
class RealVector(FieldKind):
    """N real numbers at each site. The symmetry is O(N), and an element is an orthogonal matrix.

    Attributes:
        components: N.
        axis: where an array has its components. They come last, except within the fast code.
    """

    components: int
    axis: int = -1

    @property
    def site_shape(self) -> Shape:
        return (self.components,)

    def dot(self, one: Field, other: Field) -> PerSite:
        pairs = zip(
            jnp.unstack(one, axis=self.axis), jnp.unstack(other, axis=self.axis), strict=True
        )
        return functools.reduce(jnp.add, (first * second for first, second in pairs))

    def for_each_component(self, values: PerSite) -> Field:
        return jnp.expand_dims(values, self.axis)

    def along_external_field(self, phi: Field) -> PerSite:
        return jax.lax.index_in_dim(phi, 0, self.axis, keepdims=False)

    def pointing_along_h(self, values: PerSite) -> Field:
        values = self.for_each_component(values)
        shape = list(values.shape)
        shape[self.axis] = self.components
        component = jax.lax.broadcasted_iota(jnp.int32, shape, self.axis % len(shape))
        return jnp.where(component == 0, values, 0)

    def on_site_values(self, function: Callable[[Field], Any], phi: Field) -> Any:
        result = function(jnp.moveaxis(phi, self.axis, -1))
        has_components = result.ndim == phi.ndim
        return jnp.moveaxis(result, -1, self.axis) if has_components else result

    def split_components(self, phis: AnyArray) -> AnyArray:
        by_component = phis.transpose(0, -1, *range(1, phis.ndim - 1))
        return by_component.reshape(-1, *by_component.shape[2:])

    def join_components(self, scalars: Fields) -> Fields:
        by_component = scalars.reshape(-1, self.components, *scalars.shape[1:])
        return by_component.transpose(0, *range(2, by_component.ndim), 1)

    def sum_components(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, self.components).sum(-1)

    def random_symmetry(self, key: PRNGKeyArray) -> Float[Array, "N N"]:
        return jax.random.orthogonal(key, self.components, dtype=jnp.float32)

    def transform(self, element: Any, phi: Field) -> Field:
        return jnp.matmul(phi, element.T.astype(phi.dtype), precision="highest")

    def random_direction(self, key: PRNGKeyArray, *, favour_axes: bool = False) -> Direction:
        vector = jax.random.normal(key, self.site_shape, jnp.float32)
        if favour_axes:
            choice_key, coin_key = jax.random.split(key)
            of_a_cube = jax.random.choice(choice_key, _mirrors_of_a_cube(self.components))
            vector = jnp.where(jax.random.bernoulli(coin_key), of_a_cube, vector)
        return vector / jnp.linalg.norm(vector)

    def _at_every_site(self, direction: Direction, phi: Field) -> Field:
        return jax.lax.broadcast_in_dim(
            direction.astype(phi.dtype), phi.shape, (self.axis % phi.ndim,)
        )

    def project(self, direction: Direction, phi: Field) -> PerSite:
        return self.dot(self._at_every_site(direction, phi), phi)

    def reflect(self, direction: Direction, phi: Field) -> Field:
        projection = self.for_each_component(self.project(direction, phi))
        return phi - 2 * projection * self._at_every_site(direction, phi)


def _mirrors_of_a_cube(components: int) -> Float[np.ndarray, "mirror N"]:
    """Return the vectors e_a and e_a +- e_b. Reflections along them keep a cubic anisotropy."""
    axes = np.eye(components, dtype=np.float32)
    first, second = np.triu_indices(components, 1)
    return np.concatenate([axes, axes[first] + axes[second], axes[first] - axes[second]])


REAL_SCALAR = RealScalar()


def field_with(components: int) -> FieldKind:
    """Return the kind of field that has this many components."""
    return REAL_SCALAR if components == 1 else RealVector(components)


def field_of_batch(phis: Fields | np.ndarray, dim: int) -> FieldKind:
    """Return the kind of field in a batch, given the number of lattice dimensions."""
    has_components = phis.ndim > 1 + dim
    return RealVector(phis.shape[-1]) if has_components else REAL_SCALAR
