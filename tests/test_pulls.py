"""The budget of false alarms itself."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests import pulls
from tests.helpers import ROOT


@pytest.fixture(autouse=True)
def _outside_the_budget(monkeypatch):
    monkeypatch.setattr(pulls, "asserted", [])


@pytest.mark.parametrize("wrong", [5.0, [0.0, -5.0], {"chi": np.nan}, []])
def test_a_large_or_missing_pull_fails(wrong):
    with pytest.raises(AssertionError):
        pulls.assert_agrees(wrong)


def test_a_control_that_is_compatible_with_zero_fails():
    with pytest.raises(AssertionError):
        pulls.assert_disagrees([0.0, 4.0])


def test_only_a_warning_that_chance_explains_is_allowed():
    def summary(p_value):
        check = {"status": "failed", "reason": "it is off", "p_value": p_value}
        return {"checks": [check], "warnings": ["it is off"]}

    pulls.assert_passes_its_checks(summary(1e-3))
    for p_value in (1e-7, None):
        with pytest.raises(AssertionError):
            pulls.assert_passes_its_checks(summary(p_value))


@pytest.mark.slow
def test_workers_that_overdraw_the_budget_together_fail_the_suite(tmp_path):
    each = pulls.MOST_PULLS_BY_TIER["quick"] // 2 + 1
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_greedy.py").write_text(
        "from tests.pulls import assert_agrees\n"
        f"def test_one(): assert_agrees([0] * {each})\n"
        f"def test_other(): assert_agrees([0] * {each})\n"
    )
    command = [sys.executable, "-m", "pytest", "-n2", f"--basetemp={tmp_path / 'base'}", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "2 passed" in done.stdout
    assert f"asserted {2 * each} pulls" in done.stdout
    assert done.returncode == pytest.ExitCode.TESTS_FAILED
