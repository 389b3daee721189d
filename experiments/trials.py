"""Compare variants of the flow and of DD-HMC. These are the trials behind the defaults.

Command: python -m experiments.trials quick
"""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import phi4rg
from experiments import baseline, relaxation, timing
from experiments.actions import CRITICAL_KAPPA
from experiments.study import Row, Study, command_line
from phi4rg.engine.walkers import Walkers
from phi4rg.results.runs import Run
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Dynamics

ModelSource = str | Path  # the name of a shipped model, or the folder of a training run

_SMALL_FLOW = {"taps": 12, "width": 8, "bins": 3}
# The `train` settings in which each variant differs from the default.
_FLOW_RECIPES: dict[str, dict[str, Any]] = {
    "default": {},
    "no augmentation": {"augment": False},
    "details in the paper's order": {"order": "d00-d01-d10-d11"},
    "no coarse couplings": {"order": "d11-d01-d10"},
    "small": _SMALL_FLOW,
}


class _SweepVariant(NamedTuple):
    """A variant of DD-HMC. If it is `shifted`, its domains move by half a side after each sweep."""

    sampler: Sampler
    shifted: bool = False


_SWEEP_VARIANTS = {
    "8 steps, 8x8 domains": _SweepVariant(Sampler(domain=8)),
    "3 steps": _SweepVariant(Sampler(dynamics=Dynamics(3), domain=8)),
    "5 steps": _SweepVariant(Sampler(dynamics=Dynamics(5), domain=8)),
    "12 steps": _SweepVariant(Sampler(dynamics=Dynamics(12), domain=8)),
    "20 steps": _SweepVariant(Sampler(dynamics=Dynamics(20), domain=8)),
    "4x4 domains": _SweepVariant(Sampler(domain=4)),
    "16x16 domains": _SweepVariant(Sampler(domain=16)),
    "minimum norm, 4 steps": _SweepVariant(Sampler(dynamics=Dynamics(4, "minimum_norm"), domain=8)),
    "shifted domains": _SweepVariant(Sampler(domain=8), shifted=True),
}
_RELAXED_SIZE = 128
_REMAINING_ERROR_FRACTION = 1 / 4
_TIMED_SWEEPS = 16
# At this kappa xi is six sites, so the table's action density at L=32 is that of any larger volume.
_QUENCH_KAPPA = 0.32
_QUENCH_TABLE_SIZE = 32


def _train(
    study: Study, name: str, fine: Path, recipe: dict[str, Any], start: ModelSource = "auto"
) -> Path:
    """Train a flow on the fields in `fine`, without calibrating it, and return its folder."""
    coarse = study.native(phi4rg.open_ensemble(fine).size // 2).path
    train = {"steps": _training_steps(study), "calibration": 0} | recipe
    run = study.run(
        f"flow-{name}", "train", input=fine, coarse={"input": coarse}, model=start, train=train
    )
    return run.path


def _training_steps(study: Study) -> int:
    return study.pick(100, 3000)


def _raw_doubling(
    study: Study, name: str, model: ModelSource, parents: Path, n: int, store: str = "none"
) -> Run:
    """Upscale the parents once, with no sweeps. Its warnings are expected, and not shown."""
    return phi4rg.run_stage(
        "cascade",
        model=model,
        input=parents,
        L=2 * phi4rg.open_ensemble(parents).size,
        n=n,
        cascade={"sweeps": 0},
        hmc={"dt": 0.17},
        store=store,
        out=study.work / f"raw-{name}",
        plots=False,
        progress=False,
    )


def _distilled_small_flow(study: Study) -> Path:
    """Train the small flow on raw proposals of the shipped one, in place of exact fields."""
    roots = study.native(16)
    n = min(study.pick(1000, 10000), roots.levels[16]["n"])
    teacher = _raw_doubling(study, "teacher", "joint-2d", roots.path, n, store="last")
    return _train(study, "distilled", teacher.path, _SMALL_FLOW)


def _flow_variants(study: Study) -> dict[str, ModelSource]:
    """Train every variant, and return them together with two shipped models."""
    fine = study.native(32).path
    models: dict[str, ModelSource] = {}
    for index, (name, recipe) in enumerate(_FLOW_RECIPES.items()):
        models[name] = _train(study, str(index), fine, recipe)
    further_training = {"steps": _training_steps(study) // 2, "batch": 4}
    models["then trained at L=64"] = _train(
        study, "64", study.native(64).path, further_training, start=models["default"]
    )
    models["small, distilled"] = _distilled_small_flow(study)
    models["paper-2d"] = "paper-2d"
    models["joint-2d"] = "joint-2d"
    return models


def flows(study: Study) -> None:
    """Judge variants of the flow by their cost, and by the scatter of log w at L=32 and L=128."""
    models = _flow_variants(study)
    contenders = {
        name: timing.upscaling(phi4rg.load_model(model), 128) for name, model in models.items()
    }
    seconds = timing.seconds_per_unit(contenders, rounds=5)
    counts_by_size = study.pick({32: 500, 128: 64}, {32: 4000, 128: 512})
    rows = []
    for index, (name, model) in enumerate(models.items()):
        row: Row = {"flow": name, "relative_cost": seconds[name] / seconds["default"]}
        for size, n in counts_by_size.items():
            parents = study.native(size // 2).path
            run = _raw_doubling(study, f"{index}-{size}", model, parents, n)
            row[f"std_log_w_{size}"] = run.levels[size]["log_w"]["std"]
        rows.append(row)
    study.table("flow_trials", rows)


# To shift the fields by half a domain is to shift the domains.
_shift_by_half_a_domain = jax.jit(functools.partial(jnp.roll, shift=4, axis=(1, 2)))


def _sweep(walkers: Walkers, dt: float, sweeps: int, *, shifted: bool) -> None:
    if not shifted:
        walkers.advance(dt, sweeps).block_until_ready()
        return
    for _ in range(sweeps):
        walkers.advance(dt, 1).block_until_ready()
        walkers.fields = _shift_by_half_a_domain(walkers.fields)


def _sweeps_to_relax(batch: list[Walkers], dt: float, exact: float, *, shifted: bool) -> float:
    """Return the sweeps until a quarter is left of the action density's distance from `exact`."""

    def distance() -> float:
        action_density = np.mean([walkers.measure()["action_density"] for walkers in batch])
        return abs(action_density - exact)

    times = [0]
    distances = [distance()]
    threshold = _REMAINING_ERROR_FRACTION * distances[0]
    while distances[-1] >= threshold:
        stride = 1 + times[-1] // 4
        for walkers in batch:
            _sweep(walkers, dt, stride, shifted=shifted)
        times.append(times[-1] + stride)
        distances.append(distance())
    # `interp` needs a rising curve, and noise can make the distance grow for a while.
    rising = -np.minimum.accumulate(distances)
    return float(np.interp(-threshold, rising, times))


def _seconds_per_site_update(walkers: Walkers, dt: float, *, shifted: bool) -> float:
    """Time the sweeps. Shifted domains pay for a call at every sweep, but not for the shift."""
    sweeps_per_call = 1 if shifted else _TIMED_SWEEPS

    def contender() -> float:
        for _ in range(_TIMED_SWEEPS // sweeps_per_call):
            walkers.advance(dt, sweeps_per_call).block_until_ready()
        return _TIMED_SWEEPS * walkers.fields.size

    return timing.seconds_per_unit({"sweep": contender}, rounds=7)["sweep"]


class _RelaxationCost(NamedTuple):
    """What it takes to remove three quarters of an error."""

    sweeps: float
    nanoseconds_per_site: float


def _relaxation_cost(
    proposals: list[Walkers], dt: float, kappa: float, table_size: int, *, shifted: bool
) -> _RelaxationCost:
    """Sweep copies of the proposals at `kappa`, towards the table's action density there."""
    lattice = dataclasses.replace(proposals[0].lattice, theory=phi4rg.Theory(kappa))
    batch = [Walkers(raw.keys, lattice, raw.devices, raw.fields) for raw in proposals]
    exact = baseline.tabulated(table_size, kappa)["action_density"]["value"]
    sweeps = _sweeps_to_relax(batch, dt, exact, shifted=shifted)
    seconds = _seconds_per_site_update(batch[0], dt, shifted=shifted)
    return _RelaxationCost(sweeps, timing.NANOSECONDS_PER_SECOND * sweeps * seconds)


def trajectories(study: Study) -> None:
    """Judge variants of DD-HMC, at 80% acceptance, by how fast they remove two kinds of error.

    The error of a "proposal" of paper-2d lies at short distances. That after a "quench", a sudden
    change of kappa, reaches further.
    """
    rows: list[Row] = []
    for name, (sampler, shifted) in _SWEEP_VARIANTS.items():
        batch = relaxation.raw_proposals(study, "paper-2d", _RELAXED_SIZE, sampler)
        dt = relaxation.piloted_step_size(batch)
        proposal = _relaxation_cost(batch, dt, CRITICAL_KAPPA[2], _RELAXED_SIZE, shifted=shifted)
        # The error of a quench is large, so a few fields resolve it.
        quench = _relaxation_cost(batch[:1], dt, _QUENCH_KAPPA, _QUENCH_TABLE_SIZE, shifted=shifted)
        rows.append(
            {
                "sampler": name,
                "dt": dt,
                "proposal_sweeps": proposal.sweeps,
                "proposal_ns": proposal.nanoseconds_per_site,
                "quench_sweeps": quench.sweeps,
                "quench_ns": quench.nanoseconds_per_site,
            }
        )
    study.table("trajectory_trials", rows)


if __name__ == "__main__":
    command_line(__doc__, {"flows": flows, "trajectories": trajectories})
