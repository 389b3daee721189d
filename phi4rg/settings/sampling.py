"""The settings of stage=sample and stage=cascade."""

import math

from phi4rg.errors import UserError
from phi4rg.settings.inputs import (
    SMALL_L,
    check_interacting,
    has_kernel,
    open_input,
    take_kernel_and_model,
    take_n,
)
from phi4rg.settings.request import Request
from phi4rg.settings.rungs import choose_rungs, default_root, doublings
from phi4rg.store.cards import read_card, shipped_models
from phi4rg.store.ladders import shipped_ladder


def _check_tiling(sampler: str, size: int, domain: int | None) -> None:
    if sampler != "hmc" and size % 2:
        raise UserError(
            f"L={size} is odd, which the red and black domains of {sampler} cannot tile; "
            "use an even L, or sampler=hmc"
        )
    if sampler != "hmc" and domain and size % (2 * domain):
        raise UserError(
            f"hmc.domain={domain} does not tile L={size} an even number of times; "
            f"use hmc.domain=auto, or a divisor of {size // 2}"
        )


def _check_levels(r: Request) -> None:
    named = {"store": r["store"] if isinstance(r["store"], list) else []}
    if r["stage"] == "cascade":
        named["cascade.n_at"] = r["cascade.n_at"] or []
    for key, sizes in named.items():
        if strangers := set(sizes) - set(r.sizes):
            raise UserError(
                f"{key}={r[key]} names L={min(strangers)}, which is no level; use {r.sizes}"
            )


def resolve_sample(r: Request) -> None:
    """Fill in and check a request to sample."""
    if r["input"]:
        raise UserError(
            f"input={r['input']} is not read by stage=sample; leave it out, or use stage=analyze"
        )
    r.fill({"L": SMALL_L[r["dim"]], "n": 1000, "sampler": "wolff"})
    _check_tiling(r["sampler"], r["L"], r.optional("hmc.domain"))
    _check_levels(r)


def resolve_cascade(r: Request) -> None:
    """Fill in and check a request for a cascade, choosing a shipped model if one fits."""
    check_interacting(r)
    size = 256 if r["dim"] == 2 else 32
    if r["input"]:
        roots = open_input(r, "input", r.optional("cascade.root_L"), "cascade.root_L")
        r.fill({"cascade.root_L": roots.size})
        take_n(r, roots)
    if root := r.optional("cascade.root_L"):
        size = root << max(1, math.ceil(math.log2(size / root)))
    r.fill({"L": size, "n": 512, "sampler": "ddhmc"})
    r.fill({"cascade.root_L": root or default_root(r["L"], r["dim"])})
    doublings(r["cascade.root_L"], r["L"])
    _check_levels(r)
    _check_tiling(r["cascade.root_sampler"], r.sizes[0], None)
    for level in r.sizes[1:]:
        _check_tiling(r["sampler"], level, r.optional("hmc.domain"))
    take_kernel_and_model(r)
    if r.card is None:
        cards = map(read_card, shipped_models())  # "joint" sorts before "paper"
        fitting = (c for c in cards if (c.kernel.dim, c.lam) == (r["dim"], r["lam"]))
        r.card = next((c for c in fitting if has_kernel(c, r)), None)
        r.fill({"model": r.card.path.name} if r.card else {})
    elif r.card.lam != r["lam"]:
        raise UserError(
            f"model={r['model']} was trained for lam={r.card.lam}, not lam={r['lam']}; "
            "give model=auto, which builds one"
        )
    r.kernel = None if r.card else r.kernel
    if ladder := shipped_ladder(r["lam"], r["dim"]):
        choose_rungs(r.settings, r["kappa"], ladder, r.inputs.get("input"))
