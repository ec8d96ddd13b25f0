"""Zeros, floors, ceilings, detection limits and known errors."""

import jax
import numpy as np
import pytest
from scipy import stats

import tfield_jax as tj
from tfield_jax.models.field import censoring


def test_stand_ins_give_the_posterior_of_rejection_sampling():
    x, y = np.array([[0.0], [0.3], [0.5], [0.6], [1.0]]), np.array([0.4, 0.0, 0.0, 0.0, 1.0])
    side = np.array([0, -1, -1, -1, 0], np.int32)
    field = tj.Field(
        tj.kernels.Matern32(0.4), 0.05, trend="zero", scale=1.3, scale_prior="reference"
    )
    with jax.enable_x64():
        data = censoring.first_stand_ins(field, field.prepare(x, y)[1].with_readings(side=side))
        ours = field.posterior_given(censoring.with_stand_ins(field, data)).predict([[0.4]])
    places = np.vstack([x[[0, 4, 1, 2, 3]], [[0.4]]])
    joint = 1.3**2 * (field.kernel.matrix(places, places) + 0.05 * np.eye(6))
    gain = np.linalg.solve(joint[:2, :2], joint[:2, 2:]).T
    draws = np.random.default_rng(0).multivariate_normal(
        gain @ y[[0, 4]], joint[2:, 2:] - gain @ joint[:2, 2:], 1_000_000
    )
    kept = draws[(draws[:, :3] < 0).all(axis=1), 3]
    assert ours.loc[0] == pytest.approx(kept.mean(), abs=0.03)
    assert ours.scale[0] == pytest.approx(kept.std(), rel=0.07)  # the method is not exact


def test_known_errors_and_a_known_scale_give_the_gaussian_likelihood(survey):
    field = tj.Field(tj.kernels.Matern32(300.0), 0.01, trend="zero", scale=1.5)
    errors = np.linspace(0.1, 0.5, len(survey.x))
    with jax.enable_x64():
        data = field.prepare(survey.x, survey.field)[1].with_readings(error_sd=errors)
        evidence = field.log_evidence(data)
    correlation = field.kernel.matrix(survey.x, survey.x) + 0.01 * np.eye(len(errors))
    oracle = stats.multivariate_normal(cov=1.5**2 * correlation + np.diag(errors**2))
    assert evidence == pytest.approx(oracle.logpdf(survey.field), rel=1e-10)


@pytest.mark.slow
def test_zeros_get_a_chance_of_their_own(survey):
    def rain(field, noise):
        return np.maximum(2 * field + 1 + 0.3 * noise, 0) ** 1.5

    posterior = tj.krige(survey.x, rain(survey.field, survey.noise))
    law, dry = posterior.predict(survey.new), rain(survey.new_field, survey.new_noise) == 0
    assert np.mean((law.mass(0) - dry) ** 2) < 0.25 * dry.var()
    assert law.mass(0).mean() == pytest.approx(dry.mean(), abs=0.05)
    draws = posterior.simulate(jax.random.key(0), survey.new[:16], draws=20_000)
    np.testing.assert_allclose(np.mean(draws == 0, axis=0), law.mass(0)[:16], atol=0.015)
    assert draws.min() == 0
    assert tj.analysis.mean_risk(posterior, survey.new, below=0) == 0
    assert "about right" in tj.validate(posterior).verdict


@pytest.mark.slow
def test_a_detection_limit_does_not_bias_the_clean_ground(survey):
    values = np.exp(1.5 * survey.field + 0.3 * survey.noise)
    limit, truth = np.quantile(values, 1 / 3), np.exp(1.5 * survey.new_field)
    reported, clean = np.maximum(values, limit), truth < limit

    def bias(**options):
        median = tj.krige(survey.x, reported, transform="log", **options).predict(survey.new).median
        return np.median((median / truth)[clean])

    assert 0.7 < bias(censored=values < limit) < 1.4 < 1.8 < bias()


@pytest.mark.slow
def test_a_ceiling_holds_in_the_mode_search_too(survey):
    values = np.minimum(90 + 10 * survey.field + survey.noise, 100)
    law = tj.krige(survey.x, values, ceiling=100, floor=None, average=False).predict(survey.new)
    full = 90 + 10 * survey.new_field + survey.new_noise >= 100
    assert law.quantile(1).max() == 100
    assert np.mean((law.mass(100) - full) ** 2) < 0.3 * full.var()


@pytest.mark.slow
def test_known_errors_count_in_the_datas_units(survey):
    errors = np.linspace(0.02, 0.6, len(survey.x))
    values = survey.field + errors * survey.noise
    one, other = (
        tj.krige(survey.x, unit * values, error_sd=unit * errors).predict(survey.x, latent=True)
        for unit in (1, 1000)
    )
    np.testing.assert_allclose(other.interval(), 1000 * np.array(one.interval()), atol=1e-2)
    assert np.all(one.sd < 1.5 * errors + 0.02)
    assert np.mean(np.abs(one.median - survey.field) < 2 * one.sd) > 0.85
    with pytest.warns(tj.TFieldWarning, match="as error_sd"):
        tj.krige(survey.x, values, error_variances=errors**2, transform=None)


def test_a_dry_day_is_dry_everywhere(survey, tmp_path):
    with pytest.warns(tj.TFieldWarning, match="0 in every row"):
        tj.save(tj.krige(survey.x, np.zeros(len(survey.x))), tmp_path / "dry.tfield")
    law = tj.load(tmp_path / "dry.tfield").predict(survey.new)
    np.testing.assert_allclose([*law.interval(), *law.moments, law.log_prob(0)], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"floor": 9}, r"in row \d+, beyond the floor of 9"),
        ({"ceiling": 11}, "beyond the ceiling of 11"),
        ({"floor": 2, "ceiling": 1}, "must lie below the ceiling"),
        ({"floor": "zero"}, "The floor is a number"),
        ({"censored": np.arange(60)}, "censored is 2 in row 2"),
        ({"censored": np.ones(60)}, "only limits"),
        ({"censored": [True]}, "one value for each of 60 rows"),
        ({"error_sd": -1}, "error_sd is -1 in row 0"),
        ({"error_sd": 1, "error_variances": np.ones(60)}, "not both"),
    ],
)
def test_bad_options_are_refused_by_name(survey, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.krige(survey.x, 10 + 2 * survey.field, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:y is .* in row")
@pytest.mark.parametrize("kind", ["presence", "two wet gauges", "all alike but one"])
def test_values_with_hardly_any_levels_give_sane_answers(survey, kind):
    values = {
        "presence": 1.0 * (survey.field > 0),
        "two wet gauges": np.r_[5, 2.0, np.zeros(58)],
        "all alike but one": np.r_[2, np.ones(59)],
    }[kind]
    posterior = tj.krige(survey.x, values)
    assert posterior.predict(survey.new).interval()[1].max() < 5 * values.max()
    assert np.isfinite(tj.validate(posterior).interval_score)
    if kind == "two wet gauges":
        assert posterior.without([0, 1]).predict(survey.new).median.max() == 0
