"""The couplings by name. This table is all that the package knows of any of them.

Nothing here imports JAX, so that settings can be checked against it at once.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Couplings = Mapping[str, Any]


class Coupling(NamedTuple):
    """One term of the action, and the limits and meaning of its setting.

    It multiplies `site(phi, phi^2)`, a polynomial, at each site; or it is the strength of the links
    to the sites `hop` steps along each axis, relative to that of the nearest neighbours. One that
    `runs` is relevant at the critical point, and so differs from level to level. `text` is
    how a site's term is written in files.
    """

    default: float
    limits: tuple[float, float]
    meaning: str
    site: Callable[[Any, Any], Any] | None = None
    hop: int | None = None
    runs: bool = False
    text: str = ""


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
        "coefficient of phi^6",
        site=lambda phi, square: square**3,
        text=" + lam6 phi_x^6",
    ),
    "h": Coupling(
        0.0,
        (-100, 100),
        "external field; in a cascade, the last level's",
        site=lambda phi, square: -phi,
        runs=True,
        text=" - h phi_x",
    ),
}
# Every action has and records these. Any other coupling is 0 where it is not named.
STANDARD = ("kappa", "lam")
RUNNING = tuple(name for name, coupling in COUPLINGS.items() if coupling.runs)
# A user's own term is listed with the couplings, as a mapping: see `potentials.Potential`.
POTENTIAL = "potential"
NAMES = (*COUPLINGS, POTENTIAL)


def stated(document: Mapping[str, Any]) -> dict[str, Any]:
    """The couplings among the entries of a record or of the settings, less those that are off."""
    found = {name: document[name] for name in NAMES if name in document}
    return {name: x for name, x in found.items() if name in STANDARD or not _is_off(x)}


def _is_off(value: Any) -> bool:
    """A traced value is never off: it may be anything when the program runs."""
    return value is None or (isinstance(value, int | float) and value == 0)


def running(document: Mapping[str, Any]) -> dict[str, Any]:
    """The couplings that belong to one level."""
    return {name: value for name, value in stated(document).items() if name in RUNNING}


def family(theory: Any) -> dict[str, Any]:
    """The couplings but kappa and h, which one ladder and one model serve.

    `theory` is an `Action`, couplings by name, or lam alone for the standard action.
    """
    couplings = getattr(theory, "couplings", theory)
    couplings = couplings if isinstance(couplings, Mapping) else {"lam": couplings}
    return {name: value for name, value in stated(couplings).items() if name not in RUNNING}


def same(one: Any, other: Any) -> bool:
    """Equal, or numbers that differ only by the rounding of a conversion.

    Potentials count by their values, which each processor rounds in its own way.
    """
    if isinstance(one, Mapping) and isinstance(other, Mapping) and "values" in one:
        pairs = itertools.zip_longest(one["values"], other.get("values", ()), fillvalue=math.nan)
        return all(math.isclose(a, b, rel_tol=2e-6, abs_tol=1e-6) for a, b in pairs)
    numbers = isinstance(one, float) and isinstance(other, float)
    return math.isclose(one, other, rel_tol=1e-10) if numbers else bool(one == other)


def differing(one: Couplings, other: Couplings) -> list[str]:
    """The names of the couplings in which two theories differ."""
    return [k for k in {**one, **other} if not same(one.get(k) or 0.0, other.get(k) or 0.0)]


def spell(couplings: Couplings, names: list[str] | None = None) -> str:
    """Couplings as a command line gives them; all of them, or those that are named."""

    def shown(name: str) -> Any:
        value = couplings.get(name, 0)
        if name == POTENTIAL:
            return value["name"] if isinstance(value, Mapping) else value or "null"
        return value

    return " ".join(f"{name}={shown(name)}" for name in names or couplings)


def formula(couplings: Couplings) -> str:
    """The action as text, for whoever opens a file without this package."""
    on = stated(couplings)
    far = "".join(f" + {k} phi_{{x+{x.hop}mu}}" for k, x in COUPLINGS.items() if x.hop and k in on)
    link = f"(phi_{{x+mu}}{far})" if far else "phi_{x+mu}"
    terms = "".join(term.text for name, term in COUPLINGS.items() if name in on)
    terms += " + potential(phi_x)" * (POTENTIAL in on)
    return f"S = -2 kappa sum_{{x,mu}} phi_x {link} + sum_x [phi_x^2 + lam (phi_x^2 - 1)^2{terms}]"


def completed(couplings: Couplings) -> dict[str, Any]:
    """A whole action, with what is off named too."""
    return {name: 0.0 for name in COUPLINGS if name not in STANDARD} | {
        POTENTIAL: None,
        **couplings,
    }
