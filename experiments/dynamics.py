"""Critical slowing down of direct HMC, and what it implies at L=2048."""

import functools
import time

import jax
import numpy as np
import pyerrors

import phi4rg
from experiments.study import Row, Study
from phi4rg.analysis import plots
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Chains, Lattice
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.samplers.adapt import first_step_size

_TRAJECTORY = 1.36  # that of DD-HMC. At a fixed length, z does not depend on how dt scales
_TARGET = 2048


def _chains(size: int, fields: np.ndarray, dt: float) -> Chains:
    sampler = phi4rg.Sampler("hmc", phi4rg.Dynamics(round(_TRAJECTORY / dt)))
    keys = configuration_keys(jax.random.key(7), size, np.arange(len(fields)))
    return Chains(keys, Lattice(size, 2, phi4rg.Theory(), sampler), Devices(), fields)


def _step_size(size: int) -> float:
    """dH grows as V dt^4; a whole number of steps makes one trajectory."""
    dt = first_step_size(phi4rg.Theory(), 2, 64) * (8 / size) ** 0.5
    return _TRAJECTORY / round(_TRAJECTORY / dt)


def _seconds(chains: Chains, dt: float, updates: int) -> float:
    """Wall time for one trajectory of one chain, with every core busy."""
    chains.advance(dt, 1)
    start = time.perf_counter()
    chains.advance(dt, updates)
    return (time.perf_counter() - start) / (updates * len(chains.fields))


def _autocorrelation(study: Study, size: int) -> Row:
    count, thin, dt = 4 * Devices().count, max(1, size**2 // 128), _step_size(size)
    start = phi4rg.sample(jax.random.key(8), phi4rg.Theory(), size, count)
    chains = _chains(size, start, dt)
    _, values = chains.walk(dt, study.pick(512, 4096 if size < 64 else 2048), thin)
    m2 = pyerrors.Obs(list(values["m"].astype(float) ** 2), [f"hmc|{i}" for i in range(count)])
    m2.gamma_method()
    tau = {"value": thin * m2.e_tauint["hmc"], "error": thin * m2.e_dtauint["hmc"]}
    row = {"L": size, "dt": dt, "acceptance": float(values["acceptance"].mean()), "tau_int": tau}
    return row | {"seconds_per_trajectory": _seconds(chains, dt, 256)}


def autocorrelations(study: Study) -> list[Row]:
    """tau_int of m^2, in trajectories of one length, at each size where it can be measured."""
    sizes = study.pick((8, 16, 32), (8, 16, 32, 64))
    return [study.keep(f"hmc-{s}", functools.partial(_autocorrelation, study, s)) for s in sizes]


def dynamic_exponent(study: Study) -> None:
    """Fit tau_int = a L^z, and time a trajectory at L=2048."""
    rows = autocorrelations(study)
    sizes = np.array([row["L"] for row in rows])
    tau, error = (np.array([row["tau_int"][key] for row in rows]) for key in ("value", "error"))
    x = np.log(sizes / _TARGET)
    (z, log_tau), covariance = np.polyfit(x, np.log(tau), 1, w=tau / error, cov="unscaled")

    def time_target() -> float:
        fields = np.full((Devices().count, _TARGET, _TARGET), 0.7, np.float32)
        return _seconds(_chains(_TARGET, fields, _step_size(_TARGET)), _step_size(_TARGET), 1)

    seconds = study.keep("hmc-trajectory", time_target)
    days = 2 * np.exp(log_tau) * seconds / 86400
    fit: Row = {"z": {"value": z, "error": covariance[0, 0] ** 0.5}, "L": _TARGET}
    fit |= {"tau_int": np.exp(log_tau), "seconds_per_trajectory": seconds}
    fit["days_per_configuration"] = {"value": days, "error": days * covariance[1, 1] ** 0.5}
    study.table("hmc_autocorrelation", rows)
    study.table("hmc_extrapolation", [fit])

    figure, (axes,) = plots.panels(1, 1, (5.0, 3.4))
    plots.draw_estimates(axes, sizes, [row["tau_int"] for row in rows], fmt="o", label="HMC")
    axes.plot(sizes, np.exp(log_tau + z * x), label=f"$z$ = {phi4rg.with_error(fit['z'])}")
    axes.set(yscale="log", ylabel=r"$\tau_{int}(m^2)$, trajectories")
    plots.size_axis(axes, list(sizes))
    axes.legend()
    study.figure("dynamics", figure)
