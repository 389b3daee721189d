"""Make what is in phi4rg/pretrained: `python -m experiments.pretrain [NAME ...]`."""

import argparse
import dataclasses
import shutil
import statistics
from pathlib import Path
from typing import Any

import jax

import phi4rg
from experiments import anchoring
from experiments.study import Study
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.rg.ladder import Rung
from phi4rg.settings.levels import DEFAULT_ROOT
from phi4rg.settings.schema import SETTINGS
from phi4rg.store.files import write_document
from phi4rg.store.ladders import PRETRAINED, save_ladder
from phi4rg.store.models import model_checksum
from phi4rg.tuning.chain_pilot import pilot_chains
from phi4rg.tuning.level_pilot import LARGEST_PILOTED_VOLUME, pilot_field_count, pilot_level
from phi4rg.tuning.shipped_pilots import PILOTS, level_conditions, pilot_name
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE

# The anchors are the paper's critical point, and that of the reference table in three dimensions.
# experiments.critical gives their errors.
LADDERS: dict[str, dict[str, Any]] = {
    "ladder-2d": {"lam": 1.0, "dim": 2, "n": 16000, "anchor": Rung(0.340301, 7e-6)},
    "ladder-3d": {"lam": 1.1, "dim": 3, "n": 12000, "anchor": Rung(0.1875483, 7e-6)},
    "ladder-improved-2d": {"lam": phi4rg.Action(hop2=-0.0625), "dim": 2, "n": 16000},
}
_RAW = {"calibration": 0}
MODELS: dict[str, dict[str, Any]] = {
    "joint-2d": {"n": 20000, "train": {"steps": 16000, "batch": 16} | _RAW},
    "paper-2d": {"kernel": "paper"},
    "joint-3d": {"experiment": "critical3d", "train": _RAW},
    "improved-2d": {
        "experiment": "improved",
        "model": "joint-2d",
        "n": 12000,
        "train": {"steps": 8000, "batch": 16} | _RAW,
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
# These are then calibrated so many times more, on other cascades.
REFINED = {"calibrated-2d": 2}
PILOTED = (
    (phi4rg.Theory(), 2, "calibrated-2d"),
    (phi4rg.Theory(lam=1.1), 3, "calibrated-3d"),
    (phi4rg.Action(hop2=-0.0625), 2, "calibrated-improved-2d"),
)
_PILOT_SEEDS = 3


def _ship(name: str, out: Path, settings: dict[str, Any]) -> None:
    run = phi4rg.run_stage("train", out=out, **settings)
    shutil.rmtree(PRETRAINED / name, ignore_errors=True)
    shutil.copytree(run.path / "model", PRETRAINED / name)
    print(phi4rg.report(run.summary))


def _pilots(theory: phi4rg.Action, dim: int, name: str) -> dict[str, Any]:
    """Those of both roots with either sampler, and of every level above that has its own."""
    key, devices, model, found = jax.random.key(0), Devices(), phi4rg.load_model(name), {}
    aims = [SETTINGS[key].default for key in ("hmc.acceptance", "cascade.tolerance")]
    ladder: Any = phi4rg.shipped_ladder(theory, dim)
    theory = theory.replace(kappa=ladder.kappa_critical)
    for size in (DEFAULT_ROOT[dim] // 2, DEFAULT_ROOT[dim]):
        sampler = phi4rg.Sampler(ladder.cheapest(size)[1] if len(ladder.family) > 1 else "wolff")
        root = Lattice(size, dim, theory, sampler)
        plans = [pilot_chains(jax.random.key(seed), root, devices) for seed in range(_PILOT_SEEDS)]
        found[pilot_name(root, acceptance=DEFAULT_ACCEPTANCE)] = {
            "dt": round(statistics.mean(plan.dt for plan in plans), 4),
            "tau_int": round(statistics.mean(plan.tau_int or 0 for plan in plans), 2),
        }
    below = Lattice(DEFAULT_ROOT[dim] // 2, dim, theory, phi4rg.Sampler())
    fields = phi4rg.sample(key, theory, below.size, pilot_field_count(below.volume << dim), dim)
    while (
        lattice := dataclasses.replace(below, size=2 * below.size)
    ).volume <= LARGEST_PILOTED_VOLUME:
        own = {"dt": lattice.first_step_size, "adapt_to": aims[0], "tolerance": aims[1]}
        pilot, fields = pilot_level(
            key, fields, model, theory, lattice, devices, sweeps=None, **own
        )
        found[pilot_name(lattice, **level_conditions(model_checksum(model), below, *aims))] = (
            pilot._asdict()
        )
        below = lattice
    return found


def make(name: str, work: Path) -> None:
    """Replace one shipped file or folder."""
    if name in LADDERS:
        ladder = phi4rg.find_ladder(jax.random.key(0), **LADDERS[name])
        save_ladder(PRETRAINED / f"{name}.json", ladder)
        print(ladder)
        return
    if name == "pilots":
        found = {k: x for arguments in PILOTED for k, x in _pilots(*arguments).items()}
        write_document(PILOTS, {"pilots": found})
        return
    _ship(name, work / name, MODELS[name])
    for seed in range(1, 1 + REFINED.get(name, 0)):
        _ship(name, work / f"{name}-{seed}", MODELS[name] | {"model": name, "seed": seed})
    if name == anchoring.MODEL:
        anchoring.anchor(Study(True, work, work))


def main() -> None:
    """The ladders come first: training takes the coarse coupling from them."""
    known = [*LADDERS, *MODELS, "pilots"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--work", type=Path, default=Path("runs/pretrain"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"there is no {min(unknown)}; use {', '.join(known)}")
    phi4rg.set_up_backend()
    for name in arguments.names or known:
        make(name, arguments.work)


if __name__ == "__main__":
    main()
