"""Integrals over each slice's variance multiplier w = df/χ², by quadrature in log w."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tfield_jax.numerics import log_f
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import as_real, map_rows, special, stop_gradient, xp

# The trapezoid rule, in widths from the centre, with nodes that thin out along the slow right tail.
_STEPS = np.arange(-9, 11.1, 0.25)
_NODES, _LOG_WEIGHTS = 4 * np.sinh(_STEPS / 4), np.log(np.cosh(_STEPS / 4))
_PROBES = slice(40, None, 4)  # the nodes where a parabola is checked: each whole step from 1
_TRUSTED = 0.5  # the error in a log likelihood up to which its parabola is taken as it is

Overstatement = Callable[[Float[Array, "slices probes knots"]], Float[Array, "slices probes"]]


class Innovations(NamedTuple):
    """The field's innovations given the data and log w, in units of their prior sd there."""

    log_w: Array  # (slices,)
    mean: Array  # (slices, knots)
    covariance: Array  # (slices, knots, knots)

    @property
    def resolved(self) -> Array:
        """How many of each slice's dimensions the data determine."""
        return self.mean.shape[-1] - self.covariance.trace(axis1=1, axis2=2)


class ScaleGrid(NamedTuple):
    """Each slice's posterior of log w, as masses at nodes."""

    log_w: Array  # (slices, nodes)
    log_mass: Array  # summing to the factor by which integrating over w changes the likelihood

    def at_scores(self, scores: Scalar) -> Array:
        """log w at the quantiles of these standard normal scores, of shape (..., slices)."""
        mass = special.softmax(self.log_mass, axis=1)
        least = max(1e-15, 4 * np.finfo(mass.dtype).eps)
        ranks = special.ndtri(xp.clip(xp.cumsum(mass, axis=1) - mass / 2, least, 1 - least))
        columns = xp.moveaxis(scores + np.zeros(len(mass)), -1, 0), ranks, self.log_w
        return xp.moveaxis(map_rows(lambda column: xp.interp(*column), columns), 0, -1)


def prior_at_scores(df: Array, scores: Array) -> Array:
    """w at the prior's quantiles of a vector of standard normal scores."""
    gaussian = xp.isinf(df)
    log_w = log_f.quantiles(np.inf, xp.where(gaussian, 1, df / 2), scores)
    return xp.exp(xp.where(gaussian, 0, log_w))


def integrate_scales(
    df: Array, innovations: Innovations, overstatement: Overstatement | None = None
) -> ScaleGrid:
    """Each slice's w integrated against its prior, with the other slices' held where they are.

    The innovations are normal as far as the log likelihood is a parabola in them. Where it is not,
    `overstatement` gives what that parabola promises for each move of theirs, less the true gain.
    """
    gaussian = xp.isinf(df)
    df = xp.where(gaussian, 1e3, df)
    centre = innovations.log_w[:, None]
    log_w, log_prior = _weighted_nodes(df, centre, innovations.resolved[:, None])
    log_mass = log_prior - special.logsumexp(_weighted_nodes(df, 0.0, 0.0)[1])
    occam, fit, moves = _log_likelihood_ratio(innovations, centre - log_w)
    if overstatement is not None:
        fit = _verified(fit, overstatement(moves))
    log_mass += occam + fit
    return ScaleGrid(
        xp.where(gaussian, 0.0, log_w), xp.where(gaussian, -np.log(len(_NODES)), log_mass)
    )


def _verified(fit: Array, overstated: Array) -> Array:
    """The gain in fit at each node, less what the likelihood itself does not bear out.

    A row far out in a flat tail, such as a tiny catch under a gamma, has a parabola that promises
    hundreds of times its true gain. That would give w a false second peak, far to the right, and
    the search for its mean would swing between the two. A node is sure of the true gain at any
    probe before it, since a larger w allows the same move. So it need lose no more than the rest.
    """
    beyond = (fit[..., None] - fit[:, None, _PROBES]).clip(min=0)
    doubtful = xp.minimum(xp.min(overstated[:, None] + beyond, axis=-1), fit)
    excess = (doubtful - _TRUSTED).clip(min=0)
    return fit - excess * (excess / (excess + _TRUSTED))  # which sets in with no kink


def _weighted_nodes(df: Array, centre: Scalar, resolved: Scalar) -> tuple[Array, Array]:
    """Nodes in log w, and the log of their weights times the unnormalised prior density."""
    width = xp.sqrt(2 / (df + resolved))
    log_w = centre + width * as_real(_NODES)
    return log_w, xp.log(width) + as_real(_LOG_WEIGHTS) - df / 2 * (log_w + xp.expm1(-log_w))


def _log_likelihood_ratio(innovations: Innovations, log_ratio: Array) -> tuple[Array, ...]:
    """The change in log likelihood when an innovation's prior precision is multiplied by ρ.

    With δ = ρ − 1 and the innovation N(m, C), it is the sum of two parts, which are returned:
    ½k·log ρ − ½log|I + δC|, and −½δ·m'(I + δC)⁻¹m. Third comes the move of the innovation's
    mean to (I + δC)⁻¹m, at the probes.

    One eigendecomposition of C serves every node. Its own derivative is infinite at repeated
    eigenvalues, as in a slice with fewer rows than knots. So the eigenvectors are held, and C
    varies through `change`, which is zero in value and enters by a second-order expansion.
    """
    values, vectors = map_rows(xp.linalg.eigh, stop_gradient(innovations.covariance))
    size = values.shape[-1]
    values = xp.clip(values, 0, 1 - size * xp.finfo(values.dtype).eps)[:, None]
    rotated = vectors.mT @ innovations.covariance @ vectors
    change = rotated - stop_gradient(rotated)
    mean = innovations.mean[:, None] @ vectors

    diagonal = 1 - values + xp.exp(log_ratio)[..., None] * values
    gain = xp.expm1(log_ratio)[..., None] / diagonal
    pulled = gain * mean
    bent = pulled @ change
    bends = xp.diagonal(change, axis1=1, axis2=2)[:, None] - gain @ change**2 / 2
    occam = size * log_ratio - xp.sum(xp.log(diagonal) + gain * bends, axis=-1)
    fit = -xp.sum(pulled * (mean - bent) + gain * bent**2, axis=-1) / 2
    gain, bent, diagonal = (each[:, _PROBES] for each in (gain, bent, diagonal))
    moves = (mean - bent + (gain * bent) @ change) / diagonal - mean
    return occam / 2, fit, moves @ vectors.mT
