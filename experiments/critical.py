"""kappa_cr of the standard ladders, from tuned.c: `python -m experiments.critical quick`."""

import functools

import phi4rg
from experiments import baseline
from experiments.study import Row, Study, command_line
from phi4rg.analysis.systematics import response
from phi4rg.lattice.conjugates import conjugate

# dim: lam, the anchor, and a size whose corrections to scaling are below the error.
POINTS = {2: (1.0, 0.340301, 256), 3: (1.1, 0.1875483, 32)}
_SKIP = 4


def _located(study: Study, dim: int) -> Row:
    lam, kappa, size = POINTS[dim]
    n, shape = study.pick(1000, {2: 50_000, 3: 25_000}[dim]), (size,) * dim
    runs = baseline.on_every_core(study.work, "tuned", dim, size, kappa, lam, n, _SKIP)
    columns = baseline.columns_of(runs, 6)
    xi = phi4rg.observables(columns, shape, dim)["xi_over_L"]
    slope = response(xi, conjugate(columns, {"kappa": kappa, "lam": lam}, shape))
    found = phi4rg.estimate(kappa + (phi4rg.ISING[dim].xi_over_L - xi) / slope)
    return {"dim": dim, "lam": lam, "L": size, "anchor": kappa, "kappa_critical": found}


def critical_points(study: Study) -> None:
    """Where xi / L has its Ising value, by reweighting from the anchor."""
    rows = [study.keep(f"critical-{d}", functools.partial(_located, study, d)) for d in POINTS]
    study.table("critical_points", rows)


if __name__ == "__main__":
    command_line(__doc__, {"points": critical_points})
