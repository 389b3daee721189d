"""The entry point: `python -m phi4rg.run stage=cascade`."""

import atexit
import gc
import os
import sys
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from phi4rg.cli.command_line import explained, hydra_arguments
from phi4rg.cli.user_files import OURS, keys_in_files
from phi4rg.errors import UserError
from phi4rg.runtime.slurm import tasks_of_step
from phi4rg.settings.declare import parse
from phi4rg.settings.defaults import CONF, default_settings, from_config
from phi4rg.settings.limits import CODE
from phi4rg.settings.rules import check_values, coerced
from phi4rg.settings.schema import Settings

_MACHINE = ("devices", "cache", "deterministic", "hosts")
# Importing and tracing make a million lasting objects, and searching them for cycles takes seconds.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def _sites(settings: dict[str, Any]) -> int:
    """Those of the lattice as typed; 0 if its size is left to the stage."""
    size, last, dim = (settings[key] for key in ("L", "T", "dim"))
    if not (isinstance(size, int) and dim in (2, 3, 4)):
        return 0
    return size ** (dim - 1) * (last if isinstance(last, int) else size)


def _given(settings: dict[str, Any]) -> set[str]:
    """The keys that the user set, on the command line or in a file."""
    own, defaults = HydraConfig.get(), default_settings()
    typed = {item.lstrip("+~").partition("=")[0]: item for item in own.overrides.task}
    given = {*typed, *(key for key, value in settings.items() if value != defaults.get(key))}
    if own.job.config_name != OURS or own.runtime.choices.get("experiment"):
        choices = [item for key, item in typed.items() if key in own.runtime.choices]
        given |= keys_in_files(str(own.job.config_name), choices, settings["stage"])
    return given


def run_job(config: DictConfig) -> None:
    """One job: check its settings, run its stage, and print the report."""
    settings, own = default_settings() | coerced(from_config(config)), HydraConfig.get()
    of_machine = {k: x for k, x in settings.items() if k.partition(".")[0] in _MACHINE}
    # A task that left before it had joined the others would keep them waiting.
    together = tasks_of_step() > 1
    check_values(of_machine if together else settings)
    given = _given(settings)
    if settings["out"] is None and (own.mode == RunMode.MULTIRUN or own.run.dir != "."):
        settings["out"] = os.path.relpath(own.runtime.output_dir)

    # JAX is imported only now, so that --help and a mistyped key are answered at once.
    from phi4rg.analysis.tables import report
    from phi4rg.backend import set_up_backend
    from phi4rg.runtime.hosts import join_team
    from phi4rg.settings.resolve import resolve
    from phi4rg.stages.execute import execute
    from phi4rg.store.folder import read_summary

    machine = parse(Settings, of_machine)
    set_up_backend(
        machine.devices, machine.cache, sites=_sites(settings), deterministic=machine.deterministic
    )
    # A user's file may start JAX, after which no host can join.
    join_first = together or any(map(CODE.allows, settings.values()))
    checked = None if join_first else resolve(settings, given)
    team = join_team(machine.hosts)

    def work() -> None:
        request = checked or resolve(settings, given)
        execute(request, team)
        if team.leads:
            summary = read_summary(request.out)
            print(f"\n{report(summary)}\n\nResults are in {request.out}", flush=True)
            if "failure" in summary:
                raise UserError(summary["failure"])

    team.everyone(work)  # JAX aborts a leader that outlasts the others by five minutes


def main() -> None:
    """Run the command line. Bad input ends with one message and exit status 2."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, instead of printing a traceback
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    arguments = sys.argv[1:]
    try:
        sys.argv[1:] = hydra_arguments(arguments)
        hydra.main(version_base="1.3", config_path=str(CONF), config_name=OURS)(run_job)()
    except Exception as error:
        if not (refusal := explained(error, arguments)):
            raise
        print(f"error: {refusal}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("\ninterrupted; the same command resumes the run", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
