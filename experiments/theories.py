"""Compare direct samples and cascades of other actions and lattice shapes with general.c.

Command: python -m experiments.theories quick
"""

from typing import Any, NamedTuple

from experiments import baseline
from experiments.actions import IMPROVED_HOP2
from experiments.study import Row, Study, command_line, pull, value_and_error
from phi4rg.results.runs import Run

Point = dict[str, Any]  # the settings that fix a lattice and an action

_POINT_WITH_EVERY_COUPLING: Point = {
    "dim": 2,
    "L": 8,
    "T": 12,
    "kappa": 0.38,
    "lam": 0.8,
    "lam6": 0.05,
    "h": 0.01,
    "hop2": -0.1,
}
_POINTS_BEYOND_THE_TABLE: list[Point] = [
    {"dim": 2, "L": 64, "T": 96, "kappa": 0.374, "lam": 1.0, "h": 0.0002, "hop2": IMPROVED_HOP2},
    {"dim": 2, "L": 64, "T": 64, "kappa": "critical", "lam": 0.5, "lam6": 0.05, "hop2": 0.1},
    {"dim": 3, "L": 16, "T": 32, "kappa": "critical", "lam": 0.6, "lam6": 0.1, "h": -0.0002},
]


def sixth_power(phi: Any) -> Any:
    """Return the term of lam6=0.1, to be passed as a user's potential."""
    return 0.1 * phi**6


def _point_of(table_row: dict[str, Any]) -> Point:
    return {name: table_row[name] for name in baseline.GENERAL_ARGUMENTS}


def _observables_with_correlator(level: Any) -> dict[str, Any]:
    """Return a level's estimates, and C(t) under the names C_0, C_1, ... of general.json."""
    estimates = dict(level["observables"])
    correlator = level["correlator"]
    for t, value in enumerate(correlator["value"]):
        estimates[f"C_{t}"] = value_and_error(value, correlator["error"][t])
    return estimates


def _comparison_row(run: Run, reference: dict[str, Any]) -> Row:
    """Describe a run, and name the observable of its last level that agrees least."""
    level: Any = run.levels[max(run.levels)]
    ours = _observables_with_correlator(level)
    pulls = {name: pull(ours[name], exact) for name, exact in reference.items()}
    worst = max(pulls, key=lambda name: abs(pulls[name]))
    couplings = dict(run.couplings())
    if "potential" in couplings:
        couplings["potential"] = couplings["potential"]["name"]
    return {
        "dim": run.dim,
        "L": level["L"],
        "T": level["T"],
        **couplings,
        "root_L": min(run.levels),
        "n": level["n"],
        "sweeps": level["sweeps"],
        "compared": len(pulls),
        "worst": worst,
        "pull": pulls[worst],
        "warnings": len(run.summary["warnings"]),
    }


def _affordable_field_count(study: Study, point: Point) -> int:
    cost_in_sites = point["L"] ** (point["dim"] - 1) * point["T"]
    if point["hop2"]:
        cost_in_sites *= 8  # the improved action's tau_int at L=128 is some two hundred updates
    return min(4000, max(128, study.pick(2**20, 2**24) // cost_in_sites))


def direct_samples(study: Study) -> None:
    """Run stage=sample at every row of general.json, and each sampler with every coupling on."""
    rows = []
    for seed, table_row in enumerate(baseline.general_rows(), start=40):
        point = _point_of(table_row)
        n = _affordable_field_count(study, point)
        run = study.run(f"direct-{seed}", "sample", n=n, seed=seed, **point)
        rows.append({"sampler": "wolff"} | _comparison_row(run, table_row["observables"]))

    point = _POINT_WITH_EVERY_COUPLING
    reference = study.cached("mixed", baseline.general_estimates, study.work, point, 500_000)
    n = study.pick(8192, 65536)
    for seed, sampler in enumerate(("hmc", "ddhmc", "wolff"), start=50):
        run = study.run(f"direct-{seed}", "sample", sampler=sampler, n=n, seed=seed, **point)
        rows.append({"sampler": sampler} | _comparison_row(run, reference))
    study.table("general_sample", rows)


class _Case(NamedTuple):
    """The target of a cascade, and its exact observables if general.json has them."""

    point: Point
    reference: dict[str, Any] | None


def _is_cascade_target(table_row: dict[str, Any]) -> bool:
    """Return whether a row is compared with a cascade. The small ones are only sampled directly."""
    size = table_row["L"]
    extent = table_row["T"]
    return size * extent > 64 and (size, extent) != (32, 32)


def _cascade_cases() -> list[_Case]:
    """Return the table's points, those with lam6 again with a user's potential, and three more."""
    tabulated = [
        _Case(_point_of(row), row["observables"])
        for row in baseline.general_rows()
        if _is_cascade_target(row)
    ]
    with_user_potential = [
        _Case(case.point | {"lam6": 0, "potential": sixth_power}, case.reference)
        for case in tabulated
        if case.point["lam6"]
    ]
    untabulated = [_Case(point, None) for point in _POINTS_BEYOND_THE_TABLE]
    return tabulated + with_user_potential + untabulated


def cascades(study: Study) -> None:
    """Run cascades to the larger lattices of general.json, and to three other points.

    They have fixed ladders. `coverage.py` and `weak_coupling.py` test the running ones.
    """
    n = study.pick(256, 2048)
    rows = []
    for seed, (point, reference) in enumerate(_cascade_cases(), start=60):
        settings: dict[str, Any] = point | {"matching": {"running": False}}
        if point["L"] == 32:
            settings["cascade"] = {"root_L": 16}  # the default roots would leave nothing to double
        run = study.run(f"cascade-{seed}", "cascade", n=n, seed=seed, **settings)
        if reference is None:
            # The run has turned kappa="critical" into a number.
            sampled_point = point | run.couplings()
            updates = study.pick(2000, 60000)
            reference = study.cached(
                f"general-{seed}", baseline.general_estimates, study.work, sampled_point, updates
            )
        rows.append(_comparison_row(run, reference))
    study.table("general_cascade", rows)


if __name__ == "__main__":
    command_line(__doc__, {"direct": direct_samples, "cascades": cascades})
