"""Speed beside BlackJAX and compiled C: `python -m experiments.benchmark quick`.

Every contender uses every core, so run nothing else.
"""

import itertools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax

import phi4rg
from experiments import baseline, dynamics
from experiments.study import Row, Study, command_line
from experiments.timing import THEORY, Work, interleaved, on_fields, upscaling
from phi4rg.analysis import plots

# 2 tau_int of cluster.c's action density at L=256. It grows with L, so using it above favours C.
_CLUSTER_UPDATES = 7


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


if __name__ == "__main__":
    command_line(__doc__, {"kernels": kernels, "cost": cost})
