"""Real processes, which bind to the loopback address and talk to nothing else."""

import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main

ROOT = Path(__file__).parents[2]
SCRIPT = Path(__file__).with_name("workloads.py")
SIMULATE = ["-m", "bioreactor_jax", "simulate", "am2", "--method", "sde", "--dt", "0.01", "--no-report"]


@pytest.fixture
def coordinator():
    # Gloo listens on the address of the host's name, whatever the coordinator's is.
    if {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)} - {"127.0.0.1", "::1"}:
        pytest.skip("the host's name is not the loopback address")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def running(*commands):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": ROOT}
    processes = [subprocess.Popen([sys.executable, *map(str, command)], **pipes) for command in commands]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def ended(process, status, seconds=900):
    output = process.communicate(timeout=seconds)[0]
    assert process.returncode == status, output
    return output


def member(coordinator, number, *options):
    return [*SIMULATE, "--coordinator", coordinator, "--processes", 2, "--process", number, *options]


def wait_for(path, processes):
    deadline = time.monotonic() + 300
    while not path.exists():
        assert time.monotonic() < deadline and all(process.poll() is None for process in processes)
        time.sleep(0.05)


@pytest.mark.slow
def test_results_do_not_depend_on_the_layout(coordinator, tmp_path):
    def command(name, **settings):
        return ["-c", f"import runpy; runpy.run_path({str(SCRIPT)!r})", tmp_path / name, json.dumps(settings)]

    cluster = {"coordinator": coordinator, "processes": 2}
    for commands in (
        [command("one", cores=1), command("five", cores=5)],
        [command("leader", cores=1, process=0, **cluster), command("other", cores=2, process=1, **cluster)],
    ):
        with running(*commands) as processes:
            for process in processes:
                ended(process, 0)
    expected = np.load(tmp_path / "one.npz")
    for name in ("five", "leader", "other"):
        for key, values in np.load(tmp_path / f"{name}.npz").items():
            np.testing.assert_allclose(values, expected[key], rtol=0 if "paths" in key else 1e-12, err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("lost", [0, 1])
def test_a_lost_process_is_an_error_and_the_ensemble_resumes_alone(coordinator, tmp_path, lost):
    size = ["--paths", 70_000, "--until", 8, "--every", 0.5]
    options = [*size, "--checkpoint", tmp_path / "saved.npz", "--out", tmp_path / "resumed"]
    with running(*(member(coordinator, number, *options) for number in range(2))) as processes:
        wait_for(tmp_path / "saved.npz", processes)
        processes[lost].kill()
        output = processes[1 - lost].communicate(timeout=20)[0]
    # When the leader is lost, JAX's own abort may come first.
    assert processes[1 - lost].returncode in ((1,) if lost else (1, -signal.SIGABRT))
    assert "was lost" in output or (not lost and "another task died" in output)
    assert not (tmp_path / "resumed").exists()
    for own in (options, [*size, "--out", tmp_path / "unbroken"]):
        assert main([*SIMULATE[2:], *map(str, own)]) == 0
    resumed, unbroken = (
        np.loadtxt(tmp_path / n / "states.csv", delimiter=",", skiprows=1) for n in ("resumed", "unbroken")
    )
    np.testing.assert_allclose(resumed, unbroken, rtol=1e-12)


@pytest.mark.slow
def test_a_frozen_process_is_an_error(coordinator, tmp_path):
    options = ["--until", 1000, "--paths", 70_000, "--checkpoint", tmp_path / "saved.npz", "--out", tmp_path]
    with running(*(member(coordinator, number, *options) for number in range(2))) as processes:
        wait_for(tmp_path / "saved.npz", processes)
        processes[1].send_signal(signal.SIGSTOP)
        assert "heartbeats" in ended(processes[0], -signal.SIGABRT, 90)


@pytest.mark.slow
def test_processes_that_differ_are_refused(coordinator, tmp_path):
    options = ["--until", 1, "--paths", 10_000, "--out", tmp_path / "out"]
    with running(*(member(coordinator, number, *options, "--seed", number) for number in range(2))) as processes:
        assert "asked for different things" in ended(processes[0], 2) + processes[1].communicate(timeout=20)[0]
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_slurm_numbers_the_processes_and_the_leader_writes(coordinator, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    command = [*SIMULATE, "--until", 1, "--paths", 10_000, "--coordinator", coordinator, "--out"]
    monkeypatch.setenv("SLURM_PROCID", "0")
    with running([*command, tmp_path / "leader"]) as [leader]:
        monkeypatch.setenv("SLURM_PROCID", "1")
        with running([*command, tmp_path / "other"]) as [other]:
            assert "Wrote" in ended(leader, 0) and "Wrote" not in ended(other, 0)
    assert [path.name for path in tmp_path.iterdir()] == ["leader"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"processes": 2, "process": 0}, "needs a coordinator"),
        ({"coordinator": "127.0.0.1:29500", "processes": 2}, "which of them this is"),
        ({"coordinator": "127.0.0.1:29500", "processes": 2, "process": 2}, "counted from zero"),
        ({"coordinator": "127.0.0.1", "processes": 2, "process": 0}, "must be HOST:PORT"),
        ({"cores": 0}, "whole number above zero"),
    ],
)
def test_bad_layouts(settings, message):
    with pytest.raises(bj.InputError, match=message):
        bj.configure(**{"cores": 2} | settings)


def test_a_port_that_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(bj.InputError, match="a port that is free"):
        bj.configure(cores=2, coordinator=f"127.0.0.1:{taken.getsockname()[1]}", processes=2, process=0)
