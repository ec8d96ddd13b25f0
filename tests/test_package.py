import subprocess
import sys

import tfield_jax as tj

SCRIPT = """
import sys
import numpy as np
import tfield_jax as tj

assert "jax" not in sys.modules
import jax

before = dict(jax.config.values)
tj.krige, tj.fit, tj.fit_many, tj.WishartField, tj.KnotField, tj.StudentT
heavy = {"pandas", "xarray", "matplotlib", "sklearn", "tfield_jax.io", "tfield_jax.cli"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""


def test_the_models_load_no_heavy_library_and_change_no_setting():
    finished = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_every_exported_name_is_documented():
    for module in (tj, tj.analysis, tj.kernels, tj.transforms):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
