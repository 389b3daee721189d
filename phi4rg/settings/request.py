"""A request: settings with every `auto` that can be known beforehand filled in, and its inputs."""

import dataclasses
import hashlib
import json
import shlex
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from phi4rg.rg.kernel import Kernel
from phi4rg.settings.defaults import default_settings
from phi4rg.store.cards import ModelCard
from phi4rg.store.ensembles import Ensemble
from phi4rg.store.kernels import kernel_to_json
from phi4rg.store.runs import Run

_THEORY = ("stage", "kappa", "lam", "dim", "L")
_RANDOM = (*_THEORY, "seed", "block_sites")
# The keys and groups that decide each stage's result. `n` is among them where it cannot grow.
_DECIDING = {
    "sample": (*_RANDOM, "sampler", "store", "hmc", "sample"),
    "cascade": (*_RANDOM, "sampler", "store", "hmc", "sample", "cascade", "matching"),
    "tune": (*_RANDOM, "n", "sampler", "sample", "coarse", "matching", "hmc", "tune"),
    "train": (*_RANDOM, "n", "sampler", "sample", "coarse", "matching", "hmc", "tune", "train"),
    "analyze": (*_THEORY, "n"),
    "export": (*_THEORY, "n", "export"),
}


def digest(value: Any) -> str:
    """A short name for any JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


@dataclasses.dataclass
class Request:
    """`given` holds the keys that the user set. `inputs` holds what each path key points to."""

    settings: dict[str, Any]
    given: Collection[str]
    inputs: dict[str, Ensemble] = dataclasses.field(default_factory=dict)
    runs: dict[str, list[Run]] = dataclasses.field(default_factory=dict)
    kernel: Kernel | None = None
    card: ModelCard | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def __getitem__(self, key: str) -> Any:
        return self.settings[key]

    def optional(self, key: str) -> Any:
        """The value, or None if it is still `auto`."""
        return None if self[key] == "auto" else self[key]

    def group(self, name: str) -> dict[str, Any]:
        """The settings whose keys start with `name.`."""
        return {key: value for key, value in self.settings.items() if key.startswith(f"{name}.")}

    def fill(self, defaults: Mapping[str, Any]) -> None:
        """Replace `auto` under each of these keys."""
        self.settings |= {key: value for key, value in defaults.items() if self[key] == "auto"}

    def count_at(self, size: int) -> int:
        """How many configurations reach this level."""
        limits = self["cascade.n_at"] if self["stage"] == "cascade" else None
        return min([self["n"], *(n for at, n in (limits or {}).items() if at <= size)])

    def stores(self, size: int) -> bool:
        """Whether the fields of this level are kept."""
        if self["stage"] not in ("sample", "cascade"):
            return False
        choice = self["store"]
        return choice == "all" or size in (
            [self["L"]] if choice == "last" else [] if choice == "none" else choice
        )

    @property
    def sizes(self) -> list[int]:
        """The levels that the run may have, ascending."""
        size, root = self["L"], self["cascade.root_L" if self["stage"] == "cascade" else "L"]
        return [root << k for k in range((size // root).bit_length())]

    @property
    def counts(self) -> dict[str, int]:
        """What may grow when the run is started again."""
        if self["stage"] not in ("sample", "cascade"):
            return {}
        return {"n": self["n"]} | {f"n at L{size}": self.count_at(size) for size in self.sizes}

    @property
    def identity(self) -> dict[str, Any]:
        """What must stay the same. Files count by their content, wherever they lie."""
        deciding = _DECIDING[self["stage"]]
        if self["stage"] == "cascade" and self.card is None:
            deciding += ("train",)
        chosen = {k: v for k, v in self.settings.items() if k.split(".")[0] in deciding}
        chosen.pop("cascade.n_at", None)
        chosen |= dict.fromkeys(("input", "coarse.input", "analyze.against"), "none")
        chosen |= {key: ensemble.fingerprint for key, ensemble in self.inputs.items()}
        chosen |= {key: digest([run.summary for run in runs]) for key, runs in self.runs.items()}
        chosen["kernel"] = digest(kernel_to_json(self.kernel)) if self.kernel else "none"
        chosen["model"] = self.card.checksum[:10] if self.card else "none"
        return chosen

    @property
    def command(self) -> str:
        """A command line that repeats this run, less where it is written."""
        defaults = default_settings()
        changed = [k for k in self.identity if self[k] != defaults[k] or k == "stage"]
        words = (f"{key}={json.dumps(self[key]).strip(chr(34))}" for key in changed)
        return shlex.join(["python", "-m", "phi4rg.run", *words])

    @property
    def ensemble_name(self) -> str:
        """What pyerrors calls the input, so that it can tell independent analyses apart."""
        return f"phi4rg-{digest(self.identity['input'])}"

    @property
    def out(self) -> Path:
        """The run's folder: by default one named after its identity, so that it can resume."""
        return Path(self["out"] or f"outputs/{self['stage']}-{digest(self.identity)}")
