import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"
# Tests run each program once on small data, so machine code that is quick to make serves best.
QUICK_COMPILING = [
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
]
MOST_MAPPINGS = 30_000  # Linux ends a process at 65,530, and each compiled program takes dozens


def xla_takes(*flags):
    """XLA ends the process at a flag that its version lacks, so another process tries them."""
    command = [sys.executable, "-c", "import jax; jax.devices('cpu')"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags)}
    return (
        subprocess.run(command, env=environment, capture_output=True, check=False).returncode == 0
    )


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """A worker for each CPU. Where psutil is installed, xdist takes two hyperthreads for one."""
    if hasattr(os, "sched_getaffinity") and "PYTEST_XDIST_AUTO_NUM_WORKERS" not in os.environ:
        return len(os.sched_getaffinity(0))
    return None


def pytest_configure(config):
    """Compiling is most of the suite's time, so workers and subprocesses share a fresh cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="tfield-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    if "XLA_FLAGS" not in os.environ:
        known = (
            QUICK_COMPILING if xla_takes(*QUICK_COMPILING) else filter(xla_takes, QUICK_COMPILING)
        )
        os.environ["XLA_FLAGS"] = " ".join(known)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"
    os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "false")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # tracing makes many objects for the collector to search


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > MOST_MAPPINGS:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and real data that sits beside the checkout."""
    if not SHARED.is_dir():
        reason = "needs the reference data in ../shared"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture
def x64():
    """What a user does before calling jit or grad in double precision."""
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised():
    """Good machine code, for a test that spends longer in running its programs than making them."""
    import jax

    from tfield_jax.numerics import dispatch

    usual = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    dispatch._block_of_normals.clear_cache()  # the one program that most tests share
    yield
    jax.config.update("jax_disable_most_optimizations", usual)
