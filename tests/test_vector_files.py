"""Files of fields with several components: ours record N, and other codes' need it given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from phi4rg import UserError, open_ensemble
from tests.foreign import correlated_fields
from tests.helpers import DATA, run

STORED = DATA / "format-3"

# Each rearranges fields of shape (n, L, ..., T, N). In the names, {0} is an L for each side.
LAYOUTS = {
    "n{0}N": lambda phi: phi,
    "nN{0}": lambda phi: np.moveaxis(phi, -1, 1),
    "N{0}n": lambda phi: np.swapaxes(phi, 0, -1),
    "nVN": lambda phi: phi.reshape(len(phi), -1, phi.shape[-1]),
    "n-VN": lambda phi: phi.reshape(len(phi), -1),
    "n-NV": lambda phi: np.moveaxis(phi, -1, 1).reshape(len(phi), -1),
    "cn{0}N": lambda phi: phi.reshape(2, -1, *phi.shape[1:]),
}


def vector_fields(seed, n, shape, components):
    return np.stack([correlated_fields(seed + a, n, shape) for a in range(components)], -1)


@given(data=st.data())
def test_components_first_or_last_read_back_equal(tmp_path_factory, data):
    shape = data.draw(st.sampled_from([(8, 8), (16, 16), (6, 6, 6), (4, 4, 4)]))
    components = data.draw(st.integers(2, 4))
    fields = vector_fields(data.draw(st.integers(0, 99)), 36, shape, components)
    layout = data.draw(st.sampled_from(list(LAYOUTS)))
    path = tmp_path_factory.mktemp("vectors") / "fields.npy"
    np.save(path, LAYOUTS[layout](fields))
    stated = {"dim": len(shape), "components": components}
    name = layout.format("L" * len(shape))
    np.testing.assert_array_equal(open_ensemble(path, size=shape[0], layout=name, **stated), fields)
    try:
        unaided = open_ensemble(path, **stated)
    except UserError as error:
        assert "input_layout=" in str(error) or "give L=" in str(error)
    else:
        np.testing.assert_array_equal(unaided, fields)


def test_a_short_axis_is_read_as_chains_with_a_note_on_components(tmp_path):
    fields = vector_fields(0, 200, (32, 32), 2)
    np.save(tmp_path / "a.npy", np.moveaxis(fields, -1, 1))
    as_chains = open_ensemble(tmp_path / "a.npy")
    assert (as_chains.n, as_chains.components) == (400, 1)
    assert "components=2" in " ".join(as_chains.notes)
    np.testing.assert_array_equal(open_ensemble(tmp_path / "a.npy", components=2), fields)
    with pytest.raises(UserError, match="components=3"):
        open_ensemble(tmp_path / "a.npy", components=3)


def test_format_3_opens_whole():
    stored = phi4rg.load(STORED / "run")
    exported = open_ensemble(STORED / "fields.npz")
    couplings = {"kappa": 0.3, "lam": 1.0, "h": 0.1, "components": 3}
    assert stored.couplings() == stored.fields().couplings == exported.couplings == couplings
    assert stored.fields()[:].shape == (6, 4, 6, 3)
    np.testing.assert_array_equal(exported, stored.fields())
    actions = [phi4rg.action(phi, phi4rg.Action(**couplings)) / 24 for phi in exported[:]]
    np.testing.assert_allclose(actions, stored.measurements()["action_density"], atol=1e-5)


@pytest.mark.parametrize("form", ["npz", "hdf5"])
def test_an_export_is_analyzed_without_a_word_on_its_components(tmp_path, form):
    run("export", tmp_path / "export", input=STORED / "run", export={"format": form})
    (path,) = (tmp_path / "export").glob("fields.*")
    analyzed = run("analyze", tmp_path / "analysis", input=path).levels[4]["observables"]
    for name, stored in phi4rg.load(STORED / "run").levels[4]["observables"].items():
        if stored["value"] is not None:
            assert analyzed[name]["value"] == pytest.approx(stored["value"], rel=1e-3), name


@pytest.mark.parametrize(
    ("path", "components"),
    [(STORED / "run", 2), (STORED / "fields.npz", 1), (DATA / "format-2/run", 2)],
)
def test_another_number_of_components_than_the_recorded_one_is_refused(path, components):
    with pytest.raises(UserError, match=f"components={components}"):
        open_ensemble(path, components=components)
