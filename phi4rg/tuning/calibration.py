"""Calibrating a trained flow at the critical point, and conditioning it on kappa.

The likelihood hardly notices long waves, of which there are few. But sweeps are slow to repair
them, and every later level inherits their error. So the model's own cascades are measured, and its
weights move, at the least cost in likelihood, until sweeps change none of the calibrated moments
and chi scales as it must. No exact large lattice is needed.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import PRNGKeyArray

from phi4rg.diagnostics import weighed_proposal
from phi4rg.engine.blocks import (
    Block,
    array_blocks,
    cut,
    evaluate,
    gather,
    gather_columns,
    map_to_host,
    read_blocks,
)
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.lattice.theory import Action
from phi4rg.records import CalibrationEntry, Estimate
from phi4rg.samplers.outliers import max_stable_curvature
from phi4rg.samplers.sampler import Sampler
from phi4rg.tuning.level_pilot import proposals, step_size_for_proposals
from phi4rg.tuning.response import (
    ACTION_DENSITY,
    LONG_WAVES_OF_E,
    M2,
    PARENT_M2,
    Moments,
    calibrated_moments,
    moment_gradients,
    raw_moments,
    scores,
)
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE

SCORED_FIELDS = 2048  # the exact fields from which the Fisher matrix is estimated
SMALLEST_TOP = {2: 192, 3: 48}  # by dimension; large enough for long waves, and for chi to scale
_SWEEPS = 8
_RIDGE = 1e-3  # on the Fisher matrix per site; it keeps the weights where their effect is linear
_PROBE_SITES = 2**21
# A moment's equilibrium is taken to lie beyond its last value by this many times its change since
# the first quarter of the sweeps.
_EXTRAPOLATION_FACTOR = 1.5
_SURVIVING_ERROR_FRACTION = 0.4  # how much of a raw moment's error the sweeps leave
_CHI_NUDGE = 0.04  # the relative change of the raw chi with which its surviving part is measured
_MOST_BROYDEN_STEPS = 8
_SOLVED_TO = 3e-5


class _Round(NamedTuple):
    """One round's share of the sites, and the fraction of the measured error that it corrects."""

    share: float
    gain: float


# The gains fall, so that later rounds are averaged with those before.
_ROUNDS = tuple(map(_Round, (1 / 16, 1 / 16, 1 / 8, 1 / 4, 1 / 2), (1.0, 0.8, 0.6, 0.5, 0.5)))
_REFINING_ROUNDS = tuple(map(_Round, (1 / 4, 1 / 4, 1 / 2), (0.7, 0.5, 0.4)))


class _FisherMetric:
    """The Fisher matrix of the adjustable weights, which says what a change costs in likelihood.

    There are fewer fields than weights, so the linear algebra is done in the space of the fields.
    """

    def __init__(self, fields: np.ndarray, model: Model, theory: Action, devices: Devices) -> None:
        blocks = array_blocks(fields, devices.rows(fields.shape[1:]))
        columns = evaluate(
            lambda _, phis: devices(scores, (phis,), model, theory), blocks, len(fields), devices
        )

        def centred(values: np.ndarray) -> np.ndarray:
            return (values - values.mean(0, dtype=float)) / math.sqrt(fields.size)

        self._scores = centred(columns["score"])
        self._targets = centred(columns["target"])
        overlaps = self._scores @ self._scores.T + _RIDGE * np.eye(len(fields))
        self._cholesky = scipy.linalg.cho_factor(overlaps)

    def _ridge_regression(self, values: np.ndarray) -> np.ndarray:
        return self._scores.T @ scipy.linalg.cho_solve(self._cholesky, values)

    def natural_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """Return, for each column, the change of the weights that follows it most cheaply."""
        return (gradients - self._ridge_regression(self._scores @ gradients)) / _RIDGE

    def kappa_slope(self) -> np.ndarray:
        """Return the slope of the weights in kappa_coarse / kappa - 1, fitted by least squares."""
        return self._ridge_regression(self._targets)


class _TrialCascades:
    """Critical cascades from a pool of exact roots, which is used over and over with new keys."""

    def __init__(
        self, key: PRNGKeyArray, roots: np.ndarray, model: Model, theory: Action, devices: Devices
    ) -> None:
        self.key = key
        self.theory = theory
        self.devices = devices
        self._roots = roots
        self._cascades_so_far = 0

        self.levels: list[Lattice] = []
        shape = roots.shape[1 : 1 + model.kernel.dim]
        while not self.levels or shape[0] < SMALLEST_TOP[len(shape)]:
            shape = tuple(2 * extent for extent in shape)
            self.levels.append(Lattice(shape[0], len(shape), theory, Sampler(), T=shape[-1]))
        self.top = self.levels[-1]

        first = self.levels[0]
        (walkers,) = proposals(key, roots, 1, model, theory, first, devices)
        self._dt = step_size_for_proposals(
            walkers, first.first_step_size, DEFAULT_ACCEPTANCE, devices.rows(first.shape)
        )

    def count_for(self, sites: float) -> int:
        """Return how many cascades have about this many sites at the top."""
        return max(4, math.ceil(sites / self.top.volume))

    def blocks(self, model: Model, n: int, levels: list[Lattice]) -> Iterator[Block]:
        """Run `n` new cascades through these levels.

        At the top, the columns are the moments of the `raw` proposals, of the `early` fields after
        a quarter of the sweeps, and of the `swept` ones.
        """
        first_index = self._cascades_so_far
        self._cascades_so_far += n
        key = jax.random.fold_in(self.key, first_index)
        devices = self.devices
        theory = self.theory
        sampler = self.top.sampler
        model = devices.share(model)
        max_curvature = max_stable_curvature(sampler, self._dt)

        def double(indices: np.ndarray, coarse: np.ndarray) -> Any:
            keys = configuration_keys(key, 2 * coarse.shape[1], indices)

            def sweep(fields: Any, sweeps: int, leg: int) -> Any:
                return devices(sampler, (keys, fields), theory, self._dt, sweeps, leg, 0)[0]

            raw, _ = devices(
                weighed_proposal, (keys, coarse), model, theory, theory, max_curvature, True
            )
            early = sweep(raw, _SWEEPS // 4, leg=1)
            swept = sweep(early, _SWEEPS * 3 // 4, leg=2)
            if raw.shape[1] < self.top.size:
                return swept, {}
            return swept, {
                name: devices(calibrated_moments, (fields, coarse), theory)
                for name, fields in {"raw": raw, "early": early, "swept": swept}.items()
            }

        def read_roots(start: int, stop: int) -> np.ndarray:
            return self._roots[(first_index + np.arange(start, stop)) % len(self._roots)]

        wanted = np.ones(n, bool)
        blocks = read_blocks(read_roots, devices.rows(self._roots.shape[1:]), wanted)
        for lattice in levels:
            blocks = map_to_host(double, cut(blocks, devices.rows(lattice.shape), wanted), devices)
        return blocks

    def m2_ratios(self, model: Model, n: int) -> np.ndarray:
        """Return <m^2> of the top level over that of its parents, raw and after the sweeps."""
        columns = gather_columns(self.blocks(model, n, self.levels), n)
        stages = (columns["raw"], columns["swept"])
        return np.array(
            [moments[:, M2].mean() / moments[:, PARENT_M2].mean() for moments in stages]
        )

    def relative_errors(self, model: Model, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift of chi and the excess of each other raw moment, and their errors.

        Raw moments at their equilibrium values would not stay there: as the first sweeps repair the
        shortest distances, they cool the longer ones. So what is left after them counts equally.
        """
        columns = gather_columns(self.blocks(model, n, self.levels), n)
        raw, early, swept = (columns[name].astype(float) for name in ("raw", "early", "swept"))
        equilibrium = swept + _EXTRAPOLATION_FACTOR * (swept - early)
        excess = (raw - equilibrium + (swept - equilibrium) / _SURVIVING_ERROR_FRACTION) / 2
        scaled_parent = swept[:, PARENT_M2] * 2 ** (-2 * self.top.universality.field_dimension)
        excess[:, M2] = swept[:, M2] - scaled_parent
        relative = excess[:, :PARENT_M2] / _units_of(swept)
        return relative.mean(0), relative.std(0) / math.sqrt(n)


def _units_of(moments: np.ndarray) -> np.ndarray:
    """Return each movable moment's mean; but 1 for the action density, whose zero is arbitrary."""
    units = moments[:, :PARENT_M2].mean(0)
    units[ACTION_DENSITY] = 1
    return units


class _Steering:
    """Finds the `change` of the weights that moves the raw moments by given relative amounts.

    The moments are judged on fixed parents and fixed noise, so they are smooth in the weights.
    """

    def __init__(
        self,
        cascades: _TrialCascades,
        model: Model,
        metric: _FisherMetric,
        sites: int,
        moments: Moments = calibrated_moments,
    ) -> None:
        self._cascades = cascades
        self._model = model
        self._raw_moments = functools.partial(raw_moments, moments)
        n = cascades.count_for(sites)
        self._parents = gather(cascades.blocks(model, n, cascades.levels[:-1]), n).fields
        self.change = np.zeros(model.flow.adjustable)

        values = self._moments_at(self.change)
        self._units = _units_of(values)
        self._means = values[:, :PARENT_M2].mean(0)
        differentiate = functools.partial(moment_gradients, moments)
        gradients = self._for_each_parent(differentiate, cascades.count_for(sites / 4)).mean(0)
        gradients /= self._units[:, None]
        self._directions = metric.natural_gradients(gradients.T)
        self._response = gradients @ self._directions  # of each moment to each direction
        self.direction_of_chi = self._directions @ np.linalg.inv(self._response)[:, M2]

    def _for_each_parent(self, function: Callable[..., Any], n: int, *arguments: Any) -> np.ndarray:
        cascades = self._cascades
        devices = cascades.devices

        def run(indices: np.ndarray, coarse: np.ndarray) -> Any:
            keys = configuration_keys(cascades.key, 0, indices)
            shared = (*arguments, self._model, cascades.theory)
            return {"result": devices(function, (keys, coarse), *shared)}

        blocks = array_blocks(self._parents[:n], devices.rows(cascades.top.shape))
        return evaluate(run, blocks, n, devices)["result"].astype(float)

    def _moments_at(self, change: np.ndarray) -> np.ndarray:
        n = len(self._parents)
        return self._for_each_parent(self._raw_moments, n, change.astype(np.float32))

    def move(self, by: np.ndarray) -> None:
        """Solve by Broyden's method, as the response is not quite linear. Only gains are kept."""
        goal = self._means + by * self._units
        response = self._response
        for _ in range(_MOST_BROYDEN_STEPS):
            remaining = (goal - self._means) / self._units
            if np.abs(remaining).max() < _SOLVED_TO:
                return
            step = np.linalg.solve(response, remaining)
            change = self.change + self._directions @ step
            means = self._moments_at(change)[:, :PARENT_M2].mean(0)
            moved = (means - self._means) / self._units
            if not np.isfinite(moved).all():
                return
            weights = self._response @ step
            response = response + np.outer(moved - remaining, weights) / (step @ weights)
            if np.linalg.norm(remaining - moved) < np.linalg.norm(remaining):
                self.change = change
                self._means = self._means + moved * self._units


def _surviving_part_of_chi(
    cascades: _TrialCascades, steering: _Steering, model: Model, n: int
) -> float:
    """Return the change of chi after the sweeps, over the change of the raw chi that causes it."""
    nudge = _CHI_NUDGE / 2 * steering.direction_of_chi
    lowered = cascades.m2_ratios(model.adjusted(-nudge), n)
    raised = cascades.m2_ratios(model.adjusted(nudge), n)
    raw_change, swept_change = raised - lowered
    return float(np.clip(swept_change / raw_change, 0.2, 1))


def steered(
    key: PRNGKeyArray,
    model: Model,
    theory: Action,
    fine: np.ndarray,
    roots: np.ndarray,
    moments: Moments,
    by: np.ndarray,
    devices: Devices,
) -> Model:
    """Return the nearest model whose raw `moments` have moved by the relative amounts `by`."""
    cascades = _TrialCascades(key, roots, model, theory, devices)
    metric = _FisherMetric(fine, model, theory, devices)
    steering = _Steering(cascades, model, metric, _PROBE_SITES, moments)
    steering.move(by)
    return jax.device_get(model.adjusted(steering.change))


def calibrate(
    key: PRNGKeyArray,
    model: Model,
    theory: Action,
    fine: np.ndarray,
    roots: np.ndarray,
    sites: int,
    devices: Devices,
    tick: Callable[[float], Any] = lambda share: None,
    *,
    refine: bool = False,
) -> tuple[Model, CalibrationEntry]:
    """Calibrate a model with a `ConditionalFlow`, and condition it on kappa.

    Args:
        key: one random key.
        model: the trained model.
        theory: the action at its critical point.
        fine: exact fields of that action, for the Fisher matrix.
        roots: exact fields of half the size, from which the trial cascades start.
        sites: about how many sites the top levels of those cascades have in all.
        devices: where to run.
        tick: is called with each round's share of the work.
        refine: take only small steps, which keep what an earlier calibration found.

    Returns:
        The new model, and what each round measured.
    """
    cascades = _TrialCascades(key, roots, model, theory, devices)
    metric = _FisherMetric(fine, model, theory, devices)
    steering = _Steering(cascades, model, metric, min(_PROBE_SITES, sites // 32))
    surviving = _surviving_part_of_chi(cascades, steering, model, cascades.count_for(sites / 64))

    history = []
    for share, gain in _REFINING_ROUNDS if refine else _ROUNDS:
        adjusted = model.adjusted(steering.change)
        excess, errors = cascades.relative_errors(adjusted, cascades.count_for(share * sites))
        estimates = [
            Estimate(value=float(value), error=float(error))
            for value, error in zip(excess, errors, strict=True)
        ]
        history.append({"chi": estimates[M2], "long_waves_of_E": estimates[LONG_WAVES_OF_E]})
        excess[M2] /= surviving  # it was measured after the sweeps, and the raw one is moved
        steering.move(-gain * excess)
        tick(share)

    model = jax.device_get(model.adjusted(steering.change))
    slope = _FisherMetric(fine, model, theory, devices).kappa_slope()
    entry = CalibrationEntry(
        sites=sites, L=cascades.top.size, sweeps=_SWEEPS, retained=surviving, rounds=history
    )
    return model._replace(flow=model.flow.with_slope(slope)), entry
