"""Against R's gstat and nlme, on the Meuse data."""

import json

import numpy as np
import optax
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax import kernels

CASES = {
    "exponential": kernels.Exponential(300.0),
    "spherical": kernels.Spherical(900.0),
    "matern_1p3": kernels.Matern(200 * np.sqrt(2.6), smoothness=1.3),
    "rotated": kernels.Exponential([600.0, 240.0], azimuth=40),
    "drift": kernels.Exponential(300.0),
}


@pytest.mark.parametrize("case", CASES)
def test_kriging_matches_gstat(case, meuse, shared):
    expected = pd.read_csv(shared / "reference/meuse_kriging.csv")
    known, new = (np.sqrt(table.dist) if case == "drift" else None for table in (meuse, expected))
    field = tj.Field(CASES[case], nugget=0.1)
    posterior = field.condition(meuse[["x", "y"]], np.log(meuse.zinc), covariates=known)
    t = posterior.predict(expected, covariates=new)
    np.testing.assert_allclose(t.loc, expected[f"{case}_mean"], rtol=1e-10)
    np.testing.assert_allclose((t.scale / posterior.scale) ** 2, expected[f"{case}_var"], rtol=1e-9)
    assert t.df == len(meuse) - 2 - (case == "drift")


def test_leave_one_out_matches_gstat(meuse, shared):
    expected, y = pd.read_csv(shared / "reference/meuse_leave_one_out.csv"), np.log(meuse.zinc)
    posterior = tj.Field(CASES["exponential"], nugget=0.1).condition(meuse[["x", "y"]], y)
    t = posterior.leave_one_out()
    squares = posterior.scale**2 * posterior.df - (y - expected["mean"]) ** 2 / expected["var"]
    np.testing.assert_allclose(t.loc, expected["mean"], rtol=1e-10)
    np.testing.assert_allclose(t.scale**2 * t.df / squares, expected["var"], rtol=1e-9)


@pytest.mark.parametrize(("optimizer", "tolerance"), [(None, 1e-4), (optax.adam(0.05), 5e-3)])
def test_the_fit_reaches_the_reml_optimum(optimizer, tolerance, meuse, shared):
    expected = json.loads((shared / "reference/scalars.json").read_text())["meuse_reml"]
    result = tj.fit(
        tj.Field("exponential", scale_prior="reference"),
        meuse[["x", "y"]],
        np.log(meuse.zinc),
        covariates=np.sqrt(meuse.dist),
        optimizer=optimizer,
    )
    nugget, coefficients = result.model.nugget, result.posterior.coefficients
    found = {
        "length_scale": result.model.kernel.length_scale,
        "nugget_share": nugget / (1 + nugget),
        "total_sd": result.posterior.scale * np.sqrt(1 + nugget),
        "coefficients": coefficients.loc,
        "standard_errors": coefficients.scale,
    }
    assert result.converged
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], rtol=tolerance, err_msg=name)


def test_krige_beats_the_peers_on_swiss_rainfall(shared):
    train, test = (pd.read_csv(shared / f"data/sic97/{part}.csv") for part in ("train", "test"))
    prediction = tj.krige(train[["x", "y"]], train.rainfall).predict(test)
    assert np.sqrt(np.mean((prediction.median - test.rainfall) ** 2)) < 63.8
