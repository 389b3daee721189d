"""Whether the numbers themselves are sound: no field twice, none out of place, none lost.

These checks read only the measurements that every run has, so they add no pass over the fields.
"""

import math

import numpy as np

from phi4rg.analysis.checks.base import PASSED, Level, Outcome, check, failed, fails_if, skipped
from phi4rg.analysis.means import FEWEST_SAMPLES
from phi4rg.lattice.array_entries import arrays_among, with_whole_arrays, without_array_entries
from phi4rg.lattice.fixed_magnetization import LARGEST_MAGNETIZATION_ERROR, MAGNETIZATION_ERROR
from phi4rg.lattice.local_operators import is_operator_column, operators_among
from phi4rg.lattice.measure import measured_names, sd_phi_variance, user_observable_names

# What a field is recognized by. No symmetry of the lattice, nor phi -> -phi, changes any of them.
FINGERPRINT = ("G_pmin", "phi2", "phi4", "G10", "G11", "G20")
# Two measurements of one field agree within their rounding in float32, or within this fraction of
# their scatter between fields.
ROUNDING = 2e-6
SAME_FIELD_SCATTER = 1e-4
# Repeats of this fraction of the fields make an error too small by about as much, which is less
# than its own uncertainty. Chains that all begin with the same field have a few.
MAX_REPEATED_FRACTION = 0.02
# A field stands out if its sd_phi is this many standard deviations from that of the others.
MAX_SINGLE_FIELD_PULL = 10
# The median absolute deviation of a normal distribution, in units of its standard deviation.
MEDIAN_DEVIATION_OF_NORMAL = 0.6745
# Below this, float32 no longer holds values that still matter to the mean beside the largest.
SMALLEST_USABLE_VALUE = float(np.finfo(np.float32).tiny / np.finfo(np.float32).eps)


def _first_occurrences(fingerprints: np.ndarray) -> np.ndarray:
    """Return for each row of an array (n, names) the index of the first row that equals it."""
    order = np.lexsort(fingerprints.T[::-1])
    in_order = fingerprints[order]
    tolerance = ROUNDING * np.abs(in_order[1:]) + SAME_FIELD_SCATTER * fingerprints.std(0)
    equals_previous = (np.abs(np.diff(in_order, axis=0)) <= tolerance).all(1)
    starts_group = np.concatenate([[True], ~equals_previous])
    first_of_group = np.minimum.reduceat(order, np.flatnonzero(starts_group))
    first_occurrences = np.empty_like(order)
    first_occurrences[order] = first_of_group[np.cumsum(starts_group) - 1]
    return first_occurrences


@check("distinct fields", at=lambda level: not level.upscaled)
def no_field_comes_back(level: Level) -> Outcome:
    """No field returns after the chain has left it.

    A rejected update repeats a field at once. That is correct, and the errors allow for it through
    the autocorrelation. They cannot see a repeat that comes much later.
    """
    fingerprints = np.stack([level.columns[name] for name in FINGERPRINT], 1, dtype=float)
    originals = _first_occurrences(fingerprints)
    has_moved = np.concatenate([[True], originals[1:] != originals[:-1]])
    comes_back = has_moved & (originals != np.arange(level.n))
    # A field that came back and then stayed is a repeat each time.
    is_repeat = comes_back[has_moved][np.cumsum(has_moved) - 1]
    if is_repeat.mean() <= MAX_REPEATED_FRACTION:
        return PASSED

    index = int(is_repeat.argmax())
    if "chain" in level.entry:
        fix = "the sampler must draw all its random numbers from the key that it is given"
    else:
        fix = "remove the repeats, and give a restarted chain a new seed"
    return failed(
        f"{is_repeat.sum()} of the {level.n} fields repeat earlier ones (configuration {index} is "
        f"configuration {originals[index]} again), so the errors are too small; {fix}"
    )


@check("single fields", at=lambda level: not level.upscaled)
def no_field_stands_out(level: Level) -> Outcome:
    """Each field by itself obeys the identity <phi dS/dphi> = 1 about as well as the others do.

    The test of the mean misses one wrong field, which enlarges the error as much as the mean. The
    action density would not do here, since it differs between phases that rightly coexist.
    """
    if level.n < FEWEST_SAMPLES:
        return skipped(f"it needs {FEWEST_SAMPLES} configurations")
    identity = np.asarray(level.columns["sd_phi"], float)
    deviations = np.abs(identity - np.median(identity))
    names = level.columns.keys() & measured_names(level.theory)
    typical = {name: float(np.median(level.columns[name])) for name in names}
    exact_variance = sd_phi_variance(typical, level.theory) / math.prod(level.shape)
    # The measured scatter is too small in a chain that hardly moves, and the exact one holds only
    # for the right action.
    measured_scatter = np.median(deviations) / MEDIAN_DEVIATION_OF_NORMAL
    scatter = max(measured_scatter, math.sqrt(max(exact_variance, 0)))
    stands_out = ~(deviations <= MAX_SINGLE_FIELD_PULL * scatter)  # written so that NaN counts
    return fails_if(
        stands_out.any(),
        f"{stands_out.sum()} of the {level.n} fields, first configuration {stands_out.argmax()}, "
        "are far from the others in the Schwinger-Dyson identity sd_phi; remove fields that are "
        "damaged or not yet thermalized",
    )


def _has_constant_m(level: Level) -> bool:
    """Whether all the fields have one m, although they differ otherwise."""
    differ = np.ptp(level.columns["phi2"]) > ROUNDING * level.columns["phi2"].max()
    spread_of_free_m = 1 / math.sqrt(math.prod(level.shape))
    is_constant = np.ptp(level.columns["m"]) < SAME_FIELD_SCATTER * spread_of_free_m + ROUNDING
    return bool(level.n >= FEWEST_SAMPLES and differ and is_constant)


@check(
    "fixed magnetization",
    at=lambda level: level.theory.holds_magnetization or _has_constant_m(level),
)
def magnetization_is_as_stated(level: Level) -> Outcome:
    """Every field has the m that is held fixed, and fields that share one m say so."""
    m = float(np.mean(level.columns["m"], dtype=float))
    if not level.theory.holds_magnetization:
        return failed(
            f"all the fields have m = {m:.5f}, so chi, U4 and xi mean nothing; if it was held "
            "fixed, give magnetization="
        )
    missed = np.abs(level.columns[MAGNETIZATION_ERROR]).max()
    return fails_if(
        missed > LARGEST_MAGNETIZATION_ERROR,
        f"the fields have a mean of phi of {m:.5f}, and miss the {level.theory.magnetization:.5f} "
        f"that is held fixed by up to {missed:.2g}; check magnetization, and its units",
    )


def _results_of_measure(level: Level) -> dict[str, np.ndarray]:
    """Return each number, array and operator of the user's, as an array (n, values)."""
    names = user_observable_names(level.columns)
    columns = with_whole_arrays({name: level.columns[name] for name in names})
    whole_names = dict.fromkeys([*without_array_entries(names), *arrays_among(names)])
    results = {
        name: columns[name].reshape(level.n, -1)
        for name in whole_names
        if not is_operator_column(name)
    }
    for operator in operators_among(names):
        its_columns = [columns[name] for name in names if name.startswith(f"{operator}/")]
        results[f"the operator {operator}"] = np.stack(its_columns, 1)
    return results


@check("values of measure", at=lambda level: user_observable_names(level.columns))
def user_observables_fit_float32(level: Level) -> Outcome:
    """The user's observables are finite on every field, and have not underflowed."""
    not_finite = []
    too_small = []
    for name, values in _results_of_measure(level).items():
        magnitudes = np.abs(values).max(1)
        if count := np.count_nonzero(~np.isfinite(magnitudes)):
            not_finite.append(f"{name} on {count} fields")
        elif magnitudes.max() < SMALLEST_USABLE_VALUE:
            too_small.append(name)

    faults = []
    if not_finite:
        faults.append(
            f"measure gave NaN or infinity for {', '.join(not_finite)}; mend that function, or "
            "rescale a value that overflows float32"
        )
    if too_small:
        faults.append(
            f"measure gave 0, or values that underflow float32, for {', '.join(too_small)} on "
            "every field, so the mean and its error say nothing; rescale such a value, or return "
            "its logarithm"
        )
    return fails_if(faults, ". Also, ".join(faults))
