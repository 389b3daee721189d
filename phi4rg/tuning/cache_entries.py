"""Where the cache keeps what was measured or trained for a theory."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from phi4rg import __version__
from phi4rg.backend import cache_folder
from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COMPONENTS, COUPLINGS, POTENTIAL, format_couplings
from phi4rg.settings.request import Request, digest
from phi4rg.store.documents import FORMAT, read_document, write_document
from phi4rg.store.locks import locked


def cached_family(request: Request) -> dict[str, Any]:
    """Return the theory as the cache knows it: by its values, less the noise of a conversion."""
    family: dict[str, Any] = {
        name: float(f"{value:.12g}") for name, value in request.family.items() if name in COUPLINGS
    }
    if request.settings.components > 1:
        family[COMPONENTS] = request.settings.components
    if request.potential:
        family[POTENTIAL] = request.potential.by_values()
    return family


def cache_entry(request: Request, kind: str, depends_on: dict[str, Any]) -> Path:
    """Return the folder of one ladder, model or other result, which need not exist."""
    settings = request.settings
    theory = "-".join(
        f"{name}{value.table if name == POTENTIAL else value}"
        for name, value in cached_family(request).items()
    )
    if not settings.fast:  # other rounding would give another result for the same seed
        depends_on = depends_on | {"fast": False}
    version = digest([depends_on, __version__, FORMAT])
    return cache_folder(settings.cache) / f"{kind}-{settings.dim}d-{theory}-{version}"


def prepare_to_write(request: Request, entry: Path, what: str) -> None:
    """Make the folder of a missing entry, or refuse. A cache that lacks nothing is only read."""
    try:
        entry.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=entry).close()
    except OSError as error:
        raise UserError(
            f"cache={cache_folder(request.settings.cache)} lacks {what} for "
            f"{format_couplings(request.family)}, and cannot be written ({error.strerror}); give "
            "another cache, such as a copy of this one"
        ) from error


def cached_document(
    request: Request, path: Path, what: str, measure: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """Return the entries of a file in the cache. If it is missing, `measure()` gives them first.

    `what` is what messages call the file's content, such as "the ladder".
    """
    if not path.exists():
        prepare_to_write(request, path.parent, what)
        with locked(path.parent, wait=True):
            if not path.exists():  # another process may have made it while this one waited
                write_document(path, measure())
    return read_document(path, f"a file with {what}")
