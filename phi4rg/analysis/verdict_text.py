"""A summary's notes, checks, warnings and verdict as lines of text."""

from collections.abc import Sequence

from phi4rg.records import CheckEntry, Summary


def _checks_with_status(summary: Summary, status: str) -> list[CheckEntry]:
    return [check for check in summary.get("checks", []) if check.get("status") == status]


def _describe_checks(checks: Sequence[CheckEntry]) -> list[str]:
    """Write "name (L=16, 32): reason", once for all the checks with that name and reason."""
    sizes_by_name_and_reason: dict[tuple[str, str | None], set[int]] = {}
    for check in checks:
        sizes = sizes_by_name_and_reason.setdefault((check["name"], check["reason"]), set())
        if check["L"]:
            sizes.add(check["L"])

    descriptions = []
    for (name, reason), sizes in sizes_by_name_and_reason.items():
        text = name
        if sizes:
            text += f" (L={', '.join(map(str, sorted(sizes)))})"
        if reason:
            text += f": {reason}"
        descriptions.append(text)
    return descriptions


def _tally(summary: Summary) -> str:
    """Return the count of the checks, as it follows the number of warnings in the verdict."""
    checks = summary.get("checks", [])
    if any("status" not in check for check in checks):  # the first release listed only its pulls
        return f" from {len(checks)} statistical checks"
    passed = len(_checks_with_status(summary, "passed"))
    skipped = len(_checks_with_status(summary, "skipped"))
    return f"; {passed} checks passed, {len(summary['warnings'])} failed, {skipped} skipped"


def verdict_lines(summary: Summary) -> list[str]:
    """Return the notes, the checks that passed or were skipped, the warnings and the verdict."""
    lines = [f"Note: {note}" for note in summary["notes"]]
    if passed := _describe_checks(_checks_with_status(summary, "passed")):
        lines.append(f"Passed: {'; '.join(passed)}.")
    skipped = _describe_checks(_checks_with_status(summary, "skipped"))
    lines += [f"Skipped: {description}." for description in skipped]
    lines += [f"WARNING: {warning}" for warning in summary["warnings"]]

    if count := len(summary["warnings"]):
        noun = "warning" if count == 1 else "warnings"
        lines.append(f"Verdict: {count} {noun}{_tally(summary)}. Do not rely on this run as it is.")
    elif "checks" in summary:
        lines.append(f"Verdict: no warnings{_tally(summary)}.")
    return lines
