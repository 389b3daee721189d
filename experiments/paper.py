"""Measure again what the paper shows: its kernel, its cascades, and the cost of direct HMC.

Command: python -m experiments.paper quick
"""

from experiments import blocking, cascades, dynamics, relaxation
from experiments.study import command_line

PARTS = {
    "kernel": blocking.kernel_fits,
    "blocking": blocking.blocked_against_direct,
    "tower": cascades.tower,
    "invariants": cascades.invariants,
    "magnetization": cascades.magnetization,
    "exponent": cascades.susceptibility_exponent,
    "relaxation": relaxation.against_size,
    "domains": relaxation.full_volume_against_domains,
    "dynamics": dynamics.dynamic_exponent,
}

if __name__ == "__main__":
    command_line(__doc__, PARTS)
