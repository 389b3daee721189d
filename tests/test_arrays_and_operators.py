"""A user's `measure` that returns arrays and local operators."""

import jax.numpy as jnp
import numpy as np
import pytest

import phi4rg
from phi4rg.lattice.array_entries import arrays_among, entry_names, with_whole_arrays
from phi4rg.lattice.local_operators import operator_row
from tests.helpers import SEED, pull_of, random_fields, run
from tests.pulls import assert_agrees, assert_disagrees

FREE = {"L": 8, "T": 16, "lam": 0, "kappa": 0.22, "seed": SEED}
CHAINS = {"hmc": {"dt": 0.2}, "sample": {"thin": 8, "burn_in": 80}}
EDGES = np.array([-50, -40, 0, 1, 40])  # no field reaches the first bin


def mine(phi):
    return {
        "histogram": jnp.histogram(phi, EDGES)[0] / phi.size,
        "corner": phi[:2, :3],
        "top": phi.max(),
        "phi2": phi4rg.LocalOperator(phi**2),
        "copy": phi4rg.LocalOperator(phi + 100),
    }


def in_numpy(phi):
    phi = np.asarray(phi)
    return {"corner": phi[:2, :3].tolist(), "phi2": phi4rg.LocalOperator(phi**2)}


@pytest.fixture(scope="module")
def free(tmp_path_factory):
    out = tmp_path_factory.mktemp("arrays") / "run"
    return run("sample", out, n=4096, measure=mine, plots=True, **FREE, **CHAINS)


def test_each_entry_of_an_array_has_its_mean_and_error(free):
    corners = free.fields()[:][:, :2, :3]
    np.testing.assert_array_equal(free.measurements()["corner"], corners)
    estimates = free.array("corner")
    expected = phi4rg.estimate(corners[:, 1, 2])
    assert estimates["value"][1, 2] == pytest.approx(expected["value"])
    assert estimates["error"][1, 2] == pytest.approx(expected["error"])
    assert float(free.observables()["histogram"].sum()) == pytest.approx(1)
    with pytest.raises(phi4rg.UserError, match="use one of histogram, corner"):
        free.array("top")


def test_a_report_names_an_array_once_and_an_empty_bin_is_no_fault(free):
    assert not [text for text in free.summary["warnings"] if "measure" in text]
    text = phi4rg.report(free.summary)
    assert "2 x 3 values" in text
    assert "mass_phi2" in text
    assert "histogram[" not in text + phi4rg.report(free.summary, full=True)
    assert (free.path / "arrays.png").exists()


def test_only_whole_sets_of_entries_are_arrays():
    names = [*entry_names("a", (2, 3)), "G[1]", "G[2]", "b[0]", "b[0,1]", "far[99999999999]"]
    assert arrays_among(names) == {"a": (2, 3)}
    assert with_whole_arrays({"x": 1, "x[0]": 2}) == {"x": 1, "x[0]": 2}


def test_the_field_as_an_operator_has_the_fields_correlator_and_mass(free):
    # The constant of 100 would drown the correlator, were it stored with it in single precision.
    level = free.levels[8]
    copy = [float(x[0]) for x in free.two_point(channel="copy").connected.content[:9]]
    constant = 8 * level["observables"]["m"]["value"] ** 2
    np.testing.assert_allclose(copy, np.subtract(level["correlator"]["value"], constant), atol=1e-4)
    mass = level["observables"]["mass"]["value"]
    assert level["observables"]["mass_copy"]["value"] == pytest.approx(mass, rel=0.01)


def test_phi2_of_the_free_field_has_wicks_correlator(free):
    cosines = [np.cos(2 * np.pi * np.arange(extent) / extent) for extent in (8, 16)]
    propagator = np.fft.ifft2(1 / (2 - 4 * FREE["kappa"] * np.add.outer(*cosines))).real
    exact = 2 * (propagator**2).sum(0)
    two_point = free.two_point(channel="phi2")
    assert_agrees([pull_of(two_point.connected[t], exact[t]) for t in (0, 1, 3)])
    assert_disagrees(pull_of(two_point.correlator[3], exact[3]))
    assert free.levels[8]["operators"]["phi2"]["mass_fit"]["subtracted"] == "mean"


def test_an_operators_row_is_its_mean_and_correlator():
    values = random_fields(0, 4, 3, 7)
    slices = (values - values.mean()).sum((0, 1))
    correlator = [slices @ np.roll(slices, t) / values.size for t in range(4)]
    np.testing.assert_allclose(operator_row(values, np), [values.mean(), *correlator], atol=1e-6)


def test_an_analysis_keeps_them_or_measures_them_anew(free, tmp_path):
    kept = run("analyze", tmp_path / "kept", input=free.path, plots=True)
    np.testing.assert_array_equal(
        kept.array("histogram")["error"], free.array("histogram")["error"]
    )
    assert kept.levels[8]["operators"] == free.levels[8]["operators"]
    anew = run("analyze", tmp_path / "anew", input=free.path, n=64, measure=in_numpy)
    assert list(anew.levels[8]["operators"]) == ["phi2"]
    for name in ("corner", "phi2/C_1"):
        np.testing.assert_allclose(
            anew.measurements()[name], free.measurements()[name][:64], atol=1e-4
        )


def test_a_sweep_pools_and_reweights_arrays(tmp_path):
    for seed, kappa in enumerate((0.21, 0.22, 0.22)):
        settings = FREE | {"kappa": kappa, "seed": seed, "store": "none"}
        run("sample", tmp_path / str(seed), n=512, measure=mine, **settings, **CHAINS)
    sweep = phi4rg.load(tmp_path)
    histograms = sweep.measurements(kappa=0.22)["histogram"]
    assert histograms.shape == (1024, 4)
    np.testing.assert_allclose(
        sweep.array("histogram", kappa=0.22)["value"], histograms.mean(0), 1e-5
    )
    assert float(sweep.curve().observables(0.215)["histogram"].sum()) == pytest.approx(1)
    assert sweep.two_point(channel="phi2", kappa=0.22).connected[0].N == 1024


@pytest.mark.slow
def test_a_streamed_cascade_gives_them_systematic_errors():
    def profile(phi):
        return {"profile": (phi**2).mean(0), "copy": phi4rg.LocalOperator(phi)}

    stream = phi4rg.stream("cascade", "smoke", n=1000, kappa=0.33, measure=profile, seed=SEED)
    assert sum(map(len, stream)) == 1000
    assert stream.measurements(16)["profile"].shape == (1000, 16)
    observables = stream.summary["levels"][-1]["observables"]
    assert observables["profile[31]"]["systematic"] > 0
    systematic = observables["mass"]["systematic"]
    assert observables["mass_copy"]["systematic"] == pytest.approx(systematic, rel=0.2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda phi: {"x": phi4rg.LocalOperator(phi[0])}, "one number at each site"),
        (lambda phi: {"x": jnp.zeros(2**15)}, "return phi4rg.LocalOperator"),
        (lambda phi: {"x": phi[0, :0]}, "real numbers or arrays"),
        (lambda phi: {"x": phi[0], "x[1]": 1}, r"stored as x\[1\]"),
        (lambda phi: {"x": phi4rg.LocalOperator(phi), "mass_x": 1}, "stored as mass_x"),
        (lambda phi: {"sd_x": phi4rg.LocalOperator(phi)}, "keeps for itself"),
        (lambda phi: {"transverse": phi4rg.LocalOperator(phi)}, "keeps for itself"),
        (lambda phi: {"x": np.asarray(phi)[np.asarray(phi) > 0]}, "changes from field to field"),
    ],
)
def test_refusals(tmp_path, function, message):
    with pytest.raises(phi4rg.UserError, match=message):
        run("sample", tmp_path, n=32, measure=function, **FREE, **CHAINS)
