"""How a setting is declared, and the conversion between the two forms that settings take.

The plain form is what users write and files record: a dict with dotted keys, such as
`{"hmc.dt": "auto", "store": [64, 256]}`. The typed form is what the code reads: nested frozen
dataclasses, in which `settings.hmc.dt` is None and `settings.store` is a tuple.
"""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

from phi4rg.settings.limits import NULL, Rule, one_of

AUTO = "auto"
Group = TypeVar("Group")


class Declaration(NamedTuple):
    """All that the schema says of one key.

    Attributes:
        default: its plain value when a user leaves it out.
        rule: the values that it may take.
        meaning: its description in `--help` and in the manual.
        decides: the stages whose result depends on it, and whose identity it is therefore part
            of. None stands for the stages of its group.
        opt_in: whether it joins the identity only once it differs from its default. Every key that
            is new since a release must be so, or that release's runs could not be resumed.
    """

    default: Any
    rule: Rule
    meaning: str
    decides: tuple[str, ...] | None
    opt_in: bool

    def is_part_of_identity(self, stage: str, value: Any) -> bool:
        """Whether a run of this stage has to keep this value in order to be resumed."""
        if self.opt_in and value == self.default:
            return False
        return stage in (self.decides or ())

    def typed(self, value: Any) -> Any:
        """Convert a plain value to the typed form, which cannot be changed in place."""
        if self.default == AUTO and value == AUTO:
            return None
        if callable(value):  # a user's function stays as it is, even one that is also a dict
            return value
        if isinstance(value, list):
            return tuple(value)
        if isinstance(value, dict):
            return MappingProxyType(dict(value))
        return value

    def plain(self, value: Any) -> Any:
        """Convert a typed value back to the plain form."""
        if value is None:
            return self.default
        if type(value) is tuple:
            return list(value)
        if isinstance(value, MappingProxyType):
            return dict(value)
        return value


def setting(
    default: Any,
    rule: Rule,
    meaning: str,
    *,
    decides: tuple[str, ...] | None = None,
    opt_in: bool = False,
) -> Any:
    """Declare a key, as a field of a dataclass. `Declaration` explains the arguments.

    A default of `auto` or None is allowed in addition to the values that `rule` allows.
    """
    if default == AUTO:
        rule = rule | one_of(AUTO)
    elif default is None:
        rule = rule | NULL
    declaration = Declaration(default, rule, meaning, decides, opt_in)
    return dataclasses.field(
        default=declaration.typed(default), metadata={"declaration": declaration}
    )


def group(schema: type, decides: tuple[str, ...] = ()) -> Any:
    """Declare a field that holds further keys, as `hmc` holds `hmc.steps`.

    Args:
        schema: the dataclass that declares those keys.
        decides: the stages whose result depends on them, unless a key says otherwise.
    """
    return dataclasses.field(default_factory=schema, metadata={"group": schema, "decides": decides})


def group_in(field: dataclasses.Field[Any]) -> type | None:
    """Return the dataclass of the group that a field holds, or None if it holds a single key."""
    return field.metadata.get("group")


def declaration_of(field: dataclasses.Field[Any]) -> Declaration:
    """Return the declaration of a field that holds a single key."""
    return field.metadata["declaration"]


def declarations(
    schema: type, prefix: str = "", group_decides: tuple[str, ...] = ()
) -> dict[str, Declaration]:
    """Return the declaration of every key of a schema, under its dotted name."""
    by_key: dict[str, Declaration] = {}
    for field in dataclasses.fields(schema):
        key = prefix + field.name
        if inner_schema := group_in(field):
            by_key |= declarations(inner_schema, f"{key}.", field.metadata["decides"])
            continue
        declaration = declaration_of(field)
        if declaration.decides is None:
            declaration = declaration._replace(decides=group_decides)
        by_key[key] = declaration
    return by_key


def with_values(settings: Group, values: Mapping[str, Any], prefix: str = "") -> Group:
    """Return a copy of typed settings in which these plain values replace the present ones.

    Args:
        settings: the typed settings. `Settings()` holds the defaults.
        values: new values under dotted keys. They are not checked here.
        prefix: what the keys of `settings` start with, if it is a group.
    """
    changes = {}
    for field in dataclasses.fields(settings):  # type: ignore[arg-type]
        key = prefix + field.name
        if group_in(field):
            changes[field.name] = with_values(getattr(settings, field.name), values, f"{key}.")
        elif key in values:
            changes[field.name] = declaration_of(field).typed(values[key])
    return dataclasses.replace(settings, **changes)  # type: ignore[type-var]


def plain_values(settings: Any, prefix: str = "") -> dict[str, Any]:
    """Return typed settings in the plain form, under dotted keys."""
    values: dict[str, Any] = {}
    for field in dataclasses.fields(settings):
        key = prefix + field.name
        value = getattr(settings, field.name)
        if group_in(field):
            values |= plain_values(value, f"{key}.")
        else:
            values[key] = declaration_of(field).plain(value)
    return values


def top_level_name(key: str) -> str:
    """Return "hmc" for "hmc.steps". A key outside any group is returned as it is."""
    return key.partition(".")[0]
