"""Observables between the swept values of a coupling, by the multi-histogram method.

It is Ferrenberg and Swendsen's, without bins. Each result is linearized in the configurations, the
free energies' share included, so that it is a `pyerrors.Obs` with the right autocorrelation.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from phi4rg.analysis.estimates import moments, series
from phi4rg.analysis.means import Columns, mean_of
from phi4rg.errors import UserError
from phi4rg.lattice.couplings import POTENTIAL, Couplings
from phi4rg.lattice.geometry import Shape
from phi4rg.lattice.theory import Action

FEWEST_EFFECTIVE = 50  # configurations; with fewer, the error itself cannot be trusted


class Samples(NamedTuple):
    """One job's measurements. Jobs that share random numbers have one `ensemble` name."""

    couplings: Couplings
    columns: Columns
    ensemble: str


def shared(tables: Sequence[Columns]) -> list[str]:
    """The names of the columns that all of them have."""
    return [name for name in tables[0] if all(name in table for table in tables)]


def conjugate(samples: Samples, axis: str, shape: Shape) -> np.ndarray:
    """-dS/d`axis` of each field. The action is linear in every coupling."""
    x: dict[str, Any] = series(samples.columns)
    x |= {"phi0": 1, "phi1": x["m"]}
    numbers = {name: c for name, c in samples.couplings.items() if name != POTENTIAL}

    def density(value: float) -> Any:
        theory = Action(**numbers | {axis: value})
        sites = (c * x[f"phi{k}"] for k, c in theory.polynomial.items())
        return sum(sites) - 2 * len(shape) * sum(c * x[f"G{r}0"] for r, c in theory.hops.items())

    return math.prod(shape) * (density(1.0) - density(2.0))


class Curve:
    """One lattice's observables as functions of the coupling `axis`, from all of its jobs."""

    def __init__(self, jobs: Sequence[Samples], axis: str, shape: Shape) -> None:
        self.axis, self.shape = axis, shape
        self._jobs = sorted(jobs, key=lambda job: job.couplings.get(axis, 0))
        self.swept = np.array([job.couplings.get(axis, 0) for job in self._jobs], float)
        own, measured = [], []
        for job in self._jobs:
            own.append(conjugate(job, axis, shape))
            measured.append(series(job.columns))
        self._counts, self._x = np.array([len(x) for x in own]), np.concatenate(own)
        self._series = {k: np.concatenate([x[k] for x in measured]) for k in shared(measured)}
        # One job reaches as far as shifts the weights by their own spread.
        widths = np.array([1 / (x.std() or math.inf) for x in own])
        self.limits = float(min(self.swept - widths)), float(max(self.swept + widths))
        self.step = 0.01 * float(widths.min())
        self._solve(np.array([x.mean() for x in own]))

    def _exponents(self, values: Any) -> np.ndarray:
        return np.multiply.outer(self._x - self._x.mean(), values - self.swept[0])

    def _solve(self, means: np.ndarray) -> None:
        """The free energies minimize a convex function; a penalty fixes the first at 0."""
        counts, first = self._counts, np.eye(len(means))[0]
        exponents = self._exponents(self.swept) + np.log(counts)

        def loss(f: np.ndarray) -> tuple[float, np.ndarray]:
            total = special.logsumexp(exponents + f, 1).sum() - counts @ f + f[0] ** 2 / 2
            return total, special.softmax(exponents + f, 1).sum(0) - counts + first * f[0]

        def curvature(f: np.ndarray) -> np.ndarray:
            shares = special.softmax(exponents + f, 1)
            return np.diag(shares.sum(0) + first) - shares.T @ shares

        slopes = (means[1:] + means[:-1]) / 2 - self._x.mean()
        start = -np.cumsum([0, *slopes * np.diff(self.swept)])
        f = optimize.minimize(loss, start, jac=True, hess=curvature, method="trust-exact").x
        self._log_density = special.logsumexp(exponents + f, 1)
        self._shares = special.softmax(exponents + f, 1)
        self._inverse = np.linalg.pinv(curvature(f), hermitian=True)

    def _weights(self, value: float) -> np.ndarray:
        return special.softmax(self._exponents(value) - self._log_density)

    def effective_size(self, value: float) -> float:
        """How many configurations the weights at this value are worth."""
        return float(1 / np.sum(self._weights(value) ** 2))

    def reaches(self, value: float) -> bool:
        """Whether the jobs overlap enough with the ensemble at this value."""
        inside = self.limits[0] <= value <= self.limits[1]
        return inside and self.effective_size(value) >= FEWEST_EFFECTIVE

    def _mean(self, samples: np.ndarray, weights: np.ndarray) -> Any:
        mean = float(weights @ samples)
        direct = weights * (samples - mean)
        influence = direct + self._shares @ (self._inverse @ (direct @ self._shares))
        parts = zip(np.split(influence, np.cumsum(self._counts)[:-1]), self._jobs, strict=True)
        return mean + sum(mean_of(len(x) * (x - x.mean()), job.ensemble) for x, job in parts)

    def reweighted(
        self, value: float, names: Sequence[str], *, errors: bool = True
    ) -> dict[str, Any]:
        """These means and what derives from them, however poor the overlap."""
        weights, samples = self._weights(value), {k: self._series[k] for k in names}
        if "action_density" in samples:
            change = (value - np.repeat(self.swept, self._counts)) * self._x / math.prod(self.shape)
            samples["action_density"] = samples["action_density"] - change
        mean = self._mean if errors else np.dot
        return moments(samples, self.shape, lambda x: mean(x, weights))

    def observables(self, value: float) -> dict[str, Any]:
        """Every observable but the mass at this value of the coupling, as a `pyerrors.Obs`."""
        if not self.reaches(value):
            raise UserError(
                f"the jobs of L={self.shape[0]} overlap too little with {self.axis}={value}; "
                "add a job there, or give a larger n"
            )
        return self.reweighted(value, list(self._series))
