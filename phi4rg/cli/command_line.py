"""From the words of a command to those for Hydra, and from Hydra's errors to ours."""

import os
import re
import traceback
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from phi4rg.cli.typed_in import for_hydra, is_one_path, quoted, rewritten, text_of
from phi4rg.cli.user_files import THEIRS, find_file, read_file, yaml_fault
from phi4rg.errors import UserError
from phi4rg.settings.defaults import preset
from phi4rg.settings.rules import unknown_key

_MULTIRUN = ("-m", "--multirun", "hydra.mode=MULTIRUN")
_EXTRAS = ("submitit", "joblib")


def _with_sweep_folder(words: list[str], typed: list[str], file: dict[str, Any]) -> list[str]:
    """Give a multirun a folder that the same command finds again: `out`, or one named after it."""
    if any("hydra.sweep.dir=" in x for x in words) or "dir" in file.get("hydra", {}).get(
        "sweep", {}
    ):
        return words
    from phi4rg.settings.request import digest

    if isinstance(file.get("out"), str) and "$" not in file["out"]:
        words = [f"out={quoted(file.pop('out'))}", *words]
    # An out that is itself swept or interpolated names each job's folder.
    outs = [x for x in words if x.startswith("out=") and is_one_path(x[4:])]
    physics = sorted(x for x in typed if not re.match(r"n=\d+$|[-]|\+?hydra", x))
    physics += [repr({k: x for k, x in file.items() if k != "n"})] if file else []
    folder = os.path.expanduser(text_of(outs[-1][4:])) if outs else f"multirun/{digest(physics)}"
    return [x for x in words if x not in outs] + [f"hydra.sweep.dir={quoted(folder)}"]


def hydra_arguments(arguments: list[str]) -> list[str]:
    """What Hydra should see. A user's file is read here, and left in Hydra's store."""
    path, folder, typed = find_file(arguments)
    file = read_file(path) if path else {}
    own = file.get("hydra", {})
    multirun = bool(set(typed) & set(_MULTIRUN)) or own.get("mode") == "MULTIRUN"
    words = [rewritten(x, multirun=multirun) for x in typed]
    swept = (own.get("sweeper") or {}).get("params") or {}
    swept |= {key: for_hydra(key, str(x), multirun=True) for key, x in swept.items()}
    if multirun:
        words = _with_sweep_folder(words, typed, file)
    flags = [f"--config-dir={folder}"] if folder else []
    if path:
        ConfigStore.instance().store(THEIRS, file)
        flags.append(f"--config-name={THEIRS}")
    # Hydra wants its flags before or after the overrides, not between them.
    return flags + sorted(words, key=lambda x: "=" in x and not x.startswith("-"))


def _from_submitit(error: Exception) -> bool:
    frames = traceback.extract_tb(error.__traceback__)
    return type(error).__module__.startswith("submitit") or (
        f"{os.sep}submitit{os.sep}" in frames[-1].filename
    )


def explained(error: Exception, arguments: list[str]) -> UserError | None:
    """The complaint of Hydra or of a launcher in this program's terms; None for a bug."""
    text = str(error).strip().replace(THEIRS, "your file of settings")
    values = dict(x.lstrip("+").split("=", 1) for x in arguments if "=" in x)
    if isinstance(error, UserError):
        return error
    if _from_submitit(error):
        cause = text.partition("\n")[0] or type(error).__name__
        return UserError(
            f"the launcher could not run the sweep: {cause}\n"
            "Correct hydra.launcher.partition, account, timeout_min or the like, or rehearse with "
            "hydra/launcher=local. The same command resumes the jobs"
        )
    if isinstance(error, yaml.YAMLError):
        return yaml_fault(error)
    if isinstance(error, UnicodeDecodeError) and "omegaconf" in "".join(
        traceback.format_exception(error)
    ):
        return UserError(f"a preset or launcher file is not in UTF-8 ({text}); save it so")
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return UserError(text) if isinstance(error, OSError) else None
    if unknown := re.search(r"Could not override '([^']+)'", text):
        return unknown_key(unknown[1], values.get(unknown[1]))
    if isinstance(error, MissingConfigException):
        missing = str(error.missing_cfg_file)
        for name in _EXTRAS:
            if missing.startswith(f"hydra/launcher/{name}"):
                return UserError(f"this launcher is not installed; run pip install '.[{name}]'")
        try:
            preset(missing.removeprefix("experiment/") if "experiment/" in missing else None)
        except UserError as refusal:
            return refusal
    return UserError(f"{text}\nSettings are KEY=VALUE; --help shows examples")
