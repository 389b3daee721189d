"""Checking the dimension and the components of stored fields against what the user asks for."""

from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import MOST_COMPONENTS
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


def agreed_components(path: Path, *, in_file: float | None, requested: int | None) -> int:
    """Return the number of components of a file's fields. See `agreed_dimension`."""
    components = (requested or 1) if in_file is None else in_file
    if components not in range(1, MOST_COMPONENTS + 1):
        raise UserError(
            f"{path} would have components={components:g}; give a whole number from 1 to "
            f"{MOST_COMPONENTS}"
        )
    if requested not in (None, components):
        raise UserError(
            f"{path} has components={components:g}, not components={requested}; give that, or "
            "other fields"
        )
    return int(components)
