"""Every setting, once: its type, default, limits and meaning.

Hydra's configuration, the checks of values, `--help` and the manual's tables all derive from here.
`auto` is None. Where the type leaves None out, `resolve` fills the value in for the stages that
read it; the others are left to a pilot.
"""

from dataclasses import dataclass, make_dataclass
from typing import TYPE_CHECKING, Any

from phi4rg.lattice.couplings import COUPLINGS, STANDARD
from phi4rg.rg import SHIPPED_STATISTICS
from phi4rg.samplers import BUILT_IN
from phi4rg.settings.declare import AUTO, declarations, group, setting
from phi4rg.settings.limits import (
    CODE,
    COUNT,
    COUNTS,
    FLAG,
    LARGEST_N,
    LAYOUT,
    ORDER,
    SIZE,
    SIZES,
    SWEEPS,
    TEXT,
    number,
    one_of,
    power_of_two,
    whole,
)  # fmt: skip

STAGES = {
    "sample": "sample directly, with Markov chains on the lattice itself",
    "tune": "fit the smoothing kernel",
    "train": "train the flow that fills in the detail fields",
    "cascade": "sample small roots, then double them up to L",
    "analyze": "measure an ensemble, a run or a sweep, and compare it with another",
    "export": "write fields as npz or HDF5",
}
_EVERY, _RANDOM = " ".join(STAGES), "sample cascade tune train"
_OPTIONAL = {"decides": _EVERY, "opt_in": True}
PATHS = ("input", "out", "kernel", "model", "cache", "coarse.input", "analyze.against")
MASS = ("mass2", "quartic", "half")
_SAMPLER = one_of(*BUILT_IN) | CODE
_KAPPA = number(*COUPLINGS["kappa"].limits)


@dataclass
class Hmc:
    """Trajectories. In a cascade they are those of the rethermalization."""

    steps: int = setting(8, whole(1, 10**4), "integrator steps in a trajectory")
    dt: float | None = setting(AUTO, number(1e-4, 100), "step size; `auto` adapts it at each size")
    acceptance: float = setting(0.8, number(0.3, 0.98), "what the step size adapts to")
    domain: int | None = setting(
        AUTO,
        whole(1, 256),
        "side of a domain; twice it must divide L. `auto` is about 4, and 8 with `paper-2d`",
    )
    integrator: str = setting(
        "leapfrog", one_of("leapfrog", "minimum_norm"), "`minimum_norm` takes two forces a step"
    )


@dataclass
class Sample:
    """Markov chains. In a cascade they are those of the roots."""

    thin: int | None = setting(AUTO, COUNT, "updates between kept fields")
    burn_in: int | None = setting(AUTO, SWEEPS, "updates discarded at the start of each chain")
    chain_length: int | None = setting(AUTO, power_of_two(32, 2**16), "fields in a chain")


@dataclass
class Cascade:
    """Cascades."""

    root_L: int = setting(
        AUTO,
        SIZE,
        "size of the roots, which sets the infrared error. `auto` is 64 (16 in 3D, 8 in 4D); "
        "half that if L is that size or the roots are slow; and L itself below it",
    )
    root_sampler: Any = setting(
        AUTO,
        _SAMPLER,
        "what samples the roots; `auto` is `wolff`, or `ddhmc` where that is cheaper",
    )
    sweeps: int | None = setting(
        AUTO, SWEEPS, "sweeps a level; 0 gives the raw proposal. `auto` goes up to 2000"
    )
    tolerance: float = setting(
        2e-4, number(1e-8, 1), "the error in the action density that `auto` sweeps aim for"
    )
    n_at: dict[int, int] | None = setting(
        None, COUNTS, "fewer cascades from a size upwards", decides=""
    )
    cluster_sweeps: int = setting(
        0, SWEEPS, "cluster updates on a copy of each level, as a check of the infrared"
    )
    cluster_n: int = setting(256, whole(5, LARGEST_N), "how many configurations get them")


@dataclass
class Matching:
    """Locating the critical point, and the couplings of the coarser levels."""

    n: int = setting(
        4000,
        whole(100, 10**7),
        f"measurements at each kappa of a ladder. Above {SHIPPED_STATISTICS}, a shipped ladder is "
        "measured anew",
    )


@dataclass
class Coarse:
    """The lattice of half the size, in `tune` and `train`."""

    kappa: float | None = setting(AUTO, _KAPPA, "its kappa; `auto` takes it from the ladder")
    input: str | None = setting(None, TEXT, "its fields, instead of sampling them")


@dataclass
class Tune:
    """Tuning the kernel."""

    radius: int = setting(AUTO, whole(1, 8), "sites that the kernel reaches; `auto` is 5 - dim")
    eta: float = setting(AUTO, number(-1, 2), "fixes the kernel's sum; `auto` is the Ising value")
    float_eta: bool = setting(False, FLAG, "fit eta too")
    locality: float = setting(
        1000.0, number(0, 1e12), "weight of the penalty on a far-reaching K^-1"
    )
    holdout: float = setting(0.2, number(0.01, 0.9), "share of the fields kept for the test")


@dataclass
class Train:
    """Training the flow. One that diverges stops with status 2, and keeps its best model."""

    joint: bool = setting(
        AUTO,
        FLAG,
        "train the kernel too; `auto` does unless `kernel` is given. `false` without a `kernel` "
        "tunes one first",
    )
    steps: int = setting(
        6000,
        whole(0, LARGEST_N),
        "Adam steps, with a warm-up and a cosine decay; 0 only calibrates a `model`. A cascade "
        "that builds its model takes half if it can start from a shipped one, and a sixth in 4D",
    )
    calibration: int | None = setting(
        AUTO,
        whole(0, 10**6),
        "millions of sites of the cascades that calibrate a critical model and condition it on "
        "kappa; 0 skips that. `auto` is 128, or 0 with 1 to 999 steps",
        opt_in=True,
    )
    batch: int = setting(AUTO, whole(1, 2**16), "fields in a step; `auto` is 8 (4 above 2D)")
    learning_rate: float = setting(0.01, number(1e-8, 1e9), "its peak")
    holdout: float = setting(0.1, number(0.01, 0.9), "share of the fields that picks the model")
    augment: bool = setting(True, FLAG, "random translations, rotations and reflections")
    order: str = setting(AUTO, ORDER, "the sublattices in turn; `d00` is the coarse field")
    taps: int = setting(
        AUTO, whole(4, 64), "sites that a coupling reads; `auto` is 16 if joint in 2D, else 24"
    )
    width: int = setting(AUTO, whole(2, 1024), "hidden channels; `auto` is 16 if joint, else 24")
    depth: int = setting(2, whole(1, 16), "hidden layers")
    bins: int = setting(4, whole(2, 32), "bins of a spline")
    roots: int = setting(
        4096,
        whole(16, 10**6),
        "coarse fields on which the model is judged; as many again steer its rescaling of m",
    )


@dataclass
class Analyze:
    """Analysis."""

    against: str | None = setting(
        None,
        TEXT,
        "a second, independent run or file: gives pulls, width ratios (input over it) and KS "
        "distances",
    )


@dataclass
class Export:
    """Export."""

    format: str = setting("npz", one_of("npz", "hdf5"), "the kind of file")


@dataclass
class Hosts:
    """Several processes on one run. Under `srun`, `auto` finds them."""

    count: int | None = setting(AUTO, whole(1, 10**5), "how many there are")
    index: int | None = setting(AUTO, whole(0, 10**5), "which one this is")
    coordinator: str | None = setting(AUTO, TEXT, "HOST:PORT of process 0")


def _coupling(name: str) -> tuple[str, type, Any]:
    default, limits, meaning, *_ = COUPLINGS[name]
    rule = _KAPPA | one_of("critical") if name == "kappa" else number(*limits)
    return name, float, setting(default, rule, meaning, decides=_EVERY, opt_in=name not in STANDARD)


if TYPE_CHECKING:

    class _Couplings:
        kappa: Any  # a number, or "critical"; the others are read by name

else:
    _Couplings = make_dataclass("_Couplings", map(_coupling, COUPLINGS))


@dataclass
class Settings(_Couplings):
    """Main keys."""

    potential: Any = setting(
        None, CODE, "`NAME(phi)`, elementwise in JAX, is added to each site's action", **_OPTIONAL
    )
    measure: Any = setting(
        None,
        CODE,
        "`NAME(phi)` returns a dict of scalars, which join the observables of every level",
        decides="sample cascade analyze",
        opt_in=True,
    )
    mass2: float | None = setting(
        None,
        number(-1e6, 1e6),
        "with `quartic` and `half`, instead of `kappa` and `lam`: S = sum [c (d chi)^2 + c mass2 "
        "chi^2 + quartic chi^4]. Another code's fields are then read as chi",
        **_OPTIONAL,
    )
    quartic: float | None = setting(None, number(0, 1e6), "coefficient of chi^4", **_OPTIONAL)
    half: bool | None = setting(None, FLAG, "whether c is 1/2 or 1", **_OPTIONAL)
    stage: str = setting("cascade", one_of(*STAGES), "what to run", decides=_EVERY)
    dim: int = setting(2, whole(2, 4), "dimensions", decides=_EVERY)
    L: int = setting(
        AUTO,
        SIZE,
        "lattice size, up to 2^30 sites; for `tune` and `train`, the fine one. `auto` in 2, 3 and "
        "4 dimensions is 256, 32 and 16 in a cascade, else 32, 16 and 8",
        decides=_EVERY,
    )
    T: int | None = setting(
        AUTO, SIZE, "extent of the last axis; `auto` is L, or follows an `input`", **_OPTIONAL
    )
    n: int = setting(
        AUTO,
        COUNT,
        "configurations. `auto` is all of an `input`, else: cascade 512, sample 1000, tune 25000 "
        "(5000 above 2D), train 10000 (2500)",
        decides="tune train analyze export",  # the other stages can be extended
    )
    seed: int = setting(0, whole(0, 2**32 - 1), "of every random number", decides=_RANDOM)
    sampler: Any = setting(
        AUTO,
        _SAMPLER,
        "`auto` is `ddhmc` in a cascade below 4D, else `wolff`; these two need an even L",
        decides=_RANDOM,
    )
    input: str | None = setting(
        None,
        TEXT,
        "a cascade's roots, the fine fields of `tune` and `train`, or the subject of `analyze` and "
        "`export`: a run, or another code's file",
    )
    input_key: str | None = setting(
        None, TEXT, "the array to read from a file that has several; `*` joins those that match"
    )
    input_layout: str | None = setting(
        AUTO, LAYOUT, "what the axes of another code's array are; `auto` tells by shape and values"
    )
    kernel: str | None = setting(
        AUTO, TEXT, "`paper`, a kernel file, or the folder of a `tune`. `tune` starts from it"
    )
    model: str | None = setting(
        AUTO,
        TEXT,
        "a shipped model, or the folder of a `train`. `train` starts from it. `auto` finds or "
        "builds one for this theory and `kernel`",
    )
    out: str | None = setting(
        None,
        TEXT,
        "the run's folder; by default `outputs/STAGE-HASH`, named after the settings. The same "
        "command resumes it, and a larger `n` extends it",
    )
    store: str | list[int] = setting(
        "last",
        one_of("last", "all", "none") | SIZES,
        "the levels whose fields are kept",
        decides="sample cascade",
    )
    hmc: Hmc = group(Hmc, _RANDOM)
    sample: Sample = group(Sample, _RANDOM)
    cascade: Cascade = group(Cascade, "cascade")
    matching: Matching = group(Matching, "cascade tune train")
    coarse: Coarse = group(Coarse, "tune train")
    tune: Tune = group(Tune, "tune train")
    train: Train = group(Train, "train")
    analyze: Analyze = group(Analyze)
    export: Export = group(Export, "export")
    devices: int | None = setting(
        AUTO, whole(1, 1024), "how many local devices to use; on a CPU, one for each core"
    )
    block_sites: int | None = setting(
        AUTO,
        power_of_two(2**10, 2**28),
        "sites that a device handles in one call; `auto` is 2^18 on a CPU, else up to 2^24",
    )
    deterministic: bool = setting(False, FLAG, "make a GPU repeat its results bit for bit")
    hosts: Hosts = group(Hosts)
    cache: str | None = setting(
        AUTO,
        TEXT,
        "folder for compiled code, ladders and models; `auto` is the user's, such as "
        "`~/.cache/phi4rg`. It may be deleted",
    )
    plots: bool = setting(True, FLAG, "write figures")
    progress: bool = setting(True, FLAG, "show progress")


SETTINGS = declarations(Settings)
