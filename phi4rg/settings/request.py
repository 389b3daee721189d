"""A request: settings with every `auto` that can be known beforehand filled in, and its inputs."""

import dataclasses
import hashlib
import json
import shlex
from collections.abc import Collection
from pathlib import Path
from typing import Any

from phi4rg.lattice.conventions import to_mass
from phi4rg.lattice.couplings import POTENTIAL, couplings_in, family_of
from phi4rg.lattice.geometry import Shape, shape_of
from phi4rg.lattice.potentials import Potential
from phi4rg.lattice.theory import Action
from phi4rg.lattice.user_observables import UserMeasure
from phi4rg.plugins import Code
from phi4rg.results.runs import Run
from phi4rg.rg.kernel import Kernel
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Dynamics
from phi4rg.settings.declare import AUTO, dotted
from phi4rg.settings.manual import shown
from phi4rg.settings.schema import SETTINGS, Settings
from phi4rg.store.cards import ModelCard
from phi4rg.store.ensembles import Ensemble
from phi4rg.store.kernels import kernel_to_json

_PAPER_DOMAIN, _FIRST_BLOCK_SITES = 8, 2**18


def digest(value: Any) -> str:
    """A short name for any JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


@dataclasses.dataclass
class Request:
    """`given` holds the keys that the user set; the next three, what each such key points to."""

    settings: Settings
    given: Collection[str]
    inputs: dict[str, Ensemble] = dataclasses.field(default_factory=dict)
    runs: dict[str, list[Run]] = dataclasses.field(default_factory=dict)
    code: dict[str, Code] = dataclasses.field(default_factory=dict)
    kernel: Kernel | None = None
    card: ModelCard | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    potential: Potential | None = None
    measure: UserMeasure | None = None
    by_cost: tuple[str, ...] = ()  # keys that stay `auto` until the theory's tau_int is known

    def __getitem__(self, key: str) -> Any:
        """For code that is handed a key; all other code reads `settings`."""
        return self.values[key]

    @property
    def values(self) -> dict[str, Any]:
        """The settings under dotted keys, with a user's function by its name."""
        named = {key: code.name for key, code in self.code.items()}
        return dotted(self.settings) | named | dict.fromkeys(self.by_cost, AUTO)

    def passed_on(self, *names: str) -> dict[str, Any]:
        """These keys and groups, for a stage within this one."""
        return {k: x for k, x in dotted(self.settings).items() if k.partition(".")[0] in names}

    @property
    def couplings(self) -> dict[str, Any]:
        """The theory by name. kappa may still be `critical`."""
        return couplings_in(self.values | {POTENTIAL: self.potential})

    @property
    def family(self) -> dict[str, Any]:
        """The couplings that every level shares."""
        return family_of(self.couplings)

    @property
    def has_code(self) -> bool:
        """False if the action has a user's term that only a file has told of."""
        return self.potential is None or self.potential.function is not None

    def theory(self, kappa: float, **others: float) -> Action:
        """The last level's action, with this kappa."""
        return Action(**self.couplings | {"kappa": float(kappa)} | others)

    def shape(self, size: int) -> Shape:
        """That of one field at this level."""
        s = self.settings
        return shape_of(size, s.dim, s.T and s.T * size // s.L)

    def normalize(self, fields: Ensemble, theory: Action) -> None:
        """Read as chi the fields of a file that is in the run's mass convention, not in ours."""
        if (half := self.settings.half) is not None and "kappa" not in fields.known:
            fields.scale = to_mass(theory, fields.dim, half=half).field_scale

    def _sampler(self, key: str, dynamics: Dynamics, domain: int | None) -> Sampler:
        factory = self.code[key].function if key in self.code else None
        name = self.code[key].name if factory else dotted(self.settings)[key]
        return Sampler(name, dynamics, domain, factory)

    @property
    def sampler(self) -> Sampler:
        """What `sampler` and the `hmc` keys describe."""
        s, domain = self.settings, self.settings.hmc.domain
        if domain is None and s.stage == "cascade" and s.model == "paper-2d":
            tiles = not any(extent % _PAPER_DOMAIN for extent in self.shape(self.sizes[0]))
            domain = _PAPER_DOMAIN if tiles else None
        return self._sampler("sampler", Dynamics(s.hmc.steps, s.hmc.integrator), domain)

    @property
    def root_sampler(self) -> Sampler:
        """What samples a cascade's roots."""
        return self._sampler("cascade.root_sampler", Dynamics(), None)

    def count_at(self, size: int) -> int:
        """How many configurations reach this level."""
        s = self.settings
        limits = s.cascade.n_at if s.stage == "cascade" else None
        return min([s.n, *(n for at, n in (limits or {}).items() if at <= size)])

    @property
    def samples(self) -> bool:
        """Whether the result is an ensemble, which hosts can share and a larger n extends."""
        return self.settings.stage in ("sample", "cascade")

    def stores(self, size: int) -> bool:
        """Whether the fields of this level are kept."""
        choice = self.settings.store
        named = {"last": [self.settings.L], "all": [size], "none": []}
        return self.samples and size in (named[choice] if isinstance(choice, str) else choice)

    @property
    def sizes(self) -> list[int]:
        """The levels that the run may have, ascending."""
        s = self.settings
        root = s.cascade.root_L if s.stage == "cascade" else s.L
        return [root << k for k in range((s.L // root).bit_length())]

    @property
    def counts(self) -> dict[str, int]:
        """What may grow when the run is started again."""
        if not self.samples:
            return {}
        return {"n": self.settings.n} | {f"n at L{x}": self.count_at(x) for x in self.sizes}

    @property
    def identity(self) -> dict[str, Any]:
        """What must stay the same. Files and code count by their content, wherever they lie."""
        stage = self.settings.stage
        trains = stage == "cascade" and self.card is None

        def decides(key: str, value: Any) -> bool:
            own = SETTINGS[key]
            used = stage in str(own.decides).split() or (trains and key.startswith("train."))
            return used and not (own.opt_in and value == own.default)

        chosen = {key: value for key, value in self.values.items() if decides(key, value)}
        chosen |= {key: f"code {code.checksum}" for key, code in self.code.items()}
        chosen |= dict.fromkeys(("input", "coarse.input", "analyze.against"), "none")
        chosen |= {key: ensemble.fingerprint for key, ensemble in self.inputs.items()}
        chosen |= {key: digest([run.summary for run in runs]) for key, runs in self.runs.items()}
        chosen["kernel"] = digest(kernel_to_json(self.kernel)) if self.kernel else "none"
        chosen["model"] = self.card.checksum[:10] if self.card else "none"
        return chosen

    @property
    def command(self) -> str:
        """A command line that repeats this run, less where it is written."""
        keys = (*self.identity, "input_key", "input_layout", "block_sites")
        changed = [k for k in keys if self[k] != SETTINGS[k].default and k != "stage"]
        words = (f"{key}={shown(self[key])}" for key in ("stage", *changed))
        return shlex.join(["python", "-m", "phi4rg.run", *words])

    @property
    def ensemble_name(self) -> str:
        """What pyerrors calls the input, so that it can tell independent analyses apart."""
        return f"phi4rg-{digest(self.identity['input'])}"

    @property
    def out(self) -> Path:
        """The run's folder: by default one named after its identity, so that it can resume."""
        s = self.settings
        if s.out:
            return Path(s.out)
        # The first release's folders have this in their names, and are found again.
        blocks = {"block_sites": s.block_sites or _FIRST_BLOCK_SITES}
        named = self.identity | (blocks if "seed" in self.identity else {})
        return Path(f"outputs/{s.stage}-{digest(named)}")
