"""Virtual devices and real processes. Each needs a new interpreter; all talk on loopback alone."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax.cli import main
from tfield_jax.solvers.tiles import evaluation

JOB = """
import sys

import jax
import numpy as np

import tfield_jax as tj
from tfield_jax.cli import main


def answers():
    random = np.random.default_rng(0)
    x, targets = random.random((400, 2)), random.random((20_000, 2))
    y = np.sin(6 * x[:, 0]) + 0.1 * random.normal(size=400)
    sparse = tj.Field(tj.kernels.Exponential(0.3), neighbours=20)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(lambda field: field.log_marginal_likelihood(x, y)))
        value, gradient = jax.device_get(both(sparse))
    dense = tj.Field(sparse.kernel).condition(x, y)
    predictions = [
        dense.predict(targets[:251], tolerance=0),
        dense.predict(targets),
        sparse.condition(x, y).predict(targets[:61]),
    ]
    numbers = [value, gradient.nugget, *(np.r_[p.loc, p.scale] for p in predictions)]
    return np.hstack(numbers)


if __name__ == "__main__":
    output, devices, *command = sys.argv[1:]
    assert not command or main(command) == 0
    assert jax.device_count() == int(devices)
    np.save(output, answers())
"""
IMPATIENT = """
import runpy

from tfield_jax.solvers import devices

devices.SECONDS_OF_SILENCE = 8
runpy.run_module("tfield_jax", run_name="__main__")
"""


@pytest.fixture(scope="module")
def one_device():
    job = {"__name__": "job"}
    exec(JOB, job)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluation, "CHECKED", 10**9)  # the host's tiles in float64, as devices' are
        return job["answers"]()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    x, path = np.random.default_rng(0).random((400, 2)), tmp_path_factory.mktemp("m") / "m.tfield"
    tj.save(tj.Field(tj.kernels.Exponential(0.3)).condition(x, np.sin(4 * x[:, 0])), path)
    return str(path)


@pytest.fixture
def start():
    """Starts Python processes, and ends those that outlive the test."""
    started = []

    def run(*arguments, **variables):
        command = [sys.executable, *map(str, arguments)]
        environment = {**os.environ, "JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1", **variables}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=environment, **pipes))
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def address():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{listener.getsockname()[1]}"


def finish(*processes):
    for process in processes:
        _, errors = process.communicate(timeout=240)
        assert process.returncode == 0, errors


@pytest.mark.slow
def test_four_devices_give_the_one_device_answer(one_device, start, tmp_path):
    finish(start("-c", JOB, tmp_path / "four.npy", 4, JAX_NUM_CPU_DEVICES="4"))
    np.testing.assert_allclose(np.load(tmp_path / "four.npy"), one_device, rtol=1e-8, atol=1e-9)


def cluster(address, rank):
    return ["--coordinator", address, "--processes", 2, "--rank", rank]


@pytest.mark.slow
def test_two_processes_give_the_one_device_answer(one_device, model, start, address, tmp_path):
    """Each runs the command, which joins them, and then goes on in Python."""
    command = ["predict", model, "--grid", "16x15", "-o"]
    alone, shared, *arrays = (tmp_path / name for name in ("a.csv", "b.csv", "0.npy", "1.npy"))
    processes = [
        start("-c", JOB, path, 2, *command, shared, *cluster(address, rank))
        for rank, path in enumerate(arrays)
    ]
    assert main([*command, str(alone)]) == 0
    finish(*processes)
    pd.testing.assert_frame_equal(pd.read_csv(shared), pd.read_csv(alone), rtol=1e-8)
    for path in arrays:
        np.testing.assert_allclose(np.load(path), one_device, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
def test_a_death_ends_the_other_process_and_leaves_no_output(model, start, address, tmp_path):
    output, targets = tmp_path / "map.csv", ["--grid", "3000x3000", "--tolerance", 0]
    command = ["-c", IMPATIENT, "predict", model, *targets, "-o", output]
    writer, other = (start(*command, *cluster(address, rank)) for rank in range(2))
    while not any(tmp_path.iterdir()) and writer.poll() is None:
        time.sleep(0.1)
    assert other.poll() is None
    other.kill()
    _, errors = writer.communicate(timeout=120)
    assert writer.returncode != 0
    assert "process" in errors
    assert not output.exists()
