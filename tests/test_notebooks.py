import json

import nbclient
import nbformat
import pytest

import phi4rg
from tests.helpers import HANG_TIMEOUT, ROOT
from tests.pulls import assert_agrees, assert_passes_its_checks

pytestmark = pytest.mark.slow

SMALL = {
    "1-first-cascade": "root_size, doublings, n = 16, 1, 32",
    "2-the-pieces": "size, n = 16, 16",
    "3-your-own-coupling": "lam, size, n, steps, matching_n, folder = 1.0, 16, 400, 40, 100, 'x'",
    "4-kappa-sweep": "size, n, kappas, folder = 64, 64, [0.338, 0.342], 'x'",
    "5-your-own-sampler": "n, dt, sweeps, folder = 256, 0.07, 12, 'x'",
    "6-your-own-potential": "size, n, folder, build = 16, 256, 'x', False",
    "7-a-critical-point": "sizes, kappas, n, folder = [8, 16], [0.332, 0.348], 1000, 'x'",
    "8-a-mass-and-your-own-observable": "size, extent, kappa, n, folder = 16, 16, 0.3, 500, 'x'",
    "9-langevin-dynamics": "size, n, snapshots = 16, 32, 4",
    "10-your-own-upscaler": (
        "training_n, steps, n, all_sweeps, folder = 1000, 1000, 512, [0, 1024], 'x'"
    ),
    "11-the-critical-mass": "quartic, size, sizes, n, folder = 0.25, 64, [8, 16], 512, 'x'",
    "12-the-chiral-transition": "size, fields, n, folder = 16, [0.02, 0.04, 0.08], 64, 'x'",
    "13-conserving-dynamics": "size, n, snapshots = 16, 64, 3",
}
# These notebooks compare with exact values, and leave their `pulls` behind.
COMPARING = (
    "5-your-own-sampler",
    "6-your-own-potential",
    "10-your-own-upscaler",
    "13-conserving-dynamics",
)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(tmp_path, monkeypatch, path):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    if not path.stem.startswith("3"):  # this one trains on several devices
        monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    notebook = nbformat.read(path, 4)
    (parameters,) = (cell for cell in notebook.cells if cell.metadata.get("tags") == ["parameters"])
    parameters.source = SMALL[path.stem]
    if path.stem in COMPARING:
        notebook.cells.append(nbformat.v4.new_code_cell("import json; print(json.dumps(pulls))"))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=HANG_TIMEOUT)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    if path.stem in COMPARING:
        # The kernel may deliver one printed line in several pieces.
        printed = [x["text"] for x in notebook.cells[-1].outputs if x.get("name") == "stdout"]
        assert_agrees(json.loads("".join(printed)))
    if path.stem == "6-your-own-potential":
        assert_passes_its_checks(phi4rg.load(tmp_path / "x" / "cascade").summary)
