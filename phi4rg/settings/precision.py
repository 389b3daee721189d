"""Checking the observables that `precision` names, before the run has cost any time."""

import difflib

import numpy as np

from phi4rg.analysis.correlators import mass_name, measured_channels
from phi4rg.analysis.estimates import observables_of
from phi4rg.engine.block_records import record_names
from phi4rg.errors import UserError
from phi4rg.lattice.fixed_magnetization import CHEMICAL_POTENTIAL
from phi4rg.lattice.measure import measured_names
from phi4rg.lattice.spectra import spectrum_names
from phi4rg.lattice.theory import Action
from phi4rg.settings.request import Request
from phi4rg.settings.theories import ANY_KAPPA


def _observable_names(request: Request, theory: Action) -> list[str]:
    """Return the names of what the last level will estimate, by analysing one row of ones."""
    shape = request.shape(request.settings.L)
    column_names = record_names(measured_names(theory), shape, theory, request.measure)
    columns = dict.fromkeys(column_names, np.ones(1))
    names = list(observables_of(columns, shape))
    if not theory.holds_magnetization:
        names += map(mass_name, measured_channels(columns, shape))
    return [*names, *spectrum_names(shape)] if request.settings.stage == "cascade" else names


def _names_that_vanish(theory: Action) -> tuple[str, ...]:
    """Return the observables that are 0 by symmetry, and so have no relative error."""
    if theory.holds_magnetization:
        return ("m", CHEMICAL_POTENTIAL) if theory.even and theory.magnetization == 0 else ()
    return ("m",) if theory.even else ()


def resolve_precision(request: Request) -> Request:
    """Refuse a `precision` that no number of configurations could reach."""
    settings = request.settings
    if not settings.precision:
        return request
    if not request.samples:
        note = f"stage={settings.stage} does not use precision; stage=sample and stage=cascade do."
        return request.with_note(note).with_settings({"precision": None})
    if settings.stage == "cascade" and settings.cascade.n_at:
        raise UserError(
            "precision and cascade.n_at both set the number of fields at the last level; leave one "
            "of them out"
        )
    theory = request.theory(ANY_KAPPA)
    known = _observable_names(request, theory)
    for name in settings.precision:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=3, cutoff=0)
            raise UserError(
                f"precision names {name}, which this run does not estimate; the nearest names that "
                f"it has are {', '.join(nearest)}"
            )
        if name in _names_that_vanish(theory):
            raise UserError(
                f"precision names {name}, which is 0 by symmetry, and so has no relative error; "
                "name another observable"
            )
    return request
