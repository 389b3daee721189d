"""Tuning the kernel, so that blocked fine fields look like fields sampled on the coarse lattice."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import Fields
from phi4rg.lattice.measure import CORRELATORS, operators
from phi4rg.rg.kernel import Kernel, block, field_rescaling, normalized_kernel, spectrum

FITTED = ("phi2", "phi4", "phi6", *CORRELATORS, "m2")
HELD_OUT = ("m4", "kurtosis", "action_density", "G_pmin")

_CHUNK_SITES = 2**19
_BIN = 8  # configurations in a bin, so that the covariance includes mild autocorrelation
_LARGEST_CONDITION = {2: 2.8, 3: 4.7, 4: 8.0}
FEWEST_CONFIGURATIONS = 2 * _BIN * len(FITTED)


class KernelFit(NamedTuple):
    """The result of `fit_kernel`. `eta_error` is None unless eta was floating."""

    kernel: Kernel
    chi2: float
    eta: float
    eta_error: float | None


def _operator_rows(fields: Fields) -> Array:
    values = operators(fields)
    values["m2"] = values["m"] ** 2
    return jnp.stack([values[name] for name in FITTED], 1)


def _chunks(fields: np.ndarray) -> list[np.ndarray]:
    rows = max(1, _CHUNK_SITES // fields[0].size)
    return [fields[start : start + rows] for start in range(0, len(fields), rows)]


def _covariance_of_mean(rows: np.ndarray) -> np.ndarray:
    bins = rows[: len(rows) // _BIN * _BIN].reshape(-1, _BIN, rows.shape[1]).mean(1)
    return np.cov(bins.T) / len(bins)


def _regularizers(kernel: Kernel, locality: float) -> Array:
    """Residuals that keep K well conditioned and K^-1 short-ranged.

    Eleven operators barely fix nine coefficients, and without these the fit drifts along flat
    directions to kernels whose inverse reaches far.
    """
    size = 16 if kernel.dim < 4 else 8
    values = spectrum(kernel, size) / kernel.total
    inverse = jnp.fft.irfftn(1 / jnp.maximum(values, 0.02), (size,) * kernel.dim)
    distance = np.minimum(np.arange(size), size - np.arange(size))
    outside = np.max(np.meshgrid(*[distance] * kernel.dim), 0) > 2
    too_small = 100 * jax.nn.relu(values.max() / _LARGEST_CONDITION[kernel.dim] - values)
    return jnp.concatenate([locality**0.5 * inverse[outside], too_small.ravel()])


@dataclasses.dataclass
class _Problem:
    """The parameters are the coefficients at r != 0, then eta if it floats."""

    fine: list[np.ndarray]
    start: Kernel
    eta: float | None
    locality: float

    def __post_init__(self) -> None:
        self._rows = jax.jit(lambda p, fields: _operator_rows(block(self.kernel(p), fields)))
        self._slopes = jax.jit(jax.jacfwd(lambda p, fields: self._rows(p, fields).sum(0)))
        self.penalty = jax.jit(lambda p: _regularizers(self.kernel(p), self.locality))
        self.penalty_slopes = jax.jit(jax.jacfwd(self.penalty))

    def kernel(self, parameters: Array | np.ndarray) -> Kernel:
        p, dim = jnp.asarray(parameters, jnp.float32), self.start.dim
        off_centre, eta = (p[:-1], p[-1]) if self.eta is None else (p, self.eta)
        return normalized_kernel(off_centre, field_rescaling(dim, eta), dim, self.start.radius)

    def rows(self, parameters: np.ndarray) -> np.ndarray:
        return np.concatenate([self._rows(parameters, c) for c in self.fine], dtype=np.float64)

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        # A few chunks are enough: the slopes only steer the search.
        some = self.fine[:8]
        total = sum(np.asarray(self._slopes(parameters, c), np.float64) for c in some)
        return np.asarray(total) / sum(map(len, some))


def fit_kernel(
    fine: np.ndarray,
    coarse: np.ndarray,
    start: Kernel,
    eta: float,
    *,
    float_eta: bool = False,
    locality: float = 1000.0,
) -> KernelFit:
    """Minimize chi^2 = D^T C^-1 D over the kernel, starting at `start`.

    D holds the differences between the blocked and the direct means of the `FITTED` operators,
    and C is the sum of their covariances. `locality` weighs the squared size of K^-1 outside the
    box |r_mu| <= 2.
    """
    import scipy.optimize  # slow to import, and settings are checked against this module

    if min(len(fine), len(coarse)) < FEWEST_CONFIGURATIONS:
        raise UserError(
            f"the covariance of {len(FITTED)} operators needs {FEWEST_CONFIGURATIONS} "
            f"configurations of each size, not {min(len(fine), len(coarse))}; raise n"
        )
    problem = _Problem(_chunks(fine), start, None if float_eta else eta, locality)
    direct = np.concatenate([jax.jit(_operator_rows)(c) for c in _chunks(coarse)], dtype=np.float64)
    parameters = np.append(start.coefficients[1:], [eta] if float_eta else []).astype(np.float64)

    def whitener(p: np.ndarray) -> np.ndarray:
        covariance = _covariance_of_mean(direct) + _covariance_of_mean(problem.rows(p))
        variances, axes = np.linalg.eigh(covariance)
        # On a small lattice some operators coincide, and their difference carries nothing.
        useful = variances > 1e-9 * variances.max()
        return (axes[:, useful] / np.sqrt(variances[useful])).T

    def residuals(p: np.ndarray, whiten: np.ndarray) -> np.ndarray:
        return np.append(whiten @ (problem.rows(p).mean(0) - direct.mean(0)), problem.penalty(p))

    def jacobian(p: np.ndarray, whiten: np.ndarray) -> np.ndarray:
        return np.concatenate([whiten @ problem.slopes(p), problem.penalty_slopes(p)])

    # The blocked covariance depends on the kernel, so fit once more with the first fit's.
    for _ in range(2):
        whiten = whitener(parameters)
        result = scipy.optimize.least_squares(
            residuals, parameters, jacobian, args=(whiten,), x_scale=0.02, ftol=1e-3, max_nfev=20
        )
        parameters = result.x
    chi2 = float(np.sum(result.fun[: len(whiten)] ** 2))
    if not float_eta:
        return KernelFit(problem.kernel(parameters), chi2, eta, None)
    error = np.sqrt(np.linalg.pinv(result.jac.T @ result.jac)[-1, -1])
    return KernelFit(problem.kernel(parameters), chi2, float(parameters[-1]), float(error))
