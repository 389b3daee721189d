"""What the axes of an array of fields can mean.

A layout has a word for each axis of the array. The letters of a word say what runs along that
axis, the slowest first:

    n   the configurations of a chain
    c   the chains
    L   a side of the lattice
    T   its last side, which may have another length
    N   the components, if there are several; they come just before or after the sides

In two dimensions, ("n", "L", "T") is an array of shape (n, L, T), ("n", "LT") has one flattened
field in each row, and ("nL", "T") has the fields beneath one another. Axes of length 1 are ignored.

Users write a layout as one string, with V for a whole flattened field: "nLL", "nV" and "nL-L".
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Shape, field_with
from phi4rg.lattice.geometry import shape_of

# A shorter axis is not taken for a side of the lattice.
SMALLEST_L = 4
# The search for the L of a flattened field stops here, where one field in 2D already takes 4 GB.
_LARGEST_L = 2**15

Layout = tuple[str, ...]
# A function that gives T, the length of the lattice's last side, for each L.
Extent = Callable[[int], float]


def equal_sides(size: int) -> int:
    """Return T = L. This is the `Extent` of a square or a cube."""
    return size


def fixed_extent(T: float) -> Extent:
    """Return the `Extent` that gives this T for every L."""
    return lambda size: T


@dataclasses.dataclass(frozen=True)
class Interpretation:
    """One way in which an array can be fields: a layout, and the lengths that it implies.

    Attributes:
        layout: what runs along each of the array's axes that is longer than 1.
        shape: the shape of the lattice, (L, ..., L, T).
        chains: the number of Markov chains.
        chain_length: the number of fields in each.
        rare: whether few codes write this layout, so that it is not assumed without a reason.
        components: N.
    """

    layout: Layout
    shape: Shape
    chains: int
    chain_length: int
    rare: bool = False
    components: int = 1

    @property
    def field_shape(self) -> Shape:
        """The shape of one field, with any components last."""
        return field_with(self.components).shape_on(self.shape)

    @property
    def n(self) -> int:
        """The number of fields."""
        return self.chains * self.chain_length

    @property
    def dim(self) -> int:
        """The number of lattice dimensions."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The side L."""
        return self.shape[0]

    @property
    def sites(self) -> int:
        """The number of values in one field, which counts each site once for each component."""
        return math.prod(self.field_shape)

    @property
    def has_equal_sides(self) -> bool:
        """Whether T = L."""
        return self.shape[-1] == self.size

    @property
    def layout_name(self) -> str:
        """The layout as a user would write it for `input_layout`."""
        whole_field = _side_letters(self.dim)
        words = [word.replace(whole_field, "V") for word in self.layout]
        separator = "-" if any(len(word) > 1 for word in words) else ""
        name = separator.join(words)
        sides_in_layout = re.sub("[^LT]", "", "".join(self.layout))
        if self.has_equal_sides and sides_in_layout == whole_field:
            return name.replace("T", "L")
        return name

    def length_of(self, letter: str) -> int:
        """Return how far one letter of the layout runs."""
        lengths = {"c": self.chains, "n": self.chain_length, "L": self.size, "T": self.shape[-1]}
        return self.components if letter == "N" else lengths[letter]

    def letters_in_storage(self, column_major: bool) -> str:
        """Return all the letters of the layout, from the slowest in storage to the fastest."""
        return "".join(reversed(self.layout) if column_major else self.layout)

    def interleaves_chains(self, column_major: bool) -> bool:
        """Tell whether storage has the first field of every chain, then the second, and so on."""
        letters = self.letters_in_storage(column_major)
        return self.chains > 1 and "n" in letters and letters.index("n") < letters.index("c")


def _side_letters(dim: int) -> str:
    """Return the letters of a field's sides in our order, such as "LLT"."""
    return "L" * (dim - 1) + "T"


def _without_unit_axes(array_shape: Shape) -> Shape:
    return tuple(length for length in array_shape if length != 1)


# All interpretations of a shape


class _KnownLayout(NamedTuple):
    layout: Layout
    rare: bool


def _with_components(layout: Layout) -> Iterator[Layout]:
    """Yield the layouts with an N after the sides or before them, as its own axis or within one."""
    text = "-".join(layout)
    sides = re.search("[LT](.*[LT])?", text)
    assert sides is not None
    before, after = text[: sides.start()], text[sides.end() :]
    # An axis of its own cannot come between two letters of one word.
    spellings = [f"{sides[0]}-N", f"{sides[0]}N", f"N{sides[0]}"]
    if not before or before.endswith("-"):
        spellings.insert(1, f"N-{sides[0]}")
    for spelling in spellings:
        yield tuple(f"{before}{spelling}{after}".split("-"))


def _known_layouts(dim: int) -> Iterator[_KnownLayout]:
    """Yield the layouts that codes write, the commonest first."""
    time_last = _side_letters(dim)
    time_first = time_last[::-1]
    single_field_layouts = [
        _KnownLayout(tuple(time_last), rare=False),
        _KnownLayout((time_last,), rare=False),
        _KnownLayout(tuple(time_first), rare=False),
        _KnownLayout((time_first,), rare=True),
    ]
    # One field alone. If it is flattened, nothing in its shape suggests a lattice.
    for field_axes, rare in single_field_layouts:
        yield _KnownLayout(field_axes, rare or len(field_axes) == 1)
    # Axes that count fields, before or after those of a field.
    for counting_axes in [("n",), ("c", "n")]:
        for field_axes, rare in single_field_layouts:
            yield _KnownLayout((*counting_axes, *field_axes), rare)
            yield _KnownLayout((*field_axes, *reversed(counting_axes)), rare)
    # Fields beneath one another, as in a text file, and all values along one axis.
    for sides in (time_last, time_first):
        yield _KnownLayout(("n" + sides[:-1], sides[-1]), rare=True)
        yield _KnownLayout(("n" + sides,), rare=True)


def all_interpretations(
    array_shape: Shape, dim: int, T_of: Extent, components: int = 1
) -> list[Interpretation]:
    """List every way in which an array can be fields in `dim` dimensions, the commonest first."""
    axis_lengths = _without_unit_axes(array_shape)
    distinct: dict[tuple[str, Shape], Interpretation] = {}
    layouts = list(_known_layouts(dim))
    if components > 1:
        layouts = [
            # Few codes fold the components into one side of a lattice that is not flattened.
            _KnownLayout(x, rare or any(len(word) == 2 and "N" in word for word in x))
            for layout, rare in layouts
            for x in _with_components(layout)
        ]
    for layout, rare in layouts:
        for interpretation in _fit_layout(layout, axis_lengths, dim, T_of, components, rare=rare):
            fields_given = (_essential_letters(interpretation), interpretation.shape)
            distinct.setdefault(fields_given, interpretation)
    return list(distinct.values())


def _essential_letters(interpretation: Interpretation) -> str:
    """Spell a layout without the distinctions that make no difference to its fields."""
    letters = "".join(interpretation.layout)
    if interpretation.chain_length == 1:
        letters = letters.replace("n", "")
    if interpretation.has_equal_sides:
        letters = letters.replace("T", "L")
    return letters


def _fit_layout(
    layout: Layout, axis_lengths: Shape, dim: int, T_of: Extent, components: int, *, rare: bool
) -> Iterator[Interpretation]:
    """Yield an interpretation for each L with which a layout gives these lengths of the axes."""
    if len(layout) != len(axis_lengths):
        return
    value_count = math.prod(axis_lengths)
    for size in _sizes_to_try(layout, axis_lengths):
        if size ** (dim - 1) > value_count:
            return
        T = T_of(size)
        if min(size, T) < SMALLEST_L or T % 1 != 0 or value_count % size != 0:
            continue
        counts = _count_fields(
            layout, axis_lengths, sides={"L": size, "T": int(T), "N": components}
        )
        if counts is not None:
            field_shape = shape_of(size, dim, int(T))
            yield Interpretation(layout, field_shape, counts["c"], counts["n"], rare, components)


def _sizes_to_try(layout: Layout, axis_lengths: Shape) -> Sequence[int]:
    """Return the length of an axis that is just L, or if there is none every possible L."""
    if "L" in layout:
        return [axis_lengths[layout.index("L")]]
    return range(SMALLEST_L, min(max(axis_lengths), _LARGEST_L) + 1)


def _count_fields(
    layout: Layout, axis_lengths: Shape, sides: dict[str, int]
) -> dict[str, int] | None:
    """Return how far "c" and "n" must run to fill the axes, or None if these sides do not fit."""
    counts = {"c": 1, "n": 1}
    for word, axis_length in zip(layout, axis_lengths, strict=True):
        sites_along_axis = math.prod(sides.get(letter, 1) for letter in word)
        count, remainder = divmod(axis_length, sites_along_axis)
        if remainder or count == 0:
            return None
        counting_letter = word.strip("LTN")
        if counting_letter:
            counts[counting_letter] = count
        elif count > 1:
            return None
    return counts


# The interpretations of a layout that the user names


def dimension_of_layout(name: str) -> int | None:
    """Return the dimension that a name such as "nLL" implies, or None for one such as "nV"."""
    return name.count("L") + name.count("T") or None


def named_interpretations(
    name: str, array_shape: Shape, dim: int, T_of: Extent, components: int = 1
) -> list[Interpretation]:
    """List the interpretations that the user's `input_layout` allows. There may be several L."""
    layout = _parse_layout(name, array_shape, dim)
    if ("N" in name) != (components > 1):
        fix = "put an N where they run, as in nNLL" if components > 1 else "give components"
        raise UserError(f"input_layout={name} does not suit components={components}; {fix}")
    if not _is_valid(layout, dim):
        raise UserError(
            f"input_layout={name} is no layout of shape {array_shape} in dim={dim}; give a letter "
            f"for each axis, such as n{'L' * dim} or Vn: n for configurations, c for chains, L for "
            "a side, T for the last side, V for all sides, and N for any components beside those"
        )
    axis_lengths = _without_unit_axes(array_shape)
    if "T" in name:
        # A user who calls an axis T has thereby also said how long T is.
        length_by_word = dict(zip(layout, axis_lengths, strict=False))
        if length_by_word.get("T"):
            T_of = fixed_extent(length_by_word["T"])
    return list(_fit_layout(layout, axis_lengths, dim, T_of, components, rare=False))


def _parse_layout(name: str, array_shape: Shape, dim: int) -> Layout:
    """Turn a name such as "nLL", "(V, n)" or "n1LL" into a layout of the axes longer than 1."""
    whole_field = "L" * dim
    long_axes = len(_without_unit_axes(array_shape))
    if long_axes <= 1:
        name = name.replace("V", whole_field)

    words = re.findall(r"[^-,\s()\[\]]+", name)
    if long_axes == 1:
        words = ["".join(words)]
    elif len(words) == 1:
        words = list(words[0])  # without separators, each letter is an axis

    # The user may give an axis of length 1 any letter, or call it "1", or leave it out.
    if len(words) == len(array_shape):
        words = [word for word, length in zip(words, array_shape, strict=True) if length != 1]
    words = [word for word in words if word != "1"]

    spelled_out = "-".join(words).replace("V", whole_field)
    if "T" not in spelled_out:
        spelled_out = "T".join(spelled_out.rsplit("L", 1))  # the last L is T
    return tuple(spelled_out.split("-"))


def _is_valid(layout: Layout, dim: int) -> bool:
    """Tell whether a layout has `dim` sides in a row, and otherwise only an N, an n and a c."""
    letters = "".join(layout)
    match = re.fullmatch(r"[cn]*N?(?P<sides>[LT]+)N?[cn]*", letters)
    if match is None or len(match["sides"]) != dim:
        return False
    repeats_a_letter = any(letters.count(letter) > 1 for letter in "cnTN")
    # If c and n ran along one axis, nothing would tell where a chain ends.
    counters_share_an_axis = any("c" in word and "n" in word for word in layout)
    return not (repeats_a_letter or counters_share_an_axis)
