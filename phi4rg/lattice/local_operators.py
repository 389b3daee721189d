"""A user's local operator, such as phi^2, and the correlator of its time slices."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from phi4rg.lattice.fields import Shape
from phi4rg.lattice.slices import correlator_names

_MEAN_SUFFIX = "/mean"  # no name of a user's has a slash


@dataclasses.dataclass(frozen=True)
class LocalOperator:
    """Marks a result of `measure` as an operator O(x), whose correlator and mass are wanted.

        C(t) = sum_s <slice_s slice_{s+t}> / V,    slice_t = the sum of O(x) at the time t

    Args:
        values: O(x) at every site, of shape (L, ..., L, T).

    Example:
        def mine(phi):
            return {"phi2": phi4rg.LocalOperator(phi**2)}
    """

    values: Any


def operator_mean_name(operator: str) -> str:
    """Return the name of the column that holds an operator's mean over each field."""
    return operator + _MEAN_SUFFIX


def operator_column_names(operator: str, shape: Shape) -> tuple[str, ...]:
    """Return the names of the entries of `operator_row`."""
    return (operator_mean_name(operator), *correlator_names(shape, operator))


def is_operator_column(name: str) -> bool:
    """Whether a column is one of `operator_column_names`."""
    return "/" in name


def operators_among(column_names: Iterable[str]) -> list[str]:
    """Return the names of the operators that these columns hold."""
    return [x.removesuffix(_MEAN_SUFFIX) for x in column_names if x.endswith(_MEAN_SUFFIX)]


def operator_row(values: Any, numpy: Any) -> Any:
    """Return an operator's mean over one field, and then C(0) to C(T/2) of O(x) less that mean.

    With the mean left in, single precision would round the connected part away.

    Args:
        values: O(x), of shape (L, ..., L, T).
        numpy: NumPy, or `jax.numpy` when tracing.
    """
    extent = values.shape[-1]
    first_mean = values.mean()
    slices = (values - first_mean).reshape(-1, extent).sum(0)
    remainder = slices.mean()
    mean = first_mean + remainder * (extent / math.prod(values.shape))
    power = abs(numpy.fft.rfft(slices - remainder)) ** 2
    correlator = numpy.fft.irfft(power, extent)[: extent // 2 + 1] / math.prod(values.shape)
    return numpy.concatenate([mean[None], correlator]).astype(values.dtype)
