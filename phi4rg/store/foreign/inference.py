"""Choosing among the interpretations of an array: by its shape, by its values, or not at all.

A wrong guess would give wrong physics without any error, so an array is refused whenever two
interpretations remain in doubt. `python -m experiments.files full layouts` measures how often the
rules here are right, and docs/files.md has the result.
"""

from typing import NamedTuple

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import MOST_COMPONENTS
from phi4rg.lattice.fields import field_with
from phi4rg.lattice.geometry import DIMENSIONS
from phi4rg.store.foreign.arranging import storage_order_reader
from phi4rg.store.foreign.chain_order import with_time_along_chains
from phi4rg.store.foreign.correlations import NO_EVIDENCE, LinkCorrelation, weakest_link
from phi4rg.store.foreign.hints import Hints, plausible_interpretations
from phi4rg.store.foreign.layouts import Interpretation, equal_sides, named_interpretations
from phi4rg.store.foreign.raw import RawArray
from phi4rg.store.foreign.refusals import (
    ambiguity_error,
    no_ensemble_error,
    wrong_dimension_error,
    wrong_layout_error,
    wrong_size_error,
)

# An interpretation is judged on about this many sites, which give a correlation to about 0.01.
_SAMPLE_SITES = 2**18
# A sample is at least one whole field. A field with more sites would take too much memory.
_MAX_SAMPLED_FIELD_SITES = 2**24
# A sample starts this many of its own lengths into the file if it can, to be past a cold start.
_SAMPLES_SKIPPED = 4

# What the array's values say of each interpretation.
Evidence = dict[Interpretation, LinkCorrelation]


class Choice(NamedTuple):
    """An interpretation, and the sentences that tell the user how it was arrived at."""

    interpretation: Interpretation
    notes: list[str]


class _Candidates(NamedTuple):
    """The interpretations of an array's shape. Each list has the commonest first.

    Attributes:
        same_dim: those in the expected dimension.
        right_size: those of `same_dim` that have the expected L, or all if none is expected.
        defaults: those of `right_size` that may be taken even if the values do not confirm them.
        other_dims: those in other dimensions. They are never taken, but may reveal a wrong `dim`.
    """

    same_dim: list[Interpretation]
    right_size: list[Interpretation]
    defaults: list[Interpretation]
    other_dims: list[Interpretation]


def choose_interpretation(raw: RawArray, hints: Hints) -> Choice:
    """Decide what the axes of an array mean, or raise a `UserError` that says what to give."""
    if hints.layout_name:
        return Choice(_follow_named_layout(raw, hints, hints.layout_name), notes=[])

    choice = _infer_layout(raw, hints)
    if choice.interpretation.chains == 1:
        return choice
    ordered = _order_chains(raw, hints, choice.interpretation)
    return Choice(ordered.interpretation, choice.notes + ordered.notes)


def _follow_named_layout(raw: RawArray, hints: Hints, layout_name: str) -> Interpretation:
    """Return the interpretation that `input_layout` names. If it leaves L open, values decide."""
    possible = named_interpretations(
        layout_name, raw.shape, hints.dim, hints.T_of, hints.components
    )
    if not possible:
        raise wrong_layout_error(raw, hints)
    right_size = [x for x in possible if hints.allows_size(x)]
    if not right_size:
        raise wrong_size_error(raw, hints, possible)
    if len(right_size) == 1:
        return right_size[0]
    winner = _clear_winner(_gather_evidence(raw, right_size))
    if winner is None:
        raise ambiguity_error(raw, hints, right_size)
    return winner


def _infer_layout(raw: RawArray, hints: Hints) -> Choice:
    """Take the only interpretation, or else the one that the values show, or else the commonest."""
    candidates = _list_candidates(raw, hints)
    if not candidates.same_dim:
        raise no_ensemble_error(raw, hints, other_dims=candidates.other_dims, rare=[])

    everything = candidates.same_dim + candidates.other_dims
    if len(everything) == 1 and candidates.defaults:
        return Choice(candidates.defaults[0], notes=[])

    # Other sizes than the expected one are weighed too, to catch a wrong L. But where they merely
    # prevent a clear result, the expected L is trusted.
    evidence = _gather_evidence(raw, everything)
    evidence_at_right_size = {x: evidence[x] for x in candidates.right_size + candidates.other_dims}
    winner = _clear_winner(evidence) or _clear_winner(evidence_at_right_size)

    if winner is not None:
        _check_against_hints(raw, hints, winner)
        chosen = winner
    else:
        chosen = _fall_back_on_default(raw, hints, candidates, evidence_at_right_size)
    return Choice(chosen, _notes_on_choice(hints, candidates, chosen, confirmed=winner is not None))


def _list_candidates(raw: RawArray, hints: Hints) -> _Candidates:
    same_dim = plausible_interpretations(raw, hints.dim, hints.T_of, hints.components)
    right_size = [x for x in same_dim if hints.allows_size(x)]

    defaults = [x for x in right_size if not x.rare]
    if not defaults and hints.size:
        # That it has the expected L is reason enough for a rare layout.
        defaults = right_size[:1]

    other_dims = []
    for dim in DIMENSIONS:
        if dim != hints.dim:
            other_dims += plausible_interpretations(raw, dim, equal_sides, hints.components)
    if not raw.is_vector:  # of a vector, every interpretation is rare
        other_dims = [x for x in other_dims if not x.rare and x.chains == 1]
    return _Candidates(same_dim, right_size, defaults, other_dims)


# Deciding by the values


def _gather_evidence(raw: RawArray, interpretations: list[Interpretation]) -> Evidence:
    return {x: _sample_weakest_link(raw, x) for x in interpretations}


def _sample_weakest_link(raw: RawArray, interpretation: Interpretation) -> LinkCorrelation:
    """Read a few fields under an interpretation, and measure how alike their neighbours are."""
    if interpretation.sites > _MAX_SAMPLED_FIELD_SITES:
        return NO_EVIDENCE
    count = min(interpretation.n, max(1, _SAMPLE_SITES // interpretation.sites))
    start_if_centred = (interpretation.n - count) // 2
    start = min(start_if_centred, _SAMPLES_SKIPPED * count)
    read_fields = storage_order_reader(raw, interpretation)
    field = field_with(interpretation.components)
    return weakest_link(field.split_components(read_fields(start, start + count)))


def _clear_winner(evidence: Evidence) -> Interpretation | None:
    """Return the interpretation whose neighbours are correlated, and more so than any other's."""
    for interpretation, correlation in evidence.items():
        rivals = [evidence[x] for x in evidence if x != interpretation]
        if correlation.is_positive and all(correlation.beats(rival) for rival in rivals):
            return interpretation
    return None


def _check_against_hints(raw: RawArray, hints: Hints, winner: Interpretation) -> None:
    """Refuse an array whose values show another dimension or size than the expected one."""
    if winner.dim != hints.dim:
        raise wrong_dimension_error(raw, hints, winner.dim)
    if not hints.allows_size(winner):
        raise wrong_size_error(raw, hints, [winner])


# Deciding where the values do not


def _fall_back_on_default(
    raw: RawArray, hints: Hints, candidates: _Candidates, evidence: Evidence
) -> Interpretation:
    """Return the commonest interpretation, unless another one casts doubt on it."""
    if not candidates.defaults:
        if hints.size:
            common = [x for x in candidates.same_dim if not x.rare]
            raise wrong_size_error(raw, hints, common or candidates.same_dim)
        raise no_ensemble_error(
            raw, hints, other_dims=candidates.other_dims, rare=candidates.same_dim
        )

    default = candidates.defaults[0]
    doubts = []
    for rival in evidence:
        if rival == default:
            continue
        if rival in candidates.defaults:
            casts_doubt = _common_rival_casts_doubt(rival, default, evidence)
        else:
            casts_doubt = _unusual_rival_casts_doubt(rival, default, evidence)
        if casts_doubt:
            doubts.append(rival)
    if doubts:
        raise ambiguity_error(raw, hints, [default, *doubts])
    return default


def _common_rival_casts_doubt(
    rival: Interpretation, default: Interpretation, evidence: Evidence
) -> bool:
    """Judge a rival that could be the default itself.

    It is dismissed only if it gives the same lattice, and nothing in the values speaks for it.
    """
    if rival.shape != default.shape:
        return True
    return evidence[rival].is_positive or evidence[rival].probably_exceeds(evidence[default])


def _unusual_rival_casts_doubt(
    rival: Interpretation, default: Interpretation, evidence: Evidence
) -> bool:
    """Judge a rival with a rare layout or another dimension. Mostly, the values must favour it."""
    for_rival = evidence[rival]
    for_default = evidence[default]

    if rival.dim != default.dim:
        # The slices of fields with one more dimension look like chains of fields.
        if default.chains > 1:
            return True
        # The slices of one such field look like a single chain.
        if default.n > 1 and rival.n == 1:
            return for_rival.is_positive
    elif default.layout[-1] == "n":
        # Fields in columns are not common enough to be preferred to a rare layout unconfirmed.
        return True

    if for_rival.is_positive and for_rival.low > for_default.low:
        return True
    # A weaker hint counts only if the rival was measured, and the default has no support.
    was_measured = for_rival.high < NO_EVIDENCE.high
    return was_measured and for_rival.probably_exceeds(for_default) and not for_default.is_positive


# Telling the user


def _notes_on_choice(
    hints: Hints, candidates: _Candidates, chosen: Interpretation, *, confirmed: bool
) -> list[str]:
    """Return a note on the interpretation, unless it is what anyone would have expected."""
    is_commonest = chosen == candidates.same_dim[0] and not chosen.rare
    had_common_rival = len(candidates.defaults) > 1
    has_unrefuted_rival = len(candidates.right_size) > 1 and not confirmed
    if is_commonest and not had_common_rival and not has_unrefuted_rival:
        return []
    reason = "as its values show" if confirmed else "which its values do not confirm"
    return [
        f"{hints.path} is read as {chosen.n} fields of L={chosen.size} "
        f"(input_layout={chosen.layout_name}), {reason}."
    ]


def _order_chains(raw: RawArray, hints: Hints, interpretation: Interpretation) -> Choice:
    """Decide which of the two axes that count fields counts chains, and note the result."""
    if raw.pattern:
        # The supposed chains are arrays that we joined unasked, and may be different ensembles.
        raise UserError(
            f"{hints.path} holds several arrays of many fields each; name one with input_key, "
            f"or all, if they are one ensemble, with input_key='{raw.pattern}'"
        )
    chosen = with_time_along_chains(raw, interpretation)
    note = (
        f"{hints.path} is read as {chosen.chains} chains of {chosen.chain_length} fields "
        f"(input_layout={chosen.layout_name}), one after another."
    )
    counts = [x for x in (chosen.chains, chosen.chain_length) if x <= MOST_COMPONENTS]
    if counts and hints.components == 1:
        note += (
            f" If its axis of {min(counts)} holds the components, give components={min(counts)}."
        )
    return Choice(chosen, [note])
