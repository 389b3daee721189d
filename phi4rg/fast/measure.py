"""Measurements that read each field once, and sum by matrix products."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.fast.compiler import fusion_barrier, on_cpu, row_sums
from phi4rg.fast.layout import components_first, for_components_first, largest_divisor, with_margin
from phi4rg.lattice.densities import Density, LocalTerms
from phi4rg.lattice.fields import FieldKind, Fields, PerField, Shape
from phi4rg.lattice.geometry import Offset
from phi4rg.lattice.theory import Action

_CPU_STRIP_SITES = 2**11


class _StoredTerms(LocalTerms):
    """Terms of a vector field. A loop with a stencil for each component would not vectorize."""

    def __init__(self, shifted: Callable[[Offset], Fields], theory: Action, dim: int) -> None:
        super().__init__(shifted, theory, dim)
        self.phi = fusion_barrier(lambda: shifted((0,) * dim))
        self._sums: dict[tuple[Offset, ...], Fields] = {}

    def _shifted_sum(self, offsets: list[Offset]) -> Fields:
        if tuple(offsets) not in self._sums:
            total = super()._shifted_sum(offsets)
            self._sums[tuple(offsets)] = fusion_barrier(lambda: total)
        return self._sums[tuple(offsets)]

    @functools.cached_property
    def gradient(self) -> Fields:
        gradient = super().gradient
        return fusion_barrier(lambda: gradient)


def padded_batch(phis: Fields, theory: Action, reach: int) -> Array:
    """Return a batch with any components first, and with `reach` periodic images on every side."""
    dim = len(theory.field.batch_lattice_shape(phis))
    return with_margin(components_first(phis, theory), reach, dim)


def terms_of_strip(
    padded: Fields, theory: Action, shape: Shape, first_field: Any = 0, first_row: Any = 0
) -> LocalTerms:
    """Return the terms of a strip of a `padded_batch`. Each shift is then a plain slice."""
    margin = (padded.shape[-1] - shape[-1]) // 2
    site_shape = theory.field.site_shape

    def shifted(offset: Offset) -> Fields:
        row = first_row + (margin + offset[0])
        corner = (*(0 for _ in site_shape), first_field, row, *(margin + x for x in offset[1:]))
        start = [jnp.asarray(coordinate, jnp.int32) for coordinate in corner]
        window = (*site_shape, *shape)
        return jax.lax.dynamic_slice(padded, start, window, allow_negative_indices=False)

    terms = _StoredTerms if site_shape else LocalTerms
    return terms(shifted, for_components_first(theory), dim=len(shape) - 1)


def site_means(
    densities: Sequence[Density], phis: Fields, theory: Action, reach: int
) -> Float[Array, "density n"]:
    """Sum all densities by strips, which stay in a CPU's cache and keep the sums short."""
    n, size, *row_shape = theory.field.lattice_shape(phis)
    padded = padded_batch(phis, theory, reach)
    most_rows = _CPU_STRIP_SITES // math.prod(row_shape) if on_cpu() else n * size
    rows = largest_divisor(size, most_rows)
    fields = largest_divisor(n, most_rows // size)
    strip_shape = (fields, rows, *row_shape)

    def sum_some_fields(first_field: Array) -> Float[Array, "density field"]:
        def add_strip(sums: list[Array], first_row: Any) -> tuple[list[Array], None]:
            terms = terms_of_strip(padded, theory, strip_shape, first_field, first_row)
            pairs = zip(sums, densities, strict=True)
            return [total + density(terms) for total, density in pairs], None

        zeros = [jnp.zeros(strip_shape, phis.dtype)] * len(densities)
        sums, _ = jax.lax.scan(add_strip, zeros, np.arange(0, size, rows, dtype=np.int32))
        return row_sums(jnp.concatenate(sums).reshape(len(sums) * fields, -1)).reshape(-1, fields)

    sums = jax.lax.map(sum_some_fields, np.arange(0, n, fields, dtype=np.int32))
    return sums.swapaxes(0, 1).reshape(len(densities), n) * (1 / (size * math.prod(row_shape)))


def time_slices_on_device(phis: Fields) -> Float[Array, "n T"]:
    """Sum the slices by a product with ones."""
    lines = phis.reshape(len(phis), -1, phis.shape[-1])
    return jnp.matmul(jnp.ones(lines.shape[1], phis.dtype), lines, precision="highest")


def scalar_fields(phis: Fields, field: FieldKind) -> Fields:
    """Keep the transposition apart from the change of shape, which would slow it down."""
    if field.components == 1:
        return phis
    by_component = fusion_barrier(lambda: jnp.moveaxis(phis, -1, 1))
    return by_component.reshape(-1, *by_component.shape[2:])


def plane_sums(phis: Fields) -> Float[Array, "n L N"]:
    """Sum whole lines first, which are long, and only then the sites of a line."""
    n, size, *_, extent, components = phis.shape
    lines = time_slices_on_device(phis.reshape(n * size, -1, extent * components))
    return lines.reshape(n, size, extent, components).sum(2)


def plane_products(phis: Fields, distance: int) -> Float[Array, "n L N N"]:
    """Multiply planes whose sites come last."""
    planes = phis.reshape(*phis.shape[:2], -1, phis.shape[-1])
    planes = fusion_barrier(lambda: planes.swapaxes(2, 3))
    ahead = fusion_barrier(lambda: jnp.roll(planes, -distance, 1))
    return jnp.einsum("nxas,nxbs->nxab", planes, ahead, precision="highest")


def g_pmin(phis: Fields) -> PerField:
    """Sum the last axis once for all the others, and use real waves."""
    n, *shape = phis.shape
    line_sums = row_sums(phis.reshape(-1, shape[-1])).reshape(n, *shape[:-1])
    spatial_axes = range(1, len(shape))
    planes = [
        line_sums.sum(tuple(other for other in spatial_axes if other != axis))
        for axis in spatial_axes
    ]
    if shape[-1] == shape[0]:
        planes.append(time_slices_on_device(jnp.asarray(phis)))
    angles = 2 * np.pi * np.arange(shape[0]) / shape[0]
    waves = np.stack([np.cos(angles), np.sin(angles)], 1).astype(phis.dtype)
    amplitudes = jnp.matmul(jnp.stack(planes, 1), waves, precision="highest")
    return (amplitudes**2).sum((1, 2)) / float(len(planes) * math.prod(shape))
