"""What all slices share: a persistent field, smooths and random intercepts."""

import jax
import numpy as np
import pytest
from scipy import interpolate, stats

import tfield_jax as tj
from tfield_jax.core.search_space import SearchSpace

KEY, TARGETS = jax.random.key(0), np.array([[1.0, 2], [5, 5], [9, 3]])
SHARED = {
    "persistent_kernel": tj.kernels.Matern32(2.0),
    "persistent_scale": 0.8,
    "formula": "s(depth, k=6) + (1|boat)",
    "term_scales": {"s(depth)": 0.7, "(1|boat)": 0.4},
    "coefficients": [0.5, 0.01],
}


@pytest.fixture(scope="module")
def tows(rows):
    return rows.assign(boat=np.random.default_rng(0).choice(["Ada", "Bo", "Cy", "007"], len(rows)))


@pytest.fixture(scope="module", params=[{}, {"autocorrelation": 0.7, "variance_correction": True}])
def gaussian(request, tows, make, dense):
    """A Gaussian model with its data, and their mean and covariance written out in full."""
    model = make(tj.families.Normal(0.3), df=np.inf, **SHARED, **request.param)
    x, time = tows[["x", "y"]].to_numpy(), tows.year.to_numpy()
    [y] = model.simulate(KEY, x, time, covariates=tows)
    model, data = model.prepare(x, y, time, covariates=tows)
    across = model.persistent_kernel.matrix(x, model.knots)
    lasting = across @ np.linalg.solve(model.persistent_kernel.matrix(*[model.knots] * 2), across.T)
    lasting += model.variance_correction * np.diag(1 - np.diag(lasting))
    wiggles, boat = data.samples.random[:, :4], tows.boat.to_numpy()
    covariance = dense(model, model.knots, x, time, np.unique(time)) + 0.8**2 * lasting
    covariance += 0.7**2 * wiggles @ wiggles.T + 0.4**2 * (boat[:, None] == boat)
    return model, y, 0.5 + 0.01 * tows.depth.to_numpy(), covariance + 0.09 * np.eye(len(y))


def test_the_likelihood_is_the_dense_normal_density(gaussian, tows):
    model, y, mean, covariance = gaussian
    found = model.log_marginal_likelihood(tows[["x", "y"]], y, tows.year, covariates=tows)
    assert found == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(y), abs=1e-7)


def test_held_out_rows_are_predicted_and_drawn_as_by_kriging(gaussian, tows):
    model, y, mean, covariance = gaussian
    posterior = model.condition(tows[["x", "y"]], y, tows.year, covariates=tows).without(range(6))
    weights = np.linalg.solve(covariance[6:, 6:], covariance[6:, :6]).T
    centre = mean[:6] + weights @ (y - mean)[6:]
    spread = covariance[:6, :6] - weights @ covariance[6:, :6]
    law, sd = posterior.predict(tows[:6]), np.sqrt(np.diag(spread))
    np.testing.assert_allclose([law.mean, law.sd], [centre, sd], rtol=1e-7)
    draws = posterior.simulate(KEY, tows[:6], draws=6000)
    np.testing.assert_allclose((draws.mean(axis=0) - centre) / sd, 0, atol=0.05)
    np.testing.assert_allclose((np.cov(draws.T) - spread) / np.outer(sd, sd), 0, atol=0.06)


def test_fitted_coefficients_add_the_error_of_universal_kriging(gaussian, tows):
    model, y, _, covariance = gaussian
    model, data = model.prepare(tows[["x", "y"]], y, tows.year, covariates=tows)
    design, data = data.samples.design, data.select(np.arange(6, len(y)))
    model, data = model.for_search(data, SearchSpace.of(model, model.units(data)), {}, False)
    weights = np.linalg.solve(covariance[6:, 6:], covariance[6:, :6]).T
    left = design[:6] - weights @ design[6:]
    errors = np.linalg.inv(design[6:].T @ np.linalg.solve(covariance[6:, 6:], design[6:]))
    spread = covariance[:6, :6] - weights @ covariance[6:, :6] + left @ errors @ left.T
    found = model.posterior_given(data).predict(tows[:6], tows.year[:6]).sd
    np.testing.assert_allclose(found**2, np.diag(spread), rtol=1e-5)


def test_the_joint_density_integrates_to_the_likelihood(tows, make, x64):
    options = SHARED | {"knots": 2, "df": np.inf}
    model, x, time = make(tj.families.Normal(0.3), **options), tows[["x", "y"]], tows.year > 2007
    model, data = model.prepare(x, tows.x, time, covariates=tows)

    def density(effects):
        return model.log_joint(data, effects[:4].reshape(2, 2), shared_effects=effects[4:])

    zeros = np.zeros(4 + data.samples.random.shape[1] + 2)
    slope, bend = jax.jit(lambda at: (jax.grad(density)(at), -jax.hessian(density)(at)))(zeros)
    gain = slope @ np.linalg.solve(bend, slope) - np.linalg.slogdet(bend / (2 * np.pi))[1]
    expected = model.log_marginal_likelihood(x, tows.x, time, covariates=tows)
    assert density(zeros) + gain / 2 == pytest.approx(expected, abs=1e-5)


def test_a_smooth_is_the_cubic_smoothing_spline(make):
    depth = np.linspace(0, 1, 12) ** 2
    y, smooth = np.sin(5 * depth), {"formula": "s(depth, k=12)", "term_scales": {"s(depth)": 0.2}}
    model = make(
        tj.families.Normal(0.3), knots=1, scale=1e-9, df=np.inf, **smooth, coefficients=None
    )
    posterior = model.condition(depth, y, covariates={"depth": depth})
    fine = np.linspace(0, 1, 50)
    found = posterior.predict(fine, covariates={"depth": fine}, latent=True).mean
    gaps = [
        abs(interpolate.make_smoothing_spline(depth, y, lam=penalty)(fine) - found).max()
        for penalty in np.geomspace(1e-4, 1, 400)
    ]
    assert min(gaps) < 2e-3 < 0.1 < abs(found - np.sin(5 * fine)).max()


def test_a_group_may_be_typical_seen_or_new(gaussian, tows, caplog):
    model, y, *_ = gaussian
    posterior = model.condition(tows[["x", "y"]], y, tows.year, covariates=tows)
    target = tows[:1].drop(columns="boat")
    with caplog.at_level("INFO"):
        typical, new = (posterior.predict(rows) for rows in (target, target.assign(boat="Di")))
    assert new.mean == pytest.approx(typical.mean)
    assert new.sd**2 == pytest.approx(typical.sd**2 + 0.4**2)
    assert "for a typical one" in caplog.text
    assert "'Di' in row 0" in caplog.text
    assert np.isnan(posterior.predict(target.assign(boat=None)).mean)


def test_a_saved_delta_model_keeps_all_its_terms(tows, make, tmp_path):
    model = make("delta-gamma", **SHARED)
    [y] = model.simulate(KEY, tows[["x", "y"]], tows.year, covariates=tows)
    posterior = model.condition(tows[["x", "y"]], y, tows.year, covariates=tows)
    tj.save(posterior, tmp_path / "model.tfield")
    loaded = tj.load(tmp_path / "model.tfield")
    np.testing.assert_allclose(loaded.predict(tows[:5]).sf(1), posterior.predict(tows[:5]).sf(1))
    names = {"length_scale", "persistent_length_scale", "(1|boat)", "presence_s(depth)", "cv"}
    assert loaded.parameters.keys() >= names | {"presence_persistent_length_scale"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "s(depth):gear"}, "is in no interaction"),
        ({"formula": "(depth|boat)"}, r"a random intercept \(1\|vessel\)"),
        ({"formula": "s(gear)"}, r"write \(1\|gear\)"),
        ({"formula": "s(depth, k=2)"}, "k must be from 3"),
        ({"formula": "s(deep)"}, "needs at least 3 distinct values"),
        ({"formula": "(1|one)"}, "two groups or more"),
        ({"formula": "(1|vessel)"}, "needs the covariate 'vessel'"),
        ({"formula": "s(depth)", "term_scales": {"depth": 1}}, "has no term 'depth'"),
        ({"persistent_scale": -1}, "persistent_scale must be finite and positive"),
    ],
)
def test_bad_terms_are_explained(tows, options, message):
    table = tows.assign(deep=1.0 * (tows.depth > 50), one="Ada")
    with pytest.raises(tj.InputError, match=message):
        tj.KnotField(**options).condition(tows[["x", "y"]], tows.x, tows.year, covariates=table)


def test_one_slice_has_no_persistent_field(survey):
    with pytest.warns(tj.TFieldWarning, match="persistent field cannot be told"):
        posterior = tj.KnotField(persistent=True).condition(survey[0], survey[0][:, 0] ** 2)
    assert "persistent_scale" not in posterior.parameters


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*limit")
def test_a_lasting_pattern_does_not_pass_for_heavy_tails():
    x, time = np.random.default_rng(0).uniform(0, 10, (600, 2)), np.arange(600) // 30
    lasting = {"persistent_kernel": tj.kernels.Gaussian(2.0), "persistent_scale": 1.5}
    truth = tj.KnotField(
        tj.kernels.Gaussian(3.5), family=tj.families.Normal(0.3), df=np.inf, scale=0.4, **lasting
    )
    [y] = truth.simulate(KEY, x, time)
    found = tj.fit(tj.KnotField(persistent=True), x, y, time, standard_errors=False).parameters
    assert found["df"] > 20
    assert found["length_scale"] == pytest.approx(3.5, rel=0.25)
    assert found["persistent_length_scale"] == pytest.approx(2, rel=0.25)
