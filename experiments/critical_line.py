"""Trace the critical line of two dimensions towards the continuum limit.

The potential is mass2 Phi^2 / 2 + lambda Phi^4 / 4. In two dimensions only one diagram diverges,
so the renormalized mass mu solves

    mu^2 = mass2 + 3 lambda A(mu^2),    A(mu^2) = integral d^2p / (2 pi)^2  1 / (p^2 + mu^2)

with the lattice's p^2. The critical lambda / mu^2 has a finite limit as lambda goes to 0.

Command: python -m experiments.critical_line quick
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from experiments.study import Study, ValueAndError, command_line, value_and_error
from phi4rg.analysis import plots

# S. Durr and T. S. H. Kiel, arXiv:2512.16536.
_PUBLISHED_LIMIT = value_and_error(11.1097, 0.0022)
# The shipped trajectory covers these, so that no run has to search for its critical point.
_LAMBDAS = (0.08, 0.1, 0.14, 0.2, 0.28, 0.4, 0.5, 0.7, 1.0)

Term = Callable[[np.ndarray], np.ndarray]
_LEADING_TERMS: list[Term] = [np.ones_like, lambda x: x, lambda x: x * np.log(x)]
# The first fit gives the result. How far the others lie from it is the error of the extrapolation.
_FITS: dict[str, list[Term]] = {
    "lambda, lambda log lambda, lambda^2": [*_LEADING_TERMS, np.square],
    "lambda, lambda log lambda": _LEADING_TERMS,
    "lambda, lambda log lambda, lambda^2 log lambda": [*_LEADING_TERMS, lambda x: x**2 * np.log(x)],
}


def _tadpole(mu2: float) -> float:
    """Return A(mu^2). On the square lattice it is a complete elliptic integral."""
    modulus = 4 / (4 + mu2)
    return modulus * scipy.special.ellipk(modulus**2) / (2 * math.pi)


def _renormalized_coupling(coupling: float, mass2: float) -> float:
    """Return lambda / mu^2."""

    def mismatch(mu2: float) -> float:
        return mass2 + 3 * coupling * _tadpole(mu2) - mu2

    return coupling / scipy.optimize.brentq(mismatch, 1e-9, coupling, xtol=1e-14)


def _row(study: Study, coupling: float) -> dict[str, Any]:
    """Return the critical mass2 at this lambda, and lambda / mu^2 there."""
    action: dict[str, Any] = {"mass2": "critical", "quartic": coupling / 4, "half": True}
    run = study.run(f"critical-line/{coupling}", "sample", L=16, n=64, store="none", **action)
    mass2: Any = run.summary["critical"]
    ratio = _renormalized_coupling(coupling, mass2["value"])
    shifted_ratio = _renormalized_coupling(coupling, mass2["value"] + mass2["error"])
    return {
        "lambda": coupling,
        "mass2": mass2,
        "lambda_over_mu2": value_and_error(ratio, abs(shifted_ratio - ratio)),
    }


def _limit(rows: Sequence[dict[str, Any]], terms: Sequence[Term]) -> ValueAndError:
    """Fit these terms to lambda / mu^2, and return the constant one.

    The points come from one smooth fit of the trajectory, so they are correlated. Their errors are
    added by magnitude, which holds for any correlation.
    """
    couplings = np.array([row["lambda"] for row in rows])
    ratios = np.array([row["lambda_over_mu2"]["value"] for row in rows])
    errors = np.array([row["lambda_over_mu2"]["error"] for row in rows])
    design = np.stack([term(couplings) for term in terms], axis=1)
    weights = np.linalg.pinv(design / errors[:, None])[0] / errors
    return value_and_error(float(weights @ ratios), float(np.abs(weights) @ errors))


def _figure(rows: Sequence[dict[str, Any]], limit: ValueAndError) -> Any:
    figure, (axes,) = plots.panels(1, 1, (5.6, 3.8))
    ratios = [row["lambda_over_mu2"] for row in rows]
    values = [ratio["value"] for ratio in ratios]
    errors = [ratio["error"] for ratio in ratios]
    axes.errorbar([row["lambda"] for row in rows], values, errors, fmt="o", label="phi4rg")
    axes.errorbar(0, limit["value"], limit["error"], fmt="s", label="extrapolated")
    axes.plot(0, _PUBLISHED_LIMIT["value"], "k*", label="arXiv:2512.16536", zorder=3)
    axes.set(xlabel=r"$\lambda$", ylabel=r"critical $\lambda/\mu^2$")
    axes.legend()
    return figure


def critical_line(study: Study) -> None:
    """Tabulate the critical line, and extrapolate lambda / mu^2 to the continuum."""
    rows = [_row(study, coupling) for coupling in _LAMBDAS]
    limits = {name: _limit(rows, terms) for name, terms in _FITS.items()}
    preferred, *others = limits.values()
    spread = max(abs(other["value"] - preferred["value"]) for other in others)
    result = value_and_error(preferred["value"], math.hypot(preferred["error"], spread))
    limits |= {"the first, with the spread of all": result, "published": _PUBLISHED_LIMIT}

    study.table("critical_line", rows)
    study.table("continuum_limit", [{"fit": name, "limit": x} for name, x in limits.items()])
    study.figure("critical_line", _figure(rows, result))


if __name__ == "__main__":
    command_line(__doc__, {"line": critical_line})
