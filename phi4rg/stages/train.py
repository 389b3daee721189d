"""stage=train: maximum likelihood in rounds, a calibration, and a measurement of what is left."""

import jax
from flax import nnx

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.checks.stages import training_converged
from phi4rg.analysis.checks.universality import u4_is_as_assumed
from phi4rg.analysis.summaries import ladder_entry
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.upscaler import Model
from phi4rg.flow.vetting import make_upscaler
from phi4rg.jobs.job import Job
from phi4rg.jobs.training_data import fine_and_coarse
from phi4rg.lattice.conventions import to_mass
from phi4rg.lattice.couplings import running_couplings
from phi4rg.records import CheckEntry, Summary
from phi4rg.rg.kernel import Kernel, point_kernel
from phi4rg.settings.learning import architecture_of, calibration_size, first_kernel_shape
from phi4rg.settings.schema import READING_KEYS
from phi4rg.store.accuracy import accuracy_to_json, save_accuracy
from phi4rg.store.cards import CARD
from phi4rg.store.kernels import load_kernel, save_kernel
from phi4rg.store.models import model_checksum, save_model
from phi4rg.tuning import cached_model, critical_point
from phi4rg.tuning.cached_ladder import ladder_from_package
from phi4rg.tuning.data import TrainingData
from phi4rg.tuning.doublings import matched_to
from phi4rg.tuning.training import Training


def run(job: Job) -> Summary:
    """Train from the last checkpoint, and save the model with the lowest held-out loss."""
    options = job.settings.train
    fine, coarse = fine_and_coarse(job, coarse_n=2 * options.roots)
    levels = [coarse.level, fine.level]
    class_checks = _check_of_the_class(job)
    before_training = verdict(levels, job.settings.dim, fine.theory, further=class_checks)
    job.say(*(f"WARNING: {warning}" for warning in before_training["warnings"]))

    training = Training(job, fine, coarse, _first_model(job, fine, coarse), job.out / "checkpoint")
    diverged = False
    with job.progress("train", options.steps, training.step) as bar:
        while training.step < options.steps and not diverged:
            diverged = not training.run_round()
            bar.update(training.step - bar.n)
    diverged = diverged or training.only_got_worse
    if not diverged:
        training.calibrate()

    merit = training.figures_of_merit()
    folder = job.out / "model"
    if not (folder / CARD).exists():
        origin = running_couplings(fine.theory.couplings)
        origin |= {"L": job.settings.L, "command": job.request.command}
        if ladder := critical_point.running_ladder_of(job):
            origin["coarse_lam"] = ladder.coarser.lam
        if diverged:
            origin["diverged"] = True
        save_model(folder, training.best, fine.theory, **origin, **merit)
    accuracy = None if diverged else training.accuracy()
    if accuracy:
        save_accuracy(folder, accuracy, model_checksum(training.best))
        merit["accuracy"] = accuracy_to_json(accuracy)
    save_kernel(job.out / "kernel.json", training.best.kernel)
    if training.step:
        job.draw("training", plots.learning_curve, training.history)

    merit["history"] = training.history
    summary = Summary(levels=[coarse.entry, fine.entry], train=merit)
    if diverged:
        summary["failure"] = (
            f"training diverged after step {training.step} with train.learning_rate="
            f"{options.learning_rate}; the best model, of step {merit['best_step']}, is kept in "
            f"{folder}. Give a smaller rate and another out"
        )
    further = [*class_checks, training_converged(summary.get("failure"))]
    return summary | verdict(levels, job.settings.dim, fine.theory, further=further)


def _check_of_the_class(job: Job) -> list[CheckEntry]:
    """Check the ladder's critical U4, if this run has used a ladder that is not shipped."""
    if not job.has_decided("ladder") or ladder_from_package(job.request):
        return []
    ladder = critical_point.ladder(job)
    if not (ladder.binder and ladder.universality.below_upper_critical_dimension):
        return []
    outcome = u4_is_as_assumed(ladder_entry(ladder, [], [], shipped=False), ladder.universality)
    return [outcome.entry(f"{ladder.universality.name} class")]


def _first_model(job: Job, fine: TrainingData, coarse: TrainingData) -> Model:
    """Return the `model` that was given, or else a new one."""
    model = _given_or_new_model(job, fine, coarse)
    ladder = critical_point.running_ladder_of(job)
    # The training keeps the kernel's sum, which has to be the matched rescaling.
    return matched_to(model, ladder) if ladder else model


def _given_or_new_model(job: Job, fine: TrainingData, coarse: TrainingData) -> Model:
    request = job.request
    if request.has_model:
        kernel, flow = cached_model.model(job)
        # A slope in kappa belongs to the weights that it was fitted to.
        weights_will_move = job.settings.train.steps or calibration_size(request)
        if weights_will_move and isinstance(flow, ConditionalFlow):
            flow = flow.with_slope(None)
        return Model(kernel, flow)
    key = jax.random.fold_in(job.key, 0)
    if request.upscaler:
        flow = make_upscaler(
            request.upscaler.function, job.settings.dim, key, request.upscaler.name, request.field
        )
    else:
        flow = ConditionalFlow(architecture_of(request), nnx.Rngs(key))
    return Model(_first_kernel(job, fine, coarse), flow)


def _first_kernel(job: Job, fine: TrainingData, coarse: TrainingData) -> Kernel:
    """Return the given kernel; or a point, if it is trained too; or one from stage=tune."""
    request = job.request
    if request.kernel:
        return request.kernel
    if job.settings.train.joint:
        return point_kernel(job.settings.dim, *first_kernel_shape(request))
    settings = {
        "stage": "tune",
        "input": fine.fields.path,
        "n": fine.n,
        "coarse.input": coarse.fields.path,
        "coarse.kappa": coarse.theory.kappa,
    }
    settings |= fine.theory.couplings | request.passed_on("L", "T", "plots", "tune", *READING_KEYS)
    if (half := job.settings.half) is not None:  # the inputs may be in that normalization
        mass2, quartic, _ = to_mass(fine.theory, job.settings.dim, half=half)
        settings |= {"mass2": mass2, "quartic": quartic, "half": half}
    return load_kernel(job.run_inner_stage("tune", settings))
