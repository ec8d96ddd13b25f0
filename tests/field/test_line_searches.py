"""Optimisers that search along a line call the loss themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tfield_jax.fitting import loop

BACKTRACKING = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10))


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), BACKTRACKING], ids=["zoom", "backtracking"])
def test_a_line_search_finds_the_bottom_of_a_bowl(optimizer):
    def bowl(position):
        return jnp.sum((position - 3) ** 2)

    with jax.enable_x64():
        state = loop.begin(jnp.zeros(2), optimizer, 20)
        state = loop.advance(bowl, optimizer, state, jnp.array(20), jnp.array(1e-9))
    np.testing.assert_allclose(state.best.position, 3, atol=1e-3)
