"""The trials behind the defaults: `python -m experiments.trials quick`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import phi4rg
from experiments.baseline import tabulated
from experiments.relaxation import proposals, step_size
from experiments.study import Row, Study, command_line
from experiments.timing import interleaved, upscaling
from phi4rg.engine.walkers import Walkers
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Dynamics

_SMALL = {"taps": 12, "width": 8, "bins": 3}
FLOWS: dict[str, dict[str, Any]] = {
    "default": {},
    "no augmentation": {"augment": False},
    "details in the paper's order": {"order": "d00-d01-d10-d11"},
    "no coarse couplings": {"order": "d11-d01-d10"},
    "small": _SMALL,
}
TRAJECTORIES = {
    "8 steps, 8x8 domains": Sampler(domain=8),
    **{f"{steps} steps": Sampler(dynamics=Dynamics(steps), domain=8) for steps in (3, 5, 12, 20)},
    "4x4 domains": Sampler(domain=4),
    "16x16 domains": Sampler(domain=16),
    "minimum norm, 4 steps": Sampler(dynamics=Dynamics(4, "minimum_norm"), domain=8),
    "shifted domains": Sampler(domain=8),
}


def flows(study: Study) -> None:
    """Variants of the flow, trained alike and judged at 16 -> 32 and 64 -> 128."""
    steps, n = study.pick((100, 1000), (3000, 10000))
    roots, fine = study.native(16).path, study.native(32).path

    def train(name: str, data: Any = fine, model: Any = "auto", **recipe: Any) -> Any:
        recipe = {"steps": steps, "calibration": 0} | recipe
        settings = {"input": data, "model": model, "train": recipe}
        coarse = {"input": study.native(phi4rg.open_ensemble(data).size // 2).path}
        return study.run(f"flow-{name}", "train", coarse=coarse, **settings).path

    def raw(name: str, model: Any, parents: Any, count: int, store: str = "none") -> Any:
        settings: Row = {"input": parents, "L": 2 * phi4rg.open_ensemble(parents).size, "n": count}
        fixed: Row = {"cascade": {"sweeps": 0}, "hmc": {"dt": 0.17}, "store": store}
        out: dict[str, Any] = {"out": study.work / f"raw-{name}", "plots": False, "progress": False}
        return phi4rg.run_stage("cascade", model=model, **settings | fixed | out)

    models = {name: train(str(i), **recipe) for i, (name, recipe) in enumerate(FLOWS.items())}
    models["then trained at L=64"] = train(
        "64", study.native(64).path, models["default"], steps=steps // 2, batch=4
    )
    teacher = raw("teacher", "joint-2d", roots, min(n, study.native(16).levels[16]["n"]), "last")
    models["small, distilled"] = train("distilled", teacher.path, **_SMALL)
    models |= {name: name for name in ("paper-2d", "joint-2d")}

    timed = {name: upscaling(phi4rg.load_model(model), 128) for name, model in models.items()}
    costs, rows = interleaved(timed, 5), list[Row]()
    for index, (name, model) in enumerate(models.items()):
        rows.append({"flow": name, "relative_cost": costs[name] / costs["default"]})
        for size, count in ((32, study.pick(500, 4000)), (128, study.pick(64, 512))):
            run = raw(f"{index}-{size}", model, study.native(size // 2).path, count)
            rows[-1][f"std_log_w_{size}"] = run.levels[size]["log_w"]["std"]
    study.table("flow_trials", rows)


def _relaxation(
    batch: list[Walkers], dt: float, kappa: float, target: float, *, shifted: bool
) -> tuple[float, float]:
    """Sweeps until a quarter of the action density's distance from `target` is left, and ns."""
    lattice = dataclasses.replace(batch[0].lattice, theory=phi4rg.Theory(kappa))
    batch = [Walkers(w.keys, lattice, w.devices, w.fields) for w in batch]
    shift = jax.jit(functools.partial(jnp.roll, shift=4, axis=(1, 2)))
    times, left = [0], list[float]()
    while True:
        action = np.mean([walkers.measure()["action_density"] for walkers in batch])
        left.append(abs(action - target))
        if left[-1] < left[0] / 4:
            break
        stride = 1 + times[-1] // 4
        for walkers in batch:
            for sweeps in [1] * stride if shifted else [stride]:
                walkers.advance(dt, sweeps).block_until_ready()
                walkers.fields = shift(walkers.fields) if shifted else walkers.fields
        times.append(times[-1] + stride)

    def sixteen() -> float:
        for sweeps in [1] * 16 if shifted else [16]:
            batch[0].advance(dt, sweeps).block_until_ready()
        return 16 * batch[0].fields.size

    needed = float(np.interp(-left[0] / 4, -np.minimum.accumulate(left), times))
    return needed, 1e9 * needed * interleaved({"sweep": sixteen}, 7)["sweep"]


def trajectories(study: Study) -> None:
    """Variants of DD-HMC at 80% acceptance, on an error at short and at longer distances.

    The first is what paper-2d leaves at L=128. The second is a change of kappa to 0.32, where xi
    is six sites and the table's action density at L=32 is that of any volume.
    """
    errors = {"proposal": (128, 0.340301), "quench": (32, 0.32)}
    rows: list[Row] = []
    for name, sampler in TRAJECTORIES.items():
        batch = proposals(study, "paper-2d", 128, sampler)
        rows.append({"sampler": name, "dt": step_size(batch)})
        for error, (size, kappa) in errors.items():
            target = (tabulated(size, kappa) or {})["action_density"]["value"]
            some = batch if error == "proposal" else batch[:1]
            found = _relaxation(some, rows[-1]["dt"], kappa, target, shifted="shifted" in name)
            rows[-1] |= {f"{error}_sweeps": found[0], f"{error}_ns": found[1]}
    study.table("trajectory_trials", rows)


if __name__ == "__main__":
    command_line(__doc__, {"flows": flows, "trajectories": trajectories})
