"""Stopping a run whose fields have become NaN or huge, before any of them is stored or yielded.

The package's own samplers reject such a step. A user's sampler or upscaler may not. Every field is
measured anyway, so the check looks only at its measurements, and costs nothing on the device.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import MAX_FIELD_VALUE, Shape
from phi4rg.lattice.fixed_magnetization import LARGEST_MAGNETIZATION_ERROR, MAGNETIZATION_ERROR
from phi4rg.samplers.trajectory import Info

_AFTER_MENDING = "mend it, and start again with another out"


def refuse_spoilt_fields(columns: Mapping[str, Any], shape: Shape, sampler_name: str) -> None:
    """Raise a `UserError` that names the culprit, if any of some new fields is unusable.

    Args:
        columns: the measurements of the fields by name, each an array with an entry for each field.
        shape: that of the lattice.
        sampler_name: what the user called the sampler that updated them last.
    """
    largest_phi6 = MAX_FIELD_VALUE**6 / math.prod(shape)  # a single such site gives this mean
    is_spoilt = ~(np.asarray(columns["phi6"]) <= largest_phi6)  # written so that NaN counts
    values = f"NaN, infinite or huge values at L={shape[0]}"
    if is_spoilt.any() and _proposal_was_spoilt(columns, is_spoilt):
        raise UserError(
            f"the model proposed {values}; check the roots, or give another model or upscaler and "
            "another out"
        )
    if is_spoilt.any():
        raise UserError(
            f"sampler={sampler_name} returned a field with {values}. It must reject such a step, "
            f"and return the old field; {_AFTER_MENDING}"
        )
    missed = np.abs(columns.get(MAGNETIZATION_ERROR, 0)).max()
    if missed > LARGEST_MAGNETIZATION_ERROR:
        raise UserError(
            f"sampler={sampler_name} changed the magnetization by {missed:.2g} at L={shape[0]}, "
            f"which is held fixed. It must keep the sum of phi; {_AFTER_MENDING}"
        )
    for name in Info._fields:
        if name in columns and not np.isfinite(columns[name]).all():
            raise UserError(
                f"sampler={sampler_name} reported NaN or infinity as its {name} at L={shape[0]}. "
                f"A step that fails has the acceptance 0; {_AFTER_MENDING}"
            )


def _proposal_was_spoilt(columns: Mapping[str, Any], is_spoilt: np.ndarray) -> bool:
    """Tell whether these fields were unusable before their sweeps, which their weights show."""
    return "log_w" in columns and not np.isfinite(np.asarray(columns["log_w"])[is_spoilt]).all()
