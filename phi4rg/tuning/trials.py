"""Trial doublings, and the exact fields that they are compared with.

A calibration and a measurement of accuracy both ask how far a model's doubling of exact parents
lies from exact fields. They ask it on a lattice that is small enough for a Markov chain.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.analysis.means import Obs, mean_of
from phi4rg.diagnostics import weighed_proposal
from phi4rg.engine.blocks import (
    Block,
    Columns,
    add_columns,
    cut,
    gather,
    gather_columns,
    map_to_host,
)
from phi4rg.engine.chains import ChainPlan, ChainStream
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.measure import (
    Measurement,
    magnetization_columns,
    measure_batch,
    squared_magnetization,
)
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.lattice.spectra import measure_spectra, spectrum_names
from phi4rg.lattice.theory import Action
from phi4rg.rg.accuracy import LOCAL_MEANS
from phi4rg.rg.ladder import Ladder
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.outliers import max_stable_curvature
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.levels import DEFAULT_ROOT, is_quick_to_sample
from phi4rg.tuning.chain_pilot import chain_plan, pilot_chains
from phi4rg.tuning.level_pilot import proposals, relaxation_time, step_size_for_proposals
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE

# Exact fields are kept one tau_int apart, but at most this many updates. That bounds their cost
# in a theory that is slow to sample, and their errors include the autocorrelation that it leaves.
_MOST_UPDATES_BETWEEN_FIELDS = 24
_PILOT_SITES = 2**20
_PILOT_DRAW = 0


def _measure_everything(phis: Fields, theory: Action) -> Measurement:
    return measure_batch(phis, theory) | measure_spectra(phis, theory)


def _measure_magnetization(phis: Fields, theory: Action) -> Measurement:
    return magnetization_columns(phis, theory.field)


def deviation_from(truth: Obs, ours: Obs, name: str) -> Obs:
    """Return ours - truth for a local mean, and ours / truth - 1 for an octave of G or E."""
    return ours - truth if name in LOCAL_MEANS else ours / truth - 1


class Trials:
    """Exact fields, and doublings of them. They are critical, unless they come from `moved_to`.

    Every method that draws random numbers takes a positive integer `draw`. Results with different
    draws are independent.

    Args:
        key: one random key.
        theory: the action of the fields that are compared.
        dim: the number of lattice dimensions.
        sampler: the name of the built-in sampler that makes the exact fields.
        size: L of the lattice on which the two are compared. With None it is twice that of the
            default roots, or that of the roots themselves if the theory is slow to sample.
        devices: where to run.
        ladder: that of the theory, if it is a running one. Otherwise the parents have `theory`.

    Attributes:
        parent_theory: the action of the fields that are doubled.
        rescaling: the factor by which a blocking multiplies m.
        thermal_eigenvalue: the factor by which it multiplies the distance from the critical point.
        lattice: the lattice of that size, with the sampler that rethermalizes.
        tick: is called with the number of sites that each block of work has made.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        theory: Action,
        dim: int,
        sampler: str,
        size: int | None,
        devices: Devices,
        ladder: Ladder | None = None,
    ) -> None:
        self.key = key
        self.theory = theory
        self.devices = devices
        self.tick: Callable[[int], Any] = lambda sites: None
        self._dim = dim
        self._ladder = ladder
        self._exact_sampler = Sampler(sampler)
        self._chain_plan = functools.cache(self._pilot_chains)
        self.lattice = Lattice(size or self._affordable_size(), dim, theory, Sampler())

        self.parent_theory = theory
        self.rescaling = 2**self.lattice.universality.field_dimension
        self.thermal_eigenvalue = self.lattice.universality.thermal_eigenvalue
        if ladder and ladder.blocking:
            self.parent_theory = ladder.coarser_theory(theory, ladder.coarser.kappa_critical)
            self.rescaling = ladder.rescaling
            self.thermal_eigenvalue = ladder.thermal_eigenvalue
        elif ladder and (
            correction := ladder.kappa_correction(self.parent_size, self.lattice.size)
        ):
            self.parent_theory = theory.replace(kappa=float(theory.kappa) + correction)

    @property
    def is_running(self) -> bool:
        """Whether the parents are of another theory, so that a model doubles a field only once."""
        return bool(self._ladder and self._ladder.blocking)

    @property
    def cost_of_exact_field(self) -> float:
        """The updates between two exact fields on `lattice`, counted in DD-HMC sweeps."""
        plan = self._chain_plan(self._exact_lattice(self.lattice.size))
        return plan.thin * BUILT_IN[self._exact_sampler.name].cost

    @property
    def parent_size(self) -> int:
        """L of the fields that are doubled."""
        return self.lattice.size // 2

    @property
    def compared_names(self) -> tuple[str, ...]:
        """The local means and the octaves in which doubled and exact fields are compared."""
        return (*LOCAL_MEANS, *spectrum_names(self.lattice.shape))

    def moved_to(self, kappa: float, parent_kappa: float) -> "Trials":
        """Return the same trials away from the critical point, where the two kappas differ."""
        moved = Trials(
            self.key,
            self.theory.replace(kappa=kappa),
            self._dim,
            self._exact_sampler.name,
            self.lattice.size,
            self.devices,
            self._ladder,
        )
        moved.parent_theory = self.parent_theory.replace(kappa=parent_kappa)
        moved.tick = self.tick
        return moved

    def at_level(self, size: int, top_size: int, ladder: Ladder) -> "Trials":
        """Return the trials of the doubling to `size` in a critical cascade up to `top_size`."""
        correction, parent_correction = (
            ladder.kappa_correction(x, top_size) for x in (size, size // 2)
        )
        if not parent_correction:
            return self
        kappa = float(self.theory.kappa)
        return self.moved_to(kappa + correction, kappa + parent_correction)

    def _affordable_size(self) -> int:
        root_size = DEFAULT_ROOT[self._dim]
        tau_in_updates = self._chain_plan(self._exact_lattice(root_size)).tau_int or 0
        tau_in_sweeps = tau_in_updates * BUILT_IN[self._exact_sampler.name].cost
        return 2 * root_size if is_quick_to_sample(tau_in_sweeps) else root_size

    def _exact_lattice(self, size: int) -> Lattice:
        return Lattice(size, self._dim, self.theory, self._exact_sampler)

    def _pilot_chains(self, lattice: Lattice) -> ChainPlan:
        pilot = pilot_chains(self.key, lattice, self.devices)
        thin = min(math.ceil(pilot.tau_int or 1), _MOST_UPDATES_BETWEEN_FIELDS)
        return chain_plan(pilot.dt, pilot.tau_int, pilot.settled, thin=thin)

    def _counted(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            self.tick(block.fields.size // self.theory.field.components)
            yield block

    def _sampled(self, lattice: Lattice, n: int, draw: int) -> Iterator[Block]:
        key = jax.random.fold_in(self.key, draw)
        wanted = np.ones(n, bool)
        return iter(ChainStream(key, lattice, self._chain_plan(lattice), self.devices, wanted))

    def exact_blocks(self, size: int, n: int, draw: int) -> Iterator[Block]:
        """Yield `n` exact fields of this size, with their measurements."""
        return self._sampled(self._exact_lattice(size), n, draw)

    def parent_blocks(self, size: int, n: int, draw: int) -> Iterator[Block]:
        """Yield `n` exact fields of this size and of the parents' theory."""
        # A running ladder leads to the standard action, for which clusters are always quick.
        sampler = Sampler("wolff") if self.is_running else self._exact_sampler
        return self._sampled(Lattice(size, self._dim, self.parent_theory, sampler), n, draw)

    def exact_parents(self, n: int, draw: int) -> np.ndarray:
        """Return `n` exact fields of the size that is doubled."""
        return gather(self.parent_blocks(self.parent_size, n, draw), n).fields

    def exact_columns(self, n: int, draw: int) -> Columns:
        """Return the measurements and the spectra of `n` exact fields on `lattice`."""

        def spectra(_: np.ndarray, fields: Any) -> Any:
            return self.devices(measure_spectra, (fields,), self.theory)

        blocks = self._counted(self.exact_blocks(self.lattice.size, n, draw))
        return gather_columns(add_columns(spectra, blocks, self.devices), n)

    def pilot(self, model: Model) -> tuple[float, float]:
        """Return the step size of the sweeps after a doubling, and their relaxation time."""
        lattice = self.lattice
        count = max(1, _PILOT_SITES // lattice.volume)
        parents = self.exact_parents(count, _PILOT_DRAW)
        batch = proposals(
            self.key, parents, count, model, self.parent_theory, lattice, self.devices
        )
        judged = min(count, self.devices.rows(lattice.shape))
        dt = step_size_for_proposals(batch[0], lattice.first_step_size, DEFAULT_ACCEPTANCE, judged)
        return dt, relaxation_time(batch, dt, count)

    def doubled_blocks(
        self,
        model: Model,
        parents: Iterable[Block],
        size: int,
        n: int,
        dt: float,
        sweeps: Sequence[int],
        draw: int,
    ) -> Iterator[Block]:
        """Double `n` parents to this size, and measure them after each number of `sweeps`.

        The columns of a block are a dict. "parent" has the parents' measurements, "proposal" has
        `log_w`, and "raw" has the proposal's magnetization. "swept" is a list, with the
        measurements and the spectra after each number of sweeps.
        """
        devices = self.devices
        theory = self.theory
        parent_theory = self.parent_theory
        lattice = dataclasses.replace(self.lattice, size=size)
        sampler = lattice.sampler
        key = jax.random.fold_in(self.key, draw)
        model = devices.share(model)
        max_curvature = max_stable_curvature(sampler, dt)

        def double(indices: np.ndarray, coarse: np.ndarray) -> Any:
            keys = configuration_keys(key, size, indices)
            fields, record = devices(
                weighed_proposal, (keys, coarse), model, parent_theory, theory, max_curvature, True
            )
            columns = {
                "parent": devices(measure_batch, (coarse,), parent_theory),
                "proposal": record,
                "raw": devices(_measure_magnetization, (fields,), theory),
                "swept": [],
            }
            done = 0
            for leg, total in enumerate(sweeps, start=1):
                fields, _ = devices(sampler, (keys, fields), theory, dt, total - done, leg, 0)
                columns["swept"].append(devices(_measure_everything, (fields,), theory))
                done = total
            return fields, columns

        only_fields = (block._replace(columns={}) for block in parents)
        pieces = cut(only_fields, devices.rows(lattice.shape), np.ones(n, bool))
        for block in self._counted(map_to_host(double, pieces, devices)):
            lattice.check_new_fields({**block.columns["proposal"], **block.columns["swept"][-1]})
            yield block

    def doubled_columns(
        self,
        model: Model,
        parents: Iterable[Block],
        n: int,
        dt: float,
        sweeps: Sequence[int],
        draw: int,
    ) -> dict[str, Any]:
        """Return all the columns of `doubled_blocks` on `lattice`."""
        blocks = self.doubled_blocks(model, parents, self.lattice.size, n, dt, sweeps, draw)
        return gather_columns(blocks, n)

    def deviations(
        self, doubled: Mapping[str, Any], parents: Mapping[str, Any], exact: Mapping[str, Any]
    ) -> dict[str, Obs]:
        """Return how far doubled fields lie from exact ones at the critical point.

        kappa_cr has an error, so the parents may be slightly too warm or too cold for their
        children. That is no fault of the model, and the systematic errors count it separately.
        The two ensembles are therefore compared at equal chi: to first order, the parents are
        reweighted in kappa until their rescaled <m^2> is that of the exact fields.

        Args:
            doubled: the measurements and spectra of the doubled fields, each of shape (n,).
            parents: the measurements of their parents.
            exact: the measurements and spectra of exact fields.

        Returns:
            A `pyerrors.Obs` for each of `compared_names`, as `deviation_from` defines it. For "chi"
            it is the relative departure from critical scaling, which pairs of parent and child
            measure far more precisely.
        """
        lattice = self.lattice
        parent_shape = tuple(extent // 2 for extent in lattice.shape)
        kappa_conjugate = conjugate(parents, self.parent_theory.couplings, parent_shape)
        kappa_conjugate = kappa_conjugate - kappa_conjugate.mean()

        m2 = squared_magnetization
        rescaled_m2 = m2(parents) / self.rescaling**2
        excess_of_m2 = mean_of(rescaled_m2, "doubled") - mean_of(m2(exact), "exact")
        kappa_excess = excess_of_m2 / np.mean(rescaled_m2 * kappa_conjugate)

        chi_ratio = mean_of(m2(doubled), "doubled") / mean_of(rescaled_m2, "doubled")
        deviations = {"chi": chi_ratio - 1}
        for name in self.compared_names:
            kappa_slope = float(np.mean(doubled[name] * kappa_conjugate))
            reweighted = mean_of(doubled[name], "doubled") - kappa_slope * kappa_excess
            deviations[name] = deviation_from(mean_of(exact[name], "exact"), reweighted, name)
        return deviations
