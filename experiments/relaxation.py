"""Measure how the error of a raw proposal decays under rethermalization.

Command: python -m experiments.paper quick relaxation domains
"""

import jax
import numpy as np

import phi4rg
from experiments.actions import CRITICAL_THEORY
from experiments.study import Row, Study
from phi4rg.analysis import plots
from phi4rg.analysis.means import mean_of
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice, Walkers
from phi4rg.samplers.sampler import Sampler
from phi4rg.tuning import level_pilot

Curve = list[Row]  # a row for each of the `_MEASURED_SWEEPS`

_MEASURED_SWEEPS = (0, 1, 2, 4, 8, 16, 32, 64, 128)
_WARM_UP_SWEEPS = 16  # whole-lattice HMC relaxes its accept/reject step for so long
_PAPER_DOMAIN_SIDE = 8
_TARGET_ACCEPTANCE = 0.8
_ROOT_SIZE = 16


def _parents(study: Study, size: int) -> np.ndarray:
    """Return well rethermalized fields of this size. Each size has about as many sites in all."""
    sites = study.pick(2**18, 2**21)
    upscaled_sizes = study.pick((32, 64), (32, 64, 128, 256, 512, 1024))
    counts = {side: max(6, sites // side**2) for side in upscaled_sizes}
    run = study.run(
        "parents",
        "cascade",
        L=upscaled_sizes[-1],
        n=sites // _ROOT_SIZE**2,
        seed=5,
        cascade={"root_L": _ROOT_SIZE, "sweeps": 64, "n_at": counts},
        store="all",
    )
    return run.fields(size)[:]


def raw_proposals(study: Study, model_name: str, size: int, sampler: Sampler) -> list[Walkers]:
    """Upscale critical fields to this size, and return them as walkers that are ready to sweep."""
    coarse = _parents(study, size // 2)
    model = phi4rg.load_model(model_name)
    theory = CRITICAL_THEORY[2]
    lattice = Lattice(size, 2, theory, sampler)
    key = jax.random.key(6)
    return level_pilot.proposals(key, coarse, len(coarse), model, theory, lattice, Devices())


def piloted_step_size(batch: list[Walkers]) -> float:
    """Return the dt of 80% acceptance, as a pilot finds it. The fields stay as they are."""
    walkers = batch[0]
    guess = walkers.lattice.first_step_size
    count = len(walkers.fields)
    return level_pilot.step_size_for_proposals(walkers, guess, _TARGET_ACCEPTANCE, count)


def _measure_curve(study: Study, model_name: str, size: int, sampler: Sampler) -> Curve:
    """Follow the action density, and <phi dS/dphi> - 1, which is zero in equilibrium."""
    batch = raw_proposals(study, model_name, size, sampler)
    dt = piloted_step_size(batch)
    curve = []
    sweeps_done = 0
    for sweeps in _MEASURED_SWEEPS:
        warm_up = max(0, _WARM_UP_SWEEPS - sweeps_done)
        for walkers in batch:
            walkers.advance(dt, sweeps - sweeps_done, warm_up=warm_up)
        sweeps_done = sweeps
        measurements = [walkers.measure() for walkers in batch]
        row: Row = {"L": size, "dt": dt, "sweeps": sweeps}
        for name in ("action_density", "sd_phi"):
            values = np.concatenate([columns[name] for columns in measurements])
            row[name] = phi4rg.estimate(mean_of(values))
        curve.append(row)
    return curve


def _curve(study: Study, model_name: str, size: int, sampler_name: str) -> Curve:
    """Return the curve of one model and one sampler, on domains of the paper's size."""
    sampler = Sampler(sampler_name, domain=_PAPER_DOMAIN_SIDE)
    name = f"relaxation-{model_name}-{sampler_name}-{size}"
    return study.cached(name, _measure_curve, study, model_name, size, sampler)


def _draw(study: Study, name: str, curves_by_title: dict[str, dict[str, Curve]]) -> None:
    """Draw a panel for each title, with the action density of each of its labelled curves."""
    figure, panels = plots.panels(1, len(curves_by_title), (5.0, 3.6))
    for axes, (title, curves) in zip(panels, curves_by_title.items(), strict=True):
        for label, curve in curves.items():
            sweeps = [row["sweeps"] for row in curve]
            action_densities = [row["action_density"] for row in curve]
            plots.draw_estimates(axes, sweeps, action_densities, fmt="o-", label=label)
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set(title=title, xlabel="sweeps", ylabel="action density", xlim=(-0.2, 160))
        axes.legend(fontsize="small", ncols=2)
    for axes in panels[1:]:
        axes.sharey(panels[0])
    panels[0].autoscale(axis="y")
    study.figure(name, figure)


def against_size(study: Study) -> None:
    """Follow DD-HMC at each L, after the paper's kind of flow and after the default kind."""
    sizes = study.pick((32, 128), (32, 64, 128, 256, 512, 1024, 2048))
    curves_by_title = {}
    rows: list[Row] = []
    for model_name in ("paper-2d", "joint-2d"):
        curves = {f"L={size}": _curve(study, model_name, size, "ddhmc") for size in sizes}
        curves_by_title[model_name] = curves
        for curve in curves.values():
            rows += [{"model": model_name} | row for row in curve]
    study.table("relaxation", rows)
    _draw(study, "relaxation", curves_by_title)


def full_volume_against_domains(study: Study) -> None:
    """Compare DD-HMC with whole-lattice HMC, which needs a smaller dt as L grows."""
    curves_by_title = {}
    rows: list[Row] = []
    for size in study.pick((32, 128), (32, 128, 512)):
        curves = {name: _curve(study, "paper-2d", size, name) for name in ("hmc", "ddhmc")}
        curves_by_title[f"L={size}"] = curves
        for sampler_name, curve in curves.items():
            rows += [{"sampler": sampler_name} | row for row in curve]
    study.table("domains", rows)
    _draw(study, "domains", curves_by_title)
