"""A user's own term in the action of each site. It is vetted once, and known by its values."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Field
from phi4rg.plugins import Code, blame_user_code, load_code, require_array
from phi4rg.switch import replaceable

# Field values from -100 to 100 on which potentials are searched. They are closest near 0.
FIELD_GRID = np.sinh(np.arange(-2000, 2001) * 0.00265).astype(np.float32)
_FINITE_UP_TO = 8.0  # a potential must be finite for |phi| up to this
_RECORDED_POINTS = np.linspace(-2.9, 3.1, 24, dtype=np.float32)  # files hold its values here
_EXPECTED_FORM = "a potential takes an array of field values, and returns one real number for each"


class Potential(dict[str, Any]):
    """A user's `function(phi)`, which is also the dict that files record of it.

    The dict holds `name`, `checksum`, `even` and `values`. `table` is a checksum of the function's
    values alone. A potential that comes from a file has no function, since opening a file never
    imports code.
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

    def __call__(self, phi: Field) -> Field:
        if self.function is None:
            raise UserError(
                f"this action has potential={self['name']}, and no file is trusted to import "
                "code; give that potential yourself"
            )
        return evaluate_potential(self.function, phi)

    def by_values(self) -> "Potential":
        """Return the same term, with a checksum that ignores the rest of the user's file."""
        return Potential(self | {"checksum": self.table}, self.function, self.table)

    def slope(self, phi: Field) -> Field:
        """Return the first derivative at each site."""
        return derivative(self, phi)

    def curvature(self, phi: Field) -> Field:
        """Return the second derivative at each site."""
        return derivative(self.slope, phi)


@replaceable
def evaluate_potential(function: Callable[[Field], Field], phi: Field) -> Field:
    """Return a user's function at each site, with the shape and the precision of phi."""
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
            f"{together.dtype}{list(together.shape)}; {_EXPECTED_FORM}"
        )
    fix = "each value must depend on its own site alone (kappa and hop2 couple sites)"
    with blame_user_code(f"{setting} is not elementwise", fix):
        one_by_one = jax.jit(jax.vmap(code.function))(shuffled.reshape(-1, 1, 1))
    if not np.allclose(one_by_one.ravel(), together.ravel(), 1e-4, 1e-6, equal_nan=True):
        raise UserError(f"{setting} is not elementwise; {fix}")


def _check_finite(code: Code, what: str, on_grid: np.ndarray) -> None:
    broken_at = FIELD_GRID[(np.abs(FIELD_GRID) <= _FINITE_UP_TO) & ~np.isfinite(on_grid)]
    if len(broken_at):
        raise UserError(
            f"potential={code.name} is not finite: its {what} at phi="
            f"{broken_at[np.abs(broken_at).argmin()]:.3g} is no number; make it smooth and finite "
            f"for |phi| up to {_FINITE_UP_TO:g} at least"
        )


def _vetted(code: Code) -> Potential:
    """Check a user's function, and tabulate it."""

    def tabulate(grid: Field, points: Field) -> tuple[Field, Field, Field]:
        return code.function(grid), derivative(code.function, grid), code.function(points)

    _check_elementwise(code)
    with blame_user_code(f"potential={code.name} has no derivative", "write it with jax.numpy"):
        tables = jax.jit(tabulate)(FIELD_GRID, _RECORDED_POINTS)
    values, slopes, recorded = (np.asarray(table, np.float32) for table in tables)
    _check_finite(code, "value", values)
    _check_finite(code, "derivative", slopes)

    values = values[np.abs(FIELD_GRID) <= _FINITE_UP_TO]
    table = hashlib.sha256(values.tobytes()).hexdigest()[:16]
    record = {
        "name": code.name,
        "checksum": code.with_checksum_of(table).checksum,
        # An odd part, however small, grows with the volume, so nothing is allowed for rounding.
        # A potential that rounding makes uneven is still sampled exactly.
        "even": np.array_equal(values, values[::-1]),
        "values": [float(str(value)) for value in recorded],
    }
    return Potential(record, code.function, table)


def as_potential(choice: Any) -> Potential:
    """Make a `Potential` of a function, of a SOURCE:NAME, or of the record in a file."""
    if isinstance(choice, Potential):
        return choice
    if isinstance(choice, Mapping):
        return Potential(choice)
    code = load_code("potential", choice)
    with jax.core.eval_context():  # an action may be made inside a jitted function
        return _vetted(code)
