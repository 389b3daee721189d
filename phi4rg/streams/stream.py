"""The stream that `phi4rg.stream` returns."""

import collections
import json
from collections.abc import Iterator

import jax
import numpy as np

from phi4rg.analysis.precision import StoppingRule, notes_on_pointless_targets, precision_check
from phi4rg.engine.block_records import PendingRecord, record_names
from phi4rg.engine.blocks import Block, Columns, in_groups, padded_group
from phi4rg.engine.levels import column_names, stream_levels
from phi4rg.engine.plan import Plan
from phi4rg.errors import UserError
from phi4rg.lattice.array_entries import with_whole_arrays
from phi4rg.lattice.fields import Fields
from phi4rg.numerics import default_numerics
from phi4rg.records import Summary
from phi4rg.results.outlines import summarize, with_heading
from phi4rg.store.documents import FORMAT
from phi4rg.streams.summary import heading_of, outline_of
from phi4rg.switch import fast_code
from phi4rg.tuning.context import Context


class Stream:
    """An iterator over batches of fields, which keeps their measurements but not the fields.

    Each batch is a `jax.Array` of shape (batch, L, ..., L, T), with a further last axis if the
    field has several components. With several devices it is split
    over them along its first axis. A loop that is left early can be taken up again. With
    `units=mass` the fields are in the normalization of the mass convention. With `precision` the
    stream ends once its observables are known that well.

    Args:
        plan: what to draw. Use `phi4rg.stream` to make one from settings.
        context: the request, and the devices.

    Attributes:
        plan: the frozen `Plan`: each level's couplings, step size and sweeps, and the model.
        drawn: how many fields have been yielded so far.
    """

    def __init__(self, plan: Plan, context: Context) -> None:
        self.plan = plan
        self.drawn = 0
        self._context = context
        self._final_count = plan.top.n  # `precision` may lower it
        self._count_at_last_word = 0  # that the user was told of the precision
        self._names = {
            level.L: record_names(
                column_names(plan, level), level.shape, level.theory, plan.measure
            )
            for level in plan.levels
        }
        self._tables: dict[int, list[np.ndarray]] = {level.L: [] for level in plan.levels}
        self._pending: collections.deque[tuple[int, PendingRecord]] = collections.deque()
        self._observed_count = 0  # of the blocks at all levels
        self._batches = self._checked_batches()
        if plan.precision:
            self._batches = self._until_precise(self._batches)
        self._latest_summary: tuple[int, Summary] | None = None

    def __repr__(self) -> str:
        top = self.plan.top
        shape = top.lattice.field_shape
        limit = f"at most {top.n}" if self.plan.precision else top.n
        return f"<{self.plan.stage} stream: {self.drawn} of {limit} fields of shape {shape}>"

    def __iter__(self) -> "Stream":
        return self

    def __next__(self) -> Fields:
        self._context.stopwatch.restart()  # the time between two batches is the user's
        with default_numerics(), fast_code(self._context.settings.fast):
            batch = next(self._batches, None)
        if batch is None and self.drawn < self._final_count:
            raise UserError(
                f"this stream stopped at an error after {self.drawn} fields, and cannot go on; "
                "make a new one"
            )
        if batch is None:
            raise StopIteration
        self._context.stopwatch.lap(self.plan.top.L)
        self.drawn += len(batch)
        return batch

    @property
    def summary(self) -> Summary:
        """The summary and verdict of the fields drawn so far, as a run of that many has them."""
        if self._latest_summary is None or self._latest_summary[0] != self.drawn:
            columns = {level.L: self.measurements(level.L) for level in self.plan.levels}
            with default_numerics(), fast_code(self._context.settings.fast):
                results = summarize(outline_of(self.plan), columns, self._context.stopwatch.seconds)
            heading = heading_of(self._context.request)
            summary = {"format": FORMAT} | dict(with_heading(heading, results))
            self._latest_summary = self.drawn, json.loads(json.dumps(summary))
        return self._latest_summary[1]

    def measurements(self, size: int | None = None) -> Columns:
        """Return what was measured on the fields drawn so far.

        Args:
            size: the level's L; by default the top level's.

        Returns:
            An array of shape (drawn,) for each measurement, as `Run.measurements` gives.
        """
        if not self.drawn:
            raise UserError("this stream has drawn no fields yet; loop over it first")
        levels = {level.L: level for level in self.plan.levels}
        size = size or self.plan.top.L
        if size not in levels:
            raise UserError(f"this stream has no level L={size}; it has {list(levels)}")
        self._fetch_records(keep=0)
        # With `cascade.n_at`, the lower levels of a finished stream have more fields than the top.
        count = levels[size].n if self.drawn == self.plan.top.n else self.drawn
        return with_whole_arrays(self._first_rows(size, count))

    def _first_rows(self, size: int, count: int) -> Columns:
        table = np.concatenate(self._tables[size])[:count]
        return dict(zip(self._names[size], table.T, strict=True))

    def _until_precise(self, batches: Iterator[jax.Array]) -> Iterator[jax.Array]:
        """Yield batches until the plan's `precision` is reached, and cut the last one there."""
        top = self.plan.top
        rule = StoppingRule(self.plan.precision, top.shape, top.n)
        for batch in batches:
            count = self.drawn + len(batch)
            has_looked = count >= rule.next_look
            if has_looked and (final := rule.final_count(self._first_rows(top.L, count))):
                self._final_count = final
                yield batch[: final - self.drawn]
                self._tell_of_precision(rule.progress, is_final=True)
                return
            yield batch
            if has_looked and count >= 2 * self._count_at_last_word:
                self._tell_of_precision(rule.progress, is_final=False)

    def _tell_of_precision(self, progress: str, *, is_final: bool) -> None:
        """Show the progress. Also say at first if a target is pointless, and at last if missed."""
        if not self._context.talks:
            return
        self._context.say(progress)
        if self.plan.accuracy and not self._count_at_last_word:
            self._context.say(*notes_on_pointless_targets(self.summary["precision"]))
        if is_final:
            reason = precision_check(self.summary["precision"], self.drawn)["reason"]
            self._context.say(*[f"WARNING: {reason}"] if reason else [])
        self._count_at_last_word = self.drawn

    def _checked_batches(self) -> Iterator[jax.Array]:
        """Yield each batch once its records have arrived, which refuses spoilt fields.

        The next batch is started first, so that the devices work during that wait.
        """
        batches = self._start_batches()
        batch = next(batches, None)
        while batch is not None:
            blocks_so_far = self._observed_count
            next_batch = next(batches, None)
            self._fetch_records(keep=self._observed_count - blocks_so_far)
            yield batch
            batch = next_batch

    def _start_batches(self) -> Iterator[jax.Array]:
        """Yield each batch as soon as the devices have been told to compute it."""
        plan = self.plan
        devices = self._context.devices
        todo = {level.L: np.ones(level.n, bool) for level in plan.levels}
        blocks = stream_levels(plan, devices, todo, self._observe, ordered=True)
        devices = devices.enough_for(plan.top.n, plan.top.shape)
        remaining = plan.top.n
        for group in in_groups(blocks, devices.count):
            batch = devices.join([block.fields for block in padded_group(group, devices.count)])
            if len(batch) >= remaining:
                batch = batch[:remaining]
                # `cascade.n_at` can give a lower level more fields, which the summary needs.
                for _ in blocks:
                    pass
            remaining -= len(batch)
            yield batch if plan.field_scale == 1 else plan.field_scale * batch

    def _observe(self, size: int, block: Block) -> None:
        (level,) = (level for level in self.plan.levels if size == level.L)
        self._fetch_records(keep=self._context.devices.blocks_in_flight(level.lattice.volume))
        self._pending.append((size, PendingRecord(block, level.theory, self.plan.measure)))
        self._observed_count += 1

    def _fetch_records(self, keep: int) -> None:
        """Wait for the oldest blocks until `keep` are left, and let go of their fields."""
        while len(self._pending) > keep:
            size, record = self._pending[0]
            self._tables[size].append(record.fetch_table(self._names[size]))
            self._pending.popleft()
            self._context.stopwatch.lap(size)
