"""The settings of stage=sample and stage=cascade."""

import math
from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import differing_couplings, format_couplings
from phi4rg.lattice.ising import scales
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.inputs import (
    SMALL_L,
    check_shape,
    has_kernel,
    open_input,
    take_kernel_and_model,
    take_n,
    take_sampler,
)
from phi4rg.settings.request import Request
from phi4rg.settings.rungs import (
    DEFAULT_ROOT,
    check_last_extent,
    choose_rungs,
    default_root,
    doublings,
)
from phi4rg.settings.theories import check_critical
from phi4rg.store.cards import read_card, shipped_models
from phi4rg.store.folder import RunFolder
from phi4rg.store.ladders import shipped_ladder

_CASCADE_L = {2: 256, 3: 32, 4: 16}


def _check_tiling(r: Request, sampler: Sampler, size: int) -> None:
    reach, side = r.theory(0.1).reach, sampler.domain
    for key, extent in {"L": size, "T": r.shape(size)[-1]}.items() if sampler.tiled else ():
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
            raise UserError(
                f"hmc.domain={side} lets the links of hop2 join domains of one colour; "
                f"use hmc.domain=auto, or at least {reach}"
            )


def _check_levels(r: Request) -> None:
    s = r.settings
    named = {"store": s.store if isinstance(s.store, list) else []}
    if s.stage == "cascade":
        named["cascade.n_at"] = list(s.cascade.n_at or [])
    for key, sizes in named.items():
        if strangers := set(sizes) - set(r.sizes):
            raise UserError(
                f"{key}={r[key]} names L={min(strangers)}, which is no level; use {r.sizes}"
            )


def resolve_sample(r: Request) -> None:
    """Fill in and check a request to sample."""
    s = r.settings
    if s.input:
        raise UserError(
            f"input={s.input} is not read by stage=sample; leave it out, or use stage=analyze"
        )
    s.L, s.n = s.L or SMALL_L[s.dim], s.n or 1000
    s.sampler = take_sampler(r, "sampler", s.sampler or "wolff", s.L)
    _check_tiling(r, r.sampler, s.L)
    _check_levels(r)


def _take_model(r: Request) -> None:
    """The model that was named, or a shipped one if one fits."""
    s = r.settings
    take_kernel_and_model(r)
    if r.card is None:
        # A run keeps the model that it was begun with. Otherwise "joint" sorts before "paper".
        begun = RunFolder(Path(s.out)).identity.get("model") if s.out else None
        cards = list(map(read_card, shipped_models()))
        cards.sort(key=lambda card: (card.checksum[:10] != begun, not card.conditioned))
        fitting = (
            c
            for c in cards
            if c.kernel.dim == s.dim and not differing_couplings(c.family, r.family)
        )
        r.card = next((c for c in fitting if has_kernel(c, r)), None)
        s.model = r.card.path.name if r.card else None
    elif names := differing_couplings(r.card.family, r.family):
        raise UserError(
            f"model={s.model} was trained for {format_couplings(r.card.family, names)}, not "
            f"{format_couplings(r.family, names)}; give model=auto, which builds one"
        )
    r.kernel = None if r.card else r.kernel


def _take_sizes(r: Request) -> None:
    """L, T and the size of the roots, each from the others or from the input."""
    s, own = r.settings, r.settings.cascade
    size, roots = _CASCADE_L[s.dim], None
    if s.input:
        aspect = (s.T / (s.L or size)) if s.T else 1
        roots = open_input(r, "input", own.root_L, "cascade.root_L", lambda L: L * aspect)
        own.root_L = roots.size
        take_n(r, roots)
    if own.root_L:
        size = own.root_L << max(1, math.ceil(math.log2(size / own.root_L)))
    s.L, s.n = s.L or size, s.n or 512
    if not own.root_L:
        own.root_L = default_root(s.L, s.dim, s.T)
        if _has_further_couplings(r) and own.root_L == DEFAULT_ROOT[s.dim] and scales(s.dim):
            own.root_L = default_root(s.L, s.dim, s.T, slow=True)
            r.by_cost += ("cascade.root_L",)
    doublings(own.root_L, s.L)
    if roots is not None:
        s.T = s.T or roots.shape[-1] * s.L // roots.size
        check_shape(r, roots)
    check_last_extent(s.T or s.L, s.L, own.root_L)


def _has_further_couplings(r: Request) -> bool:
    """Without any, the cluster algorithm is known to be fast."""
    return len(r.family) > 1


def resolve_cascade(r: Request) -> None:
    """Fill in and check a request for a cascade."""
    s, own = r.settings, r.settings.cascade
    check_critical(r)
    _take_sizes(r)
    _check_levels(r)
    if own.root_sampler is None and _has_further_couplings(r):
        r.by_cost += ("cascade.root_sampler",)
    # Without scaling the longest waves have to relax too, which clusters do far sooner.
    usual = "ddhmc" if scales(s.dim) else "wolff"
    s.sampler = take_sampler(r, "sampler", s.sampler or usual, s.L)
    roots = own.root_sampler or "wolff"
    own.root_sampler = take_sampler(r, "cascade.root_sampler", roots, own.root_L)
    _check_tiling(r, r.root_sampler, own.root_L)
    for level in r.sizes[1:]:
        _check_tiling(r, r.sampler, level)
    _take_model(r)
    if ladder := shipped_ladder(r.family, s.dim):
        choose_rungs(r, r.theory(s.kappa), ladder)
