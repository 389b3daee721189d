"""What each doubling is done with: its ladder, its model, and the accuracy of that."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phi4rg.engine.walkers import Lattice
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.couplings import differing_couplings
from phi4rg.rg.accuracy import Accuracy
from phi4rg.rg.ladder import Ladder
from phi4rg.store.accuracy import load_accuracy
from phi4rg.store.cards import DEFAULT_MODELS, read_card, shipped_models
from phi4rg.store.models import load_model, model_checksum
from phi4rg.store.running_models import interpolated_accuracy, interpolated_model
from phi4rg.tuning import cached_model
from phi4rg.tuning.context import Context


class Doubling(NamedTuple):
    """One doubling of a cascade.

    Attributes:
        lattice: the level that it makes.
        ladder: that of this level's theory.
        model: the kernel and the flow.
        stored_accuracy: returns the accuracy that came with the model, or None.
        is_shipped: whether it is a shipped model whose accuracy may stand in for a pilot.
    """

    lattice: Lattice
    ladder: Ladder
    model: Model
    stored_accuracy: Callable[[], Accuracy | None]
    is_shipped: bool


def matched_to(model: Model, ladder: Ladder) -> Model:
    """Give a model the rescaling and the two critical points of a running ladder.

    It may have been made for a nearby lam, or with another matching.
    """
    if ladder.blocking is None:
        return model
    kernel, flow = model.rescaled(ladder.rescaling)
    if isinstance(flow, ConditionalFlow) and flow.slope is not None:
        critical_ratio = ladder.coarser.kappa_critical / ladder.kappa_critical
        flow = flow.with_slope(np.asarray(flow.slope[...]), critical_ratio)
    return Model(kernel, flow)


def _accuracy_in(folders: Sequence[Path], model: Model) -> Accuracy | None:
    checksum = model_checksum(model)
    accuracies = (load_accuracy(folder, checksum) for folder in folders)
    return next(filter(None, accuracies), None)


def _shipped_folders(ladder: Ladder, names: Sequence[str]) -> list[Path]:
    """Return the folders of those among some shipped models that are for a ladder's theory."""
    return [
        card.path
        for card in map(read_card, names)
        if card.kernel.dim == ladder.dim and not differing_couplings(card.family, ladder.family)
    ]


def _with_shipped_model(lattice: Lattice, ladder: Ladder) -> Doubling:
    """Return a doubling to the standard action, in a running ladder or at its fixed point."""
    if ladder.blocking:
        model = matched_to(interpolated_model(ladder.dim, ladder.lam), ladder)
        accuracy = functools.partial(interpolated_accuracy, ladder.dim, ladder.lam)
        return Doubling(lattice, ladder, model, accuracy, is_shipped=True)
    (folder,) = _shipped_folders(ladder, DEFAULT_MODELS)
    model = load_model(folder)
    return Doubling(lattice, ladder, model, lambda: _accuracy_in([folder], model), is_shipped=True)


def _with_the_runs_model(context: Context, lattice: Lattice, ladder: Ladder) -> Doubling:
    """Return the last doubling, whose model the settings name or the run trains."""
    request = context.request
    if request.interpolates_its_model:
        return _with_shipped_model(lattice, ladder)
    stored = cached_model.model(context)
    if request.model_in_memory is None:
        folders = [cached_model.model_folder(context)]
    else:  # it may be a shipped one
        folders = _shipped_folders(ladder, shipped_models())
    model = matched_to(stored, ladder)
    # One component has pilots of its own for each shipped theory.
    is_shipped = request.settings.components > 1 and request.settings.model in shipped_models()
    return Doubling(lattice, ladder, model, lambda: _accuracy_in(folders, stored), is_shipped)


def doublings_of(context: Context, ladder: Ladder, lattices: Sequence[Lattice]) -> list[Doubling]:
    """Return the doublings that make these lattices, which ascend to the ladder's own level."""
    doublings = [_with_the_runs_model(context, lattices[-1], ladder)]
    for lattice in reversed(lattices[:-1]):
        above = doublings[-1]
        if above.ladder.blocking:
            doublings.append(_with_shipped_model(lattice, above.ladder.coarser))
        else:
            doublings.append(above._replace(lattice=lattice))
    return doublings[::-1]
