"""Longitude and latitude with further coordinates, and GeoPandas points."""

import geopandas as gpd
import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern

import tfield_jax as tj
from tfield_jax.core.geometry import Frame

KERNEL = tj.kernels.Matern32([150.0, 150.0, 12.0])


def places(rows):
    return rows[["lon", "lat", "days"]].to_numpy()


def in_space(x):
    lon, lat = np.radians(x[:, :2].T)
    globe = 6371 * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.column_stack([globe.T / 150, x[:, 2] / 12])


def test_time_adds_to_the_chord(samples):
    x, y = places(samples), samples.v.to_numpy()
    field = tj.Field(KERNEL, 0.1, trend="zero", lonlat=True)
    matrix = Matern(nu=1.5)(in_space(x))
    expected = matrix[40:, :40] @ np.linalg.solve(matrix[:40, :40] + 0.1 * np.eye(40), y[:40])
    np.testing.assert_allclose(field.condition(x[:40], y[:40]).predict(x[40:]).loc, expected)
    turned = (x + np.array([168, 0, 0]) + 180) % [360, np.inf, np.inf] - 180  # over the date line
    across = field.condition(turned[:40], y[:40]).predict(turned[40:])
    np.testing.assert_allclose(across.loc, expected, atol=1e-8)
    near = tj.Field(KERNEL, 0.1, trend="zero", lonlat=True, neighbours=40).condition(x[:40], y[:40])
    np.testing.assert_allclose(near.predict(x[40:]).loc, expected, atol=1e-8)


def test_the_frame_keeps_further_coordinates_and_their_extent(samples):
    x = np.column_stack([places(samples), 1e15 * samples.dist])
    frame = Frame.around(x, lonlat=True)
    np.testing.assert_allclose(frame.restore(frame.embed(x)), x)
    np.testing.assert_allclose(frame.extent(frame.embed(x))[2:], np.ptp(x[:, 2:], axis=0))
    assert frame.extent(frame.embed(x))[:2].max() < 300


def test_a_trend_is_linear_in_time_too(samples):
    field = tj.Field(KERNEL, 1.0, trend="linear", lonlat=True)
    posterior = field.condition(
        samples[["lon", "lat", "time"]], samples.days / 2 + samples.dist / 99
    )
    assert posterior.data.term_names == ("intercept", "east", "north", "time")
    assert posterior.coefficients.loc[3] == pytest.approx(0.5, abs=1e-3)


def test_kernels_that_do_not_suit_the_globe_are_refused(samples):
    for kernel, message in [
        (tj.kernels.Matern32([1.0, 2.0]), "one per coordinate"),
        (tj.kernels.Spherical(), "the globe takes 3"),
        (tj.kernels.Matern32([1.0, 2.0, 3.0], dip=5), "in one unit"),
    ]:
        with pytest.raises(tj.InputError, match=message):
            tj.Field(kernel, lonlat=True).condition(places(samples), samples.v)
    assert tj.Field("matern32", lonlat=True).condition(places(samples), samples.v).parameters[
        "length_scale"
    ].shape == (3,)


def test_a_map_at_one_time_is_tiled_and_simulated():
    random = np.random.default_rng(0)
    x = random.uniform([10, 50, 0], [20, 56, 30], (700, 3))
    posterior = tj.Field(KERNEL, 0.1, lonlat=True).condition(x, np.sin(x).sum(axis=1))
    cells = random.uniform([10, 50, 9], [20, 56, 9], (20_000, 3))
    assert posterior.factor.has_shortcut(posterior.targets(cells).points, 1e-3)
    tiled, exact = posterior.predict(cells), posterior.predict(cells[:500], tolerance=0)
    assert 0 < np.max(np.abs(tiled.loc[:500] - exact.loc) / exact.scale) < 1e-3
    draws = posterior.simulate(jax.random.key(0), cells[:50], draws=400, method="spectral")
    assert np.std((draws - exact.loc[:50]) / exact.scale[:50]) == pytest.approx(1, abs=0.05)


def test_traced_places_give_the_same_answer(samples, x64):
    x, y, field = places(samples), samples.v.to_numpy(), tj.Field(KERNEL, lonlat=True)

    def predict(x):
        return field.condition(x[:40], y[:40]).predict(x[40:]).loc

    np.testing.assert_allclose(jax.jit(predict)(x), predict(x), atol=1e-8)


@pytest.mark.parametrize("average", [True, False])
def test_krige_is_blind_to_the_unit_of_time(samples, average):
    y = np.sin(samples.lon) + np.sin(samples.days / 8) + samples.dist / 30
    days, seconds = (
        tj.krige(places(samples) * [1, 1, unit], y, lonlat=True, average=average)
        for unit in (1, 86400)
    )
    ratio = seconds.parameters["length_scale"] / days.parameters["length_scale"]
    np.testing.assert_allclose(ratio, [1, 1, 86400], rtol=0.02)
    checks = [tj.validate(each, scheme="gaps", folds=3).rmse for each in (days, seconds)]
    assert checks[0] == pytest.approx(checks[1], rel=0.02)
    assert checks[0] < y.std() / 2


@pytest.fixture(scope="module")
def points(samples):
    shapes = gpd.points_from_xy(samples.lon, samples.lat)
    return gpd.GeoDataFrame(samples[["v", "soil"]], geometry=shapes, crs=4326)


def test_a_geographic_system_is_lonlat(samples, points):
    kernel = tj.kernels.Matern32(150.0)
    posterior = tj.Field(kernel).condition(points.geometry, points.v)
    plain = tj.Field(kernel, lonlat=True).condition(samples[["lon", "lat"]], samples.v)
    assert (posterior.schema.lonlat, posterior.schema.crs) == (True, "EPSG:4326")
    for fitted in (posterior, plain):
        for targets in (points, points.to_crs(32633).geometry, samples):
            np.testing.assert_allclose(fitted.predict(targets).loc, plain.predict(samples).loc)


def test_targets_are_brought_into_the_system_of_a_saved_model(points, tmp_path, caplog):
    metres = points.to_crs(32633)
    posterior = tj.krige(metres, "v", covariates="soil", average=False)
    tj.save(posterior, tmp_path / "model")
    with caplog.at_level("INFO", "tfield_jax"):
        found = tj.load(tmp_path / "model").predict(points.assign(x=0, y=0))
    np.testing.assert_allclose(found.median, posterior.predict(metres).median, atol=1e-6)
    assert "from WGS 84 into the model's WGS 84 / UTM zone 33N" in caplog.text
    assert (posterior.schema.lonlat, posterior.schema.crs) == (False, "EPSG:32633")


def test_doubtful_points_are_not_taken_in_silence(points):
    metres, field = points.to_crs(32633), tj.Field(tj.kernels.Matern32(1e5))
    with pytest.raises(tj.InputError, match="Polygon in row 0"):
        field.condition(metres.buffer(1), points.v)
    with pytest.raises(tj.InputError, match="leave lonlat off"):
        tj.krige(metres, "v", lonlat=True)
    unnamed = field.condition(points.get_coordinates(), points.v)
    with pytest.warns(tj.TFieldWarning, match="named no system"):
        unnamed.predict(points.geometry)
    gappy = metres.geometry.mask(points.index == 2)
    assert np.isnan(field.condition(metres, points.v).predict(gappy).loc).sum() == 1


def test_points_with_heights_have_three_coordinates(samples):
    x = samples[["lon", "lat", "dist"]].to_numpy()
    shapes = gpd.GeoSeries(gpd.points_from_xy(*x.T))
    posterior = tj.Field("matern32").condition(shapes, samples.v)
    assert cdist(posterior.x, x).diagonal().max() == 0
    np.testing.assert_allclose(posterior.predict(shapes).loc, posterior.predict(x).loc)
    with pytest.raises(tj.InputError, match="'z'"):
        posterior.predict(shapes.force_2d())
