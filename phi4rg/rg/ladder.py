"""The coupling of each coarser level: the kappa at which xi is half as long."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from phi4rg.lattice.couplings import same_value
from phi4rg.lattice.ising import ISING, field_dimension
from phi4rg.samplers import BUILT_IN

# At equal |t|, xi is shorter in the broken phase; this factor in t makes up for it in 2D and 3D.
_BROKEN_PHASE = 3
# In the normalization (d chi)^2 / 2, a field that would be this after two more blockings leaves xi
# at a few sites.
_STRONGEST_FIELD = 0.16


class Rung(NamedTuple):
    """One level's kappa, and its uncertainty."""

    kappa: float
    error: float = 0.0


class Binder(NamedTuple):
    """U4 on a lattice of this size, where its xi / L is that of the Ising class."""

    size: int
    value: float
    error: float


class Slowing(NamedTuple):
    """At the critical point this sampler's tau_int of m^2 is `tau` at `size`, and grows as L^z."""

    sampler: str
    size: int
    tau: float
    z: float

    def tau_at(self, size: int) -> float:
        """In updates."""
        return self.tau * (size / self.size) ** self.z

    def cost_at(self, size: int) -> float:
        """In DD-HMC sweeps. No clock enters, so that a seed gives the same run on any machine."""
        return self.tau_at(size) * BUILT_IN[self.sampler].cost


def coarser_field(h: float, dim: int) -> float:
    """h_c = 2^(dim - Delta) h keeps h V m, since a doubling rescales m by 2^-Delta."""
    return 2 ** (dim - field_dimension(dim)) * h


def coarser_distance(t: float, bend: float, dim: int) -> float:
    """t_c = 2^(1/nu) t (1 + bend t) for t = kappa / kappa_cr - 1, which keeps t = 0 fixed."""
    return 2 ** (1 / ISING[dim].nu) * t * (1 + bend * t)


@dataclasses.dataclass(frozen=True)
class Ladder:
    """The matching of one theory.

    `covariance` is that of (kappa_critical, bend). `reach` is the largest |t| that a coarse level
    of the symmetric phase may have: beyond it xi is a few sites, and nothing was matched.
    `measured` is this matching's own estimate of the critical point, which a more precise
    `kappa_critical` may have replaced. `further` holds the couplings beyond kappa and lam.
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
    def family(self) -> dict[str, Any]:
        """The couplings that all its levels share."""
        return {"lam": self.lam, **dict(self.further)}

    @property
    def critical(self) -> Rung:
        """kappa_cr as the ladder uses it."""
        return Rung(self.kappa_critical, self.covariance[0][0] ** 0.5)

    def cheapest(self, size: int) -> tuple[float, str]:
        """tau_int in sweeps at this size, and the sampler that has it; (0, wolff) if unmeasured."""
        return min(((x.cost_at(size), x.sampler) for x in self.slowing), default=(0.0, "wolff"))

    def fields(self, h: float, most: int) -> list[float]:
        """`h`, then up to `most` coarser ones: as many as leave xi several sites long."""
        found = [h]
        strongest = _STRONGEST_FIELD * (2 * self.kappa_critical) ** 0.5
        while len(found) <= most:
            coarser = coarser_field(found[-1], self.dim)
            if abs(coarser) * coarser_field(1, self.dim) ** 2 > strongest:
                break
            found.append(coarser)
        return found

    def _descend(self, kappa: float, parameters: np.ndarray, count: int) -> np.ndarray:
        t = [kappa / parameters[0] - 1]
        for _ in range(count):
            t.append(coarser_distance(t[-1], parameters[1], self.dim))
        return parameters[0] * (1 + np.array(t))

    def rungs(self, kappa: float, most: int) -> list[Rung]:
        """`kappa`, then up to `most` coarser couplings: as many as lie within reach.

        At `kappa_critical` itself every level is as uncertain as that estimate. Elsewhere the
        uncertainty of the distance to it grows by 2^(1/nu) per level.
        """
        if same_value(kappa, self.kappa_critical):
            return [self.critical._replace(kappa=kappa)] * (most + 1)
        parameters, count = np.array([self.kappa_critical, self.bend]), 0
        while count < most:
            fine, coarse = self._descend(kappa, parameters, count + 1)[-2:] / parameters[0] - 1
            # The polynomial means nothing outside the matched range, even where it is small.
            if max(abs(coarse), 1.5 * abs(fine)) > self.reach / (_BROKEN_PHASE if fine > 0 else 1):
                break
            count += 1
        kappas = self._descend(kappa, parameters, count)
        steps = np.diag([1e-9, 1e-4])
        slopes = np.array(
            [(self._descend(kappa, parameters + s, count) - kappas) / s.sum() for s in steps]
        )
        errors = np.sqrt(np.abs(np.einsum("il,ij,jl->l", slopes, self.covariance, slopes)))
        coarser = zip(kappas[1:], errors[1:], strict=True)
        return [Rung(kappa), *(Rung(round(float(k), 8), float(e)) for k, e in coarser)]

    def root_errors(self, kappa: float, doublings: int) -> dict[str, float]:
        """How far from matching `kappa` its roots may be, through kappa_cr and through the bend."""
        parameters = np.array([self.kappa_critical, self.bend])
        moved = parameters + np.diag(np.diag(self.covariance) ** 0.5)
        own, *others = (self._descend(kappa, x, doublings)[-1] for x in (parameters, *moved))
        critical, bend = (float(abs(x - own)) for x in others)
        return {"kappa_critical": critical, "ladder": bend}
