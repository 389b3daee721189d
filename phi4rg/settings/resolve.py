"""From settings to a request: filling in `auto`, opening the inputs, and refusing what conflicts.

Each step takes a request and returns a new one. A function named `check_...` only refuses.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from phi4rg.errors import UserError
from phi4rg.numerics import default_numerics
from phi4rg.settings.analyzing import resolve_analyze, resolve_export
from phi4rg.settings.declare import AUTO, with_values
from phi4rg.settings.learning import resolve_train, resolve_tune
from phi4rg.settings.limits import is_model
from phi4rg.settings.precision import resolve_precision
from phi4rg.settings.request import Request
from phi4rg.settings.sampling import resolve_cascade, resolve_sample
from phi4rg.settings.schema import Hosts, Settings
from phi4rg.settings.theories import resolve_theory
from phi4rg.settings.user_code import load_measure
from phi4rg.settings.validation import check_values, coerced

_LARGEST_VOLUME = 2**30  # site indices and the counters of random numbers have 32 bits
_MODEL_IN_MEMORY = "in-memory"  # its name in settings and summaries

_STEP_OF_STAGE: dict[str, Callable[[Request], Request]] = {
    "sample": resolve_sample,
    "cascade": resolve_cascade,
    "tune": resolve_tune,
    "train": resolve_train,
    "analyze": resolve_analyze,
    "export": resolve_export,
}


@default_numerics()
def resolve(values: Mapping[str, Any], given: Collection[str]) -> Request:
    """Return the request that these settings make, or raise a `UserError` that says what is wrong.

    Args:
        values: settings under dotted keys, such as {"L": 64, "hmc.steps": 4}. A key that is left
            out has its default.
        given: the keys that the user set. Their values are never taken from an input or replaced
            by a better default.
    """
    values = coerced(values)
    check_values(values)
    request = _first_request(values, given)

    request = resolve_theory(request)
    _check_input_is_named(request.settings)
    check_hosts(request.settings.hosts)
    request = _STEP_OF_STAGE[request.settings.stage](request)
    request = _without_redundant_last_extent(request)
    _check_volume(request)
    _check_upscaler_is_used(request)
    return resolve_precision(load_measure(request))


def _first_request(values: dict[str, Any], given: Collection[str]) -> Request:
    """Type the settings. They hold only a name for a model that is handed over in Python."""
    model = values.get("model")
    if not is_model(model):
        return Request(with_values(Settings(), values), frozenset(given))
    settings = with_values(Settings(), values | {"model": _MODEL_IN_MEMORY})
    return Request(settings, frozenset(given), model_in_memory=model)


def _check_upscaler_is_used(request: Request) -> None:
    if request.settings.upscaler is not None and request.upscaler is None:
        raise UserError(
            f"stage={request.settings.stage} does not use upscaler; leave it out, or use "
            "stage=train or stage=cascade"
        )


def check_hosts(hosts: Hosts) -> None:
    """Refuse `hosts` keys that do not name one process among several."""
    if hosts.count == 1 or hosts == Hosts():
        return
    index_is_valid = hosts.index is not None and hosts.index < (hosts.count or 0)
    address_is_valid = re.fullmatch(r".+:\d+", hosts.coordinator or "")
    if not (index_is_valid and address_is_valid):
        raise UserError(
            f"hosts.count={hosts.count}, hosts.index={hosts.index} and "
            f"hosts.coordinator={hosts.coordinator} do not name a process; give all three, an "
            "index below the count, and HOST:PORT of process 0"
        )


def _check_input_is_named(settings: Settings) -> None:
    if settings.stage in ("analyze", "export") and not settings.input:
        raise UserError(f"stage={settings.stage} needs input=: a run's folder, or a file of fields")


def _without_redundant_last_extent(request: Request) -> Request:
    """Write T = L as `auto`, so that both ways to ask for that lattice are the same run."""
    if request.settings.T == request.settings.L:
        return request.with_settings({"T": AUTO})
    return request


def _check_volume(request: Request) -> None:
    settings = request.settings
    # The analysis of whole runs has no L of its own.
    if (
        not settings.L
        or math.prod(request.shape(settings.L)) * settings.components <= _LARGEST_VOLUME
    ):
        return
    lattice = f"L={settings.L} with T={settings.T}" if settings.T else f"L={settings.L}"
    counted = "sites" if settings.components == 1 else "sites times components"
    raise UserError(
        f"{lattice} in dim={settings.dim} is over the limit of 2^30 {counted}; give a smaller L"
    )
