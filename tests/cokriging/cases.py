"""Simulated outputs, and patterns of gaps in them."""

import numpy as np

from tfield_jax import kernels

KERNEL, NUGGET = kernels.Matern32(0.3), 0.1


def draw(random, kernel, x, nugget, columns=1):
    matrix = kernel.matrix(x, x) + nugget * np.eye(len(x))
    return np.linalg.cholesky(matrix) @ random.normal(size=(len(x), columns))


def related_pair(seed, rows):
    random = np.random.default_rng(seed)
    x = random.random((rows, 2))
    return x, draw(random, KERNEL, x, NUGGET, 2) @ [[1, 0.95], [0, 0.3]]


def three_outputs(seed, rows=18):
    random = np.random.default_rng(seed)
    x = random.random((rows, 2))
    return x, draw(random, KERNEL, x, NUGGET, 3) @ [[1, 1.5, -0.3], [0, 1, 0.2], [0, 0, 0.3]]


def with_gaps(y, pattern):
    rows, columns = np.indices(y.shape)
    gaps = {
        "complete": rows < 0,
        "nested": rows >= len(y) * np.array([0.5, 1, 0.8])[columns],
        "scattered": (rows + 2 * columns) % 5 == 0,
        "apart": rows % y.shape[1] != columns,
    }
    return np.where(gaps[pattern], np.nan, y)
