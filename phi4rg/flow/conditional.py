"""The conditional flow: checkerboard couplings on one sublattice after another."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from phi4rg.flow.architecture import Architecture
from phi4rg.flow.conditioner import Conditioners, Layer, condition
from phi4rg.flow.stencils import Cells, from_cells, stencils, to_cells, unwrap, wrap
from phi4rg.lattice.fusion import largest_divisor, on_cpu
from phi4rg.lattice.geometry import Fields

CPU_CHUNK_SITES = 2048


class ConditionalFlow(nnx.Module):
    """A bijection between a latent lattice and psi.

    The latent lattice holds the coarse field on its even sites and noise on the others. Unless
    the architecture names the coarse sublattice, those sites pass through unchanged. A flow that
    is conditioned on kappa has a `slope`: how its `adjustable` weights change with the distance.
    """

    def __init__(self, architecture: Architecture, rngs: nnx.Rngs) -> None:
        self.architecture = a = architecture
        self.networks = Conditioners(2 * len(a.order), a.taps, a.width, a.depth, a.bins, rngs)
        self.slope: nnx.Param | None = nnx.data(None)

    def _adjustable(self) -> list[nnx.Param]:
        return [self.networks.weights[0], *self.networks.biases]

    @property
    def adjustable(self) -> int:
        """How many weights a calibration moves: those that read the field, and the biases."""
        return sum(math.prod(part.shape) for part in self._adjustable())

    def adjusted(self, change: Float[Array | np.ndarray, " weight"]) -> "ConditionalFlow":
        """A copy whose `adjustable` weights have moved by `change`."""
        copy, change = jax.tree.map(jnp.asarray, self), jnp.asarray(change, jnp.float32)
        for part in copy._adjustable():
            own, change = jnp.split(change, [math.prod(part.shape)])
            part.set_value(part[...] + own.reshape(part.shape))
        return copy

    def with_slope(self, slope: np.ndarray | None) -> "ConditionalFlow":
        """A copy with this `slope`, or with none."""
        copy = jax.tree.map(lambda leaf: leaf, self)
        copy.slope = nnx.data(None if slope is None else nnx.Param(np.asarray(slope, np.float32)))
        return copy

    def __repr__(self) -> str:
        return f"ConditionalFlow({self.architecture})"

    __str__ = __repr__

    def _repr_html_(self) -> None:
        """A notebook then shows the line above, and not every weight."""

    def forward(self, latent: Fields) -> tuple[Fields, Float[Array, " n"]]:
        """psi and log |det d psi / d latent|, for a batch; chunked to stay in a CPU's cache."""
        chunk_sites = CPU_CHUNK_SITES if on_cpu() else 2**22
        return self._run(latent, False, chunk_sites)

    def inverse(self, psi: Fields) -> tuple[Fields, Float[Array, " n"]]:
        """The latent lattice and log |det d latent / d psi|, for a batch."""
        return self._run(psi, True, psi.size)

    def check(self, fields: Fields) -> None:
        """Refuse what is no batch of fields of this dimension."""
        if fields.ndim - 1 != self.architecture.dim:
            raise ValueError(
                f"this flow takes a batch of {self.architecture.dim}-dimensional fields, "
                f"not an array of shape {fields.shape}"
            )

    def _run(self, fields: Fields, inverse: bool, chunk_sites: int) -> tuple[Fields, Array]:
        self.check(fields)
        targets, taps, halo = stencils(self.architecture.order, self.architecture.taps)

        def couple(cells: Cells, coupling: tuple[list[Layer], Array, Array]) -> tuple[Cells, Array]:
            return _couple(cells, *coupling, halo, inverse, chunk_sites)

        couplings = (self.networks.layers(), jnp.asarray(targets), jnp.asarray(taps))
        cells, log_det = jax.lax.scan(
            couple, wrap(to_cells(fields), halo), couplings, reverse=inverse
        )
        return from_cells(unwrap(cells, halo)), log_det.sum(0)


def _couple(
    cells: Cells,
    layers: list[Layer],
    targets: Array,
    taps: Array,
    halo: int,
    inverse: bool,
    chunk_sites: int,
) -> tuple[Cells, Float[Array, " n"]]:
    """One coupling, a few rows of cells at a time."""
    from phi4rg.flow.spline import spline_then_affine  # distrax is slow to import

    dim, across, n = cells.ndim - 2, cells.shape[1] - 2 * halo, cells.shape[-1]
    row = (*(size - 2 * halo for size in cells.shape[2:-1]), n)
    rows = largest_divisor(across, chunk_sites // (len(targets) * math.prod(row)))
    # The batch is folded into the last lattice axis, to make the slices long.
    flat = cells.reshape(*cells.shape[:-2], -1)
    window = (1, rows, *row[:-2], row[-2] * n)
    own = jnp.concatenate([targets[:, None], jnp.full((len(targets), dim), halo)], 1)
    corners = jnp.concatenate([own[None], taps.swapaxes(0, 1)]).at[..., -1].multiply(n)
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(2, 2 + dim)), (0,), tuple(range(1 + dim)))

    def read(starts: Array) -> Array:
        sites = jax.lax.gather(flat, starts, numbers, window, mode="promise_in_bounds")
        return sites.reshape(len(starts), -1)

    def transform(first_row: Array) -> tuple[Array, Array]:
        starts = corners.at[..., 1].add(first_row)
        bijector = spline_then_affine(condition(layers, read(starts[1:])))
        apply = bijector.inverse_and_log_det if inverse else bijector.forward_and_log_det
        values, log_det = apply(read(starts[:1])[0])
        return values.reshape(len(targets), rows, *row), log_det.reshape(-1, n).sum(0)

    values, log_det = jax.lax.map(transform, jnp.arange(0, across, rows, dtype=jnp.int32))
    values = values.swapaxes(0, 1).reshape(len(targets), across, *row)
    return cells.at[targets].set(wrap(values, halo), unique_indices=True), log_det.sum(0)
