"""Reweighting in one coupling, by Ferrenberg and Swendsen's multi-histogram method without bins.

The action is linear in a coupling g, so exp(-S) is proportional to exp(g X), where X = -dS/dg is
the conjugate of g. Let ensemble k have N_k fields, drawn at g_k. All the fields together then
sample the mixture

    D(X) = sum_k N_k exp(g_k X + f_k),

where f_k = -log Z(g_k) is the free energy of ensemble k. At any value of g, a field has the weight

    w = exp(g X) / D(X), up to normalization.
"""

import functools
from collections.abc import Sequence

import numpy as np


def _softmax(exponents: np.ndarray) -> np.ndarray:
    """Return exp(exponents), normalized to sum to 1 along the last axis."""
    terms = np.exp(exponents - exponents.max(-1, keepdims=True))
    return terms / terms.sum(-1, keepdims=True)


class Reweighter:
    """The weights with which the fields of one or more ensembles sample any value of a coupling.

    With one ensemble at g0 the weights are softmax((g - g0) X), and nothing has to be solved.

    Args:
        values: the value of the coupling in each ensemble, preferably in ascending order.
        conjugates: for each ensemble, X = -dS/dg of its fields, of shape (N_k,).

    Attributes:
        values: the coupling of each ensemble, of shape (ensembles,).
        counts: the number of fields N_k in each ensemble.
        conjugates: X of all the N fields, one ensemble after the other, of shape (N,).
    """

    def __init__(
        self, values: Sequence[float] | np.ndarray, conjugates: Sequence[np.ndarray]
    ) -> None:
        self.values = np.array(values, float)
        self.counts = np.array([len(x) for x in conjugates])
        self.conjugates = np.concatenate(conjugates, dtype=float)
        # g is counted from the first ensemble's value and X from its mean, which keeps the
        # exponents small. The free energies and the normalization absorb both shifts.
        self._centered = self.conjugates - self.conjugates.mean()
        if len(self.values) == 1:
            self._free_energies = np.zeros(1)
            self._log_mixture = np.zeros(len(self.conjugates))
        else:
            self._free_energies = self._solve_for_free_energies()
            self._log_mixture = self._log_mixture_at(self._free_energies)

    def weights(self, value: float) -> np.ndarray:
        """Return the weight of every field at this value of the coupling.

        The weights have shape (N,), one ensemble after the other, and sum to 1.
        """
        return _softmax(self._centered * (value - self.values[0]) - self._log_mixture)

    def split(self, per_field: np.ndarray) -> list[np.ndarray]:
        """Split an array of shape (N,) into the parts that belong to each ensemble."""
        return np.split(per_field, np.cumsum(self.counts)[:-1])

    def influence(self, samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return each field's first-order contribution to the error of `weights @ samples`.

        A field acts on the weighted mean directly, and also by shifting the free energies.

        Args:
            samples: an observable on every field, of shape (N,).
            weights: the result of `weights`, of shape (N,).
        """
        return self._with_free_energies(weights * (samples - float(weights @ samples)))

    def free_energy_difference(self, start: float, end: float) -> tuple[float, np.ndarray]:
        """Return f(end) - f(start) with f = -log Z, and each field's `influence` on it.

        Up to a constant, Z(g) is the sum of exp(g X) / D(X) over all the fields.
        """
        import scipy.special

        def log_z(value: float) -> float:
            exponents = self._centered * (value - self.values[0]) - self._log_mixture
            return float(scipy.special.logsumexp(exponents) + value * self.conjugates.mean())

        influence = self._with_free_energies(self.weights(start) - self.weights(end))
        return log_z(start) - log_z(end), influence

    def _with_free_energies(self, direct: np.ndarray) -> np.ndarray:
        """Add to each field's direct influence the one that it has through the free energies."""
        shares = self._solved_shares
        through_free_energies = shares @ (self._inverse_hessian @ (direct @ shares))
        return direct + through_free_energies

    def _log_mixture_terms(self, free_energies: np.ndarray) -> np.ndarray:
        """Return log N_k + g_k X + f_k, of shape (N, ensembles)."""
        exponents = np.multiply.outer(self._centered, self.values - self.values[0])
        return exponents + np.log(self.counts) + free_energies

    def _log_mixture_at(self, free_energies: np.ndarray) -> np.ndarray:
        """Return log D(X) of every field."""
        import scipy.special

        return scipy.special.logsumexp(self._log_mixture_terms(free_energies), axis=1)

    def _shares(self, free_energies: np.ndarray) -> np.ndarray:
        """Return each ensemble's share of D(X) for every field, of shape (N, ensembles)."""
        return _softmax(self._log_mixture_terms(free_energies))

    def _loss_and_gradient(self, free_energies: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the convex function that the free energies minimize, and its gradient.

        It is sum_fields log D(X) - sum_k N_k f_k. At its minimum, the shares of each ensemble add
        up to its N_k. A common constant in the f_k is arbitrary, so a penalty holds f_0 at 0.
        """
        loss = self._log_mixture_at(free_energies).sum() - self.counts @ free_energies
        gradient = self._shares(free_energies).sum(0) - self.counts
        loss += free_energies[0] ** 2 / 2
        gradient[0] += free_energies[0]
        return loss, gradient

    def _hessian(self, free_energies: np.ndarray) -> np.ndarray:
        """Return the second derivatives of that loss, of shape (ensembles, ensembles)."""
        shares = self._shares(free_energies)
        diagonal = shares.sum(0)
        diagonal[0] += 1  # from the penalty
        return np.diag(diagonal) - shares.T @ shares

    def _solve_for_free_energies(self) -> np.ndarray:
        import scipy.optimize

        # df/dg = -<X>, so the trapezoidal rule gives a first guess.
        means = np.array([x.mean() for x in self.split(self.conjugates)])
        midpoint_means = (means[1:] + means[:-1]) / 2 - self.conjugates.mean()
        guess = -np.cumsum([0, *midpoint_means * np.diff(self.values)])
        solution = scipy.optimize.minimize(
            self._loss_and_gradient, guess, jac=True, hess=self._hessian, method="trust-exact"
        )
        return solution.x

    @functools.cached_property
    def _solved_shares(self) -> np.ndarray:
        return self._shares(self._free_energies)

    @functools.cached_property
    def _inverse_hessian(self) -> np.ndarray:
        return np.linalg.pinv(self._hessian(self._free_energies), hermitian=True)
