"""The red-black tiling of a batch of lattices, in the layout that vectorizes.

One colour is an array (chunk, *domain, column): a column is one domain of one lattice. With
the column last, a stencil inside the domains is a few contiguous vector operations.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from phi4rg.lattice.geometry import Fields

Colour = Float[Array, "chunk *domain column"]
Chunk = Float[Array, "*domain column"]


def default_domain(size: int, dim: int) -> int:
    """The largest side, up to 8 (4 above two dimensions), that tiles an even `size`."""
    if size % 2:
        raise ValueError(f"red and black domains cannot tile L={size}; use an even L, or hmc")
    return max(side for side in range(1, 9 if dim <= 2 else 5) if size % (2 * side) == 0)


def inner_neighbours(x: Chunk) -> Chunk:
    """The sum over the neighbours that lie in the same domain."""
    dim = x.ndim - 1
    # One padded copy keeps the stencil free of branches, which XLA would not vectorize.
    padded = jnp.pad(x, [(1, 1)] * dim + [(0, 0)])
    terms = [
        padded[tuple(moved if a == axis else slice(1, -1) for a in range(dim))]
        for axis in range(dim)
        for moved in (slice(2, None), slice(None, -2))
    ]
    return sum(terms[1:], terms[0])


def sum_over_domain(x: Chunk) -> Float[Array, " column"]:
    """The sum over each column, as a product: XLA's CPU reductions are several times slower."""
    rows = x.reshape(-1, x.shape[-1])
    return jnp.dot(jnp.ones(len(rows), x.dtype), rows, precision="highest")


def spread_faces(faces: list[Float[Array, "..."]], side: int) -> Chunk:
    """The sum over the neighbours in other domains, from one chunk of `Tiling.facing`."""
    terms = []
    for index, face in enumerate(faces):
        axis, upper = divmod(index, 2)
        padding = [(0, 0)] * (face.ndim + 1)
        padding[axis] = (side - 1, 0) if upper else (0, side - 1)
        terms.append(jnp.pad(jnp.expand_dims(face, axis), padding))
    return sum(terms[1:], terms[0])


@dataclasses.dataclass(frozen=True)
class Tiling:
    """`batch` lattices of `size`^`dim` sites, cut into domains of `side`^`dim`."""

    batch: int
    size: int
    dim: int
    side: int
    chunk_sites: int

    def __post_init__(self) -> None:
        if self.size % (2 * self.side):
            raise ValueError(
                f"domains of side {self.side} need L to be a multiple of {2 * self.side}, or two "
                f"of one colour would touch; L={self.size} takes side "
                f"{default_domain(self.size, self.dim)}"
            )

    @property
    def grid(self) -> tuple[int, ...]:
        """The domains of one colour. Each row along the last axis holds every other one."""
        across = self.size // self.side
        return (self.batch, *(across,) * (self.dim - 1), across // 2)

    @property
    def chunks(self) -> tuple[int, int]:
        """(chunks, columns in each)."""
        total = math.prod(self.grid)
        most = min(total, max(1, self.chunk_sites // self.side**self.dim))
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
        outer = [n for across in self.grid[1:-1] for n in (across, self.side)]
        cut = phis.reshape(self.batch, *outer, self.grid[-1], 2, self.side)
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
        return cut.reshape(self.batch, *(self.size,) * self.dim)

    def facing(self, other: Colour, colour: Int[Array, ""]) -> list[Float[Array, "..."]]:
        """The frozen sites below and above each domain of `colour` (0 is red), axis by axis."""
        second_of_pair = self._odd_row() ^ (colour == 1)
        faces = []
        for axis in range(self.dim):
            for step, edge in ((1, self.side - 1), (-1, 0)):
                face = self._gridded(jax.lax.index_in_dim(other, edge, axis + 1, keepdims=False))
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
