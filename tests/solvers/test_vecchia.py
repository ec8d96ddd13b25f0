import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.solvers.vecchia import neighbours

KERNEL = kernels.Exponential(0.2)


def simulated(count, kernel=KERNEL, nugget=0.05):
    random = np.random.default_rng(0)
    x = random.random((count, 2))
    root = np.linalg.cholesky(kernel.matrix(x, x) + nugget * np.eye(count))
    return x, root @ random.normal(size=count)


X, Y = simulated(50)
TARGETS = np.random.default_rng(1).random((12, 2))


@pytest.mark.parametrize("nugget", [0.05, 0])
def test_all_neighbours_give_the_dense_answers(nugget):
    options = {"covariates": X[:, 0] ** 2, "error_variances": 0.5 + X[:, 1]}

    def answers(count):
        field = tj.Field(KERNEL, nugget, trend="linear", neighbours=count)
        posterior, at = field.condition(X, Y, **options), {"covariates": TARGETS[:, 0] ** 2}
        return jax.tree.leaves(
            [
                posterior.log_marginal_likelihood,
                posterior.predict(TARGETS, **at),
                posterior.predict_joint(TARGETS, **at),
                posterior.leave_one_out(),
            ]
        )

    for sparse, dense in zip(answers(len(X) - 1), answers(None), strict=True):
        np.testing.assert_allclose(sparse, dense, rtol=1e-8, atol=1e-10)


def likelihood(logs, count):
    """It reaches the kernel, the noise and the columns."""
    length, nugget, power = jax.numpy.exp(logs)
    field = tj.Field(kernels.Matern32(length), nugget, neighbours=count)
    return field.log_marginal_likelihood(X, (Y + 5) ** power)


def test_derivatives_match_differences(x64):
    point, steps = np.log([0.3, 0.1, 0.8]), 1e-5 * np.eye(3)
    both = jax.jit(jax.value_and_grad(likelihood), static_argnums=1)
    changes = [
        jax.tree.map(lambda a, b: (a - b) / 2e-5, both(point + step, 6), both(point - step, 6))
        for step in steps
    ]
    np.testing.assert_allclose(both(point, 6)[1], [value for value, _ in changes], rtol=1e-6)
    hessian = jax.jit(jax.hessian(likelihood), static_argnums=1)(point, 6)
    np.testing.assert_allclose(hessian, [gradient for _, gradient in changes], rtol=1e-5)


@pytest.fixture(scope="module")
def holed():
    """Both posteriors for data with a wide gap, and targets in and around it."""
    x, y = simulated(900)
    kept = np.linalg.norm(x - 0.5, axis=1) > 0.2
    fields = (tj.Field(KERNEL, 0.05, neighbours=count) for count in (20, None))
    targets = np.random.default_rng(1).random((200, 2))
    return *(field.condition(x[kept], y[kept]) for field in fields), targets


def test_few_neighbours_come_close_to_dense(holed):
    sparse, dense, targets = holed
    assert abs(sparse.log_marginal_likelihood - dense.log_marginal_likelihood) < 2
    for near, exact in [
        (sparse.predict(targets), dense.predict(targets)),
        (sparse.leave_one_out(), dense.leave_one_out()),
    ]:
        assert np.sqrt(np.mean(((near.loc - exact.loc) / exact.scale) ** 2)) < 0.05
        np.testing.assert_allclose(near.scale, exact.scale, rtol=0.03)


def test_joint_predictions_keep_the_marginals_and_find_the_correlations(holed):
    sparse, dense, targets = holed
    near, exact = (posterior.predict_joint(targets).scale_matrix for posterior in (sparse, dense))
    np.testing.assert_allclose(np.diagonal(near), sparse.predict(targets).scale ** 2)
    assert np.abs(near - exact).max() < 0.05 * exact.max()


@pytest.mark.filterwarnings("ignore:The target .* lies far outside")
def test_an_answer_does_not_depend_on_the_other_targets(holed, x64):
    sparse, _, targets = holed
    together = sparse.predict(np.vstack([targets, 0.5 + 0.01 * targets, [[1e9, 1e9]]]))
    assert np.isfinite(together.loc).all()
    np.testing.assert_allclose(sparse.predict(targets[:1]).loc, together.loc[:1])
    traced = jax.jit(lambda x: sparse.predict(x).loc)(targets[:5])
    np.testing.assert_allclose(traced, together.loc[:5])
    assert sparse.predict(targets[:0]).loc.shape == (0,)


def test_rows_shuffled_shifted_and_rescaled_give_the_same_likelihood_on_a_grid():
    grid = np.indices((10, 5)).reshape(2, -1).T / 10
    order = np.random.default_rng(0).permutation(50)
    plain = tj.Field(KERNEL, neighbours=6).log_marginal_likelihood(grid, Y)
    moved = tj.Field(kernels.Exponential(200.0), neighbours=6)
    assert moved.log_marginal_likelihood(1000 * grid[order] + 5e5, Y[order]) == pytest.approx(plain)


def test_traced_points_give_the_same_likelihood(x64):
    field = tj.Field(KERNEL, neighbours=6)
    traced = jax.jit(lambda x, y: field.log_marginal_likelihood(x, y))(X, Y)
    assert traced == pytest.approx(field.log_marginal_likelihood(X, Y))


def test_a_fit_follows_the_anisotropy_and_survives_saving(tmp_path):
    x, y = simulated(300, kernels.Exponential([0.6, 0.05]))
    result = tj.fit(tj.Field(kernels.Exponential([0.2, 0.2]), neighbours=10), x, y, starts=1)
    along, across = result.model.kernel.length_scale
    assert result.converged
    assert 6 < along / across < 24
    assert not np.allclose(result.posterior.data.solver.layout.metric, np.eye(2))
    tj.save(result.posterior, tmp_path / "model.tfield")
    expected = result.posterior.predict(TARGETS).loc
    for copy in (tj.load(tmp_path / "model.tfield"), pickle.loads(pickle.dumps(result.posterior))):
        np.testing.assert_allclose(copy.predict(TARGETS).loc, expected, rtol=1e-10)


@given(st.integers(2, 300), st.integers(1, 4), st.integers(1, 12), st.booleans())
def test_neighbours_are_the_nearest_earlier_points(count, dimension, wanted, repeated):
    points = np.random.default_rng(count).random((count, dimension))
    places = neighbours.untied(points.round(1) if repeated else points)
    order = neighbours.coarse_to_fine(places)
    assert sorted(order) == list(range(count))
    distances = cdist(places[order], places[order])
    for row, found in enumerate(neighbours.earlier_neighbours(places[order], wanted)):
        present = found[found != neighbours.ABSENT]
        np.testing.assert_allclose(distances[row, present], np.sort(distances[row, :row])[:wanted])


def test_the_order_begins_evenly():
    places = np.random.default_rng(0).random((5000, 2))
    assert pdist(places[neighbours.coarse_to_fine(places)[:60]]).min() > 0.03
