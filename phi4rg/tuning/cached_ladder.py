"""The matching of a theory: one that is shipped, or one that is measured and then cached."""

import dataclasses
from pathlib import Path
from typing import Any

from phi4rg.lattice.couplings import centre_of_region
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.rg import SHIPPED_STATISTICS
from phi4rg.rg.ladder import Ladder, Slowing
from phi4rg.rg.running import running_ladder, standard_ladder
from phi4rg.rg.trajectory import Trajectory
from phi4rg.settings.models import differing_from_model
from phi4rg.settings.request import Request
from phi4rg.store.documents import reporting_bad_entries
from phi4rg.store.ladders import ladder_from_json, ladder_to_json, shipped_ladder
from phi4rg.store.trajectories import (
    LATTICES_KIND,
    covering_trajectory,
    lattice_from_json,
    lattice_to_json,
    trajectory_for,
)
from phi4rg.tuning import critical_lattices, fixed_ladder
from phi4rg.tuning.cache_entries import cache_entry, cached_document
from phi4rg.tuning.context import Context

_PROGRESS_LABEL = "locating kappa_cr"
# One seed for all runs, since they share the result.
_SHARED_SEED = 0


def at_centre_of_region(request: Request) -> Request:
    """Return the request for the nearby theory whose running ladder and model this one shares."""
    return request.with_settings({"lam": centre_of_region(request["lam"])})


def _has_running_ladder(request: Request) -> bool:
    """A stage without coarser levels needs only kappa_cr, which a running ladder locates better."""
    settings = request.settings
    if settings.stage in ("cascade", "train", "tune"):
        return bool(settings.matching.running)
    has_fixed_ladder = shipped_ladder(request.family, settings.dim) is not None
    return not has_fixed_ladder and trajectory_for(request.family, settings.dim) is not None


def _coarse_lam_of_model(request: Request) -> float | None:
    """Return lam of the coarser level, if the run's model was trained for this theory with one."""
    card = request.card
    if card is None or request.interpolates_its_model or differing_from_model(request, card):
        return None
    return card.coarse_lam


def ladder_from_package(request: Request) -> Ladder | None:
    """Return the shipped ladder, unless a more precise one is asked for."""
    dim = request.settings.dim
    if request.settings.matching.n > SHIPPED_STATISTICS:
        return None
    if not _has_running_ladder(request):
        return shipped_ladder(request.family, dim)
    if trajectory := covering_trajectory(request.family, dim):
        return standard_ladder(trajectory, request["lam"], _coarse_lam_of_model(request))
    return None


def _fixed_ladder_file(request: Request) -> Path:
    depends_on = {"matching.n": request.settings.matching.n}
    return cache_entry(request, "ladder", depends_on) / "ladder.json"


def _lattices_file(request: Request) -> Path:
    depends_on = {"matching.n": request.settings.matching.n}
    return cache_entry(at_centre_of_region(request), "ladder", depends_on) / "lattices.json"


def has_to_match(request: Request) -> bool:
    """Whether the run's ladder is neither shipped nor in the cache."""
    path = _lattices_file(request) if _has_running_ladder(request) else _fixed_ladder_file(request)
    return not (ladder_from_package(request) or path.exists())


def _measured_fixed_ladder(context: Context, request: Request) -> Ladder:
    settings = request.settings

    def measure() -> dict[str, Any]:
        theory = request.theory(kappa=0)
        shipped = shipped_ladder(theory, settings.dim)
        anchor = shipped.critical if shipped and shipped.has_published_critical_point else None
        with context.progress(_PROGRESS_LABEL, fixed_ladder.TOTAL_PROGRESS) as bar:
            key = key_of_seed(_SHARED_SEED)
            n = settings.matching.n
            measured = fixed_ladder.find_ladder(key, theory, settings.dim, n, anchor, bar.update)
        return ladder_to_json(measured)

    path = _fixed_ladder_file(request)
    ladder = ladder_from_json(cached_document(request, path, "the ladder", measure), path)
    # On the trajectory kappa_cr is known better, and at weak coupling far better.
    trajectory = covering_trajectory(request.family, settings.dim)
    if trajectory is None or ladder.lam == trajectory.fixed_point.lam:
        return ladder
    on_trajectory = standard_ladder(trajectory, ladder.lam)
    located = dataclasses.replace(ladder, finite_sizes=on_trajectory.finite_sizes)
    return located.with_critical(on_trajectory.critical)


def _measured_running_ladder(
    context: Context, request: Request, trajectory: Trajectory
) -> Ladder | None:
    """Return the ladder at the centre of the run's region, or None if it is too weakly coupled."""
    settings = request.settings
    centre = at_centre_of_region(request)

    def measure() -> dict[str, Any]:
        with context.progress(_PROGRESS_LABEL, critical_lattices.TOTAL_PROGRESS) as bar:
            lattices, slowing = critical_lattices.lattices_to_match(
                key_of_seed(_SHARED_SEED),
                centre.theory(kappa=0).unpolarized(),
                settings.dim,
                settings.matching.n,
                bar.update,
            )
        return {"lattices": list(map(lattice_to_json, lattices)), "slowing": slowing}

    path = _lattices_file(request)
    document = cached_document(request, path, "the ladder", measure)
    with reporting_bad_entries(path, LATTICES_KIND):
        lattices = {entry["size"]: lattice_from_json(entry, path) for entry in document["lattices"]}
        slowing = [Slowing(*values) for values in document["slowing"]]

    coarse_lam = _coarse_lam_of_model(request)
    if coarse_lam is None and trajectory.covers(centre.family):  # as the shipped models have it
        coarse_lam = standard_ladder(trajectory, centre["lam"]).coarser.lam
    return running_ladder(trajectory, centre.family, lattices, slowing, coarse_lam)


def matched_ladder(context: Context, request: Request) -> Ladder:
    """Return the ladder of the request's theory or, if it is a running one, of a nearby lam."""
    if ladder := ladder_from_package(request):
        return ladder
    trajectory = trajectory_for(request.family, request.settings.dim)
    if trajectory and _has_running_ladder(request):
        ladder = _measured_running_ladder(context, request, trajectory)
    return ladder or _measured_fixed_ladder(context, request)
