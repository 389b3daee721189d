"""What a small lattice has where its xi / L is critical, and below. Theories are matched by it."""

from typing import NamedTuple

import numpy as np

JACKKNIFE_BINS = 16
# The values of xi / L at which two lattices are matched in the symmetric phase, as fractions of the
# critical value.
XI_FRACTIONS = np.array([0.86, 0.73, 0.61, 0.49, 0.37, 0.26, 0.17])
SHORTEST_XI = {2: 5.0, 3: 2.5}  # in sites, by dimension; no coarse level may have a shorter one


def jackknife_covariance(with_full_data: np.ndarray) -> np.ndarray:
    """Return the covariance of results whose first axis is the full data, then each sample."""
    samples = with_full_data[1:]
    return np.atleast_2d(np.cov(samples.T, bias=True)) * (len(samples) - 1)


def jackknife_error(with_full_data: np.ndarray) -> float:
    """Return the error of one such result, of shape (1 + JACKKNIFE_BINS,)."""
    return float(jackknife_covariance(with_full_data)[0, 0] ** 0.5)


class CriticalLattice(NamedTuple):
    """One theory on one lattice with T = L, at the kappa where xi / L has its critical value.

    The first axis of each array is the full data, and then each jackknife sample.

    Attributes:
        size: L.
        kappa: that kappa, of shape (sample,).
        U4: the Binder cumulant there, of shape (sample,).
        m2: the mean of the squared magnetization there, of shape (sample,).
        distances: how far kappa has to fall, as a fraction of itself, until xi / L has the first
            few `XI_FRACTIONS` of its critical value; of shape (sample, fraction).
        chi_slope: d log chi / d kappa.
        lam_slope: d kappa / d lam along the line of critical xi / L.
        m2_slope: d log m2 / d lam along that line.
        dt: the step size of the sampler.
        tau: its tau_int, in updates.
        variance_times_cost: the squared error of `kappa` times the cost of its run, which is
            counted in DD-HMC sweeps of one site. It does not depend on the length of the run.
    """

    size: int
    kappa: np.ndarray
    U4: np.ndarray
    m2: np.ndarray
    distances: np.ndarray
    chi_slope: float
    lam_slope: float
    m2_slope: float
    dt: float
    tau: float
    variance_times_cost: float
