"""The shape of summary.json. At run time each record is a plain dict; docs/formats.md has more."""

from typing import Any, Literal, NotRequired, TypedDict


class Estimate(TypedDict):
    """A mean. What cannot be estimated is None. A level's observables have a `systematic`."""

    value: float | None
    error: float | None
    tau_int: NotRequired[float]
    systematic: NotRequired[float | None]


class Listed(TypedDict):
    """The means of a function of time or of momentum."""

    value: list[float | None]
    error: list[float | None]


class MassFit(TypedDict):
    """The first and last time of the mass's fit. A `remark` qualifies it, or tells why it fails."""

    window: list[int] | None
    subtracted: str | None
    remark: str | None
    times: NotRequired[list[int]]
    chi2: NotRequired[float]
    dof: NotRequired[int]
    p_value: NotRequired[float]


class WeightQuality(TypedDict):
    """A proposal's merit: std(log w), its variance per site, and the effective sample fraction."""

    std: float | None
    variance_per_site: float | None
    ess: float | None


class Comparison(TypedDict):
    """One observable in two independent ensembles."""

    first: Estimate
    second: Estimate
    pull: float | None
    width_ratio: float | None
    ks: float | None


class ChainEntry(TypedDict):
    """The chains of a level that was sampled directly; `tau_int` is in updates."""

    burn_in: int
    thin: int
    length: int
    tau_int: float | None
    settled: bool
    hysteresis: NotRequired[float]


class ClusterEntry(TypedDict):
    """A level after cluster updates, and the change in each pair."""

    sweeps: int
    n: int
    observables: dict[str, Estimate]
    change: dict[str, Estimate]


class LevelEntry(TypedDict, total=False):
    """One lattice size. Every level has the keys down to `observables`."""

    L: int
    T: int
    kappa: float
    n: int
    sweeps: int
    dt: float | None
    acceptance: float | None
    seconds: float
    observables: dict[str, Estimate]
    correlator: Listed
    effective_mass: Listed
    propagator: Listed
    mass_fit: MassFit
    h: float
    sampler: str
    moving_sites: int
    exp_minus_dH: float
    divergences: int
    chain: ChainEntry
    relaxation_time: float | None
    offset: float | None
    zero_mode_time: float | None
    settled: bool
    log_w: WeightQuality
    cluster: ClusterEntry
    spectra: dict[str, Estimate]
    systematics: dict[str, dict[str, float]]
    clipped: int
    comparison: dict[str, Comparison]
    compared_n: int
    job: str


class RungEntry(TypedDict):
    """One level's kappa, and its uncertainty."""

    L: int
    kappa: float
    error: float


class LadderEntry(TypedDict):
    """The critical point, each level's coupling, and the critical U4 on a lattice of size `L`."""

    kappa_critical: Estimate
    kappa_critical_measured: Estimate
    rungs: list[RungEntry]
    U4: NotRequired[Estimate]
    L: NotRequired[int]


class CheckEntry(TypedDict):
    """How one check ended. A statistical one has `pulls`, and the least likely as `pull`."""

    name: str
    L: int | None
    status: Literal["passed", "failed", "skipped"]
    reason: str | None
    pull: float | None
    p_value: float | None
    pulls: NotRequired[dict[str, float]]


class TuneEntry(TypedDict):
    """A fitted kernel, and its test on fields that the fit did not see."""

    chi2: float
    eta: Estimate
    min_K: float
    max_K: float
    condition_number: float
    n_tested: int
    fitted: dict[str, Comparison]
    held_out: dict[str, Comparison]


class CalibrationEntry(TypedDict):
    """The cascades that calibrated a model, and the relative errors that each round still found."""

    sites: int
    L: int
    sweeps: int
    retained: float
    rounds: list[dict[str, Estimate]]


class TrainEntry(TypedDict):
    """The best model's figures, and the loss after each round."""

    best_step: int
    held_out_loss: float
    roots: int
    log_w: WeightQuality
    raw_action_density: Estimate
    calibration: NotRequired[CalibrationEntry]
    history: NotRequired[list[dict[str, Any]]]


class Crossing(TypedDict):
    """Where U4 of two sizes is equal. The coupling has the name of the sweep's axis."""

    L: list[int]
    kappa: NotRequired[Estimate]
    U4: Estimate


class CurveEntry(TypedDict):
    """One size's observables, reweighted to each coupling `at`, and the ranges out of reach."""

    L: int
    at: list[float]
    observables: dict[str, list[Estimate]]
    gaps: list[list[float]]


class Fitted(Estimate):
    """The result of a fit to the sizes `L`."""

    L: list[int]


class SweepEntry(TypedDict):
    """The jobs of a multirun."""

    points: list[LevelEntry]
    crossings: list[Crossing]
    axis: NotRequired[str]
    input: NotRequired[str]
    curves: NotRequired[list[CurveEntry]]
    critical: NotRequired[Fitted]
    nu: NotRequired[Fitted]
    gamma_over_nu: NotRequired[Fitted]


class Named(TypedDict):
    """A model, or a user's function."""

    name: str
    checksum: str


class Summary(TypedDict, total=False):
    """A finished run. Every run has the keys down to `notes`, and any further coupling by name."""

    format: int
    stage: str
    dim: int
    lam: float
    seed: int
    versions: dict[str, str]
    levels: list[LevelEntry]
    warnings: list[str]
    notes: list[str]
    checks: list[CheckEntry]
    code: dict[str, Named]
    ladder: LadderEntry
    model: Named | None
    tune: TuneEntry
    train: TrainEntry
    failure: str
    gamma_over_nu: Estimate
    sweep: SweepEntry
    file: str
