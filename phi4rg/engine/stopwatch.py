"""Wall time by level."""

import time


class Stopwatch:
    """Adds each stretch of time to one level. `seconds` is keyed by the size, as text."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.restart()

    def restart(self) -> None:
        """Begin a stretch, and count the time since the last one for no level."""
        self._since = time.perf_counter()

    def lap(self, size: int) -> None:
        """Count the stretch that ends now for the level of this size."""
        now = time.perf_counter()
        self.seconds[str(size)] = self.seconds.get(str(size), 0.0) + now - self._since
        self._since = now

    def total(self, size: int) -> float:
        """Return the seconds of one level, with its pilot and its compilation."""
        return round(self.seconds.get(str(size), 0.0), 3)

    def save(self) -> None:
        """Keep the times for a later start. This stopwatch has nowhere to keep them."""
