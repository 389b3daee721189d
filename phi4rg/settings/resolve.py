"""Filling in `auto`, opening the inputs, and refusing keys that do not go together."""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.flow.architecture import Architecture, default_order, parse_order, spell_order
from phi4rg.lattice.ising import ISING
from phi4rg.settings.request import Request
from phi4rg.settings.rules import check_values
from phi4rg.settings.rungs import check_coupling, choose_rungs, default_root, doublings
from phi4rg.store.cards import read_card, shipped_models
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.store.folder import STATE, SUMMARY
from phi4rg.store.kernels import load_kernel
from phi4rg.store.ladders import shipped_ladder
from phi4rg.store.runs import Run, runs_beneath

FEWEST_TO_FIT = 176  # 16 bins of 8 for the covariance of 11 operators, with some to spare
_SMALL_L = {2: 32, 3: 16}
_LARGEST_VOLUME = 2**30  # site indices and random counters have 32 bits


def _open(r: Request, key: str, size: int | None, size_key: str = "L") -> Ensemble:
    """Open an input. analyze and export take from it the couplings that the user left out."""
    adopt = r["stage"] in ("analyze", "export") and key == "input"
    dim = None if adopt and "dim" not in r.given else r["dim"]
    ensemble = r.inputs[key] = open_ensemble(r[key], r["input_key"], dim, size, size_key)
    if adopt:
        stated = ensemble.couplings | {"dim": ensemble.dim}
        r.settings |= {name: value for name, value in stated.items() if name not in r.given}
        check_values(r.settings)
    if key != "analyze.against":
        _check_stated(r, ensemble, "lam")
    return ensemble


def _check_stated(r: Request, ensemble: Ensemble, name: str) -> None:
    if name in ensemble.couplings and r[name] != "critical":
        check_coupling(ensemble, name, r[name], f"give {name}={ensemble.couplings[name]:.7g}")


def _take_n(r: Request, ensemble: Ensemble) -> None:
    r.fill({"n": ensemble.n})
    if r["n"] > ensemble.n:
        raise UserError(
            f"n={r['n']} is more than {ensemble.path} holds; give n={ensemble.n} or less"
        )


def _take_input(r: Request) -> None:
    ensemble = _open(r, "input", r.optional("L"))
    _check_stated(r, ensemble, "kappa")
    r.fill({"L": ensemble.size})
    _take_n(r, ensemble)


def _check_tiling(sampler: str, size: int, domain: int | None) -> None:
    if sampler != "hmc" and size % 2:
        raise UserError(
            f"L={size} is odd, which the red and black domains of {sampler} cannot tile; "
            "use an even L, or sampler=hmc"
        )
    if sampler != "hmc" and domain and size % (2 * domain):
        raise UserError(
            f"hmc.domain={domain} does not tile L={size} an even number of times; "
            f"use hmc.domain=auto, or a divisor of {size // 2}"
        )


def _check_levels(r: Request) -> None:
    named = {"store": r["store"] if isinstance(r["store"], list) else []}
    if r["stage"] == "cascade":
        named["cascade.n_at"] = r["cascade.n_at"] or []
    for key, sizes in named.items():
        if strangers := set(sizes) - set(r.sizes):
            raise UserError(
                f"{key}={r[key]} names L={min(strangers)}, which is no level; use {r.sizes}"
            )


def _check_interacting(r: Request) -> None:
    if r["lam"] == 0:
        raise UserError(
            f"lam=0 is the free field, which has no Ising critical point for stage={r['stage']} or "
            "kappa=critical to use; give lam above 0, or stage=sample with a number for kappa"
        )


def _take_kernel_and_model(r: Request) -> None:
    if r["kernel"] != "auto":
        r.kernel = load_kernel(r["kernel"])
    if r["model"] != "auto" and r["stage"] != "tune":
        r.card = read_card(r["model"])
    for key, kernel in (("kernel", r.kernel), ("model", r.card and r.card.kernel)):
        if kernel and kernel.dim != r["dim"]:
            raise UserError(
                f"{key}={r[key]} is for dim={kernel.dim}, not dim={r['dim']}; "
                f"give {key}=auto, or dim={kernel.dim}"
            )
    if r.card and not _has_kernel(r.card, r):
        raise UserError(
            f"kernel={r['kernel']} is not the kernel that model={r['model']} was trained with; "
            "a model carries its own, so give kernel=auto"
        )


def _has_kernel(card: Any, r: Request) -> bool:
    return r.kernel is None or np.array_equal(card.kernel.coefficients, r.kernel.coefficients)


def _sample(r: Request) -> None:
    if r["input"]:
        raise UserError(
            f"input={r['input']} is not read by stage=sample; leave it out, or use stage=analyze"
        )
    r.fill({"L": _SMALL_L[r["dim"]], "n": 1000, "sampler": "wolff"})
    _check_tiling(r["sampler"], r["L"], r.optional("hmc.domain"))
    _check_levels(r)


def _cascade(r: Request) -> None:
    _check_interacting(r)
    size = 256 if r["dim"] == 2 else 32
    if r["input"]:
        roots = _open(r, "input", r.optional("cascade.root_L"), "cascade.root_L")
        r.fill({"cascade.root_L": roots.size})
        _take_n(r, roots)
    if root := r.optional("cascade.root_L"):
        size = root << max(1, math.ceil(math.log2(size / root)))
    r.fill({"L": size, "n": 512, "sampler": "ddhmc"})
    r.fill({"cascade.root_L": root or default_root(r["L"], r["dim"])})
    doublings(r["cascade.root_L"], r["L"])
    _check_levels(r)
    _check_tiling(r["cascade.root_sampler"], r.sizes[0], None)
    for level in r.sizes[1:]:
        _check_tiling(r["sampler"], level, r.optional("hmc.domain"))
    _take_kernel_and_model(r)
    if r.card is None:
        cards = map(read_card, shipped_models())  # "joint" sorts before "paper"
        fitting = (c for c in cards if (c.kernel.dim, c.lam) == (r["dim"], r["lam"]))
        r.card = next((c for c in fitting if _has_kernel(c, r)), None)
        r.fill({"model": r.card.path.name} if r.card else {})
    elif r.card.lam != r["lam"]:
        raise UserError(
            f"model={r['model']} was trained for lam={r.card.lam}, not lam={r['lam']}; "
            "give model=auto, which builds one"
        )
    r.kernel = None if r.card else r.kernel
    if ladder := shipped_ladder(r["lam"], r["dim"]):
        choose_rungs(r.settings, r["kappa"], ladder, r.inputs.get("input"))


def _fitting(r: Request, n: int, fewest: int) -> None:
    """What tune and train share: fine fields, and coarse ones of half the size."""
    _check_interacting(r)
    if r["input"]:
        _take_input(r)
    r.fill({"L": _SMALL_L[r["dim"]], "n": n, "sampler": "wolff"})
    if r["L"] % 4 or r["L"] < 8:
        raise UserError(
            f"L={r['L']} cannot be blocked to an even lattice; use a multiple of 4, from 8"
        )
    if r["coarse.input"]:
        coarse = _open(r, "coarse.input", r["L"] // 2, "L/2")
        r.fill({"coarse.kappa": coarse.couplings.get("kappa", "auto")})
        if r["coarse.kappa"] != "auto":
            check_coupling(coarse, "kappa", r["coarse.kappa"], "give coarse.kappa=auto")
    holdout = f"{r['stage']}.holdout"
    for key, count in [("n", r["n"]), *((k, e.n) for k, e in r.inputs.items() if k != "input")]:
        needed = math.ceil(max((fewest + 1) / (1 - r[holdout]), 1 / r[holdout]))
        if count < needed:
            raise UserError(
                f"{key}={r[key]} is too few configurations to fit with {holdout}={r[holdout]} held "
                f"out; give at least {needed}"
            )
    _take_kernel_and_model(r)


def _tune(r: Request) -> None:
    _fitting(r, 25000 if r["dim"] == 2 else 5000, FEWEST_TO_FIT)
    radius = r.kernel.radius if r.kernel else 5 - r["dim"]
    r.fill({"tune.radius": radius, "tune.eta": ISING[r["dim"]].eta})
    if r.kernel and radius != r["tune.radius"]:
        raise UserError(
            f"tune.radius={r['tune.radius']} is not that of the starting kernel={r['kernel']}; "
            "leave one of them out"
        )


def architecture_of(r: Request) -> Architecture:
    """The flow that a resolved `stage=train` request describes."""
    sizes = {name: r[f"train.{name}"] for name in ("taps", "width", "depth", "bins")}
    return Architecture(parse_order(r["train.order"], r["dim"]), **sizes)


def _train(r: Request) -> None:
    _fitting(r, 20000 if r["dim"] == 2 else 5000, 2)
    r.fill({"train.joint": r.kernel is None, "train.batch": 8 if r["dim"] == 2 else 4})
    if r.card:
        shape = r.card.architecture
        sizes = {
            f"train.{name}": getattr(shape, name) for name in ("taps", "width", "depth", "bins")
        }
        for key, value in (sizes | {"train.order": spell_order(shape.order)}).items():
            if key in r.given and r[key] != value:
                raise UserError(
                    f"{key}={r[key]} differs from the starting model's {value}; leave it out"
                )
            r.settings[key] = value
    joint = r["train.joint"]
    r.fill({"train.order": spell_order(default_order(r["dim"], joint=joint))})
    r.fill(
        {"train.taps": 16 if joint and r["dim"] == 2 else 24, "train.width": 16 if joint else 24}
    )
    architecture_of(r)


def _read_subject(r: Request, key: str) -> None:
    path = Path(r[key])
    jobs = runs_beneath(path) if key == "input" else []
    if jobs or (path / SUMMARY).exists() or (path / STATE).exists():
        runs = r.runs[key] = [Run(job) for job in jobs or [path]]
        for run in runs:
            if (
                run.summary["stage"] not in ("sample", "cascade", "analyze")
                or "sweep" in run.summary
            ):
                raise UserError(
                    f"{key}={r[key]} holds no measured ensemble; give a sample or a cascade"
                )
            if (run.dim, run.lam) != (runs[0].dim, runs[0].lam):
                raise UserError(
                    f"{key}={r[key]} mixes several lam or dim; give a sweep of one theory"
                )
    elif key == "input":
        _take_input(r)
    else:
        _open(r, key, None if "input" not in r.inputs else r["L"])


def _analyze(r: Request) -> None:
    _read_subject(r, "input")
    if runs := r.runs.get("input"):
        last = runs[0].levels[max(runs[0].levels)]
        for name, value in {"dim": runs[0].dim, "lam": runs[0].lam, "kappa": last["kappa"]}.items():
            if name in r.given and r[name] != value:
                raise UserError(
                    f"{r['input']} was made with {name}={value}, not {name}={r[name]}; leave it out"
                )
            r.settings[name] = value
    if not r["analyze.against"]:
        return
    if runs_beneath(Path(r["input"])):
        raise UserError(
            f"analyze.against={r['analyze.against']} needs one run as input, not a sweep"
        )
    _read_subject(r, "analyze.against")

    def lattices(key: str) -> set[tuple[int, int]]:
        if key in r.inputs:
            return {(r.inputs[key].size, r.inputs[key].dim)}
        return {(size, r.runs[key][0].dim) for size in r.runs[key][0].levels}

    if not lattices("input") & lattices("analyze.against"):
        raise UserError(
            f"analyze.against={r['analyze.against']} has no lattice size in common with the input; "
            f"give fields of L={max(lattices('input'))[0]}"
        )


_STAGES: dict[str, Callable[[Request], None]] = {
    "sample": _sample,
    "cascade": _cascade,
    "tune": _tune,
    "train": _train,
    "analyze": _analyze,
    "export": _take_input,
}


def resolve(settings: Mapping[str, Any], given: Collection[str]) -> Request:
    """The request that these settings make, or a `UserError` that names what is wrong."""
    check_values(settings)
    r = Request(dict(settings), given)
    r.settings |= {key: float(r[key]) for key in ("kappa", "lam") if r[key] != "critical"}
    if r["kappa"] == "critical":
        _check_interacting(r)
        if ladder := shipped_ladder(r["lam"], r["dim"]):
            r.settings["kappa"] = ladder.kappa_critical
    elif r["lam"] == 0 and r["kappa"] >= 1 / (2 * r["dim"]):
        raise UserError(
            f"lam=0 with kappa={r['kappa']} is an unbounded action; "
            f"give kappa below {1 / (2 * r['dim']):.4g}, or lam above 0"
        )
    if r["stage"] in ("analyze", "export") and not r["input"]:
        raise UserError(
            f"stage={r['stage']} needs input=: a run's folder, or a .npy, .npz or HDF5 file"
        )
    _STAGES[r["stage"]](r)
    if r["L"] != "auto" and r["L"] ** r["dim"] > _LARGEST_VOLUME:
        raise UserError(
            f"L={r['L']} in dim={r['dim']} is over the limit of 2^30 sites; give a smaller L"
        )
    return r
