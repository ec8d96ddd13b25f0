"""Small things that a data frame brings along."""

import numpy as np
import pandas as pd

import tfield_jax as tj

TABLE = pd.DataFrame(np.random.default_rng(0).random((12, 3)), columns=["a", "b", "level"])


def test_one_row_of_a_frame_goes_by_name():
    posterior = tj.Field("matern32").condition(TABLE[["b", "a"]], TABLE.level)
    assert posterior.predict(TABLE.iloc[3]).loc == posterior.predict(TABLE.iloc[[3]]).loc


def test_without_a_formula_whole_numbers_as_text_stay_numbers():
    field, depth = tj.Field("matern32"), pd.DataFrame({"depth": np.arange(12) % 4})
    found = [
        field.log_marginal_likelihood(TABLE[["a", "b"]], TABLE.level, covariates=column)
        for column in (depth, depth.astype(str))
    ]
    assert found[0] == found[1]
