import json

import numpy as np
import pandas as pd
import pytest

from tfield_jax.core.errors import InputError
from tfield_jax.models.wishart.spline import ThinPlateSpline


@pytest.fixture(scope="module")
def surface():
    generator = np.random.default_rng(0)
    points = generator.uniform(size=(300, 2))
    truth = np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1])
    return points, truth, truth + 0.1 * generator.normal(size=300)


def test_matches_fields(shared):
    sites = pd.read_csv(shared / "data/swiss_rain/sites.csv")[["x_km", "y_km"]].to_numpy()
    expected = pd.read_csv(shared / "reference/swiss_spline.csv")
    scalars = json.loads((shared / "reference/scalars.json").read_text())["swiss_spline"]
    spline = ThinPlateSpline.fit(sites, expected.mean_log.to_numpy())
    np.testing.assert_allclose(spline(sites), expected.spline, rtol=1e-3)
    assert spline.effective_df == pytest.approx(scalars["effective_df"], rel=0.01)


def test_predicts_between_the_sites_better_than_the_noise(surface):
    points, truth, noisy = surface
    spline = ThinPlateSpline.fit(points[:200], noisy[:200])
    assert np.std(spline(points[200:]) - truth[200:]) < 0.06
    np.testing.assert_allclose(spline(np.tile(points, (20, 1)))[-300:], spline(points))
    assert spline(points[:0]).shape == (0,)


def test_a_value_with_little_weight_is_ignored(surface):
    points, truth, noisy = surface
    weights = np.r_[1e-8, np.ones(299)]
    spline = ThinPlateSpline.fit(points, np.r_[100, noisy[1:]], weights=weights)
    assert spline(points[:1]) == pytest.approx(truth[0], abs=0.1)


def test_units_repeated_sites_and_a_constant_coordinate_do_no_harm(surface):
    points, _, noisy = surface
    points = np.vstack([points[:-1], points[:1]])
    moved = np.column_stack([1e3 * points + 5e6, np.ones(300)])
    expected = ThinPlateSpline.fit(points, noisy)(points)
    np.testing.assert_allclose(ThinPlateSpline.fit(moved, noisy)(moved), expected, atol=1e-5)


def test_too_few_sites_are_refused_with_the_number_needed(surface):
    with pytest.raises(InputError, match="at least 5 sites"):
        ThinPlateSpline.fit(surface[0][:4], surface[1][:4])
