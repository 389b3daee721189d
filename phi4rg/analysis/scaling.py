"""Finite-size scaling of the susceptibility: at the critical point, chi ~ L^(gamma/nu)."""

from collections.abc import Mapping

import numpy as np

from phi4rg.analysis.means import Obs, linear_combination


def gamma_over_nu(chi: Mapping[int, Obs]) -> Obs:
    """Fit the exponent in chi ~ L^(gamma/nu), as the least-squares slope of log chi against log L.

    Args:
        chi: for each of two or more sizes L, the susceptibility as a `pyerrors.Obs`.

    Returns:
        gamma/nu as a `pyerrors.Obs`. Its error includes the correlation between the sizes, such as
        that between the levels of one cascade.
    """
    log_sizes = np.log(list(chi))
    centered = log_sizes - log_sizes.mean()
    coefficients = centered / np.sum(centered**2)
    return linear_combination(coefficients, [np.log(value) for value in chi.values()])
