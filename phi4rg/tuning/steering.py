"""The directions in which a calibration may move a flow's weights, and what a move costs."""

import math

import numpy as np
import scipy.linalg

from phi4rg.engine.blocks import array_blocks, evaluate
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.tuning.response import moment_gradients, scores
from phi4rg.tuning.trials import Trials

_RIDGE = 1e-3  # on the Fisher matrix per site; it keeps the weights where their effect is linear
# The flow of several components multiplies its weights with one another, and is linear less far.
_VECTOR_RIDGE = 1e-1
# Two moments whose directions agree to within this are one, as on a very small lattice.
_SMALLEST_OVERLAP_EIGENVALUE = 1e-4


class FisherMetric:
    """The Fisher matrix F of the adjustable weights, which says what a change costs in likelihood.

    A small change x of the weights adds x.F.x to the variance of log w per site. F is estimated
    from n fields, which are fewer than the weights. So it is inverted through a matrix of shape
    (n, n), by the Woodbury identity. A small multiple of the unit matrix is added to it.

    Args:
        fields: exact critical fields, of shape (n, L, ..., L, T).
        model: a model with a `ConditionalFlow`.
        trials: the trial doublings, which know the actions of both lattices.
    """

    def __init__(self, fields: np.ndarray, model: Model, trials: Trials) -> None:
        devices = trials.devices
        blocking = (trials.parent_theory, trials.theory, trials.thermal_eigenvalue)
        shape = trials.theory.field.batch_lattice_shape(fields)
        site_count = len(fields) * math.prod(shape)
        blocks = array_blocks(fields, devices.rows(shape))
        columns = evaluate(
            lambda _, phis: devices(scores, (phis,), model, *blocking), blocks, len(fields), devices
        )

        def centred(values: np.ndarray) -> np.ndarray:
            return (values - values.mean(0, dtype=float)) / math.sqrt(site_count)

        self._scores = centred(columns["score"])
        self._kappa_derivatives = centred(columns["target"])
        self._ridge = _RIDGE if trials.theory.field.components == 1 else _VECTOR_RIDGE
        overlaps = self._scores @ self._scores.T + self._ridge * np.eye(len(fields))
        self._cholesky = scipy.linalg.cho_factor(overlaps)

    def _ridge_regression(self, values: np.ndarray) -> np.ndarray:
        return self._scores.T @ scipy.linalg.cho_solve(self._cholesky, values)

    def natural_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """Return, for each column, the change of the weights that follows it most cheaply."""
        return (gradients - self._ridge_regression(self._scores @ gradients)) / self._ridge

    def kappa_slope(self) -> np.ndarray:
        """Return the slope of the weights in the distance from kappa_cr, by least squares."""
        return self._ridge_regression(self._kappa_derivatives)


def steering_directions(
    trials: Trials, model: Model, metric: FisherMetric, parents: np.ndarray
) -> np.ndarray:
    """Return the cheapest changes of the weights that move the `steered_moments`.

    Args:
        trials: the trial doublings.
        model: the model whose weights will move.
        metric: its Fisher matrix F.
        parents: exact fields on whose proposals the moments' gradients are averaged.

    Returns:
        An array D of shape (weight, direction), with D.F.D = 1. So the change D x adds x.x to the
        variance of log w per site.
    """
    devices = trials.devices

    def differentiate(indices: np.ndarray, coarse: np.ndarray) -> dict[str, object]:
        keys = configuration_keys(trials.key, 0, indices)
        return {"gradients": devices(moment_gradients, (keys, coarse), model, trials.theory)}

    blocks = array_blocks(parents, devices.rows(trials.lattice.shape))
    gradients = evaluate(differentiate, blocks, len(parents), devices)["gradients"]
    gradients = gradients.mean(0, dtype=float)

    # The moments have very different sizes, so each direction is first given unit length.
    directions = metric.natural_gradients(gradients.T)
    overlaps = gradients @ directions
    lengths = np.sqrt(np.diag(overlaps))
    eigenvalues, eigenvectors = np.linalg.eigh(overlaps / np.outer(lengths, lengths))
    distinct = eigenvalues > _SMALLEST_OVERLAP_EIGENVALUE
    return (directions / lengths) @ eigenvectors[:, distinct] / np.sqrt(eigenvalues[distinct])
