"""Speed beside BlackJAX and compiled C: `python -m experiments.benchmark quick`.

Every contender uses every core, so run nothing else.
"""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import phi4rg
from experiments import baseline, timing
from experiments.study import Row, Study, command_line
from experiments.timing import CRITICAL, THEORY, Work, extending, interleaved, on_fields, upscaling
from phi4rg.analysis import plots
from phi4rg.analysis.means import tau_int
from phi4rg.engine.walkers import Chains, Lattice

_HOP2 = -0.0625
_SLOW = ("G10", "action_density", "phi2")
# tuned.c's tau_int of G10, its slowest observable, where 75000 updates take long: by (dim, L).
_KNOWN_TAU = {(2, 512): {"value": 12.1, "error": 0.8}, (3, 64): {"value": 17.4, "error": 1.5}}


def _blackjax(keys: Any, fields: Any, dt: float, trajectories: int) -> Any:
    import blackjax

    def log_density(phi: Any) -> Any:
        return -phi4rg.action(phi, THEORY)

    def chain(key: Any, phi: Any) -> Any:
        hmc = blackjax.hmc(log_density, dt, jax.numpy.ones(phi.size), 8)

        def step(index: Any, state: Any) -> Any:
            return hmc.step(jax.random.fold_in(key, index), state)[0]

        return jax.lax.fori_loop(0, trajectories, step, hmc.init(phi)).position

    return jax.vmap(chain)(keys, fields)


def kernels(study: Study) -> None:
    """Nanoseconds per site: an 8-step trajectory of each sampler, and one upscaling step."""
    rows: list[Row] = []
    for size in study.pick((512,), (128, 512, 2048)):
        count = 8 if size > 512 else 32
        contenders = {
            "blackjax": on_fields(size, _blackjax, count // 2, 0.01, count // 2),
            "hmc": on_fields(size, phi4rg.Sampler("hmc"), count // 2, THEORY, 0.01, count // 2),
            "ddhmc": on_fields(size, phi4rg.Sampler(), 2 * count, THEORY, 0.17, 2 * count),
            "wolff": on_fields(size, phi4rg.Sampler("wolff"), 2, THEORY, 0.17, 2),
            "upscale": upscaling(phi4rg.load_model("joint-2d"), size),
            "upscale_paper": upscaling(phi4rg.load_model("paper-2d"), size),
        }
        ns = {k: 1e9 * x for k, x in interleaved(contenders, study.pick(3, 7)).items()}
        rows.append({"L": size} | {f"{name}_ns": x for name, x in ns.items()})
        rows[-1]["blackjax_over_ddhmc"] = ns["blackjax"] / ns["ddhmc"]
        rows[-1] |= {f"{k}_in_sweeps": ns[k] / ns["ddhmc"] for k in ("upscale", "upscale_paper")}
    study.table("speed", rows)


def _slowest(columns: dict[str, np.ndarray]) -> dict[str, float]:
    """The largest tau_int of columns (chain, update), with Madras and Sokal's error."""
    tau = max(tau_int(x) for x in (*(columns[name] for name in _SLOW), columns["m"] ** 2))
    return {"value": tau, "error": tau * (20 * tau / columns["m"].size) ** 0.5}


def _tuned_tau(study: Study, dim: int, size: int) -> dict[str, float]:
    """Above L=512 it is taken not to grow, which favours tuned.c."""

    def measure() -> dict[str, float]:
        n = study.pick(4000, 40_000)
        runs = baseline.on_every_core(study.work, "tuned", dim, size, *CRITICAL[dim], n, 1)
        return _slowest({k: x.reshape(-1, n) for k, x in baseline.columns_of(runs, 6).items()})

    return _KNOWN_TAU.get((dim, min(size, 512))) or study.keep(f"tuned-tau-{dim}-{size}", measure)


def _side_by_side(commands: list[list[str]], **environment: str) -> None:
    own = os.environ | environment
    for process in [subprocess.Popen(x, env=own, stdout=subprocess.DEVNULL) for x in commands]:
        process.wait()


def _tuned_update(study: Study, size: int, dim: int = 2, cores: int | None = None) -> Work:
    """tuned.c on every core, without measurements; the unit is one update of one lattice."""
    updates = study.pick(2**24, 2**27) // size**dim
    commands = baseline.on_every_core(study.work, "tuned", dim, size, *CRITICAL[dim], 0, 1)[:cores]

    def work() -> float:
        _side_by_side(commands, BURN_IN=str(updates))
        return len(commands) * updates

    return work


def cost(study: Study) -> None:
    """Seconds for one independent configuration; every size takes its turn in one run."""
    flat = study.pick((64, 128), (64, 128, 256, 512, 2048, 4096))
    points = [(2, size) for size in flat] + [(3, study.pick(32, 64))]
    contenders = dict[str, Work]()
    with tempfile.TemporaryDirectory() as folder:
        for dim, size in points:
            name, step = f"{dim}-{size}", min(2048, study.pick(2**22, 2**27) // size**dim)
            contenders[name] = extending(Path(folder) / name, step, timing.PRESETS[dim], L=size)
            if size <= 512:
                contenders[f"tuned-{name}"] = _tuned_update(study, size, dim)
            if (dim, size) == (2, study.pick(128, 2048)):
                own = Path(folder) / "paper"
                contenders[f"paper-{name}"] = extending(own, step // 16, "paper", L=size)
        seconds = interleaved(contenders, 3)
    rows: list[Row] = []
    for dim, size in points:
        name, sites = f"{dim}-{size}", size**dim
        row = {"dim": dim, "L": size, "cascade": seconds[name]}
        rows.append(row | {"cascade_ns": 1e9 * seconds[name] / sites})
        if update := seconds.get(f"tuned-{name}"):
            tau = _tuned_tau(study, dim, size)
            tuned = 2 * tau["value"] * update
            rows[-1] |= {"tuned_tau_int": tau, "tuned_ns": 1e9 * tuned / sites}
            rows[-1]["tuned_over_cascade"] = tuned / seconds[name]
        if paper := seconds.get(f"paper-{name}"):
            rows[-1]["paper_over_cascade"] = paper / seconds[name]
    study.table("cost", rows)

    figure, (axes,) = plots.panels(1, 1, (5.6, 3.8))
    for key, label in {"tuned_ns": "tuned.c, exact", "cascade_ns": "default cascade"}.items():
        some = [(row["L"], row[key]) for row in rows if key in row and row["dim"] == 2]
        axes.plot(*zip(*some, strict=True), "o-", label=label)
    axes.set(ylim=(0, None), ylabel="ns per site of an independent configuration")
    axes.set_title("standard action, 2D, critical")
    plots.size_axis(axes, list(flat))
    axes.legend()
    study.figure("cost", figure)


def _wolff_tau(chains: Chains, dt: float, updates: int) -> dict[str, float]:
    chains.advance(dt, 200)
    stretches = -(-updates // (len(chains.fields) * chains.positions_per_call))
    parts = [chains.walk(dt, chains.positions_per_call, 1)[1] for _ in range(stretches)]
    return _slowest({name: np.concatenate([x[name] for x in parts], 1) for name in parts[0]})


def wolff(study: Study) -> None:
    """An update of `wolff` on every core against one of tuned.c on a single core."""
    rows: list[Row] = []
    for size, updates in study.pick({64: 40_000}, {64: 200_000, 512: 16_000}).items():
        lattice = Lattice(size, 2, THEORY, phi4rg.Sampler("wolff"))
        chains, dt = timing.thermalized(lattice)
        tau = study.keep(f"wolff-tau-{size}", functools.partial(_wolff_tau, chains, dt, updates))
        batch, units = (chains.keys, chains.fields), 64 * len(chains.fields)
        ours = timing.repeated(
            chains.devices, lattice.sampler, batch, THEORY, dt, 64, units=units * size**2
        )
        seconds = interleaved({"wolff": ours, "tuned": _tuned_update(study, size, cores=1)}, 3)
        ns = {"wolff_ns": 1e9 * seconds["wolff"], "tuned_ns": 1e9 * seconds["tuned"] / size**2}
        rows.append({"L": size, **ns, "wolff_over_tuned": ns["wolff_ns"] / ns["tuned_ns"]})
        rows[-1] |= {"wolff_tau_int": tau, "tuned_tau_int": _tuned_tau(study, 2, size)}
    study.table("wolff", rows)


def start(study: Study) -> None:
    """The bare `stage=cascade`, from the command to the report, and as many fields of tuned.c."""
    skip, n = round(2 * _tuned_tau(study, 2, 256)["value"]), 512 // len(jax.devices("cpu"))
    commands = baseline.on_every_core(study.work, "tuned", 2, 256, *THEORY, n, skip)
    cache = (study.work / "cache").absolute()

    def bare(*, cold: bool) -> float:
        if cold:
            shutil.rmtree(cache, ignore_errors=True)
        timing.command("stage=cascade", cache=cache)
        return 1

    def tuned() -> float:
        _side_by_side(commands)
        return 1

    contenders = {"cold": lambda: bare(cold=True), "tuned": tuned, "warm": lambda: bare(cold=False)}
    seconds = interleaved(contenders, study.pick(1, 3), warm_up=False)
    ratios = {f"{name}_over_tuned": seconds[name] / seconds["tuned"] for name in ("cold", "warm")}
    study.table("start", [seconds | ratios])


def _improved_tau(study: Study, kappa: float, size: int) -> dict[str, float]:
    """tau_int of m^2 in updates of general.c."""
    point = {"dim": 2, "L": size, "T": size, "kappa": kappa, "lam": 1.0, "hop2": _HOP2}
    skip, n = size // 16, study.pick(2000, {16: 200_000, 32: 80_000, 64: 24_000}.get(size, 8000))
    tau = baseline.general(study.work, point, n, skip)["chi"]["tau_int"]
    # Madras and Sokal's error, for a window of five tau_int on each of the cores.
    error = tau * (20 * tau / (n * len(jax.devices("cpu")))) ** 0.5
    return {"value": skip * tau, "error": skip * error}


def improved(study: Study) -> None:
    """The improved action: its cascade against a cluster algorithm as fast as tuned.c."""
    ladder: Any = phi4rg.shipped_ladder(phi4rg.Action(hop2=_HOP2))
    measure = functools.partial(_improved_tau, study, ladder.kappa_critical)
    taus = {
        size: study.keep(f"tau-improved-{size}", functools.partial(measure, size))
        for size in study.pick((16, 32, 64), (16, 32, 64, 128))
    }
    tau, error = (np.array([x[key] for x in taus.values()]) for key in ("value", "error"))
    line, covariance = np.polyfit(np.log(list(taus)), np.log(tau), 1, w=tau / error, cov="unscaled")
    rows: list[Row] = [{"L": size, "tau_int": taus[size]} for size in (16, 32)]
    for size in study.pick((64, 128), (64, 128, 256, 512, 1024)):
        at = np.array([np.log(size), 1])
        fitted = float(np.exp(line @ at))
        own = taus.get(size, {"value": fitted, "error": fitted * (at @ covariance @ at) ** 0.5})
        step = max(64, min(512, study.pick(2**21, 2**26) // size**2))
        with tempfile.TemporaryDirectory() as folder:
            cascade = extending(Path(folder), step, "improved", L=size)
            seconds = interleaved({"cascade": cascade, "update": _tuned_update(study, size)}, 3)
        cluster = 2 * own["value"] * seconds["update"]
        rows.append({"L": size, "tau_int": own, "extrapolated": size not in taus, **seconds})
        rows[-1] |= {"cluster": cluster, "cluster_over_cascade": cluster / seconds["cascade"]}
    study.table("improved_cost", rows)

    figure, (axes,) = plots.panels(1, 1, (5.6, 3.8))
    timed, known = rows[2:], sum(not row["extrapolated"] for row in rows[2:])
    for key, some, style, label in (
        ("cluster", timed[:known], "C0o-", "cluster algorithm"),
        ("cluster", timed[known - 1 :], "C0o:", rf"extrapolated, $\tau \sim L^{{{line[0]:.2f}}}$"),
        ("cascade", timed, "C1s-", "cascade"),
    ):
        costs = [1e6 * row[key] / row["L"] ** 2 for row in some]
        axes.plot([row["L"] for row in some], costs, style, label=label)
    axes.set(yscale="log", ylabel="µs per site of an independent configuration")
    axes.set_title(f"hop2 = {_HOP2}, critical")
    plots.size_axis(axes, [row["L"] for row in timed])
    axes.legend()
    study.figure("improved_cost", figure)


PARTS = {"kernels": kernels, "cost": cost, "wolff": wolff, "start": start, "improved": improved}

if __name__ == "__main__":
    command_line(__doc__, PARTS, sites=4096**2)
