"""The levels of a cascade on disk: their pilots, and the stream of blocks through them."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from phi4rg.analysis.summaries import cluster_entry
from phi4rg.cascade import recorded_names
from phi4rg.drivers.blocks import Block, Columns, gather, with_columns
from phi4rg.drivers.chains import SHORTEST, draw
from phi4rg.drivers.levels import (
    LARGEST_PILOTED,
    Doubling,
    Pilot,
    continue_with_clusters,
    pilot_count,
    pilot_level,
)
from phi4rg.drivers.walkers import Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.ising import scales
from phi4rg.lattice.measure import measured_names
from phi4rg.lattice.spectra import measure_spectra, spectrum_names
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.runtime.chains import Sampled
from phi4rg.runtime.job import Job
from phi4rg.runtime.recording import Recorder
from phi4rg.samplers.sampler import Sampler
from phi4rg.store.models import model_checksum
from phi4rg.store.pilots import shipped_pilot

_PILOT_KEY, _LEVEL_KEY = 2, 3


def level_conditions(
    model: Model, below: Lattice, acceptance: float, tolerance: float
) -> dict[str, Any]:
    """What a level's pilot depends on, beside its lattice."""
    aims = {"acceptance": acceptance, "tolerance": tolerance}
    return {"model": model_checksum(model)[:10], "below": below.theory.kappa} | aims


class Tower:
    """One level for each action, from the roots up, with its settings fixed and open for writing.

    `chains` is None for roots from a file.
    """

    def __init__(self, job: Job, theories: Sequence[Action], model: Model) -> None:
        r, self.job, self.model, self.recorder = job.request, job, model, Recorder(job)
        self.sizes = r.sizes[-len(theories) :]
        samplers = itertools.chain([r.root_sampler], itertools.repeat(r.sampler))
        self.root, *above = map(job.lattice, self.sizes, theories, samplers)
        self.steps = list(itertools.pairwise([self.root, *above]))
        if "input" in r.inputs:
            r.normalize(r.inputs["input"], self.root.theory)
        self.chains = None if "input" in r.inputs else Sampled(self.recorder, self.root)
        pilots = job.decide("pilots", self._run_pilots)
        self.pilots = {int(size): Pilot(**pilot) for size, pilot in pilots.items()}

        measured = measured_names(self.root.theory)
        clustered = [f"cluster_{name}" for name in measured if job.settings.cascade.cluster_sweeps]
        own = (
            *(self.chains.columns if self.chains else measured),
            *spectrum_names(self.root.shape),
        )
        for lattice in (self.root, *above):
            recorded = (*measured, *recorded_names(lattice.shape), *clustered)
            columns = own if lattice is self.root else recorded
            self.recorder.open(lattice.shape, r.count_at(lattice.size), columns, lattice.theory)

    def _pilot_roots(self, key: jax.Array) -> np.ndarray:
        count = pilot_count(self.root.volume << self.root.dim)
        if self.chains is None:
            return self.job.request.inputs["input"][:count]
        plan, wanted = self.chains.plan._replace(length=SHORTEST), np.ones(count, bool)
        return gather(draw(key, self.root, plan, self.job.devices, wanted), count).fields

    def _shipped_pilots(self) -> dict[int, dict[str, Any]] | None:
        """Those of every level, if the package has them. They hold for exact roots only."""
        s, found = self.job.settings, dict[int, dict[str, Any]]()
        for below, lattice in self.steps:
            conditions = level_conditions(self.model, below, s.hmc.acceptance, s.cascade.tolerance)
            pilot = shipped_pilot(lattice, **conditions)
            if lattice.volume > LARGEST_PILOTED:
                pilot = found.get(below.size)
            if not (pilot and self.chains and s.hmc.dt is None):
                return None
            given = s.cascade.sweeps
            found[lattice.size] = pilot if given is None else Pilot(pilot["dt"], given)._asdict()
        return found

    def _run_pilots(self) -> dict[int, dict[str, Any]]:
        job, s = self.job, self.job.settings
        dt, sweeps = s.hmc.dt, s.cascade.sweeps
        if dt is not None and sweeps is not None and scales(s.dim):
            return {lattice.size: Pilot(dt, sweeps)._asdict() for _, lattice in self.steps}
        if (shipped := self._shipped_pilots()) is not None:
            return shipped
        job.say("Choosing the step size and the sweeps of each level on a pilot batch.")
        key, pilots = jax.random.fold_in(job.key, _PILOT_KEY), dict[int, Pilot]()
        fields = self._pilot_roots(key)
        self.recorder.stopwatch.lap(self.root.size)
        for below, lattice in self.steps:
            # A domain does not know the volume, and here a pilot costs more than a cascade.
            if pilots and lattice.volume > LARGEST_PILOTED and lattice.sampler.tiled:
                pilots[lattice.size] = pilots[below.size].for_double()
                continue
            pilots[lattice.size], fields = pilot_level(
                key,
                fields,
                self.model,
                below.theory,
                lattice,
                job.devices,
                dt=dt or lattice.first_step_size,
                adapt_to=None if dt else s.hmc.acceptance,
                sweeps=sweeps,
                tolerance=s.cascade.tolerance,
            )
            self.recorder.stopwatch.lap(lattice.size)
        return {k: (x.forgetting() if sweeps is None else x)._asdict() for k, x in pilots.items()}

    def _roots(self) -> Iterator[Block]:
        """The first level's blocks, sampled or read."""
        job, theory, wanted = self.job, self.root.theory, self.recorder.wanted(self.root.size)
        if self.chains:
            blocks = self.chains.blocks()
        else:
            blocks = job.measured(job.request.inputs["input"], theory, wanted)
        devices = job.devices.enough_for(len(wanted), self.root.shape)
        shape = (devices.count * devices.rows(self.root.shape), *self.root.shape)
        devices.prepare(measure_spectra, (jax.ShapeDtypeStruct(shape, np.float32),), theory)
        return with_columns(lambda _, x: devices(measure_spectra, (x,), theory), blocks, devices)

    def _rise(self, blocks: Iterator[Block], below: Lattice, lattice: Lattice) -> Iterator[Block]:
        """One level's blocks from those of the level below."""
        job, own, size = self.job, self.job.settings.cascade, lattice.size
        key, wanted = jax.random.fold_in(job.key, _LEVEL_KEY), self.recorder.wanted(size)
        devices = job.devices.enough_for(len(wanted), lattice.shape)
        doubling = Doubling(key, self.model, below, lattice, self.pilots[size], devices)
        if wanted.any():
            doubling.prepare()
        blocks = doubling.blocks(blocks, wanted)
        if sweeps := own.cluster_sweeps:
            dt = dataclasses.replace(lattice, sampler=Sampler("wolff")).first_step_size
            chosen = self.recorder.todo[size][: own.cluster_n]
            blocks = continue_with_clusters(key, blocks, lattice, dt, sweeps, devices, chosen)
        return blocks

    def build(self) -> None:
        """Compute and record whatever the levels lack, with all their programs compiled abreast."""
        blocks = self.recorder.record(self.root.size, self._roots())
        for below, lattice in self.steps:
            blocks = self.recorder.record(lattice.size, self._rise(blocks, below, lattice))
        self.recorder.drain(blocks)

    def levels(self) -> list[tuple[LevelEntry, Columns]]:
        """Each finished level's summary and measurements."""
        own, made = self.job.settings.cascade, self.chains.described if self.chains else {}
        levels = [self.recorder.level(self.root.size, **made)]
        for _, lattice in self.steps:
            made = self.pilots[lattice.size]._asdict() | lattice.described
            entry, columns = self.recorder.level(lattice.size, **made)
            if own.cluster_sweeps:
                shape = lattice.shape, lattice.dim
                entry["cluster"] = cluster_entry(columns, *shape, own.cluster_sweeps, own.cluster_n)
            levels.append((entry, columns))
        return levels
