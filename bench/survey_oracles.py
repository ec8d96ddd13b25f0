"""`KnotField`'s model written out again, sharing no code with it: by brute force and in NumPyro."""

import time as clock
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import NUTS, init_to_value
from scipy import integrate, stats
from scipy.spatial.distance import cdist

Arrays = dict[str, np.ndarray]


def brute_force_evidence(
    x: np.ndarray,
    residuals: np.ndarray,
    time: np.ndarray,
    knots: np.ndarray,
    correlation: Callable[[np.ndarray], np.ndarray],
    *,
    scale: float,
    noise_sd: float,
    df: float,
) -> float:
    """Normal response, independent slices: a dense normal density, integrated over each log w."""
    total = 0.0
    for rows in (time == each for each in np.unique(time)):
        across = correlation(cdist(x[rows], knots))
        field = scale**2 * across @ np.linalg.solve(correlation(cdist(knots, knots)), across.T)
        total += _slice_evidence(residuals[rows], field, noise_sd**2, df)
    return total


def _slice_evidence(values: np.ndarray, field: np.ndarray, noise: float, df: float) -> float:
    def log_integrand(log_w: float) -> float:
        covariance = np.exp(log_w) * field + noise * np.eye(len(values))
        misfit = values @ np.linalg.solve(covariance, values)
        prior = stats.invgamma.logpdf(np.exp(log_w), df / 2, scale=df / 2) + log_w
        return prior - (np.linalg.slogdet(2 * np.pi * covariance)[1] + misfit) / 2

    cuts = np.arange(-8.0, 23.0)
    peak = max(map(log_integrand, cuts))
    area, _ = integrate.quad(
        lambda log_w: np.exp(log_integrand(log_w) - peak),
        *cuts[[0, -1]],
        points=cuts[1:-1:3],
        epsabs=0,
        epsrel=1e-11,
        limit=200,
    )
    return peak + np.log(area)


def _log_uniform(name: str, low: float, high: float) -> Any:
    return numpyro.sample(name, dist.LogUniform(low, high))


def _multivariate_t(rows: Any, df: Any, scale: Any) -> Any:
    """The log density, up to a constant. NumPyro's own would solve with an identity matrix."""
    size, log_gamma = rows.shape[1], jax.scipy.special.gammaln
    tails = (df + size) / 2 * jnp.log1p(jnp.sum((rows / scale) ** 2, axis=1) / df)
    return log_gamma((df + size) / 2) - log_gamma(df / 2) - size * jnp.log(scale * df**0.5) - tails


def _response(family: str, link: Any, trials: Any) -> Any:
    if family in ("normal", "lognormal"):
        sd = _log_uniform("noise_sd", 1e-2, 1e2)
        return dist.Normal(link, sd) if family == "normal" else dist.LogNormal(link - sd**2 / 2, sd)
    if family == "gamma":
        shape = _log_uniform("cv", 1e-2, 10) ** -2
        return dist.Gamma(shape, shape * jnp.exp(-link))
    if family == "negative-binomial":
        return dist.NegativeBinomial2(jnp.exp(link), _log_uniform("size", 1e-2, 1e3))
    return dist.Poisson(jnp.exp(link)) if family == "poisson" else dist.BinomialLogits(link, trials)


def numpyro_model(data: Arrays, family: str, ar1: bool, walk: bool, centred: int) -> None:
    """A Gaussian kernel, evenly spaced slices, and priors that are flat on the scales compared.

    The first `centred` slices are sampled as whitened knot values, which suits slices that the
    data pin down, and the others as standardised innovations, which suits those they do not.
    """
    slices, knots = int(data["slice"].max()) + 1, len(data["knots"])
    extent = np.ptp(data["sites"])
    length = _log_uniform("length_scale", extent / 100, 2 * extent)
    scale, df = _log_uniform("scale", 1e-3, 1e2), _log_uniform("df", 2.0, 100.0)
    phi = numpyro.sample("autocorrelation", dist.Uniform(-1, 1)) if ar1 else 0.0
    slopes = numpyro.sample("coefficients", dist.Normal(0, 30).expand([data["design"].shape[1]]))

    def correlation(points: np.ndarray) -> Any:
        return jnp.exp(-cdist(data["knots"], points, "sqeuclidean") / (2 * length**2))

    factor = jnp.linalg.cholesky(correlation(data["knots"]) + 1e-10 * jnp.eye(knots))
    basis = jax.scipy.linalg.solve_triangular(factor, correlation(data["sites"]), lower=True)
    states = numpyro.sample("states", dist.Normal().expand([centred, knots]).mask(False))
    changes = states - phi * jnp.pad(states[:-1], ((1, 0), (0, 0)))
    numpyro.factor("field", _multivariate_t(changes, df, scale).sum())
    if later := slices - centred:
        w = numpyro.sample("w", dist.InverseGamma(df / 2, df / 2).expand([later, 1]))
        standard = numpyro.sample("standard", dist.Normal().expand([later, knots]))
        lag = np.subtract.outer(np.arange(slices), np.arange(slices))
        innovations = jnp.concatenate([changes, scale * jnp.sqrt(w) * standard])
        states = (phi ** lag.clip(min=0) * (lag >= 0)) @ innovations

    link = data["design"] @ slopes + (states @ basis)[data["slice"], data["site"]]
    if walk:
        steps = dist.GaussianRandomWalk(_log_uniform("walk_scale", 1e-3, 1e2), slices - 1)
        link += jnp.append(0.0, numpyro.sample("walk", steps))[data["slice"]]
    numpyro.deterministic("link", link)
    numpyro.sample("y", _response(family, link, data.get("trials")), obs=data["y"])


def arrays(
    x: np.ndarray, y: np.ndarray, time: np.ndarray, knots: np.ndarray, **more: Any
) -> Arrays:
    """The model's data. The field is computed once for each distinct site."""
    sites, site = np.unique(x - x.mean(axis=0), axis=0, return_inverse=True)
    index = {"site": site.ravel(), "slice": np.unique(time, return_inverse=True)[1]}
    place = {"sites": sites, "knots": knots - x.mean(axis=0)}
    return {"y": y, "design": np.ones((len(y), 1)), **index, **place, **more}


def nuts(
    model: Callable[[], None], start: dict[str, Any], warmup: int, draws: int, cap: float = np.inf
) -> tuple[Arrays, float, float]:
    """One chain in float64, which stops sampling `cap` seconds after it began, or at 50 draws.

    Returns the draws, the seconds spent compiling and warming up, and those spent sampling.
    """
    began = clock.perf_counter()
    with jax.enable_x64(True):
        kernel = NUTS(model, init_strategy=init_to_value(values=start))
        state = kernel.init(jax.random.key(0), warmup, model_args=(), model_kwargs={})
        step = jax.jit(lambda state: kernel.sample(state, (), {}))
        for _ in range(warmup):
            state = jax.block_until_ready(step(state))
        warmed, chain = clock.perf_counter(), []
        while len(chain) < 50 or (len(chain) < draws and clock.perf_counter() - began < cap):
            state = step(state)
            chain.append(jax.device_get(state.z))
        sampled = clock.perf_counter()
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *chain)
        natural = jax.jit(jax.vmap(kernel.postprocess_fn((), {})))(stacked)
        return jax.device_get(natural), warmed - began, sampled - warmed
