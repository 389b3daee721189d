"""Trees of arrays on disk, through Orbax."""

import contextlib
import logging
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from phi4rg.store.cards import folder_checksum
from phi4rg.store.files import sync


def _is_worth_showing(record: logging.LogRecord) -> bool:
    """Orbax warns that it has no OCDBT files to merge. We use none, as their names are random."""
    return "OCDBT" not in str(record.msg)


@contextlib.contextmanager
def _checkpointer() -> Iterator[ocp.Checkpointer]:
    """Give a checkpointer that involves no other process, and leaves the logging as it was.

    A model is small, so every host reads its own. Orbax logs through absl, which configures the
    root logger for good if it finds that without a handler.
    """
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    logging.getLogger("absl").addFilter(_is_worth_showing)
    try:
        process = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})
        handler = ocp.PyTreeCheckpointHandler(use_ocdbt=False, multiprocessing_options=alone)
        yield ocp.Checkpointer(handler, multiprocessing_options=alone)
    finally:
        logging.getLogger("absl").removeFilter(_is_worth_showing)
        logging.root.removeHandler(placeholder)


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    """Return host arrays under plain names, so that nothing stored depends on a device or Flax."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator="-")
        arrays[name.removesuffix("-value")] = np.asarray(leaf)
    return arrays


def save_tree(folder: Path, tree: Any) -> str:
    """Write the arrays of a pytree into a new folder, and return its `folder_checksum`."""
    # Orbax locks the files that it writes, which a cluster's file system may not allow.
    with tempfile.TemporaryDirectory() as scratch, _checkpointer() as checkpointer:
        local_copy = Path(scratch) / "tree"
        checkpointer.save(local_copy, named_arrays(tree))
        shutil.copytree(local_copy, folder, copy_function=shutil.copyfile)
    # Orbax notes the time and the absolute path, in which two equal runs would differ.
    (folder / "_CHECKPOINT_METADATA").unlink(missing_ok=True)
    (folder / "commit_success.txt").write_bytes(b"")
    for path in folder.rglob("*"):
        sync(path)
    return folder_checksum(folder)


def restore_tree(folder: Path, like: Any) -> Any | None:
    """Return the pytree `like` with the stored arrays, or None if their names or shapes differ."""
    with _checkpointer() as checkpointer:
        stored = checkpointer.restore(folder.absolute())
    expected = named_arrays(like)
    if jax.tree.map(np.shape, dict(stored)) != jax.tree.map(np.shape, expected):
        return None
    leaves = [np.asarray(stored[name]) for name in expected]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
