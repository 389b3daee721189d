"""Trees of arrays on disk, through Orbax."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from phi4rg.quiet_orbax import logging_preserved, ocp
from phi4rg.store.cards import folder_checksum
from phi4rg.store.files import copy_folder, sync


@contextlib.contextmanager
def _checkpointer() -> Iterator[ocp.Checkpointer]:
    """Give a checkpointer that involves no other process. A model is small: each host reads it."""
    with logging_preserved():
        process = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})
        handler = ocp.PyTreeCheckpointHandler(use_ocdbt=False, multiprocessing_options=alone)
        yield ocp.Checkpointer(handler, multiprocessing_options=alone)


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
        copy_folder(local_copy, folder)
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
