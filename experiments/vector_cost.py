"""Time the chiral action against vector.c, and measure the memory of one large field.

Run nothing else beside it.

Command: python -m experiments.vector_cost quick
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import baseline, timing, yardstick
from experiments.actions import CHIRAL_POINT, VECTOR_THEORY
from experiments.study import Row, Study, ValueAndError, command_line, value_and_error
from phi4rg.analysis.means import tau_int

_SIZE = CHIRAL_POINT["L"]
_VOLUME = _SIZE ** CHIRAL_POINT["dim"]
_BYTES_PER_GIGABYTE = 1e9

# Metropolis alone is too slow to be measured at the full size. Its tau_int is measured at this one,
# and grows at least as L^2.
_METROPOLIS_SIZE = 32
_METROPOLIS_EXPONENT = 2
_METROPOLIS_SKIP = 20


class _Update(NamedTuple):
    """An update of vector.c: a Metropolis sweep, then groups of overrelaxation and clusters."""

    overrelaxations: int
    clusters: int

    @property
    def variables(self) -> dict[str, str]:
        return {"OVER": str(self.overrelaxations), "CLUSTERS": str(self.clusters)}


_DEFAULT_UPDATE = _Update(overrelaxations=1, clusters=1)
_METROPOLIS_ALONE = _Update(overrelaxations=0, clusters=0)
_TRIED_UPDATES = (_DEFAULT_UPDATE, _Update(4, 1), _Update(8, 1), _Update(16, 1), _Update(4, 2))


def _slowest_tau(study: Study, update: _Update, size: int, n: int, skip: int) -> ValueAndError:
    """Return the largest tau_int of vector.c's observables, in updates."""
    commands = baseline.vector_commands(study.work, CHIRAL_POINT | {"L": size}, n=n, skip=skip)
    variables = update.variables | {"BURN_IN": str(300 * skip)}
    rows = baseline.printed_rows(commands, baseline.VECTOR_ROW_LENGTH, **variables)
    rows = rows.reshape(len(commands), n, -1)
    # The first column, m^0, is left out: nobody has to wait for the magnetization to rotate.
    tau = max(tau_int(history) for history in np.moveaxis(rows, -1, 0)[1:])
    return value_and_error(skip * tau, skip * yardstick.tau_error(tau, len(commands) * n))


def _tau_at_full_size(study: Study, update: _Update) -> ValueAndError:
    if update != _METROPOLIS_ALONE:
        # The default update is the best one, so its tau_int decides the comparison.
        n = 20_000 if update == _DEFAULT_UPDATE else 2500
        return _slowest_tau(study, update, _SIZE, n=study.pick(n // 10, n), skip=1)
    n = study.pick(500, 8000)
    tau = _slowest_tau(study, update, _METROPOLIS_SIZE, n, _METROPOLIS_SKIP)
    growth = (_SIZE / _METROPOLIS_SIZE) ** _METROPOLIS_EXPONENT
    return value_and_error(growth * tau["value"], growth * tau["error"])


def _updates(study: Study, update: _Update, cores: int | None = None) -> timing.Contender:
    """Return vector.c as a contender, by default on all cores. Its unit is a lattice's update."""
    count = study.pick(20, 150)
    # With n=0 the program only burns in, so no measurement is timed.
    commands = baseline.vector_commands(study.work, CHIRAL_POINT, n=0, skip=1)[:cores]

    def contender() -> float:
        yardstick.run_side_by_side(commands, BURN_IN=str(count), **update.variables)
        return len(commands) * count

    return contender


def configuration_cost(study: Study) -> None:
    """Time an independent configuration of the cascade, and of vector.c with several updates."""
    updates = {
        f"OVER={update.overrelaxations} CLUSTERS={update.clusters}": update
        for update in (*_TRIED_UPDATES, _METROPOLIS_ALONE)
    }
    with tempfile.TemporaryDirectory() as folder:
        cascade = timing.growing_cascade(Path(folder), study.pick(32, 256), "chiral", L=_SIZE)
        contenders = {name: _updates(study, update) for name, update in updates.items()}
        seconds = timing.seconds_per_unit(contenders | {"cascade": cascade}, rounds=3)
    to_ns_per_site = timing.NANOSECONDS_PER_SECOND / _VOLUME
    rows: list[Row] = [{"method": "cascade", "ns_per_site": to_ns_per_site * seconds["cascade"]}]
    for name, update in updates.items():
        tau = study.cached(f"vector-tau {name}", _tau_at_full_size, study, update)
        independent = 2 * tau["value"] * seconds[name]
        rows.append(
            {
                "method": f"vector.c {name}",
                "ns_per_site": to_ns_per_site * independent,
                "tau_int": tau,
                "over_cascade": independent / seconds["cascade"],
            }
        )
    study.table("chiral_cost", rows)


def update_cost(study: Study) -> None:
    """Time a `wolff` update on every core, beside vector.c's default update on one."""
    chains, dt = timing.thermalized_chains(CHIRAL_POINT["dim"], _SIZE, VECTOR_THEORY["chiral"])
    contenders = {
        "wolff": timing.chain_updates(chains, dt, updates=64),
        "vector.c": _updates(study, _DEFAULT_UPDATE, cores=1),
    }
    seconds = timing.seconds_per_unit(contenders, rounds=5)
    wolff = timing.NANOSECONDS_PER_SECOND * seconds["wolff"]
    reference = timing.NANOSECONDS_PER_SECOND * seconds["vector.c"] / _VOLUME
    row = {"wolff_ns_per_site": wolff, "vector_ns_per_site": reference, "ratio": wolff / reference}
    study.table("chiral_update_cost", [row])


def memory(study: Study) -> None:
    """Measure the peak memory of a command that makes one large field."""
    size = study.pick(128, 256)
    with tempfile.TemporaryDirectory() as cache:
        peak = timing.run_command("experiment=chiral", f"L={size}", "n=1", cache=Path(cache))
    study.table("chiral_memory", [{"L": size, "gigabytes": peak / _BYTES_PER_GIGABYTE}])


if __name__ == "__main__":
    command_line(__doc__, {"cost": configuration_cost, "update": update_cost, "memory": memory})
