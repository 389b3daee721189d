"""Calibrating a trained flow against exact fields, and conditioning it on kappa.

The likelihood hardly notices long waves, of which there are few. But sweeps are slow to repair
them, and every later level inherits their error. So the model's doublings, with their sweeps, are
compared with exact fields at every scale, and its weights move until the two agree.

The weights move by D x, where D holds a few `steering_directions`. With the deviations d, their
errors sigma and their response J to x, each round takes the damped Gauss-Newton step s that
minimizes

    sum_i (d_i + J_i.s)^2 / (sigma_i^2 + aim_i^2)  +  s.s / radius^2

The second term is the step's cost in likelihood. It keeps the weights from following mere noise.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.stats

from phi4rg.analysis.means import estimate
from phi4rg.engine.blocks import read_blocks
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.measure import squared_magnetization
from phi4rg.lattice.spectra import spectrum_names
from phi4rg.records import CalibrationEntry, Estimate
from phi4rg.tuning.level_pilot import usual_sweeps
from phi4rg.tuning.steering import FisherMetric, steering_directions
from phi4rg.tuning.trials import Trials

SCORED_FIELDS = 2048  # the exact fields from which the Fisher matrix is estimated


class _Round(NamedTuple):
    """One comparison with the exact fields, and the step that follows it.

    Attributes:
        share: its share of the sites.
        radius: that of the step, in units of `_Calibration.step_unit`.
        only_strongest: whether the step keeps to the direction that has the largest effect.
    """

    share: float
    radius: float
    only_strongest: bool = False


# Two quick rounds remove gross errors. The third has enough fields to see the longest waves, which
# need the largest step. The fourth corrects what the linear response missed in that step. By then J
# is out of date in the weak directions, so the last round leaves them alone.
_ROUNDS = (
    _Round(share=1 / 32, radius=1),
    _Round(share=1 / 16, radius=1),
    _Round(share=9 / 16, radius=3 / 2),
    _Round(share=3 / 32, radius=1 / 4),
    _Round(share=1 / 4, radius=1 / 8, only_strongest=True),
)
# With overrelaxation a child forgets much of its parent, so every deviation is noisy. The last
# round then has most of the fields, since its noise is what stays in the model.
_ROUNDS_WITH_OVERRELAXATION = (
    _Round(share=1 / 32, radius=1),
    _Round(share=1 / 16, radius=1),
    _Round(share=7 / 32, radius=1),
    _Round(share=11 / 16, radius=1 / 2),
)
# The rest of the work, as shares of the same sites.
_EXACT_SHARE = 1 / 2
_NUDGE_SHARE = 1 / 24  # each direction is nudged up and down
_GRADIENT_SHARE = 1 / 256
_MOST_GRADIENT_SITES = 2**25
_MOST_NUDGED_PARENT_SITES = 2**25  # they are kept in memory, and used again if more are needed
_FEWEST_FIELDS = 32
# In DD-HMC sweeps. It is about what the standard action's exact fields cost.
_USUAL_COST_OF_EXACT_FIELD = 32

# A deviation below its aim is not worth the likelihood that removing it would cost. They are
# relative, except that of the action density.
_AIM_OF_CHI = 1e-4
_AIM_OF_ACTION_DENSITY = 5e-5
_AIM_OF_AN_OCTAVE = 5e-4
# The response is measured between plus and minus this many times `_Calibration.step_unit`.
_NUDGE = 3

# A few sweeps with overrelaxation repair even these targets on the trial lattice, but not on the
# larger lattices of a cascade. So they are then judged after the first sweep.
_LONGEST_WAVES = ("chi", "G_0", "E_0")

_EXACT_DRAW, _NUDGED_PARENTS_DRAW, _NUDGE_DRAW, _FIRST_ROUND_DRAW = 1, 2, 3, 4


class _Response(NamedTuple):
    """How the doubled fields follow the weights.

    Attributes:
        matrix: J, of shape (target, direction).
        retained: the fraction of a change of the raw m^2 that survives the sweeps.
    """

    matrix: np.ndarray
    retained: float


class _Calibration:
    """The fixed parts of a calibration: its directions, its sweeps and the exact fields."""

    def __init__(self, trials: Trials, model: Model, fine: np.ndarray, sites: int) -> None:
        self._trials = trials
        self._model = model
        self._sites = sites
        self.targets = ("chi", "action_density", *spectrum_names(trials.lattice.shape))
        self._dt, relaxation_time = trials.pilot(model)
        self.sweeps = usual_sweeps(relaxation_time)
        overrelaxes = trials.lattice.sampler.overrelaxes(trials.theory)
        self.rounds = _ROUNDS_WITH_OVERRELAXATION if overrelaxes else _ROUNDS
        self._measured_after = [1, self.sweeps] if overrelaxes else [self.sweeps]

        volume = trials.lattice.volume
        parent_volume = volume // 2**trials.lattice.dim
        count = min(self._count(_NUDGE_SHARE), _MOST_NUDGED_PARENT_SITES // parent_volume)
        self._nudged_parents = trials.exact_parents(count, _NUDGED_PARENTS_DRAW)
        metric = FisherMetric(fine, model, trials)
        gradient_count = min(self._count(_GRADIENT_SHARE), _MOST_GRADIENT_SITES // volume)
        self.directions = steering_directions(
            trials, model, metric, self._nudged_parents[:gradient_count]
        )
        self._exact = trials.exact_columns(self._count(_EXACT_SHARE), _EXACT_DRAW)

    def _count(self, share: float) -> int:
        """Return how many fields have this share of the sites."""
        return max(_FEWEST_FIELDS, math.ceil(share * self._sites / self._trials.lattice.volume))

    def model_at(self, position: np.ndarray) -> Model:
        """Return the model whose weights have moved by D x, for x = `position`."""
        return jax.device_get(self._model.adjusted(self.directions @ position))

    def _nudged_columns(self, position: np.ndarray) -> dict[str, Any]:
        """Double the same parents with the same random numbers, so that most noise cancels."""
        trials = self._trials
        n = self._count(_NUDGE_SHARE)

        def read_parents(start: int, stop: int) -> np.ndarray:
            return self._nudged_parents.take(np.arange(start, stop), axis=0, mode="wrap")

        parents = read_blocks(read_parents, trials.devices.rows(trials.lattice.shape), n)
        model = self.model_at(position)
        return trials.doubled_columns(
            model, parents, n, self._dt, self._measured_after, _NUDGE_DRAW
        )

    def step_unit(self) -> float:
        """Return std(log w) / sqrt(V directions): how far the weights may be off in each direction.

        The variance of log w per site is the model's whole error in the Fisher metric. Nothing
        tells where it lies, so each direction is given an equal part of it. Quartiles ignore the
        rare outliers of log w.
        """
        direction_count = self.directions.shape[1]
        log_w = self._nudged_columns(np.zeros(direction_count))["proposal"]["log_w"]
        spread = scipy.stats.iqr(log_w, scale="normal")
        return float(spread / math.sqrt(self._trials.lattice.volume * direction_count))

    def _change(self, name: str, up: Mapping[str, Any], down: Mapping[str, Any]) -> float:
        """Return the difference in one target, in the units of `Trials.deviations`.

        It is multiplied by max(0, 1 - error^2 / difference^2), so that no step relies on a response
        that is only noise.
        """
        higher, lower = (squared_magnetization(x) if name == "chi" else x[name] for x in (up, down))
        unit = 1 if name == "action_density" else np.mean(higher + lower, dtype=float) / 2
        differences = (higher - lower) / unit
        change = differences.mean(dtype=float)
        noise = differences.var(dtype=float) / len(differences)
        return float(change - noise / change) if change**2 > noise else 0.0

    def response(self, nudge: float) -> _Response:
        """Measure J, by central differences of this half-width."""
        swept_changes = []
        raw_changes_of_m2 = []
        for step in nudge * np.eye(self.directions.shape[1]):
            up = self._nudged_columns(step)
            down = self._nudged_columns(-step)
            swept_changes.append(
                [
                    self._change(name, _judged(name, up["swept"]), _judged(name, down["swept"]))
                    for name in self.targets
                ]
            )
            raw_changes_of_m2.append(self._change("chi", up["raw"], down["raw"]))
        changes = np.array(swept_changes).T
        raw = np.array(raw_changes_of_m2)
        retained = changes[self.targets.index("chi")] @ raw / (raw @ raw)
        return _Response(changes / (2 * nudge), float(retained))

    def deviations(self, position: np.ndarray, share: float, draw: int) -> dict[str, Estimate]:
        """Double new parents with the model at a position, and compare with the exact fields."""
        trials = self._trials
        n = self._count(share)
        parents = trials.parent_blocks(trials.parent_size, n, draw)
        model = self.model_at(position)
        columns = trials.doubled_columns(model, parents, n, self._dt, self._measured_after, draw)
        deviations = [
            trials.deviations(swept, columns["parent"], self._exact) for swept in columns["swept"]
        ]
        return {name: estimate(_judged(name, deviations)[name]) for name in self.targets}


def _judged(target: str, measurements: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
    """Choose, from the measurements after more and more sweeps, the one that judges a target."""
    return measurements[0] if target in _LONGEST_WAVES else measurements[-1]


def _aim(name: str) -> float:
    aims = {"chi": _AIM_OF_CHI, "action_density": _AIM_OF_ACTION_DENSITY}
    return aims.get(name, _AIM_OF_AN_OCTAVE)


def gauss_newton_step(
    deviations: np.ndarray,
    tolerances: np.ndarray,
    response: np.ndarray,
    radius: float,
    *,
    only_strongest: bool = False,
) -> np.ndarray:
    """Return the step s, of shape (direction,), that minimizes the sum at the top of this module.

    Args:
        deviations: d, of shape (target,).
        tolerances: sqrt(sigma^2 + aim^2), of shape (target,).
        response: J, of shape (target, direction).
        radius: a step of this length costs as much as a deviation of one tolerance.
        only_strongest: minimize only along the direction in which the sum curves most.
    """
    # The singular vectors of J / tolerance turn the sum into independent parabolas.
    effects, strengths, directions = np.linalg.svd(
        response / tolerances[:, None], full_matrices=False
    )
    lengths = -strengths * (effects.T @ (deviations / tolerances)) / (strengths**2 + radius**-2)
    if only_strongest:
        lengths[1:] = 0
    return lengths @ directions


def affordable_sites(sites: int, cost_of_exact_field: float) -> int:
    """Shrink a calibration whose exact fields are slow to sample, so that they take no longer.

    Args:
        sites: its size for a theory that is quick to sample.
        cost_of_exact_field: the updates between two exact fields, counted in DD-HMC sweeps.
    """
    return round(sites * min(1, _USUAL_COST_OF_EXACT_FIELD / cost_of_exact_field))


def calibration_sites(sites: int) -> float:
    """Return about how many sites a calibration of this size makes in all, for a progress bar."""
    usual_direction_count = 9
    nudges = (2 * usual_direction_count + 1) * _NUDGE_SHARE
    return sites * (_EXACT_SHARE + nudges + sum(one_round.share for one_round in _ROUNDS))


def _conditioned_on_kappa(trials: Trials, model: Model, fine: np.ndarray) -> Model:
    """Give a model's flow its slope in kappa. The arguments are those of `calibrate`."""
    slope = FisherMetric(fine, model, trials).kappa_slope()
    critical_ratio = trials.parent_theory.kappa / trials.theory.kappa if trials.is_running else None
    return model._replace(flow=model.flow.with_slope(slope, critical_ratio))


def calibrate(
    trials: Trials, model: Model, fine: np.ndarray, sites: int
) -> tuple[Model, CalibrationEntry]:
    """Calibrate a model with a `ConditionalFlow`, and condition it on kappa.

    Args:
        trials: the trial doublings, at the critical point that the model was trained for.
        model: the trained model.
        fine: exact fields of that action and of any size, for the Fisher matrix.
        sites: about how many sites the doubled fields of all the rounds have together.

    Returns:
        The new model, and what each round measured.
    """
    calibration = _Calibration(trials, model, fine, sites)
    step_unit = calibration.step_unit()
    response = calibration.response(_NUDGE * step_unit)

    position = np.zeros(calibration.directions.shape[1])
    rounds = []
    for draw, (share, radius, only_strongest) in enumerate(calibration.rounds, _FIRST_ROUND_DRAW):
        measured: Any = calibration.deviations(position, share, draw)
        rounds.append(
            {
                "chi": measured["chi"],
                "action_density": measured["action_density"],
                "long_waves_of_E": measured["E_0"],
            }
        )
        deviations = np.array([x["value"] for x in measured.values()])
        tolerances = np.array([math.hypot(x["error"], _aim(name)) for name, x in measured.items()])
        position += gauss_newton_step(
            deviations,
            tolerances,
            response.matrix,
            radius * step_unit,
            only_strongest=only_strongest,
        )

    model = _conditioned_on_kappa(trials, calibration.model_at(position), fine)
    entry = CalibrationEntry(
        sites=sites,
        L=trials.lattice.size,
        sweeps=calibration.sweeps,
        retained=response.retained,
        rounds=rounds,
    )
    return model, entry
