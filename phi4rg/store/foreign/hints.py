"""What the user and the file have said about an array's lattice, before its values are read."""

import dataclasses
from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COMPONENTS
from phi4rg.store.dimension import agreed_components, agreed_dimension
from phi4rg.store.foreign.layouts import (
    Extent,
    Interpretation,
    all_interpretations,
    dimension_of_layout,
    equal_sides,
    fixed_extent,
)
from phi4rg.store.foreign.raw import RawArray
from phi4rg.store.foreign.scalars import ACTION_FORMULA


@dataclasses.dataclass(frozen=True)
class Hints:
    """All that narrows down the interpretations of an array, and the words for messages about it.

    Attributes:
        path: the file that holds the array.
        dim: the number of lattice dimensions.
        size: L, if it is known.
        size_key: the setting by which messages call L, such as "cascade.root_L".
        T_of: the function that gives T for each L.
        layout_name: the layout as `input_layout` spells it, if it is known.
        components: N.
    """

    path: Path
    dim: int
    size: int | None
    size_key: str
    T_of: Extent
    layout_name: str | None
    components: int = 1

    def allows_size(self, interpretation: Interpretation) -> bool:
        """Tell whether an interpretation has the known L. If none is known, any is allowed."""
        return self.size is None or self.size == interpretation.size


def gather_hints(
    path: Path,
    raw: RawArray,
    *,
    dim: int | None,
    size: int | None,
    size_key: str,
    T: int | Extent | None,
    layout: str | None,
    components: int | None = None,
) -> Hints:
    """Combine the arguments of `open_ensemble` with what the file states beside its array.

    Raises:
        UserError: if they contradict each other, or the array's values cannot be fields.
    """
    requested_dim = dim or dimension_of_layout(layout or "")
    dim = agreed_dimension(path, in_file=raw.scalars.get("dim"), requested=requested_dim)
    components = agreed_components(path, in_file=raw.scalars.get(COMPONENTS), requested=components)
    T_of = _choose_extent(raw, dim, T, components)
    _check_number_type(path, raw)
    size = _choose_size(path, raw, dim, T_of, size, components)

    our_layout = "n" + "L" * dim + ("N" if components > 1 else "")
    is_our_export = ACTION_FORMULA in raw.scalars and len(raw.shape) == len(our_layout)
    return Hints(
        path, dim, size, size_key, T_of, our_layout if is_our_export else layout, components
    )


def _check_number_type(path: Path, raw: RawArray) -> None:
    if raw.dtype.kind != "f" or raw.dtype.itemsize not in (4, 8):
        raise UserError(f"{path} holds {raw.dtype} values; store the fields as float32 or float64")


def _choose_extent(
    raw: RawArray, dim: int, requested: int | Extent | None, components: int
) -> Extent:
    """Take T from the file if it states one that fits, or else from the user, or else T = L."""
    if _states_a_fitting_extent(raw, dim, components):
        return fixed_extent(int(raw.scalars["T"]))
    if callable(requested):
        return requested
    return fixed_extent(requested) if requested else equal_sides


def _states_a_fitting_extent(raw: RawArray, dim: int, components: int) -> bool:
    """Tell whether the array's shape bears out the file's T, which could be a temperature."""
    stated_T = raw.scalars.get("T")
    if not stated_T:
        return False
    interpretations = all_interpretations(raw.shape, dim, fixed_extent(stated_T), components)
    stated_size = raw.scalars.get("L")
    if stated_size:
        return any(x.size == stated_size for x in interpretations)
    # Without an L to confirm it, T must be the length of an axis of its own.
    return any("T" in x.layout and not x.rare for x in interpretations)


def _choose_size(
    path: Path, raw: RawArray, dim: int, T_of: Extent, requested: int | None, components: int
) -> int | None:
    """Take L from the user, or else from the file. The file's L must fit its array's shape."""
    stated_size = raw.scalars.get("L")
    if stated_size is None:
        return requested
    possible_sizes = [x.size for x in all_interpretations(raw.shape, dim, T_of, components)]
    # Where no size fits, or the user asks for the same one, a later message says more.
    if possible_sizes and stated_size not in possible_sizes and stated_size != requested:
        raise UserError(f"{path} states L={stated_size:g} but has shape {raw.shape}; correct it")
    return requested or int(stated_size)


def plausible_interpretations(
    raw: RawArray, dim: int, T_of: Extent, components: int
) -> list[Interpretation]:
    """List the interpretations of an array's shape, without those that nobody would mean."""
    interpretations = all_interpretations(raw.shape, dim, T_of, components)
    if raw.stacked:
        # Numbered files or datasets count fields or chains, and never a side of the lattice.
        interpretations = [x for x in interpretations if x.layout[0] in ("c", "n")]
    # The shape (n, 16, 16) is not meant as n chains of 16 flattened fields.
    single_chains = [x for x in interpretations if x.chains == 1]
    return single_chains or interpretations
