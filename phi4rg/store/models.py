"""A model's folder: its card, and its weights."""

import dataclasses
import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from phi4rg.errors import UserError
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.upscaler import Model, Upscaler
from phi4rg.flow.vetting import make_upscaler, upscaler_signature
from phi4rg.lattice.couplings import COMPONENTS, components_in, family_of
from phi4rg.lattice.fields import FieldKind, field_with
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.lattice.theory import Action
from phi4rg.numerics import default_numerics
from phi4rg.plugins import load_code
from phi4rg.store.cards import CARD, WEIGHTS, ModelCard, check_upscaler_is_given, read_card
from phi4rg.store.documents import write_document
from phi4rg.store.files import local_path
from phi4rg.store.kernels import kernel_to_json
from phi4rg.store.weights import named_arrays, restore_tree, save_tree

_SIGNATURE_TOLERANCE = 1e-3  # processors and releases of JAX round log q differently


def _is_our_flow(flow: Upscaler) -> bool:
    return type(flow) is ConditionalFlow


def model_checksum(model: Model) -> str:
    """Return the SHA-256 of a model's shape, kernel and weights, however they are stored."""
    if _is_our_flow(model.flow):
        *shape_for_scalars, components = dataclasses.astuple(model.flow.architecture)
        shape: Any = (
            (*shape_for_scalars, components) if components > 1 else tuple(shape_for_scalars)
        )
    else:
        shape = {name: array.shape for name, array in named_arrays(model.flow).items()}
    digest = hashlib.sha256(repr(shape).encode())
    for leaf in jax.tree.leaves(model):
        digest.update(np.asarray(leaf, "<f4").tobytes())
    return digest.hexdigest()


def _flow_entries(model: Model, field: FieldKind) -> dict[str, Any]:
    """Return what a card needs to rebuild our flow, or to recognize a user's code."""
    if _is_our_flow(model.flow):
        entries: dict[str, Any] = {"architecture": dataclasses.asdict(model.flow.architecture)}
        has_ratio = model.flow.critical_ratio is not None
        return entries | {"has_critical_ratio": True} if has_ratio else entries
    signature = upscaler_signature(model.flow, model.kernel.dim, field)
    return {"upscaler": {"name": type(model.flow).__name__, "signature": signature}}


@default_numerics()
def save_model(path: Path | str, model: Model, lam: Action | float, **training: Any) -> None:
    """Write a model into a new folder, which `load_model` and the setting `model` then take.

    Args:
        path: the folder. It counts as a model only once its card, which goes last, is there.
        model: the kernel and the flow. Of a user's upscaler the weights are saved, not the code.
        lam: the action that it was trained for, or lam of the standard action.
        **training: anything else to record, as JSON values.
    """
    path = local_path(path)
    if (path / CARD).exists():
        raise UserError(f"{path} already holds a model; give another folder")
    for half_written in path.glob(f"{WEIGHTS}*"):
        shutil.rmtree(half_written)
    components = components_in(family_of(lam))
    if _is_our_flow(model.flow) and model.flow.architecture.components != components:
        raise UserError(
            f"this flow is for components={model.flow.architecture.components}, and its action has "
            f"{components}; give the Action that it was trained for"
        )
    card = _flow_entries(model, field_with(components)) | {
        "kernel": kernel_to_json(model.kernel),
        "conditioned": model.flow.is_calibrated,
        "training": family_of(lam) | {COMPONENTS: components} | training,
        "checksum": model_checksum(model),
        "files_checksum": save_tree(path / WEIGHTS, model.flow),
    }
    write_document(path / CARD, card)


def _restore_our_flow(card: ModelCard) -> ConditionalFlow:
    architecture = card.architecture
    assert architecture is not None
    abstract = nnx.eval_shape(lambda: ConditionalFlow(architecture, nnx.Rngs(0)))
    empty = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), abstract)
    empty = empty.with_slope(
        slope=np.zeros(empty.adjustable) if card.conditioned else None,
        critical_ratio=0.0 if card.has_critical_ratio else None,
    )
    flow = restore_tree(card.path / WEIGHTS, like=empty)
    if flow is None:
        raise UserError(
            f"{card.path / WEIGHTS} does not fit its description; restore it, or train it again"
        )
    return flow


def _restore_users_upscaler(card: ModelCard, upscaler: Callable[..., Any] | str) -> Upscaler:
    assert card.upscaler is not None
    code = load_code("upscaler", upscaler)
    dim = card.kernel.dim
    field = field_with(components_in(card.family))
    flow = restore_tree(
        card.path / WEIGHTS, make_upscaler(code.function, dim, key_of_seed(0), code.name, field)
    )
    if flow is None:
        fault = "has other weights"
    elif not np.allclose(
        upscaler_signature(flow, dim, field),
        card.upscaler["signature"],
        _SIGNATURE_TOLERANCE,
        _SIGNATURE_TOLERANCE,
    ):
        fault = "computes something else"
    else:
        return flow
    raise UserError(
        f"upscaler={code.name} {fault} than the {card.upscaler['name']} that was saved in "
        f"{card.path}; give the code that it was trained with, or train it again"
    )


@default_numerics()
def load_model(
    name: Path | str = "corrected-2d", upscaler: Callable[..., Any] | str | None = None
) -> Model:
    """Load a kernel and its flow.

    Args:
        name: a shipped model, a model's folder, or the folder that `stage=train` wrote.
        upscaler: for a model with a user's `Upscaler`, its class or SOURCE:NAME. It is called as
            `upscaler(dim, rngs)`, and the result gets the saved weights.

    Returns:
        The `Model`, whose arrays are on the host.
    """
    card = read_card(name)
    check_upscaler_is_given(card, name, upscaler is not None)
    flow = _restore_our_flow(card) if upscaler is None else _restore_users_upscaler(card, upscaler)
    model = Model(card.kernel, flow)
    if model_checksum(model) != card.checksum:
        raise UserError(
            f"model={name} is damaged: its kernel or weights are not those that were saved; "
            "restore it, or train it again"
        )
    return model
