"""A progress bar whose time left does not count the compilation of programs."""

import functools
import sys
import time
from typing import Any

import jax
from tqdm import tqdm

_COMPILATION_EVENT = "/jax/core/compile/backend_compile_duration"
# The time left is shown once the work has gone on for this long since the last compilation.
_SECONDS_TO_KNOW_THE_SPEED = 2.0


class _Compilations:
    """Counts the programs that JAX has compiled, or has fetched from its cache."""

    def __init__(self) -> None:
        self.count = 0

    def __call__(self, event: str, duration_secs: float, **_: Any) -> None:
        self.count += event == _COMPILATION_EVENT


@functools.cache
def _compilations() -> _Compilations:
    counter = _Compilations()
    jax.monitoring.register_event_duration_secs_listener(counter)
    return counter


class Speedometer:
    """Estimates the time left from the progress that was made since the last compilation."""

    def __init__(self) -> None:
        self._compilation_count: int | None = None
        self._start_time = self._time = 0.0
        self._start_progress = self._progress = 0.0

    def record(self, seconds: float, progress: float, compilation_count: int) -> None:
        """Take the reading of a clock, the progress, and the compilations so far."""
        self._time = seconds
        self._progress = progress
        if compilation_count != self._compilation_count:
            self._compilation_count = compilation_count
            self._start_time = seconds
            self._start_progress = progress

    def seconds_left(self, total: float) -> float | None:
        """Return the time to reach this progress, or None if the speed is not known yet."""
        seconds = self._time - self._start_time
        progress = self._progress - self._start_progress
        if seconds < _SECONDS_TO_KNOW_THE_SPEED or not progress:
            return None
        return (total - self._progress) * seconds / progress


class ProgressBar(tqdm):
    """A bar with the time left, or a count of updates if there is no total.

    It stops at its total, which may be an estimate or a sum of rounded shares.
    """

    def __init__(self, label: str, total: float | None, done: float, *, is_shown: bool) -> None:
        self._speedometer = Speedometer()
        with_total = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone{left}"
        without_total = "{desc}: {n} updates, {elapsed} gone"
        super().__init__(
            desc=label,
            total=total,
            initial=done,
            bar_format=with_total if total else without_total,
            disable=not is_shown,
            mininterval=0.5 if sys.stderr.isatty() else 10,
            delay=0 if total else 10,
        )

    def update(self, n: float | None = 1) -> bool | None:
        if n and self.total and not self.disable:
            n = min(n, self.total - self.n)
            self._speedometer.record(time.monotonic(), self.n + n, _compilations().count)
        return super().update(n)

    @property
    def format_dict(self) -> dict[str, Any]:
        """tqdm's entries for the format of the bar, and `left`."""
        seconds = self._speedometer.seconds_left(self.total or 0)
        left = "" if seconds is None else f", {self.format_interval(seconds)} left"
        return dict(super().format_dict) | {"left": left}
