"""The two-point function of time slices, and what follows from it: G(p) and the mass."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis import masses
from phi4rg.analysis.means import (
    FEWEST_SAMPLES,
    UNCORRELATED_TAU_INT,
    Columns,
    Obs,
    column_errors,
    estimate,
    import_pyerrors,
    linear_combination,
    mean_of,
    pull,
)
from phi4rg.errors import UserError
from phi4rg.lattice.fields import Shape, field_with
from phi4rg.lattice.local_operators import operator_mean_name, operators_among
from phi4rg.lattice.measure import holds_m
from phi4rg.lattice.slices import CHANNELS, correlator_columns, correlator_names, time_slices
from phi4rg.records import EstimateList, LevelEntry, MassFit

# Above this U4 the symmetry counts as broken: the peaks of m are eight of their widths from zero.
BROKEN_PHASE_U4 = 0.65
# An ensemble counts as polarized if <m> is this many errors from zero.
POLARIZED_PULL = 5.0
# If the mass times the shortest side is below this, the gap is set by the box.
LARGE_BOX_MASS_TIMES_SIDE = 3.0
# A bin is this many times longer than the part of tau_int that is due to autocorrelation.
BIN_WIDTH_IN_TAUS = 4


def has_correlator(columns: Columns, shape: Shape, channel: str | None = None) -> bool:
    """Whether C(t) is among the columns. Runs of the first release did not measure it."""
    return all(name in columns for name in correlator_names(shape, channel))


def mass_name(channel: str | None) -> str:
    """Return what the observables call the mass of a channel, or of the whole correlator."""
    return f"mass_{channel}" if channel else "mass"


def measured_channels(columns: Columns, shape: Shape) -> list[str | None]:
    """Return the channels that have a correlator. None stands for the sum over the components."""
    channels = (None, *CHANNELS, *operators_among(columns))
    return [channel for channel in channels if has_correlator(columns, shape, channel)]


def channel_entries(level: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a level's summary says of each channel and of each operator, by name."""
    return {x: level[x] for x in CHANNELS if x in level} | level.get("operators", {})


def condensate(means: Mapping[str, Obs]) -> str | None:
    """Name the order parameter that does not vanish, from the means of m, m2 and m4.

    Returns:
        "abs_m" if the symmetry is broken, "m" if a field polarizes the ensemble, and else None.
    """
    # This is U4 > BROKEN_PHASE_U4, written without a division by <m^2>.
    if float(means["m4"]) < 3 * (1 - BROKEN_PHASE_U4) * float(means["m2"]) ** 2:
        return "abs_m"
    if abs(pull(means.get("m", 0)) or 0) > POLARIZED_PULL:
        return "m"
    return None


def _subtracted_in(columns: Columns, channel: str | None, mean: Callable[..., Obs]) -> str | None:
    """Name the order parameter whose square the connected correlator of a channel lacks.

    Several components have Goldstone modes in place of a massive state above the condensate, so
    `abs_m` is never subtracted. What is fitted there is the small gap of the box.
    """
    m = np.asarray(columns["m"], float)
    if channel in CHANNELS:
        return "m" if channel == "longitudinal" else None
    if channel:
        return "mean"
    if holds_m(columns):
        return "m"
    if len(m) < FEWEST_SAMPLES:
        return None
    if "m2" in columns:
        return "m" if abs(pull(mean(m)) or 0) > POLARIZED_PULL else None
    return condensate({"m": mean(m), "m2": np.mean(m**2), "m4": np.mean(m**4)})


def _squared_condensate(m: np.ndarray, order_parameter: str | None) -> np.ndarray:
    """Return <order parameter>^2, linearized in each field so that its noise enters every error."""
    if order_parameter is None:
        return np.zeros_like(m)
    order = np.abs(m) if order_parameter == "abs_m" else m
    return order.mean() * (2 * order - order.mean())


def _rounded(numbers: np.ndarray) -> list[float | None]:
    """Return numbers as summary.json lists them: nine digits, and None for NaN."""
    return [float(f"{x:.9g}") if math.isfinite(x) else None for x in numbers]


def _estimate_list(samples: np.ndarray) -> EstimateList:
    """Return the mean and the error of each column of an array (n, columns)."""
    has_errors = len(samples) >= FEWEST_SAMPLES
    errors = column_errors(samples) if has_errors else np.full(samples.shape[1], np.nan)
    return {"value": _rounded(samples.mean(0)), "error": _rounded(errors)}


class _PoleMass(NamedTuple):
    """The mass of the automatic window, or NaN, and what a summary says of its fit."""

    mass: Obs
    entry: MassFit


class TwoPoint:
    """The time-slice correlator of an ensemble, with its mass and its propagator.

    Time is the last axis, and a slice is the sum of phi over the other axes. The correlator is

        C(t) = sum_s <slice_s slice_{s+t}> / V,

    and its sum over t = 0..T-1 is chi. With several components it is summed over them, unless
    a `channel` is named. All results are pyerrors objects. Get a `TwoPoint` from
    `phi4rg.two_point(fields)` or `run.two_point()`.

    Args:
        columns: measurements by name, each of shape (n,): `m`, and `C_0` to `C_{T/2}`.
        shape: that of the lattice, (L, ..., L, T).
        mean: the function that turns a series of shape (n,) into a `pyerrors.Obs`.
        channel: with several components in a field, "longitudinal" for component 0, or
            "transverse" for one of the others. Or the name of a `LocalOperator` of `measure`, whose
            slices then take the place of those of phi.

    Attributes:
        shape: that of the lattice.
        subtracted: the order parameter, "abs_m" or "m", whose square is subtracted in `connected`;
            "mean" for that of an operator; None if there is no condensate. The effective mass, G(p)
            and the mass are those of `connected`.
    """

    def __init__(
        self,
        columns: Columns,
        shape: Shape,
        mean: Callable[..., Obs] = mean_of,
        channel: str | None = None,
    ) -> None:
        if channel and not has_correlator(columns, shape, channel):
            raise UserError(
                f"these measurements have no channel={channel}; a run with several components and "
                f"an h has {' and '.join(CHANNELS)}, and one with measure= has each of its "
                "LocalOperators"
            )
        if not has_correlator(columns, shape):
            raise UserError(
                "these measurements hold no correlator; measure the stored fields with "
                "stage=analyze, or make the run again"
            )
        self.shape = shape
        self._extent = shape[-1]
        self._mean = mean

        m = np.asarray(columns["m"], float)
        self._channel = channel
        self._holds_m = holds_m(columns)
        self.subtracted = _subtracted_in(columns, channel, mean)

        # Both hold C(t) of each field for t = 0..T/2, and have shape (n, T/2 + 1).
        self._full_samples = np.array(
            [columns[name] for name in correlator_names(shape, channel)], float
        ).T
        slice_volume = math.prod(shape[:-1])
        if channel and self.subtracted == "mean":
            # An operator's columns lack the square of its mean over each field.
            means = np.asarray(columns[operator_mean_name(channel)], float)[:, None]
            self._connected_samples = (
                self._full_samples + slice_volume * (means - means.mean()) ** 2
            )
            self._full_samples = self._full_samples + slice_volume * means**2
        else:
            disconnected = slice_volume * _squared_condensate(m, self.subtracted)
            self._connected_samples = self._full_samples - disconnected[:, None]
        self._connected_mean = self._connected_samples.mean(0)

    def __repr__(self) -> str:
        return f"<two-point function of {len(self._full_samples)} fields of shape {self.shape}>"

    @property
    def correlator(self) -> Any:
        """C(t) for t = 0..T-1 as a `pyerrors.Corr`, with nothing subtracted."""
        return self._as_corr(self._full_samples, whole_period=True)

    @property
    def connected(self) -> Any:
        """C(t) - V <order parameter>^2 / T for t = 0..T-1 as a `pyerrors.Corr`."""
        return self._as_corr(self._connected_samples, whole_period=True)

    @property
    def effective_mass(self) -> Any:
        """The effective mass for t < T/2 as a `pyerrors.Corr`, with None where C rises.

        It is the mass at which cosh(mass (T/2 - t)) has the ratio C(t) / C(t + 1), and so equals
        `connected.m_eff("cosh")`.
        """
        self._check_is_a_sum_of_states()
        return self._as_corr(self._effective_mass_samples())

    @property
    def propagator(self) -> Any:
        """G(p) = sum_t exp(i p t) C(t) as a `pyerrors.Corr`.

        Its entry k = 0..T/2 belongs to p = 2 pi k / T along the last axis.
        """
        return self._as_corr(self._propagator_samples())

    @property
    def mass(self) -> Obs:
        """The pole mass of `fit()` as a `pyerrors.Obs`, or NaN if no window has one."""
        return self._pole_mass.mass

    def fit(self, window: tuple[int, int] | None = None) -> Any:
        """Fit one state to `connected`, taking the correlation between times into account.

        With t0 the first time of the window, the model is

            C(t) = amplitude [exp(-mass (t - t0)) + exp(-mass (T - t - t0))].

        Args:
            window: the first and the last time to fit, between 0 and T/2. By default the window
                starts once heavier states have decayed, and ends where the signal does.

        Returns:
            A `pyerrors.Fit_result`. `fit[0]` is the mass and `fit[1]` the amplitude, each a
            `pyerrors.Obs`. `times` lists the up to eight times that were fitted, and `chisquare`,
            `dof` and `p_value` say how well.

        Raises:
            UserError: if there are too few fields, if one state fits no window, or if chi^2 has no
                minimum in the given window.
        """
        try:
            return self._as_fit_result(self._fit_one_state(window))
        except UserError:
            raise
        except Exception as error:  # NumPy's, or pyerrors', which raises nothing narrower
            raise UserError(f"the fit fails ({error}); raise n, or take another window") from error

    def entries(self) -> LevelEntry:
        """Describe the correlator and its fit in plain numbers.

        Returns:
            The entries `correlator`, `effective_mass`, `propagator` and `mass_fit` of a level in
            summary.json.
        """
        return {
            "correlator": _estimate_list(self._full_samples),
            "effective_mass": _estimate_list(self._effective_mass_samples()),
            "propagator": _estimate_list(self._propagator_samples()),
            "mass_fit": self._pole_mass.entry,
        }

    def recorded_mass(self, level: LevelEntry) -> Obs:
        """Return the mass that a summary records, with its fluctuations and without fitting again.

        Args:
            level: the entry of summary.json that was made from the same measurements.

        Returns:
            The same as `mass`: a `pyerrors.Obs`, or NaN if the level has no mass.
        """
        entry = channel_entries(level)[self._channel] if self._channel else level
        ends = entry["mass_fit"]["window"]
        value = level["observables"][mass_name(self._channel)]["value"]
        if ends is None or value is None:
            return np.float64("nan")
        window = masses.select_window(self._binned, *ends)
        mass, _ = self._parameters(masses.fit_with_mass(window, value))
        return mass

    def _effective_mass_samples(self) -> np.ndarray:
        """Return the effective mass, linearized in each field, of shape (n, T/2)."""
        if self._holds_m:
            return np.full_like(self._connected_samples[:, 1:], np.nan)
        effective = masses.effective_masses(self._connected_mean, self._extent)
        with np.errstate(all="ignore"):
            relative = self._connected_samples / self._connected_mean
            change_of_log_ratio = -np.diff(relative, axis=1)
            return effective.masses + effective.slopes * change_of_log_ratio

    def _propagator_samples(self) -> np.ndarray:
        """Return G(p) of each field, of shape (n, T/2 + 1)."""
        transform = np.fft.hfft(self._connected_samples, self._extent)
        return transform[:, : len(self._connected_mean)]

    def _as_corr(self, samples: np.ndarray, *, whole_period: bool = False) -> Any:
        """Average each column of `samples` into a `pyerrors.Corr`, with None where it is NaN.

        With `whole_period`, the columns t = 0..T/2 are continued by C(t) = C(T - t).
        """
        if len(samples) < FEWEST_SAMPLES:
            raise UserError(
                f"{len(samples)} fields give no errors; give n={FEWEST_SAMPLES} or more"
            )
        content = [np.array([self._mean(x)]) if np.isfinite(x[0]) else None for x in samples.T]
        if all(entry is None for entry in content):
            raise UserError("the correlator never falls, so it has no mass; give a larger n")
        if whole_period:
            content = [content[min(t, self._extent - t)] for t in range(self._extent)]
        corr = import_pyerrors().Corr(content)
        corr.gamma_method()
        return corr

    @functools.cached_property
    def _binned(self) -> masses.BinnedCorrelator:
        """The connected correlator, in bins of so many fields that they are nearly independent."""
        samples = self._connected_samples
        first_and_last_time = (samples[:, 0], samples[:, -1])
        tau = max(estimate(x).get("tau_int", UNCORRELATED_TAU_INT) for x in first_and_last_time)
        bin_width = max(1, round(BIN_WIDTH_IN_TAUS * (tau - UNCORRELATED_TAU_INT)))
        in_full_bins = samples[: len(samples) // bin_width * bin_width]
        bins = in_full_bins.reshape(-1, bin_width, samples.shape[1]).mean(1)
        return masses.BinnedCorrelator(self._connected_mean, bins, self._extent)

    def _check_is_a_sum_of_states(self) -> None:
        if self._holds_m:
            raise UserError(
                "a fixed magnetization takes a constant out of C(t), which would bias the mass; "
                "read it from G(p), or give h in place of magnetization"
            )

    def _check_window(self, window: tuple[int, int]) -> None:
        first, last = window
        middle = self._extent // 2
        if not (first >= 0 and last <= middle and last - first + 1 >= masses.MIN_FIT_POINTS):
            raise UserError(
                f"window={window} is no range of {masses.MIN_FIT_POINTS} or more times; give "
                f"(first, last) between 0 and {middle}"
            )

    def _fit_one_state(self, window: tuple[int, int] | None) -> masses.OneStateFit:
        self._check_is_a_sum_of_states()
        if window:
            self._check_window(window)
        if len(self._binned.bins) < masses.MIN_BINS:
            raise UserError(f"a fit needs {masses.MIN_BINS} independent fields; raise n")
        if window:
            return masses.fit_one_state(masses.select_window(self._binned, *window))
        fit = masses.fit_in_automatic_window(self._binned)
        if fit is None:
            raise UserError("one state fits no window of times that has a signal; raise n or T")
        return fit

    def _parameters(self, fit: masses.OneStateFit) -> list[Obs]:
        """Return the mass and the amplitude as `pyerrors.Obs`, by linear error propagation."""
        points = [self._mean(self._connected_samples[:, t]) for t in fit.window.times]
        fluctuations = [point - point.value for point in points]
        by_mass, by_amplitude = masses.parameter_gradients(fit)
        return [
            fit.mass + linear_combination(by_mass, fluctuations),
            fit.amplitude + linear_combination(by_amplitude, fluctuations),
        ]

    def _as_fit_result(self, fit: masses.OneStateFit) -> Any:
        """Present a fit as pyerrors presents its own, so that its plots and error bands work."""
        import autograd.numpy

        extent = self._extent
        times = fit.window.times.tolist()

        def fit_function(parameters: Sequence[Any], t: Any) -> Any:
            mass = autograd.numpy.abs(parameters[0])
            return parameters[1] * masses.one_state(mass, t, extent, times[0], autograd.numpy)

        result = import_pyerrors().Fit_result()
        result.fit_parameters = self._parameters(fit)
        result.fit_function = fit_function
        result.method = "grid search"
        result.times = times
        result.chisquare = fit.chi2
        result.dof = fit.dof
        result.chisquare_by_dof = fit.chi2 / fit.dof
        result.p_value = fit.p_value
        # pyerrors' own figure counts fields where `p_value` counts bins.
        result.t2_p_value = masses.hotelling_p_value(fit.chi2, fit.dof, result[0].N)
        result.gamma_method()
        return result

    @functools.cached_property
    def _pole_mass(self) -> _PoleMass:
        try:
            fit = self.fit()
        except UserError as reason:
            no_fit = MassFit(window=None, subtracted=self.subtracted, remark=str(reason))
            return _PoleMass(np.float64("nan"), no_fit)
        mass = fit[0]
        entry = MassFit(
            window=[fit.times[0], fit.times[-1]],
            subtracted=self.subtracted,
            remark=_small_box_remark(mass.value, self.shape),
            times=fit.times,
            chi2=fit.chisquare,
            dof=fit.dof,
            p_value=fit.p_value,
        )
        return _PoleMass(mass, entry)


def _small_box_remark(mass: float, shape: Shape) -> str | None:
    """Return a warning if the lattice is too small for the mass, and else None."""
    side = min(shape)
    if mass * side >= LARGE_BOX_MASS_TIMES_SIDE:
        return None
    return (
        f"mass x {side} is only {mass * side:.2g}, so this is a gap of the box, and may be far "
        "from the mass of a large lattice"
    )


def two_point(
    fields: Any, ensemble: str = "ensemble", components: int = 1, channel: str | None = None
) -> TwoPoint:
    """Measure the time-slice correlator of a batch of fields.

    Args:
        fields: an array of shape (n, L, ..., L, T), in the order of the chain.
        ensemble: the name of the chain. pyerrors treats results of one name as correlated.
        components: N, if the fields have a further last axis of that length.
        channel: with several components, "longitudinal" for component 0 alone, or "transverse"
            for one of the others.

    Returns:
        A `TwoPoint`, which has the correlator, the effective mass, G(p) and the mass.
    """
    fields = np.asarray(fields)
    field = field_with(components)
    shape = field.batch_lattice_shape(fields)
    if len(shape) < 2 or fields.shape[1:] != field.shape_on(shape):
        expected = "(n, L, ..., T)" if components == 1 else f"(n, L, ..., T, {components})"
        raise UserError(f"an array of shape {fields.shape} is no batch; give {expected}")
    slices = np.asarray(time_slices(fields, field), float)
    columns = correlator_columns(slices, shape, CHANNELS if components > 1 else ())
    m = slices.reshape(len(fields), -1, components).sum(1) / math.prod(shape)
    columns["m"] = m[:, 0]
    if components > 1:
        columns["m2"] = (m**2).sum(1)
    return TwoPoint(columns, shape, functools.partial(mean_of, ensemble=ensemble), channel)
