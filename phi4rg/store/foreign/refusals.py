"""The errors for an array whose layout cannot be inferred. Each says which setting would help."""

from collections.abc import Iterable

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import MOST_COMPONENTS
from phi4rg.store.foreign.hints import Hints, plausible_interpretations
from phi4rg.store.foreign.layouts import SMALLEST_L, Interpretation, fixed_extent
from phi4rg.store.foreign.raw import RawArray

_MAX_OPTIONS_IN_MESSAGE = 6


def ambiguity_error(raw: RawArray, hints: Hints, options: list[Interpretation]) -> UserError:
    """Return the error for an array that could be any of these interpretations."""
    listed = sorted(options[:_MAX_OPTIONS_IN_MESSAGE], key=lambda x: (x.dim == hints.dim, x.n))
    layouts = [f"{x.layout_name} (n={x.n}, L={x.size})" for x in listed if x.dim == hints.dim]
    by_layout = f"input_layout={' or '.join(layouts)}"

    # Giving a size or a dimension is simpler, but helps only if the options differ in it.
    settings = [_setting_that_picks(option, hints) for option in listed]
    if len(set(settings)) > 1:
        fix = f"give {_alternatives(settings)}, or {by_layout}"
    else:
        fix = f"give {by_layout}"
    return _refusal(raw, hints, "is ambiguous", fix)


def wrong_size_error(raw: RawArray, hints: Hints, options: list[Interpretation]) -> UserError:
    """Return the error for an array that could be these interpretations, but not the given L."""
    settings = [_setting_that_picks(x, hints) for x in options[:_MAX_OPTIONS_IN_MESSAGE]]
    fault = f"does not fit {hints.size_key}={hints.size}"
    return _refusal(raw, hints, fault, f"give {_alternatives(settings)}")


def wrong_dimension_error(raw: RawArray, hints: Hints, actual_dim: int) -> UserError:
    """Return the error for an array whose values show fields of another dimension."""
    fault = f"by its values holds fields of dim={actual_dim}"
    return _refusal(raw, hints, fault, f"give dim={actual_dim}")


def wrong_layout_error(raw: RawArray, hints: Hints) -> UserError:
    """Return the error for an array whose shape does not fit the given `input_layout`."""
    names = [
        x.layout_name
        for x in plausible_interpretations(raw, hints.dim, hints.T_of, hints.components)
    ]
    fix = f"give input_layout={_alternatives(names)}" if names else "correct it, dim or T"
    fault = f"does not fit input_layout={hints.layout_name} in dim={hints.dim}"
    return _refusal(raw, hints, fault, fix)


def no_ensemble_error(
    raw: RawArray, hints: Hints, *, other_dims: list[Interpretation], rare: list[Interpretation]
) -> UserError:
    """Return the error for an array that has no common interpretation in the given dimension.

    Args:
        raw: the array.
        hints: what is known of it.
        other_dims: its interpretations in other dimensions.
        rare: those in the given dimension, which its values do not confirm.
    """
    if rare and raw.is_vector:
        fix = f"give {hints.size_key}= and dim=, and components= if there are several"
        return _refusal(raw, hints, "shows no lattice by its values", fix)

    settings = [f"dim={dim}" for dim in sorted({x.dim for x in other_dims})]
    if _last_axis_could_be_T(raw, hints):
        settings.append(f"T={raw.shape[-1]} (in a cascade, that of its last level)")
    settings += [f"components={count}" for count in _other_component_counts(raw, hints)]
    if rare:
        settings.append(f"input_layout={rare[0].layout_name}")

    if settings:
        fix = f"give {_alternatives(settings)}"
    else:
        fix = f"store (n, L, L), (L, L, n), (n, L*L) or the like, with L >= {SMALLEST_L}"
    with_components = f" with components={hints.components}" if hints.components > 1 else ""
    return _refusal(raw, hints, f"is no ensemble in dim={hints.dim}{with_components}", fix)


def _other_component_counts(raw: RawArray, hints: Hints) -> list[int]:
    """Return each other N with which the array has a common layout, and N is a whole axis of it."""
    counts = {1, *(length for length in raw.shape if length <= MOST_COMPONENTS)} - {
        hints.components
    }

    def fits(count: int) -> bool:
        options = plausible_interpretations(raw, hints.dim, hints.T_of, count)
        return any(not x.rare and (count == 1 or "N" in x.layout) for x in options)

    return sorted(filter(fits, counts))


def _last_axis_could_be_T(raw: RawArray, hints: Hints) -> bool:
    """Tell whether the array would have a common layout if T were the length of its last axis."""
    if not raw.shape:
        return False
    interpretations = plausible_interpretations(
        raw, hints.dim, fixed_extent(raw.shape[-1]), hints.components
    )
    return any(x.layout[-1] == "T" and not x.rare and x.chains == 1 for x in interpretations)


def _setting_that_picks(option: Interpretation, hints: Hints) -> str:
    """Return what the user could give to get this interpretation, such as "L=16 (n=100)"."""
    if option.dim == hints.dim:
        return f"{hints.size_key}={option.size} (n={option.n})"
    return f"dim={option.dim} (n={option.n})"


def _alternatives(texts: Iterable[str]) -> str:
    """Join texts with "or", leaving out repetitions."""
    return " or ".join(dict.fromkeys(texts))


def _refusal(raw: RawArray, hints: Hints, fault: str, fix: str) -> UserError:
    message = f"{hints.path} has shape {raw.shape}, which {fault}; {fix}"
    return UserError(message + _if_cut_off(raw, hints))


def _if_cut_off(raw: RawArray, hints: Hints) -> str:
    """Suggest that the last field is incomplete, if fields of the likely size leave a remainder."""
    has_rows_of_a_lattice = len(raw.shape) == 2 and raw.shape[0] > raw.shape[1] >= SMALLEST_L
    size = hints.size or (raw.shape[1] if has_rows_of_a_lattice else None)
    holds_values_in_turn = raw.is_vector or (has_rows_of_a_lattice and raw.shape[1] == size)
    if not (size and holds_values_in_turn):
        return ""
    whole_fields, remainder = divmod(
        raw.size, size ** (hints.dim - 1) * int(hints.T_of(size)) * hints.components
    )
    if not (whole_fields and remainder):
        return ""
    return (
        f"; but if it holds {whole_fields} fields of L={size} and then one that is cut off, "
        "remove that"
    )
