"""Writing the levels of a run as their blocks stream past, and knowing what is left to do."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from phi4rg.analysis.means import library
from phi4rg.analysis.summaries import level_entry
from phi4rg.drivers.blocks import Block, Columns
from phi4rg.drivers.tables import on_host
from phi4rg.lattice.couplings import running_couplings
from phi4rg.lattice.geometry import Shape
from phi4rg.lattice.slices import SLICES, correlator_columns, correlator_names, time_slices
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.runtime.faults import machine_faults
from phi4rg.runtime.job import Job
from phi4rg.store.files import once_visible, read_document, write_document
from phi4rg.store.levels import LevelWriter, create_level, level_folder, read_columns

_SAVE_TIMES_EVERY = 5.0
_BLOCKS_AHEAD = 4  # of the writer, on each device


class Stopwatch:
    """Wall time by level, over restarts."""

    def __init__(self, job: Job) -> None:
        self._path = job.out / "seconds.json" if job.team.leads else None
        self.seconds: dict[str, float] = {}
        if self._path and self._path.exists():
            self.seconds = read_document(self._path, "a run's times").get("seconds", {})
        self._since = self._saved = time.perf_counter()

    def lap(self, size: int) -> None:
        """Count the time since the last lap for this level."""
        now = time.perf_counter()
        self.seconds[str(size)] = self.seconds.get(str(size), 0.0) + now - self._since
        self._since = now
        if now - self._saved > _SAVE_TIMES_EVERY:
            self.save()

    def save(self) -> None:
        """Keep the times for a later start."""
        self._saved = time.perf_counter()
        if self._path:
            write_document(self._path, {"seconds": self.seconds})


class Recorder:
    """The levels of one run. `todo[size]` marks the configurations that this process must write."""

    def __init__(self, job: Job) -> None:
        self.job, self.stopwatch = job, Stopwatch(job)
        self.writers: dict[int, LevelWriter] = {}
        self.todo: dict[int, np.ndarray] = {}
        self._theories: dict[int, Action] = {}
        self._shapes: dict[int, Shape] = {}
        self._wrote: Callable[[int, Block], None] = lambda size, block: None

    def open(self, shape: Shape, n: int, columns: Sequence[str], theory: Action) -> None:
        """Make or reopen a level of `n` fields. The user's columns and the correlator are added."""
        own = measure.names(shape) if (measure := self.job.request.measure) else ()
        self.open_table(shape, n, (*columns, *own, *correlator_names(shape)), theory)

    def open_table(self, shape: Shape, n: int, columns: Sequence[str], theory: Action) -> None:
        """`open`, with just these columns."""
        job, size = self.job, shape[0]
        folder, chunk = level_folder(job.out, size), job.devices.chunk_rows(shape)
        described, keep = theory.couplings | {"seed": job.settings.seed}, job.request.stores(size)

        def create() -> int:
            create_level(folder, (n, *shape), chunk, columns, described, keep_fields=keep)
            return job.devices.rows(shape)

        rows = job.team.leader(create)
        reopen = functools.partial(LevelWriter, folder, n, has_fields=keep)
        writer = reopen() if job.team.leads else once_visible(folder, reopen)
        self.writers[size], self._theories[size], self._shapes[size] = writer, theory, shape
        self.todo[size] = ~writer.done & job.team.share(n, rows, writer.chunk_rows)

    def wanted(self, size: int) -> np.ndarray:
        """What a level must compute: what it lacks, and the parents of what larger ones lack."""
        wanted = self.todo[size].copy()
        for todo in (todo for larger, todo in self.todo.items() if larger > size):
            wanted[: len(todo)] |= todo
        return wanted

    def record(self, size: int, blocks: Iterable[Block]) -> Iterator[Block]:
        """The same blocks, each written on its way if it is not there yet."""
        for block in blocks:
            if self.todo[size][block.start : block.start + len(block.fields)].any():
                self._wrote(size, block)
            yield block

    def _write(self, size: int, block: Block, own: Any) -> None:
        # Blocks get ready in the order in which they were asked for.
        columns, shape = on_host(block.columns), self._shapes[size]
        slices = columns[SLICES] if SLICES in columns else time_slices(np.asarray(block.fields))
        columns |= correlator_columns(slices, shape)
        if measure := self.job.request.measure:
            columns |= dict(zip(measure.names(shape), np.asarray(own).T, strict=True))
        self.stopwatch.lap(size)
        chosen = self.todo[size][block.start : block.start + len(block.fields)]
        self.writers[size].write(block.start, block.fields, columns, chosen)

    def drain(self, blocks: Iterable[Block]) -> None:
        """Run the stream to its end on every process, writing in the background."""
        self.job.team.everyone(lambda: self._drain(blocks))
        if self.job.team.leads:
            self.stopwatch.save()
            for writer in self.writers.values():
                if self.job.team.count > 1:
                    once_visible(writer.folder, writer.check_whole)
                writer.finish()

    def _drain(self, blocks: Iterable[Block]) -> None:
        job, sites = self.job, {size: math.prod(shape) for size, shape in self._shapes.items()}
        left = sum(int(todo.sum()) * sites[size] for size, todo in self.todo.items())
        done = sum(int(writer.done.sum()) * sites[size] for size, writer in self.writers.items())
        done //= job.team.count
        pending: list[Future] = []
        with (
            machine_faults(job.out),
            job.progress(job.settings.stage, left + done, done) as bar,
            ThreadPoolExecutor(1) as background,
            ThreadPoolExecutor(1) as importer,
        ):
            if job.team.leads:
                importer.submit(library)  # the summary needs it, and Python now mostly waits

            def write(size: int, block: Block) -> None:
                small = sites[size] <= job.devices.block_sites
                while len(pending) > job.devices.count * (_BLOCKS_AHEAD if small else 1):
                    pending.pop(0).result()
                own = measure(block.fields) if (measure := job.request.measure) else None
                pending.append(background.submit(self._write, size, block, own))
                rows = self.todo[size][block.start : block.start + len(block.fields)].sum()
                bar.update(int(rows) * sites[size])

            self._wrote = write
            for _ in blocks:
                pass
            for future in pending:
                future.result()

    def level(self, size: int, **made: Any) -> tuple[LevelEntry, Columns]:
        """A finished level's summary, with whatever `made` it, and its measurements."""
        columns, theory = read_columns(level_folder(self.job.out, size)), self._theories[size]
        # The leader's wall time at this level, with its pilot and compilation.
        made["seconds"] = round(self.stopwatch.seconds.get(str(size), 0.0), 3)
        shape = self._shapes[size]
        return level_entry(
            columns, shape, len(shape), **running_couplings(theory.couplings), **made
        ), columns
