"""Files that look like an ensemble and are not quite: each is read right, refused or warned of."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from phi4rg import UserError, open_ensemble
from phi4rg.analysis.checks import verdict
from tests.foreign import FORMATS, LAYOUTS, write_hdf5
from tests.helpers import DATA, rng_of, run

CASES = DATA / "cases"
# Each of the cases is made of these 40 fields, which have kappa = 0.33 and lam = 1.
CLEAN = np.load(CASES / "repeated.npy")[:40]
ROWS = "".join(" ".join(map(str, phi.ravel())) + "\n" for phi in CLEAN[:8])


def opened_text(folder, text):
    (folder / "a.txt").write_text(text, "utf-8")
    return open_ensemble(folder / "a.txt", size=8)


# Headers


@pytest.mark.parametrize(
    "header",
    [
        "kappa = 3.3D-01, lambda = 1/2",
        "2*kappa = 0.66 lambda = 5.d-1",
        "2kappa=0.66 lambda=1./2.",
        "2 kappa = 0.66; 4 * lambda = 2",
        "kappa = 3.3 x 10^-1, lambda = 5*10**-1",
        "kappa = 3.3\N{MULTIPLICATION SIGN}10^{\N{MINUS SIGN}1}  lambda = 0,5",
        "kappa = 0.33000(2), lambda = 0.5 +- 0.01, L = 8*8",
        "kappa = 0.33_dp lambda = 0.5f",
        "run 2 kappa = 0.33, 400 fields, lambda = 0.5 - the quartic coupling",
        "/* kappa = 0.33 / lambda = 0.5 */",
        "./phi4 --kappa=0.33 --lambda=0.5",
        "./phi4 --kappa 0.33 --lambda 0.5",
        "kappa 0.33\n# lambda 0.5",
        "kappa = 3.3\N{MULTIPLICATION SIGN}10\u207b\u00b9, lambda = np.float64(0.5)",
        "hopping parameter (kappa): 0.33, step h = 0.1, lambda = 0.5 6 lambda = 3 4! lambda = 12",
        "kappa=0.33_lam=0.5",
        "kappa = 0.33, 1/kappa = 3.03, kappa_c - kappa = 0.01, xi/L = 0.9, lambda = 0.5",
        "kappa = 0.33, delta kappa = 0.01, lambda/4! = 7, lambda = 0.5, 2*kappa = 0.66",
        '{"kappa": "0.33", "lambda": 0.5}',
    ],
)
def test_a_coupling_in_a_header_is_read_whole(tmp_path, header):
    couplings = opened_text(tmp_path, f"# {header}\n{ROWS}").couplings
    assert couplings == {"kappa": 0.33, "lam": 0.5}


@pytest.mark.parametrize(
    "header",
    [
        "kappa = 0.97*kappa_c",
        "kappa = 0.97 kappa_c",
        "kappa = 0.32, 0.34",
        "kappa = 0.32-0.34",
        "kappa = 3.3-001",
        "kappa = 33%",
        "kappa = 0.33 / 400 fields",
        "lambda = 1/4!",
        "lambda = 1/sqrt(2)",
        "lambda = 1/0",
        "h = 2^-3",
    ],
)
def test_a_value_that_is_not_understood_is_never_read_in_part(tmp_path, header):
    with pytest.raises(UserError, match=r"line 2 of .* not understood .* write it as one number"):
        opened_text(tmp_path, f"# fields\n# {header}\n{ROWS}")


@given(value=st.floats(1e-6, 100), style=st.sampled_from(["{!r}", "{:.17e}", "{:.17E}"]))
def test_any_number_in_a_header_keeps_every_digit(tmp_path_factory, value, style):
    text = style.format(value).replace("E", "D")
    ensemble = opened_text(tmp_path_factory.mktemp("header"), f"kappa: {text}\n{ROWS}")
    assert ensemble.couplings == {"kappa": value}


def test_the_same_spellings_are_understood_in_other_formats(tmp_path):
    assert open_ensemble(CASES / "fortran_header.txt").couplings == {"kappa": 0.33}
    np.savez(tmp_path / "a.npz", phi=CLEAN, kappa="3.3D-01", lam="1/2")
    assert open_ensemble(tmp_path / "a.npz").couplings == {"kappa": 0.33, "lam": 0.5}


def test_a_file_of_two_ensembles_is_refused():
    with pytest.raises(UserError, match=r"kappa=0\.33 in line 1 and kappa=0\.32 in line 42"):
        open_ensemble(CASES / "appended.txt")


@pytest.mark.parametrize("form", ["# {}\n", "{}\n", "% {}\n", ROWS[:-1] + " # {}\n"], ids=range(4))
@pytest.mark.parametrize("name", ["kappa", "lambda", "h"])
def test_a_later_header_must_repeat_the_first(tmp_path, form, name):
    first = form.format(f"{name} = 0.3") + ROWS
    assert len(opened_text(tmp_path, first + first).known) == 1
    with pytest.raises(UserError, match="several ensembles; give each a file of its own"):
        opened_text(tmp_path, first + first.replace("= 0.3", "= 0.2"))


def test_datasets_that_are_numbered_by_a_coupling_are_not_joined(tmp_path):
    write_hdf5(tmp_path / "a.h5", lam6_1=CLEAN[0], lam6_2=CLEAN[1])
    with pytest.raises(UserError, match="several arrays"):
        open_ensemble(tmp_path / "a.h5")


# JSON, raw files with a header, and files that are in use

LISTS = CLEAN.tolist()
RECORDS = [{"step": step, "kappa": 0.33, "phi": phi} for step, phi in enumerate(LISTS)]
JSON_TEXTS = {
    "object": json.dumps({"kappa": 0.33, "note": "x", "tags": ["a"], "fields": LISTS}, indent=1),
    "nested": json.dumps({"params": {"kappa": 0.33}, "data": {"phi": LISTS}}),
    "records": json.dumps(RECORDS),
    "header line": "\n".join(map(json.dumps, [{"kappa": 0.33}, *({"phi": x} for x in LISTS)])),
    "lines": "\n".join(map(json.dumps, RECORDS)),
}


@pytest.mark.parametrize("how", JSON_TEXTS)
def test_json_opens_with_its_couplings(tmp_path, how):
    (tmp_path / "a").write_text(JSON_TEXTS[how], "utf-16")
    ensemble = open_ensemble(tmp_path / "a")
    np.testing.assert_array_equal(ensemble, CLEAN)
    assert ensemble.couplings == {"kappa": 0.33}


def test_json_may_be_rounded_bare_or_in_a_folder(tmp_path):
    rounded = open_ensemble(CASES / "fields.json")
    np.testing.assert_allclose(rounded, CLEAN, atol=1e-4)
    assert rounded.couplings == {"kappa": 0.33, "lam": 1}
    for index, phi in enumerate(LISTS):
        (tmp_path / f"config_{index}.json").write_text(json.dumps(phi))
    (tmp_path / "params.json").write_text('{"kappa": 0.33}')
    np.testing.assert_array_equal(open_ensemble(tmp_path), CLEAN)
    assert open_ensemble(tmp_path).couplings == {"kappa": 0.33}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JSON_TEXTS["object"][:5000], "cannot be read as JSON"),
        ("// fields\n" + JSON_TEXTS["object"], "cannot be read as JSON"),
        ("", "is empty"),
        (json.dumps([{"lam": 1}, *RECORDS, {"lam": 2}]), "no single value of lam"),
        (json.dumps({"phi": [*LISTS, LISTS[0][:3]]}), "lists of unequal lengths"),
        (json.dumps([*LISTS, [[None] * 8] * 8]), "configuration 40 .* NaN"),
        (json.dumps([*RECORDS, RECORDS[0] | {"kappa": 0.2}]), "differ in couplings"),
    ],
    ids=range(7),
)
def test_faulty_json_is_refused(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(UserError, match=message):
        open_ensemble(tmp_path / "a.json")[:]


def test_a_header_of_numbers_is_named_and_can_be_skipped(tmp_path):
    for size in (None, 8):
        with pytest.raises(UserError, match=r"40 bytes \(8, 8, 0\.33, 1, 0\).* input_header=40"):
            open_ensemble(CASES / "headers", size=size)
    run("export", tmp_path, input=CASES / "headers", input_header=40)
    np.testing.assert_array_equal(np.load(tmp_path / "fields.npz")["phi"], CLEAN[:8])
    for wrong in (4, 42, 1000):
        with pytest.raises(UserError, match="input_header"):
            open_ensemble(CASES / "headers", header=wrong)


@pytest.mark.parametrize(
    "header",
    [np.array([8, 8, 2], ">i4"), np.array([0.33, 1, 8], "<f4"), np.array([0.33, 1], "<f8")],
    ids=range(3),
)
def test_a_header_of_any_type_is_found(tmp_path, header):
    (tmp_path / "a.bin").write_bytes(header.tobytes() + CLEAN.astype(float).tobytes())
    with pytest.raises(UserError, match=f"input_header={header.nbytes}$"):
        open_ensemble(tmp_path / "a.bin", size=8)
    ensemble = open_ensemble(tmp_path / "a.bin", size=8, header=header.nbytes)
    np.testing.assert_array_equal(ensemble, CLEAN)


VALUES = CLEAN.astype(float).tobytes()
SIDES = np.array([8, 8, 0.33]).tobytes()


@pytest.mark.parametrize(
    ("content", "header", "message"),
    [
        (b"L=8 kappa=0.33 lam=1\n" + VALUES, 0, "input_header=21$"),
        (b"L=8 kappa=0.33".ljust(512) + VALUES, 0, "input_header=512$"),
        (2 * (SIDES + VALUES), 0, "give its length in bytes as input_header$"),
        (2 * (SIDES + VALUES), 48, "a further header among its values"),
        (b"".join(np.int64(8).tobytes() + x.tobytes() for x in CLEAN[:32]), 128, "integers"),
        (VALUES[:-96], 0, "39 fields of L=8 and then one that is cut off, remove that$"),
        (VALUES[:10240].ljust(len(VALUES), b"\0"), 0, "configuration 20 .* only zeros"),
        ((ROWS + ROWS).replace(" ", "\n").encode()[:-200], 0, "cut off, remove that"),
    ],
    ids=range(8),
)
def test_no_advice_on_a_header_leads_to_shifted_fields(tmp_path, content, header, message):
    (tmp_path / "a.bin").write_bytes(content)
    with pytest.raises(UserError, match=message):
        open_ensemble(tmp_path / "a.bin", size=8, header=header)[:]


def test_an_hdf5_file_in_use_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    path = tmp_path / "a.h5"
    write_hdf5(path, phi=CLEAN)
    script = f"import h5py; file = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(UserError, match=r"held open by a program.* close it there"):
            open_ensemble(path)
        writer.communicate(b"\n")
    with h5py.File(path, "a", locking=False), pytest.raises(UserError, match="held open"):
        open_ensemble(path)
    np.testing.assert_array_equal(open_ensemble(path), CLEAN)


# Fields that are partly written


def test_a_half_written_field_is_refused_and_the_others_can_be_used(tmp_path):
    with pytest.raises(UserError, match=r"configuration 39 .* only partly written; .* n=39"):
        run("export", tmp_path, input=CASES / "half_written.npy")
    run("export", tmp_path, input=CASES / "half_written.npy", n=39)
    np.testing.assert_array_equal(np.load(tmp_path / "fields.npz")["phi"], CLEAN[:39])


@given(
    start=st.integers(0, 56),
    length=st.integers(8, 63),
    order=st.sampled_from("CF"),
    layout=st.sampled_from(["n first", "n last"]),
)
def test_a_hole_anywhere_in_a_field_is_found(tmp_path_factory, start, length, order, layout):
    values = CLEAN[17].flatten(order)
    values[start : start + length] = 0
    fields = CLEAN.copy()
    fields[17] = values.reshape(8, 8, order=order)
    path = tmp_path_factory.mktemp("hole") / "a"
    FORMATS["npy"].write(path, LAYOUTS[layout](fields))
    with pytest.raises(UserError, match="configuration 17 "):
        open_ensemble(path)[:]


def test_the_zeros_of_coarse_rounding_are_no_hole(tmp_path, ensemble):
    for decimals in (0, 1):
        rounded = np.round(ensemble.fields()[:], decimals)
        assert (rounded == 0).sum() > 1000
        np.save(tmp_path / "a.npy", rounded)
        np.testing.assert_array_equal(open_ensemble(tmp_path / "a.npy"), rounded)


# Fields that come back, or stand out


def test_a_restart_with_the_same_seed_is_warned_of(tmp_path):
    result = run("analyze", tmp_path, input=CASES / "repeated.npy", kappa=0.33)
    (warning,) = result.summary["warnings"]
    assert "40 of the 80 fields repeat earlier ones (configuration 40 is configuration 0" in warning


def failures_of_data(ensemble, columns):
    entry = ensemble.levels[16] | {"n": len(columns["m"])}
    checks = verdict([(entry, columns)], 2, 1.0)["checks"]
    failed = {check["name"] for check in checks if check["status"] == "failed"}
    return failed & {"distinct fields", "single fields"}


def with_rejections(indices, acceptance, seed):
    return np.repeat(indices, rng_of(seed).geometric(acceptance, len(indices)))


@pytest.mark.parametrize(
    ("order", "comes_back"),
    [
        (np.arange(600), False),
        (np.repeat(np.arange(300), 2), False),
        (with_rejections(np.arange(300), 0.5, 0), False),
        (with_rejections(np.arange(30), 0.05, 1), False),
        (np.where(np.arange(600) % 100, np.arange(600), 0), False),  # chains from one start
        (np.r_[0:300, 270:500], True),  # a restart from an earlier checkpoint
        (np.tile(with_rejections(np.arange(100), 0.5, 2), 2), True),
        (rng_of(3).integers(0, 600, 600), True),  # a bootstrap sample
    ],
    ids=range(8),
)
def test_only_a_field_that_comes_back_later_is_a_repeat(ensemble, order, comes_back):
    columns = {name: column[order] for name, column in ensemble.measurements().items()}
    assert failures_of_data(ensemble, columns) == ({"distinct fields"} if comes_back else set())


def test_images_under_a_symmetry_are_repeats_and_a_wrong_field_stands_out(tmp_path, ensemble):
    fields = ensemble.fields()[:100]
    images = -np.roll(fields, 3, 1).swapaxes(1, 2)
    stale_memory = rng_of(0).uniform(-3, 3, (1, 16, 16))
    np.save(tmp_path / "a.npy", np.concatenate([fields, images, stale_memory]))
    repeats, outlier = run("analyze", tmp_path / "out", input=tmp_path / "a.npy").summary[
        "warnings"
    ]
    assert "100 of the 201 fields repeat" in repeats
    assert "1 of the 201 fields, first configuration 200, are far from the others" in outlier
    assert phi4rg.load(tmp_path / "out").levels[16]["n"] == 201
