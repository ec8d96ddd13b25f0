"""The verdict weighs every level, each third and each quarter, and folds as wide as the gaps."""

import re

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax.analysis.validation import Validation
from tfield_jax.core.gaps import are_clustered, cells_among, gap_folds
from tfield_jax.core.scores import Cases

RANDOM = np.random.default_rng(0)
PLACE, LEVEL, NORMAL = RANDOM.random((2000, 2)), RANDOM.normal(size=2000), RANDOM.normal(size=2000)
LINES = np.array(
    [[east, north] for east in range(0, 1000, 250) for north in range(0, 500, 25)], float
)
HOLES = np.array([[*top, depth] for top in 500 * PLACE[:12] for depth in range(0, 60, 2)])


def verdict(errors, level=LEVEL):
    cases = Cases.of(tj.StudentT(np.inf, level), level + errors, 0.95).at(PLACE[: len(level)])
    return Validation("test", "", 0.95, cases).verdict


@pytest.mark.parametrize(
    ("errors", "finding"),
    [
        (0.62 * RANDOM.standard_t(3, 2000), "50% intervals covered 6.%: too wide"),
        (NORMAL * np.where(LEVEL > 0.43, 1.25, 0.85), "highest third .* too narrow"),
        (NORMAL * np.where((PLACE > 0.5).all(1), 1.35, 0.85), r"around \(0.7.*, 0.7.* too narrow"),
        (0.93 * NORMAL + 0.3, "lay below the median: too low"),
        (np.r_[40, NORMAL[1:]], "far outside its interval"),
    ],
)
def test_faults_that_the_overall_coverage_hides_are_named(errors, finding):
    assert re.fullmatch(f"95% intervals covered 9.%, but .*{finding}.*", verdict(errors))
    assert "about right" not in verdict(errors)


def test_a_right_model_is_seldom_accused():
    draws = np.random.default_rng(1).normal(size=(200, 150))
    assert np.mean(["about right" in verdict(errors, LEVEL[:150]) for errors in draws]) > 0.88


@pytest.mark.parametrize("points", [LINES, HOLES], ids=["lines", "holes"])
def test_folds_lie_as_far_from_the_data_as_the_cells_do(points):
    cells = cells_among(points)
    assert are_clustered(points, cells)
    _, of_cells, of_held_out = gap_folds(points, cells, 10)
    assert 0.8 < of_held_out / of_cells < 1.6


@pytest.mark.parametrize("points", [PLACE[:100], PLACE[:50, :1], PLACE[:50, :1] * [1, 2]])
def test_scattered_rows_are_left_out_singly(points):
    assert not are_clustered(points, cells_among(points))


@pytest.mark.slow
def test_the_default_check_does_not_flatter_survey_lines():
    kernel, new = tj.kernels.Matern52(150.0), PLACE[:300] * [750, 475]
    places = np.vstack([LINES, new])
    root = np.linalg.cholesky(kernel.matrix(places, places) + 1e-4 * np.eye(len(places)))
    y, truth = np.split(root @ NORMAL[: len(places)], [len(LINES)])
    posterior = tj.Field(kernel, 1e-4).condition(LINES, y)
    check, actual = tj.validate(posterior), tj.validate(posterior, new, truth).rmse
    assert "to mimic the map's cells" in check.description
    assert tj.validate(posterior, scheme="leave-one-out").rmse < actual / 5
    assert actual / 2 < check.rmse < 2 * actual


@pytest.mark.slow
def test_meuse_zinc_is_only_right_with_its_warp(shared):
    meuse = pd.read_csv(shared / "data/meuse/meuse.csv")
    plain = tj.krige(meuse[["x", "y"]], meuse.zinc, transform=None, local_scale=False)
    assert "about right" not in tj.validate(plain).verdict
    assert "about right" in tj.validate(tj.krige(meuse[["x", "y"]], meuse.zinc)).verdict
