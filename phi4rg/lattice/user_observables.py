"""A user's own observables: vetted once, then measured on every block."""

import contextlib
import functools
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import Shape, shape_of
from phi4rg.lattice.measure import user_observable_names
from phi4rg.plugins import Code, blame_user_code, program_text

_FORM = 'it takes one field and returns a dict of real scalars, as in {"phi8": (phi**8).mean()}'
_NAME = re.compile(r"[^\s/]+( [^\s/]+)*")
_PROBE_L = {2: 32, 3: 16, 4: 8}


def _probe(shape: Shape) -> np.ndarray:
    return np.random.RandomState(0).normal(0.2, 0.8, shape).astype(np.float32)


class UserMeasure:
    """`code.function(phi)`. It is compiled if JAX can trace it, and else run field by field."""

    def __init__(self, code: Code) -> None:
        self.code, self._known = code, dict[Shape, tuple[tuple[str, ...], bool]]()
        self._compiled = jax.jit(jax.vmap(lambda phi: self._row(phi, jnp)))

    def _call(self, phi: Any) -> Any:
        with blame_user_code(
            f"measure={self.code.name} cannot run on a field of {phi.shape}", _FORM
        ):
            return self.code.function(phi)

    def _checked(self, found: Any) -> tuple[str, ...]:
        what = f"measure={self.code.name} returns"
        if not isinstance(found, Mapping) or not found:
            kind = "an empty dict" if isinstance(found, Mapping) else "no dict"
            raise UserError(f"{what} {kind}; {_FORM}")
        for name, x in found.items():
            if not (isinstance(name, str) and _NAME.fullmatch(name)):
                raise UserError(f"{what} the key {name!r}; name it with text that has no slash")
            if not user_observable_names([name]):
                raise UserError(f"{what} {name}, a name that phi4rg keeps for itself; rename it")
            with blame_user_code(f"{what} no number as {name}", _FORM):
                x = x if hasattr(x, "dtype") else np.asarray(x)
            if x.shape or x.dtype.kind not in "biuf":
                raise UserError(f"{what} {x.dtype}{list(x.shape)} as {name}; {_FORM}")
        return tuple(found)

    def _learn(self, shape: Shape) -> tuple[tuple[str, ...], bool]:
        """The names at this shape, and whether JAX can trace the function."""
        if shape not in self._known:
            found: list[Any] = []
            with contextlib.suppress(UserError):
                field = jax.ShapeDtypeStruct(shape, np.float32)
                jax.eval_shape(lambda phi: found.append(self._call(phi)), field)
            names = self._checked(found[0] if found else self._call(_probe(shape)))
            self._known[shape] = names, bool(found)
        return self._known[shape]

    def names(self, shape: Shape) -> tuple[str, ...]:
        """What it measures on fields of this shape. A function that cannot is refused."""
        return self._learn(shape)[0]

    def _row(self, phi: Any, xp: Any = np) -> Any:
        found, names = self._call(phi), self.names(phi.shape)
        if set(self._checked(found)) != set(names):
            raise UserError(
                f"measure={self.code.name} returns {', '.join(found)} for one field and "
                f"{', '.join(names)} for another; return the same names for all"
            )
        return xp.stack([xp.asarray(found[name], np.float32) for name in names])

    def __call__(self, fields: Any) -> Any:
        """A row of `names` for each field; a compiled one stays on its device."""
        if self._learn(fields.shape[1:])[1]:
            with blame_user_code(f"measure={self.code.name} cannot run on a batch", _FORM):
                return self._compiled(fields)
        return np.stack([self._row(np.array(phi)) for phi in np.asarray(fields)])

    def behaviour(self, shape: Shape) -> str:
        """What it computes, as text: on a lattice that every size shares, if it runs there."""
        with contextlib.suppress(UserError):
            self.names(common := shape_of(_PROBE_L[len(shape)], len(shape)))
            shape = common
        (names, traced), probe = self._learn(shape), _probe(shape)
        if traced:
            return f"{names}{program_text(functools.partial(self._row, xp=jnp), probe)}"
        source = getattr(self.code.function, "__code__", None)
        text = repr((source.co_code, source.co_consts, source.co_names)) if source else ""
        values = [f"{x:.5g}" for x in self._row(probe)]
        return re.sub(r"<code object .*?>", "", f"{names}{values}{text}")
