"""Other codes' files: each form reads as its clean one, or is refused with the fix."""

import json
import pickle
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import phi4rg
from phi4rg import UserError, open_ensemble
from phi4rg.settings.resolve import resolve
from tests.foreign import FORMATS, LAYOUT_NAMES, LAYOUTS, correlated_fields, write_hdf5
from tests.helpers import DATA, random_fields, run

# Each MATLAB file is read in a process of its own, so many of them take long.
FORMATS_BY_TIER = [pytest.param(x, marks=pytest.mark.slow) if x == "matlab" else x for x in FORMATS]

FIELDS = correlated_fields(0, 12, (8, 8))
ROWS = FIELDS.reshape(12, 64)
KAPPA = "\N{GREEK SMALL LETTER KAPPA}"
LAMBDA = "\N{GREEK SMALL LETTER LAMDA}"


def saved(folder, array):
    np.save(folder / "a.npy", array)
    return folder / "a.npy"


@pytest.mark.parametrize("form", FORMATS_BY_TIER)
@settings(max_examples=8)
@given(data=st.data())
def test_any_layout_type_and_format_reads_back_equal(tmp_path_factory, form, data):
    write, layouts = FORMATS[form]
    shape = data.draw(st.sampled_from([(8, 8), (16, 16), (10, 10), (8, 16), (6, 6, 6), (4,) * 4]))
    n = data.draw(st.sampled_from([16, 36, 50, 64]))
    seed = data.draw(st.integers(0, 99))
    fields = correlated_fields(seed, n, shape, data.draw(st.sampled_from([0, 0.9])))
    layout = data.draw(st.sampled_from(list(layouts)))
    dtype = data.draw(st.sampled_from(["<f4", ">f4", "<f8", ">f8"]))
    path = tmp_path_factory.mktemp("form") / "fields"
    write(path, LAYOUTS[layout](fields).astype(dtype))
    stated = {"dim": len(shape), "T": shape[-1] if shape[0] != shape[-1] else None}
    name = LAYOUT_NAMES[layout].format("L" * len(shape), "L" * (len(shape) - 1))
    ensembles = [open_ensemble(path, size=shape[0], layout=name, **stated)]
    try:
        ensembles.append(open_ensemble(path, **stated))
    except UserError as error:
        assert "input_layout=" in str(error) or "give L=" in str(error)
    for ensemble in ensembles:
        np.testing.assert_array_equal(ensemble[:], fields)
        np.testing.assert_array_equal(ensemble[5:11], fields[5:11])


@pytest.mark.parametrize("form", FORMATS)
def test_an_ensemble_needs_no_word_on_its_layout(tmp_path, ensemble, form):
    write, layouts = FORMATS[form]
    fields = ensemble.fields()[:100]
    for layout in ("n last", "columns") if form == "matlab" else layouts:
        write(tmp_path / layout, LAYOUTS[layout](fields))
        np.testing.assert_array_equal(open_ensemble(tmp_path / layout), fields)


@pytest.mark.parametrize("form", FORMATS_BY_TIER)
def test_damaged_files_are_refused_or_unharmed(tmp_path, form):
    """Only a checksum can tell an altered value, or an altered address in HDF5 or Zarr."""
    checked = ("npz", "checked hdf5", "gzipped text")
    indexed = ("hdf5", "datasets", "groups")
    rng = np.random.default_rng(0)
    clean = tmp_path / "clean"
    refused = 0
    FORMATS[form].write(clean, ROWS)
    for trial in range(6 if form == "matlab" else 60):
        copy = (shutil.copytree if clean.is_dir() else shutil.copy)(clean, tmp_path / str(trial))
        files = sorted(x for x in copy.rglob("*") if x.is_file()) if copy.is_dir() else [copy]
        victim = files[rng.integers(len(files))]
        content = bytearray(victim.read_bytes())
        place = int(len(content) * rng.random() ** 3)
        content[place] ^= int(rng.integers(1, 256))
        victim.write_bytes(content[: place if trial % 2 else None])
        try:
            fields = open_ensemble(copy, size=8)[:]
        except UserError as error:
            assert str(copy) in str(error)
            assert "; " in str(error)
            refused += 1
            continue
        if form in checked:
            np.testing.assert_array_equal(fields, FIELDS)
        elif form not in indexed and "zarr" not in form:
            assert np.count_nonzero(fields != FIELDS[: len(fields)]) <= 1
    assert refused >= 3


def test_a_file_that_crashes_scipy_is_refused(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"phi": ROWS})
    content = bytearray(path.read_bytes())
    content[content.index(b"phi") + 4] = 0x7F  # the type of the values
    path.write_bytes(content)
    with pytest.raises(UserError, match=r"a\.mat cannot be read"):
        open_ensemble(path)


def test_a_string_that_hangs_the_hdf5_library_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("phi4rg.store.foreign.readers.hdf5._TRIAL_TIMEOUT_SECONDS", 2)
    path = tmp_path / "a.h5"
    write_hdf5(path, phi=FIELDS, params='{"lam": 1}')
    content = bytearray(path.read_bytes())
    content[content.index(b"GCOL") + 24] = 0x7F  # the length of the heap's first object
    path.write_bytes(content)
    with pytest.raises(UserError, match="fails on a text"):
        open_ensemble(path)


@pytest.mark.parametrize("memory", [0, 0.9])
def test_fields_in_columns_are_told_from_fields_in_rows(tmp_path, memory):
    for n, size in ((100, 16), (256, 10)):
        fields = correlated_fields(1, n, (size, size), memory)
        for array in (fields.reshape(n, -1), fields.reshape(n, -1).T):
            np.testing.assert_array_equal(open_ensemble(saved(tmp_path, array)), fields)


def test_real_fields_in_columns_are_exported_as_what_they_are(tmp_path, ensemble):
    fields = ensemble.fields()[:100]
    path = saved(tmp_path, fields.reshape(100, 256).T)
    report = phi4rg.report(run("export", tmp_path / "out", input=path).summary)
    np.testing.assert_array_equal(np.load(tmp_path / "out/fields.npz")["phi"], fields)
    assert "read as 100 fields of L=16" in " ".join(report.split())
    with pytest.raises(UserError, match=r"does not fit L=10; give L=16 \(n=100\)"):
        run("export", tmp_path / "other", input=path, L=10)


def test_what_the_values_cannot_settle_is_refused_with_both_readings(tmp_path):
    noise = random_fields(0, 256, 100)
    path = saved(tmp_path, noise)
    with pytest.raises(UserError, match=r"input_layout=Vn \(n=100, L=16\) or nV \(n=256, L=10\)"):
        open_ensemble(path)
    for layout in ("Vn", "V,n", "(V, n)", "LL-n"):
        np.testing.assert_array_equal(open_ensemble(path, layout=layout)[3].ravel(), noise[:, 3])
    assert run("export", tmp_path / "out", input=path, input_layout="nV").levels[10]["n"] == 256
    for layout in ("nLL", "nn", "LnL"):
        with pytest.raises(UserError, match=f"input_layout={layout}.*; give"):
            open_ensemble(path, layout=layout)


def test_another_dimension_is_not_taken_for_chains_or_a_larger_lattice(tmp_path):
    cubes = correlated_fields(0, 5, (16, 16, 16))
    for array in (cubes, cubes.reshape(5, -1), np.moveaxis(cubes, 0, -1), cubes[0]):
        with pytest.raises(UserError, match="dim=3"):
            open_ensemble(saved(tmp_path, array))


def test_chains_that_are_stored_step_by_step_are_put_one_after_another(tmp_path):
    chains = np.array([correlated_fields(seed, 40, (8, 8), 0.8) for seed in range(6)])
    for array in (chains, chains.swapaxes(0, 1), np.moveaxis(chains, (0, 1), (-2, -1))):
        opened = open_ensemble(saved(tmp_path, array))
        np.testing.assert_array_equal(opened[35:90], chains.reshape(-1, 8, 8)[35:90])
        assert "6 chains of 40 fields" in opened.notes[-1]


def test_a_first_axis_of_time_goes_last(tmp_path):
    fields = correlated_fields(0, 30, (8, 24))
    for array in (fields.swapaxes(1, 2), fields.swapaxes(1, 2).reshape(30, -1), fields.T):
        np.testing.assert_array_equal(open_ensemble(saved(tmp_path, array), T=24), fields)
    np.testing.assert_array_equal(open_ensemble(saved(tmp_path, fields.T), layout="TLn"), fields)


def test_transposing_takes_several_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr("phi4rg.store.foreign.arranging._VALUES_PER_TILE", 100)
    monkeypatch.setattr("phi4rg.store.foreign.arranging._MAX_COLUMNS_READ_WHOLE", 4)
    np.testing.assert_array_equal(open_ensemble(saved(tmp_path, ROWS.T.copy()))[3:], FIELDS[3:])


def _zarr_group(path):
    group = zarr.create_group(path)
    group.create_array("phi", data=FIELDS)
    group.create_group("params").attrs.update(kappa=0.31, lam=2)


def _folder(path):
    FORMATS["folder"].write(path, FIELDS)
    (path / "params.json").write_text('{"kappa": 0.31, "lambda": 2}')
    (path / "._cfg_1.npy").write_bytes(b"\0\5\26\7")


def _sibling(path):
    with h5py.File(path, "w") as file:
        file["run/data/phi"], file["run/params/kappa"], file["other/kappa"] = FIELDS, 0.31, 0.2
        file["run/params"].attrs["LAMBDA"] = 2


RECORD = np.array([(0.31, 2)], [("kappa", float), ("lambda", float)])
STATEMENTS = {
    "capitals": lambda path: write_hdf5(path, phi=FIELDS, Kappa=0.31, Lambda=2),
    "greek": lambda path: write_hdf5(path, phi=FIELDS, **{KAPPA: 0.31, LAMBDA: 2}),
    "json": lambda path: write_hdf5(path, phi=FIELDS, params='{"kappa": 0.31, "lam": 2}'),
    "record": lambda path: write_hdf5(path, phi=FIELDS, parameters=RECORD),
    "sibling": _sibling,
    "zarr": _zarr_group,
    "folder": _folder,
    "text": lambda path: np.savetxt(
        path, ROWS, header=f"{KAPPA} = 0.31, lambda: 2", encoding="utf8"
    ),
    "struct": lambda path: scipy.io.savemat(
        path, {"cfgs": FIELDS, "params": {"kappa": 0.31, "lambda": 2}}, appendmat=False
    ),
}


@pytest.mark.parametrize("how", STATEMENTS)
def test_couplings_are_found_however_they_are_stated(tmp_path, how):
    STATEMENTS[how](tmp_path / "a")
    assert open_ensemble(tmp_path / "a").couplings == {"kappa": 0.31, "lam": 2}


def test_an_assumed_coupling_is_noted(tmp_path):
    path = saved(tmp_path, FIELDS)
    notes = run("analyze", tmp_path / "a", input=path, lam=1).summary["notes"]
    assert f"{path} does not state kappa, so kappa=0.340301 is assumed." in notes
    assert not run("export", tmp_path / "b", input=path, lam=1, kappa=0.3).summary["notes"]


def test_different_ensembles_are_never_joined(tmp_path):
    names = {
        f"k{kappa}/cfg{i}": sign * x
        for kappa, sign in ((0.3, 1), (0.34, -1))
        for i, x in enumerate(FIELDS)
    }
    path = tmp_path / "a.h5"
    write_hdf5(path, **names)
    with pytest.raises(UserError, match=r"several arrays \(k0\.3/cfg\*, k0\.34/cfg\*\)"):
        open_ensemble(path)
    np.testing.assert_array_equal(open_ensemble(path, "k0.34/cfg*"), -FIELDS)
    with h5py.File(path, "a") as file:
        file["k0.3/cfg7"].attrs["kappa"] = 0.2
    with pytest.raises(UserError, match="differ in couplings"):
        open_ensemble(path, "k0.3/cfg*")
    write_hdf5(path, run1=FIELDS[:6], run2=FIELDS[6:])
    with pytest.raises(UserError, match=r"input_key='run\*'"):
        open_ensemble(path)
    write_hdf5(path, run1=FIELDS[:5], run2=FIELDS[5:])
    np.testing.assert_array_equal(open_ensemble(path, "run*"), FIELDS)


LINES = [" ".join(f"{x:.8e}" for x in row) for row in ROWS]
TEXTS = {
    "windows": "\r\n".join(LINES).encode("utf-16"),
    "comments": "\n".join(["% caf\xe9", "", *LINES[:3], "# 1 2", "", *LINES[3:]]).encode("latin1"),
    "fortran": "\n".join(LINES).replace("e", "D").encode(),
    "german": "\n".join(LINES).replace(" ", ";").replace(".", ",").encode("utf-8-sig"),
    "counted": "\n".join(f"{10 * i}\t{line}" for i, line in enumerate(LINES)).encode(),
    "pandas": "\n".join(
        ["," + ",".join(map(str, range(64))), *(f"{i} {x}" for i, x in enumerate(LINES))]
    )
    .replace(" ", ",")
    .encode(),
    "one column": "\n".join(["phi", *" ".join(LINES).split()]).encode(),
}


@pytest.mark.parametrize("how", TEXTS)
def test_text_reads_the_same_in_any_dialect(tmp_path, how):
    (tmp_path / "a.dat").write_bytes(TEXTS[how])
    np.testing.assert_array_equal(open_ensemble(tmp_path / "a.dat", size=8), FIELDS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n".join([*LINES, LINES[0][:100]]).encode(), "line 13 .* has 7 values"),
        ("\n".join([*LINES, "x" + LINES[0]]).encode(), "line 13 .* is no number"),
        ("".join(f"{x} {y} {v}\n" for (x, y), v in np.ndenumerate(FIELDS[0])).encode(), "column"),
        ("\n".join(["#DIV/0!" + LINES[0][15:], *LINES]).encode(), "line 1 .* is no number"),
        (np.int32([8, 12]).tobytes() + FIELDS.tobytes(), "header of 8 bytes.* input_header=8"),
        (random_fields(0, 768).tobytes(), "give L="),
        (pickle.dumps(FIELDS), "is a pickle"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "a.dat").write_bytes(content)
    with pytest.raises(UserError, match=message):
        open_ensemble(tmp_path / "a.dat")


def test_a_pytorch_file_gets_the_line_that_converts_it(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        archive.writestr("a/data.pkl", b"")
    with pytest.raises(UserError, match=r"python -c .*weights_only=True.*a\.pt .*a\.npz$"):
        open_ensemble(tmp_path / "a.pt")


MATRIX = [[-0.01, 0, -0.01], [0, 1.13, 0], [-0.01, 0, -0.01]]
SITES = {f"{x - 1},{y - 1}": v for (x, y), v in np.ndenumerate(MATRIX)}


@pytest.mark.parametrize(
    "content",
    [
        {"matrix": MATRIX, "name": "theirs", "orbits": {"00": 1}},
        {"orbits": {"00": 1.13, "10": 0.0, "11": -0.01}},
        {"weights": SITES},
        {"weights": {k: v for k, v in SITES.items() if v}},
        {"dim": 2, "radius": 1, "coefficients": {"0, 0": 1.13, "1, 1": -0.01}},
        "# a kernel\n-0.01 0 -0.01\n0 1.13 0\n-0.01 0 -0.01\n",
        json.dumps(MATRIX).replace("], ", "],\n"),
    ],
)
def test_kernels_read_the_same_in_any_form(tmp_path, content):
    (tmp_path / "k").write_text(content if isinstance(content, str) else json.dumps(content))
    kernel = phi4rg.load_kernel(tmp_path / "k")
    assert (kernel.dim, kernel.radius) == (2, 1)
    np.testing.assert_array_equal(kernel.coefficients, np.float32([1.13, 0, -0.01]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"weights": SITES | {"-1,0": 0.02}}, "0.02 at -1,0.* symmetry"),
        ({"matrix": [[1, 0], [0, 0]]}, "not equal odd sides"),
        ({"orbits": {"00": 1, "0,0": 1}}, "twice"),
        ({"orbits": {"centre": 1}}, "no offset"),
        ({"stencil": MATRIX}, "none of coefficients, matrix"),
    ],
)
def test_a_faulty_kernel_is_refused(tmp_path, content, message):
    (tmp_path / "k.json").write_text(json.dumps(content))
    with pytest.raises(UserError, match=message):
        phi4rg.load_kernel(tmp_path / "k.json")


@pytest.mark.parametrize(("centre", "noted"), [(1.04, True), (1.13, False)])
def test_a_kernel_without_the_factor_for_eta_is_noted(tmp_path, centre, noted):
    (tmp_path / "k.json").write_text(json.dumps({"orbits": {"00": centre, "11": -0.01}}))
    notes = resolve({"kernel": str(tmp_path / "k.json")}, ["kernel"]).notes
    assert any("multiply it by 1.090508" in note for note in notes) == noted


def test_clutter_does_not_damage_a_model(tmp_path):
    path = shutil.copytree(DATA / "format-1" / "model", tmp_path / "model")
    for name in (".DS_Store", "._commit_success.txt", "networks-biases-0/Thumbs.db"):
        (path / "weights" / name).write_bytes(b"\0\1")
    clean = phi4rg.load_model(DATA / "format-1" / "model")
    assert phi4rg.load_model(path).flow.architecture == clean.flow.architecture
