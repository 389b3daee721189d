"""The action (the paper's Eq. 1) as one object, which everything else asks."""

import functools
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import (
    COMPONENTS,
    COUPLING_NAMES,
    COUPLINGS,
    MAGNETIZATION,
    MOST_COMPONENTS,
    POTENTIAL,
    STANDARD,
    Coupling,
    couplings_in,
)
from phi4rg.lattice.fields import (
    REAL_SCALAR,
    Direction,
    Field,
    FieldKind,
    PerSite,
    Scalar,
    field_with,
)
from phi4rg.lattice.geometry import neighbour_sum
from phi4rg.lattice.potentials import FIELD_GRID, Potential, as_potential
from phi4rg.moved import old_method_of_action
from phi4rg.switch import replaceable

_DEFAULT_KAPPA = COUPLINGS["kappa"].default
_DEFAULT_LAM = COUPLINGS["lam"].default
# No site in equilibrium has an action this far above its minimum: exp(-30) is 1e-13.
_UNREACHABLE_ACTION = 30.0


@jax.tree_util.register_pytree_node_class
class Action:
    """A lattice action, with any of the couplings that phi4rg knows.

        S = sum_x [phi^2 + lam (phi^2 - 1)^2 + lam6 phi^6 - h phi + potential(phi)
                   - 2 kappa sum_mu phi_x (phi_{x+mu} + hop2 phi_{x+2mu})]

    With several components every product of two fields is a scalar product, and h couples to
    component 0.

    It is a pytree: new values of its couplings do not recompile a jitted function, and a coupling
    that is 0 costs nothing. With kappa and lam alone the result is a `Theory`.

    Args:
        kappa: the hopping parameter, a number or an array of shape ().
        lam: the quartic coupling, likewise.
        **further: the numbers `hop2`, `lam6` and `h`; `potential`, a JAX function of one site's
            value or its SOURCE:NAME; and `components`, the number N of components. Above 1, a
            field has the shape (L, ..., L, T, N). A number for `magnetization` restricts the
            ensemble to the fields with that m = sum_x phi_x / V.
    """

    _couplings: dict[str, Any]
    _field: FieldKind = REAL_SCALAR

    def __new__(
        cls, kappa: Scalar = _DEFAULT_KAPPA, lam: Scalar = _DEFAULT_LAM, **further: Any
    ) -> "Action":
        unknown = further.keys() - COUPLING_NAMES
        if unknown:
            raise UserError(f"there is no coupling {min(unknown)}; use {', '.join(COUPLING_NAMES)}")
        components = _checked_components(further.pop(COMPONENTS, 1))
        couplings = couplings_in({"kappa": kappa, "lam": lam} | further)
        if MAGNETIZATION in couplings and components > 1:
            raise UserError(
                f"magnetization can be held fixed for one component only, not for "
                f"components={components}; leave it out, and give h to polarize the field"
            )
        if len(couplings) == len(STANDARD) and components == 1:
            return Theory(kappa, lam)
        choice = couplings.pop(POTENTIAL, None)
        user_potential = None if choice is None else as_potential(choice, components)
        static = (tuple(couplings), user_potential, field_with(components))
        return cls.tree_unflatten(static, couplings.values())

    def tree_flatten(self) -> tuple[Any, Any]:
        """Split for JAX: the values are traced, while all else is static."""
        traced = (*COUPLINGS, MAGNETIZATION)
        values = {name: value for name, value in self._couplings.items() if name in traced}
        return tuple(values.values()), (tuple(values), self.user_potential, self._field)

    @classmethod
    def tree_unflatten(cls, static: Any, values: Any) -> "Action":
        """Undo `tree_flatten`."""
        names, user_potential, *field = static  # an action that a release has pickled has no field
        theory = object.__new__(cls)
        theory._field = field[0] if field else REAL_SCALAR
        theory._couplings = dict(zip(names, values, strict=True))
        if user_potential:
            theory._couplings[POTENTIAL] = user_potential
        if theory._field.components > 1:
            theory._couplings[COMPONENTS] = theory._field.components
        return theory

    def __reduce__(self) -> Any:
        values, static = self.tree_flatten()
        return Action.tree_unflatten, (static, values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Action) and self.couplings == other.couplings

    def __hash__(self) -> int:
        return hash(tuple(self.couplings.items()))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.couplings.items())
        return f"Action({arguments})"

    if not TYPE_CHECKING:
        __getattr__ = old_method_of_action

    # The couplings.

    @property
    def couplings(self) -> dict[str, Any]:
        """kappa, lam, and each other argument that differs from its default."""
        return dict(self._couplings)

    @property
    def kappa(self) -> Scalar:
        """The hopping parameter, which is the coupling that is tuned to the critical point."""
        return self._couplings["kappa"]

    @property
    def field(self) -> FieldKind:
        """The kind of field that this is the action of."""
        return self._field

    @property
    def user_potential(self) -> Potential | None:
        """The term that was given as `potential`."""
        return self.couplings.get(POTENTIAL)

    @property
    def magnetization(self) -> Scalar | None:
        """The value at which m is held, or None if m is free."""
        return self.couplings.get(MAGNETIZATION)

    @property
    def holds_magnetization(self) -> bool:
        """Whether m is held fixed."""
        return MAGNETIZATION in self.couplings

    def unpolarized(self) -> "Action":
        """Return the same action without h, and with a free magnetization."""
        return self.replace(h=0, magnetization=None)

    def replace(self, **couplings: Any) -> "Action":
        """Return the same action with other values of these couplings."""
        return Action(**self.couplings | couplings)

    def _terms(self) -> list[tuple[Coupling, Scalar]]:
        """Return each term of the table that is on, with the value of its coupling."""
        couplings = self.couplings
        return [(COUPLINGS[name], couplings[name]) for name in couplings if name in COUPLINGS]

    def along(self, direction: np.ndarray | None = None) -> "Action":
        """Return the one-component action of the fields that point along one unit vector.

        By default that is the direction of h. Along any other, h is left out.
        """
        components = self.field.components
        if components == 1:
            return self
        couplings = self.couplings | {COMPONENTS: 1}
        if direction is None:
            direction = np.eye(components)[0]
        else:
            couplings["h"] = 0
        if self.user_potential:
            couplings[POTENTIAL] = self.user_potential.along(direction)
        return Action(**couplings)

    # The potential: the part of the action that belongs to each site alone.

    def polynomial_potential(self, phi: Field) -> PerSite:
        """Return phi^2 + lam (phi^2 - 1)^2 + ... at each site, without a user's term."""
        along_h, square = self.field.invariants(phi)
        total = square
        for term, value in self._terms():
            if term.site:
                total = total + value * term.site(along_h, square)
        return total

    def potential(self, phi: Field) -> PerSite:
        """Return the whole potential V(phi) at each site."""
        total = self.polynomial_potential(phi)
        if self.user_potential:
            total = total + self.field.on_site_values(self.user_potential, phi)
        return total

    def slope(self, phi: Field) -> Field:
        """Return dV/dphi, with the shape of phi."""
        total = polynomial_slope(phi, self)
        if self.user_potential:
            total = total + self.field.on_site_values(self.user_potential.slope, phi)
        return total

    @property
    def polynomial(self) -> dict[int, Scalar]:
        """The coefficient of each power of phi in `polynomial_potential`. See `power_of_field`."""
        coefficients: dict[int, Scalar] = {2: 1.0}
        for term, value in self._terms():
            for power, factor in _polynomial_of(term).items():
                share = factor * value
                coefficients[power] = (
                    coefficients[power] + share if power in coefficients else share
                )
        return coefficients

    @property
    def even(self) -> bool:
        """Whether phi -> -phi is a symmetry."""
        if self.user_potential and not self.user_potential["even"]:
            return False
        return all(power % 2 == 0 for power in self.polynomial)

    @property
    def symmetric(self) -> bool:
        """Whether it has the field's whole symmetry, phi -> -phi or O(N), and leaves m free."""
        return self.even and not (self._breaking_user_term or self.holds_magnetization)

    @property
    def _breaking_user_term(self) -> Potential | None:
        """The user's term, if that lacks the field's symmetry."""
        user_term = self.user_potential
        return user_term if user_term and not user_term.is_symmetric else None

    @property
    def has_external_field(self) -> bool:
        """Whether h is on."""
        return 1 in self.polynomial

    @property
    def is_symmetric_but_for_h(self) -> bool:
        """Whether no term other than h breaks the field's symmetry."""
        odd_powers = {power for power in self.polynomial if power % 2}
        return odd_powers <= {1} and not self._breaking_user_term

    @property
    def free(self) -> bool:
        """Whether the action is quadratic. The couplings must be plain numbers."""
        interacts = any(factor for power, factor in self.polynomial.items() if power > 2)
        return not (self.user_potential or interacts)

    def random_direction(self, key: PRNGKeyArray) -> Direction:
        """Draw a direction to reflect along. An anisotropy most likely allows those of a cube."""
        return self.field.random_direction(key, favour_axes=bool(self._breaking_user_term))

    def flip_cost(self, phi: Field, direction: Direction | None = None) -> PerSite:
        """Return V(reflected phi) - V(phi) at each site. By default phi goes to -phi.

        Only the terms that break the symmetry are evaluated, so that nothing cancels.
        """
        field = self.field
        reflected = -phi if direction is None else field.reflect(direction, phi)
        if user_term := self._breaking_user_term:
            cost = field.on_site_values(user_term, reflected) - field.on_site_values(user_term, phi)
        else:
            cost = jnp.zeros_like(field.along_external_field(phi))
        for power, factor in self.polynomial.items():
            if power % 2:
                change = power_of_field(reflected, power, field) - power_of_field(phi, power, field)
                cost = cost + factor * change
        return cost

    # The hopping term: the links between sites.

    def _long_links(self) -> list[tuple[int, Scalar]]:
        """Return the length r and the weight w_r of each link beyond the nearest neighbours."""
        return [(term.hop, weight) for term, weight in self._terms() if term.hop]

    @property
    def hops(self) -> dict[int, Scalar]:
        """kappa w_r for each length r of link, where w_1 = 1 and w_2 = hop2."""
        longer = {length: self.kappa * weight for length, weight in self._long_links()}
        return {1: self.kappa} | longer

    @property
    def reach(self) -> int:
        """The length of the longest link."""
        return max((length for length, _ in self._long_links()), default=1)

    def hopping_sum(self, neighbours_at: Callable[[int], Field]) -> Field:
        """Return sum_r w_r sum_mu phi(x + r mu) + phi(x - r mu), with the shape of phi.

        Args:
            neighbours_at: gives the inner sum for a length r, with the caller's boundaries.
        """
        total = neighbours_at(1)
        for length, weight in self._long_links():
            total = total + weight * neighbours_at(length)
        return total

    def hopping_term(self, phi: Field, hopping_sum: Field) -> PerSite:
        """Return kappa phi . hopping_sum, which is subtracted from each site's potential.

        Each link is shared evenly between its two ends.
        """
        return self.field.dot(self.kappa * phi, hopping_sum)

    def force(self, phi: Field, around: Field) -> Field:
        """Return -dS/dphi = 2 kappa around - dV/dphi, where `around` is the `hopping_sum`."""
        return 2 * self.kappa * around - self.slope(phi)

    # Constant fields, which set the scale of the field and of a stable step size. With several
    # components they point along h, and are given by their value in that direction.

    def constant_field_density(self, phi: Field, dim: int) -> PerSite:
        """Return S / V of a constant field, for each of the values in phi.

        A fixed magnetization beyond the minimum acts as the h that moves the minimum there.
        """
        hopping = 2 * dim * sum(self.hops.values())
        density = self.along().potential(phi) - hopping * phi**2
        if self.magnetization is None:
            return density
        m = jnp.asarray(self.magnetization, jnp.float32)
        h = self.slope(m) - 2 * hopping * m
        is_beyond_minimum = h * m > 0
        return density - jnp.where(is_beyond_minimum, h, 0) * phi

    def classical_minimum(self, dim: int) -> tuple[Array, Array]:
        """Return the constant field of least action, and the potential's curvature V'' there."""
        values = jnp.asarray(FIELD_GRID[::-1])  # descending, so that a tie goes to phi > 0
        minimum = values[jnp.nanargmin(self.constant_field_density(values, dim))]
        return minimum, jax.grad(self.along().slope)(minimum)

    def field_range(self, dim: int = 2) -> tuple[Array, Array]:
        """Return the lowest and the highest value that a field in equilibrium can have."""
        values = jnp.asarray(FIELD_GRID)
        density = self.constant_field_density(values, dim)
        reachable = density < jnp.nanmin(density) + _UNREACHABLE_ACTION
        reached = jnp.where(reachable, values, jnp.nan)
        return jnp.nanmin(reached), jnp.nanmax(reached)


def _checked_components(components: Any) -> int:
    is_whole = isinstance(components, numbers.Real) and components == int(float(components))
    if not (is_whole and 1 <= components <= MOST_COMPONENTS):
        raise UserError(
            f"components={components} is not allowed; give a whole number from 1 to "
            f"{MOST_COMPONENTS}"
        )
    return int(components)


def power_of_field(phi: Field, power: int, field: FieldKind) -> PerSite:
    """Return phi^power at each site: (phi.phi)^(power // 2), times phi^0 if the power is odd."""
    if field.components == 1:
        return phi**power
    along_h, square = field.invariants(phi)
    return square ** (power // 2) * along_h ** (power % 2)


@functools.cache
def _polynomial_of(term: Coupling) -> dict[int, float]:
    return term.polynomial


class _Pair(NamedTuple):
    kappa: Scalar = _DEFAULT_KAPPA
    lam: Scalar = _DEFAULT_LAM


class Theory(_Pair, Action):
    """The standard action, which is both an `Action` and the tuple (kappa, lam).

        S = -2 kappa sum_{x,mu} phi_x phi_{x+mu} + sum_x [phi_x^2 + lam (phi_x^2 - 1)^2]

    Args:
        kappa: the hopping parameter, a number or an array of shape (). The default is critical for
            lam = 1 in two dimensions.
        lam: the quartic coupling, likewise.
    """

    @property
    def couplings(self) -> dict[str, Any]:
        return self._asdict()

    def __reduce__(self) -> Any:
        return Theory, tuple(self)

    # What `Action` finds by a search is known here in closed form.

    def classical_minimum(self, dim: int) -> tuple[Array, Array]:
        negative_mass = 2 * dim * self.kappa + 2 * self.lam - 1
        square = jnp.where(negative_mass > 0, negative_mass / (2 * jnp.maximum(self.lam, 1e-12)), 0)
        return jnp.sqrt(square), 2 + self.lam * (12 * square - 4)

    def field_range(self, dim: int = 2) -> tuple[Array, Array]:
        """Return the range that the quartic term allows.

        It leaves out the hopping term. That is too narrow deep in the broken phase at small lam.
        """
        limit = jnp.sqrt(1 + jnp.sqrt(_UNREACHABLE_ACTION / jnp.asarray(self.lam)))
        return -limit, limit


def as_action(lam: Action | float) -> Action:
    """Return an action as it is, or the standard action if given a number for lam."""
    return lam if isinstance(lam, Action) else Theory(lam=lam)


@replaceable
def polynomial_slope(phi: Field, theory: Action) -> Field:
    """Return the derivative of `theory.polynomial_potential`, with the shape of phi."""
    return jax.grad(lambda values: theory.polynomial_potential(values).sum())(jnp.asarray(phi))


def check_components(phi: Field, theory: Action) -> None:
    """Refuse a field or a batch whose last axis does not hold the action's components."""
    components = theory.field.components
    if components > 1 and phi.shape[-1:] != (components,):
        raise UserError(
            f"an action with components={components} takes fields of shape (L, ..., L, T, "
            f"{components}), not an array of shape {phi.shape}; put the components last"
        )


def periodic_hopping_sum(phi: Field, theory: Action) -> Field:
    """Return `theory.hopping_sum` on the whole periodic lattice."""
    check_components(phi, theory)
    dim = theory.field.dim(phi)
    return theory.hopping_sum(lambda length: neighbour_sum(phi, length, dim))


def action(phi: Field, theory: Action) -> Float[Array, ""]:
    """Return the action of one field (the paper's Eq. 1).

        S = -2 kappa sum_{x,mu} phi_x phi_{x+mu} + sum_x [phi_x^2 + lam (phi_x^2 - 1)^2]

    Args:
        phi: a field of shape (L, ..., L, T), or (L, ..., L, T, N) with N components.
        theory: the couplings. An `Action` adds its further terms.

    Returns:
        S, of shape ().
    """
    hopping_sum = periodic_hopping_sum(phi, theory)
    return jnp.sum(theory.potential(phi) - theory.hopping_term(phi, hopping_sum))


def force(phi: Field, theory: Action) -> Field:
    """Return the force of molecular dynamics or of a Langevin equation.

        -dS/dphi_x = 2 kappa sum_mu (phi_{x+mu} + phi_{x-mu}) - V'(phi_x)

    Args:
        phi: a field of shape (L, ..., L, T), or (L, ..., L, T, N) with N components.
        theory: the couplings. An `Action` adds its further terms.

    Returns:
        -dS/dphi, with the shape of phi.
    """
    return theory.force(phi, periodic_hopping_sum(phi, theory))
