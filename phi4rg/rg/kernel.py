"""The smoothing kernel psi = K phi, its inverse, and the blocking phi_b = D K phi (Eq. 2)."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Field, Fields, Scalar, Shape, field_of_batch
from phi4rg.lattice.geometry import Offset, orbit, orbit_representatives, shape_of
from phi4rg.numerics import numpy_broadcasting
from phi4rg.switch import replaceable

# Table I of Hasenfratz, Neil, Parato and Schwartz, in the order of `orbit_representatives`.
_PAPER_TABLE = (
    0.888641822, 0.010508374, -0.066254410, 0.037116968, 0.022657096,
    -0.001649881, 0.020222068, 0.007299892, -0.003848342, -0.001693935,
)  # fmt: skip
# The mean of log K(p) converges exponentially with the momenta per axis, so more add nothing.
_MOMENTA_FOR_DETERMINANT = 256
_MOMENTA_FOR_RANGE = {2: 512, 3: 64, 4: 24}  # per axis, by dimension


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kernel:
    """A smoothing kernel K(r) with the symmetry of the lattice. It is a pytree.

    Attributes:
        coefficients: K(r) for each orbit of offsets r, in the order of `offsets`; shape (orbit,).
        dim: the number of lattice dimensions.
        radius: K vanishes outside the box |r_mu| <= radius.
    """

    coefficients: Float[Array | np.ndarray, " orbit"]
    dim: int = dataclasses.field(metadata={"static": True})
    radius: int = dataclasses.field(metadata={"static": True})

    @property
    def offsets(self) -> list[Offset]:
        """One offset of the orbit of each coefficient: (0, 0), (1, 0), (1, 1), ..."""
        return orbit_representatives(self.dim, self.radius)

    @property
    def total(self) -> Float[Array, ""]:
        """sum_r K(r), the factor by which a blocking rescales the magnetization."""
        return jnp.sum(self.coefficients * multiplicities(self.dim, self.radius))


@functools.cache
def multiplicities(dim: int, radius: int) -> np.ndarray:
    """Return the number of offsets in each orbit."""
    orbits = map(orbit, orbit_representatives(dim, radius))
    return np.array([len(offsets) for offsets in orbits], np.float32)


def field_rescaling(dim: int, eta: Scalar) -> Scalar:
    """Return 2^((dim - 2 + eta) / 2), the sum that a kernel needs to have a fixed point."""
    return 2 ** ((dim - 2 + eta) / 2)


def normalized_kernel(
    off_centre: Array | np.ndarray, total: Scalar, dim: int, radius: int
) -> Kernel:
    """Return the kernel with these coefficients at r != 0, whose K(0) makes it sum to `total`."""
    centre = total - jnp.sum(off_centre * multiplicities(dim, radius)[1:])
    return Kernel(jnp.concatenate([centre[None], off_centre]), dim, radius)


def point_kernel(dim: int, radius: int, eta: float) -> Kernel:
    """Return the kernel that only rescales the field: K(r) = 2^((dim - 2 + eta) / 2) delta(r).

    Args:
        dim: the number of lattice dimensions.
        radius: how far the kernel may reach once it is tuned or trained.
        eta: the anomalous dimension, such as `ISING[dim].eta`.
    """
    off_centre = jnp.zeros(len(orbit_representatives(dim, radius)) - 1, jnp.float32)
    return normalized_kernel(off_centre, field_rescaling(dim, eta), dim, radius)


def paper_kernel() -> Kernel:
    """Return the paper's 7x7 kernel for lam = 1 at the 2D critical point (its Table I)."""
    return Kernel(np.array(_PAPER_TABLE, np.float32), 2, 3)


@numpy_broadcasting()
def spectrum(kernel: Kernel, size: int | Shape) -> Float[Array, "*momenta"]:
    """Return K(p) = sum_r K(r) exp(i p r), which is real.

    Args:
        kernel: the kernel. If it is wider than the lattice, it wraps around and adds up.
        size: L, or the lattice's shape.

    Returns:
        K at the momenta of `jnp.fft.rfftn`, of shape (L, ..., L, T // 2 + 1).
    """
    distances = np.arange(kernel.radius + 1)
    orbit_index = np.zeros((len(distances),) * kernel.dim, int)
    for offset in np.ndindex(orbit_index.shape):
        orbit_index[offset] = kernel.offsets.index(tuple(sorted(offset, reverse=True)))

    # One axis after the other turns from a distance (first) into a momentum (last).
    values: Any = kernel.coefficients[orbit_index]
    for axis, extent in enumerate(shape_of(size, kernel.dim)):
        cosines = np.cos(2 * np.pi * np.outer(distances, np.arange(extent)) / extent)
        cosines[1:] *= 2  # for r and -r
        if axis == kernel.dim - 1:
            cosines = cosines[:, : extent // 2 + 1]
        terms = [values[r][..., None] * cosines[r].astype(values.dtype) for r in distances]
        values = sum(terms[1:], terms[0])
    return values


def spectrum_range(kernel: Kernel) -> tuple[float, float]:
    """Return min K(p) and max K(p) over the Brillouin zone. Their ratio is the condition number.

    Args:
        kernel: the kernel, which can be inverted if the minimum is above 0.
    """
    on_host = jax.tree.map(lambda coefficients: np.asarray(coefficients, np.float64), kernel)
    values = spectrum(on_host, _MOMENTA_FOR_RANGE.get(kernel.dim, _MOMENTA_FOR_RANGE[2]))
    return float(values.min()), float(values.max())


@numpy_broadcasting()
def log_determinant(kernel: Kernel, size: int | Shape) -> Float[Array, ""]:
    """Return log |det K| = sum_p log |K(p)| on a lattice of this size or shape."""
    shape = shape_of(size, kernel.dim)
    grid = tuple(min(extent, _MOMENTA_FOR_DETERMINANT) for extent in shape)
    # A real FFT leaves out -p along the last axis, so most of its momenta count twice.
    last = np.arange(grid[-1] // 2 + 1)
    counts = np.where((last == 0) | (2 * last == grid[-1]), 1, 2).astype(np.float32)
    total = jnp.sum(counts * jnp.log(jnp.abs(spectrum(kernel, grid))))
    return total * (math.prod(shape) / math.prod(grid))


@numpy_broadcasting()
def _multiply_in_momentum_space(phi: Field, factor: Array) -> Field:
    axes = tuple(range(-factor.ndim, 0))
    shape = phi.shape[-factor.ndim :]
    return jnp.fft.irfftn(jnp.fft.rfftn(phi, axes=axes) * factor, shape, axes)


def _on_each_component(function: Callable[[Field], Field], phi: Field, components: int) -> Field:
    """Apply a function of scalar fields, whose last axes are the lattice, to any field."""
    if components == 1:
        return function(phi)
    if phi.shape[-1] != components:
        raise UserError(
            f"an array of shape {phi.shape} does not have components={components}; put them last"
        )
    return jnp.moveaxis(function(jnp.moveaxis(phi, -1, 0)), 0, -1)


def smooth(kernel: Kernel, phi: Field, components: int = 1) -> Field:
    """Return psi(x) = sum_r K(r) phi(x + r).

    Args:
        kernel: K.
        phi: a field of shape (L, ..., L, T), or a batch of them.
        components: N, if the fields have a further last axis of that length.

    Returns:
        psi, with the shape of phi.
    """

    def smooth_scalars(phi: Field) -> Field:
        return _multiply_in_momentum_space(phi, spectrum(kernel, phi.shape[-kernel.dim :]))

    return _on_each_component(smooth_scalars, phi, components)


def invert(kernel: Kernel, psi: Field, components: int = 1) -> Field:
    """Return phi = K^-1 psi, by dividing by K(p) in momentum space.

    Args:
        kernel: K.
        psi: a smoothed field of shape (L, ..., L, T), or a batch of them.
        components: N, if the fields have a further last axis of that length.

    Returns:
        phi, with the shape of psi.
    """

    def invert_scalars(psi: Field) -> Field:
        return _multiply_in_momentum_space(psi, 1 / spectrum(kernel, psi.shape[-kernel.dim :]))

    return _on_each_component(invert_scalars, psi, components)


@replaceable
def invert_batch(kernel: Kernel, psis: Fields) -> Fields:
    """Return `invert` of a batch, of shape (n, L, ..., L, T) or (n, L, ..., L, T, N)."""
    return invert(kernel, psis, field_of_batch(psis, kernel.dim).components)


def decimate(psi: Field, dim: int, components: int = 1) -> Field:
    """Return D psi: the sites whose coordinates are all even.

    Args:
        psi: a field of shape (L, ..., L, T), or a batch of them.
        dim: the number of lattice dimensions, which are the last axes.
        components: N, if the fields have a further last axis of that length.

    Returns:
        The same with every lattice axis halved.
    """
    even = slice(None, None, 2)
    return _on_each_component(lambda scalars: scalars[(..., *(even,) * dim)], psi, components)


def block(kernel: Kernel, phi: Field, components: int = 1) -> Field:
    """Return the blocked field phi_b = D K phi.

    Args:
        kernel: K.
        phi: a field of shape (L, ..., L, T), or a batch of them.
        components: N, if the fields have a further last axis of that length.

    Returns:
        The same with every lattice axis halved.
    """
    return decimate(smooth(kernel, phi, components), kernel.dim, components)
