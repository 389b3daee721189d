"""Filling in `auto`, opening the inputs, and refusing keys that do not go together."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from phi4rg.errors import UserError
from phi4rg.lattice.theory import Theory
from phi4rg.settings.analyzing import resolve_analyze
from phi4rg.settings.inputs import check_interacting, take_input
from phi4rg.settings.learning import resolve_train, resolve_tune
from phi4rg.settings.request import Request
from phi4rg.settings.rules import check_values
from phi4rg.settings.sampling import resolve_cascade, resolve_sample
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
    own_fields = r["input"] and r["stage"] != "cascade"
    if r["stage"] not in ("cascade", "tune", "train") or "kappa" in r.given or own_fields:
        return
    if (r["lam"], r["dim"]) != (Theory().lam, 2):
        r.settings["kappa"] = "critical"
        r.notes.append(f"No kappa was given, so this run is at kappa_cr of lam={r['lam']}.")


def _check_hosts(r: Request) -> None:
    count, index, address = (r.optional(f"hosts.{k}") for k in ("count", "index", "coordinator"))
    if count == 1 or (count, index, address) == (None, None, None):
        return
    if None in (count, index, address) or index >= count or not re.fullmatch(r".+:\d+", address):
        raise UserError(
            f"hosts.count={count}, hosts.index={index} and hosts.coordinator={address} do not name "
            "a process; give all three, an index below the count, and HOST:PORT of process 0"
        )


def resolve(settings: Mapping[str, Any], given: Collection[str]) -> Request:
    """The request that these settings make, or a `UserError` that names what is wrong."""
    check_values(settings)
    r = Request(dict(settings), given)
    r.settings |= {key: float(r[key]) for key in ("kappa", "lam") if r[key] != "critical"}
    _default_to_critical(r)
    if r["kappa"] == "critical":
        check_interacting(r)
        if ladder := shipped_ladder(r["lam"], r["dim"]):
            r.settings["kappa"] = ladder.kappa_critical
    elif r["lam"] == 0 and r["kappa"] >= 1 / (2 * r["dim"]):
        raise UserError(
            f"lam=0 with kappa={r['kappa']} is an unbounded action; "
            f"give kappa below {1 / (2 * r['dim']):.4g}, or lam above 0"
        )
    if r["stage"] in ("analyze", "export") and not r["input"]:
        raise UserError(
            f"stage={r['stage']} needs input=: a run's folder, or a .npy, .npz or HDF5 file"
        )
    _check_hosts(r)
    _STAGES[r["stage"]](r)
    if r["L"] != "auto" and r["L"] ** r["dim"] > _LARGEST_VOLUME:
        raise UserError(
            f"L={r['L']} in dim={r['dim']} is over the limit of 2^30 sites; give a smaller L"
        )
    return r
