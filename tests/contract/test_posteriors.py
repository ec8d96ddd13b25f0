"""What every posterior promises, plain and under jit, vmap and grad, with x64 on and off."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tfield_jax as tj
from tfield_jax.core import registry
from tfield_jax.core.posterior import Posterior

KEY = jax.random.key(0)


def targets_last(posterior, array):
    return array.T if hasattr(posterior, "outputs") else array


def answers(posterior, x, when, value):
    law = posterior.predict(x, *when)
    found = *law.interval(0.8), law.sf(value), law.log_prob(value)
    return [targets_last(posterior, each) for each in found]


@pytest.mark.slow
def test_the_cases_cover_every_class_of_posterior(request):
    def leaves(cls):
        return {leaf for sub in cls.__subclasses__() for leaf in leaves(sub)} or {cls}

    for name in registry.MODELS:
        registry.resolve(f"models.{name}")
    from tests.contract.conftest import POSTERIORS, case_named

    assert {type(case_named(name).posterior) for name in POSTERIORS} == leaves(Posterior)


def test_it_tells_what_it_is(case):
    posterior = case.posterior
    assert posterior.kind in registry.MODELS
    assert posterior.schema.coordinates == ("x", "y")
    assert np.all(posterior.parameters["length_scale"] > 0)
    assert set(posterior.intervals) <= set(posterior.parameters)
    assert all(note.endswith(".") for note in posterior.notes)
    assert " covariance" in repr(posterior).splitlines()[0]
    assert posterior.labelled(value="zinc", units="ppm").schema.label == "zinc (ppm)"


def test_plain_calls_give_numpy_and_an_empty_row_stays_empty(case, targets):
    posterior, when = case.posterior, case.when
    median = posterior.predict(targets, *when).median
    assert isinstance(median, np.ndarray)
    assert median.dtype == np.float64
    targets[1, 0] = np.nan
    found = posterior.predict_at(posterior.targets(targets, *when)).median
    empty = targets_last(posterior, np.array([False, True, False], ndmin=median.ndim))
    assert_allclose(found, np.where(empty, np.nan, median))
    assert_allclose(pickle.loads(pickle.dumps(posterior)).predict(targets, *when).median, found)


def test_an_argument_under_vmap_and_grad_answers_as_a_plain_call(case, targets, tolerance):
    posterior, when = case.posterior, case.when
    value = np.round(posterior.predict(targets, *when).median.mean())
    direction = np.array([0.6, -0.8])

    def at_one(posterior, point):
        def stacked(point):
            return jnp.stack(answers(posterior, point[None], when, value))[..., 0]

        found, pull = jax.vjp(stacked, point)
        return found, pull(jnp.ones_like(found))[0] @ direction

    program = jax.jit(jax.vmap(at_one, in_axes=(None, 0), out_axes=-1))
    found, slopes = program(posterior, targets)
    assert_allclose(found, answers(posterior, targets, when, value), tolerance, tolerance)
    above, below = (answers(posterior, targets + h * direction, when, value) for h in (1e-5, -1e-5))
    differences = (np.subtract(above, below) / 2e-5).reshape(-1, len(targets)).sum(axis=0)
    assert_allclose(slopes, differences, atol=30 * tolerance * np.abs(differences).max())


def test_closed_over_it_stays_on_the_device_and_spoils_no_plain_call(case, targets, tolerance):
    posterior, when = case.posterior, case.when
    expected = posterior.predict(targets, *when).interval()
    program = jax.jit(lambda x: posterior.predict(x, *when).interval())
    on_device = jax.device_put(targets)
    program(on_device)
    with jax.transfer_guard("disallow"):
        found = program(on_device)
    assert all(isinstance(end, jax.Array) for end in found)
    assert_allclose(found, expected, tolerance, tolerance)
    assert_array_equal(posterior.predict(targets, *when).interval(), expected)


def test_its_intervals_export_for_cuda_at_any_batch_size(case):
    posterior, when = case.posterior, case.when
    program = jax.jit(lambda x: posterior.predict(x, *when).interval())
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 2"), np.float32)
    text = jax.export.export(program, platforms=["cuda"])(shape).mlir_module()
    assert "callback" not in text
    assert "lapack" not in text


@pytest.mark.slow
def test_traced_draws_follow_its_predictions(case, targets, tolerance):
    posterior, when = case.posterior, case.when

    def draw(posterior, x):
        return posterior.simulate(KEY, x, *when, draws=1500)

    draws = np.asarray(jax.jit(draw)(posterior, targets), float)
    law = posterior.predict(targets, *when)
    assert draws.shape == (1500, *law.shape)
    for probability in (0.1, 0.5, 0.9):
        level = law.quantile(probability)
        counts, chances = (draws <= level).sum(axis=0), law.cdf(level)
        assert np.abs(stats.norm.ppf(stats.binom.cdf(counts, 1500, chances))).max() < 4
    if jax.config.jax_enable_x64:  # the streams differ between precisions
        assert_allclose(draws, draw(posterior, targets), 1e-6, 1e-6)


def test_it_saves_validates_and_leaves_rows_out(case, targets, tmp_path):
    posterior, when = case.posterior.labelled(value="zinc", crs="EPSG:28992"), case.when
    if case.name == "many":
        with pytest.raises(tj.InputError, match=r"batch\[i\]"):
            tj.save(posterior, tmp_path / "model")
        posterior = posterior[0]
    tj.save(posterior, tmp_path / "model")
    loaded = tj.load(tmp_path / "model")
    assert (loaded.schema, loaded.notes) == (posterior.schema, posterior.notes)
    assert loaded.intervals.keys() == posterior.intervals.keys()
    median = posterior.predict(targets, *when).median
    assert_allclose(loaded.predict(targets, *when).median, median)
    rest = posterior.without(np.arange(len(posterior.x)) % 2 == 0)
    assert (type(rest), rest.schema) == (type(posterior), posterior.schema)
    assert not np.allclose(
        rest.predict(targets, *when).cdf(median), loaded.predict(targets, *when).cdf(median)
    )
    assert 0.5 < tj.validate(posterior, scheme="k-fold", folds=2).coverage <= 1


def test_calls_that_need_the_host_say_so(case, targets):
    for call in (
        tj.validate,
        lambda posterior: tj.predict_grid(posterior, 3),
        lambda p: tj.save(p, "m"),
    ):
        with pytest.raises(tj.InputError, match="outside jit"):
            jax.jit(call)(case.posterior)
