"""Orbax, without its effect on the logging of the program that uses phi4rg.

Orbax logs through absl, which configures the root logger for good if it finds that without a
handler. The program's own `logging.basicConfig` would then do nothing. So import Orbax from here,
and call it inside `logging_preserved()`.
"""

import contextlib
import logging
from collections.abc import Iterator


def _is_worth_showing(record: logging.LogRecord) -> bool:
    """Orbax warns that it has no OCDBT files to merge. We use none, as their names are random."""
    return "OCDBT" not in str(record.msg)


@contextlib.contextmanager
def logging_preserved() -> Iterator[None]:
    """Give the root logger a handler for the time being, so that absl leaves it alone."""
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    logging.getLogger("absl").addFilter(_is_worth_showing)
    try:
        yield
    finally:
        logging.getLogger("absl").removeFilter(_is_worth_showing)
        logging.root.removeHandler(placeholder)


with logging_preserved():  # Orbax logs already as it loads
    import orbax.checkpoint as ocp

__all__ = ["logging_preserved", "ocp"]
