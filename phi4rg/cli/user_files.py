"""A user's own YAML file of settings, named with --config-dir, --config-path or --config-name."""

import argparse
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from phi4rg.errors import UserError
from phi4rg.settings.declare import untyped
from phi4rg.settings.defaults import CONF, SCHEMA, flatten, nest, presets
from phi4rg.settings.rules import unknown_key
from phi4rg.settings.schema import SETTINGS, Settings
from phi4rg.store.files import encoding_of, local_path

OURS, THEIRS = "config", "phi4rg_users_file"
_SUFFIXES = (".yaml", ".yml")
_GROUPS = {key.partition(".")[0] for key in SETTINGS if "." in key}
_LARGEST = 2**20


def find_file(arguments: list[str]) -> tuple[Path | None, Path | None, list[str]]:
    """The file that the flags name, the folder they name, and the other arguments."""
    parser = argparse.ArgumentParser("phi4rg", add_help=False, allow_abbrev=False)
    for flags in (("--config-dir", "-cd"), ("--config-path", "-cp"), ("--config-name", "-cn")):
        parser.add_argument(*flags)
    parser.add_argument("-c", "--cfg")  # else it is taken for a short form of those
    flag, rest = parser.parse_known_args(arguments)
    rest += ["--cfg", flag.cfg] if flag.cfg else []
    named = [local_path(x) for x in (flag.config_path, flag.config_dir) if x]
    # Hydra takes a relative --config-path from the program's folder.
    folders = [x if x.exists() else Path(__file__).parents[1] / x for x in named]
    for given, folder in zip(named, folders, strict=True):
        if not folder.is_dir():
            raise UserError(
                f"{given} is no folder; give the folder with --config-dir, and the file in it with "
                "--config-name"
            )
    if not folders and flag.config_name in (None, OURS):
        return None, None, rest
    name = str(local_path(flag.config_name or OURS))
    names = [name] if name.endswith(_SUFFIXES) else [name + x for x in (*_SUFFIXES, "")]
    for folder in folders or [Path(), CONF]:
        if found := [folder / x for x in names if (folder / x).is_file()]:
            return found[0], folders[-1] if folders else found[0].parent, rest
    folder = folders[-1] if folders else Path()
    keys = (x.lstrip("+").partition("=")[0] for x in rest if "=" in x)
    if name == OURS and any((folder / key).is_dir() for key in keys if key not in SETTINGS):
        return None, folder, rest  # it holds only presets or launchers
    there = sorted(x.name for x in folder.iterdir() if x.suffix in _SUFFIXES)
    fix = f"give --config-name {' or '.join(there)}" if there else "give its folder as --config-dir"
    raise UserError(f"{folder.resolve()} has no {names[0]}; {fix}")


def yaml_fault(error: yaml.YAMLError, source: object = None) -> UserError:
    """PyYAML's complaint in a line."""
    mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
    place = f"line {mark.line + 1} of " if mark else ""
    return UserError(
        f"{place}{source or (mark.name if mark else 'a file of settings')} is not valid YAML "
        f"({problem or str(error).splitlines()[0]}); write each key once, as `key: value`, and "
        "indent with spaces"
    )


def _without_tabs(line: str) -> str:
    """YAML forbids tabs to indent, and PyYAML also around values."""
    spaced = re.sub(r"^\s+", lambda x: x[0].expandtabs(8).replace("\xa0", " "), line)
    return re.sub(r"(?<=:)[\t\xa0]+|\t+(?=#|$)", " ", spaced)


def _tree(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _LARGEST:
        raise UserError(f"{path} is far too large for a file of settings; give another")
    content = path.read_bytes()
    lines = content.decode(encoding_of(content), "replace").rstrip("\x1a").splitlines()
    text = "\n".join(map(_without_tabs, lines))
    try:
        if not isinstance(yaml.compose(text, yaml.SafeLoader), yaml.MappingNode):
            raise UserError(f"{path} holds no settings; write one on each line, such as `L: 64`")
        tree: Any = OmegaConf.to_container(OmegaConf.create(text))
    except yaml.YAMLError as error:
        raise yaml_fault(error, path) from error
    except (OmegaConfBaseException, RecursionError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise UserError(f"{path} cannot be read as settings ({cause}); correct it") from error
    return tree


def _settings(path: Path, tree: dict[str, Any]) -> dict[str, Any]:
    """Those of a file, nested, whether it nests them or writes dotted keys."""
    found: dict[str, Any] = {}
    for name, entry in tree.items():
        for key, value in (
            {} if entry is None and name in _GROUPS else flatten({name: entry})
        ).items():
            if key not in SETTINGS:
                raise UserError(f"in {path}, {unknown_key(key, value)}")
            if key in found:
                raise UserError(f"{path} sets {key} twice; keep one")
            found[key] = value
    return nest(found)


def _defaults(own: list[Any], theirs: list[Any], experiment: str | None) -> list[Any]:
    """Their defaults list, with whatever it lacks of ours."""

    def name(entry: Any) -> str:
        text = next(iter(entry), "") if isinstance(entry, dict) else str(entry)
        return text.removeprefix("override ").lstrip("/")

    named = set(map(name, theirs))
    if OURS in named:
        return theirs + ([] if "_self_" in named else ["_self_"])
    if "experiment" not in named:
        theirs = [{"experiment": experiment}, *theirs]
    theirs = [{"experiment": x.popitem()[1]} if name(x) == "experiment" else x for x in theirs]
    lacking = [x for x in own if name(x) not in {*named, "experiment"}]
    entries = [x for x in lacking if x == SCHEMA] + theirs + [x for x in lacking if x != SCHEMA]
    return sorted(entries, key=lambda x: isinstance(x, dict) and "override " in next(iter(x), ""))


def read_file(path: Path) -> dict[str, Any]:
    """A file's settings as a primary configuration. They go on top of any preset."""
    tree, ours = _tree(path), _tree(CONF / f"{OURS}.yaml")
    listed, own, experiment = (tree.pop(key, None) for key in ("defaults", "hydra", "experiment"))
    if not isinstance(listed, list | None) or not isinstance(own, dict | None):
        raise UserError(f"in {path}, `defaults` must be a list and `hydra` a mapping; correct it")
    if experiment is not None and (listed or not isinstance(experiment, str)):
        raise UserError(f"in {path}, name one of {', '.join(presets())} as the only experiment")
    return _settings(path, tree) | {
        "defaults": _defaults(ours["defaults"], listed or [], experiment),
        "hydra": OmegaConf.to_container(OmegaConf.merge(ours["hydra"], own or {})),
    }


def keys_in_files(name: str, choices: Collection[str], stage: str) -> set[str]:
    """Those that the files of a job set, even to their defaults.

    A copy of the whole configuration chooses none in particular, but its kappa is meant.
    """
    ConfigStore.instance().store(SCHEMA, {})
    try:
        tree: Any = OmegaConf.to_container(hydra.compose(name, list(choices)))
    finally:
        ConfigStore.instance().store(SCHEMA, untyped(Settings))
    if tree.keys() >= _GROUPS:
        return set() if stage in ("analyze", "export") else {"kappa"}
    return set(flatten(tree))
