"""log, exp, sine and cosine, mostly for arguments of a known range, to single precision.

XLA's own handle every special case, at two to four times the cost, in the innermost loops.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Values = Float[Array, "..."]

_MANTISSA_BITS = 23
_BITS_OF_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))


def _horner(coefficients: Sequence[float], x: Values) -> Values:
    """Evaluate a polynomial, whose constant comes first."""
    total = x * float(coefficients[-1])
    for coefficient in coefficients[-2:0:-1]:
        total = (total + float(coefficient)) * x
    return total + float(coefficients[0])


def _fit(function: Callable[[float], float], low: float, high: float, degree: int) -> list[float]:
    """Return the coefficients of the polynomial that interpolates at the Chebyshev points."""
    fitted = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, (low, high))
    return fitted.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


_POWER_OF_TWO = [1.0, *_fit(lambda x: (2**x - 1) / x, -0.5, 0.501, 4)]
_SINE = _fit(lambda x: math.sin(math.pi * x**0.5) / x**0.5, 0, 0.25, 4)
_LOG = _fit(lambda x: math.log1p(x) / x, 0.5**0.5 - 1, 2**0.5 - 1, 7)


def _bits_of(x: Values) -> Array:
    return jax.lax.bitcast_convert_type(x, jnp.int32)


def _from_bits(bits: Array) -> Values:
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


def log(x: Values) -> Values:
    """Return log x of a positive, normal float32, as exponent log 2 + log(1 + rest)."""
    exponent = (_bits_of(x) - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    rest = _from_bits(_bits_of(x) - (exponent << _MANTISSA_BITS)) - 1
    return exponent.astype(jnp.float32) * math.log(2) + rest * _horner(_LOG, rest)


def exp2(x: Values) -> Values:
    """Return 2^x of a float32 between -125 and 125. JAX cannot differentiate it."""
    whole = jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    # This sum leaves the whole number in the low bits, from where it is shifted into the exponent.
    exponent = _bits_of(whole + 1.5 * 2**_MANTISSA_BITS) << _MANTISSA_BITS
    return _from_bits(_bits_of(_horner(_POWER_OF_TWO, x - whole)) + exponent)


def sin_pi(x: Values) -> Values:
    """Return sin(pi x), for x between -1/2 and 1/2."""
    return x * _horner(_SINE, x * x)


def _half_turns(angle: Values) -> tuple[Values, Values]:
    """Write angle = pi (n + rest), with |rest| <= 1/2. Returns (-1)^n and the rest."""
    in_half_turns = angle * (1 / math.pi)
    whole = jax.lax.round(in_half_turns, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    whole_modulo_two = whole - 2 * jnp.floor(whole * 0.5)
    return 1 - 2 * whole_modulo_two, in_half_turns - whole


@jax.custom_jvp
def sin(angle: Values) -> Values:
    """Return the sine of any float32, about as precisely as the angle itself is rounded."""
    sign, rest = _half_turns(angle)
    return sign * jnp.clip(sin_pi(rest), -1, 1)


@jax.custom_jvp
def cos(angle: Values) -> Values:
    """Return the cosine in the same way. The half angle makes it exactly 1 at 0."""
    sign, rest = _half_turns(angle)
    return sign * (1 - 2 * sin_pi(rest * 0.5) ** 2)


sin.defjvps(lambda tangent, _, angle: tangent * cos(angle))
cos.defjvps(lambda tangent, _, angle: -tangent * sin(angle))
