"""Ordinary mistakes in a user's functions and settings stop the run, or fail its verdict."""

import csv
import functools
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zarr

import phi4rg
from phi4rg import UserError
from phi4rg.engine.spoilt_fields import refuse_spoilt_fields
from phi4rg.settings.resolve import resolve
from phi4rg.store.levels import written_rows
from tests.helpers import DATA, SEED, run

GIVEN_CHAINS = {"hmc": {"dt": 0.1}, "sample": {"thin": 1, "burn_in": 0, "chain_length": 32}}


def rare_nan(theory, dt, chance=5e-3):
    def step(key, phi):
        spoil = jax.random.uniform(key) < chance
        return phi.at[0, 0].set(jnp.where(spoil, jnp.nan, phi[0, 0])), phi4rg.Info(0.8)

    return step


always_nan = functools.partial(rare_nan, chance=1)
NAMES_THE_SAMPLER = r"sampler=rare_nan returned a field with NaN.* at L={}\. It must reject"


def test_a_sampler_that_returns_nan_stops_the_run_and_spoils_no_file(tmp_path):
    settings = {"L": 8, "n": 8192, "block_sites": 2048, "seed": SEED, "sampler": rare_nan}
    with pytest.raises(UserError, match=NAMES_THE_SAMPLER.format(8)):
        run("sample", tmp_path / "given", **settings | GIVEN_CHAINS)
    stored = zarr.open(tmp_path / "given/L8/fields.zarr")
    assert not stored.attrs["complete"]
    assert np.isfinite(stored[:][written_rows(tmp_path / "given/L8")]).all()
    with pytest.raises(UserError, match=NAMES_THE_SAMPLER.format(8)):
        run("sample", tmp_path / "piloted", **settings | {"sampler": always_nan, "n": 1})


@pytest.mark.slow
def test_a_cascade_and_its_stream_stop_before_they_hand_out_a_spoilt_field(tmp_path):
    settings = {"sampler": always_nan, "hmc": {"dt": 0.1}, "progress": False}
    with pytest.raises(UserError, match=NAMES_THE_SAMPLER.format(32)):
        run("cascade", tmp_path / "given", "smoke", **settings)
    assert not written_rows(tmp_path / "given/L32").any()
    with pytest.raises(UserError, match=NAMES_THE_SAMPLER.format(32)):
        next(phi4rg.stream("cascade", "smoke", **settings))
    with pytest.raises(UserError, match=NAMES_THE_SAMPLER.format(32)):
        run("cascade", tmp_path / "piloted", "smoke", sampler=always_nan)


def test_a_model_that_proposes_nan_is_blamed_instead_of_the_sampler(tmp_path, model):
    broken = model.adjusted(np.full(model.flow.adjustable, np.nan))
    with pytest.raises(UserError, match="the model proposed NaN"):
        run("cascade", tmp_path, "smoke", model=broken, hmc={"dt": 0.1}, n=1000, seed=SEED)


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        ({"phi6": [1, np.inf]}, "returned a field with NaN, infinite or huge"),
        ({"phi6": [1, 1e5**6 / 64], "log_w": [np.nan, 0]}, "returned a field with NaN"),
        ({"phi6": [1, 1], "acceptance": [1, np.nan]}, "NaN or infinity as its acceptance"),
    ],
)
def test_huge_values_and_reports_that_are_no_numbers_are_refused_too(faulty, message):
    refuse_spoilt_fields({"phi6": [1, 100.0**6], "acceptance": [0, 1]}, (8, 8), "mine")
    with pytest.raises(UserError, match=f"sampler=mine .*{message}"):
        refuse_spoilt_fields(faulty, (8, 8), "mine")


RESULTS = {
    "None": lambda phi: None,
    "a tuple": lambda phi: (phi, phi, phi),
    "a list": lambda phi: [phi],
    "a dict": lambda phi: {"phi": phi},
    "a text": lambda phi: "phi",
    "a complex number": lambda phi: 1j,
}


@pytest.mark.parametrize("kind", RESULTS)
def test_whatever_a_users_function_returns_is_refused_by_its_name(kind):
    result_of = RESULTS[kind]

    class Mine(phi4rg.Upscaler):
        def __init__(self, dim, rngs):
            pass

        def upscale(self, keys, coarse):
            return result_of(coarse)

    functions = [
        ("potential", result_of),
        ("measure", result_of),
        ("measure", lambda phi: {"x": result_of(phi)}),
        ("sampler", lambda theory, dt: result_of(dt)),
        ("sampler", lambda theory, dt: lambda key, phi: result_of(phi)),
        ("sampler", lambda theory, dt: lambda key, phi: (result_of(phi), phi4rg.Info(1.0))),
        ("upscaler", lambda dim, rngs: result_of(dim)),
        ("upscaler", Mine),
    ]
    for key, function in functions:
        with pytest.raises(UserError, match=f"^{key}=.*; "):
            resolve({"stage": "cascade", key: function}, [key])


def odd_observables(phi):
    return {
        "w": float(np.exp(-120.0 - float(phi.mean()))),
        "small": 1e-20 * float(phi.mean()),
        "huge": 1e60,
        "=1+1": (phi**4).mean(),
    }


def test_what_does_not_fit_float32_is_warned_of_and_no_name_becomes_a_formula(tmp_path, ensemble):
    result = run("analyze", tmp_path, input=ensemble.path, n=20, measure=odd_observables)
    (warning,) = (text for text in result.summary["warnings"] if "measure" in text)
    assert "NaN or infinity for huge on 20 fields" in warning
    assert "underflow float32, for w on every field" in warning

    with (tmp_path / "observables.csv").open() as table:
        (row,) = csv.DictReader(table)
    assert [name for name in row if "1+1" in name] == ["'=1+1", "'=1+1_error", "'=1+1_systematic"]
    assert float(row["'=1+1"]) == result.levels[16]["observables"]["=1+1"]["value"]
    assert float(row["m"]) == result.levels[16]["observables"]["m"]["value"]


def test_the_default_kappa_of_two_dimensions_is_kept_elsewhere_but_never_in_silence():
    in_3d = resolve({"stage": "sample", "dim": 3}, ["dim"])
    assert in_3d.settings.kappa == 0.340301
    assert "broken phase; give kappa=critical or experiment=critical3d" in in_3d.warnings[0]
    assert not resolve({"stage": "sample", "dim": 3, "kappa": 0.340301}, ["kappa"]).warnings
    assert "give kappa=critical" in resolve({"stage": "sample", "lam": 2}, ["lam"]).notes[0]
    assert not resolve({"stage": "sample"}, []).notes


def test_a_model_whose_training_diverged_fails_the_verdict(tmp_path):
    model = shutil.copytree(DATA / "format-1/model", tmp_path / "model")
    assert not resolve({"model": str(model)}, ["model"]).warnings
    card = json.loads((model / "model.json").read_text())
    card["training"]["diverged"] = True
    (model / "model.json").write_text(json.dumps(card))
    # At this kappa the correlation length is so short that nothing is doubled.
    settings = {"L": 16, "kappa": 0.2, "n": 8, "cascade": {"root_L": 8}}
    result = run("cascade", tmp_path / "out", "smoke", model=model, **settings)
    assert "comes from a training that diverged" in result.summary["warnings"][0]
    assert "Do not rely" in phi4rg.report(result.summary)


@pytest.mark.slow
def test_a_cascade_whose_training_diverges_stops_and_caches_no_model(tmp_path, monkeypatch):
    monkeypatch.setattr("phi4rg.settings.learning._DEFAULT_TRAIN_N", {2: 200})
    monkeypatch.setattr("phi4rg.settings.models._best_shipped_model", lambda request: None)
    settings = {"cache": tmp_path / "cache", "train": {"learning_rate": 100}}
    for attempt in ("first", "second"):
        with pytest.raises(UserError, match=r"diverged with train\.learning_rate=100.* smaller"):
            run("cascade", tmp_path / attempt, "smoke", **settings)
    assert not list(tmp_path.rglob("model.json"))
