"""The couplings by name. The table `COUPLINGS` is all that the package knows of any of them.

Nothing here imports JAX, so that settings can be checked against it at once.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

Couplings = Mapping[str, Any]


class Coupling(NamedTuple):
    """One term of the action. Give either `site` or `hop`.

    Attributes:
        default: the value of the setting when a user leaves it out.
        limits: the lowest and the highest value that the setting may take.
        meaning: its description in `--help` and in the manual.
        site: `site(phi, phi^2)` is the polynomial that the coupling multiplies at each site. With
            several components its arguments are phi^0 and phi.phi, so write every even power
            with the second.
        hop: the coupling is the strength, relative to kappa, of links this many sites long.
        runs: whether it is relevant at the critical point, and so differs from level to level.
        text: how a file spells the term, such as " + lam6 phi_x^6". By default it is spelled out
            from the polynomial.
    """

    default: float
    limits: tuple[float, float]
    meaning: str
    site: Callable[[Any, Any], Any] | None = None
    hop: int | None = None
    runs: bool = False
    text: str = ""

    @property
    def polynomial(self) -> dict[int, float]:
        """The coefficient of each power of phi in `site`; empty for a hopping term."""
        from numpy.polynomial import Polynomial  # only now, to keep `--help` quick

        if self.site is None:
            return {}
        expanded = self.site(Polynomial.basis(1), Polynomial.basis(2))
        return {power: float(factor) for power, factor in enumerate(expanded.coef) if factor}


COUPLINGS = {
    "kappa": Coupling(
        0.340301, (0, 100), "hopping parameter; in a cascade, the last level's", runs=True
    ),
    "lam": Coupling(
        1.0,
        (-1000, 1000),
        "quartic coupling. 0 is the free field, for `sample` with kappa below 1 / (2 dim); below "
        "0 it needs `lam6` or a `potential`",
        site=lambda phi, square: (square - 1) ** 2,
    ),
    "hop2": Coupling(
        0.0, (-10, 10), "strength of the links two sites long, relative to kappa", hop=2
    ),
    "lam6": Coupling(
        0.0,
        (-1000, 1000),
        "coefficient of phi^6, or of (phi.phi)^3",
        site=lambda phi, square: square**3,
        text=" + lam6 phi_x^6",
    ),
    "h": Coupling(
        0.0,
        (-100, 100),
        "external field, which couples to component 0; in a cascade, the last level's",
        site=lambda phi, square: -phi,
        runs=True,
        text=" - h phi_x",
    ),
}
# Every action has and records these two. Any other coupling is 0 where it is not named.
STANDARD = ("kappa", "lam")
# A fixed magnetization is listed with the couplings. It is None where m is free, and 0 is a value.
MAGNETIZATION = "magnetization"
RUNNING = (*(name for name, coupling in COUPLINGS.items() if coupling.runs), MAGNETIZATION)
# A user's term is listed with the couplings, as a mapping: see `potentials.Potential`.
POTENTIAL = "potential"
# So is the field's number of components N, which is 1 where it is not named.
COMPONENTS = "components"
MOST_COMPONENTS = 16
COUPLING_NAMES = (*COUPLINGS, MAGNETIZATION, POTENTIAL, COMPONENTS)
_WIDEST_REGION = 0.02  # a fraction of lam; see `centre_of_region`


def _value_if_absent(name: str) -> Any:
    return {COMPONENTS: 1, MAGNETIZATION: None}.get(name, 0.0)


def _is_off(name: str, value: Any) -> bool:
    """Whether a term is absent. A traced value is not: it may be anything when the program runs."""
    return value is None or (isinstance(value, int | float) and value == _value_if_absent(name))


def couplings_in(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the couplings out of a summary, a file's attributes or the settings.

    Those that are 0 are left out, except for kappa, lam and a fixed magnetization. So is
    `components` if it is 1.
    """
    return {
        name: entries[name]
        for name in COUPLING_NAMES
        if name in entries and (name in STANDARD or not _is_off(name, entries[name]))
    }


def components_in(entries: Mapping[str, Any]) -> int:
    """Return the number of components in a summary, a file's attributes or some couplings."""
    return int(entries.get(COMPONENTS) or 1)


def is_standard_action(couplings: Couplings) -> bool:
    """Whether an action has no term beyond kappa, lam and h, whatever its number of components."""
    return family_of(couplings).keys() <= {"lam", COMPONENTS}


def running_couplings(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Pick out the couplings that run in every cascade: kappa, and any h or magnetization."""
    return {name: value for name, value in couplings_in(entries).items() if name in RUNNING}


def family_of(theory: Any) -> dict[str, Any]:
    """Return the couplings that are not `RUNNING`. One ladder and one model serve such a family.

    Args:
        theory: an `Action`, couplings by name, or a number, which is lam of the standard action.
    """
    couplings = getattr(theory, "couplings", theory)
    if not isinstance(couplings, Mapping):
        couplings = {"lam": couplings}
    return {name: value for name, value in couplings_in(couplings).items() if name not in RUNNING}


def couplings_of_level(run: Any, level: Mapping[str, Any]) -> dict[str, Any]:
    """Return the couplings of one level's action.

    Args:
        run: the run's summary, or anything else that `family_of` takes.
        level: the level's entry. What it says of a coupling overrides what the run says.
    """
    return couplings_in(family_of(run) | dict(level))


def entries_of_levels(levels: Sequence[Couplings]) -> list[dict[str, Any]]:
    """Return what each level's entry has to say of its couplings. The last is the run's own.

    That is the `RUNNING` ones. If the levels differ in other couplings too, those are all named.
    """
    family = family_of(levels[-1])
    if not any(differing_couplings(family_of(level), family) for level in levels):
        return [running_couplings(level) for level in levels]
    entries = []
    for level in levels:
        entry = {name: level.get(name, 0.0) for name in family if name != POTENTIAL}
        if POTENTIAL in family and POTENTIAL not in level:
            entry[POTENTIAL] = None
        entries.append(running_couplings(level) | entry)
    return entries


def with_absent_couplings(couplings: Couplings) -> dict[str, Any]:
    """Return the same action with every absent term named too, as 0 or as no potential."""
    absent = {name: 0.0 for name in COUPLINGS if name not in STANDARD}
    return {**absent, MAGNETIZATION: None, POTENTIAL: None, COMPONENTS: 1, **couplings}


def same_value(one: Any, other: Any) -> bool:
    """Whether two values are equal, up to the rounding of a conversion between conventions.

    Potentials are compared by their tabulated values, which each processor rounds in its own way.
    """
    if isinstance(one, Mapping) and isinstance(other, Mapping) and "values" in one:
        pairs = itertools.zip_longest(one["values"], other.get("values", ()), fillvalue=math.nan)
        return all(math.isclose(a, b, rel_tol=2e-6, abs_tol=1e-6) for a, b in pairs)
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-10)
    return bool(one == other)


def differing_couplings(one: Couplings, other: Couplings) -> list[str]:
    """Return the names of the couplings in which two theories differ. An absent one is off."""

    def value_in(couplings: Couplings, name: str) -> Any:
        value = couplings.get(name)
        return value if name == MAGNETIZATION else value or _value_if_absent(name)

    names = {**one, **other}
    return [name for name in names if not same_value(value_in(one, name), value_in(other, name))]


def centre_of_region(lam: float) -> float:
    """Round lam to a grid, so that nearby theories share what is measured and trained for one.

    The step is 1, 2 or 5 times a power of ten, so that a round number stays as it is.
    """
    if lam == 0:
        return lam
    widest_step = _WIDEST_REGION * abs(lam)
    power = 10.0 ** math.floor(math.log10(widest_step))
    step = max(digit * power for digit in (1, 2, 5) if digit * power <= widest_step * (1 + 1e-9))
    return float(f"{round(lam / step) * step:.6g}")


def are_in_one_region(lam: float, other_lam: float) -> bool:
    """Whether two values of lam are no further apart than those in one region of that grid."""
    return math.isclose(lam, other_lam, rel_tol=_WIDEST_REGION)


def format_couplings(couplings: Couplings, names: list[str] | None = None) -> str:
    """Write couplings as a command line does, "kappa=0.3 lam=1.0": all, or those in `names`."""

    def text_of(name: str) -> Any:
        if name == MAGNETIZATION and couplings.get(name) is None:
            return "null"
        value = couplings.get(name, 1 if name == COMPONENTS else 0)
        if name != POTENTIAL:
            return value
        return value["name"] if isinstance(value, Mapping) else value or "null"

    return " ".join(f"{name}={text_of(name)}" for name in names or couplings)


def _site_term_text(name: str) -> str:
    coupling = COUPLINGS[name]
    if coupling.text:
        return coupling.text
    powers = [f"{factor:g} phi_x^{power}" for power, factor in coupling.polynomial.items()]
    return f" + {name} ({' + '.join(powers)})"


def action_formula(couplings: Couplings) -> str:
    """Write the action as text, for whoever opens a file without this package."""
    without_a_term = (*STANDARD, MAGNETIZATION, COMPONENTS)
    further = [name for name in couplings_in(couplings) if name not in without_a_term]
    long_links = ""
    site_terms = ""
    for name in further:
        if name == POTENTIAL:
            site_terms += " + potential(phi_x)"
        elif length := COUPLINGS[name].hop:
            long_links += f" + {name} phi_{{x+{length}mu}}"
        else:
            site_terms += _site_term_text(name)
    link = f"(phi_{{x+mu}}{long_links})" if long_links else "phi_{x+mu}"
    potential = f"phi_x^2 + lam (phi_x^2 - 1)^2{site_terms}"
    formula = f"S = -2 kappa sum_{{x,mu}} phi_x {link} + sum_x [{potential}]"
    if couplings.get(MAGNETIZATION) is not None:
        return f"{formula}, with sum_x phi_x / V held at {couplings[MAGNETIZATION]}"
    if components_in(couplings) == 1:
        return formula
    return (
        f"{formula}, where phi has {components_in(couplings)} components along the last axis, "
        "products of two fields are scalar products, and h couples to component 0"
    )
