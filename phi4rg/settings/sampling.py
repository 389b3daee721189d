"""Resolving the two stages that make an ensemble: stage=sample and stage=cascade."""

import math
from collections.abc import Iterable

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import is_standard_action
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.inputs import (
    check_family_of_input,
    check_shape,
    open_input,
    with_count_of,
    with_default_size_and_count,
)
from phi4rg.settings.levels import (
    DEFAULT_ROOT,
    check_last_extent,
    choose_levels,
    count_doublings,
    default_root_size,
    requested_roots,
)
from phi4rg.settings.models import choose_cascade_model
from phi4rg.settings.request import Request
from phi4rg.settings.schema import CRITICAL, Critical
from phi4rg.settings.theories import ANY_KAPPA, check_has_critical_point, long_links
from phi4rg.settings.user_code import with_sampler
from phi4rg.store.ladders import shipped_ladder

_DEFAULT_SAMPLE_N = 1000
_DEFAULT_CASCADE_N = 512
_DEFAULT_LIMIT_OF_N = 100_000  # with `precision`
_DEFAULT_CASCADE_L = {2: 256, 3: 32, 4: 16}  # by dimension


def _default_count(request: Request, usual: int) -> int:
    return _DEFAULT_LIMIT_OF_N if request.settings.precision else usual


def resolve_sample(request: Request) -> Request:
    """Fill in and check a request to sample directly."""
    if path := request.settings.input:
        raise UserError(
            f"input={path} is not read by stage=sample; leave it out, or use stage=analyze"
        )
    request = with_default_size_and_count(request, _default_count(request, _DEFAULT_SAMPLE_N))
    size = request.settings.L
    request = with_sampler(request, "sampler", request.settings.sampler or "wolff", size)
    _check_tiling(request, request.sampler, size)
    _check_named_levels(request)
    return request


def resolve_cascade(request: Request) -> Request:
    """Fill in and check a request for a cascade."""
    check_has_critical_point(request)
    request = _open_roots(request)
    request = choose_cascade_model(request)
    if "input" in request.inputs and not request.settings.matching.running:
        check_family_of_input(request, request.inputs["input"])
    request = _with_last_size_and_count(request)
    request = _with_root_size(request)
    request = _with_last_extent(request)
    _check_named_levels(request)
    request = _with_cascade_samplers(request)
    _check_levels_can_be_matched(request)
    return request


def _open_roots(request: Request) -> Request:
    """Open `input`, if it is given, as the roots. They fill in `cascade.root_L` and n."""
    settings = request.settings
    if not settings.input:
        return request
    last_size = settings.L or _DEFAULT_CASCADE_L[settings.dim]
    aspect_ratio = settings.T / last_size if settings.T else 1
    request = open_input(
        request,
        "input",
        size=settings.cascade.root_L,
        last_extent=lambda size: size * aspect_ratio,
        size_key="cascade.root_L",
    )
    roots = request.inputs["input"]
    request = request.with_settings({"cascade.root_L": roots.size})
    return with_count_of(request, roots)


def _with_last_size_and_count(request: Request) -> Request:
    """Fill in L and n. Roots of a given size double at least once, and up to the default L."""
    settings = request.settings
    default_size = _DEFAULT_CASCADE_L[settings.dim]
    if root_size := settings.cascade.root_L:
        doublings = max(1, math.ceil(math.log2(default_size / root_size)))
        default_size = root_size * 2**doublings
    n = settings.n or _default_count(request, _DEFAULT_CASCADE_N)
    return request.with_settings({"L": settings.L or default_size, "n": n})


def _with_root_size(request: Request) -> Request:
    """Fill in `cascade.root_L`, or check that the given roots double to L."""
    settings = request.settings
    if settings.cascade.root_L:
        count_doublings(settings.cascade.root_L, settings.L)
        return request

    root_size = default_root_size(settings.L, settings.dim, settings.T)
    can_be_halved = (
        root_size == DEFAULT_ROOT[settings.dim]
        and request.universality.below_upper_critical_dimension
    )
    # The roots of a running ladder have the standard action.
    if can_be_halved and _roots_may_be_slow(request) and not settings.matching.running:
        root_size = default_root_size(settings.L, settings.dim, settings.T, slow=True)
        request = request.with_choice_by_cost("cascade.root_L")
    return request.with_settings({"cascade.root_L": root_size})


def _with_last_extent(request: Request) -> Request:
    """Fill in T from the shape of given roots, and check that doublings can reach it."""
    if "input" in request.inputs:
        roots = request.inputs["input"]
        doubled_extent = roots.shape[-1] * request.settings.L // roots.size
        request = request.with_settings({"T": request.settings.T or doubled_extent})
        check_shape(request, roots)
    settings = request.settings
    check_last_extent(settings.T or settings.L, settings.L, settings.cascade.root_L)
    return request


def _roots_may_be_slow(request: Request) -> bool:
    """Whether the theory has couplings beyond lam. Without any, clusters are known to be fast."""
    return not is_standard_action(request.family)


def _with_cascade_samplers(request: Request) -> Request:
    """Fill in the samplers of the roots and of the levels above, and check that they fit."""
    settings = request.settings
    # At a fixed magnetization a local sampler slows down as L^4, and is never the cheaper one.
    may_be_local = _roots_may_be_slow(request) and settings.magnetization is None
    if settings.cascade.root_sampler is None and may_be_local:
        request = request.with_choice_by_cost("cascade.root_sampler")
    # At the upper critical dimension a doubling gets the longest waves wrong too. They then have
    # to relax as well, which they do far sooner with clusters.
    is_scale_invariant = request.universality.below_upper_critical_dimension
    level_sampler = settings.sampler or ("ddhmc" if is_scale_invariant else "wolff")
    root_sampler = settings.cascade.root_sampler or "wolff"
    request = with_sampler(request, "sampler", level_sampler, settings.L)
    request = with_sampler(request, "cascade.root_sampler", root_sampler, settings.cascade.root_L)

    roots = requested_roots(request)
    _check_tiling(request, roots.sampler, roots.size)
    for size in request.sizes[1:]:
        _check_tiling(request, request.sampler, size)
    return request


def _check_tiling(request: Request, sampler: Sampler, size: int) -> None:
    """Refuse a level that the red and black domains of its sampler cannot cover."""
    if not sampler.tiled:
        return
    side = sampler.domain
    reach = request.theory(ANY_KAPPA).reach
    extents = {"L": size, "T": request.shape(size)[-1]}
    for key, extent in extents.items():
        if extent % 2:
            raise UserError(
                f"{key}={extent} is odd, which the red and black domains of {sampler.name} cannot "
                f"tile; use an even {key}, or sampler=hmc"
            )
        if side and extent % (2 * side):
            raise UserError(
                f"hmc.domain={side} does not tile {key}={extent} an even number of times; "
                f"use hmc.domain=auto, or a divisor of {extent // 2}"
            )
        if side and side < reach:
            too_long = [name for name, length in long_links(request).items() if length > side]
            raise UserError(
                f"hmc.domain={side} lets the links of {' and '.join(too_long)} join domains of one "
                f"colour; use hmc.domain=auto, or at least {reach}"
            )


def _check_named_levels(request: Request) -> None:
    """Refuse a size in `store` or `cascade.n_at` that is not one of the run's levels."""
    settings = request.settings
    if isinstance(settings.store, tuple):
        _check_are_levels(request, "store", settings.store)
    if settings.stage == "cascade" and settings.cascade.n_at:
        _check_are_levels(request, "cascade.n_at", settings.cascade.n_at.keys())


def _check_are_levels(request: Request, key: str, sizes: Iterable[int]) -> None:
    if other_sizes := set(sizes) - set(request.sizes):
        raise UserError(
            f"{key}={request[key]} names L={min(other_sizes)}, which is no level; "
            f"use {request.sizes}"
        )


def _check_levels_can_be_matched(request: Request) -> None:
    """Refuse given roots of the wrong size or couplings at once, if the ladder is known already."""
    settings = request.settings
    ladder = shipped_ladder(request.family, settings.dim)
    is_as_shipped = settings.critical == Critical() and not settings.matching.running
    if ladder and is_as_shipped and settings.kappa != CRITICAL:
        choose_levels(request, request.theory(settings.kappa), ladder, settings.cascade.root_L)
