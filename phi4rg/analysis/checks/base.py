"""What a check is: a small function of one level, which passes, fails or is skipped.

    @check("rethermalization", at=lambda level: level.upscaled)
    def was_rethermalized(level: Level) -> Outcome:
        return fails_if(level.entry["sweeps"] == 0, "these are raw proposals; raise cascade.sweeps")

A check returns `fails_if` for a plain condition, `vanish` for a statistical test, or `skipped`.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from phi4rg.analysis.means import FEWEST_SAMPLES, UNCORRELATED_TAU_INT, Columns
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.theory import Action
from phi4rg.records import CheckEntry, Estimate, LadderEntry, LevelEntry, RungEntry
from phi4rg.rg.accuracy import Accuracy
from phi4rg.rg.ladder import distance_from_critical
from phi4rg.rg.universality import UniversalityClass, universality_class

# An error from the Gamma method sums a window of the autocorrelation function, and is itself noisy.
# It is given one degree of freedom for each stretch of this many tau_int, and at least two.
TAUS_PER_DEGREE_OF_FREEDOM = 8
MIN_DEGREES_OF_FREEDOM = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    """Everything that a check may look at.

    Attributes:
        entry: the level's summary.
        columns: its measurements by name, each of shape (n,).
        theory: its action.
        shape: that of its lattice.
        levels: all the levels of the run, this one included, in ascending order of size.
        ladder: the summary's `ladder` if the run is a cascade with a doubling, and else None.
        in_cascade: whether the run is a cascade, even one that consists of its roots alone.
        accuracy: that of the model which made the level, if it is known.
    """

    entry: LevelEntry
    columns: Columns
    theory: Action
    shape: Shape
    levels: Sequence["Level"] = dataclasses.field(repr=False)
    ladder: LadderEntry | None
    in_cascade: bool = False
    accuracy: Accuracy | None = None

    @property
    def size(self) -> int:
        """The side L of the lattice."""
        return self.entry["L"]

    @property
    def n(self) -> int:
        """The number of fields."""
        return self.entry["n"]

    @property
    def universality(self) -> UniversalityClass:
        """The universality class that a cascade assumes for this theory."""
        return universality_class(len(self.shape), self.theory.field)

    @property
    def has_universal_invariants(self) -> bool:
        """Whether U4 and xi / L of this lattice would be those of the class, were it critical."""
        is_cubic = len(set(self.shape)) == 1
        return (
            is_cubic and self.theory.symmetric and self.universality.below_upper_critical_dimension
        )

    @property
    def longest_wave(self) -> str:
        """The observable that holds the power of the longest wave which is free to move."""
        return "G_pmin" if self.theory.holds_magnetization else "chi"

    @property
    def kappa_conjugate(self) -> np.ndarray:
        """-dS/dkappa of each field, of shape (n,)."""
        return conjugate(self.columns, self.theory.couplings, self.shape)

    @property
    def rung(self) -> RungEntry:
        """What the ladder says of this level of a cascade."""
        assert self.ladder is not None
        return next(rung for rung in self.ladder["rungs"] if rung["L"] == self.size)

    @property
    def distance_from_critical(self) -> float:
        """t = kappa / kappa_cr - 1 of this level of a cascade."""
        return distance_from_critical(self.entry["kappa"], self.rung["kappa_critical"])

    @property
    def upscaled(self) -> bool:
        """Whether a doubling made these fields."""
        return "log_w" in self.columns

    @property
    def inherits_long_waves(self) -> bool:
        """Whether the level belongs to a cascade that takes its longest waves from the roots."""
        return self.ladder is not None and self.universality.below_upper_critical_dimension

    @property
    def is_root(self) -> bool:
        """Whether this is the first level of a cascade."""
        return self.ladder is not None and self is self.levels[0]

    @property
    def is_top(self) -> bool:
        """Whether this is the last level of a cascade."""
        return self.ladder is not None and self is self.levels[-1]


class Pull(NamedTuple):
    """A quantity that should vanish, in units of its error.

    Attributes:
        name: what a warning calls the quantity.
        pull: its value divided by its error.
        dof: the degrees of freedom with which that error was estimated.
    """

    name: str
    pull: float
    dof: float

    @property
    def p_value(self) -> float:
        """The chance of a larger pull of either sign, from Student's t distribution."""
        import scipy.special

        return float(2 * scipy.special.stdtr(self.dof, -abs(self.pull)))


class Outcome(NamedTuple):
    """How a check ended.

    Attributes:
        status: whether it passed, failed or was skipped.
        reason: why it failed or was skipped.
        pulls: those of a statistical test. Its status is provisional: `entry` makes it fail, for
            `reason`, if a pull is too unlikely among all the pulls of the run.
    """

    status: Literal["passed", "failed", "skipped"]
    reason: str | None = None
    pulls: Sequence[Pull] = ()

    def entry(self, name: str, size: int | None = None, threshold: float = 0) -> CheckEntry:
        """Return the outcome as summary.json records it.

        Args:
            name: the name of the check.
            size: the L of the level that was checked, if there is one.
            threshold: the p-value below which a pull fails.
        """
        entry = CheckEntry(
            name=name, L=size, status=self.status, reason=self.reason, pull=None, p_value=None
        )
        if not self.pulls:
            return entry
        # Very large pulls all have a p-value of 0, and their size then decides.
        worst = min(self.pulls, key=lambda pull: (pull.p_value, -abs(pull.pull)))
        entry["pulls"] = {pull.name: pull.pull for pull in self.pulls}
        entry["pull"] = worst.pull
        entry["p_value"] = worst.p_value
        if worst.p_value < threshold:
            entry["status"] = "failed"
            entry["reason"] = f"{worst.name} is {worst.pull:+.1f} sigma from 0, so {self.reason}"
        else:
            entry["reason"] = None
        return entry


PASSED = Outcome("passed")
# Why a check is skipped if what it would test came with the package, so that no run can fail it.
SHIPPED_RESULT = "the result came with the package, and this run did not measure it"


def skipped(reason: str) -> Outcome:
    """Return the outcome of a check that could test nothing, for this reason."""
    return Outcome("skipped", reason)


def failed(reason: str) -> Outcome:
    """Return the outcome of a check that failed. The reason names the cause and the fix."""
    return Outcome("failed", reason)


def fails_if(condition: object, reason: str) -> Outcome:
    """Return a failure for this reason if the condition is true, and else a pass."""
    return failed(reason) if condition else PASSED


def pulls_of(estimates: Mapping[str, Estimate], n: int) -> list[Pull]:
    """Turn named estimates from `n` samples into pulls, leaving out those without an error."""
    pulls = []
    for name, result in estimates.items():
        if result["value"] is None or not result["error"]:
            continue
        tau = max(result.get("tau_int") or 0, UNCORRELATED_TAU_INT)
        dof = max(MIN_DEGREES_OF_FREEDOM, n / (TAUS_PER_DEGREE_OF_FREEDOM * tau))
        pulls.append(Pull(name, result["value"] / result["error"], dof))
    return pulls


def excess_over(tolerance: float, result: Estimate) -> Estimate:
    """Return an estimate with its value moved towards zero by what is tolerated."""
    if result["value"] is None:
        return result
    excess = max(0, abs(result["value"]) - tolerance)
    return result | {"value": math.copysign(excess, result["value"])}


def vanish(pulls: Sequence[Pull], fix: str) -> Outcome:
    """Return a statistical test of quantities that should be zero.

    It shares the run's chance of a false alarm with all the other such tests.

    Args:
        pulls: the quantities, in units of their errors.
        fix: the end of the warning "... is +5.0 sigma from 0, so": the cause, and what to do.
    """
    if not pulls:
        return skipped(
            f"there are no errors, which need {FEWEST_SAMPLES} configurations that differ"
        )
    return Outcome("passed", fix, pulls)


CheckFunction = Callable[[Level], Outcome]


class Check(NamedTuple):
    """A registered check. `check` describes its parts."""

    name: str | Callable[[Level], str]
    applies: Callable[[Level], object]
    run: CheckFunction

    def name_at(self, level: Level) -> str:
        """Return the name under which the verdict lists the check at this level."""
        return self.name if isinstance(self.name, str) else self.name(level)


CHECKS: list[Check] = []


def check(
    name: str | Callable[[Level], str], at: Callable[[Level], object] = lambda level: True
) -> Callable[[CheckFunction], CheckFunction]:
    """Return a decorator that makes a function part of every verdict.

    Args:
        name: what the verdict calls the check, or a function that names it for a level.
        at: says whether the check concerns a level. By default it concerns all.
    """

    def register(function: CheckFunction) -> CheckFunction:
        CHECKS.append(Check(name, at, function))
        return function

    return register
