"""Speed beside BlackJAX and compiled C: `python -m experiments.benchmark quick`.

Every contender uses every core, so run nothing else.
"""

import functools
import itertools
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import phi4rg
from experiments import baseline, dynamics
from experiments.study import Row, Study, command_line
from experiments.timing import THEORY, Work, interleaved, on_fields, upscaling
from phi4rg.analysis import plots

# 2 tau_int of cluster.c's action density at L=256. It grows with L, so using it above favours C.
_CLUSTER_UPDATES = 7
_HOP2 = -0.0625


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


def _cascade(out: Path, size: int, experiment: str | None, step: int) -> Work:
    """Extending a real run: roots, measurements and summary count; pilot and compiling do not."""
    counts = itertools.count(step, step)

    def work() -> float:
        quiet = {"store": "none", "plots": False, "progress": False}
        phi4rg.run_stage("cascade", experiment, L=size, n=next(counts), out=out, **quiet)
        return step

    return work


def _cluster(study: Study, size: int) -> Work:
    """cluster.c on every core, without its measurements; the unit is 2 tau_int updates."""
    updates = _CLUSTER_UPDATES
    if size < 256:
        found = study.keep(f"tau-{size}", lambda: baseline.sampled(study.work, size, THEORY, 4000))
        updates = 2 * found["action_density"]["tau_int"]

    def work() -> float:
        commands = baseline.commands(study.work, size, THEORY, 0, 1)
        for process in [subprocess.Popen(command) for command in commands]:
            process.wait()
        return len(commands) * baseline.WARM_UP / updates

    return work


def cost(study: Study) -> None:
    """Seconds for one independent configuration."""
    hmc, rows = dynamics.autocorrelations(study), list[Row]()
    for size in study.pick((64, 128), (64, 128, 256, 512, 1024, 2048)):
        step = max(8, study.pick(2**22, 2**25) // size**2)
        with tempfile.TemporaryDirectory() as folder:
            contenders = {"cascade": _cascade(Path(folder) / "default", size, None, step)}
            if size <= 512:  # beyond, its warm-up alone takes minutes
                contenders["cluster_c"] = _cluster(study, size)
            if size in (128, 2048):
                contenders["paper"] = _cascade(Path(folder) / "paper", size, "paper", step // 4)
            seconds = interleaved(contenders, 2)
        rows.append({"L": size, **seconds, "cascade_ns": 1e9 * seconds["cascade"] / size**2})
        rows[-1] |= {f"{k}_over_cascade": x / seconds["cascade"] for k, x in seconds.items()}
        del rows[-1]["cascade_over_cascade"]
    rows += [
        {"L": row["L"], "hmc": 2 * row["tau_int"]["value"] * row["seconds_per_trajectory"]}
        for row in hmc
    ]
    study.table("cost", rows)

    figure, (axes,) = plots.panels(1, 1, (5.6, 3.8))
    names = {"hmc": "direct HMC", "paper": "experiment=paper", "cluster_c": "cluster.c"}
    for key, label in (names | {"cascade": "default cascade"}).items():
        points = [(row["L"], 1e6 * row[key] / row["L"] ** 2) for row in rows if key in row]
        axes.plot(*zip(*points, strict=True), "o-", label=label)
    axes.set(yscale="log", ylabel="µs per site of an independent configuration")
    plots.size_axis(axes, sorted({row["L"] for row in rows}))
    axes.legend()
    study.figure("cost", figure)


def _tuned_update(study: Study, size: int) -> Work:
    """tuned.c on every core, without measurements; the unit is one update of one lattice."""
    updates = 2**27 // size**2

    def work() -> float:
        commands = baseline.on_every_core(study.work, "tuned", 2, size, *THEORY, 0, 1)
        environment = os.environ | {"BURN_IN": str(updates)}
        for process in [subprocess.Popen(command, env=environment) for command in commands]:
            process.wait()
        return len(commands) * updates

    return work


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
            cascade = _cascade(Path(folder), size, "improved", step)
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


if __name__ == "__main__":
    command_line(__doc__, {"kernels": kernels, "cost": cost, "improved": improved})
