"""What tune and train learn from: a fine ensemble, and a coarse one at the matching coupling."""

from typing import Any

from phi4rg.analysis.summaries import level_entry
from phi4rg.engine.blocks import gather_columns, measured_blocks
from phi4rg.jobs.job import Job
from phi4rg.lattice.couplings import COUPLINGS, POTENTIAL, entries_of_levels
from phi4rg.lattice.theory import Action
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.tuning import critical_point
from phi4rg.tuning.data import TrainingData


def _sampled(job: Job, folder: str, size: int, theory: Action, n: int) -> Ensemble:
    job.say(f"Sampling {n} configurations at L={size}, kappa={theory.kappa}.")
    T = job.request.shape(size)[-1]
    settings: dict[str, Any] = {"stage": "sample", "L": size, "T": T, "n": n, "plots": False}
    # The coarse theory of a running ladder lacks the run's further couplings.
    settings |= dict.fromkeys(job.request.family.keys() & COUPLINGS, 0.0) | {POTENTIAL: None}
    settings |= theory.couplings
    return open_ensemble(job.run_inner_stage(folder, settings))


def _measured(
    job: Job, fields: Ensemble, theory: Action, n: int, couplings_entries: dict[str, Any]
) -> TrainingData:
    fields = job.request.in_lattice_units(fields, theory)
    columns = gather_columns(measured_blocks(fields, theory, n, job.devices), n)
    entry = level_entry(columns, fields.shape, fields.dim, **couplings_entries)
    return TrainingData(fields, n, theory, entry, columns)


def fine_and_coarse(job: Job, coarse_n: int) -> tuple[TrainingData, TrainingData]:
    """Return `input` and `coarse.input`. One that is not given is sampled, as a run of its own."""
    settings = job.settings
    inputs = job.request.inputs
    fine_theory = critical_point.top_theory(job)
    coarse_theory = critical_point.coarse_theory(job)
    fine = inputs.get("input") or _sampled(job, "fine", settings.L, fine_theory, settings.n)
    coarse = inputs.get("coarse.input") or _sampled(
        job, "coarse", settings.L // 2, coarse_theory, coarse_n
    )
    coarse_entries, fine_entries = entries_of_levels(
        [coarse_theory.couplings, fine_theory.couplings]
    )
    return (
        _measured(job, fine, fine_theory, settings.n, fine_entries),
        _measured(job, coarse, coarse_theory, coarse.n, coarse_entries),
    )
