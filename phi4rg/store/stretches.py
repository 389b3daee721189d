"""Finding consecutive entries, since files are read and written a stretch of rows at a time."""

import numpy as np


def true_stretches(mask: np.ndarray) -> np.ndarray:
    """Return the start and the stop of each stretch of true entries, with shape (stretches, 2)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges.reshape(-1, 2)
