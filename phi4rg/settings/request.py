"""A request: the settings of one run, together with the files and the code that they name."""

import dataclasses
import hashlib
import json
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from phi4rg.analysis.precision import FIRST_LOOK
from phi4rg.lattice.conventions import (
    MASS_COUPLINGS,
    POWERS_OF_FIELD_SCALE,
    stated_couplings,
    to_mass,
)
from phi4rg.lattice.couplings import POTENTIAL, STANDARD, couplings_in, family_of
from phi4rg.lattice.fields import FieldKind, Shape, field_with
from phi4rg.lattice.geometry import shape_of
from phi4rg.lattice.potentials import Potential
from phi4rg.lattice.theory import Action, Theory
from phi4rg.lattice.user_observables import UserMeasure
from phi4rg.plugins import Code
from phi4rg.records import ConventionEntry
from phi4rg.results.runs import Run
from phi4rg.rg.kernel import Kernel
from phi4rg.rg.universality import UniversalityClass, universality_class
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Dynamics
from phi4rg.settings.declare import AUTO, plain_values, top_level_name, with_values
from phi4rg.settings.manual import shown
from phi4rg.settings.schema import CRITICAL, READING_KEYS, SETTINGS, Settings
from phi4rg.store.cards import ModelCard
from phi4rg.store.ensembles import Ensemble
from phi4rg.store.folder import count_key
from phi4rg.store.kernels import kernel_to_json
from phi4rg.store.running_models import RUNNING_MODELS

# The paper rethermalizes with domains of this side, so its model does too.
_PAPER_DOMAIN_SIDE = 8
# A default folder's name depends on `block_sites`, with `auto` counted as this. Another value here
# would hide the folders of existing runs.
_AUTO_BLOCK_SITES_IN_NAMES = 2**18
# The keys that name fields to read.
_INPUT_KEYS = ("input", "coarse.input", "analyze.against")


def digest(value: Any) -> str:
    """Return ten hexadecimal digits that stand for a JSON value, to name or compare it by."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


def model_digest(card: ModelCard) -> str:
    """Return the ten digits by which a run's identity names a model."""
    return card.checksum[:10]


def _empty_mapping() -> Mapping[str, Any]:
    return MappingProxyType({})


def _with_entry(mapping: Mapping[str, Any], key: str, value: Any) -> Mapping[str, Any]:
    return MappingProxyType({**mapping, key: value})


@dataclasses.dataclass(frozen=True)
class Request:
    """What a run has to do. `resolve` makes one, and nothing changes it afterwards.

    Attributes:
        settings: the value of every key, with `auto` filled in wherever it is known beforehand.
        given: the keys that the user set, even if only to their defaults.
        inputs: the fields that `input`, `coarse.input` and `analyze.against` name, under that key.
        runs: instead of `inputs`, the whole runs that such a key names in stage=analyze.
        code: the user's own functions, under the key that names each.
        kernel: the kernel that `kernel` names. None in a cascade whose model brings its own.
        card: the description of the model. None if there is none yet, so that one has to be built.
        model_in_memory: a `Model` that was handed over in Python, in place of a card.
        model_fingerprint: what tells that model from any other.
        notes: remarks for the user on how the settings were understood.
        warnings: settings that are allowed, but so likely a mistake that the verdict fails.
        potential: the user's own term in the action.
        measure: the user's own observables.
        convention_of_input: `half` and `units` of the run that is analysed or exported, if that
            was given in a mass convention.
        chosen_by_cost: the keys that `levels.choose_roots` settles once the autocorrelation times
            of the theory are known. `settings` holds a provisional value, and `values` says `auto`.
    """

    settings: Settings
    given: frozenset[str]
    inputs: Mapping[str, Ensemble] = dataclasses.field(default_factory=_empty_mapping)
    runs: Mapping[str, tuple[Run, ...]] = dataclasses.field(default_factory=_empty_mapping)
    code: Mapping[str, Code] = dataclasses.field(default_factory=_empty_mapping)
    kernel: Kernel | None = None
    card: ModelCard | None = None
    model_in_memory: Any = None
    model_fingerprint: str = "none"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    potential: Potential | None = None
    measure: UserMeasure | None = None
    convention_of_input: Mapping[str, Any] | None = None
    chosen_by_cost: frozenset[str] = frozenset()

    # Changed copies, for the steps of `resolve`.

    def replace(self, **attributes: Any) -> "Request":
        """Return a copy with other values of these attributes."""
        return dataclasses.replace(self, **attributes)

    def with_settings(self, values: Mapping[str, Any]) -> "Request":
        """Return a copy with these values of dotted keys, such as {"L": 32, "hmc.steps": 4}."""
        if unknown := values.keys() - SETTINGS.keys():
            raise KeyError(f"the schema has no key {min(unknown)}")
        return self.replace(settings=with_values(self.settings, values))

    def with_note(self, text: str) -> "Request":
        """Return a copy with one more remark for the user."""
        return self.replace(notes=(*self.notes, text))

    def with_warning(self, text: str) -> "Request":
        """Return a copy with one more warning, which names the cause and the fix."""
        return self.replace(warnings=(*self.warnings, text))

    def with_input(self, key: str, fields: Ensemble) -> "Request":
        """Return a copy in which this key names these fields."""
        return self.replace(inputs=_with_entry(self.inputs, key, fields))

    def with_runs(self, key: str, runs: Iterable[Run]) -> "Request":
        """Return a copy in which this key names these runs."""
        return self.replace(runs=_with_entry(self.runs, key, tuple(runs)))

    def with_code(self, key: str, code: Code) -> "Request":
        """Return a copy in which this key names this function of the user's."""
        return self.replace(code=_with_entry(self.code, key, code))

    def with_choice_by_cost(self, key: str) -> "Request":
        """Return a copy in which the value of this key is only provisional."""
        return self.replace(chosen_by_cost=self.chosen_by_cost | {key})

    # The settings under their dotted keys.

    @property
    def values(self) -> dict[str, Any]:
        """Every setting as a file records it. A user's function appears by its name."""
        function_names = {key: code.name for key, code in self.code.items()}
        still_auto = dict.fromkeys(self.chosen_by_cost, AUTO)
        return plain_values(self.settings) | function_names | still_auto

    def __getitem__(self, key: str) -> Any:
        """Return one entry of `values`. Code that knows its key beforehand reads `settings`."""
        return self.values[key]

    def passed_on(self, *names: str) -> dict[str, Any]:
        """Return the values of these keys and groups, for a stage that runs within this one."""
        values = plain_values(self.settings)
        return {key: value for key, value in values.items() if top_level_name(key) in names}

    # The theory.

    @property
    def field(self) -> FieldKind:
        """The kind of field."""
        return field_with(self.settings.components)

    @property
    def universality(self) -> UniversalityClass:
        """The class of its critical point. If the package knows none, the request is refused."""
        return universality_class(self.settings.dim, self.field)

    @property
    def couplings(self) -> dict[str, Any]:
        """The couplings of the last level by name, for the field phi.

        kappa may still be `critical`. With `mass2=critical`, lam is then only a first guess.
        """
        couplings = couplings_in(self.values | {POTENTIAL: self.potential})
        if self.settings.units == "mass":
            for name in self.given & couplings.keys() & POWERS_OF_FIELD_SCALE.keys():
                couplings[name] *= self.field_scale ** -POWERS_OF_FIELD_SCALE[name]
        return couplings

    @property
    def field_scale(self) -> float:
        """Phi / phi, where Phi is the field of the mass convention. It is 1 without one."""
        settings = self.settings
        if settings.half is None:
            return 1.0
        if settings.kappa == CRITICAL:
            return (self["lam"] / settings.quartic) ** (1 / 4)
        theory = Theory(settings.kappa, self["lam"])
        return to_mass(theory, settings.dim, half=settings.half).field_scale

    @property
    def convention(self) -> ConventionEntry | None:
        """The mass convention in which the action is given, if it is. kappa must be a number."""
        settings = self.settings
        if settings.half is not None:
            entry: Any = {"half": settings.half, "units": settings.units}
        elif self.convention_of_input and settings.kappa != CRITICAL:
            entry = dict(self.convention_of_input)
        else:
            return None
        stated = stated_couplings(self.couplings, settings.dim, entry)
        theory = Theory(settings.kappa, self["lam"])
        scale = to_mass(theory, settings.dim, half=entry["half"]).field_scale
        return {name: stated[name] for name in MASS_COUPLINGS} | entry | {"field_scale": scale}

    @property
    def asks_for_critical(self) -> bool:
        """Whether kappa or mass2 is still given as `critical`."""
        return CRITICAL in (self.settings.kappa, self.settings.mass2)

    @property
    def family(self) -> dict[str, Any]:
        """The couplings other than kappa, h and the magnetization, of the last level."""
        return family_of(self.couplings)

    @property
    def has_code(self) -> bool:
        """Whether the action can be evaluated.

        It cannot if it has a user's term of which only an input file has told.
        """
        return self.potential is None or self.potential.function is not None

    def theory(self, kappa: float, **other_couplings: float) -> Action:
        """Return the action of the last level, with this kappa and any other couplings replaced."""
        return Action(**self.couplings | {"kappa": float(kappa)} | other_couplings)

    def in_lattice_units(self, fields: Ensemble, theory: Action) -> Ensemble:
        """Return an input's fields as phi, the field of the action in kappa and lam.

        If the run is given in a mass convention, a file is taken to hold that convention's Phi,
        unless it states a kappa.

        Args:
            fields: the fields as the file holds them.
            theory: the action that they were sampled from.
        """
        half = self.settings.half
        if half is None or "kappa" in fields.known:
            return fields
        return fields.divided_by(to_mass(theory, fields.dim, half=half).field_scale)

    # The levels.

    @property
    def sizes(self) -> list[int]:
        """L of every level that the run may have, ascending. Only a cascade has more than one."""
        settings = self.settings
        smallest = settings.cascade.root_L if settings.stage == "cascade" else settings.L
        level_count = (settings.L // smallest).bit_length()
        return [smallest * 2**level for level in range(level_count)]

    def shape(self, size: int) -> Shape:
        """Return (L, ..., L, T) at the level with L = `size`. Every level has the same T / L."""
        settings = self.settings
        last_extent = settings.T * size // settings.L if settings.T else None
        return shape_of(size, settings.dim, last_extent)

    def count_at(self, size: int) -> int:
        """Return how many configurations reach the level of this size."""
        settings = self.settings
        if settings.stage != "cascade" or not settings.cascade.n_at:
            return settings.n
        limits = [n for from_size, n in settings.cascade.n_at.items() if from_size <= size]
        return min([settings.n, *limits])

    @property
    def samples(self) -> bool:
        """Whether the result is an ensemble, which hosts can share and a larger n extends."""
        return self.settings.stage in ("sample", "cascade")

    def stores(self, size: int) -> bool:
        """Whether the fields of the level of this size are written to disk."""
        choice = self.settings.store
        if not self.samples:
            return False
        if isinstance(choice, tuple):
            return size in choice
        return choice == "all" or (choice == "last" and size == self.settings.L)

    # The samplers.

    @property
    def sampler(self) -> Sampler:
        """The sampler that `sampler` and the `hmc` keys describe."""
        hmc = self.settings.hmc
        return self.sampler_named_by(
            "sampler", Dynamics(hmc.steps, hmc.integrator), self._domain_side()
        )

    def sampler_named_by(self, key: str, dynamics: Dynamics, domain: int | None) -> Sampler:
        """Return the built-in or the user's sampler that a key names.

        Args:
            key: `sampler` or `cascade.root_sampler`.
            dynamics: how a built-in sampler integrates its trajectories.
            domain: the side of its domains, or None to leave that to the sampler.
        """
        if code := self.code.get(key):
            return Sampler(code.name, dynamics, domain, code.function)
        return Sampler(plain_values(self.settings)[key], dynamics, domain)

    def _domain_side(self) -> int | None:
        settings = self.settings
        follows_paper = settings.stage == "cascade" and settings.model == "paper-2d"
        if settings.hmc.domain is not None or not follows_paper:
            return settings.hmc.domain
        root_shape = self.shape(self.sizes[0])
        tiles = all(extent % _PAPER_DOMAIN_SIDE == 0 for extent in root_shape)
        return _PAPER_DOMAIN_SIDE if tiles else None

    # The model.

    @property
    def has_model(self) -> bool:
        """Whether a trained model was named, handed over, or found in the package."""
        return self.card is not None or self.model_in_memory is not None

    @property
    def trains_its_model(self) -> bool:
        """Whether this is a cascade that first has to train a model."""
        return self.settings.stage == "cascade" and not self.has_model

    @property
    def interpolates_its_model(self) -> bool:
        """Whether the model is one of the shipped `RUNNING_MODELS`. `card` is then the nearest."""
        return self.settings.model in RUNNING_MODELS.values()

    @property
    def upscaler(self) -> Code | None:
        """The user's function that makes an upscaler, in place of the package's flow."""
        return self.code.get("upscaler")

    # What tells this run from any other.

    @property
    def identity(self) -> dict[str, Any]:
        """What must stay the same for the run to be resumed.

        Files and code count by their content, wherever they lie.
        """
        identity = {key: value for key, value in self.values.items() if self._decides(key, value)}
        identity |= {key: f"code {code.checksum}" for key, code in self.code.items()}
        identity |= {key: self._input_fingerprint(key) for key in _INPUT_KEYS}
        identity["kernel"] = digest(kernel_to_json(self.kernel)) if self.kernel else "none"
        identity["model"] = model_digest(self.card) if self.card else self.model_fingerprint
        return identity

    def _decides(self, key: str, value: Any) -> bool:
        """Whether the result of this run depends on a key."""
        stage = self.settings.stage
        if key in STANDARD and self.settings.mass2 == CRITICAL:
            return False  # the run itself finds them
        if self.trains_its_model and top_level_name(key) == "train":
            stage = "train"
        return SETTINGS[key].is_part_of_identity(stage, value)

    def _input_fingerprint(self, key: str) -> str:
        if key in self.runs:
            return digest([run.summary for run in self.runs[key]])
        if key in self.inputs:
            fields = self.inputs[key]
            return fields.fingerprint_verifying(self.settings.n if key == "input" else fields.n)
        return "none"

    @property
    def counts(self) -> dict[str, Any]:
        """The numbers of configurations, and any `precision`. A restart may ask for more."""
        if not self.samples:
            return {}
        by_level = {count_key(size): self.count_at(size) for size in self.sizes}
        counts: dict[str, Any] = {"n": self.settings.n} | by_level
        return counts | {"precision": self["precision"]} if self.settings.precision else counts

    @property
    def surely_drawn(self) -> "Request":
        """The same request, with the n that it draws in any case. `precision` may stop there."""
        if not self.settings.precision:
            return self
        return self.with_settings({"n": min(self.settings.n, FIRST_LOOK), "precision": None})

    @property
    def command(self) -> str:
        """A command line that repeats this run, except that it does not name the folder."""
        values = self.values
        words = ["python", "-m", "phi4rg.run", f"stage={values['stage']}"]
        for key in (*self.identity, *READING_KEYS, "block_sites"):
            if key != "stage" and values[key] != SETTINGS[key].default:
                words.append(f"{key}={shown(values[key])}")
        return shlex.join(words)

    @property
    def ensemble_name(self) -> str:
        """What pyerrors calls the input, so that it can tell independent analyses apart."""
        return f"phi4rg-{digest(self.identity['input'])}"

    @property
    def out(self) -> Path:
        """The run's folder. By default it is named after the identity, so that a run can resume."""
        settings = self.settings
        if settings.out:
            return Path(settings.out)
        named_after = self.identity
        if "seed" in named_after:
            named_after["block_sites"] = settings.block_sites or _AUTO_BLOCK_SITES_IN_NAMES
        return Path(f"outputs/{settings.stage}-{digest(named_after)}")
