"""A level that is sampled directly: the whole of stage=sample, and a cascade's roots."""

from collections.abc import Iterator
from typing import Any

from phi4rg.drivers.blocks import Block
from phi4rg.drivers.chains import (
    ACCEPTANCE,
    ChainPlan,
    chain_plan,
    draw,
    hysteresis,
    plan_chains,
    prepare_chains,
)
from phi4rg.drivers.walkers import Lattice, chain_columns
from phi4rg.lattice.classical import may_be_first_order
from phi4rg.runtime.recording import Recorder
from phi4rg.store.pilots import shipped_pilot


class Sampled:
    """Chains with the `sample` keys, and those left at auto measured on a pilot."""

    def __init__(self, recorder: Recorder, lattice: Lattice, **trajectory: Any) -> None:
        job, own = recorder.job, recorder.job.settings.sample
        lengths: Any = {"burn_in": own.burn_in, "thin": own.thin, "length": own.chain_length}
        given = lengths | trajectory

        def measure() -> dict[str, Any]:
            acceptance = given.get("acceptance", ACCEPTANCE)
            if not given.get("dt") and (known := shipped_pilot(lattice, acceptance=acceptance)):
                return chain_plan(**known, **lengths)._asdict()
            with job.progress(f"measuring tau_int at L={lattice.size}", None) as bar:
                return plan_chains(
                    job.key, lattice, job.devices, tick=bar.update, **given
                )._asdict()

        def compare_starts() -> float:
            job.say(
                "This action may have a metastable phase; comparing chains from several starts."
            )
            return hysteresis(job.key, lattice, self.plan, job.devices)

        self.recorder, self.lattice, self.columns = recorder, lattice, chain_columns(lattice.theory)
        self.plan = ChainPlan(**job.decide("chains", measure))
        self._starts = {}
        if may_be_first_order(lattice.theory):
            self._starts["hysteresis"] = job.decide("hysteresis", compare_starts)
        recorder.stopwatch.lap(lattice.size)

    def blocks(self) -> Iterator[Block]:
        """What the run still needs of this level, which must be open."""
        job, size = self.recorder.job, self.lattice.size
        wanted, stored = self.recorder.wanted(size), self.recorder.writers[size].stored
        if wanted.any():
            prepare_chains(job.key, self.lattice, self.plan, job.devices, wanted)
        return draw(job.key, self.lattice, self.plan, job.devices, wanted, stored)

    @property
    def described(self) -> dict[str, Any]:
        """What the summary says of how the level was made."""
        chain = {name: value for name, value in self.plan._asdict().items() if name != "dt"}
        return {"dt": self.plan.dt, **self.lattice.described, "chain": chain | self._starts}
