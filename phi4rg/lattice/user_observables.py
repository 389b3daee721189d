"""A user's own observables. The function is vetted once, and then measured on every block."""

import contextlib
import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import REAL_SCALAR, FieldKind, Shape
from phi4rg.lattice.geometry import shape_of
from phi4rg.lattice.measure import user_observable_names
from phi4rg.numerics import jit_with_reliable_sums, users_precision
from phi4rg.plugins import Code, blame_user_code, program_text

_EXPECTED_FORM = (
    'it takes one field and returns a dict of real scalars, as in {"phi8": (phi**8).mean()}'
)
_VALID_NAME = re.compile(r"[^\s/]+( [^\s/]+)*")
_PROBE_SIZE = {2: 32, 3: 16, 4: 8}  # by dimension


class _Signature(NamedTuple):
    """What the function does with fields of one shape."""

    names: tuple[str, ...]
    traceable: bool


def _probe_field(shape: Shape) -> np.ndarray:
    return np.random.RandomState(0).normal(0.2, 0.8, shape).astype(np.float32)


class UserMeasure:
    """The function of the setting `measure`, applied to a batch of fields.

    It is compiled if JAX can trace it. Otherwise it gets NumPy arrays, one field at a time.
    """

    def __init__(self, code: Code, field: FieldKind = REAL_SCALAR) -> None:
        self.code = code
        self._field = field
        self._signatures: dict[Shape, _Signature] = {}
        self._compiled = jit_with_reliable_sums(jax.vmap(lambda phi: self._row(phi, jnp)))

    def names(self, shape: Shape) -> tuple[str, ...]:
        """Return what it measures on a lattice of this shape. A function that cannot is refused."""
        return self._signature(self._field.shape_on(shape)).names

    @users_precision()
    def __call__(self, fields: Any) -> Any:
        """Return an array (n, name) for a batch. A compiled result stays on its device."""
        if self._signature(fields.shape[1:]).traceable:
            with blame_user_code(f"measure={self.code.name} cannot run on a batch", _EXPECTED_FORM):
                return self._compiled(fields)
        return np.stack([self._row(np.array(phi)) for phi in np.asarray(fields)])

    @users_precision()
    def behaviour(self, shape: Shape) -> str:
        """Describe what it computes, for a checksum.

        A standard lattice is used if the function runs there, so that runs of all sizes agree.
        """
        dim = len(shape)
        with contextlib.suppress(UserError):
            standard_shape = shape_of(_PROBE_SIZE[dim], dim)
            self.names(standard_shape)
            shape = standard_shape
        probe = _probe_field(self._field.shape_on(shape))
        names, traceable = self._signature(probe.shape)
        if traceable:
            return f"{names}{program_text(functools.partial(self._row, numpy=jnp), probe)}"
        source = getattr(self.code.function, "__code__", None)
        bytecode = repr((source.co_code, source.co_consts, source.co_names)) if source else ""
        values = [f"{value:.5g}" for value in self._row(probe)]
        return re.sub(r"<code object .*?>", "", f"{names}{values}{bytecode}")

    def _call(self, phi: Any) -> Any:
        failure = f"measure={self.code.name} cannot run on a field of {phi.shape}"
        with blame_user_code(failure, _EXPECTED_FORM):
            return self.code.function(phi)

    def _checked_names(self, result: Any) -> tuple[str, ...]:
        """Return the names in a result, which must be a dict of real scalars."""
        returns = f"measure={self.code.name} returns"
        if not isinstance(result, Mapping) or not result:
            kind = "an empty dict" if isinstance(result, Mapping) else "no dict"
            raise UserError(f"{returns} {kind}; {_EXPECTED_FORM}")
        for name, value in result.items():
            if not (isinstance(name, str) and _VALID_NAME.fullmatch(name)):
                raise UserError(f"{returns} the key {name!r}; name it with text that has no slash")
            if not user_observable_names([name]):
                raise UserError(f"{returns} {name}, a name that phi4rg keeps for itself; rename it")
            with blame_user_code(f"{returns} no number as {name}", _EXPECTED_FORM):
                array = value if hasattr(value, "dtype") else np.asarray(value)
            if array.shape or array.dtype.kind not in "biuf":
                raise UserError(
                    f"{returns} {array.dtype}{list(array.shape)} as {name}; {_EXPECTED_FORM}"
                )
        return tuple(result)

    @users_precision()
    def _signature(self, shape: Shape) -> _Signature:
        if shape not in self._signatures:
            traced_results: list[Any] = []
            with contextlib.suppress(UserError):
                abstract_field = jax.ShapeDtypeStruct(shape, np.float32)
                jax.eval_shape(lambda phi: traced_results.append(self._call(phi)), abstract_field)
            result = traced_results[0] if traced_results else self._call(_probe_field(shape))
            self._signatures[shape] = _Signature(self._checked_names(result), bool(traced_results))
        return self._signatures[shape]

    def _row(self, phi: Any, numpy: Any = np) -> Any:
        """Return the observables of one field as a vector. `numpy` is np, or jnp when tracing."""
        result = self._call(phi)
        names = self._signature(phi.shape).names
        if set(self._checked_names(result)) != set(names):
            raise UserError(
                f"measure={self.code.name} returns {', '.join(result)} for one field and "
                f"{', '.join(names)} for another; return the same names for all"
            )
        with np.errstate(over="ignore"):  # the verdict reports what does not fit into float32
            return numpy.stack([numpy.asarray(result[name], np.float32) for name in names])
