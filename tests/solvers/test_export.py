"""Each hot path lowers for CUDA, with no call back to the host. No GPU is needed for that."""

import dataclasses

import jax
import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.solvers.tiles.evaluation import project_blocks
from tfield_jax.solvers.tiles.tile import Tile
from tfield_jax.solvers.vecchia.solver import krige_blocks

X = np.random.default_rng(0).random((40, 2))
Y = np.sin(5 * X[:, 0])
DENSE = tj.Field(kernels.Matern32(0.3), 0.05)
SPARSE = dataclasses.replace(DENSE, neighbours=5)


def likelihood_gradient(model, *data):
    model, prepared = model.prepare(*data)
    return jax.value_and_grad(lambda model, data: model.log_evidence(data)), (model, prepared)


def dense_prediction():
    posterior = DENSE.condition(X, Y)
    return lambda targets: posterior.predict(targets).interval(0.9), (np.zeros((5000, 2)),)


def tiled_prediction():
    shapes = [(2,), (2,), (8, 2), (8, 1), (15, 1), (8, 15), (23, 23)]
    tiles = Tile(*(np.ones((3, *shape)) for shape in shapes), degree=4)
    return project_blocks, (DENSE.kernel, tiles, np.ones((3, 2, 64)), np.ones((3, 64, 2)))


def vecchia_prediction():
    system = SPARSE.condition(X, Y).factor.system
    return krige_blocks, (system, np.zeros((3, 20), np.int32), np.ones((3, 4, 2)))


HOT_PATHS = {
    "dense likelihood": lambda: likelihood_gradient(DENSE, X, Y),
    "Vecchia likelihood": lambda: likelihood_gradient(SPARSE, X, Y),
    "dense prediction": dense_prediction,
    "tiled prediction": tiled_prediction,
    "Vecchia prediction": vecchia_prediction,
}


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("name", HOT_PATHS)
def test_it_lowers_for_cuda(name, double):
    function, arguments = HOT_PATHS[name]()
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    with jax.enable_x64(double):
        text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "callback" not in text
    assert "lapack" not in text
    assert ("xf64>" in text) == double
