import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tfield_jax as tj
from tfield_jax.analysis.validation import Validation
from tfield_jax.analysis.validation.verdict import judge_coverage
from tfield_jax.core.holdout import random_folds, spatial_blocks
from tfield_jax.core.scores import Cases, interval_score, pinball
from tfield_jax.distributions import StudentT, StudentTMixture


def test_cases_hold_the_distributions_own_scores():
    observed, law = np.array([-1.0, 0.3, 4.0]), stats.t(6, 1, 2)
    cases = Cases.of(StudentT(6.0, 1.0, 2.0), observed, 0.9)
    np.testing.assert_allclose(cases.pit, law.cdf(observed))
    np.testing.assert_allclose(cases.log_density, law.logpdf(observed))
    np.testing.assert_allclose([cases.lower[0], cases.upper[0]], law.interval(0.9))


def test_right_predictions_of_counts_get_a_flat_pit_and_a_fair_verdict():
    counts = np.random.default_rng(0).poisson(0.4, size=3000)
    link = StudentTMixture([1.0], np.inf, np.full((1, 3000), np.log(0.4)), 1e-6)
    cases = Cases.of(tj.families.Poisson().observed(link, np.ones(3000), True), counts, 0.8, seed=1)
    assert stats.kstest(cases.pit, "uniform").pvalue > 0.01
    validation = Validation("test", "", 0.8, cases, discrete=True)
    assert validation.coverage > 0.9
    assert "about right" in validation.verdict


@given(st.floats(-5, 5), st.floats(0.01, 5), st.floats(-20, 20), st.floats(0.1, 0.99))
def test_the_interval_score_is_the_sum_of_its_ends_quantile_scores(lower, width, value, level):
    tail = (1 - level) / 2
    ends = pinball(lower, value, tail) + pinball(lower + width, value, 1 - tail)
    assert interval_score(lower, lower + width, value, level) == pytest.approx(ends / tail)


@pytest.mark.parametrize(
    ("covered", "count", "level", "judgement"),
    [
        (81, 100, 0.95, "too narrow"),
        (200, 200, 0.95, "too wide"),
        (94_000, 100_000, 0.95, "about right"),
        (9800, 10_000, 0.99, "too narrow"),
        (8, 10, 0.95, "about right, as far as 10 values can tell"),
    ],
)
def test_a_fault_must_matter_and_be_beyond_chance(covered, count, level, judgement):
    assert judge_coverage(covered, count, level) == judgement


def test_the_verdict_is_a_plain_sentence():
    observed = np.r_[np.zeros(81), np.full(19, 9.0)]
    validation = Validation("test", "", 0.95, Cases.of(StudentT(9.0, 0.0, 1.0), observed, 0.95))
    assert validation.verdict == "95% intervals covered 81%: too narrow"
    assert validation.rmse == pytest.approx(9 * 0.19**0.5)
    assert validation.log_score == pytest.approx(-stats.t.logpdf(observed, 9).mean())
    assert validation.pit_histogram(2).tolist() == [0, 100]


@given(st.integers(12, 200), st.integers(2, 12))
def test_folds_are_balanced_and_blocks_do_not_overlap(count, folds):
    points = np.random.default_rng(count).uniform(size=(count, 2))
    blocks = spatial_blocks(points, folds)
    for fold in (blocks, random_folds(count, folds, 0)):
        assert np.ptp(np.bincount(fold, minlength=folds)) <= 1
    for block in range(folds):
        own = points[blocks == block]
        in_its_box = np.all((points >= own.min(axis=0)) & (points <= own.max(axis=0)), axis=1)
        assert np.all(blocks[in_its_box] == block)
