"""Batches of fields that stay on the devices while they are updated."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from phi4rg.analysis.means import tau_int
from phi4rg.drivers.blocks import Columns
from phi4rg.drivers.devices import Devices
from phi4rg.lattice.geometry import Fields, Shape, shape_of
from phi4rg.lattice.measure import measure_batch, measured_names
from phi4rg.lattice.noise import fold_each
from phi4rg.lattice.theory import Action
from phi4rg.samplers.adapt import adapt_step_size, first_step_size, ordered_start
from phi4rg.samplers.domains import domain_shape
from phi4rg.samplers.outliers import longest_step
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Info

STRETCH = 32  # positions of a chain in one call
_LONGEST_STRIDE = 256
_CAREFUL = 0.8  # a lower acceptance asks for long steps, and gets them even if some diverge


def chain_columns(theory: Action) -> tuple[str, ...]:
    """What is recorded of each field in a chain."""
    return (*measured_names(theory), *Info._fields)


@dataclasses.dataclass(frozen=True)
class Lattice:
    """What to sample, and with what. `T` is the extent of the last axis, if that is not `size`."""

    size: int
    dim: int
    theory: Action
    sampler: Sampler
    T: int | None = None

    @property
    def shape(self) -> Shape:
        """That of one field."""
        return shape_of(self.size, self.dim, self.T)

    @property
    def volume(self) -> int:
        """The number of sites."""
        return math.prod(self.shape)

    @property
    def moving_sites(self) -> int:
        """The sites that one accept/reject step decides on."""
        if not self.sampler.tiled:
            return self.volume
        return math.prod(domain_shape(self.shape, self.sampler.domain, self.theory.reach))

    @property
    def described(self) -> dict[str, Any]:
        """What a summary says of the sampler."""
        return {"sampler": self.sampler.name, "moving_sites": self.moving_sites}

    @property
    def first_step_size(self) -> float:
        """Where the adaptation of dt starts."""
        return first_step_size(self.theory, self.dim, self.moving_sites)


class Walkers:
    """Fields with one key each. Every update uses random numbers that no earlier one did."""

    def __init__(self, keys: PRNGKeyArray, lattice: Lattice, devices: Devices, fields: Any) -> None:
        self.keys, self.lattice, self.devices = devices.split(keys), lattice, devices
        self.fields, self.leg = fields, 0

    def advance(self, dt: float, updates: int, warm_up: int = 0) -> Array:
        """Update every field, and return its acceptance."""
        self.leg += 1
        batched, theory = (self.keys, self.fields), self.lattice.theory
        self.fields, info = self.devices(
            self.lattice.sampler, batched, theory, dt, updates, self.leg, warm_up
        )
        return info.acceptance

    def measure(self) -> Columns:
        """The measurements of every field."""
        return dict(self.devices(measure_batch, (self.fields,), self.lattice.theory))

    def magnetizations(self, dt: float, positions: int, stride: int) -> np.ndarray:
        """m of each field after every `stride` further updates, as (field, position)."""
        history = []
        for _ in range(positions):
            self.advance(dt, stride)
            history.append(np.asarray(self.fields).reshape(len(self.fields), -1).mean(1))
        return np.stack(history, 1)

    def adapt(self, dt: float, target: float, count: int) -> float:
        """The step size for this acceptance, judged on the first `count` fields."""
        trajectories = count * self.lattice.volume / self.lattice.moving_sites
        updates = min(32, math.ceil(256 / trajectories))

        def trial(step_size: float) -> float:
            self.advance(step_size, 1, warm_up=1)
            return float(np.asarray(self.advance(step_size, updates))[:count].mean())

        # The first guess is made for HMC, and may be far from what a user's sampler needs.
        rounds = 24 if self.lattice.sampler.factory else 6 if trajectories > 2048 else 12
        dt, lattice = adapt_step_size(trial, dt, target, rounds), self.lattice
        if target < _CAREFUL:
            return dt
        return min(dt, float(f"{longest_step(lattice.sampler, lattice.theory, lattice.dim):.4g}"))


@functools.cache
def _starter(shape: tuple[int, ...]) -> Callable[..., Fields]:
    def start(keys: PRNGKeyArray, theory: Action) -> Fields:
        return jax.vmap(lambda key: ordered_start(key, shape, theory))(fold_each(keys, 0))

    return start


def _random_signs(keys: PRNGKeyArray, phis: Fields, theory: Action) -> Fields:
    """phi -> -phi, which no local update samples on a large lattice.

    It is a symmetry of an even action. In any other it is a heat-bath step like the rest.
    """
    keys = fold_each(keys, 2**31)
    if theory.even:
        flip = jax.vmap(jax.random.bernoulli)(keys)
    else:
        costs = theory.flip_cost(phis).reshape(len(phis), -1).sum(1)
        flip = jax.vmap(jax.random.bernoulli)(keys, jax.nn.sigmoid(-costs))
    return jnp.where(flip.reshape(-1, *(1,) * (phis.ndim - 1)), -phis, phis)


@dataclasses.dataclass(frozen=True)
class _Stretch:
    """Up to `length` positions of each chain: on a small lattice a call costs more than one."""

    sampler: Sampler
    length: int

    def __call__(
        self, keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Array, counts: tuple
    ) -> tuple[Fields, Array, Array]:
        (positions, updates, first_leg, warm_up), names = counts, chain_columns(theory)

        def step(index: Array, state: tuple[Fields, Array, Array]) -> tuple[Fields, Array, Array]:
            (phis, fields, table), leg = state, first_leg + index
            phis, info = self.sampler(keys, phis, theory, dt, updates, leg, warm_up)
            phis = _random_signs(fold_each(keys, leg), phis, theory)
            values = measure_batch(phis, theory) | info._asdict()
            row = jnp.stack([values[name] for name in names], 1)
            return phis, fields.at[:, index].set(phis), table.at[:, index].set(row)

        rows = (len(phis), self.length)
        empty = (jnp.zeros((*rows, *tail), phis.dtype) for tail in (phis.shape[1:], [len(names)]))
        return jax.lax.fori_loop(0, positions, step, (phis, *empty))


class Chains(Walkers):
    """Walkers that keep what they pass through. Without `fields` they start ordered."""

    def __init__(
        self, keys: PRNGKeyArray, lattice: Lattice, devices: Devices, fields: Any = None
    ) -> None:
        if fields is None:
            fields = devices(_starter(lattice.shape), (keys,), lattice.theory)
        super().__init__(keys, lattice, devices, fields)
        self.stretch = min(STRETCH, devices.rows(lattice.shape))

    @staticmethod
    def prepare(key: PRNGKeyArray, count: int, lattice: Lattice, devices: Devices) -> None:
        """Start compiling so many chains in the background."""
        keys = jax.ShapeDtypeStruct((count,), key.dtype)
        fields = devices.prepare(_starter(lattice.shape), (keys,), lattice.theory)
        function = _Stretch(lattice.sampler, min(STRETCH, devices.rows(lattice.shape)))
        devices.prepare(function, (keys, fields), lattice.theory, 0.1, (1, 1, 1, 1))

    def _run(self, dt: float, positions: int, updates: int, warm_up: int) -> list[Array]:
        counts = (positions, updates, self.leg + 1, warm_up)
        self.leg += positions
        function = _Stretch(self.lattice.sampler, self.stretch)
        self.fields, *kept = self.devices(
            function, (self.keys, self.fields), self.lattice.theory, dt, counts
        )
        return kept

    def advance(self, dt: float, updates: int, warm_up: int = 0) -> Any:
        column = chain_columns(self.lattice.theory).index("acceptance")
        return np.asarray(self._run(dt, 1, updates, warm_up)[1])[:, 0, column]

    def magnetizations(self, dt: float, positions: int, stride: int) -> np.ndarray:
        return self.walk(dt, positions, stride)[1]["m"]

    def walk(self, dt: float, positions: int, thin: int) -> tuple[np.ndarray, Columns]:
        """The next fields of each chain, `thin` updates apart, as (chain, position, ...)."""
        stretches = [
            self._run(dt, min(self.stretch, positions - done), thin, 0)
            for done in range(0, positions, self.stretch)
        ]
        fields, table = (np.concatenate(x, 1)[:, :positions] for x in zip(*stretches, strict=True))
        names = chain_columns(self.lattice.theory)
        return fields, dict(zip(names, np.moveaxis(table, -1, 0), strict=True))


def zero_mode_time(batch: Sequence[Walkers], dt: float, count: int, positions: int) -> float:
    """tau_int of m^2 in updates, on the first `count` fields, from ever longer strides."""
    stride = 1
    while True:
        m = np.concatenate([walkers.magnetizations(dt, positions, stride) for walkers in batch])
        # The first quarter is left to forget the start.
        tau = tau_int(m[:count, positions // 4 :] ** 2)
        if tau <= min(4, positions / 16) or stride >= _LONGEST_STRIDE:
            return round(stride * tau, 2)
        stride *= 4 if tau > 8 else 2
