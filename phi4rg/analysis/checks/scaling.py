"""Whether a sweep's critical point behaves as the class that its extrapolation assumes."""

from phi4rg.analysis.checks.base import fails_if
from phi4rg.analysis.critical import SIGNIFICANT_PULL
from phi4rg.analysis.numbers import with_error
from phi4rg.records import CheckEntry, Estimate, SweepEntry
from phi4rg.rg.universality import UniversalityClass

# An exponent is fitted as a plain power of L, so corrections to scaling may move it by this
# fraction of its value, beyond its statistical error.
TOLERATED_EXPONENT_ERRORS = {"nu": 0.15, "gamma_over_nu": 0.05}
# Where two curves cross, U4 has about this many times the finite-size error that it has at the
# critical xi / L.
CROSSING_ERROR_FACTOR = 2


def _differs(measured: Estimate, expected: float, tolerance: float) -> bool:
    if measured["value"] is None:
        return False
    distance = abs(measured["value"] - expected)
    return distance > tolerance + SIGNIFICANT_PULL * (measured["error"] or 0)


def scaling_checks(
    sweep: SweepEntry, universality: UniversalityClass, *, is_cubic: bool
) -> list[CheckEntry]:
    """Compare a sweep's last Binder crossing and its exponents with those of the class.

    Args:
        sweep: the analysis of the sweep. One without a critical point gets no check.
        universality: the class.
        is_cubic: whether T = L, for which alone the universal U4 is known.
    """
    if "critical" not in sweep or not universality.below_upper_critical_dimension:
        return []
    differences = []
    u4 = sweep["crossings"][-1]["U4"]
    u4_tolerance = CROSSING_ERROR_FACTOR * universality.U4_finite_size_error
    if is_cubic and _differs(u4, universality.U4, u4_tolerance):
        differences.append(
            f"the largest sizes cross at U4 = {with_error(u4)}, not {universality.U4:.3f}"
        )
    exponents = {
        "nu": ("nu", sweep["nu"], universality.nu),
        "gamma_over_nu": ("gamma/nu", sweep["gamma_over_nu"], 2 - universality.eta),
    }
    for name, (symbol, measured, expected) in exponents.items():
        if _differs(measured, expected, TOLERATED_EXPONENT_ERRORS[name] * expected):
            differences.append(f"{symbol} is {with_error(measured)}, not {expected:.3g}")
    outcome = fails_if(
        differences,
        f"these lattices do not scale as the {universality.name} class: {'; '.join(differences)}. "
        "The critical point may then be off by far more than its error. They may be too small to "
        "have left a Gaussian or tricritical point behind; sweep larger L",
    )
    return [outcome.entry(f"{universality.name} scaling of the sweep")]
