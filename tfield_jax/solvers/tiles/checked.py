"""Tiled projection, checked against the dense answer."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from tfield_jax.core.errors import note
from tfield_jax.core.progress import task
from tfield_jax.core.threads import map_in_threads, one_blas_thread
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import alone_on_cpu
from tfield_jax.solvers.base import CholeskyFactor
from tfield_jax.solvers.tiles.evaluation import evaluate
from tfield_jax.solvers.tiles.space import Chart, host_matrix
from tfield_jax.solvers.tiles.tile import Whole, whole
from tfield_jax.solvers.tiles.tree import CORRELATION_COST, Region, Tiler, Tolerance

Projection = tuple[np.ndarray, np.ndarray]

SAMPLE = 256  # targets compared with the dense answer
TILE_SHARE = 0.3  # of the tolerance, for each tile on the way down
REFINEMENT = 30
FEWEST_SITES = 50


def tiles_pay(factor: CholeskyFactor, targets: Array) -> bool:
    """Whether tiles apply, and would save more than they cost to set up."""
    sites = len(factor.points)
    if targets.ndim != 2 or not factor.kernel.is_smooth:
        return False
    dense_cost = len(targets) * sites * (sites + CORRELATION_COST)
    fewest_targets = 2 * sites + 4000 + 50 * factor.whitened.shape[-1]
    many = sites >= FEWEST_SITES and len(targets) > fewest_targets and dense_cost > 4e9
    return many and bool(np.all(targets[:, 3:] == targets[0, 3:]))  # as on a map at one time


def project_by_tiles(
    factor: CholeskyFactor,
    targets: Array,
    tolerance: Tolerance,
    dense: Callable[[Array], Projection],
) -> Projection:
    """`dense(targets)`, to within `tolerance` of the predictive scale in location and in scale."""
    sample = np.random.default_rng(0).choice(len(targets), min(SAMPLE, len(targets)), replace=False)
    # Row-major, unlike a data frame's values: else `take` copies them all for every block.
    points = np.ascontiguousarray(targets, dtype=float)
    with one_blas_thread():  # NumPy's threads would still be spinning when SciPy's invert R
        chart = Chart.around(points, factor.kernel)
        standardise, restore = _standard_columns(factor)
        exact_sums, exact_variance = dense(targets[sample])
    correlations = host_matrix(factor.kernel, points.shape[1])
    low_variance = float(np.quantile(exact_variance, 0.05))
    negligible = tolerance.errors_at(low_variance)[1] / REFINEMENT
    root = _root(factor, standardise, negligible)
    everything = Region(np.arange(len(points)), chart.places(points), root, np.zeros(2))
    for refinement in (1, REFINEMENT) if len(everything.places) else ():
        each_tile = Tolerance(tolerance.share * TILE_SHARE / refinement, tolerance.noise)
        tiler = Tiler(correlations, chart, each_tile, low_variance)
        sums, variance, doubtful = _sweep(
            factor.kernel, tiler, everything, points, restore, tolerance
        )
        if doubtful.any():
            sums[doubtful], variance[doubtful] = dense(targets[doubtful])
        misses = np.linalg.norm((sums[sample] - exact_sums) @ standardise, axis=1)
        errors = np.array([misses, np.abs(variance[sample] - exact_variance)])
        if np.all((errors <= tolerance.errors_at(exact_variance)) | doubtful[sample]):
            return sums, np.maximum(variance, 0)
    note(
        f"The fast approximation misses the tolerance of {tolerance.share:g} here, so predictions "
        "are computed exactly, which is slower."
    )
    return dense(targets)


def _standard_columns(factor: CholeskyFactor) -> tuple[np.ndarray, np.ndarray]:
    """To and from columns with Z′R⁻¹Z = nI.

    Any unit combination of those is a field of unit scale, so one bound on their joint error
    holds for whichever residual a model forms from Z.
    """
    whitened = np.asarray(factor.whitened, dtype=float) / np.sqrt(len(factor.points))
    norms = np.linalg.norm(whitened, axis=0)
    norms[norms == 0] = 1
    _, sizes, directions = np.linalg.svd(whitened / norms, full_matrices=False)
    sizes = np.maximum(sizes, 1e-8)  # dependent columns must not magnify rounding
    return directions.T / sizes / norms[:, None], sizes[:, None] * directions * norms


def _root(factor: CholeskyFactor, standardise: np.ndarray, negligible: float) -> Whole:
    cholesky = np.asarray(factor.upper, dtype=float).T
    whitened = np.asarray(factor.whitened) @ standardise
    weights = solve_triangular(cholesky, whitened, lower=True, trans="T", check_finite=False)
    return whole(np.asarray(factor.points, dtype=float), weights, cholesky, negligible)


def _sweep(
    kernel: Kernel,
    tiler: Tiler,
    everything: Region,
    points: np.ndarray,
    restore: np.ndarray,
    tolerance: Tolerance,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tiles' answers, and which targets are so well known that a tile's error is too much."""
    sums, variance = np.zeros((len(points), restore.shape[1])), np.zeros(len(points))
    doubtful = np.ones(len(points), bool)

    def sweep(parts: list[Region]) -> Iterator[int]:
        leaves = (leaf for part in parts for leaf in tiler.leaves(tiler.narrowed(part), 1))
        tiled = (leaf for leaf in leaves if not isinstance(leaf.tile, Whole))
        for block, block_sums, explained in evaluate(kernel, tiled, points, tolerance):
            sums[block.rows], variance[block.rows] = block_sums @ restore, 1 - explained
            doubtful[block.rows] = ~(1 - explained > tolerance.least_variance(block.error))
            yield len(block.rows)

    with one_blas_thread(), task("Predicting", len(points)) as advance:
        parts = tiler.parts(everything, 0)
        # Devices take blocks from all the parts in one batch.
        on_host = map_in_threads(lambda part: sum(sweep([part])), parts)
        for count in on_host if alone_on_cpu() else sweep(parts):
            advance(count)
    return sums, variance, doubtful
