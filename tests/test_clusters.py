"""Slurm, shared file systems and accelerators, by mocks and by processes on this machine."""

import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import filelock
import jax
import numpy as np
import pytest

import phi4rg
from phi4rg.cli.launchers import keep_gpus_for_local_jobs, restore_gpus_of_local_job
from phi4rg.engine.hosts import Team, join_team, limit_gpus_to_this_task
from phi4rg.engine.slurm import address_of_first_task, tasks_of_step
from phi4rg.jobs.machine import take_devices
from phi4rg.settings import resources
from phi4rg.settings.resolve import resolve
from phi4rg.store.locks import locked
from phi4rg.store.shared_disks import retry_until_visible
from tests.helpers import (
    DATA,
    ROOT,
    SEED,
    finish,
    free_address,
    run,
    start,
)

QUIET = ("plots=false", "progress=false")
SAMPLE = ("stage=sample", "experiment=smoke", "L=16", f"seed={SEED}", "devices=1", *QUIET)


@pytest.fixture
def srun(tmp_path):
    """Start a task for each list of further words, as srun would."""
    started = []

    def launch(*tasks):
        address = free_address()
        env = dict.fromkeys(("JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"), address)
        for index, words in enumerate(tasks):
            env |= {"SLURM_STEP_NUM_TASKS": str(len(tasks)), "SLURM_PROCID": str(index)}
            started.append(start(*SAMPLE, "out=out", *words, cwd=tmp_path, env=env))
        return started

    yield launch
    for process in started:
        process.kill()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("kappa=0.3", "kappa (0.340301 in process 0, 0.3 in process 1)"),
        ("n=0", "n=0 is not allowed"),
    ],
)
def test_tasks_with_different_settings_all_stop(tmp_path, srun, word, message):
    for task in srun([], [word]):
        assert message in finish(task, 2)
    assert not (tmp_path / "out").exists()


def test_tasks_with_different_blocks_write_one_ensemble_and_end_together(tmp_path, srun, ensemble):
    leader, follower = srun(["n=600"], ["n=600", "block_sites=262144"])
    assert "Verdict" not in finish(follower)
    assert (tmp_path / "out" / "summary.json").exists()
    assert "Verdict" in finish(leader)
    found = phi4rg.load(tmp_path / "out").fields()
    np.testing.assert_allclose(found, ensemble.fields(), atol=1e-4)


@pytest.mark.slow
def test_sigterm_ends_every_task(tmp_path, srun):
    tasks = srun(["n=1e6", "store=none"], ["n=1e6", "store=none"])
    while tasks[0].poll() is None and not (tmp_path / "out" / "run.json").exists():
        time.sleep(0.05)
    for task in tasks[::-1]:
        task.terminate()
    assert [task.wait(30) for task in tasks] == [-signal.SIGTERM] * 2


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_a_task_whose_partner_is_killed_says_so_and_keeps_its_fields(tmp_path, srun, victim):
    tasks = srun(["n=1e6"], ["n=1e6"])
    while tasks[0].poll() is None and not any(tmp_path.glob("out/L16/measurements.zarr/c.1.0")):
        time.sleep(0.05)
    tasks[victim].kill()
    assert f"process {victim} of this run's 2 has ended" in finish(tasks[1 - victim], 2)
    assert len(phi4rg.load(tmp_path / "out").fields()) >= 128


def team_of_threads(count):
    """Join `count` members, each from a thread of its own."""
    address = free_address()
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(lambda index: join_team(count, index, address), range(count)))


def test_all_hear_of_an_error_and_of_a_lost_process():
    def fail_in_the_last(member):
        def work():
            if member.index == 2:
                raise phi4rg.UserError("a fault")

        with pytest.raises(phi4rg.UserError, match="a fault"):
            member.everyone(work)
        member.check_all_are_alive()
        return member.everyone(lambda: member.index)

    leader, survivor, victim = members = team_of_threads(3)
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(fail_in_the_last, members)) == [[0, 1, 2]] * 3
        victim.connections[0].close()
        waiting = threads.submit(survivor.everyone, lambda: None)
        with pytest.raises(phi4rg.UserError, match="process 2 of this run's 3 has ended"):
            leader.everyone(lambda: None)
        with pytest.raises(phi4rg.UserError, match="the same command resumes"):
            waiting.result()
    with pytest.raises(phi4rg.UserError, match="has ended"):
        leader.check_all_are_alive()


@pytest.mark.parametrize("index", [0, 1])
def test_waiting_for_processes_that_never_come_is_not_silent(monkeypatch, capsys, index):
    monkeypatch.setattr("phi4rg.engine.connections._SILENT_SECONDS", -1)
    monkeypatch.setattr("phi4rg.engine.connections.JOINING_SECONDS", 0.3)
    with pytest.raises(phi4rg.UserError, match=r"in vain .* give hosts\.count=1"):
        join_team(2, index, free_address())
    assert capsys.readouterr().err.count("Waiting for") == 1


def test_the_shell_of_an_interactive_srun_runs_alone(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert tasks_of_step() == 4
    monkeypatch.setenv("SLURM_PTY_PORT", "40000")
    step_daemon = mock.Mock(**{"name.return_value": "slurmstepd"})
    for terminal, tasks in (("/dev/pts/1", 1), (None, 4)):  # the latter is an srun typed there
        task = mock.Mock(
            **{"parents.return_value": [step_daemon], "terminal.return_value": terminal}
        )
        monkeypatch.setattr("psutil.Process", mock.Mock(return_value=task))
        assert tasks_of_step() == tasks


@pytest.mark.parametrize(
    ("nodes", "first"),
    [
        ("a1", "a1"),
        ("a1,b2", "a1"),
        ("n[007-009,012],g3", "n007"),
        ("r[1-2]n[03,05]-ib", "r1n03-ib"),
    ],
)
def test_the_tasks_of_an_srun_meet_on_its_first_node(monkeypatch, nodes, first):
    monkeypatch.setenv("SLURM_STEP_NODELIST", nodes)
    assert address_of_first_task().rpartition(":")[0] == first


FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}


@pytest.mark.parametrize(
    ("env", "visible"),
    [
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "1(x4)"}, "all"),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "3"}, "3"),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "2(x2)", "SLURM_LOCALID": "1"}, "2,3"),
        (FOUR | {"SLURM_STEP_TASKS_PER_NODE": "3,1", "SLURM_NODEID": "1"}, "all"),
        ({"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1", "SLURM_LOCALID": "3"}, "all"),
        ({"CUDA_VISIBLE_DEVICES": "0", "SLURM_LOCALID": "3"}, "0"),
        (FOUR | {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_LOCALID": "1"}, "all"),
        (FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, "1"),
    ],
)
def test_each_task_takes_its_own_gpus(env, visible):
    options = {"jax_cuda_visible_devices": "all"}
    with (
        mock.patch.dict(os.environ, env | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}),
        mock.patch("jax.config.update", options.__setitem__),
    ):
        limit_gpus_to_this_task()
    assert options["jax_cuda_visible_devices"] == visible
    assert options.keys() <= jax.config.values.keys()


@pytest.mark.parametrize("of_command", [None, "2,3", ""])
def test_a_local_job_sees_the_gpus_of_its_command(of_command):
    environment = {} if of_command is None else {"CUDA_VISIBLE_DEVICES": of_command}
    with mock.patch.dict(os.environ, environment, clear=True):
        keep_gpus_for_local_jobs()
        os.environ.update(SUBMITIT_EXECUTOR="local", CUDA_VISIBLE_DEVICES="")  # as submitit does
        restore_gpus_of_local_job()
        assert os.environ.get("CUDA_VISIBLE_DEVICES") == of_command


def test_a_file_that_nfs_hides_is_asked_for_again(tmp_path, monkeypatch):
    listed = []
    monkeypatch.setattr(os, "listdir", listed.append)

    def cached_miss():
        if tmp_path not in listed:
            raise phi4rg.UserError("not there")
        return "there"

    assert retry_until_visible(tmp_path / "L8", cached_miss) == "there"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc") or sys.platform != "linux", reason="needs a C compiler")
def test_a_file_system_without_locks_takes_a_run_and_a_model(tmp_path):
    library, folder = tmp_path / "no_locks.so", tmp_path / "lustre"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, DATA / "no_locks.c"], check=True)
    folder.mkdir()
    script = f"""
import fcntl, phi4rg, pytest
with open("probe", "w") as probe, pytest.raises(OSError):
    fcntl.flock(probe, fcntl.LOCK_EX)
phi4rg.set_up_backend(1)
stored = {str(DATA / "format-1/run")!r}
phi4rg.run_stage("export", input=stored, out="a", export={{"format": "hdf5"}})
phi4rg.run_stage("analyze", input="a/fields.h5", out="b", plots=False)
phi4rg.save_model("model", phi4rg.load_model(), 1.0)
"""
    env = os.environ | {"LD_PRELOAD": str(library), "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", script], cwd=folder, env=env, check=True)
    assert len(phi4rg.load(folder / "b").measurements()["m"]) == 6
    assert phi4rg.load_model(folder / "model").kernel.dim == 2


def test_without_locks_a_live_job_keeps_its_folder_and_a_killed_one_loses_it(tmp_path, monkeypatch):
    monkeypatch.setattr("phi4rg.store.locks.LEASE_SECONDS", 1.0)
    monkeypatch.setattr(filelock, "FileLock", mock.Mock(side_effect=OSError(errno.ENOSYS, "")))
    with locked(tmp_path, wait=False):
        claim = (tmp_path / ".lease").read_text()
        with pytest.raises(phi4rg.UserError, match="another live"), locked(tmp_path, wait=False):
            pass
    (tmp_path / ".lease").write_text(left := claim.replace(socket.gethostname(), "another-node"))
    with locked(tmp_path, wait=False):
        assert (tmp_path / ".lease").read_text() != left


def chunk_rows(folder):
    grid = json.loads((folder / "L16/fields.zarr/zarr.json").read_text())["chunk_grid"]
    return grid["configuration"]["chunk_shape"][0]


@pytest.mark.slow
def test_a_run_moves_between_sizes_of_block(tmp_path, ensemble):
    for n, block_sites in ((70, 2**15), (300, 2**13), (600, 2**18)):
        moved = run("sample", tmp_path, "smoke", L=16, n=n, seed=SEED, block_sites=block_sites)
    np.testing.assert_allclose(moved.fields(), ensemble.fields(), atol=1e-4)
    assert chunk_rows(tmp_path) == 2**15 // 256


def test_on_accelerators_every_device_gets_work_and_chunks_stay_small(monkeypatch):
    request, team = resolve({"stage": "cascade"}, []), mock.Mock(index=0)
    identity, out = request.identity, request.out
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    team.everyone.return_value = [(f"node{index}", 1) for index in range(16)]
    devices, shape = take_devices(request, team), (256, 256)
    assert (devices.rows(shape), devices.chunk_rows(shape)) == (32, 4)
    assert (request.identity, request.out) == (identity, out)
    for rows in (32, 256):
        shares = np.array([Team(index, 16).share(512, rows, 4) for index in range(16)])
        assert (shares.sum(1).tolist(), set(shares.sum(0))) == ([32] * 16, {1})


def test_the_default_folder_of_the_first_release_is_found_again():
    stored = json.loads((DATA / "format-1/run/run.json").read_text())["identity"]
    values = {"L": 8, "cascade.root_L": 4, "block_sites": 1024, "model": "joint-2d"}
    assert resolve(values, values).out.name == f"cascade-{phi4rg.settings.request.digest(stored)}"


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job_7/step_0/task_1", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_of_a_job_is_that_of_its_cgroup(tmp_path, monkeypatch, line, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("123000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(line + "\n")
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    assert resources.host_memory() == 123_000_000


def test_the_memory_guard_counts_blocks_and_the_tasks_of_a_node(monkeypatch):
    monkeypatch.setattr(resources, "host_memory", lambda: 4 * 10**9)
    large, team = resolve({"L": 8192, "n": 8}, []), mock.Mock(index=0)
    team.everyone.return_value = [("a", 1), ("b", 1)]
    assert take_devices(large, team).count == 1
    team.everyone.return_value = [("a", 1), ("a", 1)]
    with pytest.raises(phi4rg.UserError, match="for the 2 tasks on this node"):
        take_devices(large, team)
    with pytest.raises(phi4rg.UserError, match="smaller block_sites"):
        take_devices(resolve({"block_sites": 2**28}, []))


def test_a_truncated_entry_of_the_compile_cache_is_written_again(tmp_path):
    script = f"""
import os, jax, phi4rg
phi4rg.set_up_backend(1, {str(tmp_path)!r}, deterministic=True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
assert "--xla_gpu_deterministic_ops=true" in os.environ["XLA_FLAGS"]
assert jax.config.jax_persistent_cache_enable_xla_caches == "none"
jax.jit(jax.lax.sin)(1.0)
"""

    def compile_in_a_new_process():
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr

    compile_in_a_new_process()
    (entry,) = tmp_path.glob("*/jit_sin-*-cache")
    entry.write_bytes(entry.read_bytes()[:50])
    compile_in_a_new_process()
    assert entry.stat().st_size > 100


def test_determinism_cannot_be_asked_of_a_gpu_that_has_started(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with pytest.raises(phi4rg.UserError, match=r"set_up_backend\(deterministic=True\)"):
        take_devices(resolve({"deterministic": True}, []))
