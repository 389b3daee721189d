"""The published numbers of the Ising class. `rg/universality.py` is what the package asks."""

from typing import NamedTuple


class Universal(NamedTuple):
    """Critical exponents, and two invariants of a periodic lattice in the infinite-volume limit."""

    eta: float
    nu: float
    U4: float
    xi_over_L: float


ISING = {
    # Salas and Sokal, J. Stat. Phys. 98 (2000) 551.
    2: Universal(eta=0.25, nu=1.0, U4=0.6106924, xi_over_L=0.9050488),
    # The invariants are known to three digits here, from lam = 1.1 at L = 8 and 16.
    3: Universal(eta=0.0363, nu=0.630, U4=0.465, xi_over_L=0.643),
    # The Gaussian fixed point, which is approached only logarithmically. U4 is that of a zero mode
    # with a quartic weight. xi / L has no limit; this is its size on lattices that fit in memory.
    4: Universal(eta=0.0, nu=0.5, U4=0.2705, xi_over_L=0.5),
}
