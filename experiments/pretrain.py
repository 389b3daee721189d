"""Make the ladders, the default models and the pilots in phi4rg/pretrained, replacing those there.

The other models there have been released, so their weights stay. Their accuracy and their figures
of merit are measured again. Everything together takes about three hours on two cores.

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
from experiments.actions import CRITICAL_KAPPA, CRITICAL_THEORY, IMPROVED_HOP2, VECTOR_THEORY
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.couplings import is_standard_action
from phi4rg.results.runs import Run
from phi4rg.rg.ladder import Ladder, Rung
from phi4rg.settings.levels import DEFAULT_ROOT
from phi4rg.settings.schema import SETTINGS
from phi4rg.store.accuracy import ACCURACY
from phi4rg.store.cards import CARD
from phi4rg.store.documents import read_document, write_document, write_json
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
# Those of several components are anchored at the critical points of their presets. Those come
# without errors, so this one is assumed.
_VECTOR_ANCHOR_ERROR = 2e-5
# The arguments of `find_ladder`.
_LADDERS: dict[str, dict[str, Any]] = {
    "ladder-2d": {"lam": 1.0, "dim": 2, "n": 64000, "anchor": _ANCHORS[2]},
    "ladder-3d": {"lam": 1.1, "dim": 3, "n": 48000, "anchor": _ANCHORS[3]},
    "ladder-improved-2d": {"lam": phi4rg.Action(hop2=IMPROVED_HOP2), "dim": 2, "n": 16000},
}
for _name, _theory in VECTOR_THEORY.items():
    _anchor = Rung(float(_theory.kappa), _VECTOR_ANCHOR_ERROR)
    _LADDERS[f"ladder-{_name}"] = {"lam": _theory, "dim": 3, "n": 16000, "anchor": _anchor}
# This ladder finds its kappa_cr itself, and that number is part of the identity of every run with
# experiment=improved. With another one those could not be resumed, so it is made only if named.
_ONLY_IF_NAMED = ("ladder-improved-2d",)

_THEORY_2D: dict[str, Any] = {}
_THEORY_3D: dict[str, Any] = {"experiment": "critical3d"}
_IMPROVED: dict[str, Any] = {"experiment": "improved", "sample": {"thin": 12}}
_TRAINING_FIELDS = 2500  # with no training steps, they serve only for the Fisher matrix


class _Default(NamedTuple):
    """How stage=train makes a default model.

    Attributes:
        theory: the settings of its theory.
        start: the model of maximum likelihood that is calibrated, or None to train one first.
        calibration: `train.calibration`.
        accuracy_n: `accuracy.n`.
    """

    theory: dict[str, Any]
    start: str | None
    calibration: int
    accuracy_n: int


_DEFAULTS = {
    "corrected-2d": _Default(_THEORY_2D, "joint-2d", calibration=12000, accuracy_n=131072),
    "corrected-3d": _Default(_THEORY_3D, "joint-3d", calibration=4000, accuracy_n=16384),
    "corrected-improved-2d": _Default(_IMPROVED, "improved-2d", calibration=1600, accuracy_n=65536),
    "xy": _Default({"experiment": "xy"}, None, calibration=400, accuracy_n=4096),
    "heisenberg": _Default({"experiment": "heisenberg"}, None, calibration=400, accuracy_n=4096),
    "chiral": _Default({"experiment": "chiral"}, None, calibration=800, accuracy_n=4096),
}
# The released models, with their theories and the `accuracy` keys of their measurement.
_RELEASED: dict[str, dict[str, Any]] = {
    "calibrated-2d": _THEORY_2D | {"accuracy": {"n": 8192}},
    "calibrated-3d": _THEORY_3D,
    "calibrated-improved-2d": _IMPROVED | {"accuracy": {"n": 16384}},
    "joint-2d": _THEORY_2D | {"accuracy": {"n": 8192}},
    "joint-3d": _THEORY_3D,
    "improved-2d": _IMPROVED | {"accuracy": {"n": 16384}},
    "paper-2d": _THEORY_2D | {"accuracy": {"n": 8192, "sweeps": 256}},
}
_FIGURES_OF_MERIT = ("held_out_loss", "roots", "log_w", "raw_action_density")


class _PilotedTheory(NamedTuple):
    """A theory whose pilots are shipped. Its kappa is replaced by its ladder's critical one."""

    theory: phi4rg.Action
    dim: int
    model_name: str


_PILOTED_THEORIES = (
    _PilotedTheory(CRITICAL_THEORY[2], 2, "corrected-2d"),
    _PilotedTheory(CRITICAL_THEORY[3], 3, "corrected-3d"),
    _PilotedTheory(phi4rg.Action(hop2=IMPROVED_HOP2), 2, "corrected-improved-2d"),
)
_ROOT_PILOT_SEEDS = 3


def _make_ladder(name: str) -> None:
    ladder = phi4rg.find_ladder(jax.random.key(0), **_LADDERS[name])
    save_ladder(PRETRAINED / f"{name}.json", ladder)
    print(ladder, flush=True)


def _run_training(out: Path, start: str | None, calibration: int, **settings: Any) -> Run:
    """Run stage=train on a model without training steps, or else from scratch."""
    train = {"calibration": calibration}
    if start:
        train["steps"] = 0
        settings |= {"model": start, "n": _TRAINING_FIELDS}
    run = phi4rg.run_stage("train", out=out, train=train, **settings)
    print(phi4rg.report(run.summary, full=True), flush=True)
    return run


def _make_default(name: str, work: Path) -> None:
    theory, start, calibration, accuracy_n = _DEFAULTS[name]
    run = _run_training(work / name, start, calibration, accuracy={"n": accuracy_n}, **theory)
    shutil.rmtree(PRETRAINED / name, ignore_errors=True)
    shutil.copytree(run.path / "model", PRETRAINED / name)


def _measure_released(name: str, work: Path) -> None:
    """Store with a released model its accuracy, and the figures of merit of its weights."""
    run = _run_training(work / name, name, calibration=0, **_RELEASED[name])
    folder = PRETRAINED / name
    shutil.copyfile(run.path / "model" / ACCURACY, folder / ACCURACY)
    merit: Any = run.summary["train"]
    card = read_document(folder / CARD, "a model's description")
    card["training"] |= {figure: merit[figure] for figure in _FIGURES_OF_MERIT}
    write_json(folder / CARD, card)


def _root_pilots(theory: phi4rg.Action, dim: int, ladder: Ladder) -> dict[str, Any]:
    """Pilot the chains of the default roots and of those half as large, averaging over seeds."""
    devices = Devices()
    pilots = {}
    for size in (DEFAULT_ROOT[dim] // 2, DEFAULT_ROOT[dim]):
        _, cheapest_sampler = ladder.cheapest(size)
        sampler = phi4rg.Sampler("wolff" if is_standard_action(ladder.family) else cheapest_sampler)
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
        )
        conditions = level_conditions(checksum, below, acceptance)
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
    """Make what the command line names, or all the usual things if it names nothing."""
    # Training takes its coarse couplings from the ladders, and the pilots need the models.
    known_names = [*_LADDERS, *_DEFAULTS, "pilots", *_RELEASED]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known_names))
    parser.add_argument("--work", type=Path, default=Path("runs/pretrain"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known_names):
        parser.error(f"there is no {min(unknown)}; use {', '.join(known_names)}")

    phi4rg.set_up_backend()
    usual_names = [name for name in known_names if name not in _ONLY_IF_NAMED]
    for name in arguments.names or usual_names:
        if name in _LADDERS:
            _make_ladder(name)
        elif name in _DEFAULTS:
            _make_default(name, arguments.work)
        elif name in _RELEASED:
            _measure_released(name, arguments.work)
        else:
            _make_pilots()


if __name__ == "__main__":
    main()
