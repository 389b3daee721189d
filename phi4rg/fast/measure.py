"""Measurements that read each field once, and sum by matrix products."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.fast.compiler import on_cpu, row_sums
from phi4rg.fast.layout import largest_divisor, with_margin
from phi4rg.lattice.densities import Density, LocalTerms
from phi4rg.lattice.fields import REAL_SCALAR, Fields, PerField, Shape
from phi4rg.lattice.geometry import Offset
from phi4rg.lattice.theory import Action

_CPU_STRIP_SITES = 2**11


def terms_of_strip(
    padded: Fields, theory: Action, shape: Shape, first_field: Any = 0, first_row: Any = 0
) -> LocalTerms:
    """Return the terms of a strip of a batch `with_margin`. Each shift is then a plain slice."""
    margin = (padded.shape[-1] - shape[-1]) // 2

    def shifted(offset: Offset) -> Fields:
        row = first_row + (margin + offset[0])
        corner = (first_field, row, *(margin + step for step in offset[1:]))
        start = [jnp.asarray(coordinate, jnp.int32) for coordinate in corner]
        return jax.lax.dynamic_slice(padded, start, shape, allow_negative_indices=False)

    return LocalTerms(shifted, theory, dim=len(shape) - 1)


def site_means(
    densities: Sequence[Density], phis: Fields, theory: Action, reach: int
) -> Float[Array, "density n"]:
    """Sum all densities by strips, which stay in a CPU's cache and keep the sums short."""
    if theory.field != REAL_SCALAR:
        return NotImplemented
    n, size, *row_shape = phis.shape
    padded = with_margin(phis, reach)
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
    return sums.swapaxes(0, 1).reshape(len(densities), n) * (1 / math.prod(phis.shape[1:]))


def time_slices_on_device(phis: Fields) -> Float[Array, "n T"]:
    """Sum the slices by a product with ones."""
    lines = phis.reshape(len(phis), -1, phis.shape[-1])
    return jnp.matmul(jnp.ones(lines.shape[1], phis.dtype), lines, precision="highest")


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
