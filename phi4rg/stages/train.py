"""stage=train: maximum likelihood in rounds, each followed by a test and a checkpoint."""

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.checks.others import training_converged
from phi4rg.lattice.couplings import running_couplings
from phi4rg.records import Summary
from phi4rg.runtime.job import Job
from phi4rg.runtime.learning import fine_and_coarse
from phi4rg.runtime.training import Training
from phi4rg.store.cards import CARD
from phi4rg.store.kernels import save_kernel
from phi4rg.store.models import save_model


def run(job: Job) -> Summary:
    """Train from the last checkpoint, and save the model with the lowest held-out loss."""
    s, own = job.settings, job.settings.train
    fine, coarse = fine_and_coarse(job, 2 * own.roots)
    training, sound = Training(job, fine, coarse), True
    with job.progress("train", own.steps, training.step) as bar:
        while sound and training.step < own.steps:
            sound = training.advance()
            bar.update(training.step - bar.n)
    if sound:
        training.calibrate()

    merit, folder = training.merit(), job.out / "model"
    if not (folder / CARD).exists():
        made = running_couplings(fine.theory.couplings) | {"L": s.L, "command": job.request.command}
        save_model(folder, training.best, fine.theory, **made, **merit)
    save_kernel(job.out / "kernel.json", training.best.kernel)
    if training.step:
        job.draw("training", plots.learning_curve, training.history)

    merit["history"] = training.history
    summary = Summary(levels=[coarse.entry, fine.entry], train=merit)
    if not sound:
        summary["failure"] = (
            f"training diverged after step {training.step} with train.learning_rate="
            f"{own.learning_rate}; the best model, of step {merit['best_step']}, is kept in "
            f"{folder}. Give a smaller rate and another out"
        )
    converged = training_converged(summary.get("failure"))
    return summary | verdict([coarse.level, fine.level], s.dim, fine.theory, further=[converged])
