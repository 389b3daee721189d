import csv
import shutil

import jax.numpy as jnp
import numpy as np
import pyerrors.input.json
import pytest
import scipy.ndimage
import xarray

import phi4rg
from tests.helpers import random_fields, run

pytestmark = pytest.mark.xdist_group("measure")
SOURCE = "def mine(phi):\n    return {'square': phi.mean() ** 2, 'up': (phi > %s).mean()}\n"
SMALL = {"experiment": "smoke", "n": 64}


def islands(phi):
    return {"cluster_count": scipy.ndimage.label(phi > 0)[1]}


@pytest.fixture(scope="module")
def tower(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "mine.py").write_text(SOURCE % 0)
    settings = SMALL | {"measure": f"{folder / 'mine.py'}:mine"}
    return run("cascade", folder / "run", **settings), settings


def test_own_observables_are_like_built_in_ones_at_every_level(tower):
    made, settings = tower
    for size, level in made.levels.items():
        own, built_in = (level["observables"][name] for name in ("square", "m2"))
        assert (own["value"], own["error"]) == pytest.approx((built_in["value"], built_in["error"]))
        assert own["systematic"] >= 0.99 * built_in["systematic"]
        correlator = level["correlator"]["value"]
        chi = 2 * sum(correlator) - correlator[0] - correlator[-1]
        assert chi == pytest.approx(size**2 * own["value"], rel=1e-5)
    fields = made.fields()[:]
    np.testing.assert_allclose(made.measurements()["up"], (fields > 0).mean((1, 2)))
    direct = phi4rg.two_point(fields).entries()["correlator"]
    np.testing.assert_allclose(direct["value"], made.levels[32]["correlator"]["value"], rtol=1e-5)
    assert made.measured_by["name"] == settings["measure"]
    assert "square" in phi4rg.report(made.summary)


def test_other_code_does_not_resume_a_run(tower, tmp_path):
    made, settings = tower
    (tmp_path / "other.py").write_text(SOURCE % 0.1)
    for other in (f"{tmp_path / 'other.py'}:mine", None):
        with pytest.raises(phi4rg.UserError, match="differs in measure"):
            run("cascade", made.path, **settings | {"measure": other})


def test_analyze_keeps_recorded_observables_or_measures_others(tower, tmp_path):
    made, _ = tower
    kept = run("analyze", tmp_path / "kept", input=made.path)
    assert kept.measured_by == made.measured_by
    rows = list(csv.DictReader((kept.path / "observables.csv").read_text().splitlines()))
    for row, level in zip(rows, made.levels.values(), strict=True):
        assert float(row["up_error"]) == level["observables"]["up"]["error"]
        assert kept.levels[level["L"]]["correlator"]["value"] == pytest.approx(
            level["correlator"]["value"], rel=1e-5
        )
    exported = pyerrors.input.json.load_json(str(kept.path / "observables"), verbose=False)
    assert {"L16/up", "L32/up", "L32/specific_heat"} <= {x.tag for x in exported}

    against = {"against": made.path}
    new = run("analyze", tmp_path / "new", input=made.path, measure=islands, analyze=against)
    counts = [islands(phi)["cluster_count"] for phi in made.fields()]
    np.testing.assert_array_equal(new.measurements()["cluster_count"], counts)
    assert new.levels[32]["comparison"]["cluster_count"]["pull"] == 0
    assert new.measured_by["name"] == "islands"


def test_a_sweep_pools_and_reweights_the_observables_of_one_function(tmp_path):
    jobs, square = tmp_path / "jobs", lambda phi: {"x": phi.mean() ** 2}
    settings = SMALL | {"L": 16, "n": 128}
    run("sample", jobs / "0", measure=square, **settings)
    run("sample", jobs / "1", measure=lambda phi: {"x": phi.max()}, seed=1, **settings)
    mixed = phi4rg.load(jobs)
    assert "x" not in mixed.observables() | mixed.point()["observables"]
    assert "differ in the code of measure" in " ".join(mixed.summary["notes"])
    sweep = run("analyze", tmp_path / "analysis", input=jobs, measure=square)
    for found in (sweep.observables(), sweep.curve().observables(0.341)):
        assert found["x"].value == pytest.approx(found["m2"].value)
    listed = sweep.point()["correlator"]
    assert sweep.two_point().correlator[1].value == pytest.approx(listed["value"][1])
    shutil.rmtree(jobs / "1" / "L16" / "fields.zarr")
    with pytest.raises(phi4rg.UserError, match="has no stored fields; give measure= to the run"):
        run("analyze", tmp_path / "again", input=jobs, measure=square)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda phi: phi.mean(), "returns no dict; .* a dict of real numbers"),
        (lambda phi: {}, "returns an empty dict"),
        (lambda phi: {"z": jnp.fft.fft2(phi)[0, 1]}, r"returns complex64\[\] as z"),
        (lambda phi: {"chi": phi.sum()}, "returns chi, a name that phi4rg keeps .* rename it"),
        (lambda phi: {"C_1": phi.sum()}, "returns C_1, a name"),
        (lambda phi: {3: phi.sum()}, "returns the key 3"),
        (
            lambda phi: {"x": phi.nothing},
            r"AttributeError at line \d+ of test_measure",
        ),
        ("nothing.py:f", "names no file"),
    ],
)
def test_a_function_that_cannot_serve_is_refused_at_once(tmp_path, function, message):
    with pytest.raises(phi4rg.UserError, match=message):
        run("sample", tmp_path / "out", L=8, measure=function)
    assert not (tmp_path / "out").exists()


def test_values_that_are_no_numbers_warn(tower, tmp_path):
    def logarithm(phi):
        return {"log_m": jnp.log(phi.mean())}

    found = run("analyze", tmp_path, input=tower[0].path, measure=logarithm, plots=True)
    assert found.levels[32]["observables"]["log_m"]["value"] is None
    assert "NaN or infinity for log_m" in " ".join(found.summary["warnings"])
    assert "WARNING: L=32: measure gave NaN" in found._repr_html_()


def test_estimates_keeps_every_column():
    fields = random_fields(0, 20, 4, 4)
    record = phi4rg.measure_batch(fields, phi4rg.Theory()) | {"top": fields.max((1, 2))}
    found = phi4rg.estimates(record | {"fields": fields}, 4, 2)
    assert found.keys() >= record.keys()
    assert found["top"] == phi4rg.estimate(record["top"])


def test_xarray_opens_a_level(tower):
    made, _ = tower
    level = xarray.open_zarr(made.path / "L32")
    assert level["fields.zarr"].dims == ("configuration", "x", "t")
    np.testing.assert_array_equal(level["fields.zarr"], made.fields())
    table = level["measurements.zarr"]
    named = table.assign_coords(column=table.attrs["columns"])
    np.testing.assert_array_equal(named.sel(column="up"), made.measurements()["up"])


def test_the_ising_line_is_drawn_only_near_it():
    def lines(xi):
        found = {name: {"value": xi, "error": 0.01} for name in ("U4", "xi_over_L")}
        figure = phi4rg.plots.invariants({"run": [{"L": 64, "observables": found}]})
        return figure.axes[1].get_legend_handles_labels()[1]

    assert (lines(0.89), lines(0.2)) == (["critical Ising", "run"], ["run"])
