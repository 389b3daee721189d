"""The couplings by name. This table is all that the package knows of any of them.

Nothing here imports JAX, so that settings can be checked against it at once.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Couplings = Mapping[str, Any]


class Coupling(NamedTuple):
    """One term of the action, and the limits and meaning of its setting.

    It multiplies `site(phi, phi^2)`, a polynomial, at each site; or it is the strength of the links
    to the sites `hop` steps along each axis, relative to that of the nearest neighbours.
    """

    default: float
    limits: tuple[float, float]
    meaning: str
    site: Callable[[Any, Any], Any] | None = None
    hop: int | None = None


COUPLINGS = {
    "kappa": Coupling(0.340301, (0, 100), "hopping parameter; in a cascade, the last level's"),
    "lam": Coupling(
        1.0,
        (0, 1000),
        "quartic coupling. 0 is the free field, for `sample` with kappa below 1 / (2 dim)",
        site=lambda phi, square: (square - 1) ** 2,
    ),
}
# Every action has and records these. Any other coupling is 0 where it is not named.
STANDARD = ("kappa", "lam")


def stated(document: Mapping[str, Any]) -> dict[str, Any]:
    """The couplings among the entries of a record or of the settings, less those that are off."""
    found = {name: document[name] for name in COUPLINGS if name in document}
    return {name: x for name, x in found.items() if name in STANDARD or not _is_off(x)}


def _is_off(value: Any) -> bool:
    """A traced value is never off: it may be anything when the program runs."""
    return value is None or (isinstance(value, int | float) and value == 0)


def family(theory: Any) -> dict[str, Any]:
    """The couplings but kappa, which one ladder and one model serve.

    `theory` is an `Action`, couplings by name, or lam alone for the standard action.
    """
    couplings = getattr(theory, "couplings", theory)
    couplings = couplings if isinstance(couplings, Mapping) else {"lam": couplings}
    return {name: value for name, value in stated(couplings).items() if name != "kappa"}


def same(one: Any, other: Any) -> bool:
    """Equal, or numbers that differ only by the rounding of a conversion."""
    numbers = isinstance(one, float) and isinstance(other, float)
    return math.isclose(one, other, rel_tol=1e-10) if numbers else bool(one == other)


def differing(one: Couplings, other: Couplings) -> list[str]:
    """The names of the couplings in which two theories differ."""
    return [name for name in {**one, **other} if not same(one.get(name, 0), other.get(name, 0))]


def spell(couplings: Couplings, names: list[str] | None = None) -> str:
    """Couplings as a command line gives them; all of them, or those that are named."""
    return " ".join(f"{name}={couplings.get(name, 0)}" for name in names or couplings)
