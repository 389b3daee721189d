"""The shape of a conditional flow.

The fine lattice has 2^dim sublattices, named by the parity of each coordinate. "00" holds the
coarse field, and "01", "10" and "11" hold the paper's detail fields d_01, d_10 and d_11.
"""

import dataclasses
import itertools

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import FieldKind, field_with

SPLINE_BOUND = 2.0  # a spline bends between -2 and 2, and is linear beyond
LARGEST_LOG = 5.0  # the logarithms of its widths, heights and slopes are clipped to this
NOISE_WIDTH = 0.6  # such noise fills the same range as the field, so one spline serves both


def parameter_mirror(bins: int) -> np.ndarray:
    """Return the matrix that turns the parameters of a site's map f into those of x -> -f(-x).

    The parameters are the log widths, log heights and log slopes of a spline, which are reversed;
    a log scale, which stays; and a shift, which changes sign.
    """
    group_edges = np.cumsum([0, bins, bins, bins + 1, 1, 1])
    groups = [np.arange(start, stop)[::-1] for start, stop in itertools.pairwise(group_edges)]
    mirror = np.eye(group_edges[-1], dtype=np.float32)[np.concatenate(groups)]
    mirror[-1] *= -1
    return mirror


def detail_names(dim: int) -> tuple[str, ...]:
    """Return the 2^dim - 1 detail sublattices in the paper's order: "01", "10", "11"."""
    return tuple("".join(parities) for parities in itertools.product("01", repeat=dim))[1:]


def default_order(dim: int, *, joint: bool) -> tuple[str, ...]:
    """Return the order in which a flow updates the sublattices.

    With a fixed kernel it is the paper's, with two passes over each detail field. A flow that is
    trained jointly with its kernel first reshapes the coarse field. It then draws the sites
    farthest from that, so that the last sites are drawn with all their neighbours known.
    """
    if joint:
        return ("0" * dim, *sorted(detail_names(dim), key=lambda name: -name.count("1")))
    return tuple(name for name in detail_names(dim) for _ in range(2))


def spell_order(order: tuple[str, ...]) -> str:
    """Write ("01", "10", "11") as d01-d10-d11, which a command line does not take for numbers."""
    return "-".join(f"d{name}" for name in order)


def parse_order(text: str, dim: int) -> tuple[str, ...]:
    """Undo `spell_order`. An order that leaves out a detail field is refused."""
    order = tuple(name.removeprefix("d") for name in text.split("-"))
    if set(order) - {"0" * dim} != set(detail_names(dim)):
        raise UserError(
            f"train.order={text} must name every detail field, as in "
            f"{spell_order(detail_names(dim))}, and may name d{'0' * dim}, the coarse field"
        )
    return order


@dataclasses.dataclass(frozen=True)
class Architecture:
    """The shape of a `ConditionalFlow`.

    Attributes:
        order: the sublattices to update in turn, such as ("01", "10", "11"). "00" is the coarse
            field itself. Each entry makes two coupling layers, one for each colour of a
            checkerboard.
        taps: how many neighbouring sites the network of a layer reads.
        width: the channels in each hidden layer of that network.
        depth: the number of its hidden layers.
        bins: the number of bins in each spline. A flow for several components has no splines.
        components: those of the field. Above 1 the flow commutes with every element of O(N).
    """

    order: tuple[str, ...] = default_order(2, joint=True)
    taps: int = 16
    width: int = 16
    depth: int = 2
    bins: int = 4
    components: int = 1

    def __post_init__(self) -> None:
        parse_order(spell_order(self.order), self.dim)

    @property
    def dim(self) -> int:
        """The number of lattice dimensions."""
        return len(self.order[0])

    @property
    def field(self) -> FieldKind:
        """The kind of field that the flow maps."""
        return field_with(self.components)

    @property
    def moves_coarse_field(self) -> bool:
        """Whether psi differs from the coarse field on the even sites."""
        return "0" * self.dim in self.order
