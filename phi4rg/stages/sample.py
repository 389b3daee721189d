"""stage=sample: an exact ensemble, from Markov chains on the lattice itself."""

from phi4rg.analysis import plots
from phi4rg.jobs.job import Job
from phi4rg.jobs.recording import store_stream
from phi4rg.records import Summary
from phi4rg.results.outlines import summarize
from phi4rg.streams.summary import outline_of
from phi4rg.tuning.planning import make_plan


def run(job: Job) -> Summary:
    """Plan the chains, store their stream, and report it."""
    plan = make_plan(job)
    columns = store_stream(job, plan)
    if columns is None:  # another process reports
        return {}
    summary = summarize(outline_of(plan), columns, job.stopwatch.seconds)

    (level,) = summary["levels"]
    job.draw("history", plots.history, columns[plan.top.L], of=level)
    job.draw_measurements(level)
    return summary
