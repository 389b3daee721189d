"""Any sampler, built in or a user's own, as one function of a batch of fields."""

import dataclasses
import importlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Field, Fields, Scalar, Shape
from phi4rg.lattice.fixed_magnetization import with_magnetization
from phi4rg.lattice.random_numbers import fold_in_each
from phi4rg.lattice.theory import Action, check_components
from phi4rg.plugins import (
    blame_user_code,
    load_code,
    name_of,
    program_text,
    require_array,
    require_pair,
)
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.overrelaxation import overrelaxations
from phi4rg.samplers.trajectory import Count, Dynamics, Info, Options, Step, repeat_update

Factory = Callable[[Any, Any], Step]

_EXPECTED_FORM = (
    "a sampler is a factory(theory, dt) that returns step(key, phi) -> (phi, phi4rg.Info(...))"
)
_FACTORY_ARGUMENTS = 2  # theory and dt
_BATCHED_ARGUMENTS = 7  # those of `Sampler.__call__`


def built_in_name(factory: Any) -> str | None:
    """Return the name of a factory that is one of the package's own, or else None."""
    name = getattr(factory, "__name__", "")
    if name not in BUILT_IN or BUILT_IN[name].module != getattr(factory, "__module__", ""):
        return None
    ours = getattr(importlib.import_module(BUILT_IN[name].module), name)
    return name if factory is ours else None


@dataclasses.dataclass(frozen=True, init=False)
class Sampler:
    """An algorithm that updates a batch of fields, of shape (n, L, ..., L, T). Static under `jit`.

    Args:
        name: "hmc", "ddhmc" or "wolff"; or a user's `factory(theory, dt)`, or its SOURCE:NAME.
        dynamics: the trajectories of a built-in algorithm.
        domain: the side of the domains of "ddhmc" and "wolff", about 4 by default.
        factory: a user's factory that is loaded already; `name` is then only its label.

    Example:
        phis, info = Sampler("ddhmc")(keys, phis, theory, dt=0.2, sweeps=8)
    """

    name: str
    dynamics: Dynamics
    domain: int | None
    factory: Factory | None = dataclasses.field(repr=False)

    def __init__(
        self,
        name: str | Factory = "ddhmc",
        dynamics: Dynamics = Dynamics(),
        domain: int | None = None,
        factory: Factory | None = None,
    ) -> None:
        name = built_in_name(name) or name
        if factory is None and name not in tuple(BUILT_IN):
            if not (callable(name) or ":" in str(name)):
                known = ", ".join(BUILT_IN)
                raise UserError(f"there is no sampler {name!r}; use one of {known}, or SOURCE:NAME")
            code = load_code("sampler", name)
            name, factory = code.name, code.function
        # The class is frozen, so its attributes cannot be assigned.
        vars(self).update(name=name, dynamics=dynamics, domain=domain, factory=factory)

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of the package's algorithms, and not a user's."""
        return self.factory is None

    def overrelaxes(self, theory: Action) -> bool:
        """Whether its sweeps of this action include overrelaxation."""
        return self.tiled and overrelaxations(theory) > 0

    @property
    def tiled(self) -> bool:
        """Whether it works on red and black domains."""
        return self.is_built_in and BUILT_IN[self.name].tiled

    def __call__(
        self,
        keys: PRNGKeyArray,
        phis: Fields,
        theory: Action,
        dt: Scalar,
        sweeps: Count,
        leg: Count = 0,
        warm_up: Count = 0,
    ) -> tuple[Fields, Info]:
        """Update each field of a batch `sweeps` times.

        Args:
            keys: one random key for each field, of shape (n,).
            phis: the fields, of shape (n, L, ..., L, T).
            theory: the action to sample. If it holds the magnetization fixed, each field is first
                shifted to that value.
            dt: the step size.
            sweeps: the number of updates.
            leg: calls that reuse `keys` must differ in this number, to get new random numbers.
            warm_up: how many of the first updates of "hmc" relax their accept/reject step.

        Returns:
            The updated fields, and an `Info` with entries of shape (n,).
        """
        check_components(phis, theory)
        if theory.magnetization is not None:
            phis = with_magnetization(phis, theory.magnetization)
        keys = fold_in_each(keys, leg)
        factory = self.factory
        if factory is None:
            module = importlib.import_module(BUILT_IN[self.name].module)
            if hasattr(module, "batched"):
                options = Options(self.dynamics, self.domain, warm_up)
                return module.batched(keys, phis, theory, dt, sweeps, options)
            factory = getattr(module, self.name)
        step = jax.vmap(_checked_step(self.name, factory, theory, dt))
        return repeat_update(lambda _, keys, phis: step(keys, phis), keys, phis, sweeps)

    def program(self, theory: Action, shape: Shape) -> str:
        """Return the program of one update as text. A sampler that cannot run is refused."""

        def update(phis: Fields, theory: Action, dt: Scalar) -> tuple[Fields, Info]:
            return self(jax.random.split(jax.random.key(0), 1), phis, theory, dt, 1)

        batch = jax.ShapeDtypeStruct((1, *theory.field.shape_on(shape)), "float32")
        return program_text(update, batch, theory, 0.1)


def _checked_step(name: str, factory: Factory, theory: Action, dt: Scalar) -> Step:
    """Return the factory's step, held to the form that the loops around it rely on."""

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        with blame_user_code(f"sampler={name} cannot run", f"{_EXPECTED_FORM}, in pure JAX"):
            moved, info = _checked_result(factory(theory, dt)(key, phi), phi)
            return moved, Info(*(jnp.mean(entry, dtype=phi.dtype) for entry in info))

    return step


def _checked_result(result: Any, before: Field | Fields) -> tuple[Field | Fields, Info]:
    """Return what a user's sampler made of the field or the batch `before`, in its precision."""
    moved, info = require_pair(result, "(phi, Info)")
    require_array(moved, "the field", before.shape)
    if not isinstance(info, Info):
        raise TypeError(f"it returned shape {moved.shape} and a {type(info).__name__}")
    return moved.astype(before.dtype), info


class _BatchedFunction(Sampler):
    """A user's function with the arguments of `Sampler.__call__`, which is kept as `factory`."""

    def __call__(
        self,
        keys: PRNGKeyArray,
        phis: Fields,
        theory: Action,
        dt: Scalar,
        sweeps: Count,
        leg: Count = 0,
        warm_up: Count = 0,
    ) -> tuple[Fields, Info]:
        if theory.magnetization is not None:
            phis = with_magnetization(phis, theory.magnetization)
        function: Any = self.factory
        fix = f"{_EXPECTED_FORM}, or takes the arguments of a phi4rg.Sampler"
        with blame_user_code(f"sampler={self.name} cannot run", fix):
            return _checked_result(function(keys, phis, theory, dt, sweeps, leg, warm_up), phis)


def _accepts(function: Any, argument_count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(argument_count))
    except (TypeError, ValueError):
        return False
    return True


def _updates_a_batch(function: Any, theory: Action) -> bool:
    """Whether a function takes the arguments of `Sampler.__call__`, and so is no factory."""
    if not _accepts(function, _BATCHED_ARGUMENTS):
        return False
    if not _accepts(function, _FACTORY_ARGUMENTS):
        return True
    # A signature such as (*arguments) allows both, but only a factory returns a step.
    try:
        return not callable(function(theory, 0.1))
    except Exception:
        return True


def as_sampler(choice: Sampler | str | Factory, theory: Action) -> Sampler:
    """Make a `Sampler` of a name, of a factory, or of a function that is called like a `Sampler`.

    `theory` is only used to try out a function whose signature does not tell which it is.
    """
    if isinstance(choice, Sampler):
        return choice
    if callable(choice) and _updates_a_batch(choice, theory):
        return _BatchedFunction(name_of(choice), factory=choice)
    return Sampler(choice)
