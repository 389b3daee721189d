"""One job of a multirun, before it has started. Nothing here imports JAX."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from phi4rg.errors import UserError


class SweepJob(NamedTuple):
    """The settings of one job.

    Attributes:
        values: the value of every key. `out` is None unless the user has named the job's folder.
        given: the keys that the user set.
        label: the words that tell it from the other jobs, such as "L=16 kappa=0.33".
    """

    values: dict[str, Any]
    given: set[str]
    label: str

    @contextlib.contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Add to a refusal which job it concerns."""
        try:
            yield
        except UserError as error:
            raise UserError(f"no job was started, because of {self.label}: {error}") from error
