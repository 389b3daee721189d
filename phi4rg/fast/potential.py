"""A user's potential, with polynomials in place of its sines and cosines.

On a CPU, XLA computes those two by calling the C library for one site at a time. No loop that holds
such a call is vectorized, which makes a whole sweep several times slower.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from phi4rg.fast import elementary
from phi4rg.fast.compiler import on_cpu
from phi4rg.lattice.fields import Field

# By the name of the JAX operation that they replace.
_REPLACEMENTS = {"sin": elementary.sin, "cos": elementary.cos}


def _is_replaced(operation: Any) -> bool:
    return operation.primitive.name in _REPLACEMENTS and operation.invars[0].aval.dtype == "float32"


def _run_with_replacements(program: Any, phi: Field) -> Field:
    """Carry out the operations of a traced function one by one."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, phi], strict=True))

    def value_of(variable: Any) -> Any:
        is_literal = hasattr(variable, "val")
        return variable.val if is_literal else values[variable]

    for operation in jaxpr.eqns:
        primitive = operation.primitive
        arguments = map(value_of, operation.invars)
        if _is_replaced(operation):
            result = _REPLACEMENTS[primitive.name](*arguments)
        else:
            result = primitive.bind(*arguments, **operation.params)
        results = result if primitive.multiple_results else [result]
        values.update(zip(operation.outvars, results, strict=True))
    return jnp.asarray(value_of(jaxpr.outvars[0]))


def evaluate_potential(function: Callable[[Field], Field], phi: Field) -> Field:
    """Evaluate a potential that has a sine or a cosine outside any inner `jax.jit`."""
    if not on_cpu():
        return NotImplemented
    # The lambda makes JAX trace the function anew, in case a global that it reads has changed.
    program = jax.make_jaxpr(lambda values: function(values))(phi)
    operations = program.jaxpr.eqns
    # `primitive.bind` cannot run a function with a hand-written derivative, such as `jax.nn.relu`.
    has_custom_derivative = any("call_jaxpr" in operation.params for operation in operations)
    if has_custom_derivative or not any(map(_is_replaced, operations)):
        return NotImplemented
    return _run_with_replacements(program, phi).astype(phi.dtype)
