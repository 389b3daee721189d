"""The renormalization-group step: smoothing, decimation, and matching the couplings."""
