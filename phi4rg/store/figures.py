"""Figure files."""

from pathlib import Path
from typing import Any

from phi4rg.store.files import replacing


def save_figure(figure: Any, path: Path) -> None:
    """Write a Matplotlib figure as a PNG, atomically."""
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110, metadata={"Software": None})
