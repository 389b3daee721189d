"""One inverse RG step, phi_c -> psi -> phi = K^-1 psi, and its exact density q(phi | phi_c)."""

from typing import Any, NamedTuple

import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.lattice.fields import Field, Fields, PerField, field_of_batch
from phi4rg.lattice.measure import actions
from phi4rg.lattice.theory import Action
from phi4rg.rg.kernel import Kernel, invert, log_determinant, multiplicities, smooth
from phi4rg.switch import replaceable


class Upscaler(nnx.Module):
    """A Flax module that draws a smoothed fine field psi, given a coarse field.

    `ConditionalFlow` is the package's own. For another, subclass this and write `upscale` and
    `downscale` in pure JAX, for any lattice size. Every array that the module holds is trained.
    With N components every array of fields has a further last axis of that length.
    The kernel is not its concern: a `Model` turns psi into phi = K^-1 psi.
    """

    def upscale(self, keys: PRNGKeyArray, coarse: Fields) -> tuple[Fields, PerField]:
        """Draw psi for each coarse field.

        Args:
            keys: one random key for each field, of shape (n,).
            coarse: fields of shape (n, L, ..., L, T).

        Returns:
            psi, of shape (n, 2L, ..., 2L, 2T), and log q(psi | coarse), of shape (n,).
        """
        raise NotImplementedError("an Upscaler needs a method upscale(keys, coarse)")

    def downscale(self, psi: Fields) -> tuple[Fields, PerField]:
        """Undo `upscale`. Training maximizes the log q that this returns.

        Args:
            psi: smoothed fields of shape (n, 2L, ..., 2L, 2T).

        Returns:
            The coarse field that each comes from, and log q(psi | coarse), of shape (n,).
        """
        raise NotImplementedError("an Upscaler needs a method downscale(psi)")

    def between(self, coarse_theory: Action, theory: Action) -> "Upscaler":
        """Return the upscaler for a doubling from one action to another.

        Override it to condition on the couplings, which are traced under `jit`.
        """
        return self

    @property
    def moves_coarse_field(self) -> bool:
        """Whether psi differs from the coarse field on the even sites.

        If so, training holds the rescaling of the magnetization to the kernel's sum.
        """
        return False

    @property
    def is_calibrated(self) -> bool:
        """Whether its long waves were calibrated, so that a pilot may trust it."""
        return False


class Model(NamedTuple):
    """A smoothing kernel and the upscaler that was trained with it. It is a pytree.

    Attributes:
        kernel: the `Kernel` K.
        flow: a `ConditionalFlow`, or any other `Upscaler`.
    """

    kernel: Kernel
    flow: Any

    def __repr__(self) -> str:
        return f"Model(\n  {self.kernel!r},\n  {self.flow!r})"

    def between(self, below: Action, theory: Action) -> "Model":
        """Return the model for a doubling from the action `below` to `theory`."""
        return self._replace(flow=self.flow.between(below, theory))

    def adjusted(self, change: Array | np.ndarray) -> "Model":
        """Return the model with the `adjustable` weights of its `ConditionalFlow` moved."""
        return self._replace(flow=self.flow.adjusted(change))

    def rescaled(self, rescaling: float) -> "Model":
        """Return the model with its kernel multiplied by a number, so that it has this sum."""
        kernel = self.kernel
        coefficients = np.array(kernel.coefficients, float)
        coefficients *= rescaling / (coefficients @ multiplicities(kernel.dim, kernel.radius))
        return self._replace(
            kernel=Kernel(coefficients.astype(np.float32), kernel.dim, kernel.radius)
        )


def log_jacobian(kernel: Kernel, psi: Fields) -> Float[Array, ""]:
    """Return log q(phi | phi_c) - log q(psi | phi_c) = log |det K|, for each component of psi."""
    field = field_of_batch(psi, kernel.dim)
    return field.components * log_determinant(kernel, field.batch_lattice_shape(psi))


@replaceable
def draw_psi(keys: PRNGKeyArray, flow: Upscaler, coarse: Fields) -> tuple[Fields, PerField]:
    """Return `flow.upscale`, for a caller that will take no derivatives of it."""
    return flow.upscale(keys, coarse)


def upscale_batch(keys: PRNGKeyArray, model: Model, coarse: Fields) -> tuple[Fields, PerField]:
    """Propose a field of twice the size for each coarse one: phi = K^-1 F(phi_c, z).

    Args:
        keys: one random key for each field, of shape (n,).
        model: the kernel K and the flow F. Away from the critical point a cascade first
            conditions it on the couplings, as `model.between(coarse_theory, theory)`.
        coarse: fields of shape (n, L, ..., L, T).

    Returns:
        phi, of shape (n, 2L, ..., 2L, 2T), and log q(phi | phi_c), of shape (n,).
    """
    psi, log_q = model.flow.upscale(keys, coarse)
    components = field_of_batch(psi, model.kernel.dim).components
    return invert(model.kernel, psi, components), log_q + log_jacobian(model.kernel, psi)


def downscale_batch(model: Model, fine: Fields) -> tuple[Fields, PerField]:
    """Undo `upscale_batch`: find the coarse field that each fine one comes from.

    Args:
        model: the kernel and the flow.
        fine: fields of shape (n, 2L, ..., 2L, 2T).

    Returns:
        phi_c, of shape (n, L, ..., L, T), and log q(phi | phi_c), of shape (n,).
    """
    psi = smooth(model.kernel, fine, field_of_batch(fine, model.kernel.dim).components)
    coarse, log_q = model.flow.downscale(psi)
    return coarse, log_q + log_jacobian(model.kernel, psi)


def upscale(key: PRNGKeyArray, model: Model, coarse: Field) -> tuple[Field, Float[Array, ""]]:
    """Propose one field of twice the size: phi = K^-1 F(phi_c, z).

    Args:
        key: one random key.
        model: the kernel K and the flow F. Away from the critical point a cascade first
            conditions it on the couplings, as `model.between(coarse_theory, theory)`.
        coarse: a field of shape (L, ..., L, T).

    Returns:
        phi, of shape (2L, ..., 2L, 2T), and log q(phi | phi_c), of shape ().
    """
    fine, log_q = upscale_batch(key[None], model, coarse[None])
    return fine[0], log_q[0]


def downscale(model: Model, fine: Field) -> tuple[Field, Float[Array, ""]]:
    """Undo `upscale`: find the coarse field that a fine one comes from.

    Args:
        model: the kernel and the flow.
        fine: a field of shape (2L, ..., 2L, 2T).

    Returns:
        phi_c, of shape (L, ..., L, T), and log q(phi | phi_c), of shape ().
    """
    coarse, log_q = downscale_batch(model, fine[None])
    return coarse[0], log_q[0]


def log_weight(
    fine: Fields, coarse: Fields, log_q: PerField, fine_theory: Action, coarse_theory: Action
) -> PerField:
    """Return log w = -S_f[phi] + S_c[phi_c] - log q(phi | phi_c) of each proposal.

    It lacks the constant log(Z_c / Z_f). A perfect model would give every field the same weight.

    Args:
        fine: the proposals, of shape (n, 2L, ..., 2L, 2T).
        coarse: their parents, of shape (n, L, ..., L, T).
        log_q: their densities from `upscale_batch`, of shape (n,).
        fine_theory: the action S_f.
        coarse_theory: the action S_c.

    Returns:
        log w, of shape (n,).
    """
    return actions(coarse, coarse_theory) - actions(fine, fine_theory) - log_q
