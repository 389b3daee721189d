"""The ladder: for each coarser level, the couplings at which xi is half as long."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from phi4rg.lattice.couplings import same_value
from phi4rg.rg.universality import UniversalityClass, universality_class
from phi4rg.samplers import BUILT_IN

# At equal |t|, xi is shorter in the broken phase. This factor in t makes up for it in 2D and 3D.
_BROKEN_PHASE_FACTOR = 3
# An external field that would reach this after two more blockings leaves xi at a few sites. It is
# in the normalization of the mass convention with the half.
_STRONGEST_FIELD = 0.16
# A blocking multiplies t by at least this. Beyond the matched range the polynomial may claim less.
_LEAST_GROWTH = 1.5
_STEP_BACK_INTO_REACH = 0.9  # a factor in t
_DERIVATIVE_STEPS = (1e-9, 1e-4)  # in kappa_critical and in bend


def distance_from_critical(kappa: float, kappa_critical: float) -> float:
    """Return t = kappa / kappa_critical - 1, which is negative in the symmetric phase."""
    return kappa / kappa_critical - 1


class Rung(NamedTuple):
    """One level's kappa, and its uncertainty."""

    kappa: float
    error: float = 0.0


class Binder(NamedTuple):
    """U4 on a lattice of this size, at the kappa where xi / L has its critical value."""

    size: int
    value: float
    error: float


class Slowing(NamedTuple):
    """A sampler's critical slowing down: tau_int of m^2 is `tau` at `size`, and grows as L^z."""

    sampler: str
    size: int
    tau: float
    z: float

    def tau_at(self, size: int) -> float:
        """Return tau_int at this size, in updates."""
        return self.tau * (size / self.size) ** self.z

    def cost_at(self, size: int) -> float:
        """Return it in DD-HMC sweeps. No clock enters, so a seed gives one run on any machine."""
        return self.tau_at(size) * BUILT_IN[self.sampler].cost


@dataclasses.dataclass(frozen=True)
class Ladder:
    """The critical point of one theory, and how kappa changes from level to level.

    With t = kappa / kappa_critical - 1, the next coarser level has 2^(1/nu) t (1 + bend t).

    Attributes:
        dim: the number of lattice dimensions.
        lam: the quartic coupling.
        kappa_critical: the critical point.
        bend: the quadratic correction above.
        covariance: that of (kappa_critical, bend), of shape (2, 2).
        reach: the largest |t| that a coarse level in the symmetric phase may have. Beyond it xi is
            a few sites, and nothing was matched.
        measured: this matching's own estimate of the critical point. A more precise value may
            have replaced it as `kappa_critical`.
        further: the couplings beyond kappa and lam, as pairs of name and value.
        binder: the critical U4 that the matching found.
        slowing: the critical slowing down of each sampler that was tried.
    """

    dim: int
    lam: float
    kappa_critical: float
    bend: float
    covariance: tuple[tuple[float, ...], ...]
    reach: float
    measured: Rung
    further: tuple[tuple[str, Any], ...] = ()
    binder: Binder | None = dataclasses.field(default=None, repr=False)
    slowing: tuple[Slowing, ...] = dataclasses.field(default=(), repr=False)

    @property
    def universality(self) -> UniversalityClass:
        """The class whose exponents the ladder assumes."""
        return universality_class(self.dim)

    @property
    def family(self) -> dict[str, Any]:
        """The couplings that all levels share."""
        return {"lam": self.lam, **dict(self.further)}

    @property
    def critical(self) -> Rung:
        """`kappa_critical` with its error."""
        return Rung(self.kappa_critical, self.covariance[0][0] ** 0.5)

    def cheapest(self, size: int) -> tuple[float, str]:
        """Return the least tau_int in sweeps at this size, and its sampler; by default wolff."""
        costs = ((slowing.cost_at(size), slowing.sampler) for slowing in self.slowing)
        return min(costs, default=(0.0, "wolff"))

    def fields(self, h: float, most: int) -> list[float]:
        """Return `h`, then that of up to `most` coarser levels, while xi is several sites long."""
        strongest = _STRONGEST_FIELD * (2 * self.kappa_critical) ** 0.5
        fields = [h]
        while len(fields) <= most:
            coarser = self.universality.coarser_field(fields[-1])
            if abs(coarser) * self.universality.magnetic_eigenvalue**2 > strongest:
                break
            fields.append(coarser)
        return fields

    def rungs(self, kappa: float, most: int) -> list[Rung]:
        """Return `kappa`, then that of up to `most` coarser levels, while they lie within `reach`.

        At `kappa_critical` itself every level is as uncertain as that estimate. Elsewhere the
        uncertainty of the distance from it grows by 2^(1/nu) a level.
        """
        if same_value(kappa, self.kappa_critical):
            return [self.critical._replace(kappa=kappa)] * (most + 1)
        count = self._levels_within_reach(kappa, most)
        kappas = self._kappas(kappa, self._parameters, count)
        slopes = np.array(
            [
                (self._kappas(kappa, self._parameters + step, count) - kappas) / step.sum()
                for step in np.diag(_DERIVATIVE_STEPS)
            ]
        )
        errors = np.sqrt(np.abs(np.einsum("il,ij,jl->l", slopes, self.covariance, slopes)))
        coarser = [
            Rung(round(float(value), 8), float(error))
            for value, error in zip(kappas[1:], errors[1:], strict=True)
        ]
        return [Rung(kappa), *coarser]

    def farthest_doubling(self) -> tuple[float, float]:
        """Return kappa and its parents' kappa, about as deep in the symmetric phase as they go."""
        # The parents then lie at the end of the reach, but for the bend.
        distance = -self.reach / self.universality.thermal_eigenvalue
        while True:
            fine, *coarser = self.rungs(self.kappa_critical * (1 + distance), 1)
            if coarser:
                return fine.kappa, coarser[0].kappa
            distance *= _STEP_BACK_INTO_REACH

    def root_errors(self, kappa: float, doublings: int) -> dict[str, float]:
        """Return the error of the roots' kappa, this many doublings below `kappa`, by its cause."""
        central = self._kappas(kappa, self._parameters, doublings)[-1]
        one_sigma_steps = np.diag(np.diag(self.covariance) ** 0.5)
        from_critical_point, from_bend = (
            float(abs(self._kappas(kappa, self._parameters + step, doublings)[-1] - central))
            for step in one_sigma_steps
        )
        return {"kappa_critical": from_critical_point, "ladder": from_bend}

    @property
    def _parameters(self) -> np.ndarray:
        return np.array([self.kappa_critical, self.bend])

    def _kappas(self, kappa: float, parameters: np.ndarray, count: int) -> np.ndarray:
        """Return `kappa` and `count` coarser ones, for these values of (kappa_critical, bend)."""
        kappa_critical, bend = parameters
        distances = [distance_from_critical(kappa, kappa_critical)]
        for _ in range(count):
            distances.append(self.universality.coarser_distance(distances[-1], bend))
        return kappa_critical * (1 + np.array(distances))

    def _levels_within_reach(self, kappa: float, most: int) -> int:
        t = distance_from_critical(kappa, self.kappa_critical)
        reach = self.reach / _BROKEN_PHASE_FACTOR if t > 0 else self.reach
        for count in range(most):
            coarser_t = self.universality.coarser_distance(t, self.bend)
            if max(abs(coarser_t), _LEAST_GROWTH * abs(t)) > reach:
                return count
            t = coarser_t
        return most
