"""The levels of a cascade: the size of its roots, and the couplings at each size above them."""

from typing import NamedTuple

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import (
    MAGNETIZATION,
    POTENTIAL,
    differing_couplings,
    family_of,
    format_couplings,
)
from phi4rg.lattice.theory import Action
from phi4rg.rg.ladder import Ladder, Rung
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Dynamics
from phi4rg.settings.inputs import check_coupling, check_magnetization
from phi4rg.settings.request import Request
from phi4rg.store.ensembles import Ensemble

# L of the roots in each dimension. docs/accuracy.md gives the error that a cascade inherits from
# roots of each size.
DEFAULT_ROOT = {2: 64, 3: 16, 4: 8}
SMALLEST_DEFAULT_ROOT = 8

# These decide whether a theory that is slow to sample gets roots of the default size. Costs are in
# DD-HMC sweeps of each site, so that they are the same on every machine.
_DOUBLING_COST = 50  # of a doubling, with all that goes with it
_ROOTS_SHARE_OF_COST = 1 / 4  # the roots may add this fraction to the cost of the last doubling
_ALWAYS_AFFORDABLE_ROOT_COST = 300
_AUTOCORRELATION_TIMES_PER_ROOT = 3


class Roots(NamedTuple):
    """The fields that a cascade starts from: their L, and what samples them."""

    size: int
    sampler: Sampler


class Levels(NamedTuple):
    """The levels of a cascade. The first three attributes run from the roots up.

    Attributes:
        sizes: L of each level.
        rungs: its kappa, with the uncertainty of the matching.
        theories: its action.
        notes: a remark for the user if the roots had to be larger than was asked for.
    """

    sizes: tuple[int, ...]
    rungs: tuple[Rung, ...]
    theories: tuple[Action, ...]
    notes: tuple[str, ...]


def default_root_size(size: int, dim: int, T: int | None = None, *, slow: bool = False) -> int:
    """Return the value of `cascade.root_L=auto`. It is `size` if the lattice is sampled directly.

    Args:
        size: L of the last level.
        dim: the number of lattice dimensions.
        T: the last extent of that level, or None if it is L.
        slow: whether roots are slow to sample, which halves their size.
    """
    _check_power_of_two(size, dim)
    usual_size = DEFAULT_ROOT[dim]
    if size < usual_size:
        return size
    root_size = min(usual_size // 2 if slow else usual_size, size // 2)
    root_size = max(root_size, SMALLEST_DEFAULT_ROOT)
    # The shortest axis sets the error, so a short T takes larger roots.
    aspect_ratio = (T or size) / size
    while root_size < size and root_size * aspect_ratio < usual_size // 2:
        root_size *= 2
    return root_size


def _check_power_of_two(size: int, dim: int) -> None:
    """Refuse an L that the default roots do not lead to, and suggest what would work."""
    if size.bit_count() == 1:
        return
    power_below = 2 ** (size.bit_length() - 1)
    root_size = size
    while root_size % 4 == 0 and root_size > DEFAULT_ROOT[dim]:
        root_size //= 2
    alternative = f"cascade.root_L={root_size}" if root_size < size else "stage=sample"
    raise UserError(
        f"L={size} cannot be reached by doubling the default roots; "
        f"use L={power_below} or L={2 * power_below}, or {alternative}"
    )


def count_doublings(root_size: int, size: int) -> int:
    """Return how often roots double to reach `size`, or refuse a size that they never reach."""
    doublings = max(0, (size // root_size).bit_length() - 1)
    reached = root_size * 2**doublings
    if reached != size:
        raise UserError(
            f"L={size} cannot be reached by doubling roots of size {root_size} (cascade.root_L); "
            f"use L={reached} or L={2 * reached}, or other roots"
        )
    if doublings and root_size % 2:
        raise UserError(
            f"cascade.root_L={root_size} is odd, which no checkerboard fits; use an even one"
        )
    return doublings


def check_last_extent(T: int, size: int, root_size: int) -> None:
    """Refuse a T for which the last extent of the roots would be odd, or shorter than 4."""
    if root_size >= size:
        return
    step = 2 * size // root_size  # what T gains when the last extent of the roots gains 2
    if T % step or 2 * step > T:
        nearest = max(2, T // step) * step
        raise UserError(
            f"T={T} cannot be reached by doubling even roots with L={root_size} (cascade.root_L), "
            f"since every axis doubles; use T={nearest} or T={nearest + step}, or larger roots"
        )


def requested_roots(request: Request) -> Roots:
    """Return the roots as the settings state them. The `hmc` keys do not apply to their sampler."""
    sampler = request.sampler_named_by("cascade.root_sampler", Dynamics(), domain=None)
    return Roots(request.settings.cascade.root_L, sampler)


def choose_roots(request: Request, ladder: Ladder) -> Roots:
    """Return the roots of a run, with what the request has left open chosen by its cost.

    That is the larger roots if they add little to the run, and the cheaper of the samplers.

    Args:
        request: a resolved request for a cascade.
        ladder: the matching of its theory, which holds the samplers' autocorrelation times.
    """
    size, sampler = requested_roots(request)
    if "cascade.root_L" in request.chosen_by_cost and _can_afford_default_roots(request, ladder):
        size = DEFAULT_ROOT[request.settings.dim]
    if "cascade.root_sampler" in request.chosen_by_cost:
        _, cheapest_name = ladder.cheapest(size)
        sampler = Sampler(cheapest_name)
    return Roots(size, sampler)


def is_quick_to_sample(autocorrelation_cost: float) -> bool:
    """Whether independent fields are cheap in any run, given their tau_int in DD-HMC sweeps."""
    return _AUTOCORRELATION_TIMES_PER_ROOT * autocorrelation_cost <= _ALWAYS_AFFORDABLE_ROOT_COST


def _can_afford_default_roots(request: Request, ladder: Ladder) -> bool:
    settings = request.settings
    root_size = DEFAULT_ROOT[settings.dim]
    autocorrelation_cost, _ = ladder.cheapest(root_size)
    # Both costs are for each site of a root.
    root_cost = _AUTOCORRELATION_TIMES_PER_ROOT * autocorrelation_cost
    last_doubling_cost = _DOUBLING_COST * (settings.L // root_size) ** settings.dim
    adds_little = root_cost <= _ROOTS_SHARE_OF_COST * last_doubling_cost
    return adds_little or is_quick_to_sample(autocorrelation_cost)


def choose_levels(request: Request, theory: Action, ladder: Ladder, root_size: int) -> Levels:
    """Return the size and the action of each level of a cascade.

    Each coarser level has half the correlation length xi. Away from the critical point xi would
    soon be only a few sites, and the cascade then starts from larger roots than `root_size`.

    Args:
        request: a resolved request for a cascade.
        theory: the action of the last level, with a number for kappa.
        ladder: the matching of that theory.
        root_size: L of the roots, as `choose_roots` gives it.
    """
    last_size = request.settings.L
    kappa = float(theory.kappa)
    h = theory.couplings.get("h", 0.0)
    doublings = count_doublings(root_size, last_size)

    # Both lists run from the last level down, and end early where xi gets too short.
    rungs = ladder.rungs(kappa, doublings)
    external_fields = ladder.fields(h, doublings)
    if len(external_fields) < len(rungs):
        cause = f"h={request['h']} is so strong"
    elif request.settings.half is None:
        cause = f"kappa={kappa} is so far from kappa_cr={ladder.kappa_critical}"
    else:
        cause = f"mass2={request['mass2']} is so far from the critical point"
    level_count = min(len(rungs), len(external_fields))
    for doublings_below, rung in enumerate(rungs):
        correction = ladder.kappa_correction(last_size // 2**doublings_below, last_size)
        rungs[doublings_below] = rung._replace(kappa=rung.kappa + correction)
    theories = [theory]
    coarser_levels = zip(ladder.ladders(doublings), rungs[1:], external_fields[1:], strict=False)
    for finer_ladder, rung, level_h in coarser_levels:
        theories.append(finer_ladder.coarser_theory(theories[-1], rung.kappa, level_h))

    # From here on, everything runs from the roots up.
    sizes = [last_size // 2**steps_down for steps_down in reversed(range(level_count))]
    rungs = list(reversed(rungs[:level_count]))
    theories.reverse()

    notes = [] if sizes[0] == root_size else [note_on_larger_roots(request, cause, sizes[0])]
    if "input" in request.inputs:
        rungs[0] = _rung_of_given_roots(request.inputs["input"], rungs[0], theories[0])
        theories[0] = theories[0].replace(kappa=float(rungs[0].kappa))
    return Levels(tuple(sizes), tuple(rungs), tuple(theories), tuple(notes))


def note_on_larger_roots(request: Request, cause: str, root_size: int) -> str:
    """Say why a cascade starts only at this size. Smaller roots from a file are refused."""
    reason = f"{cause} that xi would be only a few sites below L={root_size}"
    if "input" in request.inputs:
        raise UserError(f"{reason}; give roots of L={root_size} or more, or leave input out")
    is_top = root_size == request.settings.L
    outcome = "is sampled directly" if is_top else f"starts from roots of L={root_size}"
    return f"{reason}, where a cascade gains nothing: this run {outcome}."


def _rung_of_given_roots(roots: Ensemble, matched: Rung, matched_theory: Action) -> Rung:
    """Check a file of roots against the matched couplings, and return a rung with its own kappa."""
    couplings = matched_theory.couplings
    needed = f"kappa={matched.kappa}"
    for name in couplings.keys() & {"h", MAGNETIZATION}:
        needed += f" {name}={couplings[name]:.7g}"
    stated_family = family_of(couplings | roots.known)
    has_other_family = differing_couplings(stated_family, family_of(couplings))
    if has_other_family:
        needed += f" {format_couplings(family_of(couplings))}"
    fix = f"sample the roots at {needed} (the settings are the couplings of the last level)"
    for name in has_other_family:
        if name == POTENTIAL:
            raise UserError(f"{roots.path} was made with a potential; {fix}")
        check_coupling(roots, name, couplings.get(name, 0), fix=fix)
    check_coupling(roots, "kappa", matched.kappa, fix=fix, uncertainty=2 * matched.error)
    check_coupling(roots, "h", couplings.get("h", 0), fix=fix)
    check_magnetization(roots, couplings.get(MAGNETIZATION), fix=fix)
    return matched._replace(kappa=roots.couplings.get("kappa", matched.kappa))
