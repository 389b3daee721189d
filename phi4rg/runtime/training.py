"""A training in progress: its rounds, its checkpoint and its best model."""

import math
from typing import Any

import jax
import numpy as np
from flax import nnx

from phi4rg.analysis.estimates import weight_quality
from phi4rg.analysis.means import estimate, mean_of
from phi4rg.drivers.calibration import SCORED_FIELDS, calibrate
from phi4rg.drivers.trainer import draw_batches, held_out_loss, judge, train_on
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.training import Recipe, TrainState, start_training
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.couplings import differing_couplings
from phi4rg.lattice.ising import scales
from phi4rg.records import CalibrationEntry, TrainEntry
from phi4rg.rg.kernel import Kernel, point_kernel, spectrum_range
from phi4rg.runtime import prerequisites
from phi4rg.runtime.job import Job
from phi4rg.runtime.learning import Data
from phi4rg.settings.learning import architecture_of, calibration_size, first_kernel_shape
from phi4rg.settings.schema import MASS
from phi4rg.store.kernels import LARGEST_CONDITION_NUMBER, load_kernel
from phi4rg.store.models import load_checkpoint, load_model, save_checkpoint

_LONGEST_ROUND, _ROUND_SITES = 250, 2**23
_STEERING, _LARGEST_AIM = 0.7, 0.03
_DIVERGED = 1.0  # a rise of the held-out loss per site


def _first_kernel(job: Job, fine: Data, coarse: Data) -> Kernel:
    r, s = job.request, job.settings
    if r.kernel:
        return r.kernel
    if s.train.joint:
        return point_kernel(s.dim, *first_kernel_shape(r))
    inputs = {"input": fine.fields.path, "coarse.input": coarse.fields.path, "n": fine.n}
    couplings = {"kappa": fine.theory.kappa, "coarse.kappa": coarse.theory.kappa}
    own = {"stage": "tune"} | r.passed_on(
        "L", "T", "h", "plots", "input_key", "input_layout", "tune", *MASS
    )
    return load_kernel(prerequisites.stage_within(job, "tune", inputs | couplings | own))


class Training:
    """Half of the coarse fields steer the normalization, and the other half judge the result."""

    def __init__(self, job: Job, fine: Data, coarse: Data) -> None:
        r, s = job.request, job.settings
        self.job, self.fine, self.coarse = job, fine, coarse
        self.trained_on = fine.n - round(s.train.holdout * fine.n)
        shape = architecture_of(r)
        if r.card:
            model = load_model(r.card.path)
            model = model._replace(flow=model.flow.with_slope(None))
        else:
            flow = ConditionalFlow(shape, nnx.Rngs(jax.random.fold_in(job.key, 0)))
            model = Model(_first_kernel(job, fine, coarse), flow)
        self.recipe = Recipe(
            s.train.steps,
            s.train.learning_rate,
            joint=s.train.joint,
            augment=s.train.augment,
            normalize=shape.moves_coarse_field,
        )
        start = jax.device_get((start_training(model, self.recipe), model))
        resumed = load_checkpoint(job.out / "checkpoint", start)
        (self.state, self.best), progress = resumed or (start, {"history": []})
        self.calibration: CalibrationEntry | None = None
        self.history: list[dict[str, Any]] = progress["history"] or [self._tested(0, None, model)]

    def _tested(self, step: int, loss: float | None, model: Model) -> dict[str, Any]:
        job, fine = self.job, self.fine
        blocks, count = fine.blocks(job, self.trained_on, fine.n), fine.n - self.trained_on
        held_out = held_out_loss(blocks, count, model, self.coarse.theory, job.devices)
        return {"step": step, "loss": loss, "held_out_loss": held_out}

    @property
    def step(self) -> int:
        """The steps taken so far."""
        return self.history[-1]["step"]

    @property
    def best_row(self) -> dict[str, Any]:
        """The round with the lowest held-out loss."""
        return min(self.history, key=lambda row: row["held_out_loss"])

    def propose(self, model: Model, start: int, stop: int) -> dict[str, np.ndarray]:
        """The raw proposals from these roots."""
        job, theories = self.job, (self.coarse.theory, self.fine.theory)
        roots, key = self.coarse.blocks(job, start, stop), jax.random.fold_in(job.key, 1)
        return judge(key, roots, stop - start, model, *theories, job.devices)

    def _steered(self, state: TrainState) -> TrainState:
        """Move the aim until upscaling real roots rescales m as the kernel's sum says."""
        raw = self.propose(state.model, 0, self.coarse.n // 2)
        slope = np.sum(raw["m"] * raw["m_coarse"]) / np.sum(raw["m_coarse"] ** 2)
        aim = state.aim + _STEERING * (float(state.model.kernel.total) * slope - 1)
        return state._replace(aim=np.clip(aim, -_LARGEST_AIM, _LARGEST_AIM).astype(np.float32))

    def advance(self) -> bool:
        """One round; False if it diverged."""
        job, s, step = self.job, self.job.settings, self.step
        affordable = _ROUND_SITES // (s.train.batch * math.prod(self.fine.fields.shape))
        steps = max(1, min(_LONGEST_ROUND, s.train.steps // 4, affordable, s.train.steps - step))
        rng, key = np.random.default_rng([s.seed, step]), jax.random.fold_in(job.key, 2 + step)
        batches = draw_batches(rng, self.fine.fields.read, self.trained_on, (s.train.batch, steps))
        state, loss = train_on(
            key, self.state, batches, self.coarse.theory, self.recipe, job.devices
        )
        row, best = self._tested(step + steps, loss, state.model), self.best_row["held_out_loss"]
        low, high = spectrum_range(state.model.kernel)
        sound = math.isfinite(loss) and -math.inf < row["held_out_loss"] < best + _DIVERGED
        if not (sound and 0 < high < low * LARGEST_CONDITION_NUMBER):
            return False
        self.state = self._steered(state) if self.recipe.normalize else state
        self.best = state.model if row["held_out_loss"] < best else self.best
        self.history.append(row)
        progress = {"history": self.history}
        save_checkpoint(job.out / "checkpoint", row["step"], (self.state, self.best), progress)
        return True

    def calibrate(self) -> None:
        """Calibrate the best model, if it was trained at a fixed point that it can rescale."""
        job, fine, coarse = self.job, self.fine, self.coarse
        sites = 10**6 * calibration_size(job.request)
        critical = not differing_couplings(fine.theory.couplings, coarse.theory.couplings)
        if not (sites and critical and self.recipe.normalize and scales(fine.fields.dim)):
            return
        data = fine.fields[: min(fine.n, SCORED_FIELDS)], coarse.fields[: coarse.n // 2]
        card, family = job.request.card, job.request.family
        calibrated = (
            card is not None and card.conditioned and not differing_couplings(card.family, family)
        )
        with job.progress("calibrate", 1) as bar:
            self.best, self.calibration = calibrate(
                jax.random.fold_in(job.key, 2**31),
                self.best,
                fine.theory,
                *data,
                sites,
                job.devices,
                bar.update,
                refine=calibrated and self.best_row["step"] == 0,
            )

    def merit(self) -> TrainEntry:
        """The best model's figures, on roots that training never saw."""
        raw = self.propose(self.best, self.coarse.n // 2, self.coarse.n)
        entry: TrainEntry = {
            "best_step": self.best_row["step"],
            "held_out_loss": self.best_row["held_out_loss"],
            "roots": len(raw["m"]),
            "log_w": weight_quality(raw["log_w"], math.prod(self.fine.fields.shape)),
            "raw_action_density": estimate(mean_of(raw["action_density"])),
        }
        if self.calibration:
            entry["calibration"] = self.calibration
        return entry
