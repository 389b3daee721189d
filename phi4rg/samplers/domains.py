"""The red-black tiling of a batch of lattices, in the layout that vectorizes.

One colour is an array (chunk, site, column): a column is one domain of one lattice. With the
column last, a stencil inside the domains is a sum of a few whole rows.
"""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from phi4rg.lattice.fusion import apart, largest_divisor
from phi4rg.lattice.geometry import Fields, Shape, shape_of, take

Colour = Float[Array, "chunk site column"]
Chunk = Float[Array, "site column"]
Beside = Int[Array, "... direction 2 run"]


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


def _sum_of_rows(x: Array, rows: np.ndarray) -> Chunk:
    """For each site the sum of the rows of x that `rows`, (term, site), names; -1 is none."""
    rows = -np.sort(-rows, 0)
    terms = [
        take(x, np.maximum(own, 0)) * (own >= 0).astype(x.dtype)[:, None]
        for own in rows
        if own.max() >= 0
    ]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros((rows.shape[1], x.shape[1]), x.dtype)


def _directions(dim: int) -> list[tuple[int, int]]:
    return list(itertools.product(range(dim), (-1, 1)))


@functools.cache
def _steps(sides: Shape, r: int) -> tuple[np.ndarray, np.ndarray]:
    """(direction, site): the site r steps away, and whether it is still in the same domain."""
    sites, place = np.arange(math.prod(sides), dtype=np.int32).reshape(sides), np.indices(sides)
    directions = _directions(len(sides))
    reached = [np.roll(sites, -sign * r, axis).ravel() for axis, sign in directions]
    crossed = [(place[axis].ravel() + sign * r) // sides[axis] for axis, sign in directions]
    return np.array(reached), np.array(crossed) == 0


def inner_sum(x: Chunk, sides: Shape, r: int) -> Chunk:
    """The sum over the sites r steps away in the same domain."""
    reached, inside = _steps(sides, r)
    return _sum_of_rows(x, np.where(inside, reached, -1))


def outer_sum(colours: Array, beside: Beside, sides: Shape, r: int) -> Chunk:
    """The sum over the sites r steps away in other domains, for one chunk of `Tiling.beside`."""
    (reached, inside), (*_, columns) = _steps(sides, r), colours.shape
    (direction, site), run = np.nonzero(~inside), columns // beside.shape[-1]
    rows = reached[direction, site][:, None, None] * columns
    # Along the last axis, one end of a run may lie in another line or chunk.
    odd_one = np.where(direction // 2 < len(sides) - 1, -1, direction % 2 * (run - 1))
    places = apart(lambda: (take(beside, direction) + rows)[..., None])
    ends = apart(lambda: take(colours.ravel(), places[:, 1]))

    def faces() -> Array:
        numbers = jax.lax.GatherDimensionNumbers((2,), (), (0,))
        runs = jax.lax.gather(colours.ravel(), places[:, 0], numbers, (run,), mode="clip")
        at = jax.lax.broadcasted_iota(jnp.int32, runs.shape, 2)
        return jnp.where(at == odd_one[:, None, None], ends, runs).reshape(len(runs), -1)

    frozen, order = apart(faces), np.cumsum(~inside, dtype=np.int32).reshape(inside.shape) - 1
    return apart(lambda: _sum_of_rows(frozen, np.where(inside, -1, order)))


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
        columns = largest_divisor(total, self.chunk_sites // math.prod(self.sides))
        return total // columns, columns

    def _odd_row(self) -> Int[Array, "..."]:
        rows = (jax.lax.broadcasted_iota(jnp.int32, self.grid, a) for a in range(1, self.dim))
        return sum(rows, jnp.zeros(self.grid, jnp.int32)) % 2 == 1

    @property
    def _to_domain_first(self) -> list[int]:
        """Reorders (batch, row, site, ..., row, pair, site) as (pair, *sites, batch, *rows)."""
        last = 2 * self.dim
        return [last, *range(2, last, 2), last + 1, 0, *range(1, last, 2)]

    def split(self, phis: Fields) -> Float[Array, "2 chunk site column"]:
        """The red and the black domains."""
        outer = [n for pair in zip(self.grid[1:-1], self.sides, strict=False) for n in pair]
        cut = phis.reshape(self.batch, *outer, self.grid[-1], 2, self.sides[-1])
        pair = cut.transpose(self._to_domain_first)
        colours = jnp.where(self._odd_row(), pair[::-1], pair)
        return colours.reshape(2, -1, *self.chunks).swapaxes(1, 2)

    def merge(self, red: Colour, black: Colour) -> Fields:
        """The inverse of `split`."""
        colours = jnp.stack([red, black]).swapaxes(1, 2).reshape(2, *self.sides, *self.grid)
        pair, order = jnp.where(self._odd_row(), colours[::-1], colours), self._to_domain_first
        cut = pair.transpose([order.index(axis) for axis in range(len(order))])
        return cut.reshape(self.batch, *self.shape)

    def beside(self, reach: int) -> Beside:
        """Where in the flattened `split` each domain's neighbours begin, by colour and chunk.

        They come in runs of consecutive columns, each given by its start and by its leading end.
        """
        (chunks, columns), sites = self.chunks, math.prod(self.sides)
        # Beside domains as narrow as a link, a run could stick out of the array.
        run = math.gcd(self.grid[-1], columns) if self.sides[-1] > reach else 1
        domain = jnp.arange(chunks * columns, dtype=jnp.int32).reshape(self.grid)
        first = domain // columns * (sites * columns) + domain % columns
        colour = np.arange(2, dtype=np.int32).reshape(2, *(1,) * len(self.grid))
        second_of_pair, found = self._odd_row() ^ (colour == 1), []
        for axis, sign in _directions(self.dim):
            moved = jnp.roll(first, -sign, 1 + axis)
            if axis == self.dim - 1:
                moved = jnp.where(second_of_pair == (sign == -1), first, moved)
            moved = (moved + (1 - colour) * (sites * domain.size)).reshape(2, chunks, -1, run)
            low, high = moved[..., 0], moved[..., -1]
            found.append(jnp.stack((low, high) if sign > 0 else (high - run + 1, low), 2))
        return jnp.stack(found, 2)
