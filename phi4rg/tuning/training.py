"""A training in progress: its rounds, its checkpoint and its best model."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from phi4rg.analysis.estimates import weight_quality
from phi4rg.analysis.means import estimate, mean_of
from phi4rg.engine.blocks import Columns
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.training import Recipe, TrainState, start_training
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.couplings import differing_couplings, same_value
from phi4rg.records import CalibrationEntry, TrainEntry
from phi4rg.rg.accuracy import Accuracy
from phi4rg.rg.kernel import spectrum_range
from phi4rg.rg.universality import universality_class
from phi4rg.settings.learning import calibration_size, measures_accuracy
from phi4rg.store.checkpoints import load_checkpoint, save_checkpoint
from phi4rg.store.kernels import LARGEST_CONDITION_NUMBER
from phi4rg.tuning import critical_point
from phi4rg.tuning.accuracy import USUAL_MOST_SWEEPS, measure_with_progress
from phi4rg.tuning.calibration import (
    SCORED_FIELDS,
    affordable_sites,
    calibrate,
    calibration_sites,
)
from phi4rg.tuning.context import Context
from phi4rg.tuning.critical_point import running_ladder_of
from phi4rg.tuning.data import TrainingData
from phi4rg.tuning.train_steps import draw_batches, judge_proposals, mean_loss, train_on
from phi4rg.tuning.trials import Trials

_MOST_STEPS_PER_ROUND = 250
_MOST_SITES_PER_ROUND = 2**23
_FEWEST_ROUNDS = 4
# After each round the aim of the constraint on m corrects this part of the measured error.
_STEERING_GAIN = 0.7
_LARGEST_AIM = 0.03
_LARGEST_VECTOR_AIM = 0.15  # on a thin shell, the flow hides a part of m in its noise
_DIVERGENT_RISE = 1.0  # of the held-out loss per site
# A training that never improves, and ends this much above its first loss, has also diverged.
_RUINOUS_RISE = 0.1
# Folded into the seed's key. The first weights take 0.
_JUDGING_DRAW, _FIRST_ROUND_DRAW, _CALIBRATION_DRAW, _ACCURACY_DRAW = 1, 2, 2**31, 2**31 + 1


class Training:
    """Trains `model` in rounds, each followed by a test on held-out fields and a checkpoint.

    It goes on from the `checkpoint` folder, if that holds one. The first half of the coarse fields
    steers the rescaling of m, and the second half judges the result.

    Attributes:
        best: the model with the lowest held-out loss so far.
        history: the `step`, `loss` and `held_out_loss` after each round.
    """

    def __init__(
        self,
        context: Context,
        fine: TrainingData,
        coarse: TrainingData,
        model: Model,
        checkpoint: Path,
    ) -> None:
        options = context.settings.train
        self._context = context
        self._fine = fine
        self._coarse = coarse
        self._checkpoint = checkpoint
        self._training_count = fine.n - round(options.holdout * fine.n)
        self._recipe = Recipe(
            options.steps,
            options.learning_rate,
            joint=options.joint,
            augment=options.augment,
            normalize=model.flow.moves_coarse_field,
        )
        self._calibration: CalibrationEntry | None = None

        self._state, self.best = jax.device_get((start_training(model, self._recipe), model))
        resumed = load_checkpoint(checkpoint, like=(self._state, self.best))
        self.history: list[dict[str, Any]]
        if resumed:
            (self._state, self.best), progress = resumed
            self.history = progress["history"]
        else:
            self.history = [self._history_row(0, None, model)]

    @property
    def step(self) -> int:
        """The steps taken so far."""
        return self.history[-1]["step"]

    @property
    def _is_scalar(self) -> bool:
        return self._fine.theory.field.components == 1

    @property
    def _best_row(self) -> dict[str, Any]:
        return min(self.history, key=lambda row: row["held_out_loss"])

    @property
    def only_got_worse(self) -> bool:
        """Whether the best model is still the first one, and the last is far worse."""
        rise = self.history[-1]["held_out_loss"] - self.history[0]["held_out_loss"]
        return self._best_row["step"] == 0 and rise > _RUINOUS_RISE

    def _held_out_loss(self, model: Model) -> float:
        devices = self._context.devices
        held_out = self._fine.blocks(self._training_count, self._fine.n, devices)
        count = self._fine.n - self._training_count
        return mean_loss(held_out, count, model, self._coarse.theory, devices)

    def _history_row(self, step: int, loss: float | None, model: Model) -> dict[str, Any]:
        return {"step": step, "loss": loss, "held_out_loss": self._held_out_loss(model)}

    def _judge(self, model: Model, start: int, stop: int) -> Columns:
        """Return the figures of the raw proposals from these coarse fields."""
        devices = self._context.devices
        key = jax.random.fold_in(self._context.key, _JUDGING_DRAW)
        roots = self._coarse.blocks(start, stop, devices)
        theories = (self._coarse.theory, self._fine.theory)
        return judge_proposals(key, roots, stop - start, model, *theories, devices)

    def _with_steered_aim(self, state: TrainState) -> TrainState:
        """Move the constraint's aim until upscaling exact roots rescales m as the kernel says."""
        raw = self._judge(state.model, 0, self._coarse.n // 2)
        m_ratio = np.sum(raw["m_times_m_coarse"]) / np.sum(raw["m2_coarse"])
        aim = state.aim + _STEERING_GAIN * (float(state.model.kernel.total) * m_ratio - 1)
        largest = _LARGEST_AIM if self._is_scalar else _LARGEST_VECTOR_AIM
        return state._replace(aim=np.clip(aim, -largest, largest).astype(np.float32))

    def _steps_of_next_round(self) -> int:
        options = self._context.settings.train
        affordable = _MOST_SITES_PER_ROUND // (options.batch * math.prod(self._fine.fields.shape))
        remaining = options.steps - self.step
        limits = (_MOST_STEPS_PER_ROUND, options.steps // _FEWEST_ROUNDS, affordable, remaining)
        return max(1, min(limits))

    def _has_diverged(self, row: dict[str, Any], model: Model) -> bool:
        limit = self._best_row["held_out_loss"] + _DIVERGENT_RISE
        if not (math.isfinite(row["loss"]) and -math.inf < row["held_out_loss"] < limit):
            return True
        lowest, highest = spectrum_range(model.kernel)
        return not 0 < highest < lowest * LARGEST_CONDITION_NUMBER

    def run_round(self) -> bool:
        """Train for one round. Returns False, and keeps nothing of it, if it diverged."""
        context = self._context
        steps = self._steps_of_next_round()
        rng = np.random.default_rng([context.settings.seed, self.step])
        key = jax.random.fold_in(context.key, _FIRST_ROUND_DRAW + self.step)
        batch_size = context.settings.train.batch
        batches = draw_batches(rng, self._fine.fields.read, self._training_count, batch_size, steps)
        state, loss = train_on(
            key, self._state, batches, self._coarse.theory, self._recipe, context.devices
        )
        row = self._history_row(self.step + steps, loss, state.model)
        if self._has_diverged(row, state.model):
            return False

        self._state = self._with_steered_aim(state) if self._recipe.normalize else state
        if row["held_out_loss"] < self._best_row["held_out_loss"]:
            self.best = state.model
        self.history.append(row)
        progress = {"history": self.history}
        save_checkpoint(self._checkpoint, self.step, (self._state, self.best), progress)
        return True

    @property
    def _is_critical(self) -> bool:
        """Whether both lattices are critical, so that trials of any size can judge the model."""
        fine = self._fine.theory
        if not universality_class(self._fine.fields.dim, fine.field).below_upper_critical_dimension:
            return False
        if ladder := running_ladder_of(self._context):
            return fine.symmetric and same_value(fine.kappa, ladder.kappa_critical)
        return not differing_couplings(fine.couplings, self._coarse.theory.couplings)

    def _new_trials(self, draw: int) -> Trials:
        context = self._context
        sampler = context.request.sampler
        return Trials(
            jax.random.fold_in(context.key, draw),
            self._fine.theory,
            context.settings.dim,
            sampler.name if sampler.is_built_in else "wolff",
            context.settings.accuracy.L,
            context.devices,
            running_ladder_of(context) if self._is_scalar else critical_point.ladder(context),
        )

    def calibrate(self) -> None:
        """Calibrate the best model, if that is wanted and its flow can rescale the coarse field."""
        context = self._context
        sites = 10**6 * calibration_size(context.request)
        flow = self.best.flow
        can_be_steered = isinstance(flow, ConditionalFlow) and flow.moves_coarse_field
        if not (sites and can_be_steered and self._is_critical):
            return
        trials = self._new_trials(_CALIBRATION_DRAW)
        fine = self._fine.fields[: min(self._fine.n, SCORED_FIELDS)]
        if context.settings.train.calibration is None:
            sites = affordable_sites(sites, trials.cost_of_exact_field)
        context.say(f"Calibrating the model against exact fields of L={trials.lattice.size}.")
        with context.progress("calibrate", calibration_sites(sites)) as bar:
            trials.tick = bar.update
            self.best, self._calibration = calibrate(trials, self.best, fine, sites)

    def accuracy(self) -> Accuracy | None:
        """Measure the accuracy of the best model, if that is wanted and it is critical."""
        context = self._context
        if not (measures_accuracy(context.request) and self._is_critical):
            return None
        most_sweeps = context.settings.accuracy.sweeps or USUAL_MOST_SWEEPS
        trials = self._new_trials(_ACCURACY_DRAW)
        ladder = critical_point.ladder(context)
        return measure_with_progress(context, trials, self.best, ladder, most_sweeps)

    def figures_of_merit(self) -> TrainEntry:
        """Judge the best model, as it is now, on fields that training never saw."""
        raw = self._judge(self.best, self._coarse.n // 2, self._coarse.n)
        entry: TrainEntry = {
            "best_step": self._best_row["step"],
            "held_out_loss": self._held_out_loss(self.best),
            "roots": len(raw["log_w"]),
            "log_w": weight_quality(raw["log_w"], math.prod(self._fine.fields.shape)),
            "raw_action_density": estimate(mean_of(raw["action_density"])),
        }
        if self._calibration:
            entry["calibration"] = self._calibration
        return entry
