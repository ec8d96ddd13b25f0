"""An exact Gibbs sampler for the gaps in a matrix t.

A matrix t reads two ways: normal given a covariance over sites, or normal given a covariance Ω
over years, which is inverse Wishart too. Given Ω and the other years, a year has a covariance
proportional to Φ. So the weights that krige its gaps never change, and are found once.

Every year has its own number of gaps, so this runs on the host, on ragged arrays. Draws are
smooth functions of the parameters for a given seed, which lets the fit difference them.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, final

import numpy as np
from scipy import linalg, special

from tfield_jax.core.threads import map_in_threads, one_blas_thread
from tfield_jax.models.wishart.matrix_t import MatrixT, bartlett_factor
from tfield_jax.models.wishart.network import site_means
from tfield_jax.numerics.arrays import Array

# From this many columns on, a sweep's time is in its products, and no longer in Python's calls.
_MANY_COLUMNS = 300
_GROUPS = 2  # of chains, each for a thread. Fixed, so that draws do not depend on the machine
_SWEEPS_A_SHIFT = 3  # with many columns, where a shift costs as much as the rest of a sweep
_WORST_SINGLE_CONDITION = 1e3  # leaves float32 four digits, and a draw needs no more

# Two threads in a loop of short calls would spend their time handing over the interpreter.
_ROW_BY_ROW = threading.Lock()


class _Block(NamedTuple):
    """Gaps in one row that are drawn together: some responses, at the columns that lack them."""

    row: int
    responses: Array
    lacking: Array  # 1 at those columns, and 0 at the others
    ranks: Array  # of each such column among them
    others: Array
    kriging: Array  # (gaps, others)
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
    def of(cls, prior: MatrixT, missing: Array, like: Self | None = None) -> Self:
        """`like` is a sampler of the same gaps, whose kriging weights may still hold."""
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
        if like is not None and like._has_covariance(upper, correlation):
            return replace(like, prior=prior, row_scale=row_scale)
        inverse_root = linalg.solve_triangular(upper, np.eye(len(upper)))
        inverse, precision = np.linalg.inv(correlation), inverse_root @ inverse_root.T
        covariance = upper.T @ upper
        single = len(upper) >= _MANY_COLUMNS and _is_well_conditioned(
            covariance, precision, correlation, row_scale
        )
        inverse, upper, precision, covariance = (
            matrix.astype(np.float32 if single else float)
            for matrix in (inverse, upper, precision, covariance)
        )
        blocks = _blocks(missing, inverse, covariance, precision)
        return cls(
            prior, swapped, missing, row_scale, inverse, upper, precision, blocks, directions
        )

    def _has_covariance(self, root: Array, correlation: Array) -> bool:
        pairs = (root, self.column_root), (np.linalg.inv(correlation), self.response_precision)
        return all(np.array_equal(new.astype(own.dtype), own) for new, own in pairs)

    @property
    def _is_large(self) -> bool:
        return len(self.column_root) >= _MANY_COLUMNS

    @one_blas_thread()
    def run(self, chains: Array, random: np.random.Generator, kept: int, thin: int) -> Array:
        """`kept` states, `thin` sweeps apart, on a new leading axis. The last carries on."""
        if not self._is_large or len(chains) < 2 * _GROUPS:
            return self._run(chains, random, kept, thin)
        groups = zip(np.array_split(chains, _GROUPS), random.spawn(_GROUPS), strict=True)
        states = map_in_threads(lambda group: self._run(group[0], group[1], kept, thin), groups)
        return np.concatenate(list(states), axis=1)

    def _run(self, chains: Array, random: np.random.Generator, kept: int, thin: int) -> Array:
        residuals = self.prior.standardised(chains).astype(self.column_root.dtype)
        state = _swap(residuals) if self.swapped else np.ascontiguousarray(residuals)
        states, period = np.empty((kept, *chains.shape)), _SWEEPS_A_SHIFT if self._is_large else 1
        for index in range(kept):
            for sweep in range(index * thin, (index + 1) * thin):
                self._sweep(state, random, shift=sweep % period < len(self.directions))
            residuals = state.transpose(0, 3, 2, 1).reshape(chains.shape) if self.swapped else state
            states[index] = self.prior.unstandardised(residuals)
        return states

    def _sweep(self, state: Array, random: np.random.Generator, *, shift: bool) -> None:
        chains, rows, responses, columns = state.shape
        flat = state.reshape(chains, rows, -1)
        solved = (state.reshape(-1, columns) @ self.column_precision).reshape(state.shape)
        solved = self.response_precision @ solved if responses > 1 else solved
        scale = self.row_scale + solved.reshape(flat.shape) @ flat.mT
        noise, uniform = random.standard_normal(scale.shape), random.random(scale.shape[:-1])
        root = bartlett_factor(self.prior.df + responses * columns, noise, special.ndtri(uniform))
        root = np.linalg.solve(np.linalg.cholesky(scale).mT, root)
        weights = (root @ root.mT).astype(state.dtype)  # Ω⁻¹
        if shift:
            direction = self.directions[int(random.integers(len(self.directions)))]
            moves = direction[..., None].astype(state.dtype) * self.missing
            self._shift(state, solved, weights, moves, random)

        count = chains * sum(len(block.responses) for block in self.blocks)
        white = random.standard_normal((count, columns), "f" if self._is_large else "d")
        correlated = (white @ self.column_root).reshape(chains, -1, columns)
        with _ROW_BY_ROW:
            self._redraw_rows(state, weights, correlated)

    def _redraw_rows(self, state: Array, weights: Array, noise: Array) -> None:
        chains, rows, responses, columns = state.shape
        flat = state.reshape(chains, rows, -1)
        ends = np.cumsum([len(block.responses) for block in self.blocks])
        own = np.diagonal(weights, axis1=1, axis2=2)[..., None]
        pulls, spreads = weights / own, own[..., None] ** -0.5
        for block, end in zip(self.blocks, ends, strict=True):
            # Redraw the whole row given the others, then krige away the change where it is known.
            excess = (pulls[:, block.row, None] @ flat).reshape(chains, responses, columns)
            change = spreads[:, block.row] * noise[:, end - len(block.responses) : end]
            if responses > 1:
                change, excess = block.response_root @ change, block.regression @ excess
            change -= excess
            kriged = block.kriging @ change.take(block.others, axis=2)[..., None]
            change -= kriged[..., 0].take(block.ranks, axis=2)
            state[:, block.row, block.responses] += change * block.lacking

    def _shift(
        self, state: Array, solved: Array, weights: Array, moves: Array, random: np.random.Generator
    ) -> None:
        """Move all of each site's gaps together, at all sites at once.

        A short record's gaps hold its mean in place, so year-by-year draws alone mix slowly.
        """
        sites = np.flatnonzero(moves.any(axis=(0, 1)))
        if not len(sites):
            return
        everywhere, steps = moves, np.zeros_like(state[:, 0, 0])
        moves, coupling = moves[..., sites], self.column_precision[sites].take(sites, axis=1)
        weighted = np.tensordot(weights, moves, axes=1)
        pulls = np.sum(weighted * solved[..., sites], axis=(1, 2))
        mixed = (self.response_precision @ moves).reshape(-1, len(sites))
        for chain, noise in enumerate(random.standard_normal(pulls.shape)):
            precision = coupling * (mixed.T @ weighted[chain].reshape(mixed.shape))
            root = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
            pull = root @ noise.astype(state.dtype) - pulls[chain]
            steps[chain, sites] = linalg.cho_solve((root, True), pull, check_finite=False)
        state += everywhere * steps[:, None, None]


def first_chains(prior: MatrixT, records: Array, count: int, random: np.random.Generator) -> Array:
    """Gaps filled with each site's mean, and with noise that sets the chains apart."""
    noise = random.standard_normal((count, len(records), 1, 1)) * prior.scales[:, None]
    filling = prior.mean + site_means(records - prior.mean) + noise
    return np.where(np.isnan(records), filling, records)


def _is_well_conditioned(
    covariance: Array, precision: Array, correlation: Array, row_scale: Array
) -> bool:
    of_columns = np.linalg.norm(covariance, 1) * np.diagonal(precision).max()
    worst = max(of_columns * np.linalg.cond(correlation), np.linalg.cond(row_scale))
    return bool(worst < _WORST_SINGLE_CONDITION)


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
                weights[key] = _kriging_weights(covariance, precision, gaps, others).T.copy()
            spread = np.linalg.inv(response_precision[np.ix_(responses, responses)])
            parts = spread @ response_precision[responses], np.linalg.cholesky(spread)
            columns = lacking.astype(precision.dtype), np.cumsum(lacking) - 1, others
            blocks.append(_Block(int(row), responses, *columns, weights[key], *parts))
    return blocks


def _kriging_weights(covariance: Array, precision: Array, gaps: Array, others: Array) -> Array:
    """Φ_oo⁻¹·Φ_og, which is also −Q_og·Q_gg⁻¹ for Q = Φ⁻¹: whichever system is the smaller."""

    def solve(matrix: Array, small: Array, large: Array) -> Array:
        square, cross = (matrix[rows].take(small, axis=1).T for rows in (small, large))
        factor = linalg.cho_factor(square, overwrite_a=True, check_finite=False)
        return linalg.cho_solve(factor, cross, check_finite=False)

    if len(others) <= len(gaps):
        return solve(covariance, others, gaps)
    return -solve(precision, gaps, others).T
