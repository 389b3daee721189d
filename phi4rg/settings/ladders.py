"""Whether a run's ladder is a running one, in which each level has its own lam, or a fixed one."""

from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import differing_couplings, family_of
from phi4rg.settings.request import Request
from phi4rg.store.folder import RunFolder
from phi4rg.store.ladders import shipped_ladder
from phi4rg.store.trajectories import trajectory_for

_KEY = "matching.running"


def _has_running_model(request: Request) -> bool:
    """Whether the given model doubles the standard action at another lam, not its own theory."""
    if request.card:
        return request.card.coarse_lam is not None
    flow = request.model_in_memory.flow if request.has_model else None
    return getattr(flow, "critical_ratio", None) is not None


def _why_it_cannot_run(request: Request) -> str | None:
    """Return what ties all levels to one theory, if anything does."""
    settings = request.settings
    trajectory = trajectory_for(request.family, settings.dim)
    if trajectory is None:
        with_components = " with several components" if settings.components > 1 else ""
        return f"no RG trajectory is known in dim={settings.dim}{with_components}"
    if not differing_couplings(request.family, trajectory.fixed_point.family):
        return "this theory is the one that the coarser levels of all others approach"
    if settings.stage == "tune":
        return "stage=tune fits a kernel between two lattices of one theory"
    trains = settings.stage == "train" or not request.has_model
    if request.kernel and not request.has_model:
        return f"the sum of kernel={settings.kernel} fixes how the field is rescaled"
    if trains and settings.train.joint is False:
        return "train.joint=false tunes a kernel between two lattices of one theory"
    if settings.stage == "train" and (settings.coarse.input or settings.coarse.kappa is not None):
        return "the coarse keys give a coarse lattice of the same theory"
    if settings.stage == "cascade" and request.card and not _has_running_model(request):
        return f"model={settings.model} was trained between two lattices of one theory"
    return None


def _prefers_running(request: Request) -> bool:
    """Return what `auto` means where both kinds of ladder are possible."""
    settings = request.settings
    if _has_running_model(request):
        return True
    brings_its_own = request.has_model or request.upscaler
    if (
        settings.stage != "cascade"
        or brings_its_own
        or shipped_ladder(request.family, settings.dim)
    ):
        return False
    if roots := request.inputs.get("input"):
        stated_family = family_of(request.family | roots.known)
        return bool(differing_couplings(stated_family, request.family))
    # A run that was begun with a fixed ladder keeps it.
    begun_with = RunFolder(Path(settings.out)).identity if settings.out else {}
    return not begun_with or bool(begun_with.get(_KEY))


def with_kind_of_ladder(request: Request) -> Request:
    """Settle `matching.running`, once any kernel, model and roots are open.

    Where `auto` means a fixed ladder it is left as it is, which keeps it out of the run's identity.
    """
    settings = request.settings
    obstacle = _why_it_cannot_run(request)
    if settings.matching.running and obstacle:
        raise UserError(f"{_KEY}=true is not possible, since {obstacle}; leave it out")
    can_run = obstacle is None and settings.matching.running is not False
    if settings.stage == "cascade" and _has_running_model(request) and not can_run:
        raise UserError(
            f"model={settings.model} doubles a coarser theory with another lam, which this run's "
            f"levels do not have, since {obstacle or f'it has {_KEY}=false'}; give model=auto"
        )
    if can_run and _prefers_running(request):
        return request.with_settings({_KEY: True})
    return request
