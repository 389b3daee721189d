"""The accuracy of a cascade's model: the one stored with it, or one that is measured and cached."""

import contextlib
import dataclasses
import math
from typing import Any

import jax

from phi4rg.lattice.couplings import format_couplings
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.lattice.spectra import spectrum_names
from phi4rg.rg.accuracy import Accuracy
from phi4rg.settings.levels import DEFAULT_ROOT, SMALLEST_DEFAULT_ROOT
from phi4rg.settings.schema import AccuracyTrials
from phi4rg.store.accuracy import (
    ACCURACY,
    accuracy_from_json,
    accuracy_to_json,
    load_accuracy,
    save_accuracy,
)
from phi4rg.store.models import model_checksum
from phi4rg.tuning.accuracy import USUAL_MOST_SWEEPS, measure_with_progress
from phi4rg.tuning.cache_entries import cache_entry
from phi4rg.tuning.context import Context
from phi4rg.tuning.doublings import Doubling
from phi4rg.tuning.level_pilot import MOST_SWEEPS
from phi4rg.tuning.trials import Trials

# All runs share the result, so they share one key. No training draws from it.
_TRIALS_DRAW = 2**31 + 2
# Relative; a smaller deviation in the spectra is not followed to more sweeps by a new measurement.
_SMALL_DEVIATION = 0.003


def _power_of_two_from(number: float) -> int:
    return 2 ** math.ceil(math.log2(number))


def _is_as_asked(accuracy: Accuracy, keys: AccuracyTrials) -> bool:
    has_enough = accuracy.n >= (keys.n or 0) and accuracy.sweeps[-1] >= (keys.sweeps or 0)
    return has_enough and keys.L in (None, accuracy.L)


def _holds_for_sweeps(accuracy: Accuracy, sweeps: float) -> bool:
    """Whether it reaches this many sweeps, or ends on deviations that are small enough to keep."""
    spectra = spectrum_names((accuracy.L,))
    largest_at_the_end = max(accuracy.deviations[name][-1].beyond_doubt for name in spectra)
    return sweeps <= accuracy.sweeps[-1] or largest_at_the_end < _SMALL_DEVIATION


def _trial_size(context: Context) -> int | None:
    """Return `accuracy.L`, or the size of a small cascade, or None to let the trials choose."""
    settings = context.settings
    if settings.accuracy.L or DEFAULT_ROOT[settings.dim] < settings.L:
        return settings.accuracy.L
    return max(2 * SMALLEST_DEFAULT_ROOT, _power_of_two_from(settings.L))


def _measured(context: Context, doubling: Doubling, most_sweeps: int) -> Accuracy:
    """Measure the accuracy in the level's theory, `unpolarized`, unless it is cached."""
    request = context.request
    settings = context.settings
    ladder = doubling.ladder
    checksum = model_checksum(doubling.model)
    size = _trial_size(context)
    depends_on = dataclasses.asdict(settings.accuracy) | {
        "L": size,
        "sweeps": most_sweeps,
        "kappas": [ladder.kappa_critical, *ladder.farthest_doubling()],
        "model": [checksum, request.model_fingerprint, request.identity.get("upscaler")],
    }
    folder = cache_entry(request, "accuracy", depends_on)
    if accuracy := load_accuracy(folder, checksum):
        return accuracy

    context.say("Comparing the model's doublings with exact fields, for the systematic errors.")
    trials = Trials(
        jax.random.fold_in(key_of_seed(0), _TRIALS_DRAW),
        doubling.lattice.theory.replace(kappa=ladder.kappa_critical).unpolarized(),
        settings.dim,
        ladder.cheapest(DEFAULT_ROOT[settings.dim])[1],
        size,
        context.devices,
        ladder,
    )
    accuracy = measure_with_progress(context, trials, doubling.model, ladder, most_sweeps)
    with contextlib.suppress(OSError):  # with a cache that is only read, each run measures anew
        folder.mkdir(parents=True, exist_ok=True)
        save_accuracy(folder, accuracy, checksum)
    return accuracy


def accuracy_of(context: Context, doubling: Doubling, sweeps: float) -> Accuracy | None:
    """Return the accuracy of a doubling's model.

    Args:
        context: that of the run.
        doubling: one of its doublings.
        sweeps: the most trial sweeps that the accuracy has to describe.

    Returns:
        None if there are no systematic errors to quote: for raw proposals, and in four dimensions.
    """
    settings = context.settings
    is_scale_invariant = context.request.universality.below_upper_critical_dimension
    if settings.cascade.sweeps == 0 or not is_scale_invariant:
        return None
    needed_sweeps = _power_of_two_from(min(max(sweeps, USUAL_MOST_SWEEPS), MOST_SWEEPS))
    most_sweeps = settings.accuracy.sweeps or needed_sweeps

    def find() -> dict[str, Any]:
        stored = doubling.stored_accuracy()
        if stored and _is_as_asked(stored, settings.accuracy) and _holds_for_sweeps(stored, sweeps):
            return accuracy_to_json(stored)
        return accuracy_to_json(_measured(context, doubling, most_sweeps))

    # The doublings of a fixed ladder have one name, and so share the result.
    name = f"accuracy at {format_couplings(doubling.ladder.family)} for {math.ceil(sweeps)} sweeps"
    return accuracy_from_json(context.decide(name, find), context.request.out / ACCURACY)
