"""The suite's one budget of false alarms, which every statistical assertion draws on.

A pull is a difference in units of its error. If the code is right, new random numbers should fail
the whole suite with a chance of at most FALSE_ALARMS. Each pull gets an equal part of that.
"""

from collections.abc import Mapping

import numpy as np
import scipy.stats

FALSE_ALARMS = 0.01
MOST_PULLS = 1000
LARGEST_PULL = float(scipy.stats.norm.isf(FALSE_ALARMS / MOST_PULLS / 2))


def _by_name(pulls):
    return dict(pulls) if isinstance(pulls, Mapping) else dict(enumerate(np.ravel(pulls)))


def assert_agrees(pulls):
    """Every pull is compatible with 0. `pulls` is a number, a sequence, or a dict by name."""
    pulls = _by_name(pulls)
    assert pulls
    assert {name: pull for name, pull in pulls.items() if not abs(pull) < LARGEST_PULL} == {}


def assert_disagrees(pulls):
    """At least one pull is far from 0: the control that shows `assert_agrees` able to fail."""
    assert max(map(abs, _by_name(pulls).values())) > LARGEST_PULL + 1


def assert_passes_its_checks(summary):
    """A run has no warning, apart from a statistical one that the suite's budget allows."""
    failed = [check for check in summary["checks"] if check["status"] == "failed"]
    assert len(failed) == len(summary["warnings"])
    allowed = FALSE_ALARMS / MOST_PULLS
    assert [check["reason"] for check in failed if (check["p_value"] or 0) < allowed] == []
