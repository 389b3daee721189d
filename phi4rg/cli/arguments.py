"""From the words of a command to the words that Hydra gets."""

import os
import re
from typing import Any

from phi4rg.cli.multirun import FOLDER_WORD, PLANNING_WORD
from phi4rg.cli.overrides import quoted, rewrite_argument, rewrite_value, single_path_in
from phi4rg.cli.registration import USER_CONFIG, register_user_config
from phi4rg.cli.user_files import find_user_file, read_user_file

_MULTIRUN_WORDS = ("-m", "--multirun", "hydra.mode=MULTIRUN")
# Words that a sweep's default folder is not named after: flags, Hydra's own keys, and a single n,
# so that a larger one extends the same sweep.
_NOT_IN_FOLDER_NAME = re.compile(r"n=\d+$|-|\+?hydra")


def hydra_arguments(arguments: list[str]) -> list[str]:
    """Return the command line that Hydra should see.

    A user's file of settings is read here, and registered with Hydra.

    Args:
        arguments: the words after the program's name.
    """
    location, typed_words = find_user_file(arguments)
    user_config = read_user_file(location.file) if location.file else {}
    multirun = _is_multirun(typed_words, user_config)
    words = [rewrite_argument(word, multirun=multirun) for word in typed_words]
    user_config = _with_rewritten_sweep(user_config)

    if multirun and not _sets_sweep_key("dir", words, user_config):
        words, user_config = _move_out_to_command_line(words, user_config)
        words = _with_sweep_folder(words, _default_sweep_folder(typed_words, user_config))

    if multirun:
        words.append(PLANNING_WORD)
        if not _sets_sweep_key("subdir", words, user_config):
            words.append(FOLDER_WORD)

    config_flags = []
    if location.folder:
        config_flags.append(f"--config-dir={location.folder}")
    if location.file:
        register_user_config(user_config)
        config_flags.append(f"--config-name={USER_CONFIG}")
    # Hydra wants its flags before or after the overrides, not between them.
    other_flags = [word for word in words if not _is_override(word)]
    overrides = [word for word in words if _is_override(word)]
    return config_flags + other_flags + overrides


def _is_override(word: str) -> bool:
    return "=" in word and not word.startswith("-")


def _is_multirun(words: list[str], user_config: dict[str, Any]) -> bool:
    if any(word in _MULTIRUN_WORDS for word in words):
        return True
    return user_config.get("hydra", {}).get("mode") == "MULTIRUN"


def _with_rewritten_sweep(user_config: dict[str, Any]) -> dict[str, Any]:
    """Treat the values that a file lists under `hydra.sweeper.params` like typed ones."""
    hydra_section = user_config.get("hydra", {})
    sweeper = hydra_section.get("sweeper") or {}
    if not sweeper.get("params"):
        return user_config
    params = {
        key: rewrite_value(key, str(values), multirun=True)
        for key, values in sweeper["params"].items()
    }
    sweeper = sweeper | {"params": params}
    return user_config | {"hydra": hydra_section | {"sweeper": sweeper}}


def _sets_sweep_key(name: str, words: list[str], user_config: dict[str, Any]) -> bool:
    """Whether the user has set Hydra's own key for a sweep's `dir`, or for each job's `subdir`."""
    if any(f"hydra.sweep.{name}=" in word for word in words):
        return True
    return name in user_config.get("hydra", {}).get("sweep", {})


def _move_out_to_command_line(
    words: list[str], user_config: dict[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Turn a fixed `out` in a user's file into the first word, which a typed `out` overrides."""
    out = user_config.get("out")
    if not isinstance(out, str) or "$" in out:
        return words, user_config
    other_entries = {key: value for key, value in user_config.items() if key != "out"}
    return [f"out={quoted(out)}", *words], other_entries


def _with_sweep_folder(words: list[str], default_folder: str) -> list[str]:
    """Make `out` the folder of the whole sweep, in which each job gets a folder of its own.

    An `out` that is itself swept or interpolated stays, since it names each job's folder.
    """
    folder = default_folder
    other_words = []
    for word in words:
        path = single_path_in(word.removeprefix("out=")) if word.startswith("out=") else None
        if path:
            folder = os.path.expanduser(path)
        else:
            other_words.append(word)
    return [*other_words, f"hydra.sweep.dir={quoted(folder)}"]


def _default_sweep_folder(typed_words: list[str], user_config: dict[str, Any]) -> str:
    """Name a sweep's folder after its settings, so that the same command finds it again."""
    from phi4rg.settings.request import digest  # only now, since that module imports JAX

    named_after = sorted(word for word in typed_words if not _NOT_IN_FOLDER_NAME.match(word))
    if user_config:
        named_after.append(repr({key: value for key, value in user_config.items() if key != "n"}))
    return f"multirun/{digest(named_after)}"
