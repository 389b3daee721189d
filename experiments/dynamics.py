"""Measure the critical slowing down of direct HMC, and extrapolate its cost to L=2048.

Command: python -m experiments.paper quick dynamics
"""

import time

import jax
import numpy as np
import pyerrors

import phi4rg
from experiments.actions import CRITICAL_THEORY
from experiments.study import Row, Study, ValueAndError, value_and_error
from phi4rg.analysis import plots
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Chains, Lattice
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.samplers.adapt import first_step_size

_THEORY = CRITICAL_THEORY[2]
# This is the length of DD-HMC's trajectories. At a fixed length, the dynamic exponent z does not
# depend on how dt scales.
_TRAJECTORY_LENGTH = 1.36
_TARGET_SIZE = 2048
_CHAINS_PER_DEVICE = 4
_SECONDS_PER_DAY = 86400


def _step_size(size: int) -> float:
    """Return a dt that keeps the acceptance of L=8, and divides the trajectory into whole steps."""
    dt_at_8 = first_step_size(_THEORY, dim=2, moving_sites=8**2)
    dt = dt_at_8 * (8 / size) ** 0.5  # dH grows as V dt^4
    return _TRAJECTORY_LENGTH / round(_TRAJECTORY_LENGTH / dt)


def _hmc_chains(size: int, fields: np.ndarray, dt: float) -> Chains:
    """Return chains of whole-lattice HMC that start from these fields."""
    sampler = phi4rg.Sampler("hmc", phi4rg.Dynamics(steps=round(_TRAJECTORY_LENGTH / dt)))
    keys = configuration_keys(jax.random.key(7), size, np.arange(len(fields)))
    return Chains(keys, Lattice(size, 2, _THEORY, sampler), Devices(), fields)


def _seconds_per_trajectory(chains: Chains, dt: float, trajectories: int) -> float:
    """Return the wall time of one trajectory of one chain, with every core busy."""
    chains.advance(dt, 1)  # compiles
    start = time.perf_counter()
    chains.advance(dt, trajectories)
    return (time.perf_counter() - start) / (trajectories * len(chains.fields))


def _tau_of_m2(m: np.ndarray, thin: int) -> ValueAndError:
    """Return tau_int of m^2 in trajectories. m has a row for each chain, at intervals of `thin`."""
    replica_names = [f"hmc|{chain}" for chain in range(len(m))]
    m2 = pyerrors.Obs(list(m.astype(float) ** 2), replica_names)
    m2.gamma_method()
    return value_and_error(thin * m2.e_tauint["hmc"], thin * m2.e_dtauint["hmc"])


def _autocorrelation_row(study: Study, size: int) -> Row:
    """Run HMC from equilibrated fields, and measure its autocorrelation time and its speed."""
    dt = _step_size(size)
    count = _CHAINS_PER_DEVICE * Devices().count
    equilibrated = phi4rg.sample(jax.random.key(8), _THEORY, size, count)
    chains = _hmc_chains(size, equilibrated, dt)
    thin = max(1, size**2 // 128)  # tau_int grows roughly as L^2
    positions = study.pick(512, 4096 if size < 64 else 2048)
    _, history = chains.walk(dt, positions, thin)
    return {
        "L": size,
        "dt": dt,
        "acceptance": float(history["acceptance"].mean()),
        "tau_int": _tau_of_m2(history["m"], thin),
        "seconds_per_trajectory": _seconds_per_trajectory(chains, dt, trajectories=256),
    }


def _seconds_at_target_size() -> float:
    """Time one trajectory. Its cost does not depend on the field, so a constant one does."""
    dt = _step_size(_TARGET_SIZE)
    fields = np.full((Devices().count, _TARGET_SIZE, _TARGET_SIZE), 0.7, np.float32)
    return _seconds_per_trajectory(_hmc_chains(_TARGET_SIZE, fields, dt), dt, trajectories=1)


def dynamic_exponent(study: Study) -> None:
    """Fit tau_int ~ L^z, and estimate the days that an independent field takes at L=2048."""
    sizes = study.pick([8, 16, 32], [8, 16, 32, 64])
    rows = [study.cached(f"hmc-{size}", _autocorrelation_row, study, size) for size in sizes]
    taus = [row["tau_int"] for row in rows]
    values = np.array([tau["value"] for tau in taus])
    errors = np.array([tau["error"] for tau in taus])
    # With L in units of the target size, the intercept is log tau_int at that size.
    log_sizes = np.log(np.array(sizes) / _TARGET_SIZE)
    (z, log_target_tau), covariance = np.polyfit(
        log_sizes, np.log(values), 1, w=values / errors, cov="unscaled"
    )
    z_error, log_target_tau_error = np.sqrt(np.diag(covariance))

    target_tau = np.exp(log_target_tau)
    seconds = study.cached("hmc-trajectory", _seconds_at_target_size)
    days = 2 * target_tau * seconds / _SECONDS_PER_DAY
    extrapolation: Row = {
        "z": value_and_error(z, z_error),
        "L": _TARGET_SIZE,
        "tau_int": target_tau,
        "seconds_per_trajectory": seconds,
        "days_per_configuration": value_and_error(days, days * log_target_tau_error),
    }
    study.table("hmc_autocorrelation", rows)
    study.table("hmc_extrapolation", [extrapolation])

    figure, (axes,) = plots.panels(1, 1, (5.0, 3.4))
    plots.draw_estimates(axes, sizes, taus, fmt="o", label="HMC")
    fitted_taus = np.exp(log_target_tau + z * log_sizes)
    axes.plot(sizes, fitted_taus, label=f"$z$ = {phi4rg.with_error(extrapolation['z'])}")
    axes.set(yscale="log", ylabel=r"$\tau_{int}(m^2)$, trajectories")
    plots.size_axis(axes, sizes)
    axes.legend()
    study.figure("dynamics", figure)
