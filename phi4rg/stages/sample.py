"""stage=sample: an ensemble from Markov chains on the lattice itself."""

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.records import Summary
from phi4rg.runtime import prerequisites
from phi4rg.runtime.chains import Sampled
from phi4rg.runtime.job import Job
from phi4rg.runtime.recording import Recorder


def run(job: Job) -> Summary:
    """Plan the chains, then draw whatever the folder lacks."""
    s, recorder, theory = job.settings, Recorder(job), prerequisites.theory(job)
    lattice = job.lattice(s.L, theory, job.request.sampler)
    chains = Sampled(recorder, lattice, dt=s.hmc.dt, acceptance=s.hmc.acceptance)
    recorder.open(lattice.shape, s.n, chains.columns, theory)
    recorder.drain(recorder.record(s.L, chains.blocks()))
    if not job.team.leads:
        return {}

    entry, columns = recorder.level(s.L, **chains.described)
    job.draw("history", plots.history, columns, of=entry)
    if "correlator" in entry:
        job.draw("correlator", plots.two_point, entry, of=entry)
    return Summary(levels=[entry]) | verdict([(entry, columns)], s.dim, theory)
