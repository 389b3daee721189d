"""The suite's one budget of false alarms, which every statistical assertion draws on.

A pull is a difference in units of its error. If the code is right, new random numbers should fail
the whole suite with a chance of at most FALSE_ALARMS. Each pull gets an equal part of that, and
conftest.py fails a tier that asserts more pulls than its share.
"""

from collections.abc import Mapping

import numpy as np
import scipy.stats

FALSE_ALARMS = 0.01
MOST_PULLS_BY_TIER = {"quick": 520, "slow": 660}
MOST_PULLS = sum(MOST_PULLS_BY_TIER.values())
SMALLEST_P_VALUE = FALSE_ALARMS / MOST_PULLS
LARGEST_PULL = float(scipy.stats.norm.isf(SMALLEST_P_VALUE / 2))

# Every pull that this process has asserted since conftest.py last counted them.
asserted = []


def _by_name(pulls):
    return dict(pulls) if isinstance(pulls, Mapping) else dict(enumerate(np.ravel(pulls)))


def assert_agrees(pulls):
    """Every pull is compatible with 0. `pulls` is a number, a sequence, or a dict by name."""
    pulls = _by_name(pulls)
    asserted.extend(pulls.values())
    assert pulls
    assert {name: pull for name, pull in pulls.items() if not abs(pull) < LARGEST_PULL} == {}


def assert_disagrees(pulls):
    """At least one pull is far from 0: the control that shows `assert_agrees` able to fail.

    The budget does not cover a control, so give it a fault whose expected pull is 10 or more.
    """
    assert max(map(abs, _by_name(pulls).values())) > LARGEST_PULL + 1


def assert_passes_its_checks(summary):
    """A run has no warning, apart from a statistical one that the suite's budget allows."""
    for check in summary["checks"]:
        asserted.extend(check.get("pulls", {}).values())
    failed = [check for check in summary["checks"] if check["status"] == "failed"]
    assert len(failed) == len(summary["warnings"])
    beyond_chance = [check for check in failed if (check["p_value"] or 0) < SMALLEST_P_VALUE]
    assert not beyond_chance, "\n".join(check["reason"] for check in beyond_chance)


def pull_of_count(count, trials, largest_rate):
    """How far a count of events exceeds what a rate allows, as a normal pull; 0 if it does not."""
    chance_of_as_many = scipy.stats.binom.sf(count - 1, trials, largest_rate)
    return float(scipy.stats.norm.isf(chance_of_as_many / 2))


def pull_of_scatter(pulls):
    """How far the scatter of independent pulls is from 1, as a normal pull."""
    freedom = len(pulls) - 1
    chance_of_more = scipy.stats.chi2.sf(freedom * np.var(pulls, ddof=1), freedom)
    return float(scipy.stats.norm.isf(chance_of_more))
