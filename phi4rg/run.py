"""The entry point: `python -m phi4rg.run stage=cascade`."""

import atexit
import gc
import os
import re
import sys

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from phi4rg.errors import UserError
from phi4rg.settings.declare import parse
from phi4rg.settings.defaults import CONF, default_settings, from_config, preset
from phi4rg.settings.limits import CODE
from phi4rg.settings.rules import check_values, unknown_key
from phi4rg.settings.schema import Settings

_MULTIRUN = ("-m", "--multirun", "hydra.mode=MULTIRUN")
# Importing and tracing make a million lasting objects, and searching them for cycles takes seconds.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def _sites(settings: Settings) -> int:
    """Those of the lattice as typed; 0 if its size is left to the stage."""
    if not isinstance(settings.L, int):
        return 0
    last = settings.T if isinstance(settings.T, int) else settings.L
    return settings.L ** (settings.dim - 1) * last


def run_job(config: DictConfig) -> None:
    """One job: check its settings, run its stage, and print the report."""
    settings, defaults, own = from_config(config), default_settings(), HydraConfig.get()
    check_values(settings)
    given = {re.split("=", item.lstrip("+~"))[0] for item in own.overrides.task}
    given |= {key for key, value in settings.items() if value != defaults[key]}
    if settings.get("out") is None and (own.mode == RunMode.MULTIRUN or own.run.dir != "."):
        settings["out"] = os.path.relpath(own.runtime.output_dir)

    # JAX is imported only now, so that --help and a mistyped key are answered at once.
    from phi4rg.analysis.tables import report
    from phi4rg.backend import set_up_backend
    from phi4rg.runtime.hosts import join_team
    from phi4rg.settings.resolve import resolve
    from phi4rg.stages.execute import execute
    from phi4rg.store.folder import read_summary

    machine = parse(Settings, settings)
    set_up_backend(machine.devices, machine.cache, sites=_sites(machine))
    if any(map(CODE.allows, settings.values())):
        join_team(machine.hosts)  # a user's file may start JAX, after which no host can join
    request = resolve(settings, given)
    team = join_team(machine.hosts)
    execute(request, team)
    if team.leads:
        summary = read_summary(request.out)
        print(f"\n{report(summary)}\n\nResults are in {request.out}", flush=True)
        if "failure" in summary:
            raise UserError(summary["failure"])


def _with_sweep_folder(arguments: list[str]) -> list[str]:
    """Give a multirun a folder that the same command finds again: `out`, or one named after it."""
    if not set(arguments) & set(_MULTIRUN) or any("hydra.sweep.dir=" in a for a in arguments):
        return arguments
    from phi4rg.settings.request import digest

    # An out that is itself swept or interpolated names each job's folder.
    outs = [a for a in arguments if re.fullmatch(r"out=(?!null$)[^,$]+", a)]
    physics = sorted(a for a in arguments if not re.match(r"n=\d+$|[-]|\+?hydra", a))
    folder = outs[-1].removeprefix("out=") if outs else f"multirun/{digest(physics)}"
    return [a for a in arguments if a not in outs] + [f"hydra.sweep.dir={folder}"]


def _explained(error: Exception, arguments: list[str]) -> Exception:
    """Hydra's and OmegaConf's complaints in this program's terms."""
    values = dict(a.lstrip("+").split("=", 1) for a in arguments if "=" in a)
    if unknown := re.search(r"Could not override '([^']+)'", str(error)):
        return unknown_key(unknown[1], values.get(unknown[1]))
    if isinstance(error, MissingConfigException) and "experiment" in values:
        try:
            preset(values["experiment"])
        except UserError as refusal:
            return refusal
    return UserError(f"{str(error).strip()}\nSettings are KEY=VALUE; --help shows examples")


def main() -> None:
    """Run the command line. Bad input ends with one message and exit status 2."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, instead of printing a traceback
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    arguments = sys.argv[1:]
    # Hydra wants its flags before or after the overrides, not between them.
    sys.argv[1:] = sorted(_with_sweep_folder(arguments), key=lambda a: a not in _MULTIRUN[:2])
    try:
        hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")(run_job)()
    except (UserError, HydraException, OmegaConfBaseException, OSError) as error:
        ours = isinstance(error, UserError) or not isinstance(
            error, HydraException | OmegaConfBaseException
        )
        print(f"error: {error if ours else _explained(error, arguments)}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("\ninterrupted; the same command resumes the run", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
