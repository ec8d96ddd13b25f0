"""One of every model and of every posterior, on data small enough to trace in many ways."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.models.field.local_scale import Smoothing

RANDOM = np.random.default_rng(0)
X = RANDOM.random((24, 2))
Y = np.sin(5 * X[:, 0]) + X[:, 1] + RANDOM.normal(0, 0.15, 24)
SITES = X[:6]
RAIN = np.exp(
    3
    + 0.3
    * RANDOM.multivariate_normal(
        np.zeros(6), kernels.Exponential(0.5).matrix(SITES, SITES) + 0.2 * np.eye(6), 14
    )
)
STAIRCASE = np.where((np.arange(14)[:, None] < 4) & (np.arange(6) > 3), np.nan, RAIN)
GAPPY = np.where(np.arange(84).reshape(14, 6) % 11 == 3, np.nan, RAIN)
PLACES, TIME = RANDOM.random((60, 2)), np.repeat(np.arange(4), 15)
COUNTS = RANDOM.poisson(np.exp(1 + np.sin(4 * PLACES[:, 0] + TIME))).astype(float)
PAIR = np.column_stack([np.where(np.arange(24) % 3, Y + X[:, 0] ** 2, np.nan), Y])
KNOTS = np.array([[0.2, 0.2], [0.8, 0.2], [0.2, 0.8], [0.8, 0.8]])


class Problem(NamedTuple):
    """A model as a function of three parameters, with its data and the time of its targets."""

    make: Callable[[Any], Any]
    start: np.ndarray
    x: np.ndarray
    y: np.ndarray
    more: tuple = ()
    when: tuple = ()

    def conditioned(self):
        return self.make(self.start).condition(self.x, self.y, *self.more)


def field(**options):
    def make(p):
        return tj.Field(kernels.Matern52(p[:2]), p[2], scale_prior="reference", **options)

    return Problem(make, np.array([0.25, 0.7, 0.05]), X, Y)


def wishart(values, **options):
    def make(p):
        return tj.WishartField(kernels.Exponential(p[0]), df=p[1], nugget=p[2], **options)

    return Problem(make, np.array([0.5, 8.0, 0.1]), SITES, values)


def knots(p):
    return tj.KnotField(kernels.Gaussian(p[0]), family="poisson", knots=KNOTS, df=p[1], scale=p[2])


def outputs(p):
    return tj.CoField(tj.Field(kernels.Matern52(p[0]), p[1]), p[2], scale=1)


def adaptive():
    """With all that `krige` can lay over a field, whether or not these data call for it."""
    rain = np.where(np.arange(24) == 3, 1e7, np.maximum(np.exp(1.5 * Y) - 1, 0))
    with pytest.warns(tj.TFieldWarning, match="row 3"):
        posterior = tj.krige(X, rain, average=False)
    choices = posterior.adaptation.choices
    return posterior.adapted(choices._replace(smoothing=Smoothing(4, 2, 6, 0.9), shared_error=0.5))


PROBLEMS = {
    "field": field(),
    "neighbours": field(neighbours=5),
    "wishart": wishart(STAIRCASE),
    "knots": Problem(knots, np.array([0.4, 5.0, 0.7]), PLACES, COUNTS, (TIME,), (2,)),
    "outputs": Problem(outputs, np.array([0.4, 0.1, 3.0]), X, PAIR),
}
POSTERIORS = {
    **{name: problem.conditioned for name, problem in PROBLEMS.items()},
    "averaged": lambda: tj.krige(X, np.exp(Y), transform="log"),
    "adaptive": adaptive,
    "one output": lambda: tj.krige(X, np.exp(PAIR))[0],
    "bounded": lambda: tj.bounded(tj.Field("matern32").condition(X, Y), scale=(0, 20)),
    "many": lambda: (
        tj.fit_many(PROBLEMS["field"].make(np.array([0.3, 0.3, 0.1])), X, [Y, Y**2]).posterior
    ),
    "wishart with gaps": lambda: wishart(GAPPY, transform="log").conditioned(),
}


class Case(NamedTuple):
    name: str
    posterior: Any
    when: tuple


@functools.cache
def case_named(name):
    return Case(name, POSTERIORS[name](), PROBLEMS[name].when if name in PROBLEMS else ())


def marked(names, *slow):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


@pytest.fixture(params=marked(POSTERIORS, "adaptive", "one output"))
def case(request):
    return case_named(request.param)


@pytest.fixture(params=marked(PROBLEMS, "outputs"))
def problem(request):
    return PROBLEMS[request.param]


@pytest.fixture
def targets():
    return np.array([[0.3, 0.6], [0.75, 0.2], [0.5, 0.9]])


@pytest.fixture(params=[pytest.param(True, marks=pytest.mark.slow), False], ids=["x64", "float32"])
def tolerance(request):
    """Sets the user's precision, and gives the relative error that it allows."""
    with jax.enable_x64(request.param):
        yield 1e-6 if request.param else 2e-3
