"""Large maps are computed at a few cells, and stay within their tolerance at all."""

import logging

import numpy as np
import pytest
import xarray

import tfield_jax as tj
from tfield_jax.core.lattice import Lattice
from tfield_jax.io.grids.interpolation import Interpolation

AXIS = np.linspace(0, 1, 200)
CELLS = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
SITES = np.random.default_rng(0).random((20, 2))
VALUES = np.sin(5 * SITES[:, 0]) + np.cos(4 * SITES[:, 1]) + 0.2 * np.sin(1e3 * SITES[:, 0])


def interpolated(function, cells=CELLS, sites=SITES[:1]):
    asked = []

    def compute(rows):
        asked.extend(rows)
        return function(cells[rows])[None]

    lattice = Lattice.of(cells)
    layers = Interpolation(lattice, compute, lambda v: np.full(v.shape, 1e-3), sites).layers()
    return layers, len(asked) / len(cells)


def spike(points):
    return np.exp(-np.linalg.norm(points - SITES[0], axis=1) / 0.002)


@pytest.mark.parametrize(
    "function",
    [lambda p: np.sin(6 * p[:, 0]) * p[:, 1], spike, lambda p: np.maximum(p.sum(axis=1) - 0.9, 0)],
    ids=["smooth", "spike at a site", "floor"],
)
def test_few_cells_give_all_in_any_order_and_around_a_hole(function):
    kept = np.linalg.norm(CELLS - 0.7, axis=1) > 0.1
    cells = np.random.default_rng(0).permutation(CELLS[kept])
    (layer,), share = interpolated(function, cells)
    np.testing.assert_allclose(layer, function(cells), atol=1e-3)
    assert share < 0.25


def test_a_floor_stays_exact():
    (layer,), _ = interpolated(lambda p: np.maximum(p.sum(axis=1) - 0.9, 0))
    assert not layer[CELLS.sum(axis=1) < 0.9].any()


def test_ripples_that_the_coarse_lattice_hides_are_caught():
    layers, _ = interpolated(lambda p: np.isin(p[:, 0], AXIS[1:-1:2]) * 1.0)
    assert layers is None


def test_scattered_repeated_or_missing_points_are_no_lattice():
    assert Lattice.of(np.random.default_rng(0).random(CELLS.shape)) is None
    assert Lattice.of(np.vstack([CELLS, CELLS[:1]])) is None
    assert Lattice.of(np.vstack([CELLS[1:], [np.nan, 0]])) is None


@pytest.mark.parametrize(
    ("posterior", "tolerance"),
    [
        (lambda: tj.krige(SITES, np.exp(VALUES)), 1e-2),
        (lambda: tj.krige(SITES, np.maximum(VALUES, 0)), 1e-2),
        (lambda: tj.krige(SITES * 20 + [170, 0], VALUES, lonlat=True), 1e-2),
        (lambda: tj.Field(tj.kernels.Exponential(0.3)).condition(SITES, VALUES), 1e-3),
    ],
    ids=["skewed", "zeros", "date line", "one kernel"],
)
def test_a_map_is_within_its_tolerance_and_says_so(posterior, tolerance, caplog):
    posterior = posterior()
    with caplog.at_level(logging.INFO, "tfield_jax"):
        exact = tj.predict_grid(posterior, (200, 180), exceed=1.0, tolerance=0)
        assert "interpolated" not in caplog.text
        fast = tj.predict_grid(posterior, (200, 180), exceed=1.0)
    assert f"within {tolerance:g} of a prediction's standard error" in caplog.text
    errors = abs(fast - exact)
    scale = xarray.where(exact["upper"] > exact["lower"], exact["sd"], exact["sd"].mean())
    assert (errors.drop_vars("exceedance") / scale).to_dataarray().max() < tolerance
    assert errors["exceedance"].max() < tolerance / 2
    assert fast["lower"].min() >= exact["lower"].min()
    assert 0 <= fast["exceedance"].min() <= fast["exceedance"].max() <= 1
