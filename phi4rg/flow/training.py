"""Maximum-likelihood training of an upscaler, alone or together with its kernel."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.flow.upscaler import Model, downscale_batch
from phi4rg.lattice.fields import REAL_SCALAR, Field, FieldKind, Fields, PerField
from phi4rg.lattice.measure import actions, magnetizations
from phi4rg.lattice.theory import Action
from phi4rg.rg.kernel import Kernel, normalized_kernel

# An augmented Lagrangian holds the rescaling of m. These are its spring and its multiplier's rate.
_CONSTRAINT_STIFFNESS = 1.0
_MULTIPLIER_RATE = 0.02
# A kernel coefficient acts on a whole orbit around every site, so it takes smaller steps.
_KERNEL_STEP_DIVISOR = 20
_LONGEST_WARM_UP = 200


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to train. It is static under `jit`.

    Attributes:
        steps: the number of Adam steps, over which the learning rate rises and decays.
        learning_rate: its peak.
        joint: train the kernel too, at a fixed sum.
        augment: apply a random translation, reflection and rotation to each field.
        normalize: hold the rescaling of m to the kernel's sum. This matters only for an upscaler
            that moves the coarse field.
    """

    steps: int
    learning_rate: float = 0.005
    joint: bool = True
    augment: bool = True
    normalize: bool = True

    @property
    def optimizer(self) -> optax.GradientTransformation:
        """Adam with clipped gradients, a short warm-up and a cosine decay."""
        warm_up = min(_LONGEST_WARM_UP, self.steps // 10)
        rate = optax.warmup_cosine_decay_schedule(0.0, self.learning_rate, warm_up, self.steps or 1)
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))


class TrainState(NamedTuple):
    """What a training step reads and returns.

    Attributes:
        model: the model so far.
        optimizer: the state of Adam.
        multiplier: the Lagrange multiplier of the constraint on the rescaling of m.
        aim: the relative error of that rescaling which the constraint aims for.
    """

    model: Model
    optimizer: Any
    multiplier: Float[Array, ""]
    aim: Float[Array, ""]

    def __repr__(self) -> str:
        return f"TrainState({self.model!r}, multiplier={self.multiplier}, aim={self.aim})"


def start_training(model: Model, recipe: Recipe) -> TrainState:
    """Return the state before the first `train_step`.

    Args:
        model: a kernel and any `Upscaler`, with their first weights.
        recipe: how to train.
    """
    zero = jnp.zeros((), jnp.float32)
    return TrainState(model, recipe.optimizer.init(model), zero, zero)  # type: ignore[arg-type]


def random_lattice_symmetry(key: PRNGKeyArray, phi: Field, field: FieldKind = REAL_SCALAR) -> Field:
    """Return phi after a random translation, reflection and permutation of the equal axes."""
    shift_key, reflection_key, permutation_key = jax.random.split(key, 3)
    shape = field.lattice_shape(phi)
    dim = len(shape)
    shifts = jax.random.randint(shift_key, (dim,), 0, jnp.array(shape))
    directions = jax.random.rademacher(reflection_key, (dim,))
    for axis, extent in enumerate(shape):
        phi = jnp.take(phi, (shifts[axis] + directions[axis] * jnp.arange(extent)) % extent, axis)
    site_axes = range(dim, phi.ndim)
    permuted = (phi.transpose(*axes, *site_axes) for axes in itertools.permutations(range(dim)))
    images = jnp.stack([image for image in permuted if image.shape == phi.shape])
    return images[jax.random.randint(permutation_key, (), 0, len(images))]


def negative_log_likelihood(coarse: Fields, log_q: PerField, coarse_theory: Action) -> PerField:
    """Return -log[exp(-S_c[phi_c]) q(phi | phi_c)] per fine site, for each field.

    Z_c does not depend on the model, so this is the exact likelihood of kernel and flow together.
    If both the kernel and the coarse sites are fixed, S_c is a constant and this is the paper's
    loss.
    """
    coarse_shape = coarse_theory.field.batch_lattice_shape(coarse)
    fine_sites = math.prod(2 * extent for extent in coarse_shape)
    return (actions(coarse, coarse_theory) - log_q) / fine_sites


def _rescaling_sums(fine: Fields, coarse: Fields, rescaling: Array, field: FieldKind) -> Array:
    """Return sum (m_c / rescaling - m) . m and sum m . m. Their ratio is the relative error.

    The kernel's sum fixes how the magnetization rescales, m_c = 2^((dim - 2 + eta) / 2) m. Layers
    that move the coarse field can undo that. The likelihood barely notices one mode among
    thousands, but a cascade would compound the error in chi from level to level.
    """
    m_fine = magnetizations(fine, field)
    m_coarse = magnetizations(coarse, field)
    return jnp.stack([jnp.sum((m_coarse / rescaling - m_fine) * m_fine), jnp.sum(m_fine**2)])


def _with_allowed_kernel(model: Model, before: Kernel, joint: bool) -> Model:
    """Give the model its kernel from `before`; or, in joint training, only that kernel's sum."""
    if not joint:
        return model._replace(kernel=before)
    off_centre = model.kernel.coefficients[1:]
    kernel = normalized_kernel(off_centre, before.total, before.dim, before.radius)
    return model._replace(kernel=kernel)


def train_step(
    keys: PRNGKeyArray,
    state: TrainState,
    fine: Fields,
    coarse_theory: Action,
    recipe: Recipe,
    axis_name: str | None = None,
) -> tuple[TrainState, Float[Array, ""]]:
    """Take one Adam step on the loss < S_c[phi_c] - log q(phi | phi_c) > / V.

    Args:
        keys: one random key for each field, of shape (n,).
        state: the result of `start_training`, or of the last step.
        fine: exact samples of the fine action, of shape (n, L, ..., L, T).
        coarse_theory: the action S_c of the lattice of half the size.
        recipe: how to train.
        axis_name: a mapped axis over which to average the gradients, for several devices.

    Returns:
        The new state, and the loss before the step, of shape ().
    """
    field = coarse_theory.field
    if recipe.augment:
        fine = jax.vmap(functools.partial(random_lattice_symmetry, field=field))(keys, fine)
    kernel = state.model.kernel

    def over_devices(tree: Any) -> Any:
        return tree if axis_name is None else jax.lax.pmean(tree, axis_name)

    def lagrangian(model: Model) -> tuple[Array, tuple[Array, Array]]:
        coarse, log_q = downscale_batch(_with_allowed_kernel(model, kernel, recipe.joint), fine)
        loss = negative_log_likelihood(coarse, log_q, coarse_theory).mean()
        excess, scale = _rescaling_sums(fine, coarse, kernel.total, field)
        violation = excess / over_devices(scale) - state.aim
        # This gives the gradient of the augmented Lagrangian, loss + multiplier c + k c^2 / 2.
        # Here k is the stiffness, and c the violation averaged over the devices.
        spring = _CONSTRAINT_STIFFNESS * over_devices(jax.lax.stop_gradient(violation))
        return loss + recipe.normalize * (state.multiplier + spring) * violation, (loss, violation)

    gradient, (loss, violation) = over_devices(jax.grad(lagrangian, has_aux=True)(state.model))
    updates: Any
    updates, optimizer = recipe.optimizer.update(gradient, state.optimizer)
    kernel_updates = jax.tree.map(lambda step: step / _KERNEL_STEP_DIVISOR, updates.kernel)
    model: Any = optax.apply_updates(state.model, updates._replace(kernel=kernel_updates))  # type: ignore[arg-type]
    model = _with_allowed_kernel(model, kernel, recipe.joint)
    multiplier = state.multiplier + _MULTIPLIER_RATE * violation
    return TrainState(model, optimizer, multiplier, state.aim), loss
