"""The warp that `krige` chooses, and all that must still work on its result."""

import jax
import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax.core.scores import interval_score
from tfield_jax.sklearn import StudentTProcessRegressor

KEY = jax.random.key(0)


def test_skewed_values_get_nearly_the_scores_of_the_true_transform(survey, skewed):
    truth = np.exp(1.2 * survey.new_field + 0.4 * survey.new_noise)

    def score(posterior):
        return interval_score(*posterior.predict(survey.new).interval(), truth, 0.95).mean()

    plain = tj.krige(survey.x, skewed.y, transform=None)
    assert score(skewed) < 1.1 * score(tj.krige(survey.x, skewed.y, transform="log"))
    assert score(skewed) < 0.8 * score(plain)
    assert plain.predict(survey.new).quantile(0.025).min() < 0
    assert skewed.predict(survey.new).quantile(1e-6).min() >= 0
    assert "long tail of high values" in " ".join(skewed.notes)
    assert "--floor none" in " ".join(skewed.notes)


def test_far_from_the_data_a_bound_stays_near_them(skewed):
    far = skewed.predict([[4000.0, 4000.0]])
    assert far.interval()[1] < 5 * skewed.y.max()
    assert far.median < far.mean < far.interval()[1]
    assert 0 < far.sd < 5 * skewed.y.max()


def test_symmetric_values_are_left_as_they_are(survey, level):
    plain = tj.krige(survey.x, level.y, transform=None, local_scale=False)
    ours, theirs = level.predict(survey.new), plain.predict(survey.new)
    assert level.transform is None
    for name in ("loc", "scale", "df", "weights", "median", "mean"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7)
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=1e-4)


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1, 1e6), (-1, 0)])
def test_the_warp_does_not_depend_on_units_or_direction(survey, skewed, factor, shift):
    moved = tj.krige(survey.x, factor * skewed.y + shift).predict(survey.new)
    law = skewed.predict(survey.new)
    gaps = ((moved.median - shift) / factor - law.median) / law.sd
    assert np.abs(gaps).max() < (0.2 if factor < 0 else 1e-4)


@pytest.mark.slow
def test_draws_and_sums_agree_with_the_marginals(survey, skewed):
    new = survey.new[:16]
    draws, law = (
        skewed.simulate(KEY, new, draws=20_000, latent=True),
        skewed.predict(new, latent=True),
    )
    np.testing.assert_allclose(draws.mean(axis=0), law.mean, rtol=0.02)
    np.testing.assert_allclose(draws.std(axis=0), law.sd, rtol=0.06)
    np.testing.assert_allclose(skewed.predict_joint(new, latent=True).median, law.median)

    weights = np.array([np.full(16, 1 / 16), (-1.0) ** np.arange(16)])
    sums, drawn = tj.analysis.linear_functional(skewed, new, weights), draws @ weights.T
    np.testing.assert_allclose(sums.mean, weights @ law.mean, atol=1e-9)
    ends = np.quantile(drawn, [0.025, 0.975], axis=0)
    assert np.all(np.abs(sums.interval() - ends) < 0.12 * drawn.std(axis=0))
    assert sums[1].cdf(ends[1, 1]) == pytest.approx(0.975, abs=0.007)
    area = tj.analysis.area_mean(skewed, new)
    np.testing.assert_allclose(area.interval(), ends[:, 0], rtol=0.02)
    assert np.isfinite([area.loc, area.scale, area.df, area.crps(2.0), area.log_prob(2.0)]).all()


@pytest.mark.slow
def test_a_block_mean_is_arithmetic(survey, skewed):
    blocks = tj.analysis.block_mean(skewed, [[300.0, 300.0], [np.nan, 0]], size=400)
    points = 300 + 100 * (np.indices((4, 4)).reshape(2, -1).T - 1.5)
    means = skewed.simulate(KEY, points, draws=20_000, latent=True).mean(axis=1)
    np.testing.assert_allclose(blocks[0].interval(), np.quantile(means, [0.025, 0.975]), rtol=0.03)
    assert blocks.mean[0] == pytest.approx(means.mean(), rel=0.01)
    assert np.isnan(blocks.mean[1])


@pytest.mark.slow
def test_one_warped_t_offers_what_a_t_does(survey, skewed):
    posterior = tj.krige(survey.x, skewed.y, average=False)
    new = survey.new[0] + np.array([[0.0, 0], [30, 0], [0, 60]])
    joint, law = posterior.predict_joint(new, latent=True), posterior.predict(new, latent=True)
    draws = joint.sample(KEY, 40_000)
    np.testing.assert_allclose(joint.loc, law.median)
    np.testing.assert_allclose(joint.scale_matrix.diagonal(), law.scale**2)
    np.testing.assert_allclose(joint.covariance, np.cov(draws.T), rtol=0.05)
    assert joint.linear([1, 1, 1]).sd == pytest.approx(draws.sum(axis=1).std(), rel=0.03)
    given = joint.conditional([0], [law.quantile(0.9)[0]])
    assert np.all(given.median > joint[1:].median)
    bounded = tj.bounded(posterior, mean=(0, 10)).predict([[4000.0, 4000.0]])
    assert 0 < bounded.mean < 10


def test_the_estimator_follows_skew_too(survey, skewed):
    estimator = StudentTProcessRegressor().fit(survey.x, skewed.y)
    mean, covariance = estimator.predict(survey.new[:16], return_cov=True)
    law = skewed.predict(survey.new[:16])
    np.testing.assert_allclose([mean, covariance.diagonal() ** 0.5], law.moments)
    assert StudentTProcessRegressor(warp=False).fit(survey.x, skewed.y).posterior_.transform is None


@pytest.mark.slow
def test_a_guessed_floor_hides_no_risk(survey):
    """Every run of a safety margin was positive, which does not mean that all parts are safe."""
    posterior = tj.krige(survey.x, survey.field - survey.field.min() + 0.01 + 0.1 * survey.noise**2)
    lifted = tj.krige(survey.x, posterior.y, floor=None)
    risks = [tj.analysis.mean_risk(p, survey.new, below=-0.01) for p in (posterior, lifted)]
    assert risks[0] == pytest.approx(risks[1])
    assert risks[0] > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The interval's width is mostly")
def test_the_risk_of_a_skewed_response_holds():
    from scipy.stats import qmc

    def deflection(p):
        return (1 + p[:, 0]) / ((0.6 + 0.6 * p[:, 1]) * (0.6 + 0.6 * p[:, 2]) ** 3)

    parts = np.random.default_rng(0).uniform(size=(4000, 3))
    truth, held = np.mean(deflection(parts) > 7), 0
    for seed in range(10):
        runs = qmc.LatinHypercube(3, rng=seed).random(25)
        posterior = tj.krige(runs, deflection(runs))
        risk = tj.failure_risk(posterior, parts, above=7, joint_points=128, draws=400)
        held += risk.lower <= truth <= risk.upper
    assert held >= 9
