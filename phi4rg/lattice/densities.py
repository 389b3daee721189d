"""Local functions of a field, and their means over each lattice of a batch."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.fusion import largest_divisor, on_cpu, row_sums
from phi4rg.lattice.geometry import Fields, Offset, Shape, orbit, wrapped
from phi4rg.lattice.theory import Action

_CPU_STRIP_SITES = 2**11


def named(names: Iterable[str], rows: Float[Array, "name n"]) -> dict[str, Float[Array, " n"]]:
    """Each row under its name."""
    return dict(zip(names, jnp.unstack(rows), strict=True))


def with_margin(phis: Fields, reach: int) -> Fields:
    """Each field with `reach` periodic images on every side."""
    return wrapped(phis, (0, *(reach,) * (phis.ndim - 1)))


class Terms:
    """A strip of some fields, and the pieces that its densities share.

    It has this `shape`, and begins at the (field, row) `corner` of a batch `with_margin`.
    """

    def __init__(self, padded: Fields, theory: Action, shape: Shape, corner: Any = (0, 0)) -> None:
        self.theory, self.dim, (field, row) = theory, len(shape) - 1, corner
        margin = (padded.shape[-1] - shape[-1]) // 2

        @functools.cache
        def at(offset: Offset) -> Fields:
            start = (field, row + (margin + offset[0]), *(margin + c for c in offset[1:]))
            start = tuple(jnp.asarray(c, jnp.int32) for c in start)
            return jax.lax.dynamic_slice(padded, start, shape, allow_negative_indices=False)

        self._at, self.phi = at, at((0,) * self.dim)

    def _orbit(self, *r: int) -> list[Offset]:
        return orbit((*r, *(0,) * (self.dim - len(r))))

    def _shifted_sum(self, offsets: list[Offset]) -> Fields:
        return functools.reduce(jax.lax.add, map(self._at, offsets))

    def neighbours(self, distance: int) -> Fields:
        """The sum over the sites this many steps along each axis."""
        return self._shifted_sum(self._orbit(distance))

    def correlator(self, *r: int) -> Fields:
        """The density of G(r), averaged over the orbit of r."""
        offsets = self._orbit(*r)
        half = offsets[: len(offsets) // 2]  # r and -r give the same sum over x
        return self.phi * self._shifted_sum(half) * (1 / len(half))

    @property
    def action(self) -> Fields:
        """The action by site, each link shared evenly between its ends."""
        theory = self.theory
        return theory.potential(self.phi) - theory.links(self.phi, theory.around(self.neighbours))

    @functools.cached_property
    def gradient(self) -> Fields:
        """dS/dphi."""
        return -self.theory.force(self.phi, self.theory.around(self.neighbours))


Density = Callable[[Terms], Fields]


def site_means(
    densities: Sequence[Density], phis: Fields, theory: Action, reach: int
) -> Float[Array, "density n"]:
    """The mean of each density over each field; none may look further than `reach`.

    A CPU takes a strip at a time, which stays in its cache and keeps the float32 sums short.
    """
    (n, size, *rest), padded = phis.shape, with_margin(phis, reach)
    most = _CPU_STRIP_SITES // math.prod(rest) if on_cpu() else n * size
    rows, fields = largest_divisor(size, most), largest_divisor(n, most // size)

    shape = (fields, rows, *rest)

    def some(field: Array) -> Array:
        def add(sums: list[Array], row: Any) -> tuple[list[Array], None]:
            terms = Terms(padded, theory, shape, (field, row))
            return [x + density(terms) for x, density in zip(sums, densities, strict=True)], None

        empty = [jnp.zeros(shape, phis.dtype)] * len(densities)
        sums, _ = jax.lax.scan(add, empty, np.arange(0, size, rows, dtype=np.int32))
        return row_sums(jnp.concatenate(sums).reshape(len(sums) * fields, -1)).reshape(-1, fields)

    sums = jax.lax.map(some, np.arange(0, n, fields, dtype=np.int32))
    return sums.swapaxes(0, 1).reshape(len(densities), n) * (1 / (size * math.prod(rest)))
