"""Calibrating a trained model at the critical point, and conditioning it on kappa.

The likelihood hardly notices long waves, of which there are few; but sweeps are slow to repair
them, and every later level inherits their error. So the model's own cascades are measured, and its
weights move, at the least cost in likelihood, until sweeps change none of the `moments` and chi
scales as it must. No exact large lattice is needed.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import PRNGKeyArray

from phi4rg.cascade import tamed_proposal
from phi4rg.drivers.blocks import (
    Block,
    columns_of,
    cut,
    gather,
    map_blocks,
    read_blocks,
    with_columns,
)
from phi4rg.drivers.devices import Devices
from phi4rg.drivers.levels import adapted_step_size, proposals
from phi4rg.drivers.walkers import Lattice
from phi4rg.flow.response import Moments, moment_gradients, moments, raw_moments, scores
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.ising import field_dimension
from phi4rg.lattice.noise import keys_for
from phi4rg.lattice.theory import Action
from phi4rg.records import CalibrationEntry, Estimate
from phi4rg.samplers.outliers import stiffest
from phi4rg.samplers.sampler import Sampler

SCORED_FIELDS = 2048
SMALLEST_TOP = {2: 192, 3: 48}  # large enough to hold long waves, and for chi to scale
_SWEEPS, _ACCEPTANCE = 8, 0.8
_RIDGE = 1e-3  # on the Fisher matrix per site; it keeps the weights where their effect is linear
_PROBE_SITES = 2**21
# Each round's share of the sites, and of its step. Later ones are averaged with those before.
_ROUNDS = ((1 / 16, 1.0), (1 / 16, 0.8), (1 / 8, 0.6), (1 / 4, 0.5), (1 / 2, 0.5))
_REFINING_ROUNDS = ((1 / 4, 0.7), (1 / 4, 0.5), (1 / 2, 0.4))
# A moment's equilibrium lies beyond its last value by this many times its change since the first
# quarter of the sweeps.
_BEYOND = 1.5
_KEPT = 0.4  # the share of a raw moment's error that the sweeps leave
_NUDGE = 0.04  # of the raw chi, to measure how much of that the sweeps leave
_SECANT_STEPS, _SOLVED = 8, 3e-5


class _Metric:
    """The Fisher matrix of the adjustable weights, by the scores of fewer fields than weights."""

    def __init__(self, fields: np.ndarray, model: Model, theory: Action, devices: Devices) -> None:
        rows = devices.rows(fields.shape[1:])
        blocks = read_blocks(lambda a, b: fields[a:b], rows, np.ones(len(fields), bool))
        blocks = with_columns(lambda _, x: devices(scores, (x,), model, theory), blocks, devices)
        found = columns_of(blocks, len(fields))
        self._scores, self._lacking = (
            (x - x.mean(0, dtype=float)) / math.sqrt(fields.size)
            for x in (found["score"], found["lacking"])
        )
        overlaps = self._scores @ self._scores.T + _RIDGE * np.eye(len(fields))
        self._factor = scipy.linalg.cho_factor(overlaps)

    def _regression(self, values: np.ndarray) -> np.ndarray:
        return self._scores.T @ scipy.linalg.cho_solve(self._factor, values)

    def natural(self, gradients: np.ndarray) -> np.ndarray:
        """For each column, the change of the weights that follows it most cheaply."""
        return (gradients - self._regression(self._scores @ gradients)) / _RIDGE

    def slope(self) -> np.ndarray:
        """The change of the weights that best follows the distance from the critical point."""
        return self._regression(self._lacking)


@dataclasses.dataclass
class _Cascades:
    """Cascades from a pool of roots, which is used over and over with new keys."""

    key: PRNGKeyArray
    roots: np.ndarray
    theory: Action
    devices: Devices
    dt: float = 0.0
    used: int = 0
    levels: list[Lattice] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        shape = self.roots.shape[1:]
        while not self.levels or shape[0] < SMALLEST_TOP[len(shape)]:
            shape = tuple(2 * size for size in shape)
            self.levels.append(Lattice(shape[0], len(shape), self.theory, Sampler(), shape[-1]))
        self.top = self.levels[-1]

    def adapt(self, model: Model) -> None:
        first, count = self.levels[0], self.devices.rows(self.levels[0].shape)
        (walkers,) = proposals(self.key, self.roots, 1, model, self.theory, first, self.devices)
        self.dt = adapted_step_size(walkers, first.first_step_size, _ACCEPTANCE, count)

    def fields_for(self, sites: float) -> int:
        return max(4, math.ceil(sites / self.top.volume))

    def stream(self, model: Model, n: int, levels: list[Lattice]) -> Iterator[Block]:
        """`n` new cascades through these levels; at the top, with their moments on the way."""
        key, first, wanted = jax.random.fold_in(self.key, self.used), self.used, np.ones(n, bool)
        devices, theory, model = self.devices, self.theory, self.devices.share(model)
        self.used += n

        def double(indices: np.ndarray, coarse: np.ndarray) -> Any:
            keys, sampler = keys_for(key, 2 * coarse.shape[1], indices), self.top.sampler
            limit = stiffest(sampler, self.dt)
            raw, _ = devices(tamed_proposal, (keys, coarse), model, theory, theory, limit, True)
            early, _ = devices(sampler, (keys, raw), theory, self.dt, _SWEEPS // 4, 1, 0)
            swept, _ = devices(sampler, (keys, early), theory, self.dt, _SWEEPS * 3 // 4, 2, 0)
            stages = {"raw": raw, "early": early, "swept": swept}
            stages = stages if raw.shape[1:] == self.top.shape else {}
            return swept, {k: devices(moments, (x, coarse), theory) for k, x in stages.items()}

        def read(start: int, stop: int) -> np.ndarray:
            return self.roots[np.arange(first + start, first + stop) % len(self.roots)]

        blocks = read_blocks(read, devices.rows(self.roots.shape[1:]), wanted)
        for lattice in levels:
            blocks = map_blocks(double, cut(blocks, devices.rows(lattice.shape), wanted), devices)
        return blocks

    def drift(self, model: Model, n: int) -> np.ndarray:
        """The top level's chi over its parents', raw and swept."""
        found = columns_of(self.stream(model, n, self.levels), n)
        return np.array([found[x][:, 0].mean() / found[x][:, -1].mean() for x in ("raw", "swept")])

    def errors(self, model: Model, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The drift of chi, then each other raw moment's excess; and their errors.

        Raw moments at their equilibrium values would not stay there: as the first sweeps repair the
        shortest distances, they cool the longer ones. So what is left after them counts equally.
        """
        found = columns_of(self.stream(model, n, self.levels), n)
        raw, early, swept = (found[name].astype(float) for name in ("raw", "early", "swept"))
        equilibrium = swept + _BEYOND * (swept - early)
        parent = swept[:, -1] * 2 ** (-2 * field_dimension(self.top.dim))
        others = (raw - equilibrium + (swept - equilibrium) / _KEPT) / 2
        excess = np.c_[swept[:, 0] - parent, others[:, 1:-1]] / _units(swept)
        return excess.mean(0), excess.std(0) / math.sqrt(n)


def _units(values: np.ndarray) -> np.ndarray:
    """Each moment's mean; 1 for the action density, whose zero means nothing."""
    return np.r_[values[:, 0].mean(), 1, values[:, 2:-1].mean(0)]


class _Steering:
    """Moves the raw moments by given amounts, judged on fixed parents and fixed noise."""

    def __init__(
        self, cascades: _Cascades, model: Model, metric: _Metric, sites: int, of: Moments = moments
    ) -> None:
        self._raw, derivatives = (functools.partial(f, of) for f in (raw_moments, moment_gradients))
        self._cascades, self._model, n = cascades, model, cascades.fields_for(sites)
        self._parents = gather(cascades.stream(model, n, cascades.levels[:-1]), n).fields
        self.change = np.zeros(model.flow.adjustable)
        values = self._each(self._raw, n, self.change.astype(np.float32))
        self._units, self._now = _units(values), values[:, :-1].mean(0)
        gradients = self._each(derivatives, cascades.fields_for(sites / 4)).mean(0)
        gradients /= self._units[:, None]
        self._directions = metric.natural(gradients.T)
        self._inner = gradients @ self._directions
        self.direction_of_chi = self._directions @ np.linalg.inv(self._inner)[:, 0]

    def _each(self, function: Callable[..., Any], n: int, *first: Any) -> np.ndarray:
        own, top = self._cascades, self._cascades.top

        def run(indices: np.ndarray, coarse: np.ndarray) -> Any:
            batched = keys_for(own.key, 0, indices), coarse
            return {"x": own.devices(function, batched, *first, self._model, own.theory)}

        rows, wanted = own.devices.rows(top.shape), np.ones(n, bool)
        blocks = read_blocks(lambda a, b: self._parents[a:b], rows, wanted)
        return columns_of(with_columns(run, blocks, own.devices), n)["x"].astype(float)

    def move(self, by: np.ndarray) -> None:
        """Broyden's method, since the response is not quite linear. Only what helps is kept."""
        goal, slopes = self._now + by * self._units, self._inner
        for _ in range(_SECANT_STEPS):
            if np.abs(left := (goal - self._now) / self._units).max() < _SOLVED:
                return
            step = np.linalg.solve(slopes, left)
            change = self.change + self._directions @ step
            now = self._each(self._raw, len(self._parents), change.astype(np.float32))
            moved = (now[:, :-1].mean(0) - self._now) / self._units
            if not np.isfinite(moved).all():
                return
            weights = self._inner @ step
            slopes = slopes + np.outer(moved - left, weights) / (step @ weights)
            if np.linalg.norm(left - moved) < np.linalg.norm(left):
                self.change, self._now = change, self._now + moved * self._units


def _retention(cascades: _Cascades, steering: _Steering, model: Model, n: int) -> float:
    """The change of chi after the sweeps, over that of the raw proposal which causes it."""
    change = _NUDGE / 2 * steering.direction_of_chi
    low, high = (cascades.drift(model.adjusted(x), n) for x in (-change, change))
    raw, swept = high - low
    return float(np.clip(swept / raw, 0.2, 1))


def steered(
    key: PRNGKeyArray,
    model: Model,
    theory: Action,
    fine: np.ndarray,
    roots: np.ndarray,
    of: Moments,
    by: np.ndarray,
    devices: Devices,
) -> Model:
    """The nearest model whose raw moments, which begin and end like `moments`, are moved `by`."""
    cascades = _Cascades(key, roots, theory, devices)
    cascades.adapt(model)
    steering = _Steering(cascades, model, _Metric(fine, model, theory, devices), _PROBE_SITES, of)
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
    """A calibrated and conditioned model, from cascades of about `sites` sites in all.

    `fine` and `roots` are exact fields at the critical point, which `theory` is at. `refine` takes
    only small steps, which keep what an earlier calibration of these weights found.
    """
    cascades, rounds = _Cascades(key, roots, theory, devices), []
    cascades.adapt(model)
    metric = _Metric(fine, model, theory, devices)
    steering = _Steering(cascades, model, metric, min(_PROBE_SITES, sites // 32))
    retained = _retention(cascades, steering, model, cascades.fields_for(sites / 64))
    for share, gain in _REFINING_ROUNDS if refine else _ROUNDS:
        adjusted = model.adjusted(steering.change)
        excess, error = cascades.errors(adjusted, cascades.fields_for(share * sites))
        steering.move(-gain * np.r_[excess[0] / retained, excess[1:]])
        chi, _, energy, *_ = (
            Estimate(value=float(x), error=float(e)) for x, e in zip(excess, error, strict=True)
        )
        rounds.append({"chi": chi, "long_waves_of_E": energy})
        tick(share)
    model = jax.device_get(model.adjusted(steering.change))
    slope = _Metric(fine, model, theory, devices).slope()
    entry = CalibrationEntry(
        sites=sites, L=cascades.top.size, sweeps=_SWEEPS, retained=retained, rounds=rounds
    )
    return model._replace(flow=model.flow.with_slope(slope)), entry
