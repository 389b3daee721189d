"""A model's card, `model.json`, which can be read and verified without importing Flax."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

from phi4rg.errors import UserError
from phi4rg.flow.architecture import Architecture
from phi4rg.lattice.couplings import family_of
from phi4rg.rg.kernel import Kernel
from phi4rg.store.documents import read_document, reporting_bad_entries
from phi4rg.store.files import is_clutter, local_path
from phi4rg.store.folder import STATE, RunFolder, read_summary
from phi4rg.store.kernels import kernel_from_json
from phi4rg.store.ladders import PRETRAINED

CARD = "model.json"
WEIGHTS = "weights"
# What `model=auto` takes for the theories that ship with the package.
DEFAULT_MODELS = ("corrected-2d", "corrected-3d", "corrected-improved-2d")
_DESCRIPTION = "a model's description"


@dataclasses.dataclass(frozen=True)
class ModelCard:
    """What a model's folder says of it.

    Attributes:
        path: the folder.
        architecture: the shape of its `ConditionalFlow`, or None for a user's upscaler.
        kernel: its smoothing kernel.
        lam: the quartic coupling that it was trained for.
        checksum: that of the kernel and the weights.
        training: the theory, the command and the figures of merit of its training.
        conditioned: whether the flow is calibrated, and conditioned on kappa.
        upscaler: the `name` and the `signature` of a user's upscaler, or None.
        has_critical_ratio: whether the flow has a `critical_ratio`.
    """

    path: Path
    architecture: Architecture | None
    kernel: Kernel
    lam: float
    checksum: str
    training: dict[str, Any]
    conditioned: bool = False
    upscaler: dict[str, Any] | None = None
    has_critical_ratio: bool = False

    @property
    def family(self) -> dict[str, Any]:
        """The couplings that it was trained for. It serves them at any kappa and h."""
        return family_of(self.training | {"lam": self.lam})

    @property
    def coarse_lam(self) -> float | None:
        """lam of the standard action that it doubles, or None if it doubles its own theory."""
        return self.training.get("coarse_lam")

    @property
    def diverged(self) -> bool:
        """Whether its training broke off. An older card leaves that to the run that holds it."""
        run = self.path.parent
        run_failed = RunFolder(run).finished and "failure" in read_summary(run)
        return bool(self.training.get("diverged")) or run_failed


def folder_checksum(folder: Path) -> str:
    """Return the SHA-256 of the names and contents of all files beneath a folder, but clutter."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder)
        if path.is_file() and not is_clutter(name):
            digest.update(name.as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def shipped_models() -> list[str]:
    """Return the names of the models in the package."""
    return sorted(path.parent.name for path in PRETRAINED.glob(f"*/{CARD}"))


def _model_folder(name: Path | str) -> Path:
    path = PRETRAINED / name if name in shipped_models() else local_path(name)
    if (path / STATE).exists():
        read_summary(path)  # refuses an unfinished run
        path = path / "model"
    if not (path / CARD).exists():
        raise UserError(
            f"model={name} is neither a shipped model ({', '.join(shipped_models())}) nor a folder "
            f"with a {CARD}; give one of those, or the out of stage=train"
        )
    return path


def read_card(name: Path | str) -> ModelCard:
    """Read the card of a shipped model, of a model's folder, or of the run that holds one."""
    path = _model_folder(name)
    entries = read_document(path / CARD, _DESCRIPTION)
    with reporting_bad_entries(path / CARD, _DESCRIPTION):
        architecture = upscaler = None
        if "upscaler" in entries:
            signature = [float(value) for value in entries["upscaler"]["signature"]]
            upscaler = {"name": str(entries["upscaler"]["name"]), "signature": signature}
        else:
            shape = entries["architecture"]
            architecture = Architecture(**shape | {"order": tuple(shape["order"])})
        card = ModelCard(
            path=path,
            architecture=architecture,
            kernel=kernel_from_json(entries["kernel"], path / CARD),
            lam=float(entries["training"]["lam"]),
            checksum=entries["checksum"],
            training=entries["training"],
            conditioned=bool(entries.get("conditioned")),
            upscaler=upscaler,
            has_critical_ratio=bool(entries.get("has_critical_ratio")),
        )
        is_intact = folder_checksum(path / WEIGHTS) == entries["files_checksum"]
    if not is_intact:
        raise UserError(
            f"model={name} is damaged: the files in {path / WEIGHTS} do not match their checksum; "
            "restore it, or train it again"
        )
    return card


def check_upscaler_is_given(card: ModelCard, name: Path | str, is_given: bool) -> None:
    """Refuse a user's model without the code of its upscaler, and any other model with some."""
    if card.upscaler and not is_given:
        raise UserError(
            f"model={name} has the upscaler {card.upscaler['name']}, and no file is trusted to "
            "import code; give that class yourself, as upscaler="
        )
    if is_given and not card.upscaler:
        raise UserError(
            f"model={name} holds phi4rg's own flow, not an upscaler of yours; leave out upscaler=, "
            "or give model=auto to train yours"
        )
