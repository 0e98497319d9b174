"""Sharing out GPUs, cores and memory, with simulated devices and file systems."""

import errno
import fcntl
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import pytest
import torch
from filelock import Timeout

from ensf_lr import InputError
from ensf_lr.app.resources import count_cores, count_slots, gpu_slot, share_of_cores
from ensf_lr.runtime import memory
from ensf_lr.runtime.devices import resolve_device
from ensf_lr.store.locks import lock_at


def test_no_two_running_jobs_share_a_simulated_gpu(tmp_path):
    job = (
        "import pathlib, sys, time; from ensf_lr.app.resources import gpu_slot\n"
        "with gpu_slot(pathlib.Path(sys.argv[1]), 2) as gpu:\n"
        "    start = time.time(); time.sleep(float(sys.argv[2])); print(gpu, start, time.time())"
    )
    commands = [[sys.executable, "-c", job, tmp_path, t] for t in ("1.5", "0.2", "1", "0.3", "0.2")]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    spans = [process.communicate(timeout=100)[0].split() for process in processes]
    assert {gpu for gpu, *_ in spans} == {"cuda:0", "cuda:1"}
    for (gpu, start, end), (other, other_start, other_end) in combinations(spans, 2):
        assert gpu != other or float(end) <= float(other_start) or float(other_end) <= float(start)


def test_jobs_share_the_cores():
    assert [share_of_cores(jobs) for jobs in (1, count_cores(), -1)] == [count_cores(), 1, 1]


def test_a_worker_gets_its_last_gpu_again_if_that_is_free(tmp_path):
    with gpu_slot(tmp_path, 3, "cuda:2") as first, gpu_slot(tmp_path, 3, "cuda:2") as second:
        assert (first, second) == ("cuda:2", "cuda:0")


@pytest.fixture
def three_of_four_gpus(monkeypatch):
    """NVML counts four, of which the runtime can use three."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch._C, "_cuda_getDeviceCount", lambda: 3, raising=False)
    monkeypatch.setattr(torch.cuda, "set_device", lambda index: None)


def test_no_two_processes_are_put_on_one_gpu(three_of_four_gpus, monkeypatch):
    assert [count_slots(device) for device in ("auto", "cuda", "cuda:1")] == [3, 3, 1]
    for name, value in {"RANK": "1", "LOCAL_RANK": "1", "WORLD_SIZE": "2"}.items():
        monkeypatch.setenv(name, value)
    assert [resolve_device(name).index for name in ("auto", "cuda:1")] == [1, 2]
    with pytest.raises(InputError, match="each rank needs its own.*there are 3 GPUs"):
        resolve_device("cuda:2")


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK])
def test_a_folder_is_locked_on_a_file_system_without_locks(tmp_path, monkeypatch, number):
    def refuse(descriptor, operation):
        raise OSError(number, "no locks here")

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="no locks"):
        patch.setattr(fcntl, "flock", refuse)
        first, second = (lock_at(tmp_path / "cluster" / ".lock") for _ in range(2))
    assert Path(first.lock_file).parent == tmp_path
    with first, pytest.raises(Timeout):
        second.acquire(blocking=False)


@pytest.mark.parametrize(
    ("line", "root", "limit", "held"),
    [
        ("0::/slurm/job/step", "", "memory.max", "anon"),
        ("4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_nested_control_group_counts(tmp_path, monkeypatch, line, root, limit, held):
    job = Path(tmp_path, root, "slurm", "job")
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("5000\n")
    (job / "memory.stat").write_text(f"file 3000\n{held} 1000\n")
    (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/other\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available(torch.device("cpu")) == 4000
