"""Regenerate the paper's results: `python -m experiments.paper quick`."""

from experiments import blocking, cascades, dynamics, relaxation
from experiments.study import command_line

PARTS = {
    "kernel": blocking.kernel,
    "blocking": blocking.histograms,
    "tower": cascades.tower,
    "invariants": cascades.invariants,
    "magnetization": cascades.magnetization,
    "exponent": cascades.exponent,
    "relaxation": relaxation.against_size,
    "domains": relaxation.full_volume_against_domains,
    "dynamics": dynamics.dynamic_exponent,
}

if __name__ == "__main__":
    command_line(__doc__, PARTS)
