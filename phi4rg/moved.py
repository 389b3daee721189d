"""Where released names live now. Programs that use an old path keep working through this table."""

import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from collections.abc import Callable, Sequence
from typing import Any

# old module -> {old name: "new module:new name"}, all within phi4rg
MOVED = {
    "analysis.tables": {"report": "analysis.reports:report"},
    "cascade": {"rise": "diagnostics:rise", "run_cascade": "diagnostics:run_cascade"},
    "drivers.chains": {"sample": "streams.exact:sample"},
    "drivers.scan": {"find_ladder": "tuning.fixed_ladder:find_ladder"},
    "lattice.fusion": {"apart": "fast.compiler:fusion_barrier", "on_cpu": "fast.compiler:on_cpu"},
    "store.runs": {"Run": "results.runs:Run", "load": "results.loading:load"},
    "store.sweeps": {"Sweep": "results.sweeps:Sweep"},
}
# old attribute of an `Action` -> its new name
RENAMED_IN_ACTION = {
    "around": "hopping_sum",
    "links": "hopping_term",
    "own_term": "user_potential",
    "uniform": "constant_field_density",
    "well": "classical_minimum",
}


def old_method_of_action(theory: Any, name: str) -> Any:
    """Serve as `Action.__getattr__`, which Python asks only for attributes that it cannot find."""
    if name not in RENAMED_IN_ACTION:
        raise AttributeError(f"{type(theory).__name__!r} object has no attribute {name!r}")
    return getattr(theory, RENAMED_IN_ACTION[name])


def old_names(module_name: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__`, which finds the released names that have left it."""
    moved = MOVED.get(module_name.removeprefix("phi4rg."), {})

    def find(name: str) -> Any:
        if name not in moved:
            raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
        new_module, _, new_name = moved[name].partition(":")
        return getattr(importlib.import_module(f"phi4rg.{new_module}"), new_name)

    return find


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Stands in for the modules in `MOVED` that no longer exist, and for no others."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: types.ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        old_modules = [f"phi4rg.{name}" for name in MOVED]
        is_package = any(name.startswith(f"{fullname}.") for name in old_modules)
        if not (is_package or fullname in old_modules):
            return None
        return importlib.machinery.ModuleSpec(fullname, self, is_package=is_package)

    def exec_module(self, module: types.ModuleType) -> None:
        moved = MOVED.get(module.__name__.removeprefix("phi4rg."), {})
        vars(module).update(__getattr__=old_names(module.__name__), __all__=list(moved))


def serve_old_modules() -> None:
    """Let `import` find the old modules. It is asked last, so a real file always wins."""
    if not any(isinstance(finder, _OldModules) for finder in sys.meta_path):
        sys.meta_path.append(_OldModules())
