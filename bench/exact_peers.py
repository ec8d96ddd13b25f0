"""Exact Gaussian-process libraries at their best settings, all given the same model.

That is a zero-mean unit Matérn field plus noise. PyKrige always estimates a constant mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tfield_jax as tj
from bench.harness import timed
from tfield_jax.core.geometry import Frame

CHUNKS = (250, 1000, 2000)  # targets at a time; each peer gets the fastest for it
CHUNK, TRIAL = max(CHUNKS), 6000

Predictor = Callable[[np.ndarray], Any]  # embedded targets to a measurement's mean and variance
Gradient = Callable[[], Any]  # in the logs of variance, length-scale and noise


@dataclass(frozen=True)
class Problem:
    """Data, and an isotropic kernel of smoothness 1/2 or 3/2."""

    x: np.ndarray
    y: np.ndarray
    smoothness: float
    length: float
    nugget: float
    lonlat: bool = False

    @classmethod
    def simulated(cls, count: int) -> "Problem":
        random = np.random.default_rng(0)
        x = random.random((count, 2))
        from sklearn.gaussian_process.kernels import Matern

        root = np.linalg.cholesky(Matern(0.1, nu=1.5)(x) + 0.01 * np.eye(count))
        return cls(x, root @ random.normal(size=count), 1.5, 0.1, 0.01)

    def field(self, trend: str = "constant") -> tj.Field:
        family = {0.5: tj.kernels.Exponential, 1.5: tj.kernels.Matern32}[self.smoothness]
        return tj.Field(family(self.length), self.nugget, trend=trend, lonlat=self.lonlat)

    def embedded(self, x: np.ndarray) -> np.ndarray:
        """Lon/lat as points in space, so that peers measure chords too."""
        return Frame.around(self.x, lonlat=self.lonlat).embed(x)

    def grid(self, side: int) -> np.ndarray:
        axes = np.linspace(self.x.min(axis=0), self.x.max(axis=0), side).T
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def scikit_learn(problem: Problem) -> tuple[Predictor, Gradient]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    matern = kernels.Matern(problem.length, nu=problem.smoothness)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(problem.nugget)
    model = GaussianProcessRegressor(kernel, optimizer=None)
    model.fit(problem.embedded(problem.x), problem.y)

    def predict(targets: np.ndarray) -> Any:
        mean, sd = model.predict(targets, return_std=True)
        return mean, sd**2

    return predict, lambda: model.log_marginal_likelihood(kernel.theta, True, False)[1]


def tinygp(problem: Problem) -> tuple[Predictor, Gradient]:
    from tinygp import GaussianProcess, kernels

    family = {0.5: kernels.Exp, 1.5: kernels.Matern32}[problem.smoothness]
    x, logs = problem.embedded(problem.x), np.log([1, problem.length, problem.nugget])

    def process(logs: Any, x: Any) -> Any:
        variance, length, noise = jnp.exp(logs)
        return GaussianProcess(variance * family(length, kernels.L2Distance()), x, diag=noise)

    @jax.jit
    def predict(factorised: Any, targets: Any) -> Any:
        mean, variance = factorised.predict(problem.y, targets, return_var=True)
        return mean, variance + problem.nugget

    factorised = process(logs, x)
    both = jax.jit(jax.value_and_grad(lambda *args: process(*args).log_probability(problem.y)))
    return lambda targets: predict(factorised, targets), lambda: both(logs, x)[1]


def gpytorch(problem: Problem) -> tuple[Predictor, Gradient]:
    import gpytorch as gp
    import torch

    x, y = torch.tensor(problem.embedded(problem.x)), torch.tensor(problem.y)
    logged = {"transform": torch.exp, "inv_transform": torch.log}

    class Model(gp.models.ExactGP):
        def forward(self, x: Any) -> Any:
            return gp.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    noise = gp.likelihoods.GaussianLikelihood(noise_constraint=gp.constraints.Positive(**logged))
    matern = gp.kernels.MaternKernel(
        problem.smoothness, lengthscale_constraint=gp.constraints.Positive(**logged)
    )
    model = Model(x, y, noise)
    model.kernel = gp.kernels.ScaleKernel(
        matern, outputscale_constraint=gp.constraints.Positive(**logged)
    )
    model.double()
    model.kernel.outputscale, matern.lengthscale, noise.noise = 1.0, problem.length, problem.nugget

    def predict(targets: np.ndarray) -> Any:
        with torch.no_grad(), gp.settings.fast_computations(False, False, False):
            prediction = noise(model.eval()(torch.tensor(targets)))
            return prediction.mean.numpy(), prediction.variance.numpy()

    def gradient() -> Any:
        with gp.settings.fast_computations(False, False, False):
            value = noise(model.train()(x)).log_prob(y)
            logs = model.kernel.raw_outputscale, matern.raw_lengthscale, noise.raw_noise
            return [part.item() for part in torch.autograd.grad(value, logs)]

    return predict, gradient


def pykrige(problem: Problem) -> tuple[Predictor, None]:
    from pykrige import OrdinaryKriging, OrdinaryKriging3D

    profile = problem.field().kernel.profile
    model = (OrdinaryKriging3D if problem.lonlat else OrdinaryKriging)(
        *problem.embedded(problem.x).T,
        problem.y,
        variogram_model="custom",
        variogram_parameters=[],
        variogram_function=lambda _, lag: 1 + problem.nugget - profile(lag / problem.length),
    )
    return lambda targets: model.execute("points", *targets.T), None


PEERS = {"scikit-learn": scikit_learn, "tinygp": tinygp, "GPyTorch": gpytorch, "PyKrige": pykrige}


def worst_error(loc: Any, scale: Any, exact: tj.StudentT) -> float:
    """In location or scale, as a share of the predictive scale."""
    return float(np.max(np.abs([loc - exact.loc, scale - exact.scale]) / exact.scale))


def _at_best_chunk(
    predict: Predictor, points: np.ndarray, sizes: Sequence[int]
) -> tuple[float, list[Any]]:
    def best_of_two(points: np.ndarray, size: int) -> tuple[float, list[Any]]:
        chunks = np.array_split(points, -(-len(points) // size))
        return timed(lambda: [predict(chunk) for chunk in chunks], 2)

    return best_of_two(points, min(sizes, key=lambda size: best_of_two(points[:TRIAL], size)[0]))


def predictions_by_peers(problem: Problem, targets: np.ndarray) -> dict[str, tuple[float, float]]:
    """Each peer's warm seconds for these targets, and how far it is from our dense path."""
    results = {}
    for name, build in PEERS.items():
        # PyKrige inverts its matrix at every call, so it is given larger chunks.
        trend, sizes = ("constant", [5 * CHUNK]) if name == "PyKrige" else ("zero", CHUNKS)
        with jax.enable_x64(True):
            seconds, parts = _at_best_chunk(build(problem)[0], problem.embedded(targets), sizes)
        mean, variance = np.hstack([np.array(part) for part in parts])
        posterior = problem.field(trend).condition(problem.x, problem.y)
        exact = posterior.predict(targets[:CHUNK], tolerance=0)
        scale = posterior.scale * np.sqrt(variance[:CHUNK])
        results[name] = seconds, worst_error(mean[:CHUNK], scale, exact)
    return results
