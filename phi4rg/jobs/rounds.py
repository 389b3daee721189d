"""Extending a run on disk, round by round, until it has the `precision` that was asked for.

A round draws somewhat more than seems needed, since starting one has a cost. The run is then cut
back to the n of its `StoppingRule`. What lies beyond stays on disk, for a higher precision.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from phi4rg.analysis.precision import StoppingRule, notes_on_pointless_targets
from phi4rg.engine.blocks import Columns
from phi4rg.engine.plan import Plan
from phi4rg.jobs.job import Job
from phi4rg.results.outlines import summarize
from phi4rg.settings.resources import check_disk
from phi4rg.store.folder import SUMMARY, last_finished_counts
from phi4rg.store.levels import level_folder, written_rows
from phi4rg.store.progress import level_sizes
from phi4rg.streams.summary import outline_of

_MARGIN = 1.1  # a round aims at this many times the n that seems needed
_LARGEST_GROWTH = 4  # of n in one round, since an early estimate of that is rough

Measurements = dict[int, Columns] | None


def _finished_count(job: Job, size: int) -> int:
    """Return the n with which the run has last finished, which it never gives up."""
    return last_finished_counts(job.out)[size] if (job.out / SUMMARY).exists() else 0


def _begun_count(job: Job, size: int) -> int:
    """Return the n of the round in which the run was stopped, or 0."""
    return len(written_rows(level_folder(job.out, size))) if size in level_sizes(job.out) else 0


def store_until_precise(job: Job, plan: Plan, store: Callable[[int], Measurements]) -> Measurements:
    """Draw rounds until the last level is precise enough, or has the plan's n.

    Args:
        job: the run.
        plan: its plan, with a `precision`.
        store: `store(n)` makes the run n configurations long, and returns the measurements of each
            level to the leader.

    Returns:
        The result of `store` for the final n.
    """
    top = plan.top
    fewest = job.team.leader(lambda: _finished_count(job, top.L))
    rule = StoppingRule(plan.precision, top.shape, top.n, fewest)
    n = min(top.n, max(rule.next_look, job.team.leader(lambda: _begun_count(job, top.L))))
    is_first_round = True

    def next_round(columns: Any) -> tuple[int, bool]:
        """Return the n to go to, and whether that is the final one."""
        if final := rule.final_count(columns[top.L]):
            return final, True
        job.say(rule.progress)
        if is_first_round and plan.accuracy:
            job.say(
                *notes_on_pointless_targets(summarize(outline_of(plan), columns, {})["precision"])
            )
        aim = math.ceil(_MARGIN * rule.needed) if rule.needed else 2 * n
        count = rule.look_at_or_after(max(n + 1, min(aim, _LARGEST_GROWTH * n)))
        check_disk(job.request.with_settings({"n": count, "precision": None}))
        return count, False

    while True:
        columns = store(n)
        count, is_final = job.team.leader(functools.partial(next_round, columns))
        if is_final:
            return columns if count == n else store(count)
        n = count
        is_first_round = False
