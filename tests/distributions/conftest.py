import jax
import pytest


@pytest.fixture
def jit(x64):
    """`jax.jit` in float64."""
    return jax.jit
