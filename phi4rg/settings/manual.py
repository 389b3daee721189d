"""The schema in words. `python -m phi4rg.settings.manual` prints the manual's tables."""

import dataclasses
import json
import textwrap
from typing import Any, NamedTuple

from phi4rg.settings.declare import Declaration, group_in
from phi4rg.settings.schema import SETTINGS, STAGES, Settings

_HELP_WIDTH = 100
_MEANING_COLUMN = 30  # where the meaning of a key starts in `--help`


class _Section(NamedTuple):
    """The keys of one group, and the docstring that introduces them."""

    introduction: str
    keys: dict[str, Declaration]


def shown(value: Any) -> str:
    """Write a value as a command line gives it."""
    return value if isinstance(value, str) else json.dumps(value)


def _section(group_name: str, schema: type) -> _Section:
    keys = {key: SETTINGS[key] for key in SETTINGS if key.rpartition(".")[0] == group_name}
    return _Section(str(schema.__doc__), keys)


def _sections() -> list[_Section]:
    """Return the keys outside any group, and then each group."""
    sections = [_section("", Settings)]
    for field in dataclasses.fields(Settings):
        if schema := group_in(field):
            sections.append(_section(field.name, schema))
    return sections


def tables() -> str:
    """Describe every key in Markdown, as docs/configuration.md has it."""
    lines = []
    for section in _sections():
        title, _, remark = section.introduction.partition(".")
        lines += [f"### {title}", ""]
        if remark:
            lines += [remark.strip(), ""]
        lines += ["| key | default | meaning | limits |", "|---|---|---|---|"]
        for key, declaration in section.keys.items():
            default = shown(declaration.default)
            lines.append(
                f"| `{key}` | `{default}` | {declaration.meaning} | {declaration.rule.wording} |"
            )
        lines.append("")
    return "\n".join(lines)


def help_text() -> str:
    """Describe the stages and every key, as `--help` has them."""
    lines = ["Stages."]
    lines += [f"  {name:9}{purpose}" for name, purpose in STAGES.items()]
    for section in _sections():
        lines += ["", section.introduction]
        for key, declaration in section.keys.items():
            lines += textwrap.wrap(
                f"{declaration.meaning} [{declaration.rule.wording}]",
                _HELP_WIDTH,
                initial_indent=f"  {key}={shown(declaration.default)}".ljust(_MEANING_COLUMN),
                subsequent_indent=" " * _MEANING_COLUMN,
                break_on_hyphens=False,
            )
    return "\n".join(lines).replace("`", "")


if __name__ == "__main__":
    print(tables(), end="")
