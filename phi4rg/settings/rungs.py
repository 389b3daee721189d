"""The sizes and couplings of a cascade's levels."""

from phi4rg.errors import UserError
from phi4rg.lattice.theory import Action
from phi4rg.rg.ladder import Ladder, Rung
from phi4rg.settings.request import Request
from phi4rg.store.ensembles import Ensemble

# docs/accuracy.md gives the error that a cascade inherits from roots of each size.
DEFAULT_ROOT = {2: 64, 3: 16, 4: 8}
# In sweeps of each site: a doubling with all that goes with it, and roots that count as cheap.
_LEVEL_COST, _CHEAP_ROOTS = 50, 300


def default_root(size: int, dim: int, T: int | None = None, *, slow: bool = False) -> int:
    """`DEFAULT_ROOT`; half for a lattice of that size, or if they are `slow`.

    A smaller lattice is sampled directly, and a short T takes larger roots.
    """
    if size.bit_count() != 1:
        lower, root = 1 << (size.bit_length() - 1), size
        while root % 4 == 0 and root > DEFAULT_ROOT[dim]:
            root //= 2
        other = f", or cascade.root_L={root}" if root < size else ", or stage=sample"
        raise UserError(
            f"L={size} cannot be reached by doubling the default roots; "
            f"use L={lower} or L={2 * lower}{other}"
        )
    root = size if size < DEFAULT_ROOT[dim] else min(DEFAULT_ROOT[dim] >> slow, size // 2)
    root = max(root, min(size, 8))
    while root < size and (T or size) * root < size * (DEFAULT_ROOT[dim] // 2):
        root *= 2
    return root


def check_last_extent(T: int, size: int, root: int) -> None:
    """Refuse a T that halving does not take to an even number with L."""
    step = 2 * size // root
    if root < size and (T % step or 2 * step > T):
        lower = max(2, T // step) * step
        raise UserError(
            f"T={T} cannot be reached by doubling even roots with L={root} (cascade.root_L), since "
            f"every axis doubles; use T={lower} or T={lower + step}, or larger roots"
        )


def choose_roots(r: Request, ladder: Ladder) -> None:
    """Settle what was left to cost: the larger roots if they add little, by the cheaper sampler."""
    s, own = r.settings, r.settings.cascade
    if "cascade.root_L" in r.by_cost:
        full = DEFAULT_ROOT[s.dim]
        affordable = max(_CHEAP_ROOTS, _LEVEL_COST * (s.L // full) ** s.dim / 4)
        own.root_L = full if 3 * ladder.cheapest(full)[0] <= affordable else own.root_L
    if "cascade.root_sampler" in r.by_cost:
        own.root_sampler = ladder.cheapest(own.root_L)[1]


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
    stated = ensemble.known.get(name, value)
    # h acts on the whole volume, so that a millionth of it may be much.
    if abs(stated - value) > max(slack, 1e-4 * abs(value) if name == "h" else 1e-6):
        raise UserError(
            f"{ensemble.path} was made with {name}={stated:.7g}, but this run needs "
            f"{name}={value:.7g} there; {fix}"
        )


def choose_rungs(
    r: Request, theory: Action, ladder: Ladder
) -> tuple[list[Rung], list[Action], list[str]]:
    """Each level's kappa and action from the roots up, and notes on where the roots had to grow."""
    size, root, roots = r.settings.L, r.settings.cascade.root_L, r.inputs.get("input")
    kappa, h, wanted = float(theory.kappa), r["h"], doublings(root, size)
    rungs, fields = ladder.rungs(kappa, wanted), ladder.fields(h, wanted)
    cause = f"kappa={kappa} is so far from kappa_cr={ladder.kappa_critical}"
    cause = f"h={h} is so strong" if len(fields) < len(rungs) else cause
    rungs, fields = rungs[: len(fields)][::-1], fields[: len(rungs)][::-1]
    start = size >> (len(rungs) - 1)
    why = f"{cause} that xi would be only a few sites below L={start}"
    if roots is not None:
        if start != root:
            raise UserError(f"{why}; give roots of L={start} or more, or leave input out")
        needed = f"kappa={rungs[0].kappa}" + f" h={fields[0]:.7g}" * bool(h)
        fix = f"sample the roots at {needed} (the settings are the couplings of the last level)"
        check_coupling(roots, "kappa", rungs[0].kappa, fix, 2 * rungs[0].error)
        check_coupling(roots, "h", fields[0], fix)
        rungs[0] = rungs[0]._replace(kappa=roots.couplings.get("kappa", rungs[0].kappa))
    theories = [r.theory(rung.kappa, h=x) for rung, x in zip(rungs, fields, strict=True)]
    action = "is sampled directly" if start == size else f"starts from roots of L={start}"
    notes = [f"{why}, where a cascade gains nothing: this run {action}."] * (start != root)
    return rungs, theories, notes
