import numpy as np

RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.random((14, 2)), np.vstack([RANDOM.random((4, 2)), [[1.4, -0.3]]])


def surface(x):
    return np.sin(4 * x[:, 0]) + x[:, 0] * x[:, 1] ** 2


def slopes_of(x):
    return np.column_stack([4 * np.cos(4 * x[:, 0]) + x[:, 1] ** 2, 2 * x[:, 0] * x[:, 1]])


Y, SLOPES = surface(X), slopes_of(X)
