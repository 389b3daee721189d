"""Turning the errors of Hydra, its launchers and PyYAML into messages that say what to do."""

import os
import re
import traceback

import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from phi4rg.cli.registration import USER_CONFIG
from phi4rg.errors import UserError
from phi4rg.settings.defaults import preset
from phi4rg.settings.validation import unknown_key

# The launchers that are installed only on request, each by the extra of the same name.
_OPTIONAL_LAUNCHERS = ("submitit", "joblib")


def as_user_error(error: Exception, arguments: list[str]) -> UserError | None:
    """Explain an error that the user can correct. Return None for any other, which is a bug.

    Args:
        error: what ended the program.
        arguments: the words of the command, as they were typed.
    """
    if isinstance(error, UserError):
        return error
    text = str(error).strip().replace(USER_CONFIG, "your file of settings")
    if _comes_from_submitit(error):
        cause = text.partition("\n")[0] or type(error).__name__
        return UserError(
            f"the launcher could not run the sweep: {cause}\n"
            "Correct hydra.launcher.partition, account, timeout_min or the like, or rehearse with "
            "hydra/launcher=local. The same command resumes the jobs"
        )
    if isinstance(error, yaml.YAMLError):
        return invalid_yaml(error)
    if isinstance(error, UnicodeDecodeError) and _comes_from_a_config_file(error):
        return UserError(f"a preset or launcher file is not in UTF-8 ({text}); save it so")
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _explain_hydra_error(error, text, arguments)
    if isinstance(error, ValueError) and text.startswith("Only one of --"):  # Hydra's flags
        return UserError(f"{text}; leave out all but one, and note that -m is --multirun")
    if isinstance(error, OSError):
        return UserError(text)
    return None


def invalid_yaml(error: yaml.YAMLError, source: object = None) -> UserError:
    """Put PyYAML's complaint in one line. `source` names the file, if the error does not."""
    mark = getattr(error, "problem_mark", None)
    problem = getattr(error, "problem", None) or str(error).splitlines()[0]
    if mark:
        place = f"line {mark.line + 1} of {source or mark.name}"
    else:
        place = str(source or "a file of settings")
    return UserError(
        f"{place} is not valid YAML ({problem}); write each key once, as `key: value`, and "
        "indent with spaces"
    )


def _comes_from_submitit(error: Exception) -> bool:
    if type(error).__module__.startswith("submitit"):
        return True
    innermost_frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{os.sep}submitit{os.sep}" in innermost_frame.filename


def _comes_from_a_config_file(error: Exception) -> bool:
    calls = "".join(traceback.format_exception(error))
    return "omegaconf" in calls or "file_config_source" in calls


def _explain_hydra_error(error: Exception, text: str, arguments: list[str]) -> UserError:
    if refused := re.search(r"Could not override '(?P<key>[^']+)'", text):
        typed_values = dict(word.lstrip("+").split("=", 1) for word in arguments if "=" in word)
        return unknown_key(refused["key"], typed_values.get(refused["key"]))
    if isinstance(error, MissingConfigException):
        explanation = _explain_missing_config(str(error.missing_cfg_file))
        if explanation is not None:
            return explanation
    return UserError(f"{text}\nSettings are KEY=VALUE; --help shows examples")


def _explain_missing_config(name: str) -> UserError | None:
    """Explain why Hydra has found no file of this name, if it is a launcher's or a preset's."""
    for launcher in _OPTIONAL_LAUNCHERS:
        if name.startswith(f"hydra/launcher/{launcher}"):
            return UserError(f"this launcher is not installed; run pip install '.[{launcher}]'")
    if "experiment/" in name:
        try:
            preset(name.removeprefix("experiment/"))
        except UserError as unknown_preset:
            return unknown_preset
    return None
