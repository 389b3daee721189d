"""A user's own term in the action of each site. It is vetted once, and known by its values."""

import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COMPONENTS, components_in
from phi4rg.lattice.fields import Field, PerSite
from phi4rg.numerics import jit_with_reliable_sums
from phi4rg.plugins import Code, blame_user_code, load_code, require_array
from phi4rg.switch import replaceable

# Field values from -100 to 100 on which potentials are searched. They are closest near 0.
FIELD_GRID = np.sinh(np.arange(-2000, 2001) * 0.00265).astype(np.float32)
_FINITE_UP_TO = 8.0  # a potential must be finite for |phi| up to this
_RECORDED_POINTS = np.linspace(-2.9, 3.1, 24, dtype=np.float32)  # files hold its values here
_EXPECTED_FORM = "a potential takes an array of field values, and returns one real number for each"
_EXPECTED_FORM_FOR_VECTORS = (
    "with several components a potential takes the vector of one site, of shape (N,), and returns "
    "one real number, as 0.1 * (phi**4).sum() does"
)
_RANDOM_DIRECTIONS = 8  # along which a potential of a vector is vetted, beside those of a cube
# A potential counts as isotropic if it differs between directions by at most this many roundings.
_ROUNDINGS_OF_ISOTROPY = 200


class Potential(dict[str, Any]):
    """A user's `function(phi)`, which is also the dict that files record of it.

    The dict holds `name`, `checksum`, `even` and `values`, and for a vector also `components` and
    `isotropic`. `table` is a checksum of the function's values alone. A potential that comes from a
    file has no function, since opening a file never imports code.
    """

    def __init__(self, record: Mapping[str, Any], function: Any = None, table: str = "") -> None:
        super().__init__(record)
        self.function = function
        self.table = table

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self.table)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Potential):
            return super().__eq__(other)
        # The values count too: a function that reads a changed global must be compiled again.
        return (self.function, self.table) == (other.function, other.table) and dict(self) == other

    def __repr__(self) -> str:
        return str(self["name"])

    def __call__(self, phi: Field) -> PerSite:
        if self.function is None:
            raise UserError(
                f"this action has potential={self['name']}, and no file is trusted to import "
                "code; give that potential yourself"
            )
        if components_in(self) == 1:
            return evaluate_potential(self.function, phi)
        return evaluate_potential(_at_each_site(self.function), phi)

    @property
    def is_symmetric(self) -> bool:
        """Whether it has the field's whole symmetry: phi -> -phi for one component, else O(N)."""
        return self["even"] and self.get("isotropic", True)

    def along(self, direction: np.ndarray) -> "Potential":
        """Return the potential of a vector along one direction, as that of a scalar."""

        def of_length(length: Field) -> Field:
            return self(
                length[..., None] * jnp.asarray(direction, length.dtype)[(None,) * length.ndim]
            )

        record = {key: value for key, value in self.items() if key not in (COMPONENTS, "isotropic")}
        return Potential(record, of_length, f"{self.table} along {direction.tolist()}")

    def by_values(self) -> "Potential":
        """Return the same term, with a checksum that ignores the rest of the user's file."""
        return Potential(self | {"checksum": self.table}, self.function, self.table)

    def slope(self, phi: Field) -> Field:
        """Return the gradient at each site, with the shape of phi."""
        if components_in(self) == 1:
            return derivative(self, phi)
        return jax.grad(lambda values: self(values).sum())(phi)


def _at_each_site(function: Callable[[Field], Any]) -> Callable[[Field], PerSite]:
    """Turn a function of one vector into a function of an array whose last axis holds vectors."""
    return jnp.vectorize(function, signature="(n)->()")


@replaceable
def evaluate_potential(function: Callable[[Field], Field], phi: Field) -> Field:
    """Return a user's function at each site, in the precision of phi."""
    return function(phi).astype(phi.dtype)


def derivative(function: Callable[[Field], Field], phi: Field) -> Field:
    """Return the derivative of an elementwise function, by forward-mode autodiff."""
    return jax.jvp(function, (phi,), (jnp.ones_like(phi),))[1]


def _check_elementwise(code: Code) -> None:
    """Refuse a function whose value at a site depends on any other site."""
    setting = f"potential={code.name}"
    shuffled = _RECORDED_POINTS[np.arange(24) * 7 % 24].reshape(4, 6)
    with blame_user_code(f"{setting} cannot run", f"{_EXPECTED_FORM}, in pure JAX"):
        together = jax.jit(lambda phi: code.function(phi))(shuffled)
        require_array(together, "the potential at each site")
    if jnp.shape(together) != shuffled.shape or not jnp.issubdtype(together.dtype, jnp.floating):
        raise UserError(
            f"{setting} is not elementwise: from float32{list(shuffled.shape)} it makes "
            f"{together.dtype}{list(together.shape)}; {_EXPECTED_FORM}. If it is meant for the "
            "vector of a site, give components"
        )
    fix = "each value must depend on its own site alone (kappa and hop2 couple sites)"
    with blame_user_code(f"{setting} is not elementwise", fix):
        one_by_one = jax.jit(jax.vmap(code.function))(shuffled.reshape(-1, 1, 1))
    if not np.allclose(one_by_one.ravel(), together.ravel(), 1e-4, 1e-6, equal_nan=True):
        raise UserError(f"{setting} is not elementwise; {fix}")


def _check_finite(code: Code, what: str, on_grid: np.ndarray) -> None:
    is_finite = np.isfinite(on_grid).reshape(-1, len(FIELD_GRID)).all(0)
    broken_at = FIELD_GRID[(np.abs(FIELD_GRID) <= _FINITE_UP_TO) & ~is_finite]
    if len(broken_at):
        raise UserError(
            f"potential={code.name} is not finite: its {what} at phi="
            f"{broken_at[np.abs(broken_at).argmin()]:.3g} is no number; make it smooth and finite "
            f"for |phi| up to {_FINITE_UP_TO:g} at least"
        )


def _tabulated(
    code: Code,
    on_grid: Callable[[Field], Field],
    on_points: Callable[[Field], Field],
    components: int = 1,
) -> Potential:
    """Tabulate a user's function, and refuse it if it is not finite.

    Args:
        code: the function.
        on_grid: evaluates it on `FIELD_GRID`, which is the last axis of the result.
        on_points: evaluates it on the points whose values files record.
        components: those of the field.
    """

    def tabulate(grid: Field, points: Field) -> tuple[Field, Field, Field]:
        return on_grid(grid), derivative(on_grid, grid), on_points(points)

    with blame_user_code(f"potential={code.name} has no derivative", "write it with jax.numpy"):
        tables = (jax.jit if components == 1 else jit_with_reliable_sums)(tabulate)(
            FIELD_GRID, _RECORDED_POINTS
        )
    values, slopes, recorded = (np.asarray(table, np.float32) for table in tables)
    _check_finite(code, "value", values)
    _check_finite(code, "derivative", slopes)

    values = values[..., np.abs(FIELD_GRID) <= _FINITE_UP_TO]
    table = hashlib.sha256(values.tobytes()).hexdigest()[:16]
    record = {
        "name": code.name,
        "checksum": code.with_checksum_of(table).checksum,
        # An odd part, however small, grows with the volume, so nothing is allowed for rounding.
        # A potential that rounding makes uneven is still sampled exactly.
        "even": np.array_equal(values, values[..., ::-1]),
        "values": [float(str(value)) for value in recorded],
    }
    if components > 1:
        record |= {COMPONENTS: components, "isotropic": _is_isotropic(code, components)}
    return Potential(record, code.function, table)


@functools.cache
def trial_directions(components: int) -> np.ndarray:
    """Return unit vectors, of shape (direction, N), along which an anisotropy is likely to show.

    They are the axes, the diagonals through 2, 3, ... of them, and a few at random.
    """
    axes = np.eye(components)
    at_random = np.random.RandomState(0).normal(size=(_RANDOM_DIRECTIONS, components))
    vectors = np.concatenate([axes, np.cumsum(axes, 0)[1:], at_random])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _check_takes_a_vector(code: Code, components: int) -> None:
    setting = f"potential={code.name}"
    with blame_user_code(f"{setting} cannot run", f"{_EXPECTED_FORM_FOR_VECTORS}, in pure JAX"):
        result = jax.jit(lambda phi: code.function(phi))(np.ones(components, np.float32))
        require_array(result, "the potential of a site")
    if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
        raise UserError(
            f"{setting} makes {result.dtype}{list(result.shape)} from float32[{components}]; "
            f"{_EXPECTED_FORM_FOR_VECTORS}"
        )


def _is_isotropic(code: Code, components: int) -> bool:
    """Whether a function depends on the length of a vector alone, as far as doubles can tell."""
    lengths = FIELD_GRID[(FIELD_GRID > 0) & (FIELD_GRID <= _FINITE_UP_TO)].astype(float)
    directions = trial_directions(components)
    vectors = lengths[:, None, None] * np.concatenate([directions, -directions])
    with jax.enable_x64(True):
        values = np.asarray(jit_with_reliable_sums(_at_each_site(code.function))(vectors))
    size_so_far = np.maximum.accumulate(np.abs(values).max(1))
    rounding = _ROUNDINGS_OF_ISOTROPY * np.finfo(values.dtype).eps * (1 + size_so_far)
    return bool((np.ptp(values, axis=1) <= rounding).all())


def _vetted_for_vectors(code: Code, components: int) -> Potential:
    """Check a user's function of a vector, and tabulate it along the `trial_directions`."""
    _check_takes_a_vector(code, components)
    directions = trial_directions(components).astype(np.float32)
    function = _at_each_site(code.function)

    def along_each_direction(lengths: Field) -> Field:
        return function(lengths[None, :, None] * directions[:, None, :])

    def in_one_direction_each(lengths: Field) -> Field:
        return function(lengths[:, None] * np.resize(directions[::-1], (len(lengths), components)))

    return _tabulated(code, along_each_direction, in_one_direction_each, components)


def as_potential(choice: Any, components: int = 1) -> Potential:
    """Make a `Potential` of a function, of a SOURCE:NAME, or of the record in a file."""
    if isinstance(choice, Mapping):
        potential = choice if isinstance(choice, Potential) else Potential(choice)
        if components_in(potential) == components:
            return potential
        raise UserError(
            f"potential={potential} was made for components={components_in(potential)}, not "
            f"{components}; give its function again"
        )
    code = load_code("potential", choice)
    with jax.core.eval_context():  # an action may be made inside a jitted function
        if components > 1:
            return _vetted_for_vectors(code, components)
        _check_elementwise(code)
        return _tabulated(code, code.function, code.function)
