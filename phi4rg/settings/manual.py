"""The schema in words. `python -m phi4rg.settings.manual` prints the manual's tables."""

import dataclasses
import json
import textwrap
from typing import Any

from phi4rg.settings.declare import Declared
from phi4rg.settings.schema import SETTINGS, STAGES, Settings


def shown(value: Any) -> str:
    """A value as a command line gives it."""
    return value if isinstance(value, str) else json.dumps(value)


def _sections() -> list[tuple[str, dict[str, Declared]]]:
    """Each group's introduction, and its keys."""
    groups = {f.name: f.metadata.get("group") for f in dataclasses.fields(Settings)}
    return [
        (str(kind.__doc__), {k: x for k, x in SETTINGS.items() if k.rpartition(".")[0] == name})
        for name, kind in ({"": Settings} | groups).items()
        if kind
    ]


def tables() -> str:
    """Every key in Markdown, as docs/configuration.md has it."""
    lines = []
    for about, keys in _sections():
        title, _, rest = about.partition(".")
        lines += [f"### {title}", *(["", rest.strip()] if rest else []), ""]
        lines += ["| key | default | meaning | limits |", "|---|---|---|---|"]
        for key, own in keys.items():
            lines.append(
                f"| `{key}` | `{shown(own.default)}` | {own.meaning} | {own.rule.wording} |"
            )
        lines.append("")
    return "\n".join(lines)


def help_text() -> str:
    """The stages and every key, as `--help` has them."""
    lines = ["Stages.", *(f"  {name:9}{about}" for name, about in STAGES.items())]
    for about, keys in _sections():
        lines += ["", about]
        for key, own in keys.items():
            text = f"{own.meaning} [{own.rule.wording}]"
            head = f"  {key}={shown(own.default)}".ljust(30)
            lines += textwrap.wrap(
                text, 100, initial_indent=head, subsequent_indent=" " * 30, break_on_hyphens=False
            )
    return "\n".join(lines).replace("`", "")


if __name__ == "__main__":
    print(tables(), end="")
