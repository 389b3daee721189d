"""The types of summary.json. At run time each record is a plain dict.

`Summary`, at the end, is the whole file. docs/formats.md describes it for users.
"""

from typing import Any, Literal, NotRequired, TypedDict


class Estimate(TypedDict):
    """An observable as plain numbers. Whatever cannot be estimated is None.

    Attributes:
        value: the central value.
        error: its statistical error, which includes autocorrelation.
        tau_int: the integrated autocorrelation time, in stored fields.
        systematic: the systematic error, which a level's observables and spectra have.
    """

    value: float | None
    error: float | None
    tau_int: NotRequired[float]
    systematic: NotRequired[float | None]


class EstimateList(TypedDict):
    """A function of time or of momentum.

    Attributes:
        value: its value at each point.
        error: the statistical error of each.
    """

    value: list[float | None]
    error: list[float | None]


class MassFit(TypedDict):
    """How a level's mass was fitted. Without a mass, it has only the first three entries.

    Attributes:
        window: the first and the last time of the fit, or None if there is no mass.
        subtracted: the order parameter, "abs_m" or "m", whose square was subtracted, if any. For a
            user's operator it is "mean".
        remark: what qualifies the mass, or why there is none.
        times: the times that were fitted.
        chi2: the fit's correlated chi^2.
        dof: its degrees of freedom.
        p_value: the chance of a larger chi^2.
    """

    window: list[int] | None
    subtracted: str | None
    remark: str | None
    times: NotRequired[list[int]]
    chi2: NotRequired[float]
    dof: NotRequired[int]
    p_value: NotRequired[float]


class ChannelEntry(TypedDict):
    """The correlator along the external field, across it, or of a user's operator.

    A level has the same entries for the field itself.

    Attributes:
        correlator: C(t) for t = 0..T/2.
        effective_mass: the effective mass for t = 0..T/2 - 1.
        propagator: G(p) at p = 2 pi k / T for k = 0..T/2.
        mass_fit: how its mass was fitted.
    """

    correlator: EstimateList
    effective_mass: EstimateList
    propagator: EstimateList
    mass_fit: MassFit


class WeightQuality(TypedDict):
    """How close a proposal is to exact, judged by its importance weights w.

    Attributes:
        std: the standard deviation of log w.
        variance_per_site: std^2 / V, which hardly depends on the size.
        ess: the effective sample fraction, <w>^2 / <w^2>.
    """

    std: float | None
    variance_per_site: float | None
    ess: float | None


class Comparison(TypedDict):
    """One observable in two independent ensembles.

    Attributes:
        first: its estimate in one ensemble.
        second: its estimate in the other.
        pull: (first - second) / error.
        width_ratio: std(first) / std(second), if each field has a value of the observable.
        ks: the Kolmogorov-Smirnov distance between those two distributions.
        total_pull: with `analyze.against`, the pull with the systematic errors too, which the
            verdict tests. It is None for an observable that is not tested.
    """

    first: Estimate
    second: Estimate
    pull: float | None
    width_ratio: float | None
    ks: float | None
    total_pull: NotRequired[float | None]


class ChainEntry(TypedDict):
    """The Markov chains of a level that was sampled directly.

    Attributes:
        burn_in: the number of updates before a chain's first stored field.
        thin: the number of updates between stored fields.
        length: the number of fields that one chain gives.
        tau_int: the autocorrelation time in updates, or None if no pilot measured it.
        settled: whether the pilot was long enough to measure it.
        shipped_pilot: whether the pilot's results came with the package.
        hysteresis: how many errors apart chains from different starts stayed, if that was tried.
    """

    burn_in: int
    thin: int
    length: int
    tau_int: float | None
    settled: bool
    shipped_pilot: NotRequired[bool]
    hysteresis: NotRequired[float]


class ClusterEntry(TypedDict):
    """Some of a level's fields after exact cluster updates.

    Attributes:
        sweeps: the number of cluster sweeps.
        n: the number of fields that were updated.
        observables: the estimates after the updates.
        change: after minus before, in pairs of the same field.
    """

    sweeps: int
    n: int
    observables: dict[str, Estimate]
    change: dict[str, Estimate]


class LevelEntry(TypedDict, total=False):
    """One lattice size of a run. Every level has the entries down to `observables`.

    Attributes:
        L: the side of the lattice.
        T: its extent along the last axis. In files of format 1 it is absent, and equals L.
        kappa: the hopping parameter.
        n: the number of fields.
        sweeps: the number of rethermalizing sweeps; 0 unless the level was upscaled.
        dt: the sampler's step size, if it has one.
        acceptance: the mean acceptance rate, or None if the run did not update these fields.
        seconds: the wall time, including pilots and compilation.
        observables: the estimate of each observable.
        correlator: C(t) for t = 0..T/2.
        effective_mass: the effective mass for t = 0..T/2 - 1.
        propagator: G(p) at p = 2 pi k / T for k = 0..T/2.
        mass_fit: how the observable `mass` was fitted.
        longitudinal: with several components in a field, the correlator of component 0.
        transverse: likewise, that of one of the others.
        operators: the correlator of each `LocalOperator` of the user's, by name.
        h: the external field, if it is on.
        magnetization: the mean of phi on every field, if it is held fixed.
        lam: the quartic coupling, if the run's levels differ in it. The entry then has the run's
            further couplings too, which are 0 or None on the levels that lack them.
        critical_minutes: the `critical.minutes` that would make kappa_cr precise enough for this
            last level, if it is not.
        sampler: the name of the sampler that updated the fields.
        moving_sites: the number of sites in one accept/reject step.
        exp_minus_dH: the mean of exp(-dH) over the trajectories, which is 1 in equilibrium.
        divergences: the number of trajectories that diverged.
        chain: the chains, if the level was sampled directly.
        relaxation_time: how many sweeps the pilot's proposals took to relax, if a pilot ran.
        offset: the pilot's bound on the error in the action density of a raw proposal.
        zero_mode_time: tau_int of m^2 in sweeps, where the sweeps must relax the longest waves.
        settled: whether the pilot relaxed within the sweeps allowed.
        shipped_pilot: whether the pilot's results came with the package.
        trial_sweeps: how many sweeps of the model's trial doublings the level's sweeps are worth.
        log_w: the quality of the proposal that made the level.
        cluster: the test by cluster updates, if it was asked for.
        spectra: G and E in each octave of momentum, as `G_0`, ..., `E_0`, ...
        systematics: for each observable, the parts of its systematic error by cause.
        kappa_cr_effect: in a run at the critical point, the change of each observable when kappa
            moves by the error of kappa_cr.
        clipped: the number of proposed values that were replaced as outliers.
        comparison: each observable beside that of `analyze.against`.
        compared_n: the number of fields in `analyze.against`.
        job: in a sweep, the names of the jobs that this point pools, joined by "+".
    """

    L: int
    T: int
    kappa: float
    n: int
    sweeps: int
    dt: float | None
    acceptance: float | None
    seconds: float
    observables: dict[str, Estimate]
    correlator: EstimateList
    effective_mass: EstimateList
    propagator: EstimateList
    mass_fit: MassFit
    longitudinal: ChannelEntry
    transverse: ChannelEntry
    operators: dict[str, ChannelEntry]
    h: float
    magnetization: float
    lam: float
    critical_minutes: int
    sampler: str
    moving_sites: int
    exp_minus_dH: float
    divergences: int
    chain: ChainEntry
    relaxation_time: float | None
    offset: float | None
    zero_mode_time: float | None
    settled: bool
    shipped_pilot: bool
    trial_sweeps: float
    log_w: WeightQuality
    cluster: ClusterEntry
    spectra: dict[str, Estimate]
    systematics: dict[str, dict[str, float]]
    kappa_cr_effect: dict[str, float]
    clipped: int
    comparison: dict[str, Comparison]
    compared_n: int
    job: str


class RungEntry(TypedDict):
    """The coupling that the ladder gives to one level.

    Attributes:
        L: the level's size.
        kappa: its hopping parameter.
        error: the uncertainty of that kappa.
        kappa_critical: the critical point of the level's theory.
        rescaling: the factor by which a blocking of this level multiplies m.
        at_critical_xi: in a running ladder or with several components, the `kappa` at which this
            lattice has the critical xi / L, and its `U4` there, if the matching tells them.
    """

    L: int
    kappa: float
    error: float
    kappa_critical: float
    rescaling: float
    at_critical_xi: NotRequired[dict[str, Estimate]]


class LadderEntry(TypedDict):
    """The couplings of a cascade's levels, and the critical point that they derive from.

    Attributes:
        kappa_critical: the critical point that the ladder uses.
        kappa_critical_measured: the one that its matching found. They differ if a better value
            was known.
        rungs: the coupling of each level, from the roots upwards.
        U4: the critical Binder cumulant that the matching found.
        L: the size of the lattice on which it did.
        coarse_U4: in a running ladder, that of the next coarser theory at half that size.
        shipped: whether the ladder came with the package.
    """

    kappa_critical: Estimate
    kappa_critical_measured: Estimate
    rungs: list[RungEntry]
    U4: NotRequired[Estimate]
    L: NotRequired[int]
    coarse_U4: NotRequired[float]
    shipped: NotRequired[bool]


class CheckEntry(TypedDict):
    """How one check ended.

    Attributes:
        name: the name of the check.
        L: the size of the level that it checked, or None if it concerns no level.
        status: whether it passed, failed or was skipped.
        reason: why it failed or was skipped.
        pull: the least likely of `pulls`, or None if the check is not statistical.
        p_value: that of this pull.
        pulls: each quantity that should vanish, in units of its error.
    """

    name: str
    L: int | None
    status: Literal["passed", "failed", "skipped"]
    reason: str | None
    pull: float | None
    p_value: float | None
    pulls: NotRequired[dict[str, float]]


class TuneEntry(TypedDict):
    """A fitted blocking kernel, and its test on fields that the fit did not see.

    Attributes:
        chi2: that of the fit.
        eta: the anomalous dimension with which the kernel rescales the field.
        min_K: the minimum of the kernel's Fourier transform K(p).
        max_K: its maximum.
        condition_number: max_K / min_K.
        n_tested: the number of fine fields in the test.
        fitted: blocked against directly sampled fields, in the observables that were fitted.
        held_out: the same in those that were not.
    """

    chi2: float
    eta: Estimate
    min_K: float
    max_K: float
    condition_number: float
    n_tested: int
    fitted: dict[str, Comparison]
    held_out: dict[str, Comparison]


class CalibrationEntry(TypedDict):
    """The trial doublings that calibrated a model.

    Attributes:
        sites: the number of sites that sets how many fields each round draws.
        L: the size of the doubled fields.
        sweeps: the number of sweeps after each doubling.
        retained: the fraction of a change to chi that survives those sweeps.
        rounds: the deviations from exact fields that each round found before it adjusted the model.
    """

    sites: int
    L: int
    sweeps: int
    retained: float
    rounds: list[dict[str, Estimate]]


class TrainEntry(TypedDict):
    """The best model of a training.

    Attributes:
        best_step: the step at which its held-out loss was lowest.
        held_out_loss: the negative log-likelihood per site of its weights, after any calibration.
        roots: the number of unseen coarse fields on which it was tested.
        log_w: the quality of its proposals from those.
        raw_action_density: S / V of those proposals, before any sweep.
        calibration: how the model was calibrated, if it was.
        accuracy: the entries of its accuracy.json, if that was measured.
        history: the `step`, `loss` and `held_out_loss` after each round.
    """

    best_step: int
    held_out_loss: float
    roots: int
    log_w: WeightQuality
    raw_action_density: Estimate
    calibration: NotRequired[CalibrationEntry]
    accuracy: NotRequired[dict[str, Any]]
    history: NotRequired[list[dict[str, Any]]]


class Crossing(TypedDict):
    """A Binder crossing, where two sizes have the same U4.

    Attributes:
        L: the two sizes.
        kappa: the coupling there. In a sweep of another coupling, the entry has that one's name.
        U4: the Binder cumulant there.
    """

    L: list[int]
    kappa: NotRequired[Estimate]
    U4: Estimate


class FreeEnergyStep(Estimate):
    """F(end) - F(start) of the whole lattice, with F = -log Z. Across a gap it has no value.

    Attributes:
        start: the swept coupling of one job.
        end: that of the next.
    """

    start: float
    end: float


class CurveEntry(TypedDict):
    """The observables of one size, reweighted across a sweep's range.

    Attributes:
        L: the size.
        at: the values of the swept coupling.
        observables: for each name, its estimate at each of those values.
        gaps: [from, to] of each range of the coupling that reweighting does not reach.
        free_energy_differences: the change of the free energy from each job to the next.
    """

    L: int
    at: list[float]
    observables: dict[str, list[Estimate]]
    gaps: list[list[float]]
    free_energy_differences: NotRequired[list[FreeEnergyStep]]


class ScalingEstimate(Estimate):
    """An `Estimate` from finite-size scaling.

    Attributes:
        L: the sizes that entered its fit.
    """

    L: list[int]


class IsothermEstimate(ScalingEstimate):
    """The exponent delta.

    Attributes:
        h: |h| of each point that entered its fit. `L` has the size of each.
    """

    h: list[float]


class PrecisionEntry(TypedDict):
    """How well an observable that `precision` names is known. All errors are relative.

    Attributes:
        target: the statistical error that was asked for.
        error: the one that it has, or None if it has no value.
        systematic: its systematic error, or None if that is not known.
    """

    target: float
    error: float | None
    systematic: float | None


class SweepEntry(TypedDict):
    """The analysis of a multirun.

    Attributes:
        points: an entry for each size and action, with its independent jobs pooled.
        crossings: the Binder crossings of neighbouring sizes.
        axis: the name of the swept coupling; kappa if it is absent.
        input: the multirun's folder, relative to that of the analysis.
        missing: the folder and the settings of each job that has no result yet, if there are any.
        curves: the reweighted observables of each size that was sampled directly.
        critical: the critical value of the swept coupling.
        nu: the exponent of the correlation length.
        gamma_over_nu: the exponent in chi ~ L^(gamma/nu).
        delta: in a sweep over h, the exponent in m ~ h^(1/delta).
    """

    points: list[LevelEntry]
    crossings: list[Crossing]
    axis: NotRequired[str]
    input: NotRequired[str]
    missing: NotRequired[list[str]]
    curves: NotRequired[list[CurveEntry]]
    critical: NotRequired[ScalingEstimate]
    nu: NotRequired[ScalingEstimate]
    gamma_over_nu: NotRequired[ScalingEstimate]
    delta: NotRequired[IsothermEstimate]


class Named(TypedDict):
    """A model, or a user's function, that a run depends on.

    Attributes:
        name: what the settings called it.
        checksum: a digest of its content, by which a change is recognized.
    """

    name: str
    checksum: str


class ConventionEntry(TypedDict):
    """The mass convention in which a run's action was given.

    Attributes:
        mass2: the bare squared mass of the last level. A sweep has none.
        quartic: its quartic coupling, likewise.
        half: whether the kinetic and the mass term carry a factor 1/2.
        units: "mass" if `h` was given for the convention's field Phi, and else "lattice".
        field_scale: Phi / phi at the last level. A sweep has none.
    """

    mass2: NotRequired[float]
    quartic: NotRequired[float]
    half: bool
    units: str
    field_scale: NotRequired[float]


class Summary(TypedDict, total=False):
    """A finished run. Every run has the entries down to `notes`, and any further coupling by name.

    Attributes:
        format: the version of the stored format.
        stage: the stage that made the run.
        dim: the number of lattice dimensions.
        components: the number of the field's components. Before format 3 it is absent, and is 1.
        lam: the quartic coupling, of the last level.
        seed: the seed of the random numbers.
        versions: those of phi4rg and of the libraries that it ran with.
        levels: an entry for each size, in ascending order.
        warnings: the reasons of the checks that failed.
        notes: remarks that are no cause for alarm.
        checks: how each check ended.
        code: each of the user's functions, under the name of its setting.
        convention: the mass convention in which the action was given, if it was.
        critical: the critical point, wherever the run has located it. It is kappa_cr, or in a mass
            convention the critical mass2 at the run's quartic coupling.
        ladder: the couplings of a cascade.
        accuracy: the entries of the accuracy.json of its last doubling.
        model: the model that a cascade used, or None if it had no doubling.
        tune: the result of the stage `tune`.
        train: the result of the stage `train`.
        failure: why a training broke off, if it did.
        gamma_over_nu: in the analysis of a cascade, the exponent with which chi grows.
        precision: each observable that the setting `precision` names, at the last level.
        sweep: the analysis of a multirun.
        file: the file that the stage `export` wrote.
        unfinished: only where an unfinished run was opened: how many configurations are `wanted`
            at its last level.
    """

    format: int
    stage: str
    dim: int
    components: int
    lam: float
    seed: int
    versions: dict[str, str]
    levels: list[LevelEntry]
    warnings: list[str]
    notes: list[str]
    checks: list[CheckEntry]
    code: dict[str, Named]
    convention: ConventionEntry
    critical: Estimate
    ladder: LadderEntry
    accuracy: dict[str, Any]
    model: Named | None
    tune: TuneEntry
    train: TrainEntry
    failure: str
    gamma_over_nu: Estimate
    precision: dict[str, PrecisionEntry]
    sweep: SweepEntry
    file: str
    unfinished: dict[str, int]
