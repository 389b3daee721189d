"""Tuning the kernel, so that blocked fine fields look like fields sampled on the coarse lattice."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.errors import UserError
from phi4rg.lattice.fields import FieldKind, Fields, field_of_batch
from phi4rg.lattice.measure import CORRELATORS, operators
from phi4rg.numerics import default_numerics
from phi4rg.rg.kernel import Kernel, block, field_rescaling, normalized_kernel, spectrum

# The operators that the fit matches, and those that only test it.
FITTED = ("phi2", "phi4", "phi6", *CORRELATORS, "m2")
HELD_OUT = ("m4", "kurtosis", "action_density", "G_pmin")

_BIN_SIZE = 8  # configurations in a bin, so that the covariance includes mild autocorrelation
FEWEST_CONFIGURATIONS = 2 * _BIN_SIZE * len(FITTED)
_CHUNK_SITES = 2**19
_CHUNKS_FOR_SLOPES = 8  # the derivatives only steer the search, so a few fields are enough
_LARGEST_CONDITION_NUMBER = {2: 2.8, 3: 4.7, 4: 8.0}  # by dimension; more is penalized
_LOCAL_RADIUS = 2  # K^-1 is penalized beyond this many sites


class KernelFit(NamedTuple):
    """The result of `fit_kernel`. `eta_error` is None unless eta was fitted too."""

    kernel: Kernel
    chi2: float
    eta: float
    eta_error: float | None


def _fitted_operators(phis: Fields, field: FieldKind) -> Float[Array, "n operator"]:
    values = operators(phis, field)
    return jnp.stack([values[name] for name in FITTED], 1)


def _in_chunks(fields: np.ndarray) -> list[np.ndarray]:
    rows = max(1, _CHUNK_SITES // fields[0].size)
    return [fields[start : start + rows] for start in range(0, len(fields), rows)]


def _covariance_of_mean(rows: np.ndarray) -> np.ndarray:
    whole_bins = rows[: len(rows) // _BIN_SIZE * _BIN_SIZE]
    bins = whole_bins.reshape(-1, _BIN_SIZE, rows.shape[1]).mean(1)
    return np.cov(bins.T) / len(bins)


def _penalties(kernel: Kernel, locality: float) -> Array:
    """Return residuals that keep K well conditioned and K^-1 short-ranged.

    Eleven operators barely fix nine coefficients. Without these, the fit drifts along flat
    directions to kernels whose inverse reaches far.
    """
    size = 16 if kernel.dim < 4 else 8
    values = spectrum(kernel, size) / kernel.total
    inverse = jnp.fft.irfftn(1 / jnp.maximum(values, 0.02), (size,) * kernel.dim)
    distance = np.minimum(np.arange(size), size - np.arange(size))
    is_far = np.max(np.meshgrid(*[distance] * kernel.dim), 0) > _LOCAL_RADIUS
    lowest_allowed = values.max() / _LARGEST_CONDITION_NUMBER[kernel.dim]
    too_small = 100 * jax.nn.relu(lowest_allowed - values)
    return jnp.concatenate([locality**0.5 * inverse[is_far], too_small.ravel()])


class _KernelProblem:
    """The least-squares problem. Its parameters are K at r != 0, and then eta if that is None."""

    def __init__(
        self,
        fine: np.ndarray,
        coarse: np.ndarray,
        start: Kernel,
        eta: float | None,
        locality: float,
    ) -> None:
        self._fine_chunks = _in_chunks(fine)
        self._start = start
        self._eta = eta
        field = field_of_batch(fine, start.dim)
        direct = map(jax.jit(functools.partial(_fitted_operators, field=field)), _in_chunks(coarse))
        self._direct = np.concatenate(list(direct), dtype=np.float64)

        @jax.jit
        def blocked(parameters: Array, phis: Fields) -> Array:
            return _fitted_operators(block(self.kernel(parameters), phis, field.components), field)

        @jax.jit
        def penalties(parameters: Array) -> Array:
            return _penalties(self.kernel(parameters), locality)

        self._blocked_chunk = blocked
        self._summed_slopes = jax.jit(jax.jacfwd(lambda *arguments: blocked(*arguments).sum(0)))
        self._penalties = penalties
        self._penalty_slopes = jax.jit(jax.jacfwd(penalties))

    def kernel(self, parameters: Array | np.ndarray) -> Kernel:
        """Return the kernel that these parameters describe."""
        values = jnp.asarray(parameters, jnp.float32)
        off_centre, eta = (values[:-1], values[-1]) if self._eta is None else (values, self._eta)
        dim = self._start.dim
        return normalized_kernel(off_centre, field_rescaling(dim, eta), dim, self._start.radius)

    def _blocked(self, parameters: np.ndarray) -> np.ndarray:
        chunks = [self._blocked_chunk(parameters, chunk) for chunk in self._fine_chunks]
        return np.concatenate(chunks, dtype=np.float64)

    def whitening(self, parameters: np.ndarray) -> np.ndarray:
        """Return the matrix W with W^T W = C^-1."""
        blocked = self._blocked(parameters)
        covariance = _covariance_of_mean(self._direct) + _covariance_of_mean(blocked)
        variances, axes = np.linalg.eigh(covariance)
        # On a small lattice some operators coincide, and their difference carries nothing.
        useful = variances > 1e-9 * variances.max()
        return (axes[:, useful] / np.sqrt(variances[useful])).T

    def residuals(self, parameters: np.ndarray, whitening: np.ndarray) -> np.ndarray:
        """Return W D, whose square is chi^2, and then the penalties."""
        difference = self._blocked(parameters).mean(0) - self._direct.mean(0)
        return np.append(whitening @ difference, self._penalties(parameters))

    def jacobian(self, parameters: np.ndarray, whitening: np.ndarray) -> np.ndarray:
        """Return the derivatives of `residuals`."""
        chunks = self._fine_chunks[:_CHUNKS_FOR_SLOPES]
        sums = [np.asarray(self._summed_slopes(parameters, chunk), np.float64) for chunk in chunks]
        slopes = np.asarray(sum(sums)) / sum(map(len, chunks))
        return np.concatenate([whitening @ slopes, self._penalty_slopes(parameters)])


@default_numerics()
def fit_kernel(
    fine: np.ndarray,
    coarse: np.ndarray,
    start: Kernel,
    eta: float,
    *,
    float_eta: bool = False,
    locality: float = 1000.0,
) -> KernelFit:
    """Tune the kernel by minimizing the paper's chi^2 = D^T C^-1 D.

    D holds the differences between the blocked and the direct means of the `FITTED` operators, and
    C is the sum of their covariances.

    Args:
        fine: fields of shape (n, 2L, ..., 2L), which are blocked.
        coarse: fields of shape (n', L, ..., L), sampled at the matching coupling. Both have a
            further last axis if there are several components.
        start: the first guess, which also fixes the radius.
        eta: the anomalous dimension, which fixes the kernel's sum.
        float_eta: fit eta too, starting from the given value.
        locality: the weight of a penalty on the squared K^-1 beyond two sites.

    Returns:
        The `kernel`, its `chi2`, and `eta` with its `eta_error`.
    """
    import scipy.optimize  # slow to import, and settings are checked against this module

    fewest = min(len(fine), len(coarse))
    if fewest < FEWEST_CONFIGURATIONS:
        raise UserError(
            f"the covariance of {len(FITTED)} operators needs {FEWEST_CONFIGURATIONS} "
            f"configurations of each size, not {fewest}; raise n"
        )
    problem = _KernelProblem(fine, coarse, start, None if float_eta else eta, locality)
    parameters = np.append(start.coefficients[1:], [eta] if float_eta else []).astype(np.float64)

    # The blocked covariance depends on the kernel, so a second fit uses that of the first.
    for _ in range(2):
        whitening = problem.whitening(parameters)
        result = scipy.optimize.least_squares(
            problem.residuals,
            parameters,
            problem.jacobian,
            args=(whitening,),
            x_scale=0.02,
            ftol=1e-3,
            max_nfev=20,
        )
        parameters = result.x

    kernel = problem.kernel(parameters)
    chi2 = float(np.sum(result.fun[: len(whitening)] ** 2))
    if not float_eta:
        return KernelFit(kernel, chi2, eta, None)
    eta_error = np.sqrt(np.linalg.pinv(result.jac.T @ result.jac)[-1, -1])
    return KernelFit(kernel, chi2, float(parameters[-1]), float(eta_error))
