"""Batches of fields that stay on the devices while a sampler updates them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.engine.blocks import Columns
from phi4rg.engine.devices import Devices
from phi4rg.engine.spoilt_fields import refuse_spoilt_fields
from phi4rg.lattice.fields import Direction, Field, Fields, PerField, Shape
from phi4rg.lattice.geometry import shape_of
from phi4rg.lattice.measure import magnetization_columns, measure_batch, measured_names
from phi4rg.lattice.random_numbers import fold_in_each
from phi4rg.lattice.theory import Action
from phi4rg.rg.universality import UniversalityClass, universality_class
from phi4rg.samplers.adapt import first_step_size, ordered_start
from phi4rg.samplers.cluster import draw_directions
from phi4rg.samplers.domains import domain_shape
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Count, Info

# A chain advances by up to this many kept fields in one call, since a call has a cost of its own.
POSITIONS_PER_CALL = 32
_SYMMETRY_DRAW = 2**31  # folded into the keys; no sampler reaches this many updates


@dataclasses.dataclass(frozen=True)
class Lattice:
    """A lattice, the action on it and its sampler. `T` is the last extent, if it is not `size`."""

    size: int
    dim: int
    theory: Action
    sampler: Sampler
    T: int | None = None

    @property
    def shape(self) -> Shape:
        """(L, ..., L, T)."""
        return shape_of(self.size, self.dim, self.T)

    @property
    def field_shape(self) -> Shape:
        """The shape of one field: (L, ..., L, T), and then its components if it has several."""
        return self.theory.field.shape_on(self.shape)

    @property
    def volume(self) -> int:
        """The number of sites."""
        return math.prod(self.shape)

    @property
    def universality(self) -> UniversalityClass:
        """The class of the theory's critical point."""
        return universality_class(self.dim, self.theory.field)

    @property
    def moving_sites(self) -> int:
        """The number of sites that one accept/reject step decides on."""
        if not self.sampler.tiled:
            return self.volume
        return math.prod(domain_shape(self.shape, self.sampler.domain, self.theory))

    @property
    def sampler_entries(self) -> dict[str, Any]:
        """What a summary says of the sampler."""
        return {"sampler": self.sampler.name, "moving_sites": self.moving_sites}

    @property
    def first_step_size(self) -> float:
        """The guess at which the adaptation of dt starts."""
        return first_step_size(self.theory, self.dim, self.moving_sites)

    def check_new_fields(self, columns: Mapping[str, Any]) -> None:
        """Raise a `UserError` if the measurements of fields that were made here show a fault."""
        refuse_spoilt_fields(columns, self.shape, self.sampler.name)


def _sixth_moments(phis: Fields) -> PerField:
    return (phis**6).reshape(len(phis), -1).mean(1)


class Walkers:
    """Fields with one key each. `leg` counts the calls, so that no random numbers are reused."""

    def __init__(self, keys: PRNGKeyArray, lattice: Lattice, devices: Devices, fields: Any) -> None:
        self.keys = devices.split(keys)
        self.lattice = lattice
        self.devices = devices
        self.fields = fields
        self.leg = 0

    def advance(self, dt: float, updates: int, warm_up: int = 0) -> Any:
        """Update every field so many times, and return the acceptance of each."""
        self.leg += 1
        lattice = self.lattice
        self.fields, info = self.devices(
            lattice.sampler,
            (self.keys, self.fields),
            lattice.theory,
            dt,
            updates,
            self.leg,
            warm_up,
        )
        self.check_fields()
        return info.acceptance

    def check_fields(self, record: Mapping[str, Any] = {}) -> None:
        """Refuse fields that are spoilt. `record` is that of their proposal, if they are raw."""
        phi6 = self.devices(_sixth_moments, (self.fields,))
        self.lattice.check_new_fields({**record, "phi6": phi6})

    def measure(self) -> Columns:
        """Return the measurements of every field."""
        return dict(self.devices(measure_batch, (self.fields,), self.lattice.theory))

    def history(self, dt: float, positions: int, stride: int) -> Columns:
        """Go on, and return the `magnetization_columns` after every `stride` updates.

        Each is an array (field, position).
        """
        rows = []
        for _ in range(positions):
            self.advance(dt, stride)
            rows.append(magnetization_columns(np.asarray(self.fields), self.lattice.theory.field))
        return {name: np.stack([row[name] for row in rows], 1) for name in rows[0]}


def chain_column_names(theory: Action) -> tuple[str, ...]:
    """Return the names of what is recorded of each field in a chain."""
    return (*measured_names(theory), *Info._fields)


@functools.cache
def _ordered_starts(shape: Shape) -> Callable[..., Fields]:
    def ordered_starts(keys: PRNGKeyArray, theory: Action) -> Fields:
        return jax.vmap(lambda key: ordered_start(key, shape, theory))(fold_in_each(keys, 0))

    return ordered_starts


def _apply_global_symmetry(keys: PRNGKeyArray, phis: Fields, theory: Action) -> Fields:
    """Apply a random symmetry, such as phi -> -phi, which no local update samples at large L.

    If the action lacks that symmetry, a random reflection is tried by a heat-bath step.
    """
    if theory.holds_magnetization:
        return phis
    field = theory.field
    keys = fold_in_each(keys, _SYMMETRY_DRAW)
    if theory.symmetric:
        return jax.vmap(field.transform)(jax.vmap(field.random_symmetry)(keys), phis)

    def reflect_by_heat_bath(key: PRNGKeyArray, phi: Field, direction: Direction) -> Field:
        cost = theory.flip_cost(phi, direction).sum()
        is_reflected = jax.random.bernoulli(key, jax.nn.sigmoid(-cost))
        return jnp.where(is_reflected, field.reflect(direction, phi), phi)

    return jax.vmap(reflect_by_heat_bath)(keys, phis, draw_directions(keys, theory))


class _Counts(NamedTuple):
    """How far one call advances the chains. The numbers are traced."""

    positions: Count
    updates_per_position: Count
    first_leg: Count
    warm_up: Count


class _Walked(NamedTuple):
    """The last fields of some chains, and the fields and measurements at each position."""

    last: Fields
    fields: Float[Array, "chain position *lattice"]
    table: Float[Array, "chain position column"]


@dataclasses.dataclass(frozen=True)
class _Walk:
    """The program that advances each chain by up to `capacity` positions."""

    sampler: Sampler
    capacity: int

    def __call__(
        self, keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Array, counts: _Counts
    ) -> _Walked:
        names = chain_column_names(theory)

        def next_position(index: Array, walked: _Walked) -> _Walked:
            leg = counts.first_leg + index
            phis, info = self.sampler(
                keys, walked.last, theory, dt, counts.updates_per_position, leg, counts.warm_up
            )
            phis = _apply_global_symmetry(fold_in_each(keys, leg), phis, theory)
            measured = measure_batch(phis, theory) | info._asdict()
            row = jnp.stack([measured[name] for name in names], 1)
            fields = walked.fields.at[:, index].set(phis)
            return _Walked(phis, fields, walked.table.at[:, index].set(row))

        fields = jnp.zeros((len(phis), self.capacity, *phis.shape[1:]), phis.dtype)
        table = jnp.zeros((len(phis), self.capacity, len(names)), phis.dtype)
        return jax.lax.fori_loop(0, counts.positions, next_position, _Walked(phis, fields, table))


def _walk_program(lattice: Lattice, devices: Devices) -> _Walk:
    return _Walk(lattice.sampler, min(POSITIONS_PER_CALL, devices.rows(lattice.shape)))


class Chains(Walkers):
    """Walkers that keep and measure what they pass through. Without `fields` they start ordered."""

    def __init__(
        self, keys: PRNGKeyArray, lattice: Lattice, devices: Devices, fields: Any = None
    ) -> None:
        if fields is None:
            fields = devices(_ordered_starts(lattice.shape), (keys,), lattice.theory)
        super().__init__(keys, lattice, devices, fields)
        self._program = _walk_program(lattice, devices)
        self.positions_per_call = self._program.capacity

    @staticmethod
    def prepare(key: PRNGKeyArray, count: int, lattice: Lattice, devices: Devices) -> None:
        """Start compiling the programs of `count` chains in the background."""
        keys = jax.ShapeDtypeStruct((count,), key.dtype)
        fields = devices.prepare(_ordered_starts(lattice.shape), (keys,), lattice.theory)
        any_dt, any_counts = 0.1, _Counts(1, 1, 1, 1)
        program = _walk_program(lattice, devices)
        devices.prepare(program, (keys, fields), lattice.theory, any_dt, any_counts)

    def _call(self, dt: float, positions: int, updates: int, warm_up: int = 0) -> _Walked:
        counts = _Counts(positions, updates, self.leg + 1, warm_up)
        self.leg += positions
        batched = (self.keys, self.fields)
        walked = self.devices(self._program, batched, self.lattice.theory, dt, counts)
        self.fields = walked.last
        return walked

    def advance(self, dt: float, updates: int, warm_up: int = 0) -> Any:
        table = np.asarray(self._call(dt, 1, updates, warm_up).table)
        columns = self._by_name(table[:, 0])
        # Far from equilibrium, a sampler's own figures may overflow without harm.
        self.lattice.check_new_fields({x: columns[x] for x in columns if x not in Info._fields})
        return columns["acceptance"]

    def _by_name(self, table: np.ndarray) -> Columns:
        names = chain_column_names(self.lattice.theory)
        return dict(zip(names, np.moveaxis(table, -1, 0), strict=True))

    def walk(self, dt: float, positions: int, thin: int) -> tuple[np.ndarray, Columns]:
        """Return the next fields of each chain, `thin` updates apart, and their measurements.

        Both have the leading axes (chain, position).
        """
        calls = [
            self._call(dt, min(self.positions_per_call, positions - done), thin)
            for done in range(0, positions, self.positions_per_call)
        ]
        fields = np.concatenate([walked.fields for walked in calls], 1)[:, :positions]
        table = np.concatenate([walked.table for walked in calls], 1)[:, :positions]
        columns = self._by_name(table)
        self.lattice.check_new_fields(columns)
        return fields, columns

    def history(self, dt: float, positions: int, stride: int) -> Columns:
        """Go on, and return every measurement after every `stride` updates."""
        _, columns = self.walk(dt, positions, stride)
        return columns
