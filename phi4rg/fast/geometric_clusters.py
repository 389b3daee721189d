"""The steps of an update at a fixed magnetization, each kept out of the loops around it."""

import inspect

from jaxtyping import Array, PRNGKeyArray

from phi4rg.fast.compiler import fusion_barrier
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.theory import Action
from phi4rg.samplers import cluster, translations


def translate(phis: Fields, offsets: translations.Offsets) -> Fields:
    """Store the result, or each loop that reads it would gather it again."""
    plain = inspect.unwrap(translations.translate)
    return fusion_barrier(lambda: plain(phis, offsets))


def reflect(per_site: Array) -> Array:
    """Reverse one long axis, which is the same as reversing every axis of the lattice."""
    rows = fusion_barrier(lambda: per_site.reshape(len(per_site), -1))
    return fusion_barrier(lambda: rows[:, ::-1]).reshape(per_site.shape)


def swap_clusters(keys: PRNGKeyArray, phis: Fields, theory: Action) -> Fields:
    """Store the result, or the sweep would draw each cluster's random number many times."""
    plain = inspect.unwrap(cluster.swap_clusters)
    return fusion_barrier(lambda: plain(keys, phis, theory))
