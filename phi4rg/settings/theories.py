"""The action that the settings state, and whether a stage can work with it."""

from phi4rg.errors import UserError
from phi4rg.lattice.classical import check_bounded, is_modulated
from phi4rg.lattice.couplings import (
    COUPLINGS,
    MAGNETIZATION,
    POTENTIAL,
    components_in,
    differing_couplings,
    family_of,
    format_couplings,
)
from phi4rg.lattice.potentials import as_potential
from phi4rg.lattice.theory import Theory
from phi4rg.plugins import Code
from phi4rg.rg import SHIPPED_STATISTICS
from phi4rg.rg.ladder import Ladder
from phi4rg.settings.defaults import preset, preset_names
from phi4rg.settings.mass_conventions import convert_mass_convention
from phi4rg.settings.request import Request
from phi4rg.settings.schema import CRITICAL
from phi4rg.store.ladders import shipped_ladder

# Stands in for kappa, which may not be known yet, in questions whose answer does not depend on it.
ANY_KAPPA = 0.1


def resolve_theory(request: Request) -> Request:
    """Settle the action: load the user's term, convert a mass convention, and look up kappa_cr."""
    request = _with_float_couplings(request)
    request = _load_potential(request)
    _check_known_critical_point(request)
    request = convert_mass_convention(request)
    request = _default_to_critical(request)
    request = _look_up_critical_kappa(request)
    _check_action(request)
    _check_fixed_magnetization(request)
    return request


def _with_float_couplings(request: Request) -> Request:
    """Make lam=1 and lam=1.0 the same run."""
    values = request.values
    names = [name for name in (*COUPLINGS, MAGNETIZATION) if values[name] not in (CRITICAL, None)]
    numbers = {name: float(values[name]) for name in names}
    return request.with_settings(numbers)


def _load_potential(request: Request) -> Request:
    if request.settings.potential is None:
        return request
    potential = as_potential(request.settings.potential, request.settings.components)
    code = Code(potential, potential["name"], potential["checksum"])
    return request.replace(potential=potential).with_code(POTENTIAL, code)


def _default_to_critical(request: Request) -> Request:
    """Use `kappa=critical` if no kappa is given for a theory other than the default one.

    The default kappa is critical for the default theory alone, and means nothing in another. Only
    stage=sample keeps it, since it also serves theories that have no critical point.
    """
    settings = request.settings
    if "kappa" in request.given or settings.stage in ("analyze", "export"):
        return request
    if settings.input and settings.stage != "cascade":
        return request  # the input was sampled at a kappa that is not ours to choose
    if settings.dim == 2 and not differing_couplings(request.family, family_of(Theory())):
        return request
    if settings.stage == "sample":
        return _with_remark_on_default_kappa(request)
    return request.with_settings({"kappa": CRITICAL}).with_note(
        f"No kappa was given, so this run is at kappa_cr of {format_couplings(request.family)}."
    )


def _with_remark_on_default_kappa(request: Request) -> Request:
    dim = request.settings.dim
    components = request.settings.components
    default = (
        f"kappa={request.settings.kappa}, the critical point of the standard action in two "
        "dimensions"
    )
    if components > 1:
        presets = [f"experiment={name}" for name in _presets_in(dim, components)]
        return request.with_warning(
            f"no kappa was given, so this run has {default} and with one component; give "
            f"{' or '.join(['the kappa that you mean', *presets])}"
        )
    if dim == 2:
        return request.with_note(
            f"No kappa was given, so this run has {default}. For that of this theory, give "
            "kappa=critical."
        )
    choices = ["kappa=critical", *(f"experiment={name}" for name in _presets_in(dim, components))]
    return request.with_warning(
        f"no kappa was given, so this run has {default}, which in dim={dim} lies deep in the "
        f"broken phase; give {' or '.join(choices)}, or the kappa that you mean"
    )


def _presets_in(dim: int, components: int) -> list[str]:
    """Return the presets with so many components and dimensions. For two dimensions, none."""
    presets = {name: preset(name) for name in preset_names()}
    return [
        name
        for name, values in presets.items()
        if values.get("dim") == dim and components_in(values) == components
    ]


def _keeps_shipped_critical_point(request: Request, shipped: Ladder) -> bool:
    """Whether no setting makes the run locate kappa_cr anew."""
    settings = request.settings
    if settings.critical.minutes or settings.matching.running:
        return False
    return settings.matching.n <= SHIPPED_STATISTICS or shipped.has_published_critical_point


def _look_up_critical_kappa(request: Request) -> Request:
    """Replace `kappa=critical` by a value that is given or shipped. Otherwise the run finds it."""
    settings = request.settings
    if settings.kappa != CRITICAL or settings.mass2 == CRITICAL:
        return request
    if settings.critical.value is not None:
        return request.with_settings({"kappa": float(settings.critical.value)})
    ladder = shipped_ladder(request.family, settings.dim)
    if ladder and _keeps_shipped_critical_point(request, ladder):
        return request.with_settings({"kappa": ladder.kappa_critical})
    return request


def _check_known_critical_point(request: Request) -> None:
    """Refuse `critical` keys that do not state a critical point with its error."""
    critical = request.settings.critical
    if critical.value is None:
        if critical.error is not None:
            raise UserError(f"critical.error={critical.error} needs critical.value; give both")
        return
    if critical.error is None:
        raise UserError(
            f"critical.value={critical.value} needs its error, from which systematic errors "
            "follow; give critical.error, which may be 0"
        )
    if critical.minutes:
        raise UserError(
            f"critical.minutes={critical.minutes} would locate the critical point, which "
            "critical.value gives already; leave one of them out"
        )
    if request.settings.half is None and not 0 < critical.value <= COUPLINGS["kappa"].limits[1]:
        raise UserError(
            f"critical.value={critical.value} is no kappa; for a critical mass2, give the action "
            "as mass2, quartic and half"
        )


def _check_action(request: Request) -> None:
    settings = request.settings
    if request.asks_for_critical:
        check_bounded(request.theory(kappa=0), settings.dim)
        check_has_critical_point(request)
    # analyze and export sample nothing, and may yet take their couplings from the input.
    elif settings.stage not in ("analyze", "export"):
        check_bounded(request.theory(settings.kappa), settings.dim)


def _check_fixed_magnetization(request: Request) -> None:
    """Refuse what makes no sense at a fixed magnetization."""
    settings = request.settings
    if settings.magnetization is None:
        return
    held = f"magnetization={settings.magnetization:g}"
    if "h" in request.couplings:
        raise UserError(
            f"h={request['h']} has no effect at {held}, where it only adds a constant to the "
            "action; give h=0, or magnetization=null"
        )
    if settings.stage in ("tune", "train"):
        raise UserError(
            f"stage={settings.stage} needs a free magnetization, and its result serves {held} too; "
            "give magnetization=null"
        )
    if settings.stage == "cascade" and not request.universality.below_upper_critical_dimension:
        raise UserError(
            f"a cascade in dim={settings.dim} has to relax its longest waves, and would gain "
            f"nothing at {held}; use stage=sample"
        )
    if settings.hmc.domain == 1:
        raise UserError(
            f"hmc.domain=1 cannot move at {held}, since each domain keeps its sum; give "
            "hmc.domain=auto, or at least 2"
        )
    theory = request.theory(ANY_KAPPA if settings.kappa == CRITICAL else settings.kappa)
    low, high = theory.unpolarized().field_range(settings.dim)
    if not low <= theory.couplings[MAGNETIZATION] <= high:
        raise UserError(
            f"{held} is beyond any value that this action lets phi take, which are those from "
            f"{float(low):.2g} to {float(high):.2g}; give the mean of the field, not its sum"
        )


def long_links(request: Request) -> dict[str, int]:
    """Return the length of each hopping term beyond the nearest neighbours, such as {"hop2": 2}."""
    return {
        name: coupling.hop
        for name, coupling in COUPLINGS.items()
        if coupling.hop and name in request.couplings
    }


def check_has_critical_point(request: Request) -> None:
    """Refuse an action that plainly has no critical point of a class that the package knows."""
    name = request.universality.name
    theory = request.theory(ANY_KAPPA).unpolarized()
    tuned = "kappa" if request.settings.half is None else "mass2"
    purpose = f"for stage={request.settings.stage} or {tuned}=critical to use"
    alternative = f"or stage=sample with a number for {tuned}"
    if theory.free:
        raise UserError(
            f"lam=0 is the free field, which has no {name} critical point {purpose}; "
            f"give lam above 0, {alternative}"
        )
    if request.potential and not request.potential.get("isotropic", True):
        raise UserError(
            f"potential={request.potential} breaks the O({request.settings.components}) symmetry, "
            f"so there is no {name} critical point {purpose}; make it a function of phi.phi and "
            f"give a linear term as h, {alternative}, which samples it exactly"
        )
    if not theory.even:
        raise UserError(
            f"potential={request.potential} is not even in phi, so there is no symmetric critical "
            f"point {purpose}; give a linear term as h, {alternative}"
        )
    if is_modulated(theory):
        links = long_links(request)
        raise UserError(
            f"{format_couplings(request.couplings, list(links))} favours stripes, which have no "
            f"{name} critical point {purpose}; {_how_to_avoid_stripes(links)}, {alternative}"
        )


def _how_to_avoid_stripes(links: dict[str, int]) -> str:
    if len(links) > 1:
        return f"give {' and '.join(links)} nearer to 0"
    # cos(p) + w cos(length p) has its maximum at p = 0 as long as w > -1 / length^2.
    ((name, length),) = links.items()
    return f"give {name} above {-1 / length**2:g}"
