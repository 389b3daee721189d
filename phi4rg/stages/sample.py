"""stage=sample: an ensemble from Markov chains on the lattice itself."""

from typing import Any

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.summaries import level_entry
from phi4rg.drivers.chains import ChainPlan, draw, plan_chains
from phi4rg.drivers.walkers import COLUMNS, Lattice
from phi4rg.stages import prerequisites
from phi4rg.stages.job import Job
from phi4rg.stages.recording import Recorder
from phi4rg.store.figures import save_figure


def chain_plan(job: Job, lattice: Lattice, **trajectory: Any) -> ChainPlan:
    """The `sample` keys, with those left at auto measured on pilot chains."""
    r = job.request

    def measure() -> dict[str, Any]:
        with job.progress(f"measuring tau_int at L={lattice.size}", None) as bar:
            return plan_chains(
                job.key,
                lattice,
                job.devices,
                burn_in=r.optional("sample.burn_in"),
                thin=r.optional("sample.thin"),
                length=r.optional("sample.chain_length"),
                tick=bar.update,
                **trajectory,
            )._asdict()

    return ChainPlan(**job.decide("chains", measure))


def chain_settings(lattice: Lattice, plan: ChainPlan) -> dict[str, Any]:
    """What the summary says of a level that was sampled directly."""
    chain = {name: value for name, value in plan._asdict().items() if name != "dt"}
    return {"dt": plan.dt, "sampler": lattice.sampler.name, "chain": chain}


def run(job: Job) -> dict[str, Any]:
    """Plan the chains, then draw whatever the folder lacks."""
    r, recorder, kappa = job.request, Recorder(job), prerequisites.kappa(job)
    size = r["L"]
    lattice = Lattice(size, r["dim"], job.theory(kappa), job.sampler)
    with recorder.stopwatch.at(size):
        plan = chain_plan(job, lattice, dt=r.optional("hmc.dt"), acceptance=r["hmc.acceptance"])
    recorder.open(size, r["n"], COLUMNS, {"kappa": kappa})
    stored = recorder.writers[size].stored
    blocks = draw(job.key, lattice, plan, job.devices, recorder.wanted(size), stored)
    recorder.drain(recorder.record(size, blocks))
    if not job.team.leads:
        return {}

    columns = recorder.columns(size)
    settings = chain_settings(lattice, plan) | {"seconds": recorder.seconds(size)}
    entry = level_entry(columns, size, r["dim"], kappa, **settings)
    if r["plots"]:
        save_figure(plots.history(columns), job.out / "history.png")
    return {"levels": [entry]} | verdict([(entry, columns)], r["dim"], r["lam"])
