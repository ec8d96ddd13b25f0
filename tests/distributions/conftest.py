import functools

import jax
import pytest


@pytest.fixture
def jit(x64):
    """`jax.jit` in float64, unoptimised: these functions run once, so compiling is all the cost."""
    return functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
