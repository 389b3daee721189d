"""Whether an ensemble agrees with the one that `analyze.against` names."""

from phi4rg.analysis.checks.base import Level, Outcome, check, pulls_of, vanish
from phi4rg.analysis.compare import total_difference


@check("agreement with analyze.against", at=lambda level: "comparison" in level.entry)
def means_agree(level: Level) -> Outcome:
    """Every mean is the same in both, within their statistical and systematic errors."""
    differences = {
        f"the difference of {name} from analyze.against": total_difference(comparison)
        for name, comparison in level.entry["comparison"].items()
        if comparison.get("total_pull") is not None
    }
    smaller_n = min(level.n, level.entry["compared_n"])
    fix = "the two ensembles differ: check their couplings, normalization and thermalization"
    return vanish(pulls_of(differences, smaller_n), fix)
