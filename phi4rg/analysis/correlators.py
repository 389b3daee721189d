"""The two-point function of time slices, and what follows from it: G(p) and the mass."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from phi4rg.analysis import masses
from phi4rg.analysis.means import FEWEST, Columns, column_errors, estimate, library, mean_of, pull
from phi4rg.errors import UserError
from phi4rg.lattice.geometry import Shape
from phi4rg.lattice.slices import correlator_columns, correlator_names, time_slices
from phi4rg.records import LevelEntry, Listed, MassFit

_BROKEN_U4 = 0.65  # the peaks of m are then eight of their widths from zero
_POLARIZED = 5.0  # errors between <m> and zero
_LARGE_BOX = 3.0  # mass times the shortest side


def has_correlator(columns: Columns, shape: Shape) -> bool:
    """A run of an older release has none."""
    return all(name in columns for name in correlator_names(shape))


def condensate(means: Mapping[str, Any]) -> str | None:
    """`abs_m` if the symmetry is broken, `m` if a field polarizes the ensemble, or else None."""
    if float(means["m4"]) < 3 * (1 - _BROKEN_U4) * float(means["m2"]) ** 2:
        return "abs_m"
    return "m" if abs(pull(means.get("m", 0)) or 0) > _POLARIZED else None


def _listed(samples: np.ndarray) -> Listed:
    errors = column_errors(samples) if len(samples) >= FEWEST else np.nan * samples[0]
    value, error = (
        [float(f"{x:.9g}") if math.isfinite(x) else None for x in row]
        for row in (samples.mean(0), errors)
    )
    return {"value": value, "error": error}


class TwoPoint:
    """C(t) of an ensemble, which sums over t = 0..T-1 to chi. Results are pyerrors objects.

    `subtracted` names the order parameter whose square `connected` lacks, if there is one; the
    effective mass, G(p) and the mass are those of `connected`.
    """

    def __init__(self, columns: Columns, shape: Shape, mean: Callable[..., Any] = mean_of) -> None:
        if not has_correlator(columns, shape):
            raise UserError(
                "these measurements hold no correlator; measure the stored fields with "
                "stage=analyze, or make the run again"
            )
        self.shape, self._extent, self._mean = shape, shape[-1], mean
        self._whole = np.array([columns[name] for name in correlator_names(shape)], float).T
        m = np.asarray(columns["m"], float)
        means = {"m": mean(m), "m2": np.mean(m**2), "m4": np.mean(m**4)}
        self.subtracted = condensate(means) if len(m) >= FEWEST else None
        order = {"abs_m": np.abs(m), "m": m, None: 0 * m}[self.subtracted]
        # <order>^2, linearized in each field, so that its noise is in every error.
        square = order.mean() * (2 * order - order.mean())
        self._samples = self._whole - math.prod(shape[:-1]) * square[:, None]
        self._values = self._samples.mean(0)

    def __repr__(self) -> str:
        return f"<two-point function of {len(self._whole)} fields of shape {self.shape}>"

    def _periodic(self) -> np.ndarray:
        t = np.arange(self._extent)
        return np.minimum(t, self._extent - t)

    def _corr(self, samples: np.ndarray, places: Any = slice(None)) -> Any:
        if len(samples) < FEWEST:
            raise UserError(f"{len(samples)} fields give no errors; give n={FEWEST} or more")
        own = np.empty(samples.shape[1], object)
        own[:] = [np.array([self._mean(x)]) if np.isfinite(x[0]) else None for x in samples.T]
        if all(x is None for x in own):
            raise UserError("the correlator never falls, so it has no mass; give a larger n")
        corr = library().Corr(list(own[places]))
        corr.gamma_method()
        return corr

    def _effective_masses(self) -> np.ndarray:
        mass, slope = masses.effective_masses(self._values, self._extent)
        with np.errstate(all="ignore"):
            return mass - slope * np.diff(self._samples / self._values, axis=1)

    def _spectrum(self) -> np.ndarray:
        return np.fft.hfft(self._samples, self._extent)[:, : len(self._values)]

    @property
    def correlator(self) -> Any:
        """A `Corr` over the whole period, with nothing subtracted."""
        return self._corr(self._whole, self._periodic())

    @property
    def connected(self) -> Any:
        """The same, less the square of the order parameter."""
        return self._corr(self._samples, self._periodic())

    @property
    def effective_mass(self) -> Any:
        """A `Corr` for t < T/2: what `connected.m_eff("cosh")` gives, or None where C rises."""
        return self._corr(self._effective_masses())

    @property
    def propagator(self) -> Any:
        """A `Corr` whose entry k is G(p) at p = 2 pi k / T along the last axis."""
        return self._corr(self._spectrum())

    @functools.cached_property
    def _bins(self) -> np.ndarray:
        """Means of so many fields that they are nearly independent."""
        slow = (self._samples[:, 0], self._samples[:, -1])
        tau = max(estimate(x).get("tau_int", 0.5) for x in slow)
        width = max(1, round(4 * (tau - 0.5)))
        kept = self._samples[: len(self._samples) // width * width]
        return kept.reshape(-1, width, kept.shape[1]).mean(1)

    def _window(self, ends: tuple[int, int] | None) -> masses.Window:
        top = len(self._values) - 1
        if ends and not 0 <= ends[0] <= ends[1] + 1 - masses.FEWEST_POINTS <= ends[1] <= top:
            raise UserError(
                f"window={ends} is no range of {masses.FEWEST_POINTS} or more times; give "
                f"(first, last) between 0 and {top}"
            )
        if len(self._bins) < masses.FEWEST_BINS:
            raise UserError(f"a fit needs {masses.FEWEST_BINS} independent fields; raise n")
        data = self._values, self._bins, self._extent
        if window := masses.fit_window(*data, *ends) if ends else masses.choose_window(*data):
            return window
        raise UserError("one state fits no window of times that has a signal; raise n or T")

    def fit(self, window: tuple[int, int] | None = None) -> Any:
        """pyerrors' correlated fit of one state to `connected`, from the first to the last time.

        Its parameters are the mass and an amplitude, and `times` lists the points that it took.
        """
        import autograd.numpy

        def model(parameters: Any, t: Any) -> Any:
            mass, first = autograd.numpy.abs(parameters[0]), own.times[0]
            return parameters[1] * masses.one_state(mass, t, self._extent, first, autograd.numpy)

        try:
            own = self._window(window)
            points = [self._mean(self._samples[:, t]) for t in own.times]
            for point in points:
                point.gamma_method()
            result = library().least_squares(
                own.times,
                points,
                model,
                silent=True,
                correlated_fit=True,
                inv_chol_cov_matrix=[own.whiten, [""]],
                initial_guess=[own.mass, own.amplitude],
            )
        except UserError:
            raise
        except Exception as error:  # pyerrors raises nothing narrower
            raise UserError(f"the fit fails ({error}); raise n, or take another window") from error
        result.fit_parameters[0], result.times = abs(result[0]), own.times.tolist()
        result.p_value = own.p_value
        result.gamma_method()
        return result

    @functools.cached_property
    def _fitted(self) -> tuple[Any, MassFit]:
        entry = MassFit(window=None, subtracted=self.subtracted, remark=None)
        try:
            fit = self.fit()
        except UserError as reason:
            return np.float64("nan"), entry | {"remark": str(reason)}
        entry |= {"window": [fit.times[0], fit.times[-1]], "times": fit.times}
        entry |= {"chi2": float(fit.chisquare), "dof": int(fit.dof), "p_value": fit.p_value}
        if (box := fit[0].value * min(self.shape)) < _LARGE_BOX:
            entry["remark"] = (
                f"mass x {min(self.shape)} is only {box:.2g}, so this is a gap of the box, and may "
                "be far from the mass of a large lattice"
            )
        return fit[0], entry

    @property
    def mass(self) -> Any:
        """The pole mass of `fit()` as an `Obs`, or NaN if no window has one."""
        return self._fitted[0]

    def entries(self) -> LevelEntry:
        """What a level's summary says of all this."""
        return {
            "correlator": _listed(self._whole),
            "effective_mass": _listed(self._effective_masses()),
            "propagator": _listed(self._spectrum()),
            "mass_fit": self._fitted[1],
        }


def two_point(fields: Any, ensemble: str = "ensemble") -> TwoPoint:
    """That of a batch of fields (n, L, ..., T), in the order of their chain."""
    if np.ndim(fields := np.asarray(fields)) < 3:
        raise UserError(f"an array of shape {fields.shape} is no batch; give (n, L, ..., T)")
    slices, shape = np.asarray(time_slices(fields), float), fields.shape[1:]
    columns = correlator_columns(slices, shape) | {"m": slices.sum(1) / math.prod(shape)}
    return TwoPoint(columns, shape, functools.partial(mean_of, ensemble=ensemble))
