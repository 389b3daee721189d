"""Our own files, and the commonest of other codes: what is read back, and what is refused."""

import gc
import json
import os
import shutil
import subprocess
import sys

import h5py
import jax
import numpy as np
import pytest
import zarr

import phi4rg
from phi4rg import UserError
from phi4rg.store.cards import DEFAULT_MODELS, read_card, shipped_models
from phi4rg.store.documents import FORMAT
from tests.foreign import write_hdf5
from tests.helpers import DATA, ROOT, random_fields, run

FIELDS = random_fields(0, 5, 8, 8)
STORED = DATA / "format-1"
VERSIONED = [
    "run/summary.json",
    "run/run.json",
    "run/L8/fields.zarr/zarr.json",
    "kernel.json",
    "model/model.json",
]
BINARY = ["run/L8/fields.zarr/c.*", "run/L8/measurements.zarr/c.*", "model/weights/*weights-0/0*"]


WRITERS = {
    "npy": lambda path, phi: np.save(path, phi),
    "npz": lambda path, phi: np.savez_compressed(path, configs=phi),
    "h5": lambda path, phi: write_hdf5(path, **{"run/fields": phi}),
}


@pytest.mark.parametrize("shape", [(5, 8, 8), (5, 1, 8, 8), (5, 64), (8, 8)])
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">f8"])
@pytest.mark.parametrize("suffix", WRITERS)
def test_every_file_form_reads_the_same(tmp_path, suffix, dtype, shape):
    expected = FIELDS[: np.prod(shape) // 64]
    path = tmp_path / f"fields.{suffix}"
    WRITERS[suffix](path, expected.reshape(shape).astype(dtype))
    fields = phi4rg.open_ensemble(path)
    assert fields[:].dtype == np.float32
    np.testing.assert_array_equal(fields[:], expected)
    np.testing.assert_array_equal(fields[-1], expected[-1])


def test_column_major_and_three_dimensional_files(tmp_path):
    cubes = random_fields(0, 3, 4, 4, 4)
    np.save(tmp_path / "a.npy", np.asfortranarray(cubes))
    np.testing.assert_array_equal(phi4rg.open_ensemble(tmp_path / "a.npy", dim=3), cubes)
    with pytest.raises(UserError, match="give dim=3"):
        phi4rg.open_ensemble(tmp_path / "a.npy")


@pytest.mark.parametrize(("name", "write"), [("configs.npz", np.savez), ("a.h5", write_hdf5)])
def test_couplings_in_a_file_are_checked(tmp_path, name, write):
    path = tmp_path / name
    write(path, phi=FIELDS, other=FIELDS, kappa=np.float32(0.33), L=8, **{"lambda": 2.0})
    assert phi4rg.open_ensemble(path).couplings == {"kappa": 0.33, "lam": 2.0}
    with pytest.raises(UserError, match=r"made with lam=2.*give lam=2"):
        run("cascade", tmp_path / "a", input=path)
    with pytest.raises(UserError, match=r"made with kappa=0\.33.*give kappa=0\.33"):
        run("analyze", tmp_path / "a", input=path, kappa=0.3)


def test_ambiguous_files_name_the_setting(tmp_path):
    np.savez(tmp_path / "two.npz", hot=FIELDS, cold=-FIELDS)
    with pytest.raises(UserError, match="input_key=hot"):
        phi4rg.open_ensemble(tmp_path / "two.npz")
    np.testing.assert_array_equal(phi4rg.open_ensemble(tmp_path / "two.npz", "cold"), -FIELDS)
    np.save(tmp_path / "square.npy", random_fields(0, 16, 16))
    with pytest.raises(UserError, match=r"ambiguous; give L=16 \(n=1\) or L=4 \(n=16\)"):
        phi4rg.open_ensemble(tmp_path / "square.npy")
    assert phi4rg.open_ensemble(tmp_path / "square.npy", size=4).n == 16


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.full((2, 8, 8), Trap(), object), "object values"),
        (FIELDS.astype(int), "int64 values"),
        (np.where(FIELDS > 1.5, np.nan, FIELDS), "NaN"),
        (FIELDS * np.arange(5, dtype=np.float32)[:, None, None], "only zeros"),
        (FIELDS[:, :6], "no ensemble"),
        (FIELDS[:0], "no ensemble"),
    ],
)
@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_unusable_arrays_are_refused_before_anything_is_written(tmp_path, suffix, array, message):
    WRITERS[suffix](tmp_path / f"a.{suffix}", array)
    with pytest.raises(UserError, match=message):
        run("analyze", tmp_path / "out", input=tmp_path / f"a.{suffix}")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("share", [0, 0.05, 0.9])
def test_truncated_files_are_refused(tmp_path, suffix, share):
    path = tmp_path / f"a.{suffix}"
    WRITERS[suffix](path, FIELDS)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(UserError, match=path.name):
        phi4rg.open_ensemble(path)[:]


@pytest.mark.parametrize(("form", "name"), [("npz", "fields.npz"), ("hdf5", "fields.h5")])
def test_export_keeps_fields_and_couplings(tmp_path, ensemble, form, name):
    run("export", tmp_path, input=ensemble.path, export={"format": form})
    with (np.load if form == "npz" else h5py.File)(tmp_path / name) as file:
        np.testing.assert_array_equal(file["phi"], ensemble.fields())
    assert phi4rg.open_ensemble(tmp_path / name).couplings == {"kappa": 0.340301, "lam": 1.0}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_divided_view_leaves_the_original_alone_and_outlives_it(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    WRITERS[suffix](path, FIELDS)
    original = phi4rg.open_ensemble(path)
    halved = original.divided_by(2)
    np.testing.assert_array_equal(original, FIELDS)
    del original
    gc.collect()
    np.testing.assert_array_equal(halved, FIELDS / 2)
    np.testing.assert_array_equal(np.concatenate(list(halved.pieces())), FIELDS / 2)
    np.testing.assert_array_equal(halved.divided_by(4), FIELDS / 8)


def test_a_divided_view_shares_the_fingerprint_without_reading_again(tmp_path):
    run_folder = shutil.copytree(STORED / "run", tmp_path / "run")
    original = phi4rg.open_ensemble(run_folder)
    halved = original.divided_by(2)
    fingerprint = halved.fingerprint
    assert fingerprint == phi4rg.open_ensemble(run_folder).fingerprint
    shutil.rmtree(run_folder)
    assert original.fingerprint == original.divided_by(3).fingerprint == fingerprint
    assert halved.couplings == original.couplings


def test_files_are_closed_with_the_last_view(tmp_path):
    path = tmp_path / "a.h5"
    write_hdf5(path, phi=FIELDS)
    halved = phi4rg.open_ensemble(path).divided_by(2)
    with pytest.raises(OSError, match="already open"):
        write_hdf5(path, phi=FIELDS)
    del halved
    write_hdf5(path, phi=FIELDS)


# The table is extended before `store` is imported, as if the entries were in its source.
WITH_NEW_COUPLINGS = """
from pathlib import Path
import numpy as np
from phi4rg.lattice import couplings as table

table.COUPLINGS["hop3"] = table.Coupling(0.0, (-1, 1), "", hop=3)
for name in ("lam8", "g", "lamB"):
    table.COUPLINGS[name] = table.Coupling(0.0, (-1, 1), "", site=lambda phi, square: square**4)
table.COUPLING_NAMES = (*table.COUPLINGS, table.POTENTIAL)

from phi4rg.store.ensembles import open_ensemble
from phi4rg.store.exports import write_hdf5, write_npz
from phi4rg.store.levels import LevelWriter, create_level

couplings = {"kappa": 0.3, "lam": 1.0, "hop3": 0.1, "lam8": 0.2, "g": 0.3, "lamB": 0.4}
fields = np.ones((2, 8, 8), np.float32)
write_npz(Path("a.npz"), [fields], fields.shape, couplings)
write_hdf5(Path("a.h5"), [fields], fields.shape, couplings)
header = " ".join(f"{name}={value}" for name, value in couplings.items())
np.savetxt("a.txt", fields.reshape(2, 64) / 2, header=header)
create_level(Path("L8"), fields.shape, 1, ["m"], couplings, keep_fields=True)
LevelWriter(Path("L8"), 2, has_fields=True).finish()
for path in ("a.npz", "a.h5", "a.txt", "L8"):
    assert open_ensemble(path, size=8).couplings == couplings, path
"""


def test_a_new_entry_in_the_table_of_couplings_is_recorded_and_read_back(tmp_path):
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", WITH_NEW_COUPLINGS], cwd=tmp_path, env=env, check=True)


def test_plain_zarr_opens_an_ensemble(ensemble):
    array = zarr.open(ensemble.path / "L16" / "fields.zarr")
    np.testing.assert_array_equal(array[:], ensemble.fields())
    assert {"kappa", "lam", "action", "seed", "versions", "format"} <= set(array.attrs)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-8"])
def test_kernel_files_read_the_same_in_any_encoding(tmp_path, encoding):
    path = tmp_path / "kernel.json"
    phi4rg.save_kernel(path, phi4rg.paper_kernel())
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(
        phi4rg.load_kernel(path).coefficients, phi4rg.paper_kernel().coefficients
    )


def read_everything(folder):
    stored = phi4rg.load(folder / "run")
    return (
        stored.fields()[:],
        stored.measurements(),
        phi4rg.load_kernel(folder / "kernel.json"),
        phi4rg.load_model(folder / "model"),
    )


def test_format_1_opens_whole():
    fields, rows, kernel, model = read_everything(STORED)
    expected = json.loads((STORED / "expected.json").read_text())
    np.testing.assert_allclose(np.mean(fields**2, (1, 2)), rows["phi2"], rtol=1e-5)
    assert rows["phi2"].mean() == pytest.approx(expected["phi2"])
    assert phi4rg.spectrum_range(kernel) == pytest.approx(expected["spectrum_range"])
    _, log_q = jax.jit(phi4rg.downscale)(model, fields[0])
    assert log_q == pytest.approx(expected["log_q"], rel=1e-4)


def test_format_2_opens_whole_and_imports_nothing():
    stored = phi4rg.load(DATA / "format-2" / "run")
    exported = DATA / "format-2" / "fields.npz"
    couplings = stored.couplings()
    assert phi4rg.open_ensemble(exported).couplings == stored.fields().couplings == couplings
    assert couplings.pop("potential")["name"] == "gone.py:ripple"
    assert couplings == {"kappa": 0.3, "lam": 1.0, "hop2": -0.1, "lam6": 0.05, "h": 0.01}
    np.testing.assert_array_equal(phi4rg.open_ensemble(exported), stored.fields())
    theory = phi4rg.Action(**couplings, potential=lambda phi: jax.numpy.cos(3 * phi) / 10)
    actions = [phi4rg.action(phi, theory) / 24 for phi in stored.fields()[:]]
    np.testing.assert_allclose(actions, stored.measurements()["action_density"], atol=1e-5)


@pytest.mark.parametrize("shape", [(5, 4, 16), (5, 1, 4, 16), (5, 64)])
def test_a_last_axis_of_its_own_is_read_when_it_is_stated(tmp_path, shape):
    np.save(tmp_path / "bare.npy", FIELDS.reshape(shape))
    np.savez(tmp_path / "stated.npz", phi=FIELDS.reshape(shape), L=4, T=16)
    for path, given in ((tmp_path / "bare.npy", 16), (tmp_path / "stated.npz", None)):
        np.testing.assert_array_equal(phi4rg.open_ensemble(path, T=given), FIELDS.reshape(5, 4, 16))


def test_other_meanings_of_our_names_are_ignored(tmp_path):
    np.savez(tmp_path / "a.npz", phi=FIELDS.reshape(5, 64), T=4.0, h=np.arange(5), potential="phi4")
    fields = phi4rg.open_ensemble(tmp_path / "a.npz")
    assert (fields.shape, fields.couplings) == ((8, 8), {})


@pytest.mark.parametrize("name", VERSIONED)
def test_a_newer_format_is_refused_by_name(tmp_path, name):
    path = shutil.copytree(STORED, tmp_path / "copy") / name
    path.write_text(path.read_text().replace('"format": 1', f'"format": {FORMAT + 1}'))
    with pytest.raises(
        UserError, match=f"{path.parent.name}.* format {FORMAT + 1}, from a newer release"
    ):
        read_everything(tmp_path / "copy")


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "altered": lambda path: path.write_bytes(b"?" + path.read_bytes()[1:]),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", [*BINARY, "model/model.json"])
def test_damage_is_detected(tmp_path, pattern, damage):
    DAMAGE[damage](next(shutil.copytree(STORED, tmp_path / "copy").glob(pattern)))
    with pytest.raises(UserError):
        read_everything(tmp_path / "copy")


def test_shipped_models_are_small_and_name_their_command():
    calibrated = ["calibrated-2d", "calibrated-3d", "calibrated-improved-2d"]
    uncalibrated = ["improved-2d", "joint-2d", "joint-3d", "paper-2d"]
    of_vectors = ["chiral", "heisenberg", "xy"]
    assert shipped_models() == sorted([*calibrated, *DEFAULT_MODELS, *uncalibrated, *of_vectors])
    for card in map(read_card, shipped_models()):
        assert card.training["command"].startswith("python -m phi4rg.run stage=train")
        assert sum(path.stat().st_size for path in card.path.rglob("*") if path.is_file()) < 2e6
