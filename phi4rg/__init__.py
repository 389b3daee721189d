"""Critical lattice phi^4 by renormalization-guided cascade upscaling.

Each name is imported when it is first used, so `import phi4rg` is instant and starts no backend.
"""

import importlib
from typing import Any

_MODULES = {
    "errors": "UserError",
    "backend": "set_up_backend",
    "lattice.theory": "Theory action force",
    "lattice.measure": "measure measure_batch",
    "lattice.ising": "ISING",
    "lattice.conventions": "to_mass from_mass",
    "samplers.trajectory": "Dynamics",
    "samplers.hmc": "hmc",
    "samplers.ddhmc": "ddhmc",
    "samplers.cluster": "wolff",
    "samplers.sampler": "Sampler",
    "samplers.adapt": "adapt_step_size ordered_start",
    "rg.kernel": "Kernel paper_kernel point_kernel smooth invert decimate block spectrum "
    "spectrum_range",
    "rg.fit": "fit_kernel",
    "rg.ladder": "Ladder",
    "flow.architecture": "Architecture",
    "flow.conditional": "ConditionalFlow",
    "flow.upscaler": "Model upscale upscale_batch downscale downscale_batch log_weight",
    "flow.training": "Recipe start_training train_step",
    "cascade": "Level rise run_cascade",
    "drivers.chains": "sample",
    "drivers.scan": "find_ladder",
    "analysis.estimates": "observables estimate estimates weight_quality",
    "analysis.compare": "compare",
    "analysis.scaling": "gamma_over_nu",
    "analysis.tables": "report with_error",
    "store.runs": "Run load",
    "store.ensembles": "open_ensemble",
    "store.kernels": "load_kernel save_kernel",
    "store.ladders": "shipped_ladder",
    "store.models": "load_model save_model",
    "stages.execute": "run_stage",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [*sorted(_HOMES), "plots"]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("phi4rg.analysis.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'phi4rg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"phi4rg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
