"""The observables of an ensemble, from the columns that were measured on its fields."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.correlators import TwoPoint, condensate, mass_name, measured_channels
from phi4rg.analysis.means import FEWEST_SAMPLES, Columns, Obs, mean_of
from phi4rg.analysis.means import estimate as estimate  # released under this module too
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.fixed_magnetization import CHEMICAL_POTENTIAL
from phi4rg.lattice.geometry import shape_of
from phi4rg.lattice.local_operators import is_operator_column
from phi4rg.lattice.measure import (
    DERIVED,
    IDENTITIES,
    MEASURED,
    holds_m,
    is_in_a_field,
    user_observable_names,
)
from phi4rg.lattice.slices import CHANNELS
from phi4rg.lattice.spectra import spectrum_names
from phi4rg.records import Estimate, WeightQuality

# These need no column of their own, since they follow from each field's magnetization.
FUNCTIONS_OF_M: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "abs_m": np.abs,
    "m2": lambda m: m**2,
    "m4": lambda m: m**4,
}


def _series_of_vector_m(columns: Columns) -> dict[str, np.ndarray]:
    """Return the series that follow from the magnetization of several components."""
    m2 = np.asarray(columns["m2"], np.float64)
    samples = {"abs_m": np.sqrt(m2), "m2": m2, "m4": m2**2}
    samples["m2_longitudinal"] = np.asarray(columns["m"], np.float64) ** 2
    if "m2_transverse" in columns:
        samples["m2_transverse"] = np.asarray(columns["m2_transverse"], np.float64)
    return samples


def _primary_names(columns: Columns) -> list[str]:
    """Return the package's observables that are plain means, in the order of a summary."""
    names = []
    for name in MEASURED:
        if name not in IDENTITIES:
            names.append(name)
        if name == "m":
            names.extend([CHEMICAL_POTENTIAL] if holds_m(columns) else FUNCTIONS_OF_M)
    return names


def _is_series(column: Any) -> bool:
    """Whether a column holds one real number for each field."""
    return np.ndim(column) == 1 and np.asarray(column).dtype.kind in "biuf"


def series(columns: Columns) -> dict[str, np.ndarray]:
    """Return each primary observable, and then each of the user's, as doubles of shape (n,).

    Those that were not measured, as in a run of an older release, are left out. So are the powers
    of a magnetization that is held fixed, and with them chi, U4 and xi.
    """
    user_names = [
        name
        for name in user_observable_names(columns)
        if _is_series(columns[name]) and not is_operator_column(name)
    ]
    samples: dict[str, np.ndarray] = {}
    for name in (*_primary_names(columns), *user_names):
        if name in FUNCTIONS_OF_M and "m" in samples:
            samples[name] = FUNCTIONS_OF_M[name](samples["m"])
        elif name in columns:
            samples[name] = np.asarray(columns[name], np.float64)
    has_components = "m2" in columns and "m" in columns
    return samples | _series_of_vector_m(columns) if has_components else samples


def _order_parameter(means: Mapping[str, Obs], *, in_a_field: bool) -> dict[str, Obs]:
    """Return the means of the order parameter and of its square, as far as they are known."""
    square_along_h = "m2_longitudinal" if "m2_longitudinal" in means else "m2"
    names = ("m", square_along_h) if in_a_field else ("abs_m", "m2")
    pairs = zip(("order", "order2"), names, strict=True)
    return {alias: means[name] for alias, name in pairs if name in means}


def observables_from_series(
    samples: Mapping[str, np.ndarray],
    shape: Shape,
    mean: Callable[..., Obs] = mean_of,
    *,
    in_a_field: bool = False,
) -> dict[str, Obs]:
    """Return the mean of each series, and whatever derives from those means, such as chi and U4.

    Args:
        samples: series by name, each of shape (n,).
        shape: that of the lattice.
        mean: the function that averages a series. Pooling and reweighting supply their own.
        in_a_field: whether the connected observables subtract <m>, and not <|m|>.
    """
    means = {name: mean(values) for name, values in samples.items()}
    auxiliary = _order_parameter(means, in_a_field=in_a_field)
    if "action_density" in samples:
        auxiliary["action_density2"] = mean(samples["action_density"] ** 2)  # for the specific heat
    with np.errstate(all="ignore"):
        for name, derive in DERIVED.items():
            with contextlib.suppress(KeyError):  # a series that it derives from may be absent
                means[name] = derive(means | auxiliary, shape)
    # These formulas hold for one component only. That of the renormalized coupling holds in the
    # symmetric phase, and that of the connected xi everywhere else.
    if "m2_longitudinal" in means:
        means.pop("g_R", None)
        means.pop("xi_connected", None)
    if "g_R" in means and condensate(means):
        means["g_R"] = np.float64("nan")
    elif "xi_connected" in means and not in_a_field:
        means["xi_connected"] = np.float64("nan")
    if "xi_connected" in samples:  # a user's observable of that name
        means["xi_connected"] = mean(samples["xi_connected"])
    return means


def observables_of(
    columns: Columns, shape: Shape, mean: Callable[..., Obs] = mean_of
) -> dict[str, Obs]:
    """Return every observable of an ensemble but its masses, averaging each series with `mean`."""
    return observables_from_series(series(columns), shape, mean, in_a_field=is_in_a_field(columns))


def spectra(columns: Columns, shape: Shape) -> dict[str, Obs]:
    """Return G and E in each octave by name, or nothing if the run did not measure them."""
    return {name: mean_of(columns[name]) for name in spectrum_names(shape) if name in columns}


class EnsembleAnalysis(NamedTuple):
    """Everything that is computed from the columns of one ensemble.

    Attributes:
        observables: every observable by name, with the mass if there is a correlator.
        two_points: the correlator of each of the `measured_channels`.
    """

    observables: dict[str, Obs]
    two_points: dict[str | None, TwoPoint]

    def correlator_entries(self) -> Any:
        """Return what a level's summary says of the correlators. A channel's are under its name."""
        entries: dict[str, Any] = {}
        for channel, two_point in self.two_points.items():
            if channel is None:
                entries |= two_point.entries()
            elif channel in CHANNELS:
                entries[channel] = two_point.entries()
            else:
                entries.setdefault("operators", {})[channel] = two_point.entries()
        return entries


def analyze_ensemble(
    columns: Columns, shape: Shape, mean: Callable[..., Obs] = mean_of, *, in_a_field: bool = False
) -> EnsembleAnalysis:
    """Compute every observable and fit the mass, averaging each series with `mean`.

    With `in_a_field`, the connected observables subtract <m> even if h is 0.
    """
    in_a_field = in_a_field or is_in_a_field(columns)
    means = observables_from_series(series(columns), shape, mean, in_a_field=in_a_field)
    two_points = {
        channel: TwoPoint(columns, shape, mean, channel)
        for channel in measured_channels(columns, shape)
    }
    masses = {mass_name(channel): two_point.mass for channel, two_point in two_points.items()}
    return EnsembleAnalysis(means | masses, two_points)


def observables(
    columns: Columns, size: int | Shape, dim: int, ensemble: str = "ensemble"
) -> dict[str, Obs]:
    """Compute every observable of an ensemble, in a form that propagates errors.

    These are the means of the measurements, and what derives from them, such as chi = V <m^2> and
    U4 = 1 - <m^4> / (3 <m^2>^2). docs/method.md defines them all.

    Args:
        columns: measurements by name, each of shape (n,) and in the order of the chain, as
            `measure_batch` and `Run.measurements` give them.
        size: the side L of the lattice, or its shape (L, ..., L, T).
        dim: the number of lattice dimensions.
        ensemble: the name of the chain. Give the levels of one cascade the same name: whatever is
            then computed from several levels has their correlation in its error.

    Returns:
        Each observable by name, as a `pyerrors.Obs`. One that has no value is NaN, and with under
        five fields all are plain numbers.
    """
    mean = functools.partial(mean_of, ensemble=ensemble)
    return analyze_ensemble(columns, shape_of(size, dim), mean).observables


def estimates(columns: Columns, size: int | Shape, dim: int) -> dict[str, Estimate]:
    """Estimate every observable of an ensemble, and the mean of every other column of numbers.

    Args:
        columns: measurements by name, each of shape (n,) and in the order of the chain.
        size: the side L of the lattice, or its shape (L, ..., L, T).
        dim: the number of lattice dimensions.

    Returns:
        For each name, the `value`, `error` and `tau_int` that `estimate` gives.
    """
    quantities = observables(columns, size, dim)
    for name, column in columns.items():
        if name not in quantities and _is_series(column):
            quantities[name] = column
    return {name: estimate(quantity) for name, quantity in quantities.items()}


def weight_quality(log_w: np.ndarray, sites: int) -> WeightQuality:
    """Judge a proposal by its importance weights w, which are constant if it is exact.

    Args:
        log_w: log w of each proposed field, of shape (n,). A common constant does not matter.
        sites: the number of sites V of one field.

    Returns:
        A dict with `std` = std(log w), `variance_per_site` = std^2 / V, and the effective sample
        fraction `ess` = <w>^2 / <w^2>. All are None if there are under five weights, or if one is
        not finite.
    """
    log_w = np.asarray(log_w, np.float64)
    if len(log_w) < FEWEST_SAMPLES or not np.isfinite(log_w).all():
        return {"std": None, "variance_per_site": None, "ess": None}
    weights = np.exp(log_w - log_w.max())
    std = float(log_w.std(ddof=1))
    return {
        "std": std,
        "variance_per_site": std**2 / sites,
        "ess": float(weights.mean() ** 2 / (weights**2).mean()),
    }
