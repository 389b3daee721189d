"""The renormalization-group step: smoothing, decimation, and the couplings of coarser levels."""

SHIPPED_STATISTICS = 16000  # no shipped ladder was matched with a larger `matching.n`
