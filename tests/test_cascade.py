import json

import jax
import numpy as np
import pytest

import phi4rg
from experiments.reference import spectra
from phi4rg.analysis.means import mean_of, pull
from phi4rg.store.ladders import load_ladder
from tests.helpers import CRITICAL, DATA, pulls, run, worst_pull

pytestmark = pytest.mark.xdist_group("cascade")
SMALL = {"L": 32, "n": 1024, "store": "none"}


def warnings_of(result):
    return " ".join(result.summary["warnings"])


def worst_octave(result):
    """The largest pull of G and E against the fields of `tuned 2 64 0.340301 1 50000 10 1`."""
    ours = spectra.summarize(spectra.rows(result.fields().pieces(), 2, 64, *CRITICAL), 64**2)
    exact = json.loads((DATA / "spectra-64.json").read_text())
    return max(abs(ours[k][0] - x) / np.hypot(ours[k][1], error) for k, (x, error) in exact.items())


def test_default_cascade_agrees_with_the_table(tmp_path):
    checked = {"root_L": 32, "cluster_sweeps": 20}
    result = run("cascade", tmp_path, L=64, n=4096, cascade=checked, store="all", plots=True)
    level = result.levels[64]
    assert worst_pull(level) < 3
    assert worst_octave(result) < 3.5
    raw = {"input": result.path / "L32", "cascade": {"sweeps": 0}, "hmc": {"dt": 0.17}}
    assert worst_octave(run("cascade", tmp_path / "raw", L=64, **raw)) > 5
    assert level["sweeps"] <= 24
    assert level["dt"] == pytest.approx(0.23, abs=0.01)
    assert level["cluster"]["n"] == 256
    assert result.summary["warnings"] == []
    assert 0.4 < np.mean(result.measurements()["m"] > 0) < 0.6
    assert (tmp_path / "tower.png").exists()
    assert (tmp_path / "invariants.png").exists()

    # The levels of one cascade are correlated, so a ratio is known far better than either.
    small, large = (result.observables(size)["chi"] for size in (32, 64))
    slope = phi4rg.estimate(phi4rg.gamma_over_nu({32: small, 64: large}))
    assert slope["error"] < 0.5 * level["observables"]["chi"]["error"] / large.value
    assert slope["value"] == pytest.approx(1.75, abs=0.02)


def test_the_papers_algorithm_agrees_with_the_table(tmp_path):
    level = run("cascade", tmp_path, "paper", **SMALL).levels[32]
    assert level["sweeps"] == 240
    assert worst_pull(level) < 3


def test_a_cascade_off_the_critical_point_matches_its_couplings(tmp_path):
    result = run("cascade", tmp_path, L=64, kappa=0.33, n=2048)
    assert result.levels[32]["kappa"] == pytest.approx(0.32, abs=1e-3)
    assert result.summary["ladder"]["rungs"][0]["error"] > 0
    assert worst_pull(result.levels[64]) < 3
    assert result.summary["warnings"] == []


def test_a_short_correlation_length_is_sampled_directly(tmp_path):
    result = run("cascade", tmp_path, L=32, kappa=0.32, n=2048, cascade={"root_L": 8})
    assert list(result.levels) == [32]
    assert "sampled directly" in " ".join(result.summary["notes"])
    assert worst_pull(result.levels[32]) < 3


def test_three_dimensions_agree_with_the_table(tmp_path):
    result = run("cascade", tmp_path, "critical3d", L=16, n=1024, store="none")
    assert list(result.levels) == [8, 16]
    assert worst_pull(result.levels[16], dim=3) < 3
    assert result.summary["warnings"] == []


def test_the_raw_proposal_is_close_but_flagged(tmp_path):
    raw = SMALL | {"cascade": {"root_L": 16, "sweeps": 0}}
    result = run("cascade", tmp_path / "default", **raw)
    assert "no rethermalization" in warnings_of(result)
    assert abs(pulls(result.levels[32])["action_density"]) < 3
    # 16384 proposals give 1.007(6): calibration trades some of the weights for long waves.
    assert result.levels[32]["log_w"]["std"] == pytest.approx(1.007, abs=3 * (2 * 1024) ** -0.5)
    plain = run("cascade", tmp_path / "plain", model="joint-2d", **raw)
    assert plain.levels[32]["log_w"]["std"] < 1


def test_too_few_sweeps_after_a_poor_proposal_are_flagged(tmp_path):
    result = run("cascade", tmp_path, "paper", cascade={"sweeps": 1}, **SMALL)
    assert "raise cascade.sweeps" in warnings_of(result)


def test_roots_from_the_wrong_kappa_are_refused_or_flagged(tmp_path):
    roots = run("sample", tmp_path / "roots", L=16, kappa=0.33, n=2048)
    with pytest.raises(phi4rg.UserError, match=r"kappa=0\.33, but this run needs kappa=0\.340301"):
        run("cascade", tmp_path / "a", L=32, input=roots.path)
    np.save(tmp_path / "bare.npy", roots.fields())
    result = run("cascade", tmp_path / "b", L=32, input=tmp_path / "bare.npy")
    assert "do not follow this action" in warnings_of(result)


def test_unthinned_hmc_roots_are_flagged(tmp_path):
    roots = {"root_L": 16, "root_sampler": "hmc"}
    result = run("cascade", tmp_path, cascade=roots, sample={"thin": 1}, **SMALL)
    assert "roots are correlated" in warnings_of(result)


def test_divergences_are_counted(tmp_path):
    result = run("cascade", tmp_path, "smoke", hmc={"dt": 5.0})
    assert result.levels[32]["divergences"] > 0
    assert "diverged" in warnings_of(result)


def test_one_configuration_has_values_without_errors(tmp_path):
    result = run("cascade", tmp_path, "smoke", n=1, plots=True)
    assert result.levels[32]["observables"]["phi2"]["error"] is None
    assert "NaN" not in (tmp_path / "summary.json").read_text()
    assert "no errors" in phi4rg.report(result.summary)


def test_the_pure_cascade_composes_under_jit(model, ensemble):
    @jax.jit
    def double(key, roots, theory):
        return phi4rg.run_cascade(key, roots, model, theory, [phi4rg.Level(theory, 0.17, 8)])

    ((fields, record),) = double(jax.random.key(0), ensemble.fields()[:], CRITICAL)
    assert fields.shape == (600, 32, 32)
    assert abs(pull(mean_of(record["sd_phi"]))) < 3


def test_an_outlier_in_the_proposal_does_not_stick(model, ensemble):
    roots, keys = ensemble.fields()[:8], jax.random.split(jax.random.key(0), 8)
    roots[:, 3, 3] = 30
    rise = jax.jit(lambda level: phi4rg.rise(keys, roots, model, CRITICAL, level)[0])
    raw, relaxed = (np.abs(rise(phi4rg.Level(CRITICAL, 0.17, sweeps))).max() for sweeps in (0, 32))
    assert raw > 4
    assert relaxed < 2.3


@pytest.mark.xdist_group("training")
def test_another_lam_builds_and_caches_what_it_needs(tmp_path, capsys):
    cache = tmp_path / "cache"
    settings = {"lam": 1.001, "cache": cache, "progress": True, "matching": {"n": 400}}
    first = run("cascade", tmp_path / "a", "smoke", **settings)
    assert "first has to locate the critical point" in capsys.readouterr().err
    found = load_ladder(next(cache.glob("ladder-*/ladder.json"))).critical
    assert first.levels[32]["kappa"] == found.kappa
    # So small a change of lam moves kappa_cr by far less than this error.
    assert abs(found.kappa - CRITICAL.kappa) < 3 * found.error < 3e-3

    second = run("cascade", tmp_path / "b", "smoke", seed=1, **settings)
    assert "first has to" not in capsys.readouterr().err
    assert second.summary["model"] == first.summary["model"]
