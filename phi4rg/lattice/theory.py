"""The action (the paper's Eq. 1) as one object, which everything else asks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLING_NAMES, COUPLINGS, POTENTIAL, STANDARD, couplings_in
from phi4rg.lattice.geometry import Field, Scalar, neighbour_sum
from phi4rg.lattice.potentials import GRID, Potential, as_potential

_KAPPA, _LAM = (COUPLINGS[name].default for name in STANDARD)
_UNREACHABLE_ACTION = 30.0  # of one site


@functools.cache
def _expanded(site: Callable[[Any, Any], Any]) -> dict[int, float]:
    coefficients = site(*map(np.polynomial.Polynomial.basis, (1, 2))).coef
    return {power: float(c) for power, c in enumerate(coefficients) if c}


@jax.tree_util.register_pytree_node_class
class Action:
    """S = sum_x [potential(phi_x) - sum_{r,mu} 2 hops[r] phi_x phi_{x + r mu}].

    A pytree: new values of its couplings do not recompile a jitted function, and a coupling that
    is 0 costs nothing. With kappa and lam alone, it is a `Theory`. The further couplings are
    `hop2`, `lam6` and `h`; and `potential`, an elementwise function or SOURCE:NAME, joins each
    site's action.
    """

    _couplings: dict[str, Any]

    def __new__(cls, kappa: Scalar = _KAPPA, lam: Scalar = _LAM, **further: Any) -> "Action":
        if unknown := further.keys() - COUPLING_NAMES:
            raise UserError(f"there is no coupling {min(unknown)}; use {', '.join(COUPLING_NAMES)}")
        couplings = couplings_in({"kappa": kappa, "lam": lam} | further)
        if len(couplings) == len(STANDARD):
            return Theory(kappa, lam)
        own = as_potential(couplings.pop(POTENTIAL)) if POTENTIAL in couplings else None
        return cls.tree_unflatten((tuple(couplings), own), couplings.values())

    def tree_flatten(self) -> tuple[Any, Any]:
        """The values are traced; their names and the user's term are static."""
        numbers = {name: x for name, x in self._couplings.items() if name != POTENTIAL}
        return tuple(numbers.values()), (tuple(numbers), self.own_term)

    @classmethod
    def tree_unflatten(cls, static: Any, values: Any) -> "Action":
        """The inverse of `tree_flatten`."""
        made, (names, own) = object.__new__(cls), static
        made._couplings = dict(zip(names, values, strict=True)) | ({POTENTIAL: own} if own else {})
        return made

    def __reduce__(self) -> Any:
        return Action.tree_unflatten, self.tree_flatten()[::-1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Action) and self.couplings == other.couplings

    def __hash__(self) -> int:
        return hash(tuple(self.couplings.items()))

    def __repr__(self) -> str:
        return f"Action({', '.join(f'{k}={x!r}' for k, x in self.couplings.items())})"

    @property
    def couplings(self) -> dict[str, Any]:
        """kappa, lam, every other coupling that is not 0, and the `potential` if there is one."""
        return dict(self._couplings)

    @property
    def kappa(self) -> Scalar:
        """The coupling that is tuned to the critical point."""
        return self._couplings["kappa"]

    @property
    def own_term(self) -> Potential | None:
        """The user's `potential`."""
        return self.couplings.get(POTENTIAL)

    def replace(self, **couplings: Any) -> "Action":
        """The same action with other values of these couplings."""
        return Action(**self.couplings | couplings)

    def _terms(self, kind: str) -> list[tuple[Any, Scalar]]:
        terms = ((getattr(COUPLINGS.get(k), kind, None), x) for k, x in self.couplings.items())
        return [(term, value) for term, value in terms if term]

    @property
    def polynomial(self) -> dict[int, Scalar]:
        """The coefficient of each power of phi in `potential`, less the user's term."""
        total: dict[int, Scalar] = {2: 1.0}
        for site, value in self._terms("site"):
            for power, c in _expanded(site).items():
                total[power] = total[power] + c * value if power in total else c * value
        return total

    @property
    def even(self) -> bool:
        """Whether phi -> -phi is a symmetry."""
        own = self.own_term
        return not any(power % 2 for power in self.polynomial) and (not own or own["even"])

    @property
    def free(self) -> bool:
        """Whether the action is quadratic; for couplings that are plain numbers."""
        return not (self.own_term or any(c for power, c in self.polynomial.items() if power > 2))

    def potential(self, phi: Field) -> Field:
        """The part of the action that belongs to each site alone."""
        square = phi * phi
        total = sum((value * site(phi, square) for site, value in self._terms("site")), square)
        return total + self.own_term(phi) if self.own_term else total

    def flip_cost(self, phi: Field) -> Field:
        """potential(-phi) - potential(phi), from the odd terms alone, so that nothing cancels."""
        odd = (-2 * c * phi**power for power, c in self.polynomial.items() if power % 2)
        own = self.own_term
        return sum(odd, own(-phi) - own(phi) if own and not own["even"] else jnp.zeros_like(phi))

    def slope(self, phi: Field) -> Field:
        """The derivative of `potential`, by Horner's rule."""
        polynomial = self.polynomial
        total: Any = max(polynomial) * polynomial[max(polynomial)]
        for power in range(max(polynomial) - 1, 0, -1):
            total = total * phi + power * polynomial[power] if power in polynomial else total * phi
        return total + self.own_term.slope(phi) if self.own_term else total

    @property
    def hops(self) -> dict[int, Scalar]:
        """The hopping stencil: half the strength of the links of each length."""
        return {1: self.kappa} | {r: self.kappa * weight for r, weight in self._terms("hop")}

    @property
    def reach(self) -> int:
        """The length of the longest link."""
        return max([1, *(r for r, _ in self._terms("hop"))])

    def around(self, sum_at: Callable[[int], Field]) -> Field:
        """What each site feels over kappa, from `sum_at(r)`, the sum of the sites r steps away."""
        return sum((weight * sum_at(r) for r, weight in self._terms("hop")), sum_at(1))

    def links(self, phi: Field, around: Field) -> Field:
        """Minus the hopping term by site, each link shared evenly between its ends."""
        return self.kappa * phi * around

    def force(self, phi: Field, around: Field) -> Field:
        """-dS/dphi at sites with these surroundings."""
        return 2 * self.kappa * around - self.slope(phi)

    def uniform(self, phi: Field, dim: int) -> Field:
        """The action density of constant fields with these values."""
        return self.potential(phi) - 2 * dim * sum(self.hops.values()) * phi**2

    def well(self, dim: int) -> tuple[Array, Array]:
        """The classical minimum of a constant field, and the curvature that one site feels."""
        grid = jnp.asarray(GRID[::-1])
        minimum = grid[jnp.nanargmin(self.uniform(grid, dim))]
        return minimum, jax.grad(self.slope)(minimum)

    def field_range(self, dim: int = 2) -> tuple[Array, Array]:
        """Values beyond which no field in equilibrium lies."""
        grid = jnp.asarray(GRID)
        heights = self.uniform(grid, dim)
        reached = jnp.where(heights < jnp.nanmin(heights) + _UNREACHABLE_ACTION, grid, jnp.nan)
        return jnp.nanmin(reached), jnp.nanmax(reached)


class _Pair(NamedTuple):
    kappa: Scalar = _KAPPA
    lam: Scalar = _LAM


class Theory(_Pair, Action):
    """The standard action, as the tuple (kappa, lam). What `Action` searches for, it knows."""

    @property
    def couplings(self) -> dict[str, Any]:
        return self._asdict()

    def __reduce__(self) -> Any:
        return Theory, tuple(self)

    def well(self, dim: int) -> tuple[Array, Array]:
        pull = 2 * dim * self.kappa + 2 * self.lam - 1
        square = jnp.where(pull > 0, pull / (2 * jnp.maximum(self.lam, 1e-12)), 0)
        return jnp.sqrt(square), 2 + self.lam * (12 * square - 4)

    def field_range(self, dim: int = 2) -> tuple[Array, Array]:
        limit = jnp.sqrt(1 + jnp.sqrt(_UNREACHABLE_ACTION / jnp.asarray(self.lam)))
        return -limit, limit


def as_action(lam: Action | float) -> Action:
    """An action as it is, or the standard one with this lam."""
    return lam if isinstance(lam, Action) else Theory(lam=lam)


def _around(phi: Field, theory: Action) -> Field:
    return theory.around(functools.partial(neighbour_sum, phi))


def potential(phi: Field, theory: Action) -> Field:
    """phi^2 + lam (phi^2 - 1)^2, and any further terms, at each site."""
    return theory.potential(phi)


def potential_slope(phi: Field, theory: Action) -> Field:
    """The derivative of `potential`."""
    return theory.slope(phi)


def site_action(phi: Field, theory: Action) -> Field:
    """The action by site, each link shared evenly between its ends."""
    return theory.potential(phi) - theory.links(phi, _around(phi, theory))


def action(phi: Field, theory: Action) -> Float[Array, ""]:
    """S = -2 kappa sum_{x,mu} phi_x phi_{x+mu} + sum_x [phi_x^2 + lam (phi_x^2 - 1)^2] + ..."""
    return jnp.sum(site_action(phi, theory))


def force(phi: Field, theory: Action) -> Field:
    """-dS/dphi."""
    return theory.force(phi, _around(phi, theory))
