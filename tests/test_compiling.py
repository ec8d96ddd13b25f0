import jax
import numpy as np
import pytest

from tfield_jax.numerics import dispatch


@pytest.mark.parametrize("options", [dispatch._QUICK_OPTIONS, {"xla_no_such_option": True}])
def test_a_quickly_compiled_program_runs_anywhere_whatever_options_xla_has(options, monkeypatch):
    monkeypatch.setattr(dispatch, "_QUICK_OPTIONS", options)
    monkeypatch.setattr(dispatch, "_takes_quick_options", dispatch._takes_quick_options.__wrapped__)
    square = dispatch.quickly_compiled(lambda x: x * x)
    assert square(np.float32(3)) == 9
    assert jax.jit(jax.grad(square))(3.0) == 6
