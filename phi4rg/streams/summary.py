"""The summary of what was drawn from a plan. A stream and a run on disk share it."""

from collections.abc import Mapping
from typing import Any

from phi4rg.analysis.checks import verdict
from phi4rg.analysis.summaries import cluster_entry, ladder_entry, level_entry
from phi4rg.analysis.systematics import quote_systematics
from phi4rg.engine.blocks import Columns
from phi4rg.engine.plan import LevelPlan, Plan
from phi4rg.engine.stopwatch import Stopwatch
from phi4rg.lattice.couplings import running_couplings
from phi4rg.records import LevelEntry, Named, Summary
from phi4rg.settings.request import Request
from phi4rg.store.documents import versions
from phi4rg.switch import fallback_note


def _how_it_was_made(level: LevelPlan) -> dict[str, Any]:
    """Return the entries that describe a level's updates. Fields from a file have none."""
    if level.rethermalization:
        return level.rethermalization._asdict() | level.lattice.sampler_entries
    if level.chains is None:
        return {}
    chain = level.chains._asdict()
    dt = chain.pop("dt")
    if level.hysteresis is not None:
        chain["hysteresis"] = level.hysteresis
    return {"dt": dt, **level.lattice.sampler_entries, "chain": chain}


def _entry_of(plan: Plan, level: LevelPlan, columns: Columns, seconds: float) -> LevelEntry:
    dim = level.lattice.dim
    couplings = running_couplings(level.couplings)
    entry = level_entry(
        columns, level.shape, dim, **couplings, **_how_it_was_made(level), seconds=seconds
    )
    if level.rethermalization and plan.cluster_sweeps:
        entry["cluster"] = cluster_entry(
            columns, level.shape, dim, plan.cluster_sweeps, plan.cluster_n
        )
    return entry


def _model_entry(plan: Plan) -> Named | None:
    if plan.model is None:
        return None
    from phi4rg.store.models import model_checksum  # an exact sample does not load Flax

    return Named(name=plan.model_name or "auto", checksum=model_checksum(plan.model))


def summarize(plan: Plan, columns: Mapping[int, Columns], stopwatch: Stopwatch) -> Summary:
    """Estimate each level's observables from its `columns`, quote their errors, and check them."""
    levels = [
        (_entry_of(plan, level, columns[level.L], stopwatch.total(level.L)), columns[level.L])
        for level in plan.levels
    ]
    entries = [entry for entry, _ in levels]
    theory = plan.top.theory
    dim = plan.top.lattice.dim
    if plan.ladder is None:
        return Summary(levels=entries) | verdict(levels, dim, theory)
    quote_systematics(levels, theory, plan.ladder)
    ladder = ladder_entry(plan.ladder, [level.L for level in plan.levels], plan.rungs)
    summary = Summary(levels=entries, ladder=ladder, model=_model_entry(plan))
    return summary | verdict(levels, dim, theory, ladder, notes=plan.notes)


def with_heading(request: Request, results: Summary) -> Summary:
    """Complete the results of any stage with what every run states of itself."""
    settings = request.settings
    # kappa may be `critical` here, and each level has its own.
    couplings = {name: value for name, value in request.couplings.items() if name != "kappa"}
    heading: Any = {"stage": settings.stage, "dim": settings.dim, **couplings}
    heading |= {"seed": settings.seed, "versions": versions(), "warnings": []}

    code = {
        key: Named(name=code.name, checksum=code.checksum) for key, code in request.code.items()
    }
    code = results.get("code", {}) | code  # an analysis takes over the observables of its input
    if code:
        heading["code"] = code

    notes = [*request.notes, *results.get("notes", [])]
    if settings.fast and fallback_note():
        notes.append(str(fallback_note()))
    summary = heading | results | {"notes": notes}
    return summary | {"code": code} if code else summary
