"""An exact Gibbs sampler for the gaps in a matrix t.

A matrix t reads two ways: normal given a covariance over sites, or normal given a covariance Ω
over years, which is inverse Wishart too. Given Ω and the other years, a year has a covariance
proportional to Φ. So the weights that krige its gaps never change, and are found once.

Every year has its own number of gaps, so this runs on the host, on ragged arrays. Draws are
smooth functions of the parameters for a given seed, which lets the fit difference them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, final

import numpy as np
from scipy import linalg, special

from tfield_jax.core.threads import map_in_threads, one_blas_thread
from tfield_jax.models.wishart.matrix_t import MatrixT, bartlett_factor
from tfield_jax.models.wishart.network import site_means
from tfield_jax.numerics.arrays import Array

_THREADED_SITES = 300  # fewer are factorised before a thread has started


class _Block(NamedTuple):
    """Gaps in one row that are drawn together: some responses, at the columns `gaps`."""

    row: int
    responses: Array
    gaps: Array
    others: Array
    kriging: Array  # (others, gaps)
    regression: np.ndarray  # (responses, all responses): the part that the others do not explain
    response_root: np.ndarray  # of that part's covariance


@final
@dataclass(frozen=True)
class GapSampler:
    """Sweeps over chains of completed records, which are (chains, years, responses, sites).

    Rows are years and columns are sites, unless years far outnumber sites: then they swap.
    """

    prior: MatrixT
    swapped: bool
    missing: Array
    row_scale: Array
    response_precision: Array
    column_root: Array
    column_precision: Array
    blocks: list[_Block]
    directions: Sequence[Array]

    @classmethod
    @one_blas_thread()
    def of(cls, prior: MatrixT, missing: Array) -> Self:
        years, responses, sites = missing.shape
        upper = np.asarray(prior.factorise().upper, dtype=float)
        if swapped := years > 2 * responses * sites:
            missing, directions = _swap(missing[None])[0], []
            row_scale, correlation = np.kron(prior.correlation, upper.T @ upper), np.ones((1, 1))
            upper = linalg.cholesky(prior.year_covariance())
        else:
            row_scale, correlation = map(np.asarray, (prior.year_covariance(), prior.correlation))
            patterns = [np.ones(responses), *(np.eye(responses) if responses > 1 else [])]
            directions = [np.outer(z, pattern) for z in prior.design.T for pattern in patterns]
        inverse_root = linalg.solve_triangular(upper, np.eye(len(upper)))
        inverse, precision = np.linalg.inv(correlation), inverse_root @ inverse_root.T
        blocks = _blocks(missing, inverse, upper.T @ upper, precision)
        return cls(
            prior, swapped, missing, row_scale, inverse, upper, precision, blocks, directions
        )

    @one_blas_thread()
    def run(self, chains: Array, random: np.random.Generator, kept: int, thin: int) -> Array:
        """`kept` states, `thin` sweeps apart, on a new leading axis. The last carries on."""
        residuals = self.prior.standardised(chains)
        state = _swap(residuals) if self.swapped else np.ascontiguousarray(residuals)
        states = np.empty((kept, *chains.shape))
        for index in range(kept):
            for _ in range(thin):
                self._sweep(state, random)
            residuals = state.transpose(0, 3, 2, 1).reshape(chains.shape) if self.swapped else state
            states[index] = self.prior.unstandardised(residuals)
        return states

    def _sweep(self, state: Array, random: np.random.Generator) -> None:
        chains, rows, responses, columns = state.shape
        flat = state.reshape(chains, rows, -1)
        solved = (state.reshape(-1, columns) @ self.column_precision).reshape(state.shape)
        solved = self.response_precision @ solved if responses > 1 else solved
        scale = self.row_scale + solved.reshape(flat.shape) @ flat.mT
        noise, uniform = random.standard_normal(scale.shape), random.random(scale.shape[:-1])
        root = bartlett_factor(self.prior.df + responses * columns, noise, special.ndtri(uniform))
        root = np.linalg.solve(np.linalg.cholesky(scale).mT, root)
        weights = root @ root.mT  # Ω⁻¹
        if self.directions:
            direction = self.directions[int(random.integers(len(self.directions)))]
            self._shift(state, solved, weights, direction[..., None] * self.missing, random)

        ends = np.cumsum([len(block.responses) for block in self.blocks])
        noise = random.standard_normal((chains * ends[-1], columns)) @ self.column_root
        noise = noise.reshape(chains, -1, columns)
        own = np.diagonal(weights, axis1=1, axis2=2)[..., None]
        pulls, spreads = weights / own, own[..., None] ** -0.5
        for block, end in zip(self.blocks, ends, strict=True):
            # Redraw the whole row given the others, then krige away the change where it is known.
            excess = (pulls[:, block.row, None] @ flat).reshape(chains, responses, columns)
            change = spreads[:, block.row] * noise[:, end - len(block.responses) : end]
            if responses > 1:
                change, excess = block.response_root @ change, block.regression @ excess
            change = (change - excess).reshape(-1, columns)
            change = change[:, block.gaps] - change[:, block.others] @ block.kriging
            cells = (slice(None), block.row, block.responses[:, None], block.gaps)
            state[cells] += change.reshape(chains, len(block.responses), -1)

    def _shift(
        self, state: Array, solved: Array, weights: Array, moves: Array, random: np.random.Generator
    ) -> None:
        """Move all of each site's gaps together, at all sites at once.

        A short record's gaps hold its mean in place, so year-by-year draws alone mix slowly.
        """
        sites = np.flatnonzero(moves.any(axis=(0, 1)))
        if not len(sites):
            return
        moves, coupling = moves[..., sites], self.column_precision[sites][:, sites]
        weighted = np.tensordot(weights, moves, axes=1)
        pulls = np.sum(weighted * solved[..., sites], axis=(1, 2))
        mixed = (self.response_precision @ moves).reshape(-1, len(sites))
        noise = random.standard_normal(pulls.shape)

        def step(chain: int) -> Array:
            precision = coupling * (mixed.T @ weighted[chain].reshape(mixed.shape))
            root = np.linalg.cholesky(precision.T)  # NumPy's lets other threads run meanwhile
            return linalg.lapack.dpotrs(root.T, root @ noise[chain] - pulls[chain])[0]

        each = map_in_threads if len(sites) >= _THREADED_SITES else map
        state[..., sites] += moves * np.array(list(each(step, range(len(noise)))))[:, None, None]


def first_chains(prior: MatrixT, records: Array, count: int, random: np.random.Generator) -> Array:
    """Gaps filled with each site's mean, and with noise that sets the chains apart."""
    noise = random.standard_normal((count, len(records), 1, 1)) * prior.scales[:, None]
    filling = prior.mean + site_means(records - prior.mean) + noise
    return np.where(np.isnan(records), filling, records)


def _swap(array: Array) -> Array:
    """(chains, years, responses, sites) to (chains, responses·sites, 1, years)."""
    return array.reshape(*array.shape[:2], 1, -1).transpose(0, 3, 2, 1).copy()


def _blocks(
    missing: Array, response_precision: Array, covariance: Array, precision: Array
) -> list[_Block]:
    """In each row, one block for each set of responses that some columns lack."""
    counts = missing.any(axis=1).sum(axis=1)
    blocks, weights = [], {}
    for row in np.flatnonzero(counts):
        unplaced = missing[row].any(axis=0)
        while unplaced.any():
            pattern = missing[row, :, unplaced.argmax()]
            lacking, responses = np.all(pattern == missing[row].T, axis=1), np.flatnonzero(pattern)
            unplaced &= ~lacking
            gaps, others = np.flatnonzero(lacking), np.flatnonzero(~lacking)
            if (key := gaps.tobytes()) not in weights:
                weights[key] = _kriging_weights(covariance, precision, gaps, others)
            spread = np.linalg.inv(response_precision[np.ix_(responses, responses)])
            parts = spread @ response_precision[responses], np.linalg.cholesky(spread)
            blocks.append(_Block(int(row), responses, gaps, others, weights[key], *parts))
    return blocks


def _kriging_weights(covariance: Array, precision: Array, gaps: Array, others: Array) -> Array:
    """Φ_oo⁻¹·Φ_og, which is also −Q_og·Q_gg⁻¹ for Q = Φ⁻¹: whichever system is the smaller."""

    def solve(matrix: Array, small: Array, large: Array) -> Array:
        rows = matrix[small]
        factor = linalg.cho_factor(rows[:, small], check_finite=False)
        return linalg.cho_solve(factor, rows[:, large], check_finite=False)

    if len(others) <= len(gaps):
        return solve(covariance, others, gaps)
    return -solve(precision, gaps, others).T
