"""Choosing among the readings of an array: by its shape, then by its values, or not at all."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import DIMENSIONS
from phi4rg.store.foreign.arranging import fields_of
from phi4rg.store.foreign.evidence import Links, links, runs_along_first_axis
from phi4rg.store.foreign.layouts import SMALLEST_L, Extent, Reading, readings, stated_readings
from phi4rg.store.foreign.raw import RawArray

_SAMPLE_SITES, _LARGEST_SAMPLED, _GRID = 2**18, 2**24, 64


def _shown(found: dict[Reading, Links]) -> Reading | None:
    """The one reading under which the values are an ensemble, if there is one."""
    for x, own in found.items():
        if own.convincing and all(own.beats(other) for y, other in found.items() if y != x):
            return x
    return None


@dataclasses.dataclass
class Interpreter:
    """An array, and what is known of it. Messages call the size `size_key`."""

    path: Path
    raw: RawArray
    dim: int
    size: int | None
    size_key: str
    last: Extent
    notes: list[str] = dataclasses.field(default_factory=list)

    def _refusal(self, fault: str, fix: str) -> UserError:
        return UserError(f"{self.path} has shape {self.raw.shape}, which {fault}; {fix}")

    def _readings(self, dim: int, last: Extent) -> list[Reading]:
        found = readings(self.raw.shape, dim, last)
        found = [x for x in found if not self.raw.stacked or x.layout[0] in ("c", "n")]
        # (n, 16, 16) is not meant as chains of flat fields.
        return [x for x in found if x.chains == 1] or found

    def _links(self, reading: Reading) -> Links:
        if (sites := math.prod(reading.shape)) > _LARGEST_SAMPLED:
            return Links()
        count = min(reading.n, max(1, _SAMPLE_SITES // sites))
        start = min((reading.n - count) // 2, 4 * count)  # past a cold start
        return links(fields_of(self.path, self.raw, reading)(start, start + count))

    def _ambiguous(self, options: list[Reading]) -> UserError:
        ordered = sorted(options[:6], key=lambda x: (x.dim == self.dim, x.n))
        keys = (
            (f"{self.size_key}={x.shape[0]}" if x.dim == self.dim else f"dim={x.dim}")
            + f" (n={x.n})"
            for x in ordered
        )
        sizes = " or ".join(unique := dict.fromkeys(keys))
        names = (f"{x.name} (n={x.n}, L={x.shape[0]})" for x in ordered if x.dim == self.dim)
        layouts = f"input_layout={' or '.join(names)}"
        return self._refusal("is ambiguous", f"give {f'{sizes}, or ' * (len(unique) > 1)}{layouts}")

    def _no_ensemble(self, others: list[Reading], rare: list[Reading]) -> UserError:
        shape = self.raw.shape
        if rare and sum(extent > 1 for extent in shape) == 1:
            return self._refusal(
                "shows no lattice by its values", f"give {self.size_key}= and dim="
            )
        fixes = [f"dim={dim}" for dim in sorted({x.dim for x in others})]
        oblong = self._readings(self.dim, lambda _: shape[-1])
        if any(x.layout[-1] == "T" and not x.rare and x.chains == 1 for x in oblong):
            fixes.append(f"T={shape[-1]} (in a cascade, that of its last level)")
        fixes += [f"input_layout={x.name}" for x in rare[:1]]
        usual = f"store (n, L, L), (L, L, n), (n, L*L) or the like, with L >= {SMALLEST_L}"
        fix = f"give {' or '.join(fixes)}" if fixes else usual
        return self._refusal(f"is no ensemble in dim={self.dim}", fix)

    def _misfit(self, options: list[Reading]) -> UserError:
        sizes = (f"{self.size_key}={x.shape[0]} (n={x.n})" for x in options[:6])
        return self._refusal(
            f"does not fit {self.size_key}={self.size}", f"give {' or '.join(dict.fromkeys(sizes))}"
        )

    def stated(self, layout: str) -> Reading:
        """The reading that `input_layout` names."""
        possible = stated_readings(layout, self.raw.shape, self.dim, self.last)
        if not possible:
            names = dict.fromkeys(x.name for x in self._readings(self.dim, self.last))
            fix = f"give input_layout={' or '.join(names)}" if names else "correct it, dim or T"
            raise self._refusal(f"does not fit input_layout={layout} in dim={self.dim}", fix)
        if not (fitting := [x for x in possible if self.size in (None, x.shape[0])]):
            raise self._misfit(possible)
        if not (
            chosen := _shown({x: self._links(x) for x in fitting}) if fitting[1:] else fitting[0]
        ):
            raise self._ambiguous(fitting)
        return chosen

    def inferred(self) -> Reading:
        """The reading that the shape leaves, or that the values show."""
        own = self._readings(self.dim, self.last)
        others = (self._readings(dim, lambda size: size) for dim in DIMENSIONS if dim != self.dim)
        bare = sum(extent > 1 for extent in self.raw.shape) == 1
        rivals = [x for found in others for x in found if bare or not (x.rare or x.chains > 1)]
        sized = [x for x in own if self.size in (None, x.shape[0])]
        usual = [x for x in sized if not x.rare] or sized[: bool(self.size)]
        if not own:
            raise self._no_ensemble(rivals, [])
        if own + rivals == usual[:1]:
            return self._in_chains(usual[0])
        found = {x: self._links(x) for x in own + rivals}
        allowed = {x: found[x] for x in sized + rivals}
        shown = _shown(found) or _shown(allowed)
        if shown and shown.dim != self.dim:
            raise self._refusal(
                f"by its values holds fields of dim={shown.dim}", f"give dim={shown.dim}"
            )
        if shown and shown not in sized:
            raise self._misfit([shown])
        if not (shown or usual):
            sizes = [x for x in own if not x.rare] or own
            raise self._misfit(sizes) if self.size else self._no_ensemble(rivals, own)
        chosen = shown or self._by_default(usual, allowed)
        if len(usual) > 1 or chosen != own[0] or chosen.rare or (sized[1:] and not shown):
            why = "as its values show" if shown else "which its values do not confirm"
            self.notes.append(
                f"{self.path} is read as {chosen.n} fields of L={chosen.shape[0]} "
                f"(input_layout={chosen.name}), {why}."
            )
        return self._in_chains(chosen)

    def _by_default(self, usual: list[Reading], found: dict[Reading, Links]) -> Reading:
        """The first reading, unless another is as likely and would give other physics."""
        first, own = usual[0], found[usual[0]]

        def competes(x: Reading) -> bool:
            likelier = (found[x].low + found[x].high) / 2 > own.high
            if x in usual:
                return x.shape != first.shape or found[x].convincing or likelier
            # The slices of a field in one more dimension look like chains.
            if x.dim != self.dim and (first.chains > 1 or (first.n > 1 and x.n == 1)):
                return first.chains > 1 or found[x].convincing
            in_columns = first.layout[-1] == "n" and x.dim == self.dim
            better = found[x].convincing and found[x].low > own.low
            return in_columns or better or (likelier and found[x].high < 1 and not own.convincing)

        if others := [x for x in found if x != first and competes(x)]:
            raise self._ambiguous([first, *others])
        return first

    def _in_chains(self, reading: Reading) -> Reading:
        """Of two axes that count fields, the one along which they are alike is time."""
        if reading.chains == 1:
            return reading
        if self.raw.pattern:
            raise UserError(
                f"{self.path} holds several arrays of many fields each; name one with input_key, "
                f"or all, if they are one ensemble, with input_key='{self.raw.pattern}'"
            )
        layout = tuple({"c": "n", "n": "c"}.get(word, word) for word in reading.layout)
        swapped = Reading(layout, reading.shape, reading.length, reading.chains)
        letters = "".join(reading.layout[:: -1 if self.raw.column_major else 1])
        slow_first = [reading, swapped][:: 1 if letters.find("c") < letters.find("n") else -1]
        outer, inner = slow_first[0].chains, slow_first[0].length
        side = max(2, math.isqrt(16 * _SAMPLE_SITES // math.prod(reading.shape)))
        rows, count = min(outer, side, _GRID), min(inner, side)
        look = fields_of(self.path, self.raw, reading)
        grid = [look(row * inner, row * inner + count) for row in range(rows)]
        found = runs_along_first_axis(np.array(grid))
        chosen = reading if found is None else slow_first[found]
        self.notes.append(
            f"{self.path} is read as {chosen.chains} chains of {chosen.length} fields "
            f"(input_layout={chosen.name}), one after another."
        )
        return chosen
