"""The defaults and the presets, and settings as Python programs and YAML files give them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from phi4rg.errors import UserError
from phi4rg.settings.limits import is_model
from phi4rg.settings.schema import SETTINGS

PACKAGE_FOLDER = Path(__file__).resolve().parent.parent
# A wheel holds conf/ inside the package, and a checkout holds it beside the package.
_IS_WHEEL = (PACKAGE_FOLDER / "conf").is_dir()
CONF = PACKAGE_FOLDER / "conf" if _IS_WHEEL else PACKAGE_FOLDER.parent / "conf"
_HYDRA_SECTIONS = ("defaults", "hydra")  # entries of a YAML file that are no settings


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested settings into dotted keys: {"hmc": {"dt": 0.1}} into {"hmc.dt": 0.1}.

    A mapping that is itself the value of a key, as that of `cascade.n_at` is, stays whole.
    """
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and key not in SETTINGS:
            flat |= flatten(value, f"{key}.")
        else:
            flat[key] = value
    return flat


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Turn dotted keys into nested settings. This is the inverse of `flatten`."""
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        group, _, name = key.rpartition(".")
        if group:
            tree.setdefault(group, {})[name] = value
        else:
            tree[name] = value
    return tree


def plain(value: Any) -> Any:
    """Convert a path, a tuple or a NumPy number to what the command line would have given."""
    if isinstance(value, list | tuple) and not is_model(value):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    is_array_scalar = getattr(value, "shape", None) == ()
    return value.item() if is_array_scalar else value


def default_settings() -> dict[str, Any]:
    """Return every dotted key with its default."""
    return {key: declaration.default for key, declaration in SETTINGS.items()}


def preset_names() -> list[str]:
    """Return the values that `experiment` may take."""
    return sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def preset(name: str | None) -> dict[str, Any]:
    """Return what `experiment=name` sets, under dotted keys. None sets nothing."""
    if name is None:
        return {}
    if name not in preset_names():
        raise UserError(
            f"experiment={name} is not a preset; use one of {', '.join(preset_names())}"
        )
    tree: Any = OmegaConf.to_container(OmegaConf.load(CONF / "experiment" / f"{name}.yaml"))
    return flatten({key: value for key, value in tree.items() if key not in _HYDRA_SECTIONS})
