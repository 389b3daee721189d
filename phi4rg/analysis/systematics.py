"""What a cascade's observables may be off by, beyond their statistical errors.

The size of the roots, the ladder and kappa_cr all act as an error in the roots' kappa, whose effect
on any observable above is its covariance with the roots' links. The drift is measured in pairs.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from phi4rg.analysis.estimates import observables
from phi4rg.analysis.means import FEWEST, Columns, estimate, mean_of
from phi4rg.analysis.octaves import remaining, spectra, unrelaxed
from phi4rg.lattice.geometry import Shape, level_shape
from phi4rg.lattice.ising import field_dimension, scales
from phi4rg.lattice.measure import link_mean, user_observable_names
from phi4rg.lattice.spectra import long_wave_octave_count, spectrum_names
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.rg.ladder import Ladder
from phi4rg.samplers.trajectory import split_into_legs

# Roots of size L are off in kappa by this over L, in units of what reweighting reaches. It is
# fitted to the root-size table of docs/accuracy.md.
_ROOT_SHIFT = 0.25
# The power of the longest waves in each observable that they dominate.
_POWERS = {"m": 1, "abs_m": 1, "m2": 2, "m4": 4, "chi": 2, "G_pmin": 2, "U4": 0, "xi_over_L": 0}
_POWERS |= {"mass": 1, "g_R": 2}  # mass^2 chi hardly depends on them
# What the default cascade is off by against exact fields though its sweeps show no change: in the
# action density, and relatively in each octave and, for each doubling, in the long waves of E.
_UNSEEN_ACTION, _UNSEEN_OCTAVE, _UNSEEN_LONG, _UNSEEN_SWEEPS = 3e-4, 1e-3, 3e-3, 8
FEWEST_PAIRS = 2 * FEWEST


def links(columns: Columns, theory: Action, shape: Shape) -> np.ndarray:
    """-dS/dkappa of each field."""
    return 2 * len(shape) * math.prod(shape) * np.asarray(link_mean(columns, theory), float)


def response(observable: Any, conjugate: np.ndarray) -> float:
    """The derivative of a `pyerrors.Obs` by the coupling of `conjugate`: their covariance."""
    (deltas,) = observable.deltas.values()
    own = conjugate[: len(deltas)]
    return float(np.mean(deltas * (own - own.mean())))


def finite_size_shift(conjugate: np.ndarray, shape: Shape) -> float:
    """The change of kappa that a lattice's corrections to scaling are worth."""
    return _ROOT_SHIFT / min(shape) / (float(conjugate.std()) or math.inf)


def chi_drift(below: Columns, above: Columns, ratio: int, dim: int) -> Any:
    """The relative departure of chi from scaling between two levels, as a `pyerrors.Obs`."""
    fine = np.asarray(above["m"], float)
    coarse = np.asarray(below["m"], float)[: len(fine)]
    return mean_of(fine**2) / mean_of(coarse**2) * ratio ** (2 * field_dimension(dim)) - 1


def natural_drift(below: LevelEntry, above: LevelEntry) -> float:
    """Away from the critical point the field's normalization changes, by less than kappa does."""
    return abs(below["kappa"] / above["kappa"] - 1)


def _resolved(quantity: Any) -> float:
    """Its size, less its noise."""
    found = estimate(quantity)
    return math.sqrt(max(0, (found["value"] or 0) ** 2 - (found["error"] or 0) ** 2))


def _through_action(x: Any, columns: Columns) -> float:
    """How far an observable moves with the action density."""
    action = np.asarray(columns["action_density"], float)
    return response(x, action) / (action.var() or math.inf)


def _drifts(entry: LevelEntry, columns: Columns, means: dict[str, Any], chi: float) -> Any:
    # The error of a local mean falls as 1 / sweeps, and the last quarter of them shows its slope.
    last = split_into_legs(entry["sweeps"])[-1]
    left = _resolved(mean_of(columns["drift_action_density"])) * max(1, entry["sweeps"] / last - 1)
    drifts = {
        name: _POWERS[name] / 2 * chi * x.value
        if name in _POWERS
        else _through_action(x, columns) * left
        for name, x in means.items()
    }
    # A user's observable may follow the longest waves too, as far as it moves with m^2.
    m2 = np.asarray(columns["m"], float) ** 2
    for name in user_observable_names(means):
        through_m2 = response(means[name], m2) / (m2.var() or math.inf)
        drifts[name] = math.hypot(drifts[name], through_m2 * chi * m2.mean())
    return drifts


def _unseen(name: str, x: Any, columns: Columns, shape: Shape, doublings: int) -> float:
    """The error after `_UNSEEN_SWEEPS` that no drift shows. Pairs see that of the powers of m."""
    name = "E_0" if name == "specific_heat" else name
    if name in spectrum_names(shape):
        inherited = name in (f"E_{j}" for j in range(long_wave_octave_count(shape)))
        return x.value * (_UNSEEN_LONG * doublings if inherited else _UNSEEN_OCTAVE)
    return 0.0 if name in _POWERS else abs(_through_action(x, columns)) * _UNSEEN_ACTION


def quote_systematics(
    levels: Sequence[tuple[LevelEntry, Columns]], theory: Action, ladder: Ladder
) -> None:
    """Give each upscaled level's observables their `systematic`, and the level its parts."""
    (root, roots), dim = levels[0], ladder.dim
    conjugate = links(roots, theory, level_shape(root, dim))
    own_size = finite_size_shift(conjugate, level_shape(root, dim))
    left: dict[str, Any] = {}  # in each octave, by the doublings so far
    for doublings, (entry, columns) in enumerate(levels[1:], 1):
        if not (scales(dim) and entry["sweeps"] and entry["n"] >= FEWEST_PAIRS):
            continue
        shape, quoted = level_shape(entry, dim), entry["observables"] | entry.get("spectra", {})
        means = observables(columns, shape, dim) | spectra(columns, shape)
        means = {k: x for k, x in means.items() if quoted[k]["error"] is not None}
        own = unrelaxed(columns, shape, entry["sweeps"])
        left = {name: left.get(name, 0) + x for name, x in own.items()}
        shifts = ladder.root_errors(entry["kappa"], doublings)
        shifts["root_size"] = own_size * (1 - 2.0**-doublings)
        chi = _resolved(chi_drift(roots, columns, 2**doublings, dim))
        chi = max(chi - natural_drift(root, entry), _resolved(left.get("G_0", 0)))
        drifts, entry["systematics"] = _drifts(entry, columns, means, chi), {}
        drifts |= {name: _resolved(x) * means[name].value for name, x in left.items()}
        if "specific_heat" in means:  # it is E at zero momentum
            drifts["specific_heat"] = _resolved(left.get("E_0", 0)) * means["specific_heat"].value
        kept = remaining(entry["sweeps"], _UNSEEN_SWEEPS)
        for name, x in means.items():
            slope = abs(response(x, conjugate))
            parts = {k: slope * shift for k, shift in shifts.items()}
            parts["unseen"] = kept * float(_unseen(name, x, columns, shape, doublings))
            entry["systematics"][name] = parts = parts | {"drift": abs(float(drifts[name]))}
            quoted[name]["systematic"] = math.hypot(*parts.values())
