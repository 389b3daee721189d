"""Telling Hydra of the keys, their defaults and the text of `--help`.

This changes the state of Hydra and OmegaConf in the whole process, so only the command line does
it. A launcher hands that state on to its workers, together with the job.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from phi4rg.settings.declare import declaration_of, group_in
from phi4rg.settings.defaults import preset_names
from phi4rg.settings.manual import help_text
from phi4rg.settings.schema import Settings

# The names under which Hydra knows each configuration.
MAIN_CONFIG = "config"  # conf/config.yaml
SCHEMA_CONFIG = "phi4rg_settings"  # every key with its default; conf/config.yaml includes it
USER_CONFIG = "phi4rg_users_file"  # a user's own file, which takes the place of conf/config.yaml


def register_with_hydra() -> None:
    """Provide the two names that conf/config.yaml refers to: the schema, and the help text."""
    _store_schema()
    OmegaConf.register_new_resolver("phi4rg_help", _help_with_presets, replace=True)


def register_user_config(config: dict[str, Any]) -> None:
    """Provide the content of a user's file under the name `USER_CONFIG`."""
    ConfigStore.instance().store(USER_CONFIG, config)


@contextlib.contextmanager
def without_schema() -> Iterator[None]:
    """Hide the defaults for a while, so that Hydra composes only what the files themselves set."""
    ConfigStore.instance().store(SCHEMA_CONFIG, {})
    try:
        yield
    finally:
        _store_schema()


def _store_schema() -> None:
    ConfigStore.instance().store(SCHEMA_CONFIG, _without_types(Settings))


def _without_types(schema: type) -> type:
    """Return a dataclass with the same keys and defaults, which accepts any value for each.

    OmegaConf cannot express "a number, or auto". The schema's own rules can, and they word a better
    refusal, so Hydra is asked to check only the keys.
    """
    fields: list[Any] = []
    for field in dataclasses.fields(schema):
        if group_schema := group_in(field):
            group = _without_types(group_schema)
            fields.append((field.name, group, dataclasses.field(default_factory=group)))
        else:
            fields.append((field.name, Any, declaration_of(field).default))
    return dataclasses.make_dataclass(schema.__name__, fields)


def _help_with_presets() -> str:
    return f"{help_text()}\n\nThe presets are {', '.join(preset_names())}."
