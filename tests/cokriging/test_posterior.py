"""What the posterior of several outputs offers."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tfield_jax as tj
from tests.cokriging.cases import KERNEL, NUGGET, three_outputs, with_gaps

KEY, NEW = jax.random.key(0), np.array([[0.3, 0.6], [0.32, 0.6], [0.9, 0.1]])
MODEL = tj.CoField(tj.Field(KERNEL, NUGGET), 3, scale=1)


def test_predictions_index_and_broadcast_by_output(fitted):
    prediction = fitted.predict(NEW)
    for one in (prediction["cheap"], prediction[:, 1], fitted["cheap"].predict(NEW)):
        assert_allclose(one.sf(0.2), prediction.sf([9, 0.2])[:, 1])
    assert_allclose(prediction[1:].mean, prediction.mean[1:])
    assert_allclose(prediction[2, 0].sd, prediction.sd[2, 0])
    assert prediction.quantile([[[0.1]], [[0.9]]]).shape == (2, 3, 2)
    assert prediction.sample(KEY, 4).shape == (4, 3, 2)
    assert_allclose(
        prediction.expected_improvement(1)[:, 0], prediction[:, 0].expected_improvement(1)
    )
    assert np.isnan(fitted.predict([[np.nan, 0.5]]).median).all()
    assert fitted.predict(np.zeros((0, 2))).median.shape == (0, 2)
    with pytest.raises(tj.InputError, match="Did you mean 'cheap'"):
        prediction["chaep"]


def test_it_survives_pickle_and_a_file(fitted, tmp_path):
    tj.save(fitted, tmp_path / "all")
    tj.save(fitted["costly"], tmp_path / "one")
    expected = fitted.predict(NEW).quantile(0.9)
    for copy in (pickle.loads(pickle.dumps(fitted)), tj.load(tmp_path / "all")):
        assert (copy.outputs, copy.notes) == (fitted.outputs, fitted.notes)
        assert_allclose(copy.predict(NEW).quantile(0.9), expected, 1e-9)
    assert_allclose(tj.load(tmp_path / "one").predict(NEW).quantile(0.9), expected[:, 0], 1e-9)


def test_a_traced_prediction_finds_the_same_sample_in_float32(fitted):
    x = np.vstack([NEW, fitted.x[25:27]])
    traced = jax.jit(lambda posterior, x: posterior.predict(x).cdf(1.0))(fitted, x)
    assert_allclose(traced, fitted.predict(x).cdf(1.0), atol=1e-3)


@pytest.mark.parametrize("method", ["exact", "spectral"])
def test_draws_have_the_marginals_and_the_matrix_ts_correlations(method):
    x, y = three_outputs(0, 30)
    posterior = MODEL.condition(x, y)
    draws = posterior.simulate(KEY, NEW, draws=1500, method=method)
    pit = posterior.predict(NEW).cdf(draws)
    assert_allclose(np.quantile(pit, [0.1, 0.9], axis=0).T, [[[0.1, 0.9]] * 3] * 3, atol=0.035)
    rows = tj.Field(KERNEL, NUGGET).condition(x, y[:, 0]).predict_joint(NEW).scale_matrix
    rows /= np.outer(*[np.diag(rows) ** 0.5] * 2)
    assert_allclose(
        np.corrcoef(draws.reshape(-1, 9).T), np.kron(rows, posterior.correlation), atol=0.1
    )


@pytest.mark.parametrize("method", ["exact", "spectral"])
def test_draws_of_an_average_follow_its_predictions_in_empty_cells_too(fitted, method):
    x = np.vstack([NEW, fitted.x[25:27]])
    pit = fitted.predict(x).cdf(fitted.simulate(KEY, x, draws=800, method=method))
    assert_allclose(np.mean(np.abs(pit - 0.5) < 0.4, axis=0), 0.8, atol=0.055)


def test_update_and_without_equal_conditioning_afresh():
    x, truth = three_outputs(1)
    y = with_gaps(truth, "nested")
    whole, expected = MODEL.condition(x, y), MODEL.condition(x[2:], y[2:])
    assert_allclose(whole.without([0, 1]).predict(NEW).interval(), expected.predict(NEW).interval())
    assert_allclose(
        expected.update(x[:2], y[:2]).predict(NEW).interval(), whole.predict(NEW).interval()
    )
    y[12, 0] = truth[12, 0]
    filled = whole.update(x[12], {"y0": truth[12, 0]})
    assert_allclose(filled.predict(NEW).interval(), MODEL.condition(x, y).predict(NEW).interval())


def test_leaving_out_in_closed_form_is_close_to_conditioning_again():
    x, y = three_outputs(2, 40)
    posterior = MODEL.condition(x, with_gaps(y, "scattered"))
    rows, cells = tj.validate(posterior)["y1"].cases, tj.validate(posterior["y1"]).cases
    for at in (0, 1, 2):
        again = (
            posterior.without([at]).predict(x[at])["y1"],
            posterior["y1"].without([at]).predict(x[at]),
        )
        for cases, prediction in zip((rows, cells), again, strict=True):
            found = [cases.lower[at], cases.upper[at]]
            assert_allclose(found, np.ravel(prediction.interval()), atol=0.3 * prediction.sd[0])


def test_validation_scores_each_output(pair, fitted):
    x, _, truth = pair
    check, test = tj.validate(fitted), tj.validate(fitted, x[20:], {"costly": truth[20:, 0]})
    assert {name: one.count for name, one in check.items()} == {"costly": 20, "cheap": 60}
    assert list(test) == ["costly"]
    errors = fitted.predict(x[20:]).median[:, 0] - truth[20:, 0]
    assert test.rmse == {"costly": pytest.approx(np.sqrt(np.mean(errors**2)))}
    assert "cheap: 95% intervals covered" in repr(check)
    assert len(check.plot().axes) == 6


def test_a_grid_and_a_picture_hold_every_output(fitted):
    grid = tj.predict_grid(fitted, (3, 2), exceed=1)
    corner = fitted.predict([grid.x[0], grid.y[0]])
    assert_allclose([grid.median_costly[0, 0], grid.median_cheap[0, 0]], corner.median[0])
    assert_allclose(grid.exceedance_cheap[0, 0], corner.sf(1)[0, 1])
    titles = " ".join(axes.get_title("left") + axes.get_ylabel() for axes in fitted.plot(NEW).axes)
    assert "costly" in titles
    assert "cheap" in titles
