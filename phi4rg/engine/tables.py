"""Many measurements of a batch in one array, which leaves a device in one transfer."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# For each name, the index of its column, or the start and the stop of its range of columns.
Places = tuple[tuple[str, int | tuple[int, int]], ...]


@jax.tree_util.register_pytree_node_class
class Table(Mapping[str, Any]):
    """Columns by name, in one array `rows`. Outside `jit`, reading one brings all to the host."""

    def __init__(self, places: Places, rows: Any) -> None:
        self._places = dict(places)
        self.rows = rows

    def tree_flatten(self) -> tuple[Any, Any]:
        """Split for JAX: the array is traced, and the names are static."""
        return (self.rows,), tuple(self._places.items())

    @classmethod
    def tree_unflatten(cls, places: Any, leaves: Any) -> "Table":
        """Undo `tree_flatten`."""
        return cls(places, *leaves)

    def __getitem__(self, name: str) -> Any:
        rows = self.rows if isinstance(self.rows, jax.core.Tracer) else np.asarray(self.rows)
        place = self._places[name]
        return rows[:, place if isinstance(place, int) else slice(*place)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def _is_columns(node: Any) -> bool:
    """Whether this is a dict of vectors, and perhaps matrices, of one length and type."""
    if not isinstance(node, dict):
        return False
    ranks = {getattr(value, "ndim", None) for value in node.values()}
    if ranks not in ({1}, {1, 2}):
        return False
    return len({(len(value), value.dtype) for value in node.values()}) == 1


def _table_of(columns: dict[str, Any]) -> Table:
    vectors = {name: value for name, value in columns.items() if value.ndim == 1}
    places: list[Any] = [(name, index) for index, name in enumerate(vectors)]
    rows = jnp.stack(list(vectors.values())).T
    for name, matrix in columns.items():
        if name not in vectors:
            start = rows.shape[1]
            places.append((name, (start, start + matrix.shape[1])))
            rows = jnp.concatenate([rows, matrix], 1)
    return Table(tuple(places), rows)


def pack_columns(tree: Any) -> Any:
    """Return the same results, with every dict of columns as a `Table`."""
    return jax.tree.map(
        lambda node: _table_of(node) if _is_columns(node) else node, tree, is_leaf=_is_columns
    )


def on_host(tree: Any) -> Any:
    """Return the same results as NumPy arrays, with every `Table` as a plain dict."""

    def fetch(node: Any) -> Any:
        return dict(jax.tree.map(np.asarray, node)) if isinstance(node, Table) else np.asarray(node)

    return jax.tree.map(fetch, tree, is_leaf=lambda node: isinstance(node, Table))
