"""Filling in `auto`, opening the inputs, and refusing keys that do not go together."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLINGS, differing, family, spell
from phi4rg.lattice.theory import Theory
from phi4rg.settings.analyzing import resolve_analyze
from phi4rg.settings.declare import parse
from phi4rg.settings.inputs import check_interacting, take_input
from phi4rg.settings.learning import resolve_train, resolve_tune
from phi4rg.settings.request import Request
from phi4rg.settings.rules import check_values
from phi4rg.settings.sampling import resolve_cascade, resolve_sample
from phi4rg.settings.schema import Hosts, Settings
from phi4rg.store.ladders import shipped_ladder

_LARGEST_VOLUME = 2**30  # site indices and random counters have 32 bits

_STAGES: dict[str, Callable[[Request], None]] = {
    "sample": resolve_sample,
    "cascade": resolve_cascade,
    "tune": resolve_tune,
    "train": resolve_train,
    "analyze": resolve_analyze,
    "export": take_input,
}


def _default_to_critical(r: Request) -> None:
    """The default kappa is critical for the default theory alone, and means nothing in another."""
    s = r.settings
    own_fields = s.input and s.stage != "cascade"
    if s.stage not in ("cascade", "tune", "train") or "kappa" in r.given or own_fields:
        return
    if differing(r.family, family(Theory())) or s.dim != 2:
        s.kappa = "critical"
        r.notes.append(f"No kappa was given, so this run is at kappa_cr of {spell(r.family)}.")


def _resolve_theory(r: Request) -> None:
    s = r.settings
    vars(s).update({name: float(r[name]) for name in COUPLINGS if r[name] != "critical"})
    _default_to_critical(r)
    if s.kappa == "critical":
        check_interacting(r)
        if ladder := shipped_ladder(r.family, s.dim):
            s.kappa = ladder.kappa_critical
    elif r.theory(s.kappa).free and s.kappa >= 1 / (2 * s.dim):
        raise UserError(
            f"lam=0 with kappa={s.kappa} is an unbounded action; "
            f"give kappa below {1 / (2 * s.dim):.4g}, or lam above 0"
        )


def check_hosts(hosts: Hosts) -> None:
    """Refuse `hosts` keys that name no process."""
    count, index, address = hosts.count, hosts.index, hosts.coordinator
    if count == 1 or hosts == Hosts():
        return
    if index is None or index >= (count or 0) or not re.fullmatch(r".+:\d+", address or ""):
        raise UserError(
            f"hosts.count={count}, hosts.index={index} and hosts.coordinator={address} do not name "
            "a process; give all three, an index below the count, and HOST:PORT of process 0"
        )


def resolve(values: Mapping[str, Any], given: Collection[str]) -> Request:
    """The request that these dotted keys make, or a `UserError` that names what is wrong."""
    check_values(values)
    s = parse(Settings, values)
    r = Request(s, given)
    _resolve_theory(r)
    if s.stage in ("analyze", "export") and not s.input:
        raise UserError(
            f"stage={s.stage} needs input=: a run's folder, or a .npy, .npz or HDF5 file"
        )
    check_hosts(s.hosts)
    _STAGES[s.stage](r)
    if s.L and math.prod(r.shape(s.L)) > _LARGEST_VOLUME:
        raise UserError(f"L={s.L} in dim={s.dim} is over the limit of 2^30 sites; give a smaller L")
    return r
