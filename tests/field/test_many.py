import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj

pytestmark = pytest.mark.filterwarnings("ignore:.*(upper|lower) limit")
FIELD = tj.Field("matern32", transform="log", scale_prior="reference")


@pytest.fixture(scope="module")
def wafers(sample):
    """Seventy fields, which is two chunks and a part, on shared sites. One has gaps."""
    x, rng = sample[0], np.random.default_rng(0)
    root = np.linalg.cholesky(tj.kernels.Matern32(0.25).matrix(x, x) + 0.05 * np.eye(len(x)))
    y = np.exp(rng.standard_normal((70, len(x))) @ root.T)
    y[69, :3] = np.nan
    return pd.DataFrame(x, columns=["east", "north"]), y


@pytest.fixture(scope="module")
def result(wafers):
    return tj.fit_many(FIELD, *wafers)


@pytest.mark.filterwarnings("ignore:Left out 3 of 30 rows")
@pytest.mark.parametrize("index", [0, 40, 69])
def test_each_field_gets_the_fit_it_would_alone(index, wafers, result, sample):
    (x, y), targets = wafers, sample[2]
    alone = tj.fit(FIELD, x, y[index])
    assert result.converged[index]
    assert result.log_marginal_likelihood[index] == pytest.approx(
        alone.log_marginal_likelihood, abs=2e-3
    )
    together = result.posterior.predict(targets).quantile(0.9)[index]
    np.testing.assert_allclose(together, result.posterior[index].predict(targets).quantile(0.9))
    np.testing.assert_allclose(together, alone.posterior.predict(targets).quantile(0.9), rtol=0.02)


def test_targets_go_by_name_or_come_per_field(result, sample):
    targets = sample[2]
    expected = result.posterior.predict(targets).median
    swapped = pd.DataFrame({"north": targets[:, 1], "east": targets[:, 0]})
    np.testing.assert_array_equal(result.posterior.predict(swapped).median, expected)
    own = np.tile(targets, (70, 1, 1))
    np.testing.assert_array_equal(result.posterior.predict(own).median, expected)


@pytest.mark.parametrize(
    ("values", "message"),
    [(2.0, "is constant"), (np.nan, "complete rows are needed"), (-1.0, "is -1 in row 0")],
)
def test_a_bad_field_is_named(values, message, wafers):
    x, y = wafers[0], wafers[1].copy()
    y[33] = values
    with pytest.raises(tj.InputError, match=f"Field 33: .*{message}"):
        tj.fit_many(FIELD, x, y)


def test_mismatched_shapes_are_quoted(wafers):
    x, y = wafers
    with pytest.raises(tj.InputError, match=r"x has shape \(29, 2\), but needs \(30, 2\)"):
        tj.fit_many(FIELD, x[1:], y)
