"""Models and training checkpoints, through Orbax."""

import dataclasses
import hashlib
import logging
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from flax import nnx

from phi4rg.errors import UserError
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.couplings import family_of
from phi4rg.lattice.theory import Action
from phi4rg.store.cards import CARD, WEIGHTS, folder_checksum, read_card
from phi4rg.store.files import entries_of, local_path, read_document, sync, write_document
from phi4rg.store.kernels import kernel_to_json

_PROGRESS = "checkpoint.json"


def _checkpointer() -> ocp.Checkpointer:
    """One that involves no other process: a model is small, and every host reads its own."""
    own = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=own, active_processes={own})
    handler = ocp.PyTreeCheckpointHandler(use_ocdbt=False, multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _named(tree: Any) -> dict[str, np.ndarray]:
    """Host arrays under plain names, so that nothing stored depends on a device or on Flax."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    names = (jax.tree_util.keystr(path, simple=True, separator="-") for path, _ in leaves)
    return {
        name.removesuffix("-value"): np.asarray(leaf)
        for name, (_, leaf) in zip(names, leaves, strict=True)
    }


def _concerns_us(record: logging.LogRecord) -> bool:
    """Orbax warns that it has no OCDBT files to merge. We use none: their names are random."""
    return "OCDBT" not in str(record.msg)


def _save_tree(folder: Path, tree: Any) -> str:
    logging.getLogger("absl").addFilter(_concerns_us)
    # Orbax locks the files that it writes, which a cluster's file system may not allow.
    with tempfile.TemporaryDirectory() as local:
        _checkpointer().save(Path(local) / WEIGHTS, _named(tree))
        shutil.copytree(Path(local) / WEIGHTS, folder, copy_function=shutil.copyfile)
    # Orbax notes the time and the absolute path, in which two equal runs would differ.
    (folder / "_CHECKPOINT_METADATA").unlink(missing_ok=True)
    (folder / "commit_success.txt").write_bytes(b"")
    for path in folder.rglob("*"):
        sync(path)
    return folder_checksum(folder)


def _restore_tree(folder: Path, like: Any) -> Any:
    stored, expected = _checkpointer().restore(folder.absolute()), _named(like)
    if {k: np.shape(v) for k, v in stored.items()} != {k: v.shape for k, v in expected.items()}:
        raise UserError(f"{folder} does not fit its description; restore it, or train it again")
    return jax.tree.unflatten(jax.tree.structure(like), [np.asarray(stored[k]) for k in expected])


def model_checksum(model: Model) -> str:
    """SHA-256 of the architecture, the kernel and the weights, however they are stored."""
    digest = hashlib.sha256(repr(dataclasses.astuple(model.flow.architecture)).encode())
    for leaf in jax.tree.leaves(model):
        digest.update(np.asarray(leaf, "<f4").tobytes())
    return digest.hexdigest()


def save_model(path: Path | str, model: Model, lam: Action | float, **training: Any) -> None:
    """Write a new model folder. It is a model only once its card, which goes last, is there.

    `lam` is that of the standard action, or the action that the model was trained for.
    """
    path = local_path(path)
    if (path / CARD).exists():
        raise UserError(f"{path} already holds a model; give another folder")
    for leftover in path.glob(f"{WEIGHTS}*"):
        shutil.rmtree(leftover)
    card = {
        "architecture": dataclasses.asdict(model.flow.architecture),
        "kernel": kernel_to_json(model.kernel),
        "conditioned": model.flow.slope is not None,
        "training": family_of(lam) | training,
        "checksum": model_checksum(model),
        "files_checksum": _save_tree(path / WEIGHTS, model.flow),
    }
    write_document(path / CARD, card)


def load_model(name: Path | str = "calibrated-2d") -> Model:
    """A shipped model, a model folder, or the folder that `stage=train` wrote."""
    card = read_card(name)
    empty = nnx.eval_shape(lambda: ConditionalFlow(card.architecture, nnx.Rngs(0)))
    like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), empty)
    like = like.with_slope(np.zeros(like.adjustable) if card.conditioned else None)
    model = Model(card.kernel, _restore_tree(card.path / WEIGHTS, like))
    if model_checksum(model) != card.checksum:
        raise UserError(
            f"model={name} is damaged: its kernel or weights are not those that were saved; "
            "restore it, or train it again"
        )
    return model


def save_checkpoint(folder: Path, step: int, tree: Any, progress: dict[str, Any]) -> None:
    """Replace the checkpoint in `folder`; at every moment one whole checkpoint is there."""

    def clear(names: list[Path]) -> None:
        for path in names:
            shutil.rmtree(path)

    own = folder / f"step-{step:09d}"
    clear(list(folder.glob(f"{own.name}*")))
    record = {"folder": own.name, "files_checksum": _save_tree(own, tree), "progress": progress}
    write_document(folder / _PROGRESS, record)
    clear([path for path in folder.glob("step-*") if path != own])


def load_checkpoint(folder: Path, like: Any) -> tuple[Any, dict[str, Any]] | None:
    """The tree and the progress that `save_checkpoint` was last given, if it ever finished."""
    if not (folder / _PROGRESS).exists():
        return None
    record = read_document(folder / _PROGRESS, "a training checkpoint")
    with entries_of(folder / _PROGRESS, "a training checkpoint"):
        own, progress = folder / record["folder"], record["progress"]
        if folder_checksum(own) != record["files_checksum"]:
            raise UserError(f"the checkpoint in {folder} is damaged; delete that folder to retrain")
    return _restore_tree(own, like), progress
