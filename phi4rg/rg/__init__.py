"""The renormalization-group step: smoothing, decimation, and the couplings of coarser levels."""

SHIPPED_STATISTICS = 16000  # a larger `matching.n` has even a shipped ladder measured anew
