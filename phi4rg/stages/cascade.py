"""stage=cascade: roots, then upscale, rethermalize and measure at each level."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.summaries import cluster_entry, ladder_entry, level_entry
from phi4rg.cascade import RECORDED
from phi4rg.drivers.blocks import Block, gather, measure_blocks, read_blocks
from phi4rg.drivers.chains import SHORTEST, ChainPlan, draw
from phi4rg.drivers.devices import Devices
from phi4rg.drivers.levels import (
    LARGEST_PILOTED,
    Pilot,
    continue_with_clusters,
    pilot_count,
    pilot_level,
    rise_blocks,
)
from phi4rg.drivers.walkers import COLUMNS, Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.measure import MEASURED
from phi4rg.samplers.adapt import first_step_size
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.rungs import choose_rungs
from phi4rg.stages import prerequisites, sample
from phi4rg.stages.job import Job
from phi4rg.stages.recording import Recorder
from phi4rg.store.figures import save_figure
from phi4rg.store.levels import level_folder, read_previews
from phi4rg.store.models import load_model, model_checksum

_PILOT_KEY, _LEVEL_KEY = 2, 3


class _Cascade:
    """The levels of one run, from the roots up. `plan` is None for roots from a file."""

    def __init__(self, job: Job, kappas: list[float]) -> None:
        r = job.request
        self.job, self.recorder = job, Recorder(job)
        samplers = [Sampler(r["cascade.root_sampler"]), *[job.sampler] * (len(kappas) - 1)]
        self.lattices = [
            Lattice(size, r["dim"], job.theory(kappa), sampler)
            for size, kappa, sampler in zip(r.sizes[-len(kappas) :], kappas, samplers, strict=True)
        ]
        self.root, self.steps = (
            self.lattices[0],
            list(zip(self.lattices, self.lattices[1:], strict=False)),
        )
        self.model: Model = load_model(prerequisites.model(job)) if self.steps else None  # type: ignore[assignment]
        self.plan: ChainPlan | None = None
        self.pilots: dict[int, Pilot] = {}

    def prepare(self) -> None:
        """Fix every level's step size and sweeps, and open it for writing."""
        job, r = self.job, self.job.request
        if "input" not in r.inputs:
            with self.recorder.stopwatch.at(self.root.size):
                self.plan = sample.chain_plan(job, self.root)
        measured = job.decide("pilots", self._run_pilots)
        self.pilots = {int(size): Pilot(**pilot) for size, pilot in measured.items()}
        clustered = [f"cluster_{name}" for name in MEASURED] if r["cascade.cluster_sweeps"] else []
        for lattice in self.lattices:
            own = COLUMNS if self.plan else MEASURED
            columns = own if lattice is self.root else (*RECORDED, *clustered)
            size, kappa = lattice.size, lattice.theory.kappa
            self.recorder.open(size, r.count_at(size), columns, {"kappa": kappa})

    def _devices(self, lattice: Lattice) -> Devices:
        """A device without a block of its own would only repeat another's, in memory too."""
        rows = self.job.devices.block_rows(lattice.size, lattice.dim)
        return self.job.devices.at_most(-(-self.job.request.count_at(lattice.size) // rows))

    def _pilot_roots(self, key: jax.Array) -> np.ndarray:
        count = pilot_count(2 * self.root.size, self.root.dim)
        if self.plan is None:
            return self.job.request.inputs["input"][:count]
        plan, wanted = self.plan._replace(length=SHORTEST), np.ones(count, bool)
        return gather(draw(key, self.root, plan, self.job.devices, wanted), count).fields

    def _run_pilots(self) -> dict[int, dict[str, Any]]:
        job, r = self.job, self.job.request
        dt, sweeps = r.optional("hmc.dt"), r.optional("cascade.sweeps")
        if not self.steps or None not in (dt, sweeps):
            return {lattice.size: Pilot(dt, sweeps)._asdict() for _, lattice in self.steps}
        job.say("Choosing the step size and the sweeps of each level on a pilot batch.")
        key, pilots = jax.random.fold_in(job.key, _PILOT_KEY), dict[int, Pilot]()
        with self.recorder.stopwatch.at(self.root.size):
            fields = self._pilot_roots(key)
        for below, lattice in self.steps:
            # A domain does not know the volume, and here a pilot costs more than a cascade.
            if pilots and lattice.size**lattice.dim > LARGEST_PILOTED and r["sampler"] != "hmc":
                pilots[lattice.size] = pilots[below.size]
                continue
            guess = first_step_size(lattice.theory, lattice.dim, lattice.moving_sites)
            with self.recorder.stopwatch.at(lattice.size):
                pilots[lattice.size], fields = pilot_level(
                    key,
                    fields,
                    self.model,
                    below.theory,
                    lattice,
                    job.devices,
                    dt=dt or guess,
                    adapt_to=None if dt else r["hmc.acceptance"],
                    sweeps=sweeps,
                    tolerance=r["cascade.tolerance"],
                )
        return {size: pilot._asdict() for size, pilot in pilots.items()}

    def _roots(self) -> Iterator[Block]:
        job, root = self.job, self.root
        wanted = self.recorder.wanted(root.size)
        if self.plan:
            stored = self.recorder.writers[root.size].stored
            return draw(job.key, root, self.plan, job.devices, wanted, stored)
        rows = job.devices.block_rows(root.size, root.dim)
        blocks = read_blocks(job.request.inputs["input"].read, rows, wanted)
        return measure_blocks(blocks, root.theory, self._devices(root))

    def blocks(self) -> Iterator[Block]:
        """The last level's blocks. Those of every level are recorded on the way."""
        r, recorder = self.job.request, self.recorder
        key = jax.random.fold_in(self.job.key, _LEVEL_KEY)
        blocks = recorder.record(self.root.size, self._roots())
        for below, lattice in self.steps:
            size, pilot, devices = lattice.size, self.pilots[lattice.size], self._devices(lattice)
            wanted = recorder.wanted(size)
            blocks = rise_blocks(
                key, blocks, self.model, below.theory, lattice, pilot, devices, wanted
            )
            if sweeps := r["cascade.cluster_sweeps"]:
                dt = first_step_size(lattice.theory, lattice.dim, 8**2)
                chosen = recorder.todo[size][: r["cascade.cluster_n"]]
                blocks = continue_with_clusters(key, blocks, lattice, dt, sweeps, devices, chosen)
            blocks = recorder.record(size, blocks)
        return blocks

    def entry(self, lattice: Lattice, columns: dict[str, np.ndarray]) -> dict[str, Any]:
        """One level of the summary."""
        r, size = self.job.request, lattice.size
        settings = sample.chain_settings(lattice, self.plan) if self.plan else {}
        if lattice is not self.root:
            settings = self.pilots[size]._asdict() | {"sampler": r["sampler"]}
            if r["cascade.cluster_sweeps"]:
                shape = r["cascade.cluster_sweeps"], r["cascade.cluster_n"]
                settings["cluster"] = cluster_entry(columns, size, lattice.dim, *shape)
        settings["seconds"] = self.recorder.seconds(size)
        return level_entry(columns, size, lattice.dim, float(lattice.theory.kappa), **settings)


def run(job: Job) -> dict[str, Any]:
    """Match the couplings, fix each level's settings, then compute whatever the folder lacks."""
    r = job.request
    prerequisites.announce(job)
    ladder, kappa = prerequisites.ladder(job), prerequisites.kappa(job)
    rungs, notes = choose_rungs(r.settings, kappa, ladder, r.inputs.get("input"))
    for note in r.notes + notes:
        job.say(note)
    cascade = _Cascade(job, [rung.kappa for rung in rungs])
    cascade.prepare()
    cascade.recorder.drain(cascade.blocks())
    if not job.team.leads:
        return {}

    sizes = [lattice.size for lattice in cascade.lattices]
    columns = [cascade.recorder.columns(size) for size in sizes]
    entries = list(map(cascade.entry, cascade.lattices, columns))
    matching = ladder_entry(ladder, sizes, rungs)
    summary: dict[str, Any] = {"levels": entries, "ladder": matching, "model": None}
    if cascade.steps:
        summary["model"] = {"name": r["model"], "checksum": model_checksum(cascade.model)}
    if r["plots"]:
        pictures = {size: read_previews(level_folder(job.out, size)) for size in sizes}
        save_figure(plots.tower(pictures), job.out / "tower.png")
        save_figure(plots.invariants({"cascade": entries}, r["dim"]), job.out / "invariants.png")
    checked = verdict(list(zip(entries, columns, strict=True)), r["dim"], r["lam"], matching)
    return summary | checked | {"notes": notes + checked["notes"]}
