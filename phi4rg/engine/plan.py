"""The plan: everything that decides a run's fields, fixed before the first one is drawn."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from phi4rg.engine.blocks import FieldSource
from phi4rg.engine.chains import ChainPlan
from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.couplings import format_couplings
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.theory import Action
from phi4rg.lattice.user_observables import UserMeasure
from phi4rg.records import Estimate
from phi4rg.rg.accuracy import Accuracy
from phi4rg.rg.ladder import Ladder, Rung

if TYPE_CHECKING:  # an exact sample should not wait for Flax to load
    from phi4rg.flow.upscaler import Model


class SweepPlan(NamedTuple):
    """How an upscaled level is rethermalized, and what its pilot measured.

    Attributes:
        dt: the step size.
        sweeps: the number of sweeps.
        relaxation_time: the sweeps in which short distances forget the proposal.
        offset: a bound on the proposal's error in the action density.
        settled: whether the sweeps that the pilot asked for were allowed.
        zero_mode_time: tau_int of m^2 in sweeps, where the longest waves must relax too.
        shipped_pilot: whether these results came with the package, so that the run had no pilot.
    """

    dt: float
    sweeps: int
    relaxation_time: float | None = None
    offset: float | None = None
    settled: bool = True
    zero_mode_time: float | None = None
    shipped_pilot: bool = False


@dataclasses.dataclass(frozen=True, repr=False)
class LevelPlan:
    """One lattice size of a plan. Fields from a file have neither `chains` nor `rethermalization`.

    Attributes:
        lattice: its shape, action and sampler.
        n: the number of its configurations.
        chains: the settings of its Markov chains, if it is sampled exactly.
        hysteresis: how many errors apart chains from different phases stayed, if that was tried.
        rethermalization: the settings of its sweeps, if it is upscaled from the level below.
        model: the kernel and the flow that upscale it.
        accuracy: how far a doubling by that model lies from exact fields, if it is known.
    """

    lattice: Lattice
    n: int
    chains: ChainPlan | None = None
    hysteresis: float | None = None
    rethermalization: SweepPlan | None = None
    model: "Model | None" = dataclasses.field(default=None, compare=False)
    accuracy: Accuracy | None = None

    @property
    def L(self) -> int:
        """The lattice size."""
        return self.lattice.size

    @property
    def shape(self) -> Shape:
        """The shape of the lattice, (L, ..., L, T)."""
        return self.lattice.shape

    @property
    def theory(self) -> Action:
        """The action, which `phi4rg.force` and the samplers take."""
        return self.lattice.theory

    @property
    def couplings(self) -> dict[str, Any]:
        """The couplings by name."""
        return self.theory.couplings

    @property
    def dt(self) -> float | None:
        """The step size, or None for fields from a file."""
        updates = self.rethermalization or self.chains
        return updates.dt if updates else None

    @property
    def sweeps(self) -> int:
        """The sweeps after the doubling, which are 0 at the first level."""
        return self.rethermalization.sweeps if self.rethermalization else 0

    @property
    def trial_sweeps(self) -> float:
        """How many sweeps of the model's trial doublings this level's sweeps are worth.

        If a pilot has measured the relaxation time, that converts them. Otherwise long waves are
        taken to diffuse, so that a shorter trajectory counts by the square of its length. Nothing
        is known of a user's sampler without a pilot, and its sweeps count as they are.
        """
        updates = self.rethermalization
        accuracy = self.accuracy
        assert updates is not None
        assert accuracy is not None
        if updates.relaxation_time:
            return updates.sweeps * accuracy.relaxation_time / updates.relaxation_time
        sampler = self.lattice.sampler
        if not sampler.is_built_in:
            return updates.sweeps
        relative_length = sampler.dynamics.steps * updates.dt / accuracy.trajectory_length
        return updates.sweeps * min(1, relative_length**2)

    def __repr__(self) -> str:
        if self.rethermalization:
            origin = f"{self.sweeps} sweeps of {self.lattice.sampler.name} at dt={self.dt}"
        elif self.chains:
            origin = f"sampled by {self.lattice.sampler.name} at dt={self.dt}"
        else:
            origin = "read from a file"
        return f"<L={self.L} {format_couplings(self.couplings)} n={self.n}: {origin}>"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What a stream or a run draws. An exact sample has one level, and no ladder or model.

    Attributes:
        stage: "sample" or "cascade".
        seed: the seed of every random number.
        levels: a `LevelPlan` for each size, from the roots up, with its `L`, `shape`, `theory`,
            `couplings`, `dt`, `sweeps`, `n` and `model`.
        model_name: what the summary calls the model of the last doubling.
        ladder: the critical point, and the matching of the couplings.
        shipped_ladder: whether that came with the package.
        critical: kappa_cr with its error, if the run asks for the critical point itself.
        critical_mass: the critical mass2 with its error, if the run is given in a mass convention
            and knows the critical point.
        critical_minutes: the `critical.minutes` that would make kappa_cr precise enough for the
            last level, if it is not.
        field_scale: the number by which a stream multiplies the fields, for `units=mass`.
        precision: the relative error that each named observable is drawn for. The `n` of the
            levels is then only an upper limit.
        rungs: each level's kappa with its error.
        roots: the fields of the first level, if they come from a file.
        cluster_sweeps: the cluster updates that test a copy of each upscaled level.
        cluster_n: how many configurations get them.
        measure: the user's own observables.
        notes: what the user should know of the choices that were made.
    """

    stage: str
    seed: int
    levels: tuple[LevelPlan, ...]
    model_name: str | None = None
    ladder: Ladder | None = None
    shipped_ladder: bool = False
    rungs: tuple[Rung, ...] = ()
    roots: FieldSource | None = None
    cluster_sweeps: int = 0
    cluster_n: int = 0
    measure: UserMeasure | None = None
    notes: tuple[str, ...] = ()
    critical: Rung | None = None
    critical_mass: Estimate | None = None
    critical_minutes: int | None = None
    field_scale: float = 1.0
    precision: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def with_count(self, n: int) -> "Plan":
        """Return the same plan for n configurations at every level."""
        levels = tuple(dataclasses.replace(level, n=n) for level in self.levels)
        return dataclasses.replace(self, levels=levels)

    @property
    def top(self) -> LevelPlan:
        """The last level, whose fields a stream yields."""
        return self.levels[-1]

    @property
    def model(self) -> "Model | None":
        """The model of the last doubling. In a running ladder the others have their own."""
        return self.top.model

    @property
    def accuracy(self) -> Accuracy | None:
        """How far a doubling by that model lies from exact fields, if it is known."""
        return self.top.accuracy

    def __repr__(self) -> str:
        model = f", model={self.model_name}" if self.model else ""
        lines = [f"Plan of stage={self.stage}, seed={self.seed}{model}:"]
        return "\n  ".join([*lines, *map(repr, self.levels)])
