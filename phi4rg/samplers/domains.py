"""The red-black tiling of a batch of lattices, in the layout that vectorizes.

One colour is an array (chunk, *domain, column): a column is one domain of one lattice. With
the column last, a stencil inside the domains is a few contiguous vector operations.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from phi4rg.lattice.geometry import Fields, Shape, shape_of

Colour = Float[Array, "chunk *domain column"]
Chunk = Float[Array, "*domain column"]


def default_domain(size: int, dim: int, reach: int = 1) -> int:
    """The side nearest 4, up to 8 (4 above two dimensions), that tiles an even `size`.

    Small domains take long steps, which relax long waves sooner. No link may cross a whole domain,
    so a side is at least `reach`, and larger if it has to be.
    """
    if size % 2:
        raise ValueError(f"red and black domains cannot tile L={size}; use an even L, or hmc")
    sides = [side for side in range(reach, size // 2 + 1) if size % (2 * side) == 0] or [1]
    small = (side for side in sides if side <= (8 if dim <= 2 else 4))
    return min(small, key=lambda side: max(side / 4, 4 / side), default=sides[0])


def domain_shape(shape: Shape, domain: int | None, reach: int) -> Shape:
    """The sides of a domain: `domain`, or each axis's default."""
    sides = tuple(domain or default_domain(extent, len(shape), reach) for extent in shape)
    if min(sides) < reach:
        raise ValueError(f"links of length {reach} need domains at least that wide, not {sides}")
    return sides


def inner_neighbours(x: Chunk, reach: int = 1) -> Callable[[int], Chunk]:
    """For each r up to `reach`, the sum over the sites r steps away in the same domain."""
    dim = x.ndim - 1
    # One padded copy keeps the stencil free of branches, which XLA would not vectorize.
    padded = jnp.pad(x, [(reach, reach)] * dim + [(0, 0)])

    def moved(axis: int, step: int) -> Chunk:
        starts = (reach + step * (a == axis) for a in range(dim))
        return padded[tuple(slice(at, at + n) for at, n in zip(starts, x.shape, strict=False))]

    def sum_at(r: int) -> Chunk:
        terms = [moved(axis, step) for axis in range(dim) for step in (r, -r)]
        return sum(terms[1:], terms[0])

    return sum_at


def sum_over_domain(x: Chunk) -> Float[Array, " column"]:
    """The sum over each column, as a product: XLA's CPU reductions are several times slower."""
    rows = x.reshape(-1, x.shape[-1])
    return jnp.dot(jnp.ones(len(rows), x.dtype), rows, precision="highest")


def spread_faces(faces: list[Float[Array, "..."]], sides: Shape, r: int) -> Chunk:
    """The sum over the sites r steps away in other domains, from one chunk of `Tiling.facing`."""
    terms = []
    for index, face in enumerate(faces):
        axis, upper = divmod(index, 2)
        padding = [(0, 0)] * face.ndim
        padding[axis] = (sides[axis] - r, 0) if upper else (0, sides[axis] - r)
        first = 0 if upper else face.shape[axis] - r
        terms.append(jnp.pad(jax.lax.slice_in_dim(face, first, first + r, axis=axis), padding))
    return sum(terms[1:], terms[0])


@dataclasses.dataclass(frozen=True)
class Tiling:
    """`batch` lattices cut into domains. `size` and `side` are shapes, or the sides of cubes."""

    batch: int
    size: int | Shape
    dim: int
    side: int | Shape
    chunk_sites: int

    def __post_init__(self) -> None:
        for extent, side in zip(self.shape, self.sides, strict=True):
            if extent % (2 * side):
                raise ValueError(
                    f"domains of side {side} need L to be a multiple of {2 * side}, or two of one "
                    f"colour would touch; L={extent} takes side {default_domain(extent, self.dim)}"
                )

    @property
    def shape(self) -> Shape:
        """That of a lattice."""
        return shape_of(self.size, self.dim)

    @property
    def sides(self) -> Shape:
        """That of a domain."""
        return shape_of(self.side, self.dim)

    @property
    def grid(self) -> tuple[int, ...]:
        """The domains of one colour. Each row along the last axis holds every other one."""
        *across, last = (n // side for n, side in zip(self.shape, self.sides, strict=True))
        return (self.batch, *across, last // 2)

    @property
    def chunks(self) -> tuple[int, int]:
        """(chunks, columns in each)."""
        total = math.prod(self.grid)
        most = min(total, max(1, self.chunk_sites // math.prod(self.sides)))
        columns = next(c for c in range(most, 0, -1) if total % c == 0)
        return total // columns, columns

    def _odd_row(self) -> Int[Array, "..."]:
        rows = (jax.lax.broadcasted_iota(jnp.int32, self.grid, a) for a in range(1, self.dim))
        return sum(rows, jnp.zeros(self.grid, jnp.int32)) % 2 == 1

    def _chunked(self, x: Array) -> Array:
        x = x.reshape(*x.shape[: -len(self.grid)], *self.chunks)
        return jnp.moveaxis(x, -2, 0)

    def _gridded(self, x: Array) -> Array:
        x = jnp.moveaxis(x, 0, -2)
        return x.reshape(*x.shape[:-2], *self.grid)

    @property
    def _to_domain_first(self) -> list[int]:
        """Reorders (batch, row, site, ..., row, pair, site) as (pair, *sites, batch, *rows)."""
        last = 2 * self.dim
        return [last, *range(2, last, 2), last + 1, 0, *range(1, last, 2)]

    def split(self, phis: Fields) -> tuple[Colour, Colour]:
        """The red and the black domains."""
        outer = [n for pair in zip(self.grid[1:-1], self.sides, strict=False) for n in pair]
        cut = phis.reshape(self.batch, *outer, self.grid[-1], 2, self.sides[-1])
        first, second = cut.transpose(self._to_domain_first)
        odd = self._odd_row()
        red, black = jnp.where(odd, second, first), jnp.where(odd, first, second)
        return self._chunked(red), self._chunked(black)

    def merge(self, red: Colour, black: Colour) -> Fields:
        """The inverse of `split`."""
        red, black, odd = self._gridded(red), self._gridded(black), self._odd_row()
        pair = jnp.stack([jnp.where(odd, black, red), jnp.where(odd, red, black)])
        order = self._to_domain_first
        cut = pair.transpose([order.index(axis) for axis in range(len(order))])
        return cut.reshape(self.batch, *self.shape)

    def facing(self, other: Colour, colour: Int[Array, ""], depth: int) -> list[Array]:
        """The `depth` frozen layers below and above each domain of `colour` (0 is red), by axis."""
        second_of_pair = self._odd_row() ^ (colour == 1)
        faces = []
        for axis, side in enumerate(self.sides):
            for step, edge in ((1, side - depth), (-1, 0)):
                face = self._gridded(jax.lax.slice_in_dim(other, edge, edge + depth, axis=axis + 1))
                moved = jnp.roll(face, step, axis - self.dim)
                if axis == self.dim - 1:
                    moved = jnp.where(second_of_pair == (step == 1), face, moved)
                faces.append(self._chunked(moved))
        return faces

    def per_column(self, values: Array) -> Array:
        """One value for each lattice, repeated for each of its domains: (chunk, column)."""
        return jnp.repeat(values, math.prod(self.grid[1:])).reshape(self.chunks)

    def domain_index(self) -> Array:
        """Each column's place in its own lattice, whatever the batch and the chunks."""
        per_lattice = jnp.arange(math.prod(self.grid[1:]), dtype=jnp.uint32)
        return jnp.tile(per_lattice, self.batch).reshape(self.chunks)
