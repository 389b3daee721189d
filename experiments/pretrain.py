"""Make the ladders, the models and the pilots in phi4rg/pretrained, replacing those there.

Command: python -m experiments.pretrain [NAME ...]
"""

import argparse
import dataclasses
import shutil
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import jax

import phi4rg
from experiments import anchoring
from experiments.actions import CRITICAL_KAPPA, CRITICAL_THEORY, IMPROVED_HOP2
from experiments.study import Study
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.rg.ladder import Ladder, Rung
from phi4rg.settings.levels import DEFAULT_ROOT
from phi4rg.settings.schema import SETTINGS
from phi4rg.store.documents import write_document
from phi4rg.store.ladders import PRETRAINED, save_ladder
from phi4rg.store.models import model_checksum
from phi4rg.tuning.chain_pilot import pilot_chains
from phi4rg.tuning.level_pilot import LARGEST_PILOTED_VOLUME, pilot_field_count, pilot_level
from phi4rg.tuning.shipped_pilots import PILOTS, level_conditions, pilot_name
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE

# A standard ladder is anchored at a known critical point: the paper's in two dimensions, and the
# reference table's in three. `experiments.critical` measures their error.
_ANCHOR_ERROR = 7e-6
_ANCHORS = {dim: Rung(kappa, _ANCHOR_ERROR) for dim, kappa in CRITICAL_KAPPA.items()}
# The arguments of `find_ladder`.
_LADDERS: dict[str, dict[str, Any]] = {
    "ladder-2d": {"lam": 1.0, "dim": 2, "n": 16000, "anchor": _ANCHORS[2]},
    "ladder-3d": {"lam": 1.1, "dim": 3, "n": 12000, "anchor": _ANCHORS[3]},
    "ladder-improved-2d": {"lam": phi4rg.Action(hop2=IMPROVED_HOP2), "dim": 2, "n": 16000},
}
# The settings of stage=train. A model comes after the one that it starts from.
_MODELS: dict[str, dict[str, Any]] = {
    "joint-2d": {"n": 20000, "train": {"steps": 16000, "batch": 16, "calibration": 0}},
    "paper-2d": {"kernel": "paper"},
    "joint-3d": {"experiment": "critical3d", "train": {"calibration": 0}},
    "improved-2d": {
        "experiment": "improved",
        "model": "joint-2d",
        "n": 12000,
        "train": {"steps": 8000, "batch": 16, "calibration": 0},
    },
    "calibrated-2d": {"model": "joint-2d", "n": 2500, "train": {"steps": 0, "calibration": 2400}},
    "calibrated-3d": {
        "experiment": "critical3d",
        "model": "joint-3d",
        "train": {"steps": 0, "calibration": 1400},
    },
    "calibrated-improved-2d": {
        "experiment": "improved",
        "model": "improved-2d",
        "n": 2500,
        "sample": {"thin": 12},
        "train": {"steps": 0, "calibration": 400},
    },
}
# These models are then calibrated so many times more, each time on other cascades.
_FURTHER_CALIBRATIONS = {"calibrated-2d": 2}


class _PilotedTheory(NamedTuple):
    """A theory whose pilots are shipped. Its kappa is replaced by its ladder's critical one."""

    theory: phi4rg.Action
    dim: int
    model_name: str


_PILOTED_THEORIES = (
    _PilotedTheory(CRITICAL_THEORY[2], 2, "calibrated-2d"),
    _PilotedTheory(CRITICAL_THEORY[3], 3, "calibrated-3d"),
    _PilotedTheory(phi4rg.Action(hop2=IMPROVED_HOP2), 2, "calibrated-improved-2d"),
)
_ROOT_PILOT_SEEDS = 3


def _make_ladder(name: str) -> None:
    ladder = phi4rg.find_ladder(jax.random.key(0), **_LADDERS[name])
    save_ladder(PRETRAINED / f"{name}.json", ladder)
    print(ladder)


def _train_and_ship(name: str, out: Path, settings: dict[str, Any]) -> None:
    run = phi4rg.run_stage("train", out=out, **settings)
    shutil.rmtree(PRETRAINED / name, ignore_errors=True)
    shutil.copytree(run.path / "model", PRETRAINED / name)
    print(phi4rg.report(run.summary))


def _make_model(name: str, work: Path) -> None:
    _train_and_ship(name, work / name, _MODELS[name])
    for seed in range(1, 1 + _FURTHER_CALIBRATIONS.get(name, 0)):
        from_the_last_result = _MODELS[name] | {"model": name, "seed": seed}
        _train_and_ship(name, work / f"{name}-{seed}", from_the_last_result)
    if name == anchoring.ANCHORED_MODEL:
        anchoring.anchor(Study(full=True, work=work, results=work))


def _root_pilots(theory: phi4rg.Action, dim: int, ladder: Ladder) -> dict[str, Any]:
    """Pilot the chains of the default roots and of those half as large, averaging over seeds."""
    devices = Devices()
    is_standard_action = set(ladder.family) == {"lam"}
    pilots = {}
    for size in (DEFAULT_ROOT[dim] // 2, DEFAULT_ROOT[dim]):
        _, cheapest_sampler = ladder.cheapest(size)
        sampler = phi4rg.Sampler("wolff" if is_standard_action else cheapest_sampler)
        root = Lattice(size, dim, theory, sampler)
        keys = [jax.random.key(seed) for seed in range(_ROOT_PILOT_SEEDS)]
        plans = [pilot_chains(key, root, devices) for key in keys]
        pilots[pilot_name(root, acceptance=DEFAULT_ACCEPTANCE)] = {
            "dt": round(statistics.mean(plan.dt for plan in plans), 4),
            "tau_int": round(statistics.mean(plan.tau_int or 0 for plan in plans), 2),
        }
    return pilots


def _level_pilots(theory: phi4rg.Action, dim: int, model: Model) -> dict[str, Any]:
    """Pilot every upscaled level above the smaller roots, up to the largest that has a pilot."""
    key = jax.random.key(0)
    devices = Devices()
    acceptance = SETTINGS["hmc.acceptance"].default
    tolerance = SETTINGS["cascade.tolerance"].default
    checksum = model_checksum(model)

    below = Lattice(DEFAULT_ROOT[dim] // 2, dim, theory, phi4rg.Sampler())
    parent_count = pilot_field_count(2**dim * below.volume)
    parents = phi4rg.sample(key, theory, below.size, parent_count, dim)
    pilots = {}
    while 2**dim * below.volume <= LARGEST_PILOTED_VOLUME:
        lattice = dataclasses.replace(below, size=2 * below.size)
        plan, parents = pilot_level(
            key,
            parents,
            model,
            below.theory,
            lattice,
            devices,
            dt=lattice.first_step_size,
            adapt_to=acceptance,
            sweeps=None,
            tolerance=tolerance,
        )
        conditions = level_conditions(checksum, below, acceptance, tolerance)
        pilots[pilot_name(lattice, **conditions)] = plan._asdict()
        below = lattice
    return pilots


def _make_pilots() -> None:
    pilots: dict[str, Any] = {}
    for theory, dim, model_name in _PILOTED_THEORIES:
        ladder: Any = phi4rg.shipped_ladder(theory, dim)
        critical_theory = theory.replace(kappa=ladder.kappa_critical)
        pilots |= _root_pilots(critical_theory, dim, ladder)
        pilots |= _level_pilots(critical_theory, dim, phi4rg.load_model(model_name))
    write_document(PILOTS, {"pilots": pilots})


def main() -> None:
    """Make what the command line names, or everything if it names nothing."""
    # Training takes its coarse couplings from the ladders, and the pilots need the models.
    known_names = [*_LADDERS, *_MODELS, "pilots"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known_names))
    parser.add_argument("--work", type=Path, default=Path("runs/pretrain"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known_names):
        parser.error(f"there is no {min(unknown)}; use {', '.join(known_names)}")

    phi4rg.set_up_backend()
    for name in arguments.names or known_names:
        if name in _LADDERS:
            _make_ladder(name)
        elif name in _MODELS:
            _make_model(name, arguments.work)
        else:
            _make_pilots()


if __name__ == "__main__":
    main()
