"""Predictive distributions. All work on concrete arrays and under jit, vmap and grad."""

from tfield_jax.core.distribution import Distribution
from tfield_jax.distributions.mixture import StudentTMixture
from tfield_jax.distributions.multivariate import MultivariateT
from tfield_jax.distributions.student import StudentT
from tfield_jax.distributions.transformed import Transformed

__all__ = ["Distribution", "MultivariateT", "StudentT", "StudentTMixture", "Transformed"]
