"""Time the samplers and the cascade, beside BlackJAX and the cluster algorithm of tuned.c.

Every contender uses every core, so run nothing else at the same time.

Command: python -m experiments.benchmark quick
"""

import functools
import math
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

import phi4rg
from experiments import baseline, timing, yardstick
from experiments.actions import CRITICAL_PRESET, CRITICAL_THEORY, IMPROVED_HOP2
from experiments.study import Row, Study, ValueAndError, command_line, value_and_error
from experiments.timing import NANOSECONDS_PER_SECOND, Contender
from phi4rg.analysis import plots
from phi4rg.engine.walkers import Chains
from phi4rg.lattice.fields import Field, Fields

_LEAPFROG_STEPS = 8  # as in the package's own trajectories
_WHOLE_LATTICE_DT = 0.01
_DOMAIN_DT = 0.17
_LARGEST_TUNED_SIZE = 512  # tuned.c is neither timed nor measured on larger lattices
_LARGEST_VOLUME = 4096**2


def _blackjax_hmc(
    keys: PRNGKeyArray, fields: Fields, theory: phi4rg.Action, dt: float, trajectories: int
) -> Fields:
    """Update each field by BlackJAX's HMC, with the arguments of a `Sampler`.

    `theory` is the critical one. It is not used, because its couplings are traced: as constants
    they can be folded by the compiler, which favours BlackJAX.
    """
    import blackjax  # optional, and no other part needs it

    def log_density(phi: Field) -> jax.Array:
        return -phi4rg.action(phi, CRITICAL_THEORY[2])

    def run_chain(key: PRNGKeyArray, phi: Field) -> Field:
        inverse_masses = jnp.ones(phi.size)
        hmc = blackjax.hmc(log_density, dt, inverse_masses, _LEAPFROG_STEPS)

        def trajectory(index: jax.Array, state: Any) -> Any:
            state, _ = hmc.step(jax.random.fold_in(key, index), state)
            return state

        return jax.lax.fori_loop(0, trajectories, trajectory, hmc.init(phi)).position

    return jax.vmap(run_chain)(keys, fields)


def _single_step_contenders(size: int) -> dict[str, Contender]:
    """Return each sampler and two flows. A cheaper sampler does more updates in one call."""
    trajectories = 4 if size > 512 else 16
    whole_lattice = functools.partial(timing.sampling, dt=_WHOLE_LATTICE_DT, updates=trajectories)
    on_domains = functools.partial(timing.sampling, dt=_DOMAIN_DT)
    return {
        "blackjax": whole_lattice(_blackjax_hmc, size),
        "hmc": whole_lattice(phi4rg.Sampler("hmc"), size),
        "ddhmc": on_domains(phi4rg.Sampler("ddhmc"), size, updates=4 * trajectories),
        "wolff": on_domains(phi4rg.Sampler("wolff"), size, updates=2),
        "upscale": timing.upscaling(phi4rg.load_model("joint-2d"), size),
        "upscale_paper": timing.upscaling(phi4rg.load_model("paper-2d"), size),
    }


def single_steps(study: Study) -> None:
    """Time one update of each sampler, and one upscaling step, in nanoseconds per site."""
    rows = []
    for size in study.pick((512,), (128, 512, 2048)):
        seconds = timing.seconds_per_unit(_single_step_contenders(size), rounds=study.pick(3, 7))
        row: Row = {"L": size}
        for name in seconds:
            row[f"{name}_ns"] = NANOSECONDS_PER_SECOND * seconds[name]
        row["blackjax_over_ddhmc"] = seconds["blackjax"] / seconds["ddhmc"]
        row["upscale_in_sweeps"] = seconds["upscale"] / seconds["ddhmc"]
        row["upscale_paper_in_sweeps"] = seconds["upscale_paper"] / seconds["ddhmc"]
        rows.append(row)
    study.table("speed", rows)


def _cost_contenders(study: Study, dim: int, size: int, folder: Path) -> dict[str, Contender]:
    """Return the default cascade to this lattice, and what it is compared with there."""
    label = f"{dim}-{size}"
    fields_per_turn = min(2048, study.pick(2**22, 2**27) // size**dim)
    cascade = timing.growing_cascade(folder / label, fields_per_turn, CRITICAL_PRESET[dim], L=size)
    contenders = {f"cascade-{label}": cascade}
    if size <= _LARGEST_TUNED_SIZE:
        contenders[f"tuned-{label}"] = yardstick.tuned_updates(study, dim, size)
    if dim == 2 and size == study.pick(128, 2048):
        contenders[f"paper-{label}"] = timing.growing_cascade(
            folder / "paper", fields_per_turn // 16, "paper", L=size
        )
    return contenders


def _cost_row(study: Study, dim: int, size: int, seconds: Mapping[str, float]) -> Row:
    """Return the cost of an independent configuration, given the times of `_cost_contenders`."""
    label = f"{dim}-{size}"
    volume = size**dim
    cascade_seconds = seconds[f"cascade-{label}"]
    row: Row = {"dim": dim, "L": size, "cascade": cascade_seconds}
    row["cascade_ns"] = NANOSECONDS_PER_SECOND * cascade_seconds / volume
    if update_seconds := seconds.get(f"tuned-{label}"):
        tau = yardstick.tuned_tau(study, dim, size)
        # A chain gives one independent configuration in 2 tau_int updates.
        tuned_seconds = 2 * tau["value"] * update_seconds
        row["tuned_tau_int"] = tau
        row["tuned_ns"] = NANOSECONDS_PER_SECOND * tuned_seconds / volume
        row["tuned_over_cascade"] = tuned_seconds / cascade_seconds
    if paper_seconds := seconds.get(f"paper-{label}"):
        row["paper_over_cascade"] = paper_seconds / cascade_seconds
    return row


def _cost_figure(rows: Sequence[Row]) -> Any:
    figure, (axes,) = plots.panels(1, 1, (5.6, 3.8))
    for column, label in {"tuned_ns": "tuned.c, exact", "cascade_ns": "default cascade"}.items():
        timed = [row for row in rows if column in row]
        axes.plot([row["L"] for row in timed], [row[column] for row in timed], "o-", label=label)
    axes.set(ylim=(0, None), ylabel="ns per site of an independent configuration")
    axes.set_title("standard action, 2D, critical")
    plots.size_axis(axes, [row["L"] for row in rows])
    axes.legend()
    return figure


def configuration_cost(study: Study) -> None:
    """Time one independent configuration of the standard action. All sizes take turns."""
    sizes_2d = study.pick((64, 128), (64, 128, 256, 512, 2048, 4096))
    lattices = [(2, size) for size in sizes_2d] + [(3, study.pick(32, 64))]
    with tempfile.TemporaryDirectory() as folder:
        contenders: dict[str, Contender] = {}
        for dim, size in lattices:
            contenders |= _cost_contenders(study, dim, size, Path(folder))
        seconds = timing.seconds_per_unit(contenders, rounds=3)
    rows = [_cost_row(study, dim, size, seconds) for dim, size in lattices]
    study.table("cost", rows)
    study.figure("cost", _cost_figure([row for row in rows if row["dim"] == 2]))


def _wolff_tau(chains: Chains, dt: float, total_updates: int) -> ValueAndError:
    """Return tau_int of the slowest observable, from so many updates of all chains together."""
    chains.advance(dt, 200)
    calls = math.ceil(total_updates / (len(chains.fields) * chains.positions_per_call))
    # One call at a time, so that only the measurements are kept, and not the fields.
    stretches = [chains.history(dt, chains.positions_per_call, stride=1) for _ in range(calls)]
    histories = {}
    for name in stretches[0]:
        histories[name] = np.concatenate([stretch[name] for stretch in stretches], axis=1)
    return yardstick.slowest_tau(histories)


def _wolff_row(study: Study, size: int, tau_updates: int) -> Row:
    chains, dt = timing.thermalized_chains(2, size)
    tau = study.cached(f"wolff-tau-{size}", _wolff_tau, chains, dt, tau_updates)
    wolff = timing.chain_updates(chains, dt, updates=64)
    tuned = yardstick.tuned_updates(study, 2, size, cores=1)
    seconds = timing.seconds_per_unit({"wolff": wolff, "tuned": tuned}, rounds=3)
    wolff_ns = NANOSECONDS_PER_SECOND * seconds["wolff"]
    tuned_ns = NANOSECONDS_PER_SECOND * seconds["tuned"] / size**2
    return {
        "L": size,
        "wolff_ns": wolff_ns,
        "tuned_ns": tuned_ns,
        "wolff_over_tuned": wolff_ns / tuned_ns,
        "wolff_tau_int": tau,
        "tuned_tau_int": yardstick.tuned_tau(study, 2, size),
    }


def wolff_against_tuned(study: Study) -> None:
    """Time an update of `wolff` on every core against one of tuned.c on a single core."""
    tau_updates = study.pick({64: 40_000}, {64: 200_000, 512: 16_000})
    rows = [_wolff_row(study, size, updates) for size, updates in tau_updates.items()]
    study.table("wolff", rows)


def first_command(study: Study) -> None:
    """Time the bare `stage=cascade`, up to its report, beside as many fields of tuned.c.

    It is timed with an empty cache ("cold"), and with its compiled code cached ("warm").
    """
    default_size = 256
    default_n = 512
    commands = baseline.tuned_commands(
        study.work,
        2,
        default_size,
        n=default_n // baseline.core_count(),
        skip=round(2 * yardstick.tuned_tau(study, 2, default_size)["value"]),
    )
    cache = (study.work / "cache").absolute()

    def warm() -> float:
        timing.run_command("stage=cascade", cache=cache)
        return 1

    def cold() -> float:
        shutil.rmtree(cache, ignore_errors=True)
        return warm()

    def tuned() -> float:
        yardstick.run_side_by_side(commands)
        return 1

    contenders = {"cold": cold, "tuned": tuned, "warm": warm}
    seconds = timing.seconds_per_unit(contenders, rounds=study.pick(1, 3), warm_up=False)
    ratios = {f"{name}_over_tuned": seconds[name] / seconds["tuned"] for name in ("cold", "warm")}
    study.table("start", [seconds | ratios])


def _improved_tau(study: Study, size: int) -> ValueAndError:
    """Return tau_int of m^2 for the critical improved action, in updates of general.c."""
    ladder: Any = phi4rg.shipped_ladder(phi4rg.Action(hop2=IMPROVED_HOP2))
    couplings = {"kappa": ladder.kappa_critical, "lam": 1.0, "hop2": IMPROVED_HOP2}
    point = {"dim": 2, "L": size, "T": size, **couplings}
    skip = size // 16
    n = study.pick(2000, {16: 200_000, 32: 80_000, 64: 24_000, 128: 8000}[size])
    tau = baseline.general_estimates(study.work, point, n, skip)["chi"]["tau_int"]
    return value_and_error(skip * tau, skip * yardstick.tau_error(tau, n * baseline.core_count()))


class _PowerLaw(NamedTuple):
    """A fit of log tau_int = z log L + c, with the parameters (z, c) and their covariance."""

    parameters: np.ndarray
    covariance: np.ndarray

    @property
    def exponent(self) -> float:
        """The dynamic exponent z."""
        return self.parameters[0]

    def at(self, size: int) -> ValueAndError:
        """Return the fitted tau_int at this size."""
        gradient = np.array([np.log(size), 1])
        tau = float(np.exp(self.parameters @ gradient))
        relative_error = (gradient @ self.covariance @ gradient) ** 0.5
        return value_and_error(tau, tau * relative_error)


def _fit_power_law(taus: Mapping[int, ValueAndError]) -> _PowerLaw:
    values = np.array([tau["value"] for tau in taus.values()])
    errors = np.array([tau["error"] for tau in taus.values()])
    log_sizes = np.log(list(taus))
    return _PowerLaw(*np.polyfit(log_sizes, np.log(values), 1, w=values / errors, cov="unscaled"))


def _improved_cost_row(study: Study, size: int, tau: ValueAndError, *, extrapolated: bool) -> Row:
    """Time the cascade, and price the cluster algorithm at 2 tau_int updates of tuned.c."""
    fields_per_turn = max(64, min(512, study.pick(2**21, 2**26) // size**2))
    with tempfile.TemporaryDirectory() as folder:
        contenders = {
            "cascade": timing.growing_cascade(Path(folder), fields_per_turn, "improved", L=size),
            "update": yardstick.tuned_updates(study, 2, size),
        }
        seconds = timing.seconds_per_unit(contenders, rounds=3)
    cluster_seconds = 2 * tau["value"] * seconds["update"]
    return {
        "L": size,
        "tau_int": tau,
        "extrapolated": extrapolated,
        "cascade": seconds["cascade"],
        "update": seconds["update"],
        "cluster": cluster_seconds,
        "cluster_over_cascade": cluster_seconds / seconds["cascade"],
    }


def _improved_cost_figure(rows: Sequence[Row], exponent: float) -> Any:
    figure, (axes,) = plots.panels(1, 1, (5.6, 3.8))

    def draw(column: str, shown: Sequence[Row], style: str, label: str) -> None:
        microseconds_per_site = [1e6 * row[column] / row["L"] ** 2 for row in shown]
        axes.plot([row["L"] for row in shown], microseconds_per_site, style, label=label)

    measured = [row for row in rows if not row["extrapolated"]]
    extrapolated = [row for row in rows if row["extrapolated"]]
    law_label = rf"extrapolated, $\tau \sim L^{{{exponent:.2f}}}$"
    draw("cluster", measured, "C0o-", "cluster algorithm")
    draw("cluster", [measured[-1], *extrapolated], "C0o:", law_label)
    draw("cascade", rows, "C1s-", "cascade")
    axes.set(yscale="log", ylabel="µs per site of an independent configuration")
    axes.set_title(f"hop2 = {IMPROVED_HOP2}, critical")
    plots.size_axis(axes, [row["L"] for row in rows])
    axes.legend()
    return figure


def improved_action_cost(study: Study) -> None:
    """Time the improved action's cascade against a cluster algorithm as fast as tuned.c."""
    measured_taus = {
        size: study.cached(f"tau-improved-{size}", _improved_tau, study, size)
        for size in study.pick((16, 32, 64), (16, 32, 64, 128))
    }
    law = _fit_power_law(measured_taus)
    untimed_rows: list[Row] = [{"L": size, "tau_int": measured_taus[size]} for size in (16, 32)]
    timed_rows = []
    for size in study.pick((64, 128), (64, 128, 256, 512, 1024)):
        extrapolated = size not in measured_taus
        tau = law.at(size) if extrapolated else measured_taus[size]
        timed_rows.append(_improved_cost_row(study, size, tau, extrapolated=extrapolated))
    study.table("improved_cost", untimed_rows + timed_rows)
    study.figure("improved_cost", _improved_cost_figure(timed_rows, law.exponent))


PARTS = {
    "kernels": single_steps,
    "cost": configuration_cost,
    "wolff": wolff_against_tuned,
    "start": first_command,
    "improved": improved_action_cost,
}

if __name__ == "__main__":
    command_line(__doc__, PARTS, largest_volume=_LARGEST_VOLUME)
