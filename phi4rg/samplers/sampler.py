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
from phi4rg.lattice.geometry import Field, Fields, Scalar
from phi4rg.lattice.noise import fold_each
from phi4rg.lattice.theory import Action
from phi4rg.plugins import blame_user_code, load_code, program_text
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.trajectory import Count, Dynamics, Info, Options, Step, repeat

SAMPLERS = tuple(BUILT_IN)
Factory = Callable[[Any, Any], Step]

_FORM = "a sampler is a factory(theory, dt) that returns step(key, phi) -> (phi, phi4rg.Info(...))"


def built_in_name(factory: Any) -> str | None:
    """The name under which the package has this very function, if it has."""
    name, module = (getattr(factory, key, "") for key in ("__name__", "__module__"))
    ours = name in BUILT_IN and BUILT_IN[name].module == module
    return name if ours and factory is getattr(importlib.import_module(module), name) else None


@dataclasses.dataclass(frozen=True, init=False)
class Sampler:
    """An algorithm and its shape. Static under `jit`; all that it is called with is traced.

    `name` is that of a built-in one, SOURCE:NAME or a factory. `dynamics` and `domain` shape the
    built-in ones; `factory` is None for those.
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
        if factory is None and name not in SAMPLERS:
            if not (callable(name) or ":" in str(name)):
                known = ", ".join(SAMPLERS)
                raise UserError(f"there is no sampler {name!r}; use one of {known}, or SOURCE:NAME")
            code = load_code("sampler", name)
            name, factory = code.name, code.function
        vars(self).update(name=name, dynamics=dynamics, domain=domain, factory=factory)

    @property
    def tiled(self) -> bool:
        """Whether it works on red and black domains."""
        return self.factory is None and BUILT_IN[self.name].tiled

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
        """`sweeps` updates of each field, with one key each.

        Calls that reuse `keys` must differ in `leg`. The first `warm_up` updates of `hmc` relax
        the accept/reject step; domains are small enough never to need that.
        """
        keys, factory = fold_each(keys, leg), self.factory
        if factory is None:
            module = importlib.import_module(BUILT_IN[self.name].module)
            if batched := getattr(module, "batched", None):
                return batched(
                    keys, phis, theory, dt, sweeps, Options(self.dynamics, self.domain, warm_up)
                )
            factory = getattr(module, self.name)
        step = jax.vmap(_checked(self.name, factory, theory, dt))
        return repeat(lambda _, own, fields: step(own, fields), keys, phis, sweeps)

    def program(self, theory: Action, shape: tuple[int, ...]) -> str:
        """What one update computes, as text. Tracing it refuses a sampler that cannot run."""

        def update(phis: Fields, theory: Action, dt: Scalar) -> tuple[Fields, Info]:
            return self(jax.random.split(jax.random.key(0), 1), phis, theory, dt, 1)

        return program_text(update, jax.ShapeDtypeStruct((1, *shape), "float32"), theory, 0.1)


def _checked(name: str, factory: Factory, theory: Action, dt: Scalar) -> Step:
    """The factory's step, held to the form that the loops around it rely on."""

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        with blame_user_code(f"sampler={name} cannot run", f"{_FORM}, in pure JAX"):
            moved, info = factory(theory, dt)(key, phi)
            if not isinstance(info, Info) or moved.shape != phi.shape:
                raise TypeError(f"it returned shape {moved.shape} and a {type(info).__name__}")
            return moved.astype(phi.dtype), Info(*(jnp.mean(x, dtype=phi.dtype) for x in info))

    return step


def as_sampler(choice: Sampler | str | Factory) -> Sampler:
    """A `Sampler`, or any function with its seven arguments, as it is; anything else made one."""
    try:
        inspect.signature(choice).bind(*range(7))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return Sampler(choice)  # type: ignore[arg-type]
    return choice  # type: ignore[return-value]
