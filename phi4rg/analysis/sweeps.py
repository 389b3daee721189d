"""What the jobs of a parameter sweep say together: pooled points, curves and the critical point."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.critical import ScalingFit, binder_crossing, critical_point, exponents
from phi4rg.analysis.curves import Curve, Samples, concatenate_columns
from phi4rg.analysis.estimates import analyze_ensemble
from phi4rg.analysis.isotherm import Magnetized, fit_isotherm
from phi4rg.analysis.means import Obs, estimate, mean_of
from phi4rg.errors import UserError
from phi4rg.lattice.conventions import MASS_COUPLINGS, POWERS_OF_FIELD_SCALE
from phi4rg.lattice.couplings import COUPLINGS, MAGNETIZATION, POTENTIAL, STANDARD, Couplings
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.measure import is_in_a_field
from phi4rg.lattice.slices import CHANNELS
from phi4rg.records import Crossing, CurveEntry, Estimate, FreeEnergyStep, LevelEntry, SweepEntry
from phi4rg.rg.universality import UniversalityClass, why_there_is_no_class

# A sweep's summary records the curves of these observables, as far as the jobs have them.
CURVE_OBSERVABLES = (
    *("U4", "xi_over_L", "chi", "abs_m", "phi2", "action_density", "phi4", "G_pmin"),
    *("m", "chi_connected", "chi_transverse", "xi_connected", "specific_heat"),
)
# The primary observables from which those derive.
CURVE_SERIES = (
    *("m", "m2", "m4", "abs_m", "m2_longitudinal", "m2_transverse"),
    *("G_pmin", "phi2", "phi4", "action_density"),
)
# The entries of one job's level that no longer hold once other jobs are pooled with it.
SINGLE_JOB_ENTRIES = (
    "spectra",
    "correlator",
    "effective_mass",
    "propagator",
    "mass_fit",
    "operators",
    *CHANNELS,
)
# A curve is recorded at this many couplings, and searched for gaps on the finer grid.
CURVE_POINTS = 25
GAP_SEARCH_POINTS = 201

CASCADE_NOTE = (
    "A cascade assumes the critical point and the exponents, so none is measured from one. For "
    "those, sweep L and a coupling with stage=sample."
)
ODD_ACTION_NOTE = "An action that is not even in phi has no Binder crossing; none is sought."
FIXED_MAGNETIZATION_NOTE = "A fixed magnetization has no Binder crossing; none is sought."
SWEPT_MAGNETIZATION_NOTE = (
    "Jobs with different magnetizations have no field in common, and are not reweighted."
)
ONE_SIZE_NOTE = "One size has no Binder crossing; sweep L too, as in L=16,32,64."


class Point(NamedTuple):
    """One point of a sweep: the independent jobs that have one size and one action.

    Attributes:
        entry: the level's summary in the job with the most fields.
        shape: that of the lattice.
        jobs: the measurements of each job.
        upscaled: whether the jobs are cascades, as opposed to exact samples.
        sweeps_h: whether the sweep is one over h. A point at h = 0 then subtracts <m> from its
            connected observables, as the others do.
    """

    entry: LevelEntry
    shape: Shape
    jobs: list[Samples]
    upscaled: bool
    sweeps_h: bool = False

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The measurements that all its jobs have, one job after the other."""
        return concatenate_columns([job.columns for job in self.jobs])

    def mean(self, samples: np.ndarray, name: str = "") -> Obs:
        """Average a series over all the jobs, treating each as a chain of its own.

        Args:
            samples: one value for each field, in the order of `columns`.
            name: a prefix for the jobs' ensemble names.
        """
        prefix = f"{name}-" if name else ""
        counts = [len(job.columns["m"]) for job in self.jobs]
        parts = np.split(samples, np.cumsum(counts)[:-1])
        return sum(
            len(part) / len(samples) * mean_of(part, prefix + job.ensemble)
            for job, part in zip(self.jobs, parts, strict=True)
        )

    def observables(self, name: str = "") -> dict[str, Obs]:
        """Return every observable over all the jobs. `name` is a prefix as in `mean`."""
        mean = functools.partial(self.mean, name=name)
        return analyze_ensemble(
            self.columns, self.shape, mean, in_a_field=self.sweeps_h
        ).observables

    def pooled_entry(self) -> LevelEntry:
        """Return `entry`, with its observables and its correlator taken over all the jobs."""
        changes_definition = self.sweeps_h and not is_in_a_field(self.jobs[0].columns)
        if len(self.jobs) == 1 and not changes_definition:
            return self.entry
        analysis = analyze_ensemble(self.columns, self.shape, self.mean, in_a_field=self.sweeps_h)
        observables = analysis.observables
        pooled: Any = {key: x for key, x in self.entry.items() if key not in SINGLE_JOB_ENTRIES}
        pooled["n"] = sum(len(job.columns["m"]) for job in self.jobs)
        # The systematic error is the same for all the jobs, and is kept.
        pooled["observables"] = {
            name: single_job | estimate(observables[name])
            for name, single_job in self.entry["observables"].items()
            if name in observables
        }
        return pooled | analysis.correlator_entries()


class SweepAnalysis(NamedTuple):
    """The results of a sweep.

    Attributes:
        entry: what summary.json holds under `sweep`.
        fits: `critical`, `nu`, `gamma_over_nu` and `delta`, as `pyerrors.Obs`.
        notes: remarks for the reader of the report.
    """

    entry: SweepEntry
    fits: dict[str, Obs]
    notes: list[str]


class _FiniteSizeScaling(NamedTuple):
    """The crossings of neighbouring sizes, the fits by name, and a note on what those rest on."""

    crossings: list[Crossing]
    fits: dict[str, ScalingFit]
    note: str


def why_it_cannot_be_reweighted(points: Sequence[Point], axis: str) -> str | None:
    """Return a note if the jobs differ in more than one term of the action, and else None.

    mass2 and quartic change the field's normalization, and with it any term that is given for phi.
    """
    job = points[0].jobs[0]
    if axis == MAGNETIZATION:
        return SWEPT_MAGNETIZATION_NOTE
    if axis not in MASS_COUPLINGS or job.convention is None:
        return None
    terms_of_phi = [
        name
        for name in job.couplings
        if name == POTENTIAL or (name in COUPLINGS.keys() - STANDARD and COUPLINGS[name].site)
    ]
    if job.couplings.get(MAGNETIZATION):
        terms_of_phi.append(MAGNETIZATION)
    unconvertible = [name for name in terms_of_phi if name not in POWERS_OF_FIELD_SCALE]
    if job.convention["units"] == "mass":
        terms_of_phi = unconvertible
    if not terms_of_phi:
        return None
    fix = "sweep kappa instead" if unconvertible else "give units=mass"
    return (
        f"{axis} changes the normalization of phi, for which {' and '.join(terms_of_phi)} is "
        f"given. So the jobs differ in more than one term, and are not reweighted; {fix}."
    )


def curves_of(points: Sequence[Point], axis: str) -> list[Curve]:
    """Return a curve for each size that was sampled directly, in ascending order of size."""
    jobs_by_shape: dict[Shape, list[Samples]] = {}
    for point in points:
        if not point.upscaled:
            jobs_by_shape.setdefault(point.shape, []).extend(point.jobs)
    return [Curve(jobs_by_shape[shape], axis, shape) for shape in sorted(jobs_by_shape)]


def _gaps(curve: Curve) -> list[list[float]]:
    """Return [from, to] of each stretch of the swept range that reweighting does not reach."""
    grid = np.unique(np.linspace(curve.swept[0], curve.swept[-1], GAP_SEARCH_POINTS)).tolist()
    gaps = []
    for is_reached, stretch in itertools.groupby(grid, curve.reaches):
        if not is_reached:
            values = list(stretch)
            gaps.append([values[0], values[-1]])
    return gaps


def _estimates_on_curve(curve: Curve, value: float) -> dict[str, Estimate]:
    """Estimate `CURVE_OBSERVABLES` at one coupling. Out of reach, they have no value."""
    is_reached = curve.reaches(value)
    series_names = [name for name in CURVE_SERIES if name in curve.series_names]
    observables = curve.reweighted(value, series_names, errors=is_reached)
    return {
        name: estimate(observables[name]) if is_reached else Estimate(value=None, error=None)
        for name in CURVE_OBSERVABLES
        if name in observables
    }


def _free_energy_step(curve: Curve, start: float, end: float) -> FreeEnergyStep:
    """Estimate F(end) - F(start). Across a gap it has no value."""
    try:
        difference = estimate(curve.free_energy_difference(start, end))
    except UserError:
        difference = Estimate(value=None, error=None)
    return FreeEnergyStep(start=start, end=end, **difference)


def _curve_entry(curve: Curve) -> CurveEntry:
    """Tabulate a curve over the swept range or, if that is one value, as far as it reaches."""
    low, high = curve.swept[0], curve.swept[-1]
    if low == high:
        low, high = curve.limits
    grid = np.linspace(low, high, CURVE_POINTS).tolist()
    rows = [_estimates_on_curve(curve, value) for value in grid]
    steps = itertools.pairwise(np.unique(curve.swept).tolist())
    return CurveEntry(
        L=curve.size,
        at=grid,
        observables={name: [row[name] for row in rows] for name in rows[0]},
        gaps=_gaps(curve),
        free_energy_differences=[_free_energy_step(curve, *step) for step in steps],
    )


def _gap_note(entry: CurveEntry, axis: str) -> str:
    ranges = " and ".join(f"{low:.6g} to {high:.6g}" for low, high in entry["gaps"])
    return (
        f"At L={entry['L']} the overlap is too poor to reweight from {axis} = {ranges}; add jobs "
        "there, or give a larger n."
    )


def _critical_point_note(
    axis: str, universality: UniversalityClass | None, *, extrapolated: bool
) -> str:
    if universality and extrapolated:
        return (
            f"The critical {axis} is extrapolated with the {universality.name} class's corrections "
            f"to U4, L^-{universality.correction_exponent}. The exponents are plain powers of L "
            "there."
        )
    if universality is None:
        reason = "phi4rg does not know the corrections of this class"
    elif universality.below_upper_critical_dimension:
        reason = "that needs three sizes that reach it"
    else:
        reason = "it moves as log L"
    return f"The critical {axis} is only the last crossing, and is not extrapolated: {reason}."


def _finite_size_scaling(curves: Sequence[Curve], axis: str) -> _FiniteSizeScaling:
    """Cross each size's U4 with the next one's, and fit the critical point and the exponents."""
    crossings: list[Any] = []
    last_crossing = None
    for small, large in itertools.pairwise(curves):
        crossing = binder_crossing(small, large)
        if crossing is None:
            continue
        sizes = [small.size, large.size]
        crossings.append(
            {"L": sizes, axis: estimate(crossing.coupling), "U4": estimate(crossing.U4)}
        )
        last_crossing = ScalingFit(crossing.coupling, (small, large))
    if last_crossing is None:
        return _FiniteSizeScaling([], {}, f"No two sizes cross in U4 within this range of {axis}.")

    extrapolation = critical_point(curves, start=float(last_crossing.result))
    critical = extrapolation or last_crossing
    fits = {"critical": critical, **exponents(curves, critical.result)}
    note = _critical_point_note(
        axis, curves[0].universality, extrapolated=extrapolation is not None
    )
    return _FiniteSizeScaling(crossings, fits, note)


def _magnetized(point: Point) -> Magnetized:
    job = point.jobs[0]
    stated_h = job.stated(len(point.shape)).get("h", 0.0)
    m = point.mean(np.asarray(point.columns["m"], float))
    return Magnetized(point.shape, stated_h, job.couplings.get("h", 0.0), m)


def _is_even(couplings: Couplings) -> bool:
    """Whether phi -> -phi is a symmetry of the action that a summary records."""
    has_even_potential = POTENTIAL not in couplings or couplings[POTENTIAL]["even"]
    return has_even_potential and not couplings.get("h")


def tabulate_points(points: Sequence[Point], axis: str) -> SweepEntry:
    """Return the entry of a sweep that lists its points, and has no curves or crossings yet."""
    return {"axis": axis, "points": [point.pooled_entry() for point in points], "crossings": []}


def analyze_sweep(points: Sequence[Point], axis: str) -> SweepAnalysis:
    """Reweight a sweep in one coupling, and locate its critical point if it has several sizes.

    A sweep over h gives the exponent delta instead.

    Args:
        points: the pooled jobs, which differ only in their size and in the coupling `axis`.
        axis: the name of the swept coupling.
    """
    entry: Any = tabulate_points(points, axis)
    if obstacle := why_it_cannot_be_reweighted(points, axis):
        return SweepAnalysis(entry, fits={}, notes=[obstacle])
    curves = curves_of(points, axis)
    entry["curves"] = [_curve_entry(curve) for curve in curves]

    notes = []
    if any(point.upscaled for point in points):
        notes.append(CASCADE_NOTE)
    notes += [_gap_note(curve, axis) for curve in entry["curves"] if curve["gaps"]]

    fits = {}
    if axis == "h" and curves:
        exact_points = [_magnetized(point) for point in points if not point.upscaled]
        isotherm = fit_isotherm(exact_points, curves[0].field.components, curves[0].universality)
        notes.append(isotherm.note)
        if isotherm.delta is not None:
            fits["delta"] = isotherm.delta
            entry["delta"] = {
                **estimate(isotherm.delta),
                "L": [point.shape[0] for point in isotherm.points],
                "h": [abs(point.stated_h) for point in isotherm.points],
            }
    elif MAGNETIZATION in points[0].jobs[0].couplings:
        notes.append(FIXED_MAGNETIZATION_NOTE)
    elif not all(_is_even(job.couplings) for point in points for job in point.jobs):
        notes.append(ODD_ACTION_NOTE)
    elif curves and len(curves[0].shape) == 2 and curves[0].field.components > 1:
        notes.append(f"No Binder crossing is sought: {why_there_is_no_class(2, curves[0].field)}.")
    elif len(curves) == 1:
        notes.append(ONE_SIZE_NOTE)
    elif len(curves) > 1:
        scaling = _finite_size_scaling(curves, axis)
        notes.append(scaling.note)
        entry["crossings"] = scaling.crossings
        for name, fit in scaling.fits.items():
            entry[name] = {**estimate(fit.result), "L": [curve.size for curve in fit.curves]}
            fits[name] = fit.result
    return SweepAnalysis(entry, fits, notes)
