"""An exact Gibbs sampler for the gaps in a matrix t.

A matrix t reads two ways: normal given a covariance over sites, or normal given a covariance Ω
over years, which is inverse Wishart too. Given Ω, a year's gaps have precision Ω⁻¹ₜₜ·Φ⁻¹[gaps, gaps].
Only a number in that changes between sweeps, so each year is factorised once for all of them.

Every year has its own number of gaps, so this runs on the host, on ragged arrays. Draws are
smooth functions of the parameters for a given seed, which lets `climb` difference them.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, final

import numpy as np
from scipy import linalg, special

from tfield_jax import limits
from tfield_jax.models.wishart.network import site_means
from tfield_jax.models.wishart.prior import Prior
from tfield_jax.numerics.precision import Array


class _Block(NamedTuple):
    """Gaps in one row that are drawn together, with roots of their conditional covariance."""

    row: int
    responses: Array
    columns: Array
    response_root: Array
    column_root: Array


@final
@dataclass(frozen=True)
class GapSampler:
    """Sweeps over chains of completed records, which are (chains, years, responses, sites).

    Rows are years and columns are sites, unless years far outnumber sites: then they swap.
    """

    prior: Prior
    swapped: bool
    missing: Array
    row_scale: Array
    response_precision: Array
    column_precision: Array
    blocks: list[_Block]
    directions: list[Array]

    @classmethod
    def of(cls, prior: Prior, missing: Array) -> Self:
        years, responses, sites = missing.shape
        root = np.asarray(prior.factorise().cholesky, dtype=float)
        swapped = years > 2 * responses * sites
        if swapped:
            missing = _swap(missing[None])[0]
            row_scale, correlation = np.kron(prior.correlation, root @ root.T), np.ones((1, 1))
            half = prior.whiten_years(np.eye(years))
            precision, directions = half.T @ half, []
        else:
            row_scale, correlation = prior.year_covariance(), prior.correlation
            precision = linalg.cho_solve((root, True), np.eye(sites))
            patterns = [np.ones(responses), *np.eye(responses)][: 1 if responses == 1 else None]
            directions = [
                np.outer(column, pattern) for column in prior.design.T for pattern in patterns
            ]
        inverse = np.linalg.inv(correlation)
        blocks = _blocks(missing, inverse, precision)
        return cls(prior, swapped, missing, row_scale, inverse, precision, blocks, directions)

    def run(self, chains: Array, random: np.random.Generator, kept: int, thin: int) -> Array:
        """`kept` states, `thin` sweeps apart, on a new leading axis. The last carries on."""
        residuals = self.prior.standardised(chains)
        state = _swap(residuals) if self.swapped else residuals
        states = np.empty((kept, *chains.shape))
        for index in range(kept):
            for _ in range(thin):
                self._sweep(state, random)
            residuals = state.transpose(0, 3, 2, 1).reshape(chains.shape) if self.swapped else state
            states[index] = self.prior.unstandardised(residuals)
        return states

    def _sweep(self, state: Array, random: np.random.Generator) -> None:
        chains, rows = state.shape[:2]
        solved = self._solve(state)
        flat = solved.reshape(chains, rows, -1)
        scale = self.row_scale + flat @ state.reshape(flat.shape).mT
        root = wishart_root(scale, self.prior.df + flat.shape[-1], random)
        weights = root @ root.mT  # Ω⁻¹
        for block in self.blocks:
            pull = (weights[:, block.row, None] @ flat).reshape(chains, *state.shape[2:])
            change = _draw_block(block, pull, weights[:, block.row, block.row], random)
            state[:, block.row] += change
            solved[:, block.row] += self._solve(change)
        if self.directions:
            direction = self.directions[random.integers(len(self.directions))]
            self._shift(state, solved, weights, direction[..., None] * self.missing, random)

    def _solve(self, state: Array) -> Array:
        """state·(C⁻¹ ⊗ Φ⁻¹), as one matrix product for all chains."""
        solved = (state.reshape(-1, state.shape[-1]) @ self.column_precision).reshape(state.shape)
        return solved if len(self.response_precision) == 1 else self.response_precision @ solved

    def _shift(
        self, state: Array, solved: Array, weights: Array, moves: Array, random: np.random.Generator
    ) -> None:
        """Move all of each site's gaps together, at all sites at once.

        A short record's gaps hold its mean in place, so year-by-year draws alone mix slowly.
        """
        sites = np.flatnonzero(moves.any(axis=(0, 1)))
        moves, coupling = moves[..., sites], self.column_precision[np.ix_(sites, sites)]
        size = (moves.shape[0] * moves.shape[1], len(sites))
        weighted = np.tensordot(weights, moves, axes=1)
        pulls = np.sum(weighted * solved[..., sites], axis=(1, 2))
        mixed = (self.response_precision @ moves).reshape(size)
        noise = random.standard_normal(pulls.shape)
        for chain, one in enumerate(weighted):
            root = np.linalg.cholesky(coupling * (mixed.T @ one.reshape(size)))
            right = root @ noise[chain] - pulls[chain]
            step = linalg.cho_solve((root.T, False), right, check_finite=False)
            state[chain][..., sites] += moves * step


def wishart_root(scale: Array, df: Array, random: np.random.Generator) -> Array:
    """R with (R·R′)⁻¹ inverse Wishart(scale, df + size − 1), for a stack of scales (Bartlett)."""
    size = scale.shape[-1]
    bartlett = np.tril(random.standard_normal(scale.shape), -1)
    halves = (df + np.arange(size)[::-1]) / 2
    squares = 2 * special.gammaincinv(halves, random.random(scale.shape[:-1]))
    bartlett[..., np.arange(size), np.arange(size)] = np.sqrt(squares)
    return np.linalg.solve(np.linalg.cholesky(scale).mT, bartlett)


def first_chains(prior: Prior, records: Array, count: int, random: np.random.Generator) -> Array:
    """Gaps filled with each site's mean, and with noise that sets the chains apart."""
    noise = random.standard_normal((count, len(records), 1, 1)) * prior.scales[:, None]
    return np.where(
        np.isnan(records), prior.mean + site_means(records - prior.mean) + noise, records
    )


def _swap(array: Array) -> Array:
    """(chains, years, responses, sites) to (chains, responses·sites, 1, years)."""
    return array.reshape(*array.shape[:2], 1, -1).transpose(0, 3, 2, 1).copy()


def _draw_block(block: _Block, pull: Array, weight: Array, random: np.random.Generator) -> Array:
    """The change to one row that draws a block afresh. `pull` is the gradient of −log density."""
    cells = (slice(None), block.responses[:, None], block.columns)
    gradient, weight = pull[cells], weight[:, None, None]
    flat = (-1, len(block.columns))
    white = (gradient.reshape(flat) @ block.column_root).reshape(gradient.shape)
    white = (
        random.standard_normal(white.shape) / weight**0.5 - block.response_root.T @ white / weight
    )
    change = np.zeros_like(pull)
    step = (block.response_root @ white).reshape(flat) @ block.column_root.T
    change[cells] = step.reshape(white.shape)
    return change


def _blocks(missing: Array, response_precision: Array, column_precision: Array) -> list[_Block]:
    """In each row, one block for each set of responses that some columns lack."""
    limits.GAP_PAIRS.check(np.sum(missing.any(axis=1).sum(axis=1) ** 2.0), "The network")
    blocks, roots = [], {}
    for row in np.flatnonzero(missing.any(axis=(1, 2))):
        gappy = np.flatnonzero(missing[row].any(axis=0))
        patterns, which = np.unique(missing[row].T[gappy], axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):
            responses, columns = np.flatnonzero(pattern), gappy[which.ravel() == index]
            if (key := columns.tobytes()) not in roots:
                roots[key] = _covariance_root(column_precision, columns)
            response_root = _covariance_root(response_precision, responses)
            blocks.append(_Block(row, responses, columns, response_root, roots[key]))
    return blocks


def _covariance_root(precision: Array, entries: Array) -> Array:
    """U with U·U′ the inverse of a block of a precision matrix."""
    upper = linalg.cholesky(precision[entries][:, entries], check_finite=False)
    return linalg.lapack.dtrtri(upper, overwrite_c=True)[0]
