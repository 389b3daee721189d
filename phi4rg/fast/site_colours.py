"""The red and black sites of a batch of vector fields, in the layout that vectorizes.

They are one array (colour, component, row, place). A row is one colour of a line along the last
axis, and its places run over those sites and, faster, over the batch. So every neighbour of a row
is a stretch of the same array. A spare row at both ends lets such a stretch stick out.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from phi4rg.fast.compiler import fusion_barrier
from phi4rg.fast.layout import largest_divisor, take
from phi4rg.lattice.fields import Fields, Shape

SiteColours = Float[Array, "2 N row place"]
Rows = Float[Array, "N site"]  # a chunk: consecutive rows of one colour, end to end
Index = Int[Array, ""]
# Where the stretches of a row's neighbours start, within one component of the other colour. The
# last three entries are for the neighbour along the row that has another place: its start, the
# start of the part that wraps around, and the place from which that part applies.
NeighbourTable = Int[Array, "2 entry row"]


@dataclasses.dataclass(frozen=True)
class SiteLayout:
    """`batch` lattices of one `shape`, in chunks of about `chunk_sites` sites of one colour."""

    batch: int
    shape: Shape
    components: int
    chunk_sites: int

    @property
    def row_count(self) -> int:
        """The rows of one colour, without the spare ones."""
        return math.prod(self.shape[:-1])

    @property
    def places(self) -> int:
        """The length of a row."""
        return self.shape[-1] // 2 * self.batch

    @property
    def chunk_rows(self) -> int:
        """The rows in a chunk."""
        return largest_divisor(self.row_count, self.chunk_sites // self.places)

    @property
    def chunk_count(self) -> int:
        """The chunks in a colour."""
        return self.row_count // self.chunk_rows

    @property
    def _starts_black(self) -> np.ndarray:
        """Marks the lines whose first site is black."""
        return np.indices(self.shape[:-1]).sum(0).ravel() % 2 == 1

    def _exchanging_rows(self, rows: np.ndarray, source_rows: int) -> Int[Array, " row"]:
        """Return the rows of a flattened (2, N, source_rows) that turn pairs into colours, or back.

        The two halves are exchanged in the lines that start black.
        """
        half = jnp.arange(2, dtype=jnp.int32).reshape(2, 1, 1) ^ self._starts_black[rows].astype(
            np.int32
        )
        component = np.arange(self.components, dtype=np.int32)[:, None]
        flat = (half * self.components + component) * source_rows + rows.astype(np.int32)
        return fusion_barrier(flat.ravel)

    def split(self, phis: Fields) -> SiteColours:
        """Return the red and the black sites."""
        with_spare_rows = np.pad(np.arange(self.row_count), 1, "edge")
        rows = self._exchanging_rows(with_spare_rows, source_rows=self.row_count)
        pairs = phis.reshape(self.batch, self.row_count, -1, 2 * self.components)
        pairs = fusion_barrier(lambda: pairs.transpose(3, 1, 2, 0))
        return take(pairs.reshape(-1, self.places), rows).reshape(
            2, self.components, -1, self.places
        )

    def merge(self, colours: SiteColours) -> Fields:
        """Undo `split`."""
        rows = self._exchanging_rows(np.arange(self.row_count), source_rows=self.row_count + 2) + 1
        pairs = fusion_barrier(lambda: take(colours.reshape(-1, self.places), rows))
        pairs = pairs.reshape(2 * self.components, self.row_count, -1, self.batch)
        return pairs.transpose(3, 1, 2, 0).reshape(self.batch, *self.shape, self.components)

    def _corner(self, colour: Index, chunk: Index) -> list[Array]:
        return [jnp.int32(x) for x in (colour, 0, 1 + chunk * self.chunk_rows, 0)]

    def read(self, colours: SiteColours, colour: Index, chunk: Index) -> Rows:
        """Return one chunk."""
        window = (1, self.components, self.chunk_rows, self.places)
        corner = self._corner(colour, chunk)
        rows = fusion_barrier(
            lambda: lax.dynamic_slice(colours, corner, window, allow_negative_indices=False)
        )
        return rows.reshape(self.components, -1)

    def write(
        self, colours: SiteColours, colour: Index, chunk: Index, compute: Callable[[], Rows]
    ) -> SiteColours:
        """Replace one chunk by `compute()`. Fused with the writing, that would not vectorize."""
        rows = fusion_barrier(compute).reshape(1, self.components, self.chunk_rows, self.places)
        corner = self._corner(colour, chunk)
        return lax.dynamic_update_slice(colours, rows, corner, allow_negative_indices=False)

    def neighbour_table(self) -> NeighbourTable:
        """Return the `NeighbourTable` of every row."""
        rows = jnp.arange(self.row_count, dtype=jnp.int32).reshape(self.shape[:-1])
        across = [jnp.roll(rows, step, axis) for axis in range(rows.ndim) for step in (1, -1)]
        starts = [(1 + row.ravel()) * self.places for row in (*across, rows)]

        def of_colour(is_second_of_pair: np.ndarray) -> Array:
            shift = np.where(is_second_of_pair, self.batch, self.places - self.batch)
            shifted = starts[-1] + shift.astype(np.int32)
            wrapping_place = (self.places - shift).astype(np.int32)
            return jnp.stack([*starts, shifted, shifted - self.places, wrapping_place])

        return jnp.stack([of_colour(self._starts_black), of_colour(~self._starts_black)])

    def neighbour_sum(
        self,
        colours: SiteColours,
        table: NeighbourTable,
        colour: Index,
        chunk: Index,
        then: Callable[[Array], Array] = jnp.asarray,
    ) -> Rows:
        """Return the sum over the nearest neighbours of one chunk, with `then` in the same loop."""

        def entries_of_chunk() -> Int[Array, "entry N*row"]:
            entry_count = table.shape[1]
            corner = [jnp.int32(x) for x in (colour, 0, chunk * self.chunk_rows)]
            window = (1, entry_count, self.chunk_rows)
            entries = lax.dynamic_slice(table, corner, window, allow_negative_indices=False)
            component = np.arange(self.components, dtype=np.int32)[:, None]
            earlier_components = (1 - jnp.int32(colour)) * self.components + component
            offsets = earlier_components * ((self.row_count + 2) * self.places)
            is_start = (np.arange(entry_count) < entry_count - 1)[:, None, None]
            entries = entries[0, :, None] + jnp.where(is_start, offsets, 0)
            return entries.reshape(entry_count, -1)

        numbers = lax.GatherDimensionNumbers((1,), (), (0,))
        entries = fusion_barrier(entries_of_chunk)
        *starts, wrapping_place = (entries[index, :, None] for index in range(len(entries)))
        *whole, shifted, wrapped = (
            lax.gather(colours.ravel(), start, numbers, (self.places,), mode="promise_in_bounds")
            for start in starts
        )
        place = lax.broadcasted_iota(jnp.int32, shifted.shape, 1)
        total = sum(whole, jnp.where(place < wrapping_place, shifted, wrapped))
        total = total.reshape(self.components, self.chunk_rows, self.places)
        return fusion_barrier(lambda: then(total)).reshape(self.components, -1)
