"""Checking the dimension of stored fields against the one that the user asks for."""

from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import DIMENSIONS

_DEFAULT_DIM = 2


def agreed_dimension(path: Path, *, in_file: float | None, requested: int | None) -> int:
    """Return the dimension of a file's fields, and refuse the file if another was requested.

    Args:
        path: the file, for the message.
        in_file: the dimension that the file states, if it does.
        requested: the dimension that the user gave, if any.
    """
    expected = requested or _DEFAULT_DIM
    dim = expected if in_file is None else in_file
    if dim not in DIMENSIONS or requested not in (None, dim):
        raise UserError(f"{path} has dim={dim:g}, not dim={expected}; give that, or other fields")
    return int(dim)
