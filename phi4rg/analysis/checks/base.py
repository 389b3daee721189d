"""What a check is: a small function of one level, which passes, fails or is skipped."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

from phi4rg.analysis.means import FEWEST, Columns
from phi4rg.lattice.ising import scales
from phi4rg.lattice.theory import Action
from phi4rg.records import CheckEntry, Estimate, LadderEntry, LevelEntry


@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    """What a check may look at. A cascade's levels know their `ladder`, and all its `levels`."""

    entry: LevelEntry
    columns: Columns
    theory: Action
    shape: tuple[int, ...]
    levels: Sequence["Level"] = dataclasses.field(repr=False)
    ladder: LadderEntry | None
    in_cascade: bool = False

    @property
    def upscaled(self) -> bool:
        """Whether a doubling made these fields."""
        return "log_w" in self.columns

    @property
    def inherits(self) -> bool:
        """Whether it is part of a cascade that takes its longest waves from the roots."""
        return self.ladder is not None and scales(len(self.shape))

    @property
    def is_root(self) -> bool:
        """Whether it is the first level of a cascade."""
        return self.ladder is not None and self is self.levels[0]

    @property
    def is_top(self) -> bool:
        """Whether it is the last level of a cascade."""
        return self.ladder is not None and self is self.levels[-1]


class Pull(NamedTuple):
    """A quantity that should vanish, in units of its error; `freedom` is that error's."""

    name: str
    pull: float
    freedom: float

    @property
    def p_value(self) -> float:
        """Two-sided, from Student's t."""
        import scipy.special

        return float(2 * scipy.special.stdtr(self.freedom, -abs(self.pull)))


class Outcome(NamedTuple):
    """How a check ended. With `pulls` it still fails, for `reason`, if one is too unlikely."""

    status: Literal["passed", "failed", "skipped"]
    reason: str | None = None
    pulls: Sequence[Pull] = ()

    def entry(self, name: str, size: int | None = None, threshold: float = 0) -> CheckEntry:
        """The outcome for a summary; a pull fails with a p-value under `threshold`."""
        entry = CheckEntry(
            name=name, L=size, status=self.status, reason=self.reason, pull=None, p_value=None
        )
        if self.pulls:
            worst = min(self.pulls, key=lambda x: (x.p_value, -abs(x.pull)))
            entry["pulls"] = {x.name: x.pull for x in self.pulls}
            entry["pull"], entry["p_value"], entry["reason"] = worst.pull, worst.p_value, None
            if worst.p_value < threshold:
                found = f"{worst.name} is {worst.pull:+.1f} sigma from 0"
                entry["status"], entry["reason"] = "failed", f"{found}, so {self.reason}"
        return entry


PASSED = Outcome("passed")


def skipped(reason: str) -> Outcome:
    """Nothing could be tested, and why."""
    return Outcome("skipped", reason)


def failed(reason: str) -> Outcome:
    """`reason` names the cause and the fix."""
    return Outcome("failed", reason)


def fails_if(wrong: object, reason: str) -> Outcome:
    """`failed` or `PASSED`."""
    return failed(reason) if wrong else PASSED


def pulls(results: Mapping[str, Estimate], n: int) -> list[Pull]:
    """Each of these estimates from `n` samples, if it has an error, as a pull."""
    # An error from the Gamma method sums a window of the autocorrelation, and is itself noisy.
    return [
        Pull(name, x["value"] / x["error"], max(2, n / (8 * max(x.get("tau_int") or 0.5, 0.5))))
        for name, x in results.items()
        if x["value"] is not None and x["error"]
    ]


def vanish(found: Sequence[Pull], fix: str) -> Outcome:
    """A statistical test, which shares the run's chance of a false alarm with all the others."""
    few = skipped(f"there are no errors, which need {FEWEST} configurations that differ")
    return Outcome("passed", fix, found) if found else few


class Check(NamedTuple):
    """A registered check, and the levels that it concerns."""

    name: str
    applies: Callable[[Level], object]
    run: Callable[[Level], Outcome]


CHECKS: list[Check] = []


def check(
    name: str, at: Callable[[Level], object] = lambda level: True
) -> Callable[[Callable[[Level], Outcome]], Callable[[Level], Outcome]]:
    """Make a function part of every verdict."""

    def register(function: Callable[[Level], Outcome]) -> Callable[[Level], Outcome]:
        CHECKS.append(Check(name, at, function))
        return function

    return register
