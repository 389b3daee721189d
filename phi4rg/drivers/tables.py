"""Many measurements of a batch in one array, which leaves a device in one transfer."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Each column's name, and its index or the ends of its range.
Places = tuple[tuple[str, int | tuple[int, int]], ...]


@jax.tree_util.register_pytree_node_class
class Table(Mapping[str, Any]):
    """Columns, or ranges of them, by name. Outside `jit`, reading one brings all to the host."""

    def __init__(self, places: Places, rows: Any) -> None:
        self._places, self.rows = dict(places), rows

    def tree_flatten(self) -> tuple[Any, Any]:
        """The places are static."""
        return (self.rows,), tuple(self._places.items())

    @classmethod
    def tree_unflatten(cls, places: Any, leaves: Any) -> "Table":
        """The inverse of `tree_flatten`."""
        return cls(places, *leaves)

    def __getitem__(self, name: str) -> Any:
        rows = self.rows if isinstance(self.rows, jax.core.Tracer) else np.asarray(self.rows)
        place = self._places[name]
        return rows[:, place if isinstance(place, int) else slice(*place)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def _is_columns(x: Any) -> bool:
    values = list(x.values()) if isinstance(x, dict) else []
    axes = {getattr(value, "ndim", None) for value in values}
    return axes in ({1}, {1, 2}) and len({(len(value), value.dtype) for value in values}) == 1


def _packed(columns: dict[str, Any]) -> Table:
    single = {name: x for name, x in columns.items() if x.ndim == 1}
    places: list[Any] = [(name, index) for index, name in enumerate(single)]
    rows = jnp.stack(list(single.values())).T
    for name, x in columns.items():
        if name not in single:
            places.append((name, (rows.shape[1], rows.shape[1] + x.shape[1])))
            rows = jnp.concatenate([rows, x], 1)
    return Table(tuple(places), rows)


def tabled(tree: Any) -> Any:
    """The same results, with every dict of like columns as a `Table`."""
    return jax.tree.map(lambda x: _packed(x) if _is_columns(x) else x, tree, is_leaf=_is_columns)


def on_host(tree: Any) -> Any:
    """NumPy arrays, and plain dicts of them."""

    def fetched(x: Any) -> Any:
        return dict(jax.tree.map(np.asarray, x)) if isinstance(x, Table) else np.asarray(x)

    return jax.tree.map(fetched, tree, is_leaf=lambda x: isinstance(x, Table))
