"""What the axes of an array of fields can mean.

A layout has a word for each axis, whose letters say what runs along it, the slowest first: `n`
configurations, `c` chains, and the sides `L` and `T` of a field. So `("n", "LT")` has a flat
field in each row.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterator

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import Shape, shape_of

SMALLEST_L, _LARGEST_L = 4, 2**15
# T for each L.
Extent = Callable[[int], float]
Layout = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Reading:
    """One meaning of an array without its axes of length 1. A `rare` one needs evidence."""

    layout: Layout
    shape: Shape
    chains: int
    length: int
    rare: bool = False

    @property
    def n(self) -> int:
        """The number of fields."""
        return self.chains * self.length

    @property
    def dim(self) -> int:
        """That of a field."""
        return len(self.shape)

    def extent(self, letter: str) -> int:
        """How far this letter runs."""
        return {"c": self.chains, "n": self.length, "L": self.shape[0], "T": self.shape[-1]}[letter]

    @property
    def name(self) -> str:
        """The layout as `input_layout` takes it."""
        flat = "L" * (self.dim - 1) + "T"
        words = ["V" if word == flat else word.replace(flat, "V") for word in self.layout]
        name = ("-" if len(words) > 1 and max(map(len, words)) > 1 else "").join(words)
        in_order = re.sub("[^LT]", "", "".join(self.layout)) == flat
        return name.replace("T", "L") if in_order and self.shape[0] == self.shape[-1] else name


def _fitting(layout: Layout, shape: Shape, dim: int, last: Extent, rare: bool) -> Iterator[Reading]:
    if len(layout) != len(shape):
        return
    axes = list(zip(layout, shape, strict=True))
    plain = [extent for word, extent in axes if word == "L"]
    for size in plain[:1] or range(SMALLEST_L, min(max(shape), _LARGEST_L) + 1):
        if size ** (dim - 1) > math.prod(shape):
            return
        if min(size, last(size)) < SMALLEST_L or last(size) % 1:
            continue
        sides, counts = {"L": size, "T": int(last(size))}, {"c": 1, "n": 1}
        for word, extent in axes:
            count, rest = divmod(extent, math.prod(sides.get(letter, 1) for letter in word))
            counter = word.strip("LT")
            if rest or not count or (count > 1 and not counter):
                break
            counts[counter] = count
        else:
            yield Reading(layout, shape_of(size, dim, sides["T"]), counts["c"], counts["n"], rare)


def _layouts(dim: int) -> Iterator[tuple[Layout, bool]]:
    """Those that codes write, the commonest first, and whether each is rare."""
    side = "L" * (dim - 1)
    flat, turned = side + "T", "T" + side
    fields = [(tuple(flat), False), ((flat,), False), (tuple(turned), False), ((turned,), True)]
    for counters, (field, rare) in itertools.product([(), ("n",), ("c", "n")], fields):
        yield (*counters, *field), rare or len(counters + field) == 1
        if counters:
            yield (*field, *counters[::-1]), rare
    for order in (flat, turned):  # fields beneath one another, as text has them; or bare values
        yield ("n" + order[:-1], order[-1]), True
        yield ("n" + order,), True


def readings(shape: Shape, dim: int, last: Extent = lambda size: size) -> list[Reading]:
    """Every way in which an array of this shape can be fields in `dim` dimensions."""
    shape, found = tuple(extent for extent in shape if extent != 1), dict[tuple, Reading]()
    for layout, rare in _layouts(dim):
        for x in _fitting(layout, shape, dim, last, rare):
            letters = "".join(layout).replace("n", "n" * (x.length > 1))
            # With T = L, turning a field changes nothing.
            order = letters.replace("T", "L") if x.shape[0] == x.shape[-1] else letters
            found.setdefault((order, x.shape), x)
    return list(found.values())


def _words(text: str, axes: int) -> list[str]:
    words = re.findall(r"[^-,\s()\[\]]+", text)
    letters = "".join(words)
    return [letters] if axes == 1 else list(letters) if len(words) == 1 else words


def stated_dimension(text: str) -> int | None:
    """That of a layout which spells out the sides of a field."""
    return sum(map(text.count, "LT")) or None


def stated_readings(text: str, shape: Shape, dim: int, last: Extent) -> list[Reading]:
    """Those that the user's `input_layout` allows."""
    squeezed = tuple(extent for extent in shape if extent != 1)
    words = _words(text.replace("V", "V" if len(squeezed) > 1 else "L" * dim), len(squeezed))
    if len(words) == len(shape):
        words = [word for word, extent in zip(words, shape, strict=True) if extent != 1]
    spelled = "-".join(word for word in words if word != "1").replace("V", "L" * dim)
    spelled = spelled if "T" in spelled else "T".join(spelled.rsplit("L", 1))
    letters = spelled.replace("-", "")
    field = re.fullmatch(r"[cn]*([LT]+)[cn]*", letters)
    repeats = any(letters.count(x) > 1 for x in "cnT") or re.search("[cn][LT]*[cn]", spelled)
    if not field or repeats or len(field[1]) != dim:
        raise UserError(
            f"input_layout={text} is no layout of shape {shape} in dim={dim}; give a letter for "
            f"each axis, such as n{'L' * dim} or Vn: n for configurations, c for chains, L for a "
            "side, T for the last side, and V for a whole field"
        )
    layout = tuple(spelled.split("-"))
    own = dict(zip(layout, squeezed, strict=False)).get("T") if "T" in text else None
    return list(_fitting(layout, squeezed, dim, (lambda _: own) if own else last, False))
