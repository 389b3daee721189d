"""Many measurements of a batch in one array, which leaves a device in one transfer."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_pytree_node_class
class Table(Mapping[str, Any]):
    """Columns by name. Outside `jit`, reading one brings them all to the host."""

    def __init__(self, names: tuple[str, ...], rows: Any) -> None:
        self._places, self.rows = {name: place for place, name in enumerate(names)}, rows

    def tree_flatten(self) -> tuple[Any, Any]:
        """The names are static."""
        return (self.rows,), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Any, leaves: Any) -> "Table":
        """The inverse of `tree_flatten`."""
        return cls(names, *leaves)

    def __getitem__(self, name: str) -> Any:
        rows = self.rows if isinstance(self.rows, jax.core.Tracer) else np.asarray(self.rows)
        return rows[:, self._places[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def _is_columns(x: Any) -> bool:
    values = list(x.values()) if isinstance(x, dict) else []
    kinds = {(getattr(value, "ndim", None), getattr(value, "dtype", None)) for value in values}
    return len(kinds) == 1 and kinds.pop()[0] == 1 and len(set(map(len, values))) == 1


def tabled(tree: Any) -> Any:
    """The same results, with every dict of like columns as a `Table`."""

    def packed(x: Any) -> Any:
        return Table(tuple(x), jnp.stack(list(x.values())).T) if _is_columns(x) else x

    return jax.tree.map(packed, tree, is_leaf=_is_columns)


def on_host(tree: Any) -> Any:
    """NumPy arrays, and plain dicts of them."""

    def fetched(x: Any) -> Any:
        if isinstance(x, Table):
            return dict(zip(x, np.asarray(x.rows).T, strict=True))
        return np.asarray(x)

    return jax.tree.map(fetched, tree, is_leaf=lambda x: isinstance(x, Table))
