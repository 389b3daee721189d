"""What a summary takes from a request and from its plan. A stream and a run on disk share it."""

from typing import Any

from phi4rg.analysis.checks.base import failed
from phi4rg.engine.plan import LevelPlan, Plan
from phi4rg.lattice.couplings import COMPONENTS
from phi4rg.records import Named, Summary
from phi4rg.results.outlines import LevelOutline, Outline
from phi4rg.settings.request import Request
from phi4rg.store.accuracy import accuracy_to_json
from phi4rg.store.documents import versions
from phi4rg.store.ladders import ladder_to_json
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


def _outline_of_level(plan: Plan, level: LevelPlan) -> LevelOutline:
    outline = LevelOutline(
        shape=list(level.shape), couplings=level.couplings, entries=_how_it_was_made(level)
    )
    if level.accuracy:
        outline["entries"]["trial_sweeps"] = round(level.trial_sweeps, 3)
        outline["accuracy"] = accuracy_to_json(level.accuracy)
    if level is plan.top and plan.critical_minutes:
        outline["entries"]["critical_minutes"] = plan.critical_minutes
    if level.rethermalization and plan.cluster_sweeps:
        outline["cluster"] = {"sweeps": plan.cluster_sweeps, "most": plan.cluster_n}
    return outline


def _model_entry(plan: Plan) -> Named | None:
    if plan.model is None:
        return None
    from phi4rg.store.models import model_checksum  # an exact sample does not load Flax

    return Named(name=plan.model_name or "auto", checksum=model_checksum(plan.model))


def outline_of(plan: Plan) -> Outline:
    """Return what `summarize` needs to know of a plan."""
    levels = [_outline_of_level(plan, level) for level in plan.levels]
    outline = Outline(levels=levels, notes=list(plan.notes))
    if plan.ladder is not None:
        outline["ladder"] = ladder_to_json(plan.ladder)
        outline["rungs"] = [list(rung) for rung in plan.rungs]
        outline["model"] = _model_entry(plan)
        outline["shipped_ladder"] = plan.shipped_ladder
    if plan.critical_mass:
        outline["critical_mass"] = plan.critical_mass
    if plan.critical:
        outline["critical"] = list(plan.critical)
    if plan.precision:
        outline["precision"] = dict(plan.precision)
        outline["largest_n"] = plan.top.n
    return outline


def heading_of(request: Request) -> Summary:
    """Return what every run states of itself, whatever its stage."""
    settings = request.settings
    # kappa may be `critical` here, and each level has its own.
    couplings = {name: value for name, value in request.couplings.items() if name != "kappa"}
    heading: Any = {"stage": settings.stage, "dim": settings.dim, **couplings}
    heading[COMPONENTS] = settings.components
    heading |= {"seed": settings.seed, "versions": versions(), "warnings": []}

    if convention := request.convention:
        heading["convention"] = convention
    if request.code:
        heading["code"] = {
            key: Named(name=code.name, checksum=code.checksum) for key, code in request.code.items()
        }
    heading["notes"] = list(request.notes)
    if settings.fast and fallback_note():
        heading["notes"].append(str(fallback_note()))
    if request.warnings:
        heading["checks"] = [failed(text).entry("settings") for text in request.warnings]
    return heading
