"""From measurements to estimates, comparisons, self-checks, tables and figures."""
