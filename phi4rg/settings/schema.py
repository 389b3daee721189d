"""Every setting, declared once: its type, default, limits and meaning.

Hydra's configuration, the checks of values, `--help` and the manual's tables all derive from here.
A group's docstring is its heading in `--help` and in the manual.

In these dataclasses `auto` is None. Where the type leaves None out, `resolve` fills the value in
for the stages that read it. The other values are measured by a short trial at the start of a run.

Nothing here imports JAX, so that `--help` and a mistyped key are answered at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, make_dataclass
from typing import TYPE_CHECKING, Any

from phi4rg.lattice.couplings import COUPLINGS, MOST_COMPONENTS, STANDARD
from phi4rg.rg import SHIPPED_STATISTICS
from phi4rg.samplers import BUILT_IN
from phi4rg.settings.declare import AUTO, declarations, group, setting
from phi4rg.settings.limits import (
    CODE,
    COUNT,
    COUNT_BY_SIZE,
    ERROR_BY_NAME,
    FLAG,
    LARGEST_N,
    LAYOUT,
    MODEL,
    ORDER,
    SIZE,
    SIZES,
    SWEEPS,
    TEXT,
    number,
    one_of,
    power_of_two,
    whole,
)

STAGES = {
    "sample": "sample directly, with Markov chains on the lattice itself",
    "tune": "fit the smoothing kernel",
    "train": "train the flow that fills in the detail fields",
    "cascade": "sample small roots, then double them up to L",
    "analyze": "measure an ensemble, a run or a sweep, and compare it with another",
    "export": "write fields as npz or HDF5",
}
_EVERY_STAGE = tuple(STAGES)
_RANDOM_STAGES = ("sample", "cascade", "tune", "train")  # those that draw random numbers

# The value of kappa or of mass2 that stands for the critical point, wherever that turns out to be.
CRITICAL = "critical"
# The keys that together state the action in a mass convention.
MASS = ("mass2", "quartic", "half")
# The keys whose values are paths.
PATH_KEYS = ("input", "out", "kernel", "model", "cache", "coarse.input", "analyze.against")
# The keys that say how another code's file is read.
READING_KEYS = ("input_key", "input_layout", "input_header")
# The keys and groups that have to be applied before JAX starts.
MACHINE_KEYS = ("devices", "cache", "deterministic", "hosts")
# The keys that a stage takes over when it runs within another, as a training does in a cascade.
INHERITED_KEYS = ("devices", "cache", "progress", "fast")

# The keys that give the shape of the package's own flow.
FLOW_KEYS = ("train.order", "train.taps", "train.width", "train.depth", "train.bins")

# With fewer trial fields than this, their errors are themselves too uncertain.
FEWEST_TRIAL_FIELDS = 64

_SAMPLER = one_of(*BUILT_IN) | CODE
_KAPPA = number(*COUPLINGS["kappa"].limits)


@dataclass(frozen=True)
class Hmc:
    """Trajectories. In a cascade these keys apply to the rethermalization after each doubling."""

    steps: int = setting(
        8,
        whole(1, 10**4),
        "integrator steps in a trajectory; a domain that is one site with several components takes "
        "half as many",
    )
    dt: float | None = setting(
        AUTO,
        number(1e-4, 100),
        "step size of the integrator; `auto` adapts it at each lattice size",
    )
    acceptance: float = setting(
        0.8, number(0.3, 0.98), "the acceptance rate that an `auto` step size is adapted to"
    )
    domain: int | None = setting(
        AUTO,
        whole(1, 256),
        "side of the domains that DD-HMC updates separately; L must be a multiple of twice this. "
        "`auto` is about 4, 8 with the model `paper-2d`, and 1 with several components where the "
        "action allows overrelaxation and has no `hop2`",
    )
    integrator: str = setting(
        "leapfrog",
        one_of("leapfrog", "minimum_norm"),
        "how a trajectory is integrated; `minimum_norm` evaluates the force twice in each step",
    )


@dataclass(frozen=True)
class Sample:
    """Markov chains. In a cascade these keys apply to the chains that sample the roots."""

    thin: int | None = setting(AUTO, COUNT, "updates between two fields that are kept")
    burn_in: int | None = setting(AUTO, SWEEPS, "updates discarded at the start of each chain")
    chain_length: int | None = setting(AUTO, power_of_two(32, 2**16), "fields kept from each chain")


@dataclass(frozen=True)
class Cascade:
    """Cascades. The roots are the small fields that are doubled, and each size is a level."""

    root_L: int = setting(
        AUTO,
        SIZE,
        "lattice size of the roots, which sets the error at long distances. `auto` is 64 (16 in "
        "3D, 8 in 4D). It is half of that if L is that size or the roots are slow to sample, and "
        "a smaller L is sampled directly",
    )
    root_sampler: Any = setting(
        AUTO,
        _SAMPLER,
        "the algorithm that samples the roots; `auto` is `wolff`, or `ddhmc` where that is cheaper",
    )
    sweeps: int | None = setting(
        AUTO,
        SWEEPS,
        "rethermalization sweeps after each doubling; 0 leaves the flow's proposal as it is. "
        "`auto` takes three relaxation times (more with several components), or what "
        "`cascade.tolerance` needs, up to 2000",
    )
    tolerance: float = setting(
        2e-4,
        number(1e-8, 1),
        "the error in the action density that `auto` sweeps aim for, as far as the model's "
        "accuracy resolves it",
    )
    n_at: Mapping[int, int] | None = setting(
        None,
        COUNT_BY_SIZE,
        "limits the number of fields from a lattice size upwards, where they cost most",
        decides=(),  # like n, it may grow when a run is started again
    )
    cluster_sweeps: int = setting(
        0,
        SWEEPS,
        "cluster updates applied to a copy of each level, to check its long-distance observables",
    )
    cluster_n: int = setting(
        256, whole(5, LARGEST_N), "how many fields of each level get those cluster updates"
    )


@dataclass(frozen=True)
class Matching:
    """Matching the couplings of the coarser levels."""

    n: int = setting(
        4000,
        whole(100, 10**7),
        "measurements at each kappa when the ladder, which gives each level's kappa, is measured. "
        f"Above {SHIPPED_STATISTICS}, even a ladder that comes with the package is measured anew",
    )
    running: bool | None = setting(
        AUTO,
        FLAG,
        "whether each coarser level has its own lam, as weak coupling needs. With `false` all "
        "levels share one theory and one model. `auto` is `true` in a cascade that brings no "
        "kernel, upscaler, model or roots of its own theory, and `false` in `train`",
        opt_in=True,
    )


@dataclass(frozen=True)
class Critical:
    """The critical point. It is a kappa, or a mass2 if the action is given in a mass convention."""

    value: float | None = setting(
        None, number(-1e6, 1e6), "a known critical point, to use in place of ours", opt_in=True
    )
    error: float | None = setting(None, number(0, 1e6), "the error of that value", opt_in=True)
    minutes: float | None = setting(
        AUTO,
        number(0, 1e5),
        "the most time to spend on making the critical point precise enough for L. A minute is a "
        "fixed amount of work, about that of two CPU cores. `auto` is 2 where the fields depend on "
        "it and it did not come with the package, and else 0",
        opt_in=True,
    )


@dataclass(frozen=True)
class Coarse:
    """The lattice of half the size, in `tune` and `train`."""

    kappa: float | None = setting(
        AUTO, _KAPPA, "kappa of the coarse lattice; `auto` is the one at which xi is half as long"
    )
    input: str | None = setting(
        None, TEXT, "a run or a file that holds the coarse fields; without one they are sampled"
    )


@dataclass(frozen=True)
class Tune:
    """Tuning the kernel."""

    radius: int = setting(
        AUTO,
        whole(1, 8),
        "how many sites away the kernel reaches; `auto` is 5 - dim, and 1 with several components",
    )
    eta: float = setting(
        AUTO,
        number(-1, 2),
        "the anomalous dimension, which fixes the sum of the kernel's coefficients; `auto` is the "
        "value of the universality class",
    )
    float_eta: bool = setting(False, FLAG, "fit eta too, instead of holding it fixed")
    locality: float = setting(
        1000.0, number(0, 1e12), "weight of the penalty on an inverse kernel that reaches far"
    )
    holdout: float = setting(
        0.2, number(0.01, 0.9), "fraction of the fields that is kept out of the fit, to test it"
    )


@dataclass(frozen=True)
class Train:
    """Training the flow. A training that diverges stops with status 2, and keeps its best model."""

    joint: bool = setting(
        AUTO,
        FLAG,
        "train the kernel together with the flow; `auto` does so unless `kernel` is given. With "
        "`false` and no `kernel`, one is tuned first",
    )
    steps: int = setting(
        6000,
        whole(0, LARGEST_N),
        "steps of the Adam optimizer; 0 only calibrates a given `model`. A cascade that builds its "
        "own model takes half as many if it can start from one in the package, and a sixth in 4D",
    )
    calibration: int | None = setting(
        AUTO,
        whole(0, 10**6),
        "size, in millions of sites, of the trial doublings that calibrate a critical model "
        "against exact fields and make it depend on kappa; 0 skips that. `auto` is 256, less in a "
        "theory that is slow to sample, and 0 with 1 to 999 steps",
        opt_in=True,
    )
    batch: int = setting(AUTO, whole(1, 2**16), "fields in each step; `auto` is 8 (4 above 2D)")
    learning_rate: float = setting(
        0.01,
        number(1e-8, 1e9),
        "the highest learning rate, which is reached after a warm-up and then decays as a cosine",
    )
    holdout: float = setting(
        0.1,
        number(0.01, 0.9),
        "fraction of the fields that is kept out of the training, to pick the best model",
    )
    augment: bool = setting(True, FLAG, "translate, rotate and reflect the fields at random")
    order: str = setting(
        AUTO,
        ORDER,
        "the order in which the flow updates the sublattices; `d00` is the coarse field",
    )
    taps: int = setting(
        AUTO,
        whole(4, 64),
        "nearby sites that each coupling layer of the flow reads; `auto` is 16 for joint training "
        "in 2D, else 24",
    )
    width: int = setting(
        AUTO,
        whole(2, 1024),
        "channels in each hidden layer; `auto` is 16 for joint training, else 24, and 8 with "
        "several components",
    )
    depth: int = setting(
        2,
        whole(1, 16),
        "hidden layers in the network of each coupling layer; with several components the default "
        "is 1",
    )
    bins: int = setting(
        4, whole(2, 32), "bins of the spline that transforms a site of one component"
    )
    roots: int = setting(
        4096,
        whole(16, 10**6),
        "coarse fields on which the model is judged; as many again are used to train how it "
        "rescales the magnetization",
    )


@dataclass(frozen=True)
class AccuracyTrials:
    """Measuring a model's accuracy, from which the systematic errors of its cascades follow."""

    n: int | None = setting(
        AUTO,
        whole(FEWEST_TRIAL_FIELDS, LARGEST_N),
        "exact fields that are compared with as many doubled ones. `auto` takes the accuracy that "
        "is stored with the model, and else up to 4096 fields",
        opt_in=True,
    )
    L: int | None = setting(
        AUTO,
        power_of_two(16, 1024),
        "side of the lattice on which they are compared, and on which `train` calibrates. `auto` "
        "is 128 (32 in 3D), or half of that if the theory is slow to sample, and at most a "
        "cascade's L",
        opt_in=True,
    )
    sweeps: int | None = setting(
        AUTO,
        power_of_two(8, 2048),
        "the most sweeps after which they are compared; `auto` is 32, or what the cascade takes",
        opt_in=True,
    )


@dataclass(frozen=True)
class Analyze:
    """Analysis."""

    against: str | None = setting(
        None,
        TEXT,
        "a second, independent run or file to compare the input with. The comparison gives pulls "
        "(differences over their errors), ratios of widths (the input's over its) and "
        "Kolmogorov-Smirnov distances",
    )


@dataclass(frozen=True)
class Export:
    """Export."""

    format: str = setting("npz", one_of("npz", "hdf5"), "the kind of file to write")


@dataclass(frozen=True)
class Hosts:
    """Several processes on one run. Under `srun`, `auto` finds them."""

    count: int | None = setting(AUTO, whole(1, 10**5), "how many processes share the run")
    index: int | None = setting(AUTO, whole(0, 10**5), "which of them this is, counted from 0")
    coordinator: str | None = setting(AUTO, TEXT, "the address of process 0, as HOST:PORT")


def _coupling_field(name: str) -> tuple[str, type, Any]:
    """Declare the key of one entry of `COUPLINGS`, in the form that `make_dataclass` takes."""
    coupling = COUPLINGS[name]
    rule = number(*coupling.limits)
    if name == "kappa":
        rule = rule | one_of(CRITICAL)
    field = setting(
        coupling.default, rule, coupling.meaning, decides=_EVERY_STAGE, opt_in=name not in STANDARD
    )
    return name, float, field


# `Settings` inherits one key for each entry of `COUPLINGS`, which a type checker cannot follow.
if TYPE_CHECKING:

    class _Couplings:
        kappa: Any  # a number, or "critical"; the other couplings are read as `request[name]`

else:
    _Couplings = make_dataclass("_Couplings", map(_coupling_field, COUPLINGS), frozen=True)


@dataclass(frozen=True)
class Settings(_Couplings):
    """Main keys."""

    components: int = setting(
        1,
        whole(1, MOST_COMPONENTS),
        "the number N of the field's components. Above 1 the symmetry is O(N), and a field has a "
        "further last axis of that length",
        decides=_EVERY_STAGE,
        opt_in=True,
    )
    magnetization: float | None = setting(
        None,
        number(-100, 100),
        "a number holds the mean of every field at that value; in a cascade, the last level's. It "
        "needs one component and no `h`",
        decides=_EVERY_STAGE,
        opt_in=True,
    )
    potential: Any = setting(
        None,
        CODE,
        "your own term in the action of each site: a JAX function `NAME(phi)` that acts on each "
        "value separately, or with several components on the vector of one site. SOURCE is a "
        "module or a `.py` file",
        decides=_EVERY_STAGE,
        opt_in=True,
    )
    measure: Any = setting(
        None,
        CODE,
        "your own observables: `NAME(phi)` returns a dict of numbers, arrays and local operators, "
        "which are measured on every level",
        decides=("sample", "cascade", "analyze"),
        opt_in=True,
    )
    mass2: Any = setting(
        None,
        number(-1e6, 1e6) | one_of(CRITICAL),
        "with `quartic` and `half`, states the action as S = sum [c (d Phi)^2 + c mass2 Phi^2 + "
        "quartic Phi^4] instead of by `kappa` and `lam`. Another code's fields are then read as "
        "Phi",
        decides=_EVERY_STAGE,
        opt_in=True,
    )
    quartic: float | None = setting(
        None,
        number(0, 1e6),
        "the coefficient of Phi^4 in the action given under `mass2`",
        decides=_EVERY_STAGE,
        opt_in=True,
    )
    half: bool | None = setting(
        None,
        FLAG,
        "`true` if c is 1/2 in the action given under `mass2`, `false` if it is 1",
        decides=_EVERY_STAGE,
        opt_in=True,
    )
    units: str = setting(
        "lattice",
        one_of("lattice", "mass"),
        "with `mass`, `h`, `magnetization` and the streamed or exported fields are those of Phi, "
        "the field of the mass convention",
        decides=_EVERY_STAGE,
        opt_in=True,
    )
    stage: str = setting("cascade", one_of(*STAGES), "what to run", decides=_EVERY_STAGE)
    dim: int = setting(2, whole(2, 4), "number of lattice dimensions", decides=_EVERY_STAGE)
    L: int = setting(
        AUTO,
        SIZE,
        "side of the lattice, which may have up to 2^30 sites; in `tune` and `train`, of the fine "
        "lattice. In 2, 3 and 4 dimensions `auto` is 256, 32 and 16 for a cascade, and 32, 16 and "
        "8 otherwise",
        decides=_EVERY_STAGE,
    )
    T: int | None = setting(
        AUTO,
        SIZE,
        "length of the last axis; `auto` is L, or follows the shape of an `input`",
        decides=_EVERY_STAGE,
        opt_in=True,
    )
    n: int = setting(
        AUTO,
        COUNT,
        "number of configurations. `auto` is all that an `input` holds. Without one it is 512 for "
        "`cascade`, 1000 for `sample`, 25000 for `tune` (5000 above 2D) and 10000 for `train` "
        "(2500 above 2D). With `precision` it is the upper limit, by default 100000",
        decides=("tune", "train", "analyze", "export"),  # the other stages can be extended
    )
    precision: Mapping[str, float] | None = setting(
        None,
        ERROR_BY_NAME,
        "draw configurations until each named observable of the last level has this relative "
        "statistical error",
        decides=(),  # like n, it may be raised when a run is started again
    )
    seed: int = setting(
        0, whole(0, 2**32 - 1), "the seed of all random numbers", decides=_RANDOM_STAGES
    )
    sampler: Any = setting(
        AUTO,
        _SAMPLER,
        "the algorithm that updates the fields. `auto` is `ddhmc` in a cascade below 4D, and "
        "`wolff` otherwise; these two need an even L",
        decides=_RANDOM_STAGES,
    )
    input: str | None = setting(
        None,
        TEXT,
        "a run, or another code's file, to read fields from. They are the roots of a cascade, the "
        "fine fields of `tune` and `train`, or what `analyze` and `export` work on",
    )
    input_key: str | None = setting(
        None,
        TEXT,
        "the array to read from a file that has several; a name with `*` joins all that match it",
    )
    input_layout: str | None = setting(
        AUTO,
        LAYOUT,
        "what the axes of another code's array mean; `auto` infers that from its shape and values",
    )
    input_header: int = setting(
        0, whole(0, 2**30), "bytes to skip at the start of each raw binary file of fields"
    )
    kernel: str | None = setting(
        AUTO,
        TEXT,
        "the smoothing kernel: `paper`, a kernel file, or the folder of a `tune` run. `tune` "
        "starts its fit from it",
    )
    model: str | None = setting(
        AUTO,
        MODEL,
        "the flow with its kernel: the name of a model in the package, or the folder of a `train` "
        "run; in Python, also a `Model`. `train` starts from it. `auto` finds or builds one for "
        "this theory and `kernel`",
    )
    upscaler: Any = setting(
        None,
        CODE,
        "your own Flax module in place of the flow: `NAME(dim, rngs)` returns an `Upscaler`. It is "
        "trained like the flow, or gets the weights of `model`",
        decides=("train", "cascade"),
        opt_in=True,
    )
    out: str | None = setting(
        None,
        TEXT,
        "the run's folder; by default `outputs/STAGE-HASH`, named after the settings. The same "
        "command resumes the run, and a larger `n` extends it",
    )
    store: str | tuple[int, ...] = setting(
        "last",
        one_of("last", "all", "none") | SIZES,
        "the levels whose fields are written to disk; measurements always are",
        decides=("sample", "cascade"),
    )
    hmc: Hmc = group(Hmc, decides=_RANDOM_STAGES)
    sample: Sample = group(Sample, decides=_RANDOM_STAGES)
    cascade: Cascade = group(Cascade, decides=("cascade",))
    matching: Matching = group(Matching, decides=("cascade", "tune", "train"))
    critical: Critical = group(Critical, decides=_EVERY_STAGE)
    coarse: Coarse = group(Coarse, decides=("tune", "train"))
    tune: Tune = group(Tune, decides=("tune", "train"))
    train: Train = group(Train, decides=("train",))
    accuracy: AccuracyTrials = group(AccuracyTrials, decides=("train", "cascade"))
    analyze: Analyze = group(Analyze)
    export: Export = group(Export, decides=("export",))
    devices: int | None = setting(
        AUTO,
        whole(1, 1024),
        "how many of this machine's devices to use; on a CPU each core is a device",
    )
    fast: bool = setting(
        True,
        FLAG,
        "`false` runs only the plain reference code, which gives the same fields up to rounding "
        "but is many times slower",
        decides=tuple(stage for stage in STAGES if stage != "export"),
        opt_in=True,
    )
    block_sites: int | None = setting(
        AUTO,
        power_of_two(2**10, 2**28),
        "lattice sites that a device works on at once, which sets its use of memory; `auto` is "
        "2^18 on a CPU, and up to 2^24 otherwise",
    )
    deterministic: bool = setting(False, FLAG, "make a GPU repeat its results bit for bit")
    hosts: Hosts = group(Hosts)
    cache: str | None = setting(
        AUTO,
        TEXT,
        "folder for compiled code, ladders and models, which may be deleted; `auto` is "
        "the user's cache, such as `~/.cache/phi4rg`",
    )
    report: str = setting(
        "short",
        one_of("short", "full"),
        "what a run prints when it ends: the verdict and the last level, or every diagnostic",
    )
    plots: bool = setting(True, FLAG, "write figures")
    progress: bool = setting(True, FLAG, "show progress bars and messages")


# The declaration of every key, under its dotted name.
SETTINGS = declarations(Settings)
