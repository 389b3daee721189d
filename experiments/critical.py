"""Locate the critical kappa of the standard action with tuned.c, to test the shipped ladders.

Command: python -m experiments.critical quick
"""

import phi4rg
from experiments import baseline
from experiments.actions import CRITICAL_THEORY
from experiments.study import Row, Study, command_line
from phi4rg.analysis.systematics import response
from phi4rg.lattice.conjugates import conjugate
from phi4rg.rg.universality import universality_class

# For each dimension, a size whose corrections to scaling are below the statistical error.
_SIZES = {2: 256, 3: 32}
_FULL_FIELDS_PER_CORE = {2: 50_000, 3: 25_000}
_UPDATES_BETWEEN_FIELDS = 4


def _critical_point(study: Study, dim: int) -> Row:
    """Sample at the ladder's anchor, and extrapolate xi / L linearly to its Ising value."""
    anchor = CRITICAL_THEORY[dim]
    size = _SIZES[dim]
    shape = (size,) * dim
    n = study.pick(1000, _FULL_FIELDS_PER_CORE[dim])
    commands = baseline.tuned_commands(study.work, dim, size, n=n, skip=_UPDATES_BETWEEN_FIELDS)
    columns = baseline.measurements(commands)

    xi_over_L = phi4rg.observables(columns, shape, dim)["xi_over_L"]
    # The derivative of a mean by kappa is its covariance with -dS/dkappa.
    slope = response(xi_over_L, conjugate(columns, anchor.couplings, shape, "kappa"))
    kappa_critical = anchor.kappa + (universality_class(dim).xi_over_L - xi_over_L) / slope
    return {
        "dim": dim,
        "lam": anchor.lam,
        "L": size,
        "anchor": anchor.kappa,
        "kappa_critical": phi4rg.estimate(kappa_critical),
    }


def critical_points(study: Study) -> None:
    """Find the kappa at which xi / L has its Ising value, in two and in three dimensions."""
    rows = [study.cached(f"critical-{dim}", _critical_point, study, dim) for dim in _SIZES]
    study.table("critical_points", rows)


if __name__ == "__main__":
    command_line(__doc__, {"points": critical_points})
