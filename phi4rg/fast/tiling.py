"""The red and black domains of a batch of lattices, in the layout that vectorizes.

One colour is an array (chunk, site, column). A column is one domain of one lattice, and a chunk is
as many columns as fit a CPU's cache. With the column last, a stencil inside the domains is a sum
of a few whole rows. With several components the sites are listed once for each, one component after
the other.
"""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from phi4rg.fast.compiler import fusion_barrier
from phi4rg.fast.layout import largest_divisor, take
from phi4rg.lattice.fields import Fields, Shape

Colours = Float[Array, "2 chunk site column"]
Chunk = Float[Array, "site column"]
# Neighbouring domains come in runs of consecutive columns. For each direction and run this holds
# two places in the flattened colours: where the run starts, and where its leading end lies.
Neighbours = Int[Array, "... direction 2 run"]


def _directions(dim: int) -> list[tuple[int, int]]:
    """Return (axis, sign) of each direction."""
    return list(itertools.product(range(dim), (-1, 1)))


def _sum_of_rows(array: Array, rows: Int[np.ndarray, "term site"]) -> Chunk:
    """For each site, sum the rows of `array` that `rows` names. -1 names none."""
    rows = -np.sort(-rows, 0)  # descending, so that the last terms are often empty
    terms = [
        take(array, np.maximum(term, 0)) * (term >= 0).astype(array.dtype)[:, None]
        for term in rows
        if term.max() >= 0
    ]
    if not terms:
        return jnp.zeros((rows.shape[1], array.shape[1]), array.dtype)
    return sum(terms[1:], terms[0])


@functools.cache
def _neighbour_table(sides: Shape, distance: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, by (direction, site), the site this far away and whether it is in the same domain."""
    sites = np.arange(rows, dtype=np.int32).reshape(-1, *sides)
    _, *coordinates = np.indices(sites.shape)
    reached = []
    domains_crossed = []
    for axis, sign in _directions(len(sides)):
        reached.append(np.roll(sites, -sign * distance, 1 + axis).ravel())
        domains_crossed.append((coordinates[axis].ravel() + sign * distance) // sides[axis])
    return np.array(reached), np.array(domains_crossed) == 0


def inner_sum(chunk: Chunk, sides: Shape, distance: int) -> Chunk:
    """Return the sum over the sites this far away that lie in the same domain."""
    reached, inside = _neighbour_table(sides, distance, len(chunk))
    return _sum_of_rows(chunk, np.where(inside, reached, -1))


def outer_sum(colours: Colours, neighbours: Neighbours, sides: Shape, distance: int) -> Chunk:
    """Return the sum over the sites this far away that lie in other domains, for one chunk."""
    reached, inside = _neighbour_table(sides, distance, colours.shape[-2])
    columns = colours.shape[-1]
    run_length = columns // neighbours.shape[-1]
    direction, site = np.nonzero(~inside)
    row_starts = reached[direction, site][:, None, None] * columns
    # Along the last axis, the leading end of a run may lie in another line or chunk.
    along_last_axis = direction // 2 == len(sides) - 1
    leading_end = np.where(along_last_axis, direction % 2 * (run_length - 1), -1)
    places = fusion_barrier(lambda: (take(neighbours, direction) + row_starts)[..., None])
    ends = fusion_barrier(lambda: take(colours.ravel(), places[:, 1]))

    def gather_faces() -> Array:
        numbers = jax.lax.GatherDimensionNumbers((2,), (), (0,))
        runs = jax.lax.gather(colours.ravel(), places[:, 0], numbers, (run_length,), mode="clip")
        position = jax.lax.broadcasted_iota(jnp.int32, runs.shape, 2)
        return jnp.where(position == leading_end[:, None, None], ends, runs).reshape(len(runs), -1)

    faces = fusion_barrier(gather_faces)
    face_row = np.cumsum(~inside, dtype=np.int32).reshape(inside.shape) - 1
    return fusion_barrier(lambda: _sum_of_rows(faces, np.where(inside, -1, face_row)))


@dataclasses.dataclass(frozen=True)
class Tiling:
    """`batch` lattices of one `shape`, cut into domains with these `sides`."""

    batch: int
    shape: Shape
    sides: Shape
    chunk_sites: int
    site_shape: Shape = ()

    @property
    def rows(self) -> int:
        """The rows of a chunk, which are the sites of a domain for each component."""
        return math.prod(self.sides) * math.prod(self.site_shape)

    @property
    def dim(self) -> int:
        """The number of lattice dimensions."""
        return len(self.shape)

    @property
    def grid(self) -> Shape:
        """The arrangement of one colour's domains. Along the last axis they are every other one."""
        *across, last = np.floor_divide(self.shape, self.sides).tolist()
        return (self.batch, *across, last // 2)

    @property
    def chunks(self) -> tuple[int, int]:
        """The number of chunks in a colour, and the number of columns in each."""
        domains = math.prod(self.grid)
        columns = largest_divisor(domains, self.chunk_sites // self.rows)
        return domains // columns, columns

    def _black_comes_first(self) -> Bool[Array, "*grid"]:
        """Mark the pairs of domains along the last axis whose first one is black."""
        rows = (jax.lax.broadcasted_iota(jnp.int32, self.grid, axis) for axis in range(1, self.dim))
        return sum(rows, jnp.zeros(self.grid, jnp.int32)) % 2 == 1

    @property
    def _axis_order(self) -> list[int]:
        """From (batch, row, site, ..., row, pair, site, N) to (pair, N, *sites, batch, *rows)."""
        pair = 2 * self.dim
        components = [pair + 2] if self.site_shape else []
        return [pair, *components, *range(2, pair, 2), pair + 1, 0, *range(1, pair, 2)]

    def split(self, phis: Fields) -> Colours:
        """Return the red and the black domains."""
        across = itertools.chain.from_iterable(zip(self.grid[1:-1], self.sides, strict=False))
        cut = phis.reshape(self.batch, *across, self.grid[-1], 2, self.sides[-1], *self.site_shape)
        pairs = cut.transpose(self._axis_order)
        colours = jnp.where(self._black_comes_first(), pairs[::-1], pairs)
        return colours.reshape(2, -1, *self.chunks).swapaxes(1, 2)

    def merge(self, red: Array, black: Array) -> Fields:
        """Undo `split`."""
        colours = (
            jnp.stack([red, black])
            .swapaxes(1, 2)
            .reshape(2, *self.site_shape, *self.sides, *self.grid)
        )
        pairs = jnp.where(self._black_comes_first(), colours[::-1], colours)
        cut = pairs.transpose(np.argsort(self._axis_order).tolist())
        return cut.reshape(self.batch, *self.shape, *self.site_shape)

    def neighbours(self, reach: int) -> Neighbours:
        """Return the `Neighbours` of every chunk, with leading axes (colour, chunk)."""
        chunks, columns = self.chunks
        sites = self.rows
        # Beside domains as narrow as a link, a longer run could stick out of the array.
        run_length = math.gcd(self.grid[-1], columns) if self.sides[-1] > reach else 1
        domain = jnp.arange(chunks * columns, dtype=jnp.int32).reshape(self.grid)
        first_site = domain // columns * (sites * columns) + domain % columns
        colour = np.arange(2, dtype=np.int32).reshape(2, *(1,) * len(self.grid))
        is_second_of_pair = self._black_comes_first() ^ (colour == 1)
        by_direction = []
        for axis, sign in _directions(self.dim):
            neighbour = jnp.roll(first_site, -sign, 1 + axis)
            if axis == self.dim - 1:
                neighbour = jnp.where(is_second_of_pair == (sign == -1), first_site, neighbour)
            in_other_colour = neighbour + (1 - colour) * (sites * domain.size)
            runs = in_other_colour.reshape(2, chunks, -1, run_length)
            first, last = runs[..., 0], runs[..., -1]
            start_and_end = (first, last) if sign > 0 else (last - run_length + 1, first)
            by_direction.append(jnp.stack(start_and_end, 2))
        return jnp.stack(by_direction, 2)
