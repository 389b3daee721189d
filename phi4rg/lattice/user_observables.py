"""A user's own observables. The function is vetted once, and then measured on every block."""

import collections
import contextlib
import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.array_entries import entry_names
from phi4rg.lattice.fields import REAL_SCALAR, FieldKind, Shape
from phi4rg.lattice.geometry import shape_of
from phi4rg.lattice.local_operators import (
    LocalOperator,
    operator_column_names,
    operator_mean_name,
    operator_row,
)
from phi4rg.lattice.measure import user_observable_names
from phi4rg.numerics import jit_with_reliable_sums, users_precision
from phi4rg.plugins import Code, blame_user_code, program_text

_EXPECTED_FORM = (
    'it takes one field and returns a dict of real numbers or arrays, as in {"phi8": '
    "(phi**8).mean()}"
)
_VALID_NAME = re.compile(r"[^\s/]+( [^\s/]+)*")
# Each entry of an array gets an error analysis of its own, which takes some milliseconds.
_MOST_ENTRIES = 2**14
_PROBE_SIZE = {2: 32, 3: 16, 4: 8}  # by dimension


class _Signature(NamedTuple):
    """What the function does with fields of one shape.

    Attributes:
        columns: for each key of its result, the names of the columns that store it.
        traceable: whether JAX can compile it.
    """

    columns: dict[str, tuple[str, ...]]
    traceable: bool

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for names in self.columns.values() for name in names)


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
        signature = self._signature(probe.shape)
        names = signature.names
        if signature.traceable:
            return f"{names}{program_text(functools.partial(self._row, numpy=jnp), probe)}"
        source = getattr(self.code.function, "__code__", None)
        bytecode = repr((source.co_code, source.co_consts, source.co_names)) if source else ""
        values = [f"{value:.5g}" for value in self._row(probe)]
        return re.sub(r"<code object .*?>", "", f"{names}{values}{bytecode}")

    def _call(self, phi: Any) -> Any:
        failure = f"measure={self.code.name} cannot run on a field of {phi.shape}"
        with blame_user_code(failure, _EXPECTED_FORM):
            return self.code.function(phi)

    def _checked_columns(self, result: Any, shape: Shape) -> dict[str, tuple[str, ...]]:
        """Return the columns that store each entry of the result for a field of this shape."""
        returns = f"measure={self.code.name} returns"
        if not isinstance(result, Mapping) or not result:
            kind = "an empty dict" if isinstance(result, Mapping) else "no dict"
            raise UserError(f"{returns} {kind}; {_EXPECTED_FORM}")
        lattice_shape = shape[: len(shape) - len(self._field.site_shape)]
        columns = {name: self._columns_of(name, result[name], lattice_shape) for name in result}
        masses = [f"mass_{name}" for name in result if isinstance(result[name], LocalOperator)]
        uses = collections.Counter([*masses, *(x for names in columns.values() for x in names)])
        name, count = uses.most_common(1)[0]
        if count > 1:
            raise UserError(f"{returns} two results that would be stored as {name}; rename one")
        return columns

    def _columns_of(self, name: Any, value: Any, lattice_shape: Shape) -> tuple[str, ...]:
        """Return the names of the columns that store one real number, array or operator."""
        returns = f"measure={self.code.name} returns"
        if not (isinstance(name, str) and _VALID_NAME.fullmatch(name)):
            raise UserError(f"{returns} the key {name!r}; name it with text that has no slash")
        is_operator = isinstance(value, LocalOperator)
        stored_names = [f"mass_{name}", operator_mean_name(name)] if is_operator else [name]
        if user_observable_names(stored_names) != stored_names:
            raise UserError(f"{returns} {name}, a name that phi4rg keeps for itself; rename it")
        with blame_user_code(f"{returns} no number as {name}", _EXPECTED_FORM):
            array = value.values if is_operator else value
            array = array if hasattr(array, "dtype") else np.asarray(array)
        wrong_result = f"{returns} {array.dtype}{list(array.shape)} as {name}"
        if array.dtype.kind not in "biuf" or array.size == 0:
            raise UserError(f"{wrong_result}; {_EXPECTED_FORM}")
        if is_operator and array.shape != lattice_shape:
            raise UserError(
                f"{wrong_result}; a LocalOperator has one number at each site, in the lattice's "
                f"shape {lattice_shape}"
            )
        if is_operator:
            return operator_column_names(name, lattice_shape)
        if array.size > _MOST_ENTRIES:
            raise UserError(
                f"{wrong_result}, which is over {_MOST_ENTRIES} entries; average or bin it, or for "
                "the correlator of a value at each site, return phi4rg.LocalOperator(values)"
            )
        return tuple(entry_names(name, array.shape))

    @users_precision()
    def _signature(self, shape: Shape) -> _Signature:
        if shape not in self._signatures:
            traced_results: list[Any] = []
            with contextlib.suppress(UserError):
                abstract_field = jax.ShapeDtypeStruct(shape, np.float32)
                jax.eval_shape(lambda phi: traced_results.append(self._call(phi)), abstract_field)
            result = traced_results[0] if traced_results else self._call(_probe_field(shape))
            columns = self._checked_columns(result, shape)
            self._signatures[shape] = _Signature(columns, bool(traced_results))
        return self._signatures[shape]

    def _row(self, phi: Any, numpy: Any = np) -> Any:
        """Return the observables of one field as a vector. `numpy` is np, or jnp when tracing."""
        result = self._call(phi)
        expected = self._signature(phi.shape).columns
        columns = self._checked_columns(result, phi.shape)
        if columns.keys() != expected.keys():
            raise UserError(
                f"measure={self.code.name} returns {', '.join(result)} for one field and "
                f"{', '.join(expected)} for another; return the same names for all"
            )
        if changed := [name for name in expected if columns[name] != expected[name]]:
            raise UserError(
                f"measure={self.code.name} returns {changed[0]} with a shape that changes from "
                "field to field; give it a fixed one, as with fixed bins for a histogram"
            )
        with np.errstate(over="ignore"):  # the verdict reports what does not fit into float32
            parts = [_as_columns(result[name], numpy) for name in expected]
        return numpy.hstack(parts) if any(part.ndim for part in parts) else numpy.stack(parts)


def _as_columns(value: Any, numpy: Any) -> Any:
    """Return one entry of a result as a number, or as a vector with a value for each column."""
    if isinstance(value, LocalOperator):
        return operator_row(numpy.asarray(value.values, np.float32), numpy)
    array = numpy.asarray(value, np.float32)
    return array.ravel() if array.ndim else array
