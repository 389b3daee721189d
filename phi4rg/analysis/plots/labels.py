"""The names of observables and couplings, typeset for Matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

from phi4rg.lattice.conventions import MASS_COUPLINGS
from phi4rg.lattice.couplings import POTENTIAL, couplings_in
from phi4rg.lattice.measure import CORRELATORS

LABELS = {
    "U4": "$U_4$",
    "xi_over_L": r"$\xi/L$",
    "chi": r"$\chi$",
    "action_density": "$S/V$",
    "m": "$m$",
    "abs_m": "$|m|$",
    "m2": "$m^2$",
    "m4": "$m^4$",
    "chi_connected": r"$\chi_\mathrm{connected}$",
    "chi_transverse": r"$\chi_\mathrm{transverse}$",
    "xi_connected": r"$\xi_\mathrm{connected}$",
    "chemical_potential": r"$\mu$",
    "specific_heat": "specific heat",
    "G_pmin": r"$G(p_\mathrm{min})$",
    "kurtosis": r"$\phi^4/(\phi^2)^2$",
    **{f"phi{power}": rf"$\phi^{power}$" for power in (2, 4, 6)},
    **{name: f"$G({name[1]},{name[2]})$" for name in CORRELATORS},
}
COUPLING_SYMBOLS = {
    "mass2": "m_0^2",
    "kappa": r"\kappa",
    "lam": r"\lambda",
    "lam6": r"\lambda_6",
    "h": "h",
    "magnetization": "m",
    "components": "N",
}


def coupling_symbol(name: str) -> str:
    """Return a coupling's symbol in TeX, without dollar signs."""
    return COUPLING_SYMBOLS.get(name, rf"\mathrm{{{name}}}")


def observable_label(name: str) -> str:
    """Return an observable's label. A user's name is shown as it is, and never read as TeX."""
    return LABELS.get(name, name.replace("$", r"\$"))


def title(couplings: Mapping[str, Any], dim: int, shape: Sequence[int] = ()) -> str:
    """Typeset a figure's title, which names the lattice and the couplings.

    Args:
        couplings: couplings by name, as from `run.stated_couplings()`. Other entries are ignored,
            and so are couplings whose value is None.
        dim: the number of lattice dimensions, which is shown if no shape is given.
        shape: that of the lattice, (L, ..., L, T).

    Returns:
        Text for Matplotlib, with the symbols in TeX.
    """
    numbers = {name: couplings[name] for name in MASS_COUPLINGS if name in couplings}
    numbers |= couplings_in(couplings)
    potential = numbers.pop(POTENTIAL, None)
    sides = r"\times".join(map(str, shape))
    parts = [f"${sides}$" if shape else f"{dim}D"]
    for name, value in numbers.items():
        if value is not None:
            parts.append(f"${coupling_symbol(name)}={value:.6g}$")
    if potential:
        function_name = potential["name"].rpartition(":")[2]  # from "file.py:function"
        parts.append(function_name)
    return ", ".join(parts)
