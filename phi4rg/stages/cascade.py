"""stage=cascade: roots, then upscale, rethermalize and measure at each level."""

from typing import Any

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.summaries import ladder_entry
from phi4rg.analysis.systematics import quote_systematics
from phi4rg.lattice.ising import scales
from phi4rg.records import Named, Summary
from phi4rg.runtime import prerequisites
from phi4rg.runtime.job import Job
from phi4rg.runtime.tower import Tower
from phi4rg.settings.rungs import choose_roots, choose_rungs
from phi4rg.store.levels import level_folder, read_previews
from phi4rg.store.models import load_model, model_checksum

_UNCALIBRATED = (
    "This model is not calibrated. After a few sweeps its specific heat may be a few percent off, "
    "and chi may drift. The default model of a new run is, and so is one of a full training."
)


def run(job: Job) -> Summary:
    """Match the couplings, fix each level's settings, then compute whatever the folder lacks."""
    r, s = job.request, job.settings
    prerequisites.announce(job)
    ladder, theory = prerequisites.ladder(job), prerequisites.theory(job)
    choose_roots(r, ladder)
    rungs, theories, notes = choose_rungs(r, theory, ladder)
    job.say(*r.notes, *notes)
    model: Any = load_model(prerequisites.model(job)) if rungs[1:] else None
    if model and model.flow.slope is None and scales(s.dim):
        notes.append(_UNCALIBRATED)

    tower = Tower(job, theories, model)
    tower.build()
    if not job.team.leads:
        return {}

    levels, matching = tower.levels(), ladder_entry(ladder, tower.sizes, rungs)
    quote_systematics(levels, theory, ladder)
    entries, top = [entry for entry, _ in levels], levels[-1][0]
    pictures = {size: read_previews(level_folder(job.out, size)) for size in tower.sizes}
    job.draw("tower", plots.tower, pictures, of=top)
    job.draw("invariants", plots.invariants, {"cascade": entries}, s.dim, of=top)
    if "correlator" in top:
        job.draw("correlator", plots.two_point, top, of=top)
    used = Named(name=s.model or "auto", checksum=model_checksum(model)) if model else None
    summary = Summary(levels=entries, ladder=matching, model=used)
    return summary | verdict(levels, s.dim, theory, matching, notes=notes)
