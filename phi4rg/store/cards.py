"""A model's description, which can be read and verified without importing the flow."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

from phi4rg.errors import UserError
from phi4rg.flow.architecture import Architecture
from phi4rg.lattice.couplings import family_of
from phi4rg.rg.kernel import Kernel
from phi4rg.store.files import entries_of, is_clutter, local_path, read_document
from phi4rg.store.folder import STATE, read_summary
from phi4rg.store.kernels import kernel_from_json
from phi4rg.store.ladders import PRETRAINED

CARD, WEIGHTS = "model.json", "weights"
_WHAT = "a model's description"


@dataclasses.dataclass(frozen=True)
class ModelCard:
    """`model.json`. `training` records the theory, the command and the figures of merit."""

    path: Path
    architecture: Architecture
    kernel: Kernel
    lam: float
    checksum: str
    training: dict[str, Any]
    conditioned: bool = False

    @property
    def family(self) -> dict[str, Any]:
        """The couplings that it was trained for, and serves at any kappa."""
        return family_of(self.training | {"lam": self.lam})


def folder_checksum(folder: Path) -> str:
    """SHA-256 of the names and contents of every file beneath `folder`, less any clutter."""
    digest = hashlib.sha256()
    for path in sorted(p for p in folder.rglob("*") if p.is_file()):
        if not is_clutter(name := path.relative_to(folder)):
            digest.update(name.as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def shipped_models() -> list[str]:
    """The names of the models in the package."""
    return sorted(path.parent.name for path in PRETRAINED.glob(f"*/{CARD}"))


def read_card(name: Path | str) -> ModelCard:
    """The card of a shipped model, of a model folder, or of the run that holds one."""
    path = PRETRAINED / name if name in shipped_models() else local_path(name)
    if (path / STATE).exists():
        read_summary(path)
        path = path / "model"
    if not (path / CARD).exists():
        raise UserError(
            f"model={name} is neither a shipped model ({', '.join(shipped_models())}) nor a folder "
            f"with a {CARD}; give one of those, or the out of stage=train"
        )
    entries = read_document(path / CARD, _WHAT)
    with entries_of(path / CARD, _WHAT):
        shape = entries["architecture"]
        card = ModelCard(
            path=path,
            architecture=Architecture(**shape | {"order": tuple(shape["order"])}),
            kernel=kernel_from_json(entries["kernel"], path / CARD),
            lam=float(entries["training"]["lam"]),
            checksum=entries["checksum"],
            training=entries["training"],
            conditioned=bool(entries.get("conditioned")),
        )
        intact = folder_checksum(path / WEIGHTS) == entries["files_checksum"]
    if not intact:
        raise UserError(
            f"model={name} is damaged: the files in {path / WEIGHTS} do not match their checksum; "
            "restore it, or train it again"
        )
    return card
