import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import tfield_jax as tj
from tfield_jax.core.holdout import random_folds

ROWS = 120
FIELD = tj.Field(tj.kernels.Exponential(0.3), nugget=0.05)


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x = generator.uniform(size=(2 * ROWS, 2))
    covariance = np.exp(-cdist(x, x) / 0.3) + 0.05 * np.eye(len(x))
    return x, 5 + np.linalg.cholesky(covariance) @ generator.normal(size=len(x))


@pytest.fixture(scope="module")
def posterior(data):
    return FIELD.condition(data[0][:ROWS], data[1][:ROWS])


def ordinary_kriging(x, y, targets):
    system = np.ones((len(x) + 1, len(x) + 1))
    system[:-1, :-1], system[-1, -1] = np.exp(-cdist(x, x) / 0.3) + 0.05 * np.eye(len(x)), 0
    right = np.vstack([np.exp(-cdist(x, targets) / 0.3), np.ones(len(targets))])
    return y @ np.linalg.solve(system, right)[:-1]


def test_leave_one_out_is_the_default_and_matches_gstat(shared):
    meuse = pd.read_csv(shared / "data/meuse/meuse.csv")
    expected = pd.read_csv(shared / "reference/meuse_leave_one_out.csv")["mean"]
    field = tj.Field(tj.kernels.Exponential(300.0), nugget=0.1, transform="log")
    validation = tj.validate(field.condition(meuse[["x", "y"]], meuse.zinc))
    assert validation.scheme == "leave-one-out"
    assert validation.rmse == pytest.approx(np.mean((meuse.zinc - np.exp(expected)) ** 2) ** 0.5)


def test_each_fold_is_kriged_from_the_others_and_rows_keep_their_order(posterior):
    validation = tj.validate(posterior, scheme="k-fold", folds=4, seed=3)
    np.testing.assert_array_equal(validation.cases.observed, posterior.y)
    held = random_folds(ROWS, 4, 3) == 2
    expected = ordinary_kriging(posterior.x[~held], posterior.y[~held], posterior.x[held])
    np.testing.assert_allclose(validation.cases.median[held], expected, rtol=1e-9)


def test_blocks_are_harder_than_random_folds(posterior):
    random, blocks = (tj.validate(posterior, scheme=name, folds=4) for name in ("k-fold", "blocks"))
    assert blocks.rmse > 1.2 * random.rmse
    assert blocks.crps > random.crps


def test_more_folds_than_rows_leaves_one_out(posterior):
    assert tj.validate(posterior, scheme="blocks", folds=999).crps == tj.validate(posterior).crps


def test_the_true_model_is_about_right_and_a_wrong_one_is_caught(data, posterior):
    x, y = data[0][ROWS:], data[1][ROWS:]
    right = tj.validate(posterior, x, y)
    assert "about right" in right.verdict
    assert stats.kstest(right.cases.pit, "uniform").pvalue > 0.01
    noisier = tj.validate(posterior, x, y + np.random.default_rng(1).normal(size=ROWS))
    assert noisier.verdict.endswith("too narrow")
    assert str(noisier).count("too narrow.") == 1


def test_fitted_rows_in_a_test_set_are_pointed_out(data, posterior):
    with pytest.warns(tj.TFieldWarning, match="20 of the 120 test rows"):
        tj.validate(posterior, data[0][100:220], data[1][100:220])


def test_test_sets_go_by_column_name_and_rows_with_gaps_are_counted(data):
    frame = pd.DataFrame({"a": data[0][:, 0], "b": data[0][:, 1], "y": data[1]})
    frame["c"] = frame.a**2
    train, test = frame[:ROWS], frame[ROWS:].copy()
    posterior = FIELD.condition(train[["a", "b"]], train.y, covariates=train[["c"]])
    whole = tj.validate(posterior, test[["a", "b"]], test.y, covariates=test[["c"]])
    test.iloc[0, 0], test.iloc[1, 2] = np.nan, np.nan
    with pytest.warns(tj.TFieldWarning, match="Left out 2 of"):
        gappy = tj.validate(posterior, test[["c", "b", "a"]], test.y)
    np.testing.assert_allclose(gappy.cases.crps, whole.cases.crps[2:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "kfold"}, "Did you mean 'k-fold'"),
        ({"scheme": "years"}, "Only a WishartField"),
        ({"folds": 1}, "from 2 up"),
        ({"level": 95}, "give 0.95"),
        ({"covariates": [1]}, "Without a test set"),
    ],
)
def test_bad_options_are_refused(posterior, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.validate(posterior, **options)


def test_bad_arguments_are_refused(data, posterior):
    with pytest.raises(tj.InputError, match="needs a posterior"):
        tj.validate(FIELD)
    with pytest.raises(tj.InputError, match="not both"):
        tj.validate(posterior, *data, scheme="blocks")
    with pytest.raises(tj.InputError, match="more folds leave more"):
        tj.validate(FIELD.condition(data[0][:4], data[1][:4]), scheme="k-fold", folds=2)
