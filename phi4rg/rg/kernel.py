"""The smoothing kernel psi = K phi, its inverse, and blocking."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.geometry import (
    Field,
    Fields,
    Offset,
    Scalar,
    Shape,
    orbit,
    orbit_representatives,
    shape_of,
    wrapped,
)

# Table I of Hasenfratz, Neil, Parato and Schwartz, in the order of `orbit_representatives`.
_PAPER_TABLE = (
    0.888641822, 0.010508374, -0.066254410, 0.037116968, 0.022657096,
    -0.001649881, 0.020222068, 0.007299892, -0.003848342, -0.001693935,
)  # fmt: skip
_FINEST_GRID = 256  # the mean of log K(p) converges exponentially with the number of momenta
_NEGLIGIBLE = 3e-5  # of K^-1, summed over all sites beyond the kernel's own box
_MOST_TAPS, _TRIAL_SIZE = 49, 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kernel:
    """K(r) on a box |r_mu| <= radius, with one coefficient for each hypercubic orbit."""

    coefficients: Float[Array | np.ndarray, " orbit"]
    dim: int = dataclasses.field(metadata={"static": True})
    radius: int = dataclasses.field(metadata={"static": True})

    @property
    def offsets(self) -> list[Offset]:
        """The orbit of each coefficient."""
        return orbit_representatives(self.dim, self.radius)

    @property
    def total(self) -> Float[Array, ""]:
        """sum_r K(r)."""
        return jnp.sum(self.coefficients * multiplicities(self.dim, self.radius))


@functools.cache
def multiplicities(dim: int, radius: int) -> np.ndarray:
    """The number of sites in each orbit."""
    return np.array([len(orbit(r)) for r in orbit_representatives(dim, radius)], np.float32)


def field_rescaling(dim: int, eta: Scalar) -> Scalar:
    """2^((dim - 2 + eta) / 2): the sum of a kernel that has a fixed point."""
    return 2 ** ((dim - 2 + eta) / 2)


def normalized_kernel(
    off_centre: Array | np.ndarray, total: Scalar, dim: int, radius: int
) -> Kernel:
    """The kernel with these coefficients at r != 0, and the K(0) that makes it sum to `total`."""
    centre = total - jnp.sum(off_centre * multiplicities(dim, radius)[1:])
    return Kernel(jnp.concatenate([centre[None], off_centre]), dim, radius)


def point_kernel(dim: int, radius: int, eta: float) -> Kernel:
    """The kernel that rescales the field and does not smooth it."""
    off_centre = jnp.zeros(len(orbit_representatives(dim, radius)) - 1, jnp.float32)
    return normalized_kernel(off_centre, field_rescaling(dim, eta), dim, radius)


def paper_kernel() -> Kernel:
    """The paper's 7x7 kernel for lam = 1 at the critical point."""
    return Kernel(np.array(_PAPER_TABLE, np.float32), 2, 3)


def spectrum(kernel: Kernel, size: int | Shape) -> Float[Array, "*momenta"]:
    """K(p) at the momenta of `rfftn`. A kernel wider than the lattice wraps around and adds up."""
    reach = np.arange(kernel.radius + 1)
    index = np.zeros((len(reach),) * kernel.dim, int)
    for r in np.ndindex(index.shape):
        index[r] = kernel.offsets.index(tuple(sorted(r, reverse=True)))
    values: Any = kernel.coefficients[index]
    for axis, extent in enumerate(shape_of(size, kernel.dim)):
        waves = np.cos(2 * np.pi * np.outer(reach, np.arange(extent)) / extent)
        waves[1:] *= 2
        factor = waves[:, : extent // 2 + 1] if axis == kernel.dim - 1 else waves
        terms = [values[r][..., None] * factor[r].astype(values.dtype) for r in reach]
        values = sum(terms[1:], terms[0])
    return values


def spectrum_range(kernel: Kernel) -> tuple[float, float]:
    """min and max of K(p) over the Brillouin zone; their ratio is the condition number."""
    on_host = jax.tree.map(lambda c: np.asarray(c, np.float64), kernel)
    values = spectrum(on_host, {3: 64, 4: 24}.get(kernel.dim, 512))
    return float(values.min()), float(values.max())


def log_determinant(kernel: Kernel, size: int | Shape) -> Float[Array, ""]:
    """log |det K| on a lattice of this size or shape."""
    shape = shape_of(size, kernel.dim)
    grid = tuple(min(extent, _FINEST_GRID) for extent in shape)
    half = np.arange(grid[-1] // 2 + 1)
    images = np.where((half == 0) | (2 * half == grid[-1]), 1, 2).astype(np.float32)
    total = jnp.sum(images * jnp.log(jnp.abs(spectrum(kernel, grid))))
    return total * (math.prod(shape) / math.prod(grid))


def _filter(field: Field, factor: Array) -> Field:
    axes = tuple(range(-factor.ndim, 0))
    shape = field.shape[-factor.ndim :]
    return jnp.fft.irfftn(jnp.fft.rfftn(field, axes=axes) * factor, shape, axes)


def smooth(kernel: Kernel, phi: Field) -> Field:
    """psi(x) = sum_r K(r) phi(x + r). Leading batch axes are allowed."""
    return _filter(phi, spectrum(kernel, phi.shape[-kernel.dim :]))


def invert(kernel: Kernel, psi: Field) -> Field:
    """phi = K^-1 psi. Leading batch axes are allowed."""
    return _filter(psi, 1 / spectrum(kernel, psi.shape[-kernel.dim :]))


def invert_batch(kernel: Kernel, psi: Fields) -> Fields:
    """`invert`; by a stencil, which is three times as fast, if the kernel is almost a point."""
    dim, radius = kernel.dim, kernel.radius
    if (2 * radius + 1) ** dim > _MOST_TAPS or min(psi.shape[1:]) <= _TRIAL_SIZE:
        return invert(kernel, psi)
    inverse = jnp.fft.irfftn(1 / spectrum(kernel, _TRIAL_SIZE))
    weights = inverse[tuple(np.transpose(kernel.offsets))]
    near = (jnp.abs(weights) * multiplicities(dim, radius)).sum()

    def by_stencil() -> Fields:
        padded, terms = wrapped(psi, (0, *(radius,) * dim)), []
        for weight, r in zip(weights, kernel.offsets, strict=True):
            corners = ((0, *(radius + c for c in image)) for image in orbit(r))
            images = (jax.lax.slice(padded, c, np.add(c, psi.shape).tolist()) for c in corners)
            terms.append(weight * functools.reduce(jax.lax.add, images))
        return functools.reduce(jax.lax.add, terms[::-1])

    short = jnp.abs(inverse).sum() < (1 + _NEGLIGIBLE) * near
    return jax.lax.cond(short, by_stencil, lambda: invert(kernel, psi))


def decimate(psi: Field, dim: int) -> Field:
    """The sites whose last `dim` coordinates are all even."""
    return psi[(..., *(slice(None, None, 2),) * dim)]


def block(kernel: Kernel, phi: Field) -> Field:
    """phi_b = D K phi, on a lattice of half the size."""
    return decimate(smooth(kernel, phi), kernel.dim)
