"""How the error of a raw proposal decays under rethermalization."""

import jax
import numpy as np

import phi4rg
from experiments.study import Row, Study
from phi4rg.analysis import plots
from phi4rg.analysis.means import mean_of
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice, Walkers
from phi4rg.samplers.sampler import Sampler
from phi4rg.tuning import level_pilot

SWEEPS = (0, 1, 2, 4, 8, 16, 32, 64, 128)


def proposals(study: Study, model: str, size: int, sampler: Sampler) -> list[Walkers]:
    """Raw proposals from equilibrated fields of half the size, a few million sites in all."""
    sites, top = study.pick((2**18, 64), (2**21, 1024))
    fewer = {k: max(6, sites // k**2) for k in (32, 64, 128, 256, 512, 1024) if k <= top}
    settings = {"L": top, "n": sites // 16**2, "seed": 5, "store": "all"}
    cascade = {"root_L": 16, "sweeps": 64, "n_at": fewer}
    coarse = study.run("parents", "cascade", cascade=cascade, **settings).fields(size // 2)[:]
    theory, flow = phi4rg.Theory(), phi4rg.load_model(model)
    lattice, key = Lattice(size, 2, theory, sampler), jax.random.key(6)
    return level_pilot.proposals(key, coarse, len(coarse), flow, theory, lattice, Devices())


def step_size(batch: list[Walkers]) -> float:
    """The dt of 80% acceptance, as a pilot finds it."""
    first = batch[0]
    return level_pilot.step_size_for_proposals(first, first.lattice.first_step_size, 0.8, len(first.fields))


def _curve(batch: list[Walkers]) -> list[Row]:
    """The action density and the identity <phi dS/dphi> - 1, after each number of sweeps."""
    dt, rows, size = step_size(batch), list[Row](), batch[0].lattice.size
    for before, done in zip((0, *SWEEPS), SWEEPS, strict=False):
        for walkers in batch:
            walkers.advance(dt, done - before, warm_up=max(0, 16 - before))
        measured = [walkers.measure() for walkers in batch]
        rows.append({"L": size, "dt": dt, "sweeps": done})
        for name in ("action_density", "sd_phi"):
            rows[-1][name] = phi4rg.estimate(mean_of(np.concatenate([x[name] for x in measured])))
    return rows


def _draw(study: Study, name: str, panels: dict[str, dict[str, list[Row]]]) -> None:
    figure, axes = plots.panels(1, len(panels), (5.0, 3.6))
    for own, (title, curves) in zip(axes, panels.items(), strict=True):
        for label, rows in curves.items():
            results = [row["action_density"] for row in rows]
            plots.draw_estimates(own, [r["sweeps"] for r in rows], results, fmt="o-", label=label)
        own.set_xscale("symlog", linthresh=1, linscale=0.4)
        own.set(title=title, xlabel="sweeps", ylabel="action density", xlim=(-0.2, 160))
        own.legend(fontsize="small", ncols=2)
    for own in axes[1:]:
        own.sharey(axes[0])
    axes[0].autoscale(axis="y")
    study.figure(name, figure)


def _kept(study: Study, model: str, size: int, sampler: str) -> list[Row]:
    name = f"relaxation-{model}-{sampler}-{size}"
    papers = Sampler(sampler, domain=8)
    return study.keep(name, lambda: _curve(proposals(study, model, size, papers)))


def against_size(study: Study) -> None:
    """DD-HMC at each L, after the paper's kind of flow and after the default one."""
    sizes = study.pick((32, 128), (32, 64, 128, 256, 512, 1024, 2048))
    panels = {
        model: {f"L={size}": _kept(study, model, size, "ddhmc") for size in sizes}
        for model in ("paper-2d", "joint-2d")
    }
    rows = [
        {"model": m} | row for m, curves in panels.items() for c in curves.values() for row in c
    ]
    study.table("relaxation", rows)
    _draw(study, "relaxation", panels)


def full_volume_against_domains(study: Study) -> None:
    """Whole-lattice HMC needs a smaller dt as L grows, and so more trajectories."""
    sizes = study.pick((32, 128), (32, 128, 512))
    panels = {
        f"L={size}": {s: _kept(study, "paper-2d", size, s) for s in ("hmc", "ddhmc")}
        for size in sizes
    }
    rows = [
        {"sampler": s} | row for curves in panels.values() for s, c in curves.items() for row in c
    ]
    study.table("domains", rows)
    _draw(study, "domains", panels)
