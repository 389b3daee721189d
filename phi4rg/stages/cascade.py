"""stage=cascade: exact roots, which are doubled up to L."""

from phi4rg.analysis import plots
from phi4rg.jobs.job import Job
from phi4rg.jobs.recording import store_stream
from phi4rg.records import Summary
from phi4rg.results.outlines import summarize
from phi4rg.store.levels import level_folder, read_previews
from phi4rg.streams.summary import outline_of
from phi4rg.tuning.planning import make_plan


def run(job: Job) -> Summary:
    """Plan the levels, store their stream, and report it."""
    plan = make_plan(job)
    columns = store_stream(job, plan)
    if columns is None:  # another process reports
        return {}
    summary = summarize(outline_of(plan), columns, job.stopwatch.seconds)

    levels = summary["levels"]
    top = levels[-1]
    components = job.settings.components
    pictures = {size: read_previews(level_folder(job.out, size)) for size in columns}
    job.draw("tower", plots.tower, pictures, components, of=top)
    job.draw(
        "invariants", plots.invariants, {"cascade": levels}, job.settings.dim, components, of=top
    )
    job.draw_measurements(top)
    return summary
