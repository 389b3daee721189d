"""Writing the levels of a run as their blocks stream past, and knowing what is left to do."""

import collections
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from phi4rg.analysis.means import import_pyerrors
from phi4rg.engine.block_records import PendingRecord, record_names
from phi4rg.engine.blocks import Block, Columns
from phi4rg.engine.levels import Observer, column_names, stream_levels
from phi4rg.engine.plan import Plan
from phi4rg.jobs.faults import explain_machine_faults
from phi4rg.jobs.job import Job
from phi4rg.jobs.rounds import store_until_precise
from phi4rg.lattice.couplings import COMPONENTS
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.theory import Action
from phi4rg.store.arrays import ZARR_METADATA
from phi4rg.store.documents import write_document
from phi4rg.store.folder import OUTLINE
from phi4rg.store.levels import (
    MEASUREMENTS,
    LevelWriter,
    create_level,
    level_folder,
    read_columns,
    written_rows,
)
from phi4rg.store.shared_disks import retry_until_visible
from phi4rg.streams.summary import heading_of, outline_of


class Recorder:
    """The levels of one run on disk.

    Attributes:
        writers: the writer of each size.
        todo: for each size, marks the configurations that this process still has to write.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._volumes: dict[int, int] = {}
        self._theories: dict[int, Action] = {}
        self.writers: dict[int, LevelWriter] = {}
        self.todo: dict[int, np.ndarray] = {}

    def open_level(self, shape: Shape, n: int, names: Sequence[str], theory: Action) -> None:
        """Make or reopen a level of `n` fields, whose table has these columns."""
        job = self._job
        size = shape[0]
        folder = level_folder(job.out, size)
        keep_fields = job.request.stores(size)

        def create() -> int:
            exists = (folder / MEASUREMENTS / ZARR_METADATA).exists()
            if exists and not job.settings.precision and written_rows(folder)[n:].any():
                job.say(f"At L={size}, the fields beyond n={n} stay on disk for a larger n.")
            attributes = theory.couplings | {
                COMPONENTS: theory.field.components,
                "seed": job.settings.seed,
            }
            chunk_rows = job.devices.chunk_rows(shape)
            create_level(
                folder, (n, *shape), chunk_rows, names, attributes, keep_fields=keep_fields
            )
            return job.devices.rows(shape)

        leaders_block_rows = job.team.leader(create)
        open_writer = functools.partial(LevelWriter, folder, n, has_fields=keep_fields)
        writer = open_writer() if job.team.leads else retry_until_visible(folder, open_writer)
        self.writers[size] = writer
        self._theories[size] = theory
        self._volumes[size] = math.prod(shape)
        self.todo[size] = ~writer.done & job.team.share(n, leaders_block_rows, writer.chunk_rows)

    def record(self, make_stream: Callable[[Observer], Iterable[Block]]) -> None:
        """Run a stream to its end on every process, and write each block that it shows."""
        job = self._job
        job.team.everyone(lambda: self._write_in_background(make_stream))
        if not job.team.leads:
            return
        job.stopwatch.save()
        for writer in self.writers.values():
            if job.team.count > 1:
                retry_until_visible(writer.folder, writer.check_complete)
            writer.finish()

    def columns(self, size: int) -> Columns:
        """Return the measurements of a finished level."""
        return read_columns(level_folder(self._job.out, size))

    def _sites_in(self, marks: dict[int, np.ndarray]) -> int:
        return sum(int(marked.sum()) * self._volumes[size] for size, marked in marks.items())

    def _write(self, size: int, record: PendingRecord) -> None:
        # Blocks get ready in the order in which they were asked for, so this wait is that level's.
        columns = record.fetch()
        self._job.stopwatch.lap(size)
        block = record.block
        self.writers[size].write(block.start, block.fields, columns, self.todo[size][block.rows])

    def _write_in_background(self, make_stream: Callable[[Observer], Iterable[Block]]) -> None:
        job = self._job
        done = self._sites_in({size: writer.done for size, writer in self.writers.items()})
        done //= job.team.count
        writes: collections.deque[Future] = collections.deque()

        def observe(size: int, block: Block) -> None:
            job.team.check_all_are_alive()
            while len(writes) > job.devices.blocks_in_flight(self._volumes[size]):
                writes.popleft().result()
            record = PendingRecord(block, self._theories[size], job.request.measure)
            writes.append(writing.submit(self._write, size, record))
            bar.update(self._sites_in({size: self.todo[size][block.rows]}))

        with explain_machine_faults(job.out):
            blocks = make_stream(observe)
            with (
                job.progress(job.settings.stage, done + self._sites_in(self.todo), done) as bar,
                ThreadPoolExecutor(1) as writing,
                ThreadPoolExecutor(1) as importing,
            ):
                if job.team.leads:
                    # The summary needs it, and Python now mostly waits.
                    importing.submit(import_pyerrors)
                for _ in blocks:
                    pass
                for write in writes:
                    write.result()


def store_stream(job: Job, plan: Plan) -> dict[int, Columns] | None:
    """Draw and write whatever the run's folder lacks of a plan.

    Returns the measurements of each level to the leader, and None to the other processes.
    """
    if job.team.leads:
        outline = {**outline_of(plan), "heading": heading_of(job.request)}
        write_document(job.out / OUTLINE, outline)
    if plan.precision:
        return store_until_precise(job, plan, lambda n: _store_levels(job, plan.with_count(n)))
    return _store_levels(job, plan)


def _store_levels(job: Job, plan: Plan) -> dict[int, Columns] | None:
    recorder = Recorder(job)
    for level in plan.levels:
        names = record_names(column_names(plan, level), level.shape, level.theory, plan.measure)
        recorder.open_level(level.shape, level.n, names, level.theory)
    stored = recorder.writers[plan.levels[0].L].stored
    recorder.record(
        lambda observe: stream_levels(plan, job.devices, recorder.todo, observe, stored=stored)
    )
    if not job.team.leads:
        return None
    return {level.L: recorder.columns(level.L) for level in plan.levels}
