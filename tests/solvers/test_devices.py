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

JOB = """
import sys

import jax
import numpy as np

import tfield_jax as tj


def answers():
    random = np.random.default_rng(0)
    x, targets = random.random((400, 2)), random.random((30_000, 2))
    y = np.sin(6 * x[:, 0]) + 0.1 * random.normal(size=400)
    kernel = tj.kernels.Exponential(0.3)
    dense = tj.Field(kernel).condition(x, y)
    fitted = tj.fit(tj.Field(kernel, neighbours=20), x, y, starts=1, max_steps=3, standard_errors=False)
    predictions = [
        dense.predict(targets[:1001], tolerance=0),
        dense.predict(targets),
        fitted.posterior.predict(targets[:301]),
    ]
    return np.concatenate([fitted.history, *(np.r_[p.loc, p.scale] for p in predictions)])


if __name__ == "__main__":
    output, devices, *cluster = sys.argv[1:]
    if cluster:
        tj.join_processes(cluster[0], 2, int(cluster[1]))
    assert jax.device_count() == int(devices)
    np.save(output, answers())
"""


@pytest.fixture(scope="module")
def one_device():
    job = {"__name__": "job"}
    exec(JOB, job)
    with pytest.warns(tj.TFieldWarning):  # three steps do not converge
        return job["answers"]()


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


def test_four_devices_give_the_one_device_answer(one_device, start, tmp_path):
    finish(start("-c", JOB, tmp_path / "four.npy", 4, JAX_NUM_CPU_DEVICES="4"))
    np.testing.assert_allclose(np.load(tmp_path / "four.npy"), one_device, rtol=1e-8, atol=1e-9)


def test_two_processes_give_the_one_device_answer(one_device, start, address, tmp_path):
    paths = [tmp_path / f"{rank}.npy" for rank in range(2)]
    finish(*[start("-c", JOB, path, 2, address, rank) for rank, path in enumerate(paths)])
    for path in paths:
        np.testing.assert_allclose(np.load(path), one_device, rtol=1e-8, atol=1e-9)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    x = np.random.default_rng(0).random((30, 2))
    pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "z": np.sin(4 * x[:, 0])}).to_csv(folder / "data.csv")
    flags = ["--coords", "x,y", "--value", "z", "-o", str(folder / "model.tfield")]
    assert main(["fit", str(folder / "data.csv"), "--kernel", "exponential", *flags]) == 0
    return folder / "model.tfield"


def predict_on_two(start, address, *arguments):
    cluster = ["--coordinator", address, "--processes", 2, "--rank"]
    return [start("-m", "tfield_jax", "predict", *arguments, *cluster, rank) for rank in range(2)]


def test_the_command_on_two_processes_writes_the_same_file(model, start, address, tmp_path):
    alone, shared = tmp_path / "alone.csv", tmp_path / "shared.csv"
    processes = predict_on_two(start, address, model, "--grid", "30x20", "-o", shared)
    assert main(["predict", str(model), "--grid", "30x20", "-o", str(alone)]) == 0
    finish(*processes)
    pd.testing.assert_frame_equal(pd.read_csv(shared), pd.read_csv(alone), rtol=1e-8)


def test_a_death_ends_the_other_process_and_leaves_no_output(model, start, address, tmp_path):
    output = tmp_path / "map.csv"
    writer, other = predict_on_two(start, address, model, "--grid", "3000x3000", "-o", output)
    while not any(tmp_path.iterdir()) and writer.poll() is None:
        time.sleep(0.1)
    assert other.poll() is None
    other.kill()
    _, errors = writer.communicate(timeout=120)
    assert writer.returncode != 0
    assert "process" in errors
    assert not output.exists()
