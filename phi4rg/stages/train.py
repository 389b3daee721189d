"""stage=train: maximum likelihood in rounds, each followed by a test and a checkpoint."""

import math
from typing import Any

import jax
import numpy as np
from flax import nnx

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.estimates import estimate, mean_of, weight_quality
from phi4rg.drivers.trainer import draw_batches, held_out_loss, judge, train_on
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.training import Recipe, TrainState, start_training
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.ising import ISING
from phi4rg.rg.kernel import Kernel, point_kernel, spectrum_range
from phi4rg.settings.learning import architecture_of
from phi4rg.stages import prerequisites
from phi4rg.stages.job import Job
from phi4rg.stages.learning import Data, fine_and_coarse
from phi4rg.store.cards import CARD
from phi4rg.store.figures import save_figure
from phi4rg.store.kernels import LARGEST_CONDITION_NUMBER, load_kernel, save_kernel
from phi4rg.store.models import load_checkpoint, load_model, save_checkpoint, save_model

_LONGEST_ROUND, _ROUND_SITES = 250, 2**23
_STEERING, _LARGEST_AIM = 0.7, 0.03
_DIVERGED = 1.0  # a rise of the held-out loss per site


def _first_kernel(job: Job, fine: Data, coarse: Data) -> Kernel:
    r = job.request
    if r.kernel:
        return r.kernel
    if r["train.joint"]:
        radius, eta = r.optional("tune.radius") or 5 - r["dim"], r.optional("tune.eta")
        return point_kernel(r["dim"], radius, ISING[r["dim"]].eta if eta is None else eta)
    inputs = {"input": fine.fields.path, "coarse.input": coarse.fields.path, "n": fine.n}
    couplings = {"kappa": fine.theory.kappa, "coarse.kappa": coarse.theory.kappa, "L": r["L"]}
    own = {"stage": "tune", "plots": r["plots"], "input_key": r["input_key"]} | r.group("tune")
    return load_kernel(prerequisites.stage_within(job, "tune", inputs | couplings | own))


class _Training:
    """Half of the roots steer the normalization, and the other half judge the result."""

    def __init__(self, job: Job) -> None:
        r, self.job = job.request, job
        self.fine, self.coarse = fine_and_coarse(job, 2 * r["train.roots"])
        self.trained_on = self.fine.n - round(r["train.holdout"] * self.fine.n)
        shape = architecture_of(r)
        if r.card:
            model = load_model(r.card.path)
        else:
            flow = ConditionalFlow(shape, nnx.Rngs(jax.random.fold_in(job.key, 0)))
            model = Model(_first_kernel(job, self.fine, self.coarse), flow)
        self.recipe = Recipe(
            r["train.steps"],
            r["train.learning_rate"],
            joint=r["train.joint"],
            augment=r["train.augment"],
            normalize=shape.moves_coarse_field,
        )
        start = jax.device_get((start_training(model, self.recipe), model))
        resumed = load_checkpoint(job.out / "checkpoint", start)
        (self.state, self.best), progress = resumed or (start, {"history": []})
        self.history: list[dict[str, Any]] = progress["history"] or [self._tested(0, None, model)]

    def _tested(self, step: int, loss: float | None, model: Model) -> dict[str, Any]:
        job, fine = self.job, self.fine
        blocks, count = fine.blocks(job, self.trained_on, fine.n), fine.n - self.trained_on
        held_out = held_out_loss(blocks, count, model, self.coarse.theory, job.devices)
        return {"step": step, "loss": loss, "held_out_loss": held_out}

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

    def advance(self, steps: int) -> bool:
        """One round; False if it diverged."""
        job, r, step = self.job, self.job.request, self.history[-1]["step"]
        rng, key = np.random.default_rng([r["seed"], step]), jax.random.fold_in(job.key, 2 + step)
        batches = draw_batches(
            rng, self.fine.fields.read, self.trained_on, (r["train.batch"], steps)
        )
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

    def merit(self) -> dict[str, Any]:
        """The best model's figures, on roots that training never saw."""
        raw = self.propose(self.best, self.coarse.n // 2, self.coarse.n)
        r = self.job.request
        return {
            "best_step": self.best_row["step"],
            "held_out_loss": self.best_row["held_out_loss"],
            "roots": len(raw["m"]),
            "log_w": weight_quality(raw["log_w"], r["L"] ** r["dim"]),
            "raw_action_density": estimate(mean_of(raw["action_density"])),
        }


def run(job: Job) -> dict[str, Any]:
    """Train from the last checkpoint, and save the model with the lowest held-out loss."""
    r, training = job.request, _Training(job)
    total, sound = r["train.steps"], True
    length = max(
        1, min(_LONGEST_ROUND, total // 4, _ROUND_SITES // (r["train.batch"] * r["L"] ** r["dim"]))
    )
    with job.progress("train", total, training.history[-1]["step"]) as bar:
        while sound and (left := total - training.history[-1]["step"]):
            sound = training.advance(min(length, left))
            bar.update(min(length, left))

    merit, fine, coarse = training.merit(), training.fine, training.coarse
    if not (job.out / "model" / CARD).exists():
        made = {"kappa": fine.theory.kappa, "L": r["L"], "command": r.command}
        save_model(job.out / "model", training.best, r["lam"], **made, **merit)
    save_kernel(job.out / "kernel.json", training.best.kernel)
    if r["plots"]:
        save_figure(plots.learning_curve(training.history), job.out / "training.png")
    checked = verdict([(d.entry, d.columns) for d in (coarse, fine)], r["dim"], r["lam"])
    summary = {"levels": [coarse.entry, fine.entry], "train": merit | {"history": training.history}}
    if not sound:
        summary["failure"] = (
            f"training diverged after step {training.history[-1]['step']} with train.learning_rate="
            f"{r['train.learning_rate']}; the best model, of step {merit['best_step']}, is kept in "
            f"{job.out / 'model'}. Give a smaller rate and another out"
        )
        checked["warnings"].append(summary["failure"])
    return summary | checked
