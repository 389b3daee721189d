"""The last step in making the default model: anchoring its long waves to exact spectra.

A calibration sees only the errors that sweeps change. At the longest waves most of E is inherited,
through the local strength of the smoothed field, and hardly relaxes.
"""

import shutil

import jax
import jax.numpy as jnp
import numpy as np

import phi4rg
from experiments.study import Study
from phi4rg.engine.devices import Devices
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.spectra import octave_spectrum
from phi4rg.store.cards import read_card
from phi4rg.store.models import save_model
from phi4rg.tuning.calibration import SCORED_FIELDS, steered
from phi4rg.tuning.response import calibrated_moments

MODEL = "calibrated-2d"
_SMOOTHING = 8  # sites
# Relative moves of the raw moments, fitted to trial cascades against the exact spectra at L=256.
# They suit these weights alone. Lowering E by itself would leave waves that the sweeps still heat.
_MOVES = {
    "chi": -0.0087,
    "action_density": 0,
    "long_E": -0.008,
    "middle_E": 0,
    "middle_G": 0,
    "short_G": 0,
    "long_strength": -0.03,
}


def _with_strength(fine: Fields, coarse: Fields, theory: phi4rg.Action) -> jax.Array:
    """`moments`, and the two lowest octaves of the smoothed field's square."""
    blocks = fine.shape[1] // _SMOOTHING
    smooth = fine.reshape(-1, blocks, _SMOOTHING, blocks, _SMOOTHING).mean((2, 4))
    strength = octave_spectrum(smooth**2)[:2].T @ jnp.array([0.2, 0.8])
    return jnp.insert(calibrated_moments(fine, coarse, theory), -1, strength, axis=1)


def anchor(study: Study) -> None:
    """Replace the shipped model."""
    card, by = read_card(MODEL), np.array(list(_MOVES.values()))
    model, theory = phi4rg.load_model(MODEL), phi4rg.Action(card.training["kappa"], card.lam)
    fine, roots = (
        study.run(f"anchor-exact-{size}", "sample", L=size, n=SCORED_FIELDS, seed=size).fields()[:]
        for size in (32, 64)
    )
    model = steered(jax.random.key(0), model, theory, fine, roots, _with_strength, by, Devices())
    save_model(study.work / "anchored", model, **card.training, anchoring=_MOVES)
    shutil.rmtree(card.path)
    shutil.move(study.work / "anchored", card.path)
