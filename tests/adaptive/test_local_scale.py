"""Intervals that follow the ground, and draws that agree with them."""

import jax
import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax.models.field.adaptation import Choices
from tfield_jax.models.field.local_scale import Residuals, Smoothing, choose_smoothing

ROWS = 250
KERNEL = tj.kernels.Exponential(0.1)


def simulated(seed, roughness):
    random = np.random.default_rng(seed)
    x = random.random((ROWS + 600, 2))
    root = np.linalg.cholesky(KERNEL.matrix(x, x) + 0.05 * np.eye(len(x)))
    y = np.exp(roughness * np.tanh(8 * x[:, 0] - 4)) * (root @ random.normal(size=len(x)))
    return x[:ROWS], y[:ROWS], x[ROWS:], y[ROWS:]


def smoothing_of(posterior):
    residuals = Residuals.of(posterior.kriging, posterior.data)
    return choose_smoothing(residuals, posterior.data.points, float(posterior.df))


@pytest.fixture(scope="module")
def plain():
    return tj.Field(KERNEL, 0.05).condition(*simulated(0, 1)[:2])


@pytest.fixture(scope="module")
def local(plain):
    return plain.adapted(Choices(smoothing=smoothing_of(plain)))


def test_intervals_hold_on_smooth_and_on_rough_ground(plain, local):
    _, _, new, truth = simulated(0, 1)
    for side in (new[:, 0] < 0.35, new[:, 0] > 0.65):
        assert 0.9 < tj.validate(local, new[side], truth[side]).coverage < 0.995
    assert "about right" not in tj.validate(plain).verdict
    assert not any(check.fault for check in tj.validate(local).checks)


def test_a_stationary_field_keeps_one_scale():
    fields = (tj.Field(KERNEL, 0.05).condition(*simulated(seed, 0)[:2]) for seed in range(20))
    assert sum(smoothing_of(field) is not None for field in fields) <= 3


@pytest.mark.parametrize("neighbours", [None, ROWS])
def test_no_row_judges_itself(neighbours):
    """Its neighbours' residuals would grow with a row's own, and excuse it."""
    x, y, _, _ = simulated(0, 0)
    field, choices = (
        tj.Field(KERNEL, 0.05, neighbours=neighbours),
        Choices(smoothing=Smoothing(2, 1e-6, 6, 1)),
    )

    def own_scale(values):
        posterior = field.condition(x[:20], values).adapted(choices)
        _, weighted, precision = posterior.kriging.precision_parts()
        size = np.abs(weighted / np.sqrt(precision)).mean()
        return posterior.adaptation.spreads_left_out[0] * size

    assert own_scale(y[:20] + 30 * np.eye(20)[0]) == pytest.approx(own_scale(y[:20]), rel=1e-3)


@pytest.mark.parametrize("method", ["exact", "spectral"])
def test_draws_agree_with_the_local_intervals(local, method):
    new = np.array([[0.1, 0.5], [0.5, 0.5], [0.9, 0.5]])
    draws, law = (
        local.simulate(jax.random.key(0), new, draws=1600, method=method),
        local.predict(new),
    )
    assert law.scale[2] > 3 * law.scale[0]
    np.testing.assert_allclose(np.mean(draws < law.quantile(0.9), axis=0), 0.9, atol=0.03)
    np.testing.assert_allclose(local.predict_joint(new).interval(), law.interval())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"neighbours": 10}])
def test_krige_finds_it_unless_told_not_to(options):
    x, y, _, _ = simulated(0, 1)
    ends = np.array([[0.1, 0.5], [0.9, 0.5]])
    on, off = (
        tj.krige(x, y, kernel="exponential", average=False, local_scale=choice, **options)
        for choice in (True, False)
    )
    assert np.divide(*on.predict(ends).sd) < 0.4 < 0.6 < np.divide(*off.predict(ends).sd)
    assert "harder to predict in some places" in " ".join(on.notes)
