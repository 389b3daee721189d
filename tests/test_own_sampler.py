import shutil

import jax
import numpy as np
import pytest

import phi4rg
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.tuning.level_pilot import pilot_level
from tests.data.metropolis import metropolis
from tests.helpers import (
    CRITICAL,
    DATA,
    SEED,
    assert_cascade_agrees,
    assert_level_agrees,
    cli,
    key_of,
    pull_of,
    pulls_against,
    reference_of,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
    assert_passes_its_checks,
)

OWN = f"{DATA / 'metropolis.py'}:metropolis"
TINY = {"L": 8, "n": 32, "hmc": {"dt": 0.5}, "sample": {"thin": 1, "burn_in": 2}}


def heated(factor):
    """The same updates at another lam, which is not the run's."""
    return lambda theory, dt: metropolis(theory.replace(lam=factor * theory.lam), dt)


@pytest.mark.slow
def test_metropolis_in_a_file_rethermalizes_a_cascade(tmp_path):
    assert len((DATA / "metropolis.py").read_text().splitlines()) < 20
    settings = ("L=64", "n=2048", "cascade.sweeps=48", "hmc.acceptance=0.6", "store=none")
    cli(
        f"sampler={OWN}",
        *settings,
        f"seed={SEED}",
        "plots=false",
        "devices=1",
        "out=out",
        cwd=tmp_path,
    )
    result = phi4rg.load(tmp_path / "out")
    assert list(result.levels) == [32, 64]
    assert_cascade_agrees(result.levels[64])
    assert result.levels[64]["acceptance"] == pytest.approx(0.6, abs=0.03)
    assert_passes_its_checks(result.summary)
    assert result.summary["code"]["sampler"]["name"] == result.levels[64]["sampler"] == OWN


@pytest.mark.slow
def test_the_pilot_gives_a_slow_sampler_more_sweeps(model, ensemble):
    def sweeps(sampler, dt):
        lattice, parents = Lattice(8, 2, CRITICAL, phi4rg.Sampler(sampler)), ensemble.fields()[:]
        given = {"dt": dt, "adapt_to": None, "sweeps": None}
        arguments = parents[:, :4, :4], model, CRITICAL, lattice, Devices(2, 32768)
        return pilot_level(key_of(0), *arguments, **given)[0].sweeps

    assert sweeps(metropolis, 0.5) > 2 * sweeps(metropolis, 1.5) > 16


def test_a_right_sampler_meets_the_table_and_a_wrong_one_is_flagged(tmp_path):
    settings = {"n": 512, "seed": SEED, "cascade": {"sweeps": 40}, "hmc": {"dt": 1.0}}
    right = run("cascade", tmp_path / "right", "smoke", sampler=OWN, **settings)
    assert_cascade_agrees(right.levels[32])
    wrong = run("cascade", tmp_path / "wrong", "smoke", sampler=heated(0.4), **settings)
    level = wrong.levels[32]
    assert_disagrees(pulls_against(level, reference_of(level), systematic=True))
    assert "Schwinger-Dyson" in " ".join(wrong.summary["warnings"])
    with pytest.raises(AssertionError, match="Schwinger-Dyson"):
        assert_passes_its_checks(wrong.summary)


@pytest.mark.slow
def test_a_factory_serves_the_pure_functions(model, ensemble):
    free = phi4rg.sample(key_of(0), phi4rg.Theory(0, 0), 8, 1024, sampler=metropolis)
    assert_agrees(pull_of(np.mean(free**2, (1, 2)), 0.5))
    roots = ensemble.fields()[:]

    @jax.jit
    def double(level):
        return phi4rg.run_cascade(key_of(1), roots, model, CRITICAL, [level], metropolis)

    ((_, record),) = double(phi4rg.Level(CRITICAL, 1.0, 40))
    results = phi4rg.estimates(record, 32, 2)
    assert_level_agrees({"L": 32, "kappa": CRITICAL.kappa, "observables": results})
    assert 0.4 < record["acceptance"].mean() < 0.8


@pytest.mark.parametrize("name", ["hmc", "ddhmc", "wolff"])
def test_a_built_in_factory_takes_the_batched_path(name):
    assert phi4rg.Sampler(getattr(phi4rg, name)) == phi4rg.Sampler(name)


@pytest.mark.slow
def test_a_run_resumes_only_with_the_same_code(tmp_path):
    path = shutil.copy(DATA / "metropolis.py", tmp_path / "mine.py")
    first = run("sample", tmp_path / "a", sampler=OWN, **TINY).fields()[:]
    longer = run("sample", tmp_path / "a", sampler=f"{path}:metropolis", **TINY | {"n": 64})
    np.testing.assert_array_equal(longer.fields()[:32], first)
    path.write_text(path.read_text().replace("2 * move - 1", "move - 0.5"))
    with pytest.raises(phi4rg.UserError, match=r"differs in sampler \(code"):
        run("sample", tmp_path / "a", sampler=f"{path}:metropolis", **TINY | {"n": 64})

    run("sample", tmp_path / "b", sampler=heated(1.0), **TINY)
    run("sample", tmp_path / "b", sampler=heated(1.0), **TINY)
    with pytest.raises(phi4rg.UserError, match=r"differs in sampler \(code"):
        run("sample", tmp_path / "b", sampler=heated(1.1), **TINY)

    path.write_text("raise SystemExit('opening a run must import nothing')")
    assert run("analyze", tmp_path / "c", input=tmp_path / "a").levels[8]["n"] == 64


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, r"mine\.py does not exist"),
        ("def mine(:", "cannot be imported .SyntaxError"),
        ("\nimport absent", r"ModuleNotFoundError at line 2 of mine\.py"),
        ("import sys; sys.exit(1)", "cannot be imported .SystemExit"),
        ("def other(): ...", "has no function mine; use one of other"),
        ("def mine(key, phi): return phi, None", r"cannot run .* factory\(theory, dt\)"),
        ("mine = lambda theory, dt: lambda key, phi: (phi, {})", "returned shape .* a dict"),
        ("mine = lambda t, dt: lambda key, phi: float(dt)", r"line 1 of mine\.py.* pure JAX"),
    ],
)
def test_an_unusable_sampler_is_refused_by_name(tmp_path, text, message):
    if text:
        (tmp_path / "mine.py").write_text(text)
    with pytest.raises(phi4rg.UserError, match=message):
        run("cascade", tmp_path / "out", sampler=f"{tmp_path / 'mine.py'}:mine")
    assert not (tmp_path / "out").exists()
