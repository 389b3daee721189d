"""Writing figures."""

from pathlib import Path
from typing import Any

from phi4rg.store.files import atomic_write

_DOTS_PER_INCH = 110  # for reading on a screen


def save_figure(figure: Any, path: Path) -> None:
    """Write a Matplotlib figure as a PNG, atomically."""
    # Matplotlib's version is left out, so that equal figures give equal files.
    with atomic_write(path) as scratch:
        figure.savefig(scratch, dpi=_DOTS_PER_INCH, metadata={"Software": None})
