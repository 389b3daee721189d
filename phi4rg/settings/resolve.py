"""Filling in `auto`, opening the inputs, and refusing keys that do not go together."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from phi4rg.errors import UserError
from phi4rg.settings.analyzing import resolve_analyze
from phi4rg.settings.declare import parse
from phi4rg.settings.inputs import take_input, take_measure
from phi4rg.settings.learning import resolve_train, resolve_tune
from phi4rg.settings.request import Request
from phi4rg.settings.rules import check_values, coerced
from phi4rg.settings.sampling import resolve_cascade, resolve_sample
from phi4rg.settings.schema import Hosts, Settings
from phi4rg.settings.theories import resolve_theory

_LARGEST_VOLUME = 2**30  # site indices and random counters have 32 bits

_STAGES: dict[str, Callable[[Request], None]] = {
    "sample": resolve_sample,
    "cascade": resolve_cascade,
    "tune": resolve_tune,
    "train": resolve_train,
    "analyze": resolve_analyze,
    "export": take_input,
}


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
    check_values(values := coerced(values))
    s = parse(Settings, values)
    r = Request(s, given)
    resolve_theory(r)
    if s.stage in ("analyze", "export") and not s.input:
        raise UserError(f"stage={s.stage} needs input=: a run's folder, or a file of fields")
    check_hosts(s.hosts)
    _STAGES[s.stage](r)
    if s.T == s.L:
        s.T = None
    if s.L and math.prod(r.shape(s.L)) > _LARGEST_VOLUME:
        size = f"L={s.L}" + f" with T={s.T}" * bool(s.T)
        raise UserError(f"{size} in dim={s.dim} is over the limit of 2^30 sites; give a smaller L")
    if s.measure is not None:
        take_measure(r)
    return r
