"""The settings of stage=sample and stage=cascade."""

import math

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import differing, spell
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.inputs import (
    SMALL_L,
    check_interacting,
    has_kernel,
    open_input,
    take_kernel_and_model,
    take_n,
    take_sampler,
)
from phi4rg.settings.request import Request
from phi4rg.settings.rungs import choose_rungs, default_root, doublings
from phi4rg.store.cards import read_card, shipped_models
from phi4rg.store.ladders import shipped_ladder


def _check_tiling(sampler: Sampler, size: int) -> None:
    if sampler.tiled and size % 2:
        raise UserError(
            f"L={size} is odd, which the red and black domains of {sampler.name} cannot tile; "
            "use an even L, or sampler=hmc"
        )
    if sampler.tiled and sampler.domain and size % (2 * sampler.domain):
        raise UserError(
            f"hmc.domain={sampler.domain} does not tile L={size} an even number of times; "
            f"use hmc.domain=auto, or a divisor of {size // 2}"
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
    _check_tiling(r.sampler, s.L)
    _check_levels(r)


def _take_model(r: Request) -> None:
    """The model that was named, or a shipped one if one fits."""
    s = r.settings
    take_kernel_and_model(r)
    if r.card is None:
        cards = map(read_card, shipped_models())  # "joint" sorts before "paper"
        fitting = (c for c in cards if c.kernel.dim == s.dim and not differing(c.family, r.family))
        r.card = next((c for c in fitting if has_kernel(c, r)), None)
        s.model = r.card.path.name if r.card else None
    elif names := differing(r.card.family, r.family):
        raise UserError(
            f"model={s.model} was trained for {spell(r.card.family, names)}, not "
            f"{spell(r.family, names)}; give model=auto, which builds one"
        )
    r.kernel = None if r.card else r.kernel


def resolve_cascade(r: Request) -> None:
    """Fill in and check a request for a cascade."""
    s, own = r.settings, r.settings.cascade
    check_interacting(r)
    size = 256 if s.dim == 2 else 32
    if s.input:
        roots = open_input(r, "input", own.root_L, "cascade.root_L")
        own.root_L = roots.size
        take_n(r, roots)
    if own.root_L:
        size = own.root_L << max(1, math.ceil(math.log2(size / own.root_L)))
    s.L, s.n = s.L or size, s.n or 512
    own.root_L = own.root_L or default_root(s.L, s.dim)
    doublings(own.root_L, s.L)
    _check_levels(r)
    s.sampler = take_sampler(r, "sampler", s.sampler or "ddhmc", s.L)
    own.root_sampler = take_sampler(r, "cascade.root_sampler", own.root_sampler, own.root_L)
    _check_tiling(r.root_sampler, own.root_L)
    for level in r.sizes[1:]:
        _check_tiling(r.sampler, level)
    _take_model(r)
    if ladder := shipped_ladder(r.family, s.dim):
        choose_rungs(s, s.kappa, ladder, r.inputs.get("input"))
