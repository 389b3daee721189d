"""The renormalization-group step: smoothing, decimation, and matching the couplings."""

SHIPPED_STATISTICS = 16000  # no shipped ladder was matched with a larger n
