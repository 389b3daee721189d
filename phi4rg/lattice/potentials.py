"""A user's own term in the action of each site: vetted once, and known by its values."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import Field
from phi4rg.plugins import Code, blame_user_code, load_code

# Field values up to 100, closest where fields usually lie, and symmetric about 0.
GRID = np.sinh(np.arange(-2000, 2001) * 0.00265).astype(np.float32)
_FINITE_WITHIN = 8.0
_PROBES = np.linspace(-2.9, 3.1, 24, dtype=np.float32)
_FORM = "a potential takes an array of field values, and returns one real number for each"


class Potential(dict[str, Any]):
    """`function(phi)`. As a dict it is what files record: `name`, `checksum`, `even`, `values`.

    One that comes from a file has no function, since opening a file imports nothing.
    """

    def __init__(self, record: Mapping[str, Any], function: Any = None, table: str = "") -> None:
        super().__init__(record)
        self.function, self.table = function, table

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self.table)

    def __eq__(self, other: object) -> bool:
        """A function that reads a global may have changed, and must then be compiled again."""
        if not isinstance(other, Potential):
            return super().__eq__(other)
        return (self.function, self.table) == (other.function, other.table) and dict(self) == other

    def __repr__(self) -> str:
        return str(self["name"])

    def __call__(self, phi: Field) -> Field:
        if self.function is None:
            raise UserError(
                f"this action has potential={self['name']}, and no file is trusted to import "
                "code; give that potential yourself"
            )
        return self.function(phi).astype(phi.dtype)

    def by_values(self) -> "Potential":
        """The same term, whose checksum does not change with the rest of its file."""
        return Potential(self | {"checksum": self.table}, self.function, self.table)

    def slope(self, phi: Field) -> Field:
        """The derivative."""
        return derivative(self, phi)

    def curvature(self, phi: Field) -> Field:
        """The second derivative."""
        return derivative(self.slope, phi)


def derivative(function: Callable[[Field], Field], phi: Field) -> Field:
    """That of an elementwise function, by forward-mode autodiff."""
    return jax.jvp(function, (phi,), (jnp.ones_like(phi),))[1]


def _check_elementwise(code: Code) -> None:
    what, sample = f"potential={code.name}", _PROBES[np.arange(24) * 7 % 24].reshape(4, 6)
    with blame_user_code(f"{what} cannot run", f"{_FORM}, in pure JAX"):
        together = jax.jit(lambda x: code.function(x))(sample)
    fix = "each value must depend on its own site alone (kappa and hop2 couple sites)"
    if jnp.shape(together) != sample.shape or not jnp.issubdtype(together.dtype, jnp.floating):
        raise UserError(
            f"{what} is not elementwise: from float32{list(sample.shape)} it makes "
            f"{together.dtype}{list(together.shape)}; {_FORM}"
        )
    with blame_user_code(f"{what} is not elementwise", fix):
        alone = jax.jit(jax.vmap(code.function))(sample.reshape(-1, 1, 1))
    if not np.allclose(alone.ravel(), together.ravel(), 1e-4, 1e-6, equal_nan=True):
        raise UserError(f"{what} is not elementwise; {fix}")


def _vetted(code: Code) -> Potential:
    def tables(grid: Field, probes: Field) -> tuple[Field, Field, Field]:
        return code.function(grid), derivative(code.function, grid), code.function(probes)

    _check_elementwise(code)
    with blame_user_code(f"potential={code.name} has no derivative", "write it with jax.numpy"):
        value, slope, probed = (np.asarray(x, np.float32) for x in jax.jit(tables)(GRID, _PROBES))
    near = np.abs(GRID) <= _FINITE_WITHIN
    for what, heights in (("value", value), ("derivative", slope)):
        if len(wrong := GRID[near & ~np.isfinite(heights)]):
            raise UserError(
                f"potential={code.name} is not finite: its {what} at phi="
                f"{wrong[np.abs(wrong).argmin()]:.3g} is no number; make it smooth and finite "
                f"for |phi| up to {_FINITE_WITHIN:g} at least"
            )
    # An odd part, however small, grows with the volume; so nothing is allowed for rounding.
    # What rounding makes uneven is still sampled exactly.
    even = np.array_equal(value[near], value[near][::-1])
    table = hashlib.sha256(value[near].tobytes()).hexdigest()[:16]
    record = {"name": code.name, "checksum": code.with_checksum_of(table).checksum, "even": even}
    return Potential(record | {"values": [float(str(x)) for x in probed]}, code.function, table)


def as_potential(choice: Any) -> Potential:
    """A function or SOURCE:NAME once it is known to be usable, or what a file recorded of one."""
    if isinstance(choice, Mapping):
        return choice if isinstance(choice, Potential) else Potential(choice)
    code = load_code("potential", choice)
    with jax.core.eval_context():  # an action may be made inside a jitted function
        return _vetted(code)
