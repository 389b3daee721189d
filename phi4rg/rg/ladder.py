"""The ladder: for each coarser level, the couplings at which xi is half as long.

In a *fixed* ladder the levels differ only in kappa and h, and scale with the exponents of their
universality class. In a *running* ladder each coarser level is another theory, with a ladder of its
own. That follows the RG trajectory, along which a weak quartic coupling grows.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from phi4rg.lattice.couplings import components_in, same_value
from phi4rg.lattice.fields import field_with
from phi4rg.lattice.theory import Action
from phi4rg.rg.universality import UniversalityClass, universality_class
from phi4rg.samplers import BUILT_IN

# At equal |t|, xi is shorter in the broken phase. This factor in t makes up for it in 2D and 3D.
# Several components have Goldstone modes there, which keep it long.
_BROKEN_PHASE_FACTOR = 3
# An external field that would reach this after two more blockings leaves xi at a few sites. It is
# in the normalization of the mass convention with the half. Goldstone modes reach about twice as
# far, since chi_transverse = delta chi_longitudinal, so several components may block once more.
_STRONGEST_FIELD = 0.16
# A blocking multiplies t by at least this. Beyond the matched range the polynomial may claim less.
_LEAST_GROWTH = 1.5
_STEP_BACK_INTO_REACH = 0.9  # a factor in t
_KAPPA_DIGITS = 8


def distance_from_critical(kappa: Any, kappa_critical: Any) -> Any:
    """Return t = kappa / kappa_critical - 1, which is negative in the symmetric phase."""
    return kappa / kappa_critical - 1


class Rung(NamedTuple):
    """One level's kappa, and its uncertainty."""

    kappa: float
    error: float = 0.0


class Binder(NamedTuple):
    """U4 on a lattice of this size, at the kappa where xi / L has its critical value."""

    size: int
    value: float
    error: float


class Slowing(NamedTuple):
    """A sampler's critical slowing down: tau_int of m^2 is `tau` at `size`, and grows as L^z."""

    sampler: str
    size: int
    tau: float
    z: float

    def tau_at(self, size: int) -> float:
        """Return tau_int at this size, in updates."""
        return self.tau * (size / self.size) ** self.z

    def cost_at(self, size: int) -> float:
        """Return it in DD-HMC sweeps. No clock enters, so a seed gives one run on any machine."""
        return self.tau_at(size) * BUILT_IN[self.sampler].cost


class FiniteSize(NamedTuple):
    """The corrections to scaling of one lattice.

    Attributes:
        size: its L.
        shift: the kappa at which it has the critical xi / L, less kappa_cr.
        shift_error: the error of that.
        U4: its Binder cumulant there.
        U4_error: the error of that.
    """

    size: int
    shift: float
    shift_error: float
    U4: float
    U4_error: float


class Slopes(NamedTuple):
    """How a critical lattice responds to the couplings. `CriticalLattice` defines the last four.

    Attributes:
        lam: the quartic coupling at which they were measured.
        size: L of that lattice.
    """

    lam: float
    size: int
    chi_slope: float
    lam_slope: float
    m2_slope: float
    variance_times_cost: float


class Blocking(NamedTuple):
    """How a critical theory blocks to another one.

    Attributes:
        coarser: the ladder of that other theory.
        thermal_eigenvalue: the factor by which the blocking multiplies a small distance t.
        covariance: that of (thermal_eigenvalue, the ladder's bend), of shape (2, 2).
        rescaling: the factor by which the blocking multiplies the magnetization.
        rescaling_error: the error of that factor.
        coarse_U4: the critical U4 of the other theory, at half the size of the ladder's `binder`.
    """

    coarser: "Ladder"
    thermal_eigenvalue: float
    covariance: tuple[tuple[float, ...], ...]
    rescaling: float
    rescaling_error: float
    coarse_U4: float


@dataclasses.dataclass(frozen=True)
class Ladder:
    """The critical point of one theory, and how the couplings change from level to level.

    With t = kappa / kappa_critical - 1, the next coarser level has the distance
    thermal_eigenvalue t (1 + bend t) from its own critical point.

    Attributes:
        dim: the number of lattice dimensions.
        lam: the quartic coupling.
        kappa_critical: the critical point.
        bend: the quadratic correction above.
        covariance: that of (kappa_critical, bend), of shape (2, 2).
        reach: the largest |t| that the next coarser level may have in the symmetric phase. Beyond
            it xi is a few sites, and nothing was matched.
        measured: this matching's own estimate of the critical point. A more precise value may
            have replaced it as `kappa_critical`.
        further: the couplings beyond kappa and lam, as pairs of name and value.
        binder: the critical U4 that the matching found.
        slowing: the critical slowing down of each sampler that was tried.
        blocking: in a running ladder, the step to the coarser theory. None in a fixed one.
        finite_sizes: the corrections to scaling of the lattices that were matched, ascending.
        slopes: how the largest of them responds to the couplings, if that was measured.
        size_correction: in a fixed ladder, the corrections to scaling that each level's kappa
            makes up for. Only several components have it, since they have no running ladder.
    """

    dim: int
    lam: float
    kappa_critical: float
    bend: float
    covariance: tuple[tuple[float, ...], ...]
    reach: float
    measured: Rung
    further: tuple[tuple[str, Any], ...] = ()
    binder: Binder | None = dataclasses.field(default=None, repr=False)
    slowing: tuple[Slowing, ...] = dataclasses.field(default=(), repr=False)
    blocking: Blocking | None = dataclasses.field(default=None, repr=False)
    finite_sizes: tuple[FiniteSize, ...] = dataclasses.field(default=(), repr=False)
    slopes: Slopes | None = dataclasses.field(default=None, repr=False)
    size_correction: FiniteSize | None = dataclasses.field(default=None, repr=False)

    @property
    def universality(self) -> UniversalityClass:
        """The class of the critical point."""
        return universality_class(self.dim, field_with(components_in(self.family)))

    @property
    def family(self) -> dict[str, Any]:
        """The couplings other than kappa and h. In a fixed ladder all levels share them."""
        return {"lam": self.lam, **dict(self.further)}

    @property
    def critical(self) -> Rung:
        """`kappa_critical` with its error."""
        return Rung(self.kappa_critical, self.covariance[0][0] ** 0.5)

    def cheapest(self, size: int) -> tuple[float, str]:
        """Return the least tau_int in sweeps at this size, and its sampler; by default wolff."""
        costs = ((slowing.cost_at(size), slowing.sampler) for slowing in self.slowing)
        return min(costs, default=(0.0, "wolff"))

    @property
    def has_published_critical_point(self) -> bool:
        """Whether kappa_cr was taken from elsewhere, so that no new matching replaces it."""
        return self.kappa_critical != self.measured.kappa

    # One blocking.

    @property
    def coarser(self) -> "Ladder":
        """The ladder of the next coarser level. A fixed ladder is its own."""
        return self.blocking.coarser if self.blocking else self

    @property
    def thermal_eigenvalue(self) -> float:
        """The factor by which a blocking multiplies a small t: 2^(1/nu), or as it was matched."""
        return (self.blocking or self.universality).thermal_eigenvalue

    @property
    def rescaling(self) -> float:
        """The factor by which a blocking multiplies m: 2^Delta, or as it was matched."""
        return self.blocking.rescaling if self.blocking else 2**self.universality.field_dimension

    @property
    def magnetic_eigenvalue(self) -> float:
        """The factor by which a blocking multiplies h. It keeps h V m, as m is rescaled."""
        if self.blocking:
            return 2**self.dim / self.blocking.rescaling
        return self.universality.magnetic_eigenvalue

    def coarser_theory(self, theory: Action, kappa: float, h: float = 0.0) -> Action:
        """Return the action of the level below `theory`, with this kappa and this h.

        A fixed magnetization is multiplied by the `rescaling`.
        """
        held = None if theory.magnetization is None else self.rescaling * theory.magnetization
        if self.blocking:
            return Action(kappa=kappa, h=h, magnetization=held, **self.coarser.family)
        return theory.replace(kappa=kappa, h=h, magnetization=held)

    def _coarser_distance(self, t: float) -> float:
        return self.thermal_eigenvalue * t * (1 + self.bend * t)

    def _error_of_coarser_distance(self, t: float) -> float:
        """Return the error that the matching leaves in `_coarser_distance`."""
        by_bend = self.thermal_eigenvalue * t**2
        if self.blocking is None:
            return by_bend * self.covariance[1][1] ** 0.5
        gradient = np.array([t * (1 + self.bend * t), by_bend])
        return float(abs(gradient @ np.array(self.blocking.covariance) @ gradient) ** 0.5)

    # Several blockings.

    def ladders(self, most: int) -> list["Ladder"]:
        """Return this ladder, then that of `most` coarser levels. `family` gives their lam."""
        ladders = [self]
        while len(ladders) <= most:
            ladders.append(ladders[-1].coarser)
        return ladders

    @property
    def strongest_field(self) -> float:
        """The largest h that a level of this theory may have if it is doubled."""
        blockings_to_spare = 2 if components_in(self.family) == 1 else 1
        further_growth = self.universality.magnetic_eigenvalue**blockings_to_spare
        return _STRONGEST_FIELD * (2 * self.kappa_critical) ** 0.5 / further_growth

    def depth(self, theory: Action) -> float:
        """Return how far a level that is doubled lies from the critical point, from 0 to 1.

        It is |t| over the `reach`. An external field counts as the t that gives the same xi.
        """
        t = distance_from_critical(float(theory.kappa), self.kappa_critical)
        h = theory.couplings.get("h", 0.0)
        exponent = math.log(self.thermal_eigenvalue, self.magnetic_eigenvalue)
        return min(1.0, max(abs(t) / self.reach, (abs(h) / self.strongest_field) ** exponent))

    def fields(self, h: float, most: int) -> list[float]:
        """Return `h`, then that of up to `most` coarser levels, while xi is several sites long."""
        fields = [h]
        for ladder in self.ladders(most)[:-1]:
            coarser = ladder.magnetic_eigenvalue * fields[-1]
            if abs(coarser) > ladder.coarser.strongest_field:
                break
            fields.append(coarser)
        return fields

    def rungs(self, kappa: float, most: int) -> list[Rung]:
        """Return `kappa`, then that of up to `most` coarser levels, while they lie within `reach`.

        At `kappa_critical` itself every level is as uncertain as its critical point. Elsewhere the
        uncertainty of the distance from it grows by the thermal eigenvalue with each level.
        """
        ladders = self.ladders(most)
        if same_value(kappa, self.kappa_critical):
            at_the_top = self.critical._replace(kappa=kappa)
            return [at_the_top if ladder is self else ladder.critical for ladder in ladders]
        rungs = [Rung(kappa)]
        t = distance_from_critical(kappa, self.kappa_critical)
        for doublings, ladder in enumerate(ladders[:-1], start=1):
            coarser_t = ladder._coarser_distance(t)
            has_short_xi = t > 0 and components_in(self.family) == 1
            reach = ladder.reach / _BROKEN_PHASE_FACTOR if has_short_xi else ladder.reach
            if max(abs(coarser_t), _LEAST_GROWTH * abs(t)) > reach:
                break
            t = coarser_t
            error = math.hypot(*self.root_errors(kappa, doublings).values())
            rungs.append(Rung(round(ladder.coarser.kappa_critical * (1 + t), _KAPPA_DIGITS), error))
        return rungs

    def farthest_doubling(self) -> tuple[float, float]:
        """Return kappa and its parents' kappa, about as deep in the symmetric phase as they go."""
        # The parents then lie at the end of the reach, but for the bend.
        distance = -self.reach / self.thermal_eigenvalue
        while True:
            fine, *coarser = self.rungs(self.kappa_critical * (1 + distance), 1)
            if coarser:
                return fine.kappa, coarser[0].kappa
            distance *= _STEP_BACK_INTO_REACH

    def root_errors(self, kappa: float, doublings: int) -> dict[str, float]:
        """Return the error of the roots' kappa, this many doublings below `kappa`, by its cause."""
        *upper_levels, roots = self.ladders(doublings)
        t = distance_from_critical(kappa, self.kappa_critical)
        # Both are errors of t, which each blocking magnifies.
        from_critical_point = (1 + t) * self.critical.error / self.kappa_critical
        from_matching = 0.0
        for ladder in upper_levels:
            growth = abs(ladder.thermal_eigenvalue * (1 + 2 * ladder.bend * t))
            from_critical_point *= growth
            from_matching = growth * from_matching + ladder._error_of_coarser_distance(t)
            t = ladder._coarser_distance(t)

        magnified = roots.kappa_critical * from_critical_point
        at_the_roots = (1 + t) * roots.critical.error
        # If all levels have one critical point, its two errors are the same, and partly cancel.
        critical_error = (
            abs(magnified - at_the_roots) if roots is self else math.hypot(magnified, at_the_roots)
        )
        return {"kappa_critical": critical_error, "ladder": roots.kappa_critical * from_matching}

    def kappa_magnification(self, doublings: int) -> float:
        """Return how far the roots' kappa moves when kappa moves by 1, near the critical point."""
        *upper_levels, roots = self.ladders(doublings)
        growth = math.prod(ladder.thermal_eigenvalue for ladder in upper_levels)
        return growth * roots.kappa_critical / self.kappa_critical

    # Lattices of other sizes, which look like a smaller lattice of the coarser level.

    def finite_size(self, size: int) -> FiniteSize | None:
        """Return the corrections to scaling at this size, if it is a matched one, or doubles it."""
        matched = {lattice.size: lattice for lattice in self.finite_sizes}
        if size <= max(matched, default=size) or size % 2:
            return matched.get(size)
        below = self.coarser.finite_size(size // 2)
        if below is None:
            return None
        # A running ladder passes the corrections on to the coarser theory. Otherwise they fade.
        fading = 1 if self.blocking else 2**-self.universality.correction_exponent
        factor = fading / self.kappa_magnification(1)
        u4 = self.universality.U4 + fading * (below.U4 - self.universality.U4)
        return FiniteSize(
            size, factor * below.shift, factor * below.shift_error, u4, below.U4_error
        )

    def corrected_size(self, size: int) -> FiniteSize | None:
        """Return the `size_correction` at another size, which it reaches by a power law."""
        matched = self.size_correction
        if matched is None:
            return None
        universality = self.universality
        fading = (size / matched.size) ** -universality.correction_exponent
        factor = fading * (size / matched.size) ** (-1 / universality.nu)
        u4 = universality.U4 + fading * (matched.U4 - universality.U4)
        shift_error = factor * matched.shift_error
        return FiniteSize(size, factor * matched.shift, shift_error, u4, fading * matched.U4_error)

    def kappa_correction(self, size: int, top_size: int) -> float:
        """Return what to add to the kappa of a level, so that it has the xi / L of the top level.

        It is 0 without a `size_correction`, and if that is within two errors of 0.
        """
        level, top = self.corrected_size(size), self.corrected_size(top_size)
        if level is None or top is None or abs(level.shift) < 2 * level.shift_error:
            return 0.0
        magnification = (top_size / size) ** (1 / self.universality.nu)
        return round(level.shift - magnification * top.shift, _KAPPA_DIGITS)

    def chi_slope(self, size: float) -> float:
        """Return d log chi / d kappa on a critical lattice of this size. It needs `slopes`."""
        assert self.slopes is not None
        if self.blocking and size > self.slopes.size:
            return self.kappa_magnification(1) * self.coarser.chi_slope(size / 2)
        return self.slopes.chi_slope * self.thermal_eigenvalue ** math.log2(size / self.slopes.size)

    # Changed copies.

    def with_critical(self, critical: Rung) -> "Ladder":
        """Return the same ladder around a better-known critical point."""
        covariance = ((critical.error**2, 0.0), (0.0, self.covariance[1][1]))
        return dataclasses.replace(self, kappa_critical=critical.kappa, covariance=covariance)

    def moved_to(self, lam: float) -> "Ladder":
        """Return the ladder of a nearby lam, to first order. It needs `slopes`."""
        if lam == self.lam:
            return self
        assert self.slopes is not None
        change = lam - self.lam
        kappa_change = self.slopes.lam_slope * change
        # The slope is taken to change by as large a fraction as lam does.
        second_order = kappa_change * change / max(abs(lam), abs(self.lam)) / 2

        def moved(rung: Rung) -> Rung:
            kappa = round(rung.kappa + kappa_change, _KAPPA_DIGITS)
            return Rung(kappa, math.hypot(rung.error, second_order))

        blocking = self.blocking
        if blocking:  # the coarser theory stays, so the rescaling has to follow the change of m
            rescaling_change = -blocking.rescaling * self.slopes.m2_slope * change / 2
            blocking = blocking._replace(
                rescaling=blocking.rescaling + rescaling_change,
                rescaling_error=math.hypot(blocking.rescaling_error, rescaling_change),
            )
        ladder = dataclasses.replace(
            self, lam=lam, measured=moved(self.measured), blocking=blocking
        )
        return ladder.with_critical(moved(self.critical))
