"""A user's own YAML file of settings, named with --config-dir, --config-path or --config-name.

Hydra would take such a file instead of conf/config.yaml, and so lose the schema. It is therefore
read here, and completed with what it lacks of that file.
"""

import argparse
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import hydra
import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from phi4rg.cli.messages import invalid_yaml
from phi4rg.cli.registration import MAIN_CONFIG, SCHEMA_CONFIG, without_schema
from phi4rg.errors import UserError
from phi4rg.settings.declare import top_level_name
from phi4rg.settings.defaults import CONF, PACKAGE_FOLDER, flatten, nest, preset_names
from phi4rg.settings.schema import SETTINGS
from phi4rg.settings.validation import unknown_key
from phi4rg.store.files import encoding_of, local_path

_YAML_SUFFIXES = (".yaml", ".yml")
_GROUP_NAMES = {top_level_name(key) for key in SETTINGS if "." in key}
_LARGEST_FILE_BYTES = 2**20  # a larger file is surely data, named by mistake
_DOS_END_OF_FILE = "\x1a"
_NO_BREAK_SPACE = "\xa0"  # text that is copied from a web page is often indented with it


class Location(NamedTuple):
    """Where a user's configuration is.

    Attributes:
        file: the file of settings, if there is one.
        folder: where Hydra also looks for presets and launchers, if anywhere.
    """

    file: Path | None = None
    folder: Path | None = None


# Finding the file.


def find_user_file(arguments: list[str]) -> tuple[Location, list[str]]:
    """Return what the --config flags of a command line name, and all its other words."""
    parser = argparse.ArgumentParser("phi4rg", add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--config-path", "-cp")
    parser.add_argument("--config-name", "-cn")
    # This one is Hydra's. Without it, -c would be taken for the start of one of those above.
    parser.add_argument("-c", "--cfg")
    flags, other_words = parser.parse_known_args(arguments)
    if flags.cfg:
        other_words += ["--cfg", flags.cfg]

    folders = [_existing_folder(name) for name in (flags.config_path, flags.config_dir) if name]
    if not folders and flags.config_name in (None, MAIN_CONFIG):
        return Location(), other_words
    config_name = str(local_path(flags.config_name or MAIN_CONFIG))
    return _locate(config_name, folders, other_words), other_words


def _existing_folder(name: str) -> Path:
    path = local_path(name)
    # Hydra's own convention is that a relative --config-path starts at the program's folder.
    folder = path if path.exists() else PACKAGE_FOLDER / path
    if not folder.is_dir():
        raise UserError(
            f"{path} is no folder; give the folder with --config-dir, and the file in it with "
            "--config-name"
        )
    return folder


def _locate(config_name: str, folders: list[Path], other_words: list[str]) -> Location:
    """Look for the file in the given folders, or else in the working folder and in conf/."""
    if config_name.endswith(_YAML_SUFFIXES):
        file_names = [config_name]
    else:
        file_names = [config_name + suffix for suffix in (*_YAML_SUFFIXES, "")]
    for folder in folders or [Path(), CONF]:
        for file_name in file_names:
            path = folder / file_name
            if path.is_file():
                return Location(path, folders[-1] if folders else path.parent)

    folder = folders[-1] if folders else Path()
    if config_name == MAIN_CONFIG and _holds_a_chosen_group(folder, other_words):
        return Location(folder=folder)
    yaml_files = sorted(path.name for path in folder.iterdir() if path.suffix in _YAML_SUFFIXES)
    if yaml_files:
        fix = f"give --config-name {' or '.join(yaml_files)}"
    else:
        fix = "give its folder as --config-dir"
    raise UserError(f"{folder.resolve()} has no {file_names[0]}; {fix}")


def _holds_a_chosen_group(folder: Path, words: list[str]) -> bool:
    """Whether a word picks a preset or launcher from this folder, as `experiment=mine` may."""
    keys = [word.lstrip("+").partition("=")[0] for word in words if "=" in word]
    return any((folder / key).is_dir() for key in keys if key not in SETTINGS)


# Reading it.


def read_user_file(path: Path) -> dict[str, Any]:
    """Return a user's file as a complete configuration for Hydra. It goes on top of any preset."""
    entries = _read_yaml(path)
    main_config = _read_yaml(CONF / f"{MAIN_CONFIG}.yaml")
    defaults_list = entries.pop("defaults", None)
    hydra_section = entries.pop("hydra", None)
    experiment = entries.pop("experiment", None)
    if not isinstance(defaults_list, list | None) or not isinstance(hydra_section, dict | None):
        raise UserError(f"in {path}, `defaults` must be a list and `hydra` a mapping; correct it")
    if experiment is not None and (defaults_list or not isinstance(experiment, str)):
        raise UserError(
            f"in {path}, name one of {', '.join(preset_names())} as the only experiment"
        )

    config = _nested_settings(path, entries)
    config["defaults"] = _complete_defaults(
        defaults_list or [], main_config["defaults"], experiment
    )
    merged_section = OmegaConf.merge(main_config["hydra"], hydra_section or {})
    config["hydra"] = OmegaConf.to_container(merged_section)
    return config


def _read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML mapping, in whichever encoding and with whichever blanks an editor saved it."""
    if path.stat().st_size > _LARGEST_FILE_BYTES:
        raise UserError(f"{path} is far too large for a file of settings; give another")
    content = path.read_bytes()
    text = content.decode(encoding_of(content), "replace").rstrip(_DOS_END_OF_FILE)
    text = "\n".join(_with_plain_spaces(line) for line in text.splitlines())
    try:
        if not isinstance(yaml.compose(text, yaml.SafeLoader), yaml.MappingNode):
            raise UserError(f"{path} holds no settings; write one on each line, such as `L: 64`")
        entries: Any = OmegaConf.to_container(OmegaConf.create(text))
    except yaml.YAMLError as error:
        raise invalid_yaml(error, path) from error
    except (OmegaConfBaseException, RecursionError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise UserError(f"{path} cannot be read as settings ({cause}); correct it") from error
    return entries


def _with_plain_spaces(line: str) -> str:
    """Replace tabs and no-break spaces where YAML forbids them: to indent, and around a value."""
    content = line.lstrip()
    indent = line.removesuffix(content)
    line = indent.expandtabs(8).replace(_NO_BREAK_SPACE, " ") + content
    after_colon = rf"(?<=:)[\t{_NO_BREAK_SPACE}]+"
    before_comment_or_end = r"\t+(?=#|$)"
    return re.sub(f"{after_colon}|{before_comment_or_end}", " ", line)


def _nested_settings(path: Path, entries: dict[str, Any]) -> dict[str, Any]:
    """Check the keys of a file, and nest them. The file may nest them or write them with dots."""
    values: dict[str, Any] = {}
    for name, entry in entries.items():
        if entry is None and name in _GROUP_NAMES:  # a heading with nothing beneath it
            continue
        for key, value in flatten({name: entry}).items():
            if key not in SETTINGS:
                raise UserError(f"in {path}, {unknown_key(key, value)}")
            if key in values:
                raise UserError(f"{path} sets {key} twice; keep one")
            values[key] = value
    return nest(values)


def _complete_defaults(
    user_entries: list[Any], main_entries: list[Any], experiment: str | None
) -> list[Any]:
    """Add to a user's `defaults` list whatever it lacks of the one in conf/config.yaml.

    Hydra composes the entries in order, so that a later one wins. `_self_` is the file itself.

    Args:
        user_entries: the user's list, which may be empty.
        main_entries: the list in conf/config.yaml.
        experiment: the preset that the user's file names outside that list, if any.
    """
    listed = {_name_of_entry(entry) for entry in user_entries}
    if MAIN_CONFIG in listed:
        return user_entries if "_self_" in listed else [*user_entries, "_self_"]

    entries: list[Any] = []
    if SCHEMA_CONFIG not in listed:
        entries.append(SCHEMA_CONFIG)
    if "experiment" not in listed:
        entries.append({"experiment": experiment})
    entries += [_with_plain_experiment(entry) for entry in user_entries]
    present = {*listed, SCHEMA_CONFIG, "experiment"}
    entries += [entry for entry in main_entries if _name_of_entry(entry) not in present]
    # Hydra wants the entries that start with "override" last.
    return sorted(entries, key=_is_override_entry)


def _name_of_entry(entry: Any) -> str:
    """Return what an entry of a `defaults` list is about: "a" for `a`, `/a` or `override a: b`."""
    text = next(iter(entry), "") if isinstance(entry, dict) else str(entry)
    return text.removeprefix("override ").lstrip("/")


def _is_override_entry(entry: Any) -> bool:
    return isinstance(entry, dict) and "override " in next(iter(entry), "")


def _with_plain_experiment(entry: Any) -> Any:
    """Turn `override experiment: name` into `experiment: name`, as there is none to override."""
    if isinstance(entry, dict) and _name_of_entry(entry) == "experiment":
        *_, preset_name = entry.values()
        return {"experiment": preset_name}
    return entry


# Telling what it sets.


def keys_set_in_files(config_name: str, group_choices: Collection[str], stage: str) -> set[str]:
    """Return the keys that the files of a running job set, even if only to their defaults.

    Args:
        config_name: Hydra's name for the job's main file.
        group_choices: the words of the command that pick further files, such as `experiment=paper`.
        stage: the job's stage.
    """
    with without_schema():
        entries: Any = OmegaConf.to_container(hydra.compose(config_name, list(group_choices)))
    is_copy_of_whole_config = entries.keys() >= _GROUP_NAMES
    if not is_copy_of_whole_config:
        return set(flatten(entries))
    # Such a copy chooses no key in particular. Its kappa is meant, unless an input brings its own.
    return set() if stage in ("analyze", "export") else {"kappa"}
