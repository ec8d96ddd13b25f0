"""The cache of compiled programs mends itself, and has a bound."""

import os
import subprocess
import sys

import pytest

from tfield_jax.cli import compile_cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cache's place follows XDG")

COMPILE = """
from tfield_jax.cli import process, run_log
process.prepare()
import jax
with run_log.recording("tfield", quiet=True):
    print(jax.jit(lambda x: 2 * x)(3))
"""


def test_a_cut_off_entry_is_replaced_without_a_word(tmp_path):
    def sizes():
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        environment["XDG_CACHE_HOME"] = str(tmp_path)
        command = [sys.executable, "-c", COMPILE]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert (done.stdout.strip(), "Warning" in done.stderr) == ("6", False)
        return {entry: entry.stat().st_size for entry in (tmp_path / "tfield-jax").iterdir()}

    [entry] = sizes()
    entry.write_bytes(entry.read_bytes()[:100])
    assert sizes().get(entry) != 100


def test_the_entries_used_longest_ago_make_room(tmp_path, monkeypatch):
    (folder := tmp_path / "tfield-jax").mkdir()
    for age in range(5):
        (folder / str(age)).write_bytes(bytes(100))
        os.utime(folder / str(age), (1e9 - age,) * 2)
    monkeypatch.setattr(compile_cache, "MOST_BYTES", 250)
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    compile_cache.keep_compiled_code()
    assert sorted(entry.name for entry in folder.iterdir()) == ["0", "1"]
