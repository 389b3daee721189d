"""What is known to be wrong with a cascade before it spends minutes on training a model.

The verdict will say it again. This early, the user can still stop and change the settings.
"""

import math

import jax
import numpy as np

from phi4rg.analysis.checks.budget import MORE_MATCHING, better_kappa_cr, is_too_large
from phi4rg.analysis.checks.infrared import small_roots_warning
from phi4rg.analysis.numbers import percent
from phi4rg.engine.blocks import Columns, gather_columns, measured_blocks
from phi4rg.engine.chains import ChainStream
from phi4rg.engine.plan import Plan
from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.measure import squared_magnetization
from phi4rg.settings.levels import count_doublings
from phi4rg.tuning.context import Context
from phi4rg.tuning.critical_point import critical_minutes, critical_point_asked_for

_ROOTS = 256  # enough to know their response to kappa within about 15%
_ROOTS_DRAW = 3  # folded into the seed's key


def _some_roots(context: Context, plan: Plan) -> Columns:
    """Return the measurements of a few roots, from the input or from chains of their own."""
    (root,) = plan.levels
    if plan.roots is not None:
        n = min(_ROOTS, root.n)
        return gather_columns(measured_blocks(plan.roots, root.theory, n, context.devices), n)
    assert root.chains is not None
    key = jax.random.fold_in(context.key, _ROOTS_DRAW)
    chains = ChainStream(key, root.lattice, root.chains, context.devices, np.ones(_ROOTS, bool))
    return gather_columns(chains, _ROOTS)


def _uncertain_kappa_warning(context: Context, plan: Plan, top: Lattice) -> str | None:
    """Foresee the verdict on the error that the roots' kappa will give chi."""
    (root,) = plan.levels
    if root.theory.holds_magnetization:  # there is no chi
        return None
    assert plan.ladder is not None
    doublings = count_doublings(root.L, top.size)
    errors = plan.ladder.root_errors(float(top.theory.kappa), doublings)
    is_critical = critical_point_asked_for(context) is not None
    kappa_error = plan.rungs[0].error if is_critical else math.hypot(*errors.values())

    roots = _some_roots(context, plan)
    m2 = squared_magnetization(roots)
    kappa_conjugate = conjugate(roots, root.couplings, root.shape)
    log_chi_slope = np.mean(m2 * (kappa_conjugate - kappa_conjugate.mean())) / m2.mean()
    shift = abs(log_chi_slope) * kappa_error
    n = context.request.surely_drawn.count_at(top.size)
    if not is_too_large(shift, m2.std() / m2.mean() / math.sqrt(n)):
        return None
    comes_from_kappa_cr = is_critical or errors["kappa_critical"] > errors["ladder"]
    fix = better_kappa_cr(critical_minutes(context)) if comes_from_kappa_cr else MORE_MATCHING
    return (
        f"the roots' kappa is uncertain by {kappa_error:.1e}, which will give chi a systematic "
        f"error of about {percent(shift)}; {fix}"
    )


def forewarn(context: Context, plan: Plan, top: Lattice) -> None:
    """Say what the verdict will find wrong with the roots of a plan that has no other level yet."""
    if not top.universality.below_upper_critical_dimension:
        return
    (root,) = plan.levels
    warnings = (small_roots_warning(min(root.shape)), _uncertain_kappa_warning(context, plan, top))
    context.say(*(f"WARNING: {warning}" for warning in warnings if warning))
