"""The shape of a flow."""

import dataclasses
import itertools

import numpy as np

from phi4rg.errors import UserError

BOUND = 2.0  # a spline is linear beyond it
LARGEST_LOG = 5.0  # of its widths, heights and slopes


def parameter_mirror(bins: int) -> np.ndarray:
    """The matrix that turns the parameters of a site's map f into those of x -> -f(-x)."""
    edges = np.cumsum([0, bins, bins, bins + 1, 1, 1])
    order = np.concatenate([np.arange(a, b)[::-1] for a, b in itertools.pairwise(edges)])
    mirror = np.eye(edges[-1], dtype=np.float32)[order]
    mirror[-1] *= -1
    return mirror


def detail_names(dim: int) -> tuple[str, ...]:
    """The 2^dim - 1 detail sublattices in the paper's order: "01", "10", "11"."""
    return tuple("".join(bits) for bits in itertools.product("01", repeat=dim))[1:]


def default_order(dim: int, *, joint: bool) -> tuple[str, ...]:
    """The paper's order with two passes over each field, or the best found for joint training.

    That one reshapes the coarse field first, then draws the sites farthest from it, so that the
    last sites are drawn with all their neighbours known.
    """
    if joint:
        return ("0" * dim, *sorted(detail_names(dim), key=lambda name: -name.count("1")))
    return tuple(name for name in detail_names(dim) for _ in range(2))


def spell_order(order: tuple[str, ...]) -> str:
    """("01", "10", "11") as d01-d10-d11, which a command line does not take for numbers."""
    return "-".join(f"d{name}" for name in order)


def parse_order(text: str, dim: int) -> tuple[str, ...]:
    """The inverse of `spell_order`."""
    order = tuple(name.removeprefix("d") for name in text.split("-"))
    if set(order) - {"0" * dim} != set(detail_names(dim)):
        raise UserError(
            f"train.order={text} must name every detail field, as in "
            f"{spell_order(detail_names(dim))}, and may name d{'0' * dim}, the coarse field"
        )
    return order


@dataclasses.dataclass(frozen=True)
class Architecture:
    """`order` lists the sublattices to update in turn; "00" is the coarse field itself.

    Each entry is two couplings, one per colour. A coupling's network reads `taps` sites and has
    `depth` hidden layers of `width` channels; its spline has `bins` bins.
    """

    order: tuple[str, ...] = default_order(2, joint=True)
    taps: int = 16
    width: int = 16
    depth: int = 2
    bins: int = 4

    def __post_init__(self) -> None:
        parse_order(spell_order(self.order), self.dim)

    @property
    def dim(self) -> int:
        """The number of lattice dimensions."""
        return len(self.order[0])

    @property
    def moves_coarse_field(self) -> bool:
        """Whether psi differs from the coarse field on the even sites."""
        return "0" * self.dim in self.order
