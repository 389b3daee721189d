"""How a setting is declared, and the way between typed settings and plain dotted keys."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from phi4rg.settings.limits import NULL, Rule, one_of

AUTO = "auto"
Group = TypeVar("Group")


class Declared(NamedTuple):
    """One key. `decides` names the stages whose result depends on it; by default its group's.

    An `opt_in` key is part of a run's identity only once it is set. Every key that is new since a
    release must be so, or that release's runs could not be resumed.
    """

    default: Any
    rule: Rule
    meaning: str
    decides: str | None = None
    opt_in: bool = False


def setting(default: Any, rule: Rule, meaning: str, **options: Any) -> Any:
    """A field of the schema. A default of `auto` or null is also allowed, and is None in Python."""
    rule = rule | one_of(AUTO) if default == AUTO else rule | NULL if default is None else rule
    declared = Declared(default, rule, meaning, **options)
    return dataclasses.field(default=typed(declared, default), metadata={"declared": declared})


def group(kind: type, decides: str = "") -> Any:
    """A field of the schema that holds others."""
    return dataclasses.field(default_factory=kind, metadata={"group": kind, "decides": decides})


def typed(declared: Declared, value: Any) -> Any:
    """A plain value as the schema holds it."""
    return None if declared.default == AUTO and value == AUTO else value


def declarations(kind: type, prefix: str = "", decides: str = "") -> dict[str, Declared]:
    """Every setting of a schema under its dotted key."""
    found: dict[str, Declared] = {}
    for field in dataclasses.fields(kind):
        key, about = prefix + field.name, field.metadata
        if "group" in about:
            found |= declarations(about["group"], f"{key}.", about["decides"])
        else:
            own = about["declared"]
            found[key] = own._replace(decides=decides if own.decides is None else own.decides)
    return found


def parse(kind: type[Group], values: Mapping[str, Any], prefix: str = "") -> Group:
    """Typed settings from checked values under dotted keys; a missing key has its default."""
    given = {}
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        key, about = prefix + field.name, field.metadata
        if "group" in about:
            given[field.name] = parse(about["group"], values, f"{key}.")
        elif key in values:
            given[field.name] = typed(about["declared"], values[key])
    return kind(**given)


def dotted(settings: Any, prefix: str = "") -> dict[str, Any]:
    """The inverse of `parse`."""
    values: dict[str, Any] = {}
    for field in dataclasses.fields(settings):
        key, value = prefix + field.name, getattr(settings, field.name)
        if "group" in field.metadata:
            values |= dotted(value, f"{key}.")
        else:
            values[key] = field.metadata["declared"].default if value is None else value
    return values


def untyped(kind: type) -> type:
    """The schema as Hydra gets it: the same keys and defaults, whose values it leaves alone.

    OmegaConf cannot express "a number, or auto". Each `Rule` can, and words a better refusal.
    """
    fields: list[Any] = []
    for field in dataclasses.fields(kind):
        if "group" in field.metadata:
            inner = untyped(field.metadata["group"])
            fields.append((field.name, inner, dataclasses.field(default_factory=inner)))
        else:
            fields.append((field.name, Any, field.metadata["declared"].default))
    return dataclasses.make_dataclass(kind.__name__, fields)
