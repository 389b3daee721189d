"""A summary's notes, checks, warnings and verdict as lines of text."""

from collections.abc import Sequence

from phi4rg.records import CheckEntry, Summary

# Every cascade has this note, so the short report leaves it out.
BLIND_SPOT_NOTE = (
    "The identities, the drift and the spectra test what sweeps can move. A wrong distribution of "
    "the longest waves, inherited from the roots or from their coupling, can pass them; "
    "cascade.cluster_sweeps=50 tests for it."
)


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
    """Return the verdict, and then each warning. A summary without checks has neither."""
    warnings = [f"WARNING: {warning}" for warning in summary["warnings"]]
    if count := len(warnings):
        noun = "warning" if count == 1 else "warnings"
        verdict = f"Verdict: {count} {noun}{_tally(summary)}. Do not rely on this run as it is."
        return [verdict, *warnings]
    return [f"Verdict: no warnings{_tally(summary)}."] if "checks" in summary else []


def note_lines(summary: Summary, *, routine: bool) -> list[str]:
    """Return the notes; with `routine`, also the one that every cascade has."""
    return [f"Note: {note}" for note in summary["notes"] if routine or note != BLIND_SPOT_NOTE]


def check_lines(summary: Summary) -> list[str]:
    """Return a line for all the checks that passed, and one for each that was skipped."""
    lines = []
    if passed := _describe_checks(_checks_with_status(summary, "passed")):
        lines.append(f"Passed: {'; '.join(passed)}.")
    skipped = _describe_checks(_checks_with_status(summary, "skipped"))
    return lines + [f"Skipped: {description}." for description in skipped]
