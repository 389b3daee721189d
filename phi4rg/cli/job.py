"""One job of a command line: from the configuration that Hydra has composed to its report.

A command is one job, or with -m one for each point of the sweep. A launcher may run each of them in
a new process.
"""

import math
import os
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from phi4rg.cli.launchers import restore_gpus_of_local_job
from phi4rg.cli.registration import MAIN_CONFIG
from phi4rg.cli.user_files import keys_set_in_files
from phi4rg.engine.slurm import tasks_of_step
from phi4rg.errors import UserError
from phi4rg.settings.declare import top_level_name, with_values
from phi4rg.settings.defaults import default_settings, flatten
from phi4rg.settings.schema import MACHINE_KEYS, SETTINGS, Settings
from phi4rg.settings.validation import check_values, coerced

if TYPE_CHECKING:
    from phi4rg.engine.hosts import Team


class JobSettings(NamedTuple):
    """What Hydra has composed for one job.

    Attributes:
        values: the value of every key. They are not checked yet.
        given: the keys that the user set.
    """

    values: dict[str, Any]
    given: set[str]


def settings_of_job(config: DictConfig) -> JobSettings:
    """Read the settings of the job that Hydra's present configuration describes."""
    composed: Any = OmegaConf.to_container(config, resolve=True)
    values = default_settings() | coerced(flatten(composed))
    return JobSettings(values, _given_keys(values))


def run_job(config: DictConfig) -> None:
    """Check the settings of one job, run its stage, and print the report."""
    restore_gpus_of_local_job()
    values, given = settings_of_job(config)
    if values["out"] is None:
        values["out"] = _folder_chosen_by_hydra()
    # A task of an srun that left before it had joined the others would keep them waiting. So it
    # checks only what it needs in order to join, and the rest afterwards.
    is_one_of_several_tasks = tasks_of_step() > 1
    if not is_one_of_several_tasks:
        check_values(values)
    _run_stage(values, given, join_first=is_one_of_several_tasks)


def _run_stage(values: dict[str, Any], given: set[str], *, join_first: bool) -> None:
    """Start JAX, join any other processes of the run, and do the work with them.

    Args:
        values: the value of every key.
        given: the keys that the user set.
        join_first: whether to join the others before the settings are resolved. Otherwise bad
            settings are refused without waiting for anyone.
    """
    set_up_process(values)
    # JAX is imported only now, so that --help and a mistyped key are answered at once.
    from phi4rg.analysis.reports import report
    from phi4rg.settings.resolve import resolve
    from phi4rg.stages.execute import execute
    from phi4rg.store.folder import read_summary

    early_request = None if join_first else resolve(values, given)
    team = join_team_of(values)

    def execute_and_report() -> None:
        request = early_request or resolve(values, given)
        execute(request, team)
        if team.leads:
            summary = read_summary(request.out)
            text = report(summary, full=request.settings.report == "full")
            print(f"\n{text}\nResults are in {request.out}", flush=True)
            if "failure" in summary:
                raise UserError(summary["failure"])

    # The others wait for the report too, so that all end with the same status.
    team.everyone(execute_and_report)


def set_up_process(values: dict[str, Any]) -> None:
    """Apply the settings that must precede the start of JAX. Later calls change nothing."""
    machine = _machine_settings(values)
    from phi4rg.backend import set_up_backend
    from phi4rg.engine.hosts import limit_gpus_to_this_task

    if (machine.hosts.count or tasks_of_step()) > 1:
        limit_gpus_to_this_task()
    set_up_backend(
        machine.devices,
        machine.cache,
        sites=_volume_as_typed(values),
        deterministic=machine.deterministic,
    )


def join_team_of(values: dict[str, Any]) -> "Team":
    """Wait for the other processes that the settings or Slurm name, if there are any."""
    from phi4rg.engine.hosts import join_team
    from phi4rg.settings.resolve import check_hosts

    hosts = _machine_settings(values).hosts
    check_hosts(hosts)
    return join_team(hosts.count, hosts.index, hosts.coordinator)


def _machine_settings(values: dict[str, Any]) -> Settings:
    """Check and type the keys that describe the machine. All others keep their defaults."""
    machine = {key: value for key, value in values.items() if top_level_name(key) in MACHINE_KEYS}
    check_values(machine)
    return with_values(Settings(), machine)


def _volume_as_typed(values: dict[str, Any]) -> int:
    """Return the sites of the lattice, or 0 if its size is `auto` or will be refused."""
    from phi4rg.lattice.geometry import shape_of  # only now, since that module imports JAX

    if not (isinstance(values["L"], int) and SETTINGS["dim"].rule.allows(values["dim"])):
        return 0
    last_extent = values["T"] if isinstance(values["T"], int) else None
    return math.prod(shape_of(values["L"], values["dim"], last_extent))


def _given_keys(values: dict[str, Any]) -> set[str]:
    """Return the keys that the user set, on the command line or in a file."""
    hydra_config = HydraConfig.get()
    word_by_key = {
        word.lstrip("+~").partition("=")[0]: word for word in hydra_config.overrides.task
    }
    defaults = default_settings()
    changed = {key for key, value in values.items() if value != defaults.get(key)}
    given = changed.union(word_by_key)

    # A file may also set a key to its default, which `values` does not show.
    config_name = str(hydra_config.job.config_name)
    chosen_files = hydra_config.runtime.choices
    if config_name != MAIN_CONFIG or chosen_files.get("experiment"):
        group_choices = [word for key, word in word_by_key.items() if key in chosen_files]
        given |= keys_set_in_files(config_name, group_choices, values["stage"])
    return given


def _folder_chosen_by_hydra() -> str | None:
    """Return the job's folder within a sweep, or the one that `hydra.run.dir` names, if any."""
    hydra_config = HydraConfig.get()
    if hydra_config.mode == RunMode.MULTIRUN or hydra_config.run.dir != ".":
        return os.path.relpath(hydra_config.runtime.output_dir)
    return None
