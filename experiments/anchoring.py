"""Anchor the long waves of the default model to exact spectra, as the last step in making it.

A calibration sees only the errors that sweeps change. At the longest waves most of E, the spectrum
of the action density, is inherited through the local strength of the smoothed field, and hardly
relaxes.

Command: python -m experiments.pretrain calibrated-2d
"""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import phi4rg
from experiments.study import Study
from phi4rg.engine.devices import Devices
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.spectra import octave_spectrum
from phi4rg.store.cards import read_card
from phi4rg.store.models import save_model
from phi4rg.tuning.calibration import SCORED_FIELDS, steered
from phi4rg.tuning.response import calibrated_moments

ANCHORED_MODEL = "calibrated-2d"
_SMOOTHING_SIDE = 8  # the field is averaged over squares of this many sites a side
_LOWEST_OCTAVE_WEIGHTS = (0.2, 0.8)
# The relative move of each raw moment, in the order of `_anchored_moments`. The moves are fitted to
# trial cascades against the exact spectra at L=256, and suit this model's weights alone. Lowering E
# by itself would leave waves that the sweeps still heat.
_RELATIVE_MOVES = {
    "chi": -0.0087,
    "action_density": 0,
    "long_E": -0.008,
    "middle_E": 0,
    "middle_G": 0,
    "short_G": 0,
    "long_strength": -0.03,
}


def _anchored_moments(
    fine: Fields, coarse: Fields, theory: phi4rg.Action
) -> Float[Array, "n moment"]:
    """Return `calibrated_moments`, and the longest waves of the smoothed field's square."""
    squares_per_side = fine.shape[1] // _SMOOTHING_SIDE
    squares = fine.reshape(-1, squares_per_side, _SMOOTHING_SIDE, squares_per_side, _SMOOTHING_SIDE)
    smoothed = squares.mean((2, 4))
    lowest_octaves = octave_spectrum(smoothed**2)[:2]
    long_strength = lowest_octaves.T @ jnp.array(_LOWEST_OCTAVE_WEIGHTS)
    # `steered` expects the parent's m^2 to stay in the last column.
    return jnp.insert(calibrated_moments(fine, coarse, theory), -1, long_strength, axis=1)


def _exact_fields(study: Study, size: int) -> np.ndarray:
    run = study.run(f"anchor-exact-{size}", "sample", L=size, n=SCORED_FIELDS, seed=size)
    return run.fields()[:]


def anchor(study: Study) -> None:
    """Move the moments of the shipped model, and replace it with the result."""
    card = read_card(ANCHORED_MODEL)
    anchored = steered(
        jax.random.key(0),
        phi4rg.load_model(ANCHORED_MODEL),
        phi4rg.Action(card.training["kappa"], card.lam),
        fine=_exact_fields(study, 32),
        roots=_exact_fields(study, 64),
        moments=_anchored_moments,
        by=np.array(list(_RELATIVE_MOVES.values())),
        devices=Devices(),
    )
    folder = study.work / "anchored"
    save_model(folder, anchored, **card.training, anchoring=_RELATIVE_MOVES)
    shutil.rmtree(card.path)
    shutil.move(folder, card.path)
