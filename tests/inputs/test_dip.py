import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import tfield_jax as tj
from bench.design_problems import hartmann3
from bench.inputs import boreholes
from tfield_jax.kernels import Matern32
from tfield_jax.kernels.radial import rotation
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.layers import with_layers

angles = st.floats(-180, 180)


@given(angles, angles, angles)
def test_the_angles_are_euler_angles(azimuth, dip, twist):
    turned = Rotation.from_euler("ZYZ", [90 - azimuth, dip, -twist], degrees=True)
    np.testing.assert_allclose(
        rotation(azimuth, dip, twist), turned.as_matrix() * [1, -1, 1], atol=1e-12
    )


def test_layers_fall_towards_the_azimuth():
    kernel = Matern32([100.0, 50.0, 1.0], azimuth=90, dip=30)
    steps = np.array([[100 * 0.75**0.5, 0, -50], [0, 50, 0], [0.5, 0, 0.75**0.5]])
    np.testing.assert_allclose(kernel.matrix(np.zeros((1, 3)), steps), Matern32().profile(1.0))
    with pytest.raises(tj.InputError, match="three length-scales"):
        Matern32([2.0, 1.0], azimuth=0, dip=10)


@given(st.lists(st.floats(-2, 2), min_size=8, max_size=8), st.booleans())
def test_candidates_in_layers_are_the_kernels_that_they_name(numbers, anisotropic):
    normal, stretch, tilt = np.split(np.array(numbers), [3, 6])
    plain = Candidates.for_extent([Matern32()], np.ones(3), lonlat=False)
    layered = plain.in_layers(normal + np.array([0, 0, 2.5]), [3.0, 1.0], np.ones(3))
    kernel = dataclasses.replace(
        layered, stretch=stretch, tilt=tilt, anisotropic=np.array(1.0 * anisotropic)
    )
    scaling = kernel.scaling(3)
    np.testing.assert_allclose(kernel.resolved(0).steepness(3), scaling @ scaling.T, atol=1e-9)


def pilot(x, y):
    with tj.precision("float64"):
        data = tj.Field("matern32").prepare(x, y)[1]
        return with_layers(Candidates.for_extent([Matern32()], data.extent, lonlat=False), data)


def test_level_layers_and_a_simulator_are_left_as_they_are():
    x = np.random.default_rng(0).random((80, 3))
    assert pilot(x, hartmann3(x)).layers is None
    assert pilot(x, (1 + x[:, 0]) ** 3 / (1 + x[:, 1:]).prod(axis=1)).layers is None
    assert pilot(*boreholes(6, dip=0, azimuth=0, seed=0)[:2]).layers is None


@pytest.mark.parametrize(
    ("holes", "dip", "azimuth"), [(6, 15, 250), pytest.param(12, 10, 90, marks=pytest.mark.slow)]
)
def test_krige_finds_dipping_layers(holes, dip, azimuth, tmp_path):
    x, y, new, truth, least = boreholes(holes, dip, azimuth, seed=1)
    posterior = tj.krige(x, y)
    assert posterior.parameters["dip"] == pytest.approx(dip, abs=1.5)
    assert posterior.parameters["azimuth"] == pytest.approx(azimuth, abs=6)
    assert "layers that dip" in posterior.notes[0]
    tj.save(posterior, tmp_path / "model")
    assert tj.validate(tj.load(tmp_path / "model"), new, truth).rmse < 1.2 * least
