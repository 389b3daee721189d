"""The universality class: the exponents and invariants of a critical point, and its RG flow.

A cascade assumes a class. Everything that depends on which one asks `universality_class`.
"""

import dataclasses

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import POTENTIAL, Couplings, components_in
from phi4rg.lattice.fields import REAL_SCALAR, FieldKind, RealVector, field_with
from phi4rg.lattice.ising import ISING

UPPER_CRITICAL_DIMENSION = 4


@dataclasses.dataclass(frozen=True)
class UniversalityClass:
    """What all critical points of one symmetry and dimension share.

    Attributes:
        name: what reports call the class, such as "Ising".
        dim: the number of lattice dimensions.
        eta: the anomalous dimension; at the critical point G(p) ~ p^(eta - 2).
        nu: the exponent of the correlation length, xi ~ |t|^-nu with t = kappa / kappa_cr - 1.
        U4: the Binder cumulant of a large, critical, periodic lattice with T = L.
        xi_over_L: the second-moment correlation length over L, on the same lattice.
        correction_exponent: U4 and xi / L approach those limits as L^-correction_exponent.
        U4_finite_size_error: how far from `U4` the small lattices of a ladder may lie.
    """

    name: str
    dim: int
    eta: float
    nu: float
    U4: float
    xi_over_L: float
    correction_exponent: float
    U4_finite_size_error: float

    @property
    def below_upper_critical_dimension(self) -> bool:
        """Whether critical lattices of all sizes look alike, which a doubling relies on.

        In four dimensions they do not, because scaling has logarithmic corrections.
        """
        return self.dim < UPPER_CRITICAL_DIMENSION

    @property
    def field_dimension(self) -> float:
        """Delta = (dim - 2 + eta) / 2. At the critical point m falls as L^-Delta."""
        return (self.dim - 2 + self.eta) / 2

    @property
    def delta(self) -> float:
        """dim / Delta - 1. On a large critical lattice m grows as h^(1/delta)."""
        return self.dim / self.field_dimension - 1

    @property
    def thermal_eigenvalue(self) -> float:
        """2^(1/nu), the factor by which a blocking multiplies a small distance t."""
        return 2 ** (1 / self.nu)

    @property
    def magnetic_eigenvalue(self) -> float:
        """2^(dim - Delta), the factor by which a blocking multiplies h."""
        return 2 ** (self.dim - self.field_dimension)

    @property
    def shift_shrinkage(self) -> float:
        """The factor by which a lattice of twice the size lies nearer to the critical point."""
        return self.thermal_eigenvalue * 2**self.correction_exponent

    def binder_mismatch(self, u4: float, error: float, expected: float | None = None) -> float:
        """Return how far a small lattice's critical U4 is from the `expected` one, or the class's.

        Three errors are allowed for. A result above 1 is more than the lattice's size explains.
        """
        return (abs(u4 - (expected or self.U4)) - 3 * error) / self.U4_finite_size_error


def _ising(dim: int, correction_exponent: float, U4_finite_size_error: float) -> UniversalityClass:
    return UniversalityClass("Ising", dim, *ISING[dim], correction_exponent, U4_finite_size_error)


_CLASSES: dict[tuple[FieldKind, int], UniversalityClass] = {
    (REAL_SCALAR, 2): _ising(2, correction_exponent=1.75, U4_finite_size_error=0.006),
    (REAL_SCALAR, 3): _ising(3, correction_exponent=0.83, U4_finite_size_error=0.02),
    (REAL_SCALAR, 4): _ising(4, correction_exponent=0.0, U4_finite_size_error=0.1),
    # The exponents and invariants are those of Hasenbusch and coauthors (arXiv:1910.05916 and
    # 2112.03783, cond-mat/0605083 and cond-mat/0010463). As for one component, a small lattice's
    # U4 may lie about a twentieth of the way to that of Gaussian fields.
    (RealVector(2), 3): UniversalityClass("XY", 3, 0.0381, 0.6717, 0.58568, 0.5924, 0.79, 0.011),
    (RealVector(3), 3): UniversalityClass(
        "Heisenberg", 3, 0.0378, 0.7116, 0.62024, 0.5640, 0.76, 0.008
    ),
    (RealVector(4), 3): UniversalityClass("O(4)", 3, 0.0362, 0.7482, 0.63533, 0.5473, 0.76, 0.006),
}


def class_of_couplings(dim: int, couplings: Couplings) -> UniversalityClass | None:
    """Return the class of an action or of a summary, or None if the package knows none."""
    is_isotropic = (couplings.get(POTENTIAL) or {}).get("isotropic", True)
    return _CLASSES.get((field_with(components_in(couplings)), dim)) if is_isotropic else None


def why_there_is_no_class(dim: int, field: FieldKind) -> str:
    """Return the reason for which the package knows no class of this field."""
    theory = f"components={field.components} in dim={dim}"
    if dim == 2 and field.components == 2:
        return f"{theory} has no ordinary critical point, but a Kosterlitz-Thouless transition"
    if dim == 2:
        return f"{theory} has no critical point, since a continuous symmetry cannot break there"
    return f"phi4rg knows the critical point of 2, 3 and 4 components in dim=3, but not of {theory}"


def universality_class(dim: int, field: FieldKind = REAL_SCALAR) -> UniversalityClass:
    """Return the class of the ordinary critical point of this kind of field.

    Args:
        dim: the number of lattice dimensions, 2 to 4.
        field: the kind of field, as `theory.field` gives it.
    """
    if (field, dim) not in _CLASSES:
        raise UserError(
            f"{why_there_is_no_class(dim, field)}. A cascade, its tuning and kappa=critical all "
            "need that; use stage=sample with a number for kappa or mass2"
        )
    return _CLASSES[field, dim]
