"""Maximum-likelihood training of the flow, alone or together with its kernel."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.flow.upscaler import Model, actions, downscale_batch
from phi4rg.lattice.geometry import Field, Fields
from phi4rg.lattice.theory import Action
from phi4rg.rg.kernel import normalized_kernel

# The augmented Lagrangian that holds the normalization: its spring, and its multiplier's rate.
_STIFFNESS, _GAIN = 1.0, 0.02


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to train. Static under `jit`."""

    steps: int
    learning_rate: float = 0.005
    joint: bool = True
    augment: bool = True
    normalize: bool = True

    @property
    def optimizer(self) -> optax.GradientTransformation:
        """Adam, with a short warm-up and a cosine decay."""
        warm = min(200, self.steps // 10)
        rate = optax.warmup_cosine_decay_schedule(0.0, self.learning_rate, warm, self.steps or 1)
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))


class TrainState(NamedTuple):
    """What a training step reads and returns. `aim` is the target of `normalization_error`."""

    model: Model
    optimizer: Any
    multiplier: Float[Array, ""]
    aim: Float[Array, ""]

    def __repr__(self) -> str:
        return f"TrainState({self.model!r}, multiplier={self.multiplier}, aim={self.aim})"


def start_training(model: Model, recipe: Recipe) -> TrainState:
    """The state before the first step."""
    zero = jnp.zeros((), jnp.float32)
    return TrainState(model, recipe.optimizer.init(model), zero, zero)  # type: ignore[arg-type]


def random_symmetry(key: PRNGKeyArray, phi: Field) -> Field:
    """phi after a random translation, reflection and permutation of the equal axes."""
    shift_key, flip_key, order_key = jax.random.split(key, 3)
    shifts = jax.random.randint(shift_key, (phi.ndim,), 0, jnp.array(phi.shape))
    steps = jax.random.rademacher(flip_key, (phi.ndim,))
    for axis, size in enumerate(phi.shape):
        phi = jnp.take(phi, (shifts[axis] + steps[axis] * jnp.arange(size)) % size, axis)
    turned = (phi.transpose(p) for p in itertools.permutations(range(phi.ndim)))
    images = jnp.stack([image for image in turned if image.shape == phi.shape])
    return images[jax.random.randint(order_key, (), 0, len(images))]


def negative_log_likelihood(
    coarse: Fields, log_q: Float[Array, " n"], coarse_theory: Action
) -> Float[Array, " n"]:
    """-log[exp(-S_c[phi_c]) q(phi | phi_c)] per fine site, for each field.

    Z_c does not depend on the model, so this is the exact likelihood of kernel and flow together.
    With both the kernel and the coarse sites fixed, S_c is a constant and it is the paper's NLL.
    """
    return (actions(coarse, coarse_theory) - log_q) / math.prod(
        2 * size for size in coarse.shape[1:]
    )


def normalization_error(fine: Fields, coarse: Fields, rescaling: Array) -> Array:
    """(sum m_c m_f / rescaling - sum m_f^2, sum m_f^2): their ratio is the relative error.

    A kernel's sum fixes how the magnetization rescales, m_c = 2^((dim - 2 + eta) / 2) m_f.
    Couplings on the coarse field can undo that. The likelihood barely notices one mode among
    thousands, but a cascade would compound the error in chi from level to level.
    """
    m_fine, m_coarse = (x.reshape(len(x), -1).mean(1) for x in (fine, coarse))
    return jnp.stack([jnp.sum((m_coarse / rescaling - m_fine) * m_fine), jnp.sum(m_fine**2)])


def train_step(
    keys: PRNGKeyArray,
    state: TrainState,
    fine: Fields,
    coarse_theory: Action,
    recipe: Recipe,
    axis_name: str | None = None,
) -> tuple[TrainState, Float[Array, ""]]:
    """One Adam step on a batch, with one key for each field; gradients average over `axis_name`."""
    if recipe.augment:
        fine = jax.vmap(random_symmetry)(keys, fine)
    kernel = state.model.kernel

    def constrained(model: Model) -> Model:
        if not recipe.joint:
            return model._replace(kernel=kernel)
        off_centre = model.kernel.coefficients[1:]
        return model._replace(
            kernel=normalized_kernel(off_centre, kernel.total, kernel.dim, kernel.radius)
        )

    def averaged(tree: Any) -> Any:
        return tree if axis_name is None else jax.lax.pmean(tree, axis_name)

    def lagrangian(model: Model) -> tuple[Array, tuple[Array, Array]]:
        coarse, log_q = downscale_batch(constrained(model), fine)
        loss = negative_log_likelihood(coarse, log_q, coarse_theory).mean()
        excess, scale = normalization_error(fine, coarse, kernel.total)
        error = excess / averaged(scale) - state.aim
        force = state.multiplier + _STIFFNESS * averaged(jax.lax.stop_gradient(error))
        return loss + recipe.normalize * force * error, (loss, error)

    gradient, (loss, error) = averaged(jax.grad(lagrangian, has_aux=True)(state.model))
    updates, optimizer = recipe.optimizer.update(gradient, state.optimizer)
    # A kernel coefficient acts on a whole orbit of every site, so it takes smaller steps.
    updates = updates._replace(kernel=jax.tree.map(lambda u: u / 20, updates.kernel))  # type: ignore
    model: Any = optax.apply_updates(state.model, updates)  # type: ignore[arg-type]
    return TrainState(
        constrained(model), optimizer, state.multiplier + _GAIN * error, state.aim
    ), loss
