"""Dry years, low outliers and historical floods."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import tfield_jax as tj
from tfield_jax.models.wishart.censored_normal import CensoredNormal
from tfield_jax.models.wishart.low_outliers import low_outliers, rank_chances

GEV = stats.genextreme(-0.1, 45, 14)
YEARS = np.arange(1990, 2010)


def as_fitted(x, values, **options):
    model, network = tj.WishartField().prepare(x, values, **options)
    return model.posterior_after_fit(network, None)


def with_value(values, value):
    values = values.copy()
    values[3, 5] = value
    return values


def test_the_censored_normal_is_at_scipys_maximum_of_the_likelihood():
    values = np.random.default_rng(0).normal(0.3, 1.2, 2000)
    side = 1 * (values > 1.5) - (values < 0)
    data = stats.CensoredData(
        values[side == 0], left=0 * values[side < 0], right=1.5 + 0 * values[side > 0]
    )
    found = CensoredNormal.of(values.clip(0, 1.5)[:, None], np.ones((2000, 1), bool), side[:, None])
    estimates = found.pivot + found.offset / found.slope, 1 / found.slope
    np.testing.assert_allclose(np.ravel(estimates), stats.norm.fit(data), atol=2e-3)


def test_the_low_outlier_test_keeps_its_level_and_is_not_masked():
    values = np.random.default_rng(0).normal(size=(30, 3000))
    rates = np.mean(rank_chances(np.sort(values, axis=0))[:4] < 0.05, axis=1)
    np.testing.assert_allclose(rates, 0.05, atol=0.012)
    record = np.append([-9, -8, -8.5, -7], stats.norm.ppf(np.arange(0.5, 30) / 30))[:, None]
    assert np.flatnonzero(low_outliers(record, np.ones((34, 1), bool))).tolist() == [0, 1, 2, 3]
    assert not low_outliers(np.ones((20, 1)), np.ones((20, 1), bool)).any()


def test_a_zero_and_a_low_outlier_are_named_and_count_alike(net):
    with pytest.warns(tj.TFieldWarning, match="0 at site 5 in year 1993"):
        dry = as_fitted(net.x, with_value(net.rain, 0), years=YEARS)
    low = as_fitted(net.x, with_value(net.rain, 0.01), years=YEARS)
    notes = tj.WishartField().condition(net.x, with_value(net.rain, 0.01), years=YEARS).notes
    assert any("low outliers" in note and "site 5 in year 1993" in note for note in notes)
    assert dry.transform.log
    levels = [tj.return_levels(p, 100).level for p in (dry, low, as_fitted(net.x, net.rain))]
    np.testing.assert_allclose(levels[0], levels[1])
    np.testing.assert_allclose(np.delete(levels[0] / levels[2], 5), 1, atol=0.02)
    for posterior in (dry, low):
        recorded = posterior.predict(year=1993).median
        np.testing.assert_allclose(recorded, posterior.values[3], atol=1e-9)
    assert len(tj.validate(dry).cases.observed) == net.rain.size - 1


def test_history_narrows_the_interval_and_is_not_taken_for_measurements():
    years, threshold, old = GEV.rvs(330, random_state=2), GEV.isf(0.05), np.arange(330) < 300
    below = old & (years < threshold)
    short, known, passed = (
        tj.return_levels(posterior, 50)
        for posterior in (
            as_fitted(None, years[~old]),
            as_fitted(None, np.where(below, threshold, years), censored=below),
            as_fitted(None, np.where(old, threshold, years), censored=below, exceeded=old & ~below),
        )
    )
    for found in (known, passed):
        assert found.level == pytest.approx(GEV.isf(0.02), rel=0.12)
        assert found.upper - found.lower < 0.6 * (short.upper - short.lower)


def test_with_known_parameters_a_limit_gives_the_exact_posterior_and_spares_other_gauges():
    values = np.random.default_rng(0).normal(10, 2, (40, 2))
    below = (values < 11) & [True, False]
    model = tj.WishartField(nugget=1e6, df=np.inf, scale=2e-3, mean_ratio=1e4, transform=None)
    posterior = model.condition([0, 1], np.where(below, 11, values), censored=below)
    exact = values[~below[:, 0], 0]

    def loss(mean):
        return -stats.norm.logpdf(exact, mean, 2).sum() - below.sum() * stats.norm.logcdf(
            11, mean, 2
        )

    found, plain = (tj.return_levels(p, 20) for p in (posterior, model.condition([0, 1], values)))
    assert found.median[0] == pytest.approx(optimize.minimize_scalar(loss).x + 3.29, abs=0.05)
    assert found.upper[0] - found.lower[0] > 1.1 * (plain.upper[0] - plain.lower[0])
    assert found.upper[1] == pytest.approx(plain.upper[1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The maximum is 0")
def test_traced_values_are_censored_as_plain_ones_are(net):
    values = with_value(net.rain, 0)
    values[7, 2], above = 0.01, values > np.quantile(values, 0.98)

    def levels(values):
        found = tj.return_levels(as_fitted(net.x, values, exceeded=above), 100)
        return found.level + found.upper

    with jax.enable_x64():
        found, change = jax.jit(lambda v: jax.jvp(levels, (v,), (v,)))(values)
    np.testing.assert_allclose(found, levels(values), rtol=1e-6)
    np.testing.assert_allclose(change, found, rtol=1e-6)  # levels scale with the data


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        (lambda all: {"censored": all[1:]}, r"censored has shape \(19, 12\)"),
        (lambda all: {"exceeded": 2 * all}, "True or False"),
        (lambda all: {"censored": all, "exceeded": all}, "both"),
        (lambda all: {"censored": all | True}, "where values has a gap"),
    ],
)
def test_bad_marks_are_refused(net, marks, message):
    with pytest.raises(tj.InputError, match=message):
        tj.WishartField().condition(net.x, net.gappy, **marks(~np.isnan(net.gappy)))


def test_a_gauge_with_limits_alone_stays_below_them(net):
    below = np.broadcast_to(np.arange(12) == 0, net.rain.shape)
    posterior = as_fitted(net.x, np.where(below, 60, net.rain), censored=below)
    assert tj.return_levels(posterior, 10).level[0] < 60
