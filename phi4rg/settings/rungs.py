"""The sizes and couplings of a cascade's levels."""

from phi4rg.errors import UserError
from phi4rg.rg.ladder import Ladder, Rung
from phi4rg.settings.schema import Settings
from phi4rg.store.ensembles import Ensemble

# docs/accuracy.md gives the error that a cascade inherits from roots of each size.
DEFAULT_ROOT = {2: 64, 3: 16}


def default_root(size: int, dim: int) -> int:
    """`DEFAULT_ROOT`, or half for a lattice of that size; a smaller one is sampled directly."""
    if size.bit_count() != 1:
        lower, root = 1 << (size.bit_length() - 1), size
        while root % 4 == 0 and root > DEFAULT_ROOT[dim]:
            root //= 2
        other = f", or cascade.root_L={root}" if root < size else ", or stage=sample"
        raise UserError(
            f"L={size} cannot be reached by doubling the default roots; "
            f"use L={lower} or L={2 * lower}{other}"
        )
    return size if size < DEFAULT_ROOT[dim] else min(DEFAULT_ROOT[dim], size // 2)


def doublings(root: int, size: int) -> int:
    """How often `root` doubles to reach `size`."""
    count = max(0, (size // root).bit_length() - 1)
    if root << count != size:
        raise UserError(
            f"L={size} cannot be reached by doubling roots of size {root} (cascade.root_L); "
            f"use L={root << count} or L={root << count + 1}, or other roots"
        )
    if count and root % 2:
        raise UserError(
            f"cascade.root_L={root} is odd, which no checkerboard fits; use an even one"
        )
    return count


def check_coupling(ensemble: Ensemble, name: str, value: float, fix: str, slack: float = 0) -> None:
    """Refuse a file that states another coupling than the run needs."""
    stated = ensemble.couplings.get(name, value)
    if abs(stated - value) > max(slack, 1e-6):
        raise UserError(
            f"{ensemble.path} was made with {name}={stated:.7g}, but this run needs "
            f"{name}={value:.7g} there; {fix}"
        )


def choose_rungs(
    settings: Settings, kappa: float, ladder: Ladder, roots: Ensemble | None
) -> tuple[list[Rung], list[str]]:
    """The coupling of each level from the roots up, and notes on where the roots had to grow."""
    size, root = settings.L, settings.cascade.root_L
    wanted = doublings(root, size)
    rungs = ladder.rungs(kappa, wanted)[::-1]
    start = size >> (len(rungs) - 1)
    why = (
        f"kappa={kappa} is so far from kappa_cr={ladder.kappa_critical} that xi would be only a "
        f"few sites below L={start}"
    )
    if roots is not None:
        if start != root:
            raise UserError(f"{why}; give roots of L={start} or more, or leave input out")
        fix = (
            f"sample the roots at kappa={rungs[0].kappa} (kappa is the coupling of the last level)"
        )
        check_coupling(roots, "kappa", rungs[0].kappa, fix, 2 * rungs[0].error)
        rungs[0] = rungs[0]._replace(kappa=roots.couplings.get("kappa", rungs[0].kappa))
    if start == root:
        return rungs, []
    action = "is sampled directly" if start == size else f"starts from roots of L={start}"
    return rungs, [f"{why}, where a cascade gains nothing: this run {action}."]
