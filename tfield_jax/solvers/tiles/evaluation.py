"""Finished tiles at their targets: by the host's BLAS, or in padded batches on the devices."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from tfield_jax.core.progress import shown_by
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import alone_on_cpu
from tfield_jax.solvers.batching import map_on_devices
from tfield_jax.solvers.tiles import chebyshev
from tfield_jax.solvers.tiles.space import HostMatrix, host_matrix
from tfield_jax.solvers.tiles.tile import Tile
from tfield_jax.solvers.tiles.tree import Region, Tolerance

Answer = tuple[Region, np.ndarray, np.ndarray]  # some targets, with k′R⁻¹Z and k′R⁻¹k there

HOST_BLOCK = 8192  # targets at a time, so that the working arrays stay in cache
BLOCK = 1024  # on devices, where each is padded
BLOCKS_PER_DEVICE = 16
CHECKED = 32  # of a leaf's targets are evaluated in float64 too
BEYOND_CHECKED = 2.5  # how many times larger a rounding error may be at the others
NEARLY_ALL = 0.99  # of its targets must tolerate the rounding, as the rest take the dense path


def evaluate(
    kernel: Kernel, leaves: Iterable[Region], points: np.ndarray, tolerance: Tolerance
) -> Iterator[Answer]:
    """On a single CPU device, BLAS beats XLA's products, and pads and compiles nothing.

    There a leaf is evaluated in float32, if its `error` then stays within the `tolerance`.
    """
    if not alone_on_cpu():
        blocks = (leaf.part(block) for leaf in leaves for block in _blocks(leaf, BLOCK))
        return _on_devices(kernel, blocks, points)
    correlations = host_matrix(kernel, points.shape[1])
    return (_on_host(correlations, leaf, points, tolerance) for leaf in leaves)


def _blocks(leaf: Region, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, len(leaf.rows), size)]


def _on_host(
    correlations: HostMatrix, leaf: Region, points: np.ndarray, tolerance: Tolerance
) -> Answer:
    (tile, places), targets = leaf.tile.centred(leaf.places), points.take(leaf.rows, axis=0)

    def projected(parts: list[slice], dtype: type) -> list[np.ndarray]:
        cast = jax.tree.map(lambda array: array.astype(dtype, copy=False), tile)
        each = [
            cast.project(
                places[:, part].astype(dtype), correlations(tile.sites, targets[part], dtype)
            )
            for part in parts
        ]
        return [np.concatenate(answers, dtype=float) for answers in zip(*each, strict=True)]

    if len(targets) > 4 * CHECKED:
        checked = slice(None, None, len(targets) // CHECKED)
        sums, explained = projected(_blocks(leaf, HOST_BLOCK), np.float32)
        exact_sums, exact_explained = projected([checked], float)
        misses = (
            np.linalg.norm(sums[checked] - exact_sums, axis=1),
            explained[checked] - exact_explained,
        )
        error = leaf.error + BEYOND_CHECKED * np.abs(misses).max(axis=1)
        if np.mean(1 - explained > tolerance.least_variance(error)) > NEARLY_ALL:
            return dataclasses.replace(leaf, error=error), sums, explained
    sums, explained = projected(_blocks(leaf, HOST_BLOCK), float)
    return leaf, sums, explained


def _on_devices(kernel: Kernel, blocks: Iterable[Region], points: np.ndarray) -> Iterator[Answer]:
    waiting = defaultdict(list)
    for block in blocks:
        shape = _padded_shape(block.tile)
        waiting[shape].append(block)
        if len(waiting[shape]) == BLOCKS_PER_DEVICE * jax.device_count():
            yield from _batch(kernel, waiting.pop(shape), points, *shape)
    for shape, rest in waiting.items():
        yield from _batch(kernel, rest, points, *shape)


def _padded_shape(tile: Tile) -> tuple[int, int]:
    """The number of sites and the degree, rounded up coarsely as each pair is compiled."""
    return max(32, 1 << (len(tile.sites) - 1).bit_length()), max(8, 4 * -(-tile.degree // 4))


def _batch(
    kernel: Kernel, blocks: list[Region], points: np.ndarray, sites: int, degree: int
) -> Iterator[Answer]:
    def padded(block: Region) -> tuple[Tile, np.ndarray, np.ndarray]:
        tile, kept = _padded(block.tile, sites, degree), np.arange(BLOCK) % len(block.rows)
        return *tile.centred(block.places[:, kept]), points[block.rows[kept]]

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(padded, blocks))
    with shown_by(None):
        sums, explained = map_on_devices(project_blocks, kernel, *stacked, width=BLOCK * sites)
    for block, block_sums, block_explained in zip(blocks, sums, explained, strict=True):
        yield block, block_sums[: len(block.rows)], block_explained[: len(block.rows)]


def _padded(tile: Tile, sites: int, degree: int) -> Tile:
    """The same function, with zeros for the sites and terms that the tile lacks."""
    terms = chebyshev.term_count(len(tile.centre), degree)

    def grown(array: Array, *shape: int) -> np.ndarray:
        return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])

    used = np.r_[: len(tile.sites), sites : sites + tile.site_series.shape[1]]
    form = np.zeros((sites + terms, sites + terms))
    form[np.ix_(used, used)] = tile.form
    columns = tile.far_series.shape[1]
    return dataclasses.replace(
        tile,
        sites=grown(tile.sites, sites, tile.sites.shape[1]),
        site_weights=grown(tile.site_weights, sites, columns),
        far_series=grown(tile.far_series, terms, columns),
        site_series=grown(tile.site_series, sites, terms),
        form=form,
        degree=degree,
    )


def project_blocks(
    kernel: Kernel, tiles: Tile, places: Array, points: Array
) -> tuple[Array, Array]:
    """`Tile.project` for a stack of tiles, each with its own block of targets."""

    def one(tile: Tile, places: Array, points: Array) -> tuple[Array, Array]:
        return tile.project(places, kernel.matrix(tile.sites, points))

    return jax.vmap(one)(tiles, places, points)
