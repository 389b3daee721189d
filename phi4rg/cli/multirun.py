"""Before the first job of a multirun starts: check every job, and give each its folder.

Hydra numbers the jobs in the order of the command, and would name their folders so. Here a job's
number is only looked up in a list of folders, which `jobs/sweep_folders.py` matches by settings.
"""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import InterpolationResolutionError

from phi4rg.cli.job import join_team_of, set_up_process, settings_of_job
from phi4rg.cli.launchers import keep_gpus_for_local_jobs
from phi4rg.engine.slurm import tasks_of_step
from phi4rg.jobs.sweep_jobs import SweepJob
from phi4rg.settings.validation import check_values

_RESOLVER = "phi4rg_job_folder"
_FOLDER_OF_JOB = f"${{{_RESOLVER}:${{hydra.job.num}}}}"
# The words that make Hydra call `SweepPlanner`, and then take the folders that it has chosen.
PLANNING_WORD = f"+hydra.callbacks.phi4rg._target_={__name__}.SweepPlanner"
FOLDER_WORD = f"hydra.sweep.subdir='{_FOLDER_OF_JOB}'"


class SweepRefused(BaseException):
    """Carries its cause past Hydra, which only warns of an ordinary exception in a callback."""


class SweepPlanner(Callback):
    """The callback by which Hydra shows a multirun before it launches anything."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Plan the sweep, or raise `SweepRefused`."""
        keep_gpus_for_local_jobs()
        try:
            folders = _plan(config) if _can_be_planned(config) else None
        except Exception as error:
            raise SweepRefused from error

        def folder_of(number: int) -> str:
            return folders[number] if folders else str(number)

        # A launcher hands the resolvers on to its workers.
        OmegaConf.register_new_resolver(_RESOLVER, folder_of, replace=True)


def _can_be_planned(config: DictConfig) -> bool:
    """An optimizer chooses its jobs as it goes, and with `chdir` each has paths of its own."""
    is_a_grid = config.hydra.sweeper._target_.endswith(BasicSweeper.__name__)
    return is_a_grid and not config.hydra.job.chdir


def _plan(config: DictConfig) -> list[str] | None:
    """Return the folder of each job within that of the sweep, or None to leave that to Hydra."""
    sweep_section: Any = OmegaConf.to_container(config.hydra.sweep, resolve=False)
    try:
        jobs = list(_jobs_of(config, user_names_folders=sweep_section["subdir"] != _FOLDER_OF_JOB))
    except InterpolationResolutionError:
        return None  # a setting refers to something that only the running job knows
    finally:
        HydraConfig.instance().cfg = None

    launcher = config.hydra.launcher._target_
    runs_here = launcher.endswith("BasicLauncher")
    is_one_of_several_tasks = runs_here and tasks_of_step() > 1
    if not is_one_of_several_tasks:  # which must first join the others, as in `run_job`
        _check_values_of(jobs)
    set_up_process(jobs[0].values)
    if "submitit" in launcher:
        _leave_accelerators_to_the_jobs()

    from phi4rg.engine.hosts import Team
    from phi4rg.jobs.sweep_folders import place_jobs

    team = join_team_of(jobs[0].values) if runs_here else Team()
    on_this_machine = runs_here and team.count == 1
    folder = Path(config.hydra.sweep.dir)
    return team.leader(lambda: place_jobs(jobs, folder, on_this_machine=on_this_machine))


def _check_values_of(jobs: Sequence[SweepJob]) -> None:
    for job in jobs:
        with job.named_in_errors():
            check_values(job.values)


def _leave_accelerators_to_the_jobs() -> None:
    """Check the jobs on the CPU. A login node may have no accelerator, and a TPU has one user."""
    import jax

    jax.config.update("jax_platforms", "cpu")


def _words_of_each_job(config: DictConfig) -> list[list[str]]:
    """Return the KEY=VALUE words of each job, in the order in which Hydra numbers them."""
    in_file = config.hydra.sweeper.params or {}
    typed: Any = OmegaConf.to_container(config.hydra.overrides.task, resolve=False)
    words = [*(f"{key}={values}" for key, values in in_file.items()), *typed]
    parser = OverridesParser.create(config_loader=GlobalHydra.instance().config_loader())
    (only_batch,) = BasicSweeper.split_arguments(parser.parse_overrides(words), None)
    return only_batch


def _jobs_of(config: DictConfig, *, user_names_folders: bool) -> Iterator[SweepJob]:
    """Compose each job as its launcher will."""
    words_by_job = _words_of_each_job(config)
    common_words = set(words_by_job[0]).intersection(*words_by_job)
    for number, words in enumerate(words_by_job):
        job_config = GlobalHydra.instance().config_loader().load_sweep_config(config, words)
        with open_dict(job_config):
            job_config.hydra.job.num = job_config.hydra.job.id = number
        HydraConfig.instance().set_config(job_config)
        keys = [str(key) for key in job_config if key != "hydra"]
        values, given = settings_of_job(OmegaConf.masked_copy(job_config, keys))
        if values["out"] is None and user_names_folders:
            sweep = job_config.hydra.sweep
            values["out"] = os.path.join(sweep.dir, str(sweep.subdir))
        swept_words = [word for word in words if word not in common_words]
        yield SweepJob(values, given, label=" ".join(swept_words or words))
