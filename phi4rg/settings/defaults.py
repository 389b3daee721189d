"""The defaults and the presets, for use with or without Hydra. Importing it tells Hydra of them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from phi4rg.errors import UserError
from phi4rg.settings.declare import untyped
from phi4rg.settings.manual import help_text
from phi4rg.settings.schema import SETTINGS, Settings

SCHEMA = "phi4rg_settings"
_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel holds conf/ inside the package; a checkout holds it beside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        nested = isinstance(value, Mapping) and name not in SETTINGS
        flat |= flatten(value, f"{name}.") if nested else {name: value}
    return flat


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `flatten`."""
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        group, _, name = key.rpartition(".")
        (tree.setdefault(group, {}) if group else tree)[name] = value
    return tree


def plain(value: Any) -> Any:
    """A path, a tuple or a NumPy number as what the command line would have given."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.item() if getattr(value, "shape", None) == () else value


def from_config(config: DictConfig) -> dict[str, Any]:
    """Plain values under dotted keys."""
    tree: Any = OmegaConf.to_container(config, resolve=True)
    return flatten(tree)


def _read(path: Path) -> dict[str, Any]:
    tree: Any = OmegaConf.to_container(OmegaConf.load(path))
    return flatten({k: v for k, v in tree.items() if k not in ("defaults", "hydra")})


def default_settings() -> dict[str, Any]:
    """Every key with its default."""
    return {key: declared.default for key, declared in SETTINGS.items()}


def presets() -> list[str]:
    """The values that `experiment` takes."""
    return sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def preset(name: str | None) -> dict[str, Any]:
    """What `experiment=name` sets."""
    if name is not None and name not in presets():
        raise UserError(f"experiment={name} is not a preset; use one of {', '.join(presets())}")
    return _read(CONF / "experiment" / f"{name}.yaml") if name else {}


def _help() -> str:
    return f"{help_text()}\n\nThe presets are {', '.join(presets())}."


ConfigStore.instance().store(SCHEMA, untyped(Settings))
OmegaConf.register_new_resolver("phi4rg_help", _help, replace=True)
