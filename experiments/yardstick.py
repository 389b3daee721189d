"""The speed and the autocorrelation time of tuned.c, which the cascade's cost is compared with.

This module has no command. Without a `theory`, each function takes the shipped critical one.
"""

import os
import subprocess
from collections.abc import Mapping

import numpy as np

import phi4rg
from experiments import baseline
from experiments.study import Study, ValueAndError, value_and_error
from experiments.timing import Contender
from phi4rg.analysis.means import tau_int

_SLOW_OBSERVABLES = ("G10", "action_density", "phi2")
# tuned.c's tau_int of G10, its slowest observable, by (dim, L). Each is from 75000 updates or more,
# which take too long to repeat here.
_KNOWN_TUNED_TAU = {(2, 512): value_and_error(12.1, 0.8), (3, 64): value_and_error(17.4, 1.5)}


def tau_error(tau: float, samples: int) -> float:
    """Return Madras and Sokal's error of tau_int, for a window of five tau_int."""
    return tau * (20 * tau / samples) ** 0.5


def slowest_tau(histories: Mapping[str, np.ndarray]) -> ValueAndError:
    """Return the largest tau_int of any observable. Each history has the axes (chain, update)."""
    m2 = histories["m"] ** 2
    candidates = [histories[name] for name in _SLOW_OBSERVABLES] + [m2]
    tau = max(tau_int(history) for history in candidates)
    return value_and_error(tau, tau_error(tau, m2.size))


def _measure_tuned_tau(
    study: Study, dim: int, size: int, theory: phi4rg.Theory | None
) -> ValueAndError:
    updates = study.pick(4000, 40_000)
    commands = baseline.tuned_commands(study.work, dim, size, n=updates, skip=1, theory=theory)
    columns = baseline.measurements(commands)
    return slowest_tau({name: column.reshape(-1, updates) for name, column in columns.items()})


def tuned_tau(
    study: Study, dim: int, size: int, theory: phi4rg.Theory | None = None
) -> ValueAndError:
    """Return tau_int of tuned.c's slowest observable, in updates."""
    if theory is None and (dim, size) in _KNOWN_TUNED_TAU:
        return _KNOWN_TUNED_TAU[dim, size]
    name = f"tuned-tau-{dim}-{size}" + (f"-{theory.kappa}-{theory.lam}" if theory else "")
    return study.cached(name, _measure_tuned_tau, study, dim, size, theory)


def run_side_by_side(commands: list[baseline.Command], **variables: str) -> None:
    """Run the commands at once, with these environment variables, and discard their output."""
    environment = os.environ | variables
    processes = [
        subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
        for command in commands
    ]
    for process in processes:
        process.wait()


def tuned_updates(
    study: Study,
    dim: int,
    size: int,
    theory: phi4rg.Theory | None = None,
    cores: int | None = None,
) -> Contender:
    """Return tuned.c as a contender, by default on every core. Its unit is one lattice's update."""
    updates = study.pick(2**24, 2**27) // size**dim
    # With n=0 the program only burns in, so no measurement is timed.
    commands = baseline.tuned_commands(study.work, dim, size, n=0, skip=1, theory=theory)[:cores]

    def contender() -> float:
        run_side_by_side(commands, BURN_IN=str(updates))
        return len(commands) * updates

    return contender
