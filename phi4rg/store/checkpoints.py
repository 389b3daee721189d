"""The checkpoint of a training. At every moment its folder holds one whole checkpoint."""

import shutil
from pathlib import Path
from typing import Any

from phi4rg.errors import UserError
from phi4rg.store.cards import folder_checksum
from phi4rg.store.documents import read_document, reporting_bad_entries, write_document
from phi4rg.store.weights import restore_tree, save_tree

_INDEX = "checkpoint.json"
_DESCRIPTION = "a training checkpoint"


def save_checkpoint(folder: Path, step: int, tree: Any, progress: dict[str, Any]) -> None:
    """Replace the checkpoint by this pytree of arrays, with `progress` as JSON beside it."""
    current = folder / f"step-{step:09d}"
    for half_written in list(folder.glob(f"{current.name}*")):
        shutil.rmtree(half_written)
    checksum = save_tree(current, tree)
    index = {"folder": current.name, "files_checksum": checksum, "progress": progress}
    write_document(folder / _INDEX, index)
    for path in list(folder.glob("step-*")):
        if path != current:
            shutil.rmtree(path)


def load_checkpoint(folder: Path, like: Any) -> tuple[Any, dict[str, Any]] | None:
    """Return the tree and the progress of the last `save_checkpoint`, or None if there was none."""
    if not (folder / _INDEX).exists():
        return None
    index = read_document(folder / _INDEX, _DESCRIPTION)
    with reporting_bad_entries(folder / _INDEX, _DESCRIPTION):
        current = folder / index["folder"]
        progress = index["progress"]
        if folder_checksum(current) != index["files_checksum"]:
            raise UserError(f"the checkpoint in {folder} is damaged; delete that folder to retrain")
    tree = restore_tree(current, like)
    if tree is None:
        raise UserError(f"{current} does not fit its description; restore it, or train it again")
    return tree, progress
