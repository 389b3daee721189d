"""The report, the marks on figures, and the time that a progress bar predicts."""

import copy

import matplotlib.image
import numpy as np
import pytest

import phi4rg
from phi4rg.tuning.progress import Speedometer
from tests.helpers import DATA, run


def with_warning(summary):
    return summary | {"warnings": ["L=32: something is wrong, " * 6]}


def test_the_short_report_has_the_verdict_and_then_the_top_level(smoke_cascade):
    lines = phi4rg.report(smoke_cascade.summary).splitlines()
    assert lines[0].startswith("Verdict: ")
    assert len(lines) <= 16
    assert "1000 fields of 32 x 32 at kappa=0.340301, from L=16" in "".join(lines)
    chi = smoke_cascade.levels[32]["observables"]["chi"]
    (row,) = (line for line in lines if line.startswith("chi "))
    assert f"{phi4rg.with_error(chi)}[" in row


@pytest.mark.parametrize("full", [False, True])
def test_warnings_follow_the_verdict_and_no_line_is_too_wide(smoke_cascade, full):
    summary = copy.deepcopy(with_warning(smoke_cascade.summary))
    for level in summary["levels"]:
        many = {f"a_long_name_of_a_user_{k}": level["observables"]["chi"] for k in range(9)}
        level["observables"] |= many
    text = phi4rg.report(summary, full=full)
    lines = text.splitlines()
    assert "Do not rely" in lines[0]
    assert lines[1].startswith("WARNING: L=32")
    assert max(map(len, lines)) <= 100
    assert all(name in text for name in many)
    assert [word for word in ("ESS", "unseen", "octave") if word in text] == []
    assert ("Passed: " in text) == full


def test_the_row_of_the_class_holds_only_its_own_values(smoke_cascade):
    lines = phi4rg.report(smoke_cascade.summary, full=True).splitlines()
    (row,) = (line.split() for line in lines if line.lstrip().startswith("Ising "))
    assert row == ["Ising", str(phi4rg.ISING[2].U4), str(phi4rg.ISING[2].xi_over_L)]
    assert "The critical point is kappa_cr = 0.3403010(70)." in lines


@pytest.mark.parametrize("full", [False, True])
def test_a_mass_is_given_only_on_a_lattice_that_can_have_one(smoke_cascade, full):
    def is_printed(mass):
        summary = copy.deepcopy(smoke_cascade.summary)
        top = summary["levels"][-1]
        top["observables"]["mass"] = {"value": mass, "error": 0.0012}
        top["mass_fit"] |= {"window": [2, 9], "remark": "a gap of the box"}
        return f"{mass:.4f}(12)" in phi4rg.report(summary, full=full)

    assert is_printed(0.25)
    assert not is_printed(0.025)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("folder", sorted(DATA.glob("format-*/run")), ids=lambda x: x.parent.name)
def test_the_summaries_of_every_release_are_reported(folder, full):
    assert phi4rg.report(phi4rg.load(folder).summary, full=full).startswith("Verdict: ")


def test_the_key_chooses_the_report_and_does_not_make_another_run(command_line, ensemble, capsys):
    words = ["stage=analyze", f"input={ensemble.path}", "plots=false", "out=out"]
    command_line(words)
    assert "Passed: " not in capsys.readouterr().out
    command_line([*words, "report=full"])
    assert "Passed: " in capsys.readouterr().out


def test_the_figures_of_a_run_with_warnings_are_marked(tmp_path, ensemble):
    def is_marked(scale):
        np.save(tmp_path / f"{scale}.npy", scale * ensemble.fields()[:64])
        result = run("analyze", tmp_path / str(scale), input=tmp_path / f"{scale}.npy", plots=True)
        red, green, blue, _ = matplotlib.image.imread(result.path / "correlator.png")[-30:].T
        return bool(((red > 0.7) & (green < 0.3) & (blue < 0.3)).any()), result.summary["warnings"]

    marked, warnings = is_marked(1.5)
    assert marked
    assert warnings
    marked, warnings = is_marked(1)
    assert marked == bool(warnings)


def test_the_time_left_leaves_out_compilation():
    speedometer = Speedometer()
    speedometer.record(seconds=1, progress=1, compilation_count=3)
    speedometer.record(seconds=16, progress=2, compilation_count=7)
    assert speedometer.seconds_left(total=100) is None
    speedometer.record(seconds=20, progress=22, compilation_count=7)
    assert speedometer.seconds_left(total=100) == pytest.approx(78 / 5)
