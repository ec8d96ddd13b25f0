"""The nearest-neighbour likelihood of a stack of kernels, on the host."""

import numpy as np
from jaxtyping import Float, Int

from tfield_jax.core.threads import map_in_threads, one_blas_thread
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS
from tfield_jax.solvers.stack import KernelStack, bordered_factors, bordered_pairs
from tfield_jax.solvers.vecchia.conditionals import DROWNING_NOISE, least_noise
from tfield_jax.solvers.vecchia.neighbours import ABSENT


def reduce_stack(
    kernels: KernelStack,
    points: Float[Array, "rows axes"],
    noise: Float[Array, "*stack rows"],
    columns: Float[Array, "*stack rows columns"],
    sets: Int[Array, "sets members"],
    weights: Float[Array, " sets"],
) -> tuple[Float[Array, " stack"], Float[Array, "stack columns columns"]]:
    """As `conditionals.totals`. Entries that differ in Z alone share a factorisation."""
    count, width, own = len(kernels.coefficients), sets.shape[1], columns.shape[-1]
    noise = np.broadcast_to(np.maximum(noise, least_noise(width)), (count, len(points)))
    columns = np.broadcast_to(columns, (count, len(points), own))
    alike: dict[bytes, list[int]] = {}
    for index, defining in enumerate(zip(kernels.coefficients, noise, strict=True)):
        alike.setdefault(np.concatenate(defining).tobytes(), []).append(index)
    groups = [(group, np.hstack(list(columns[group]))) for group in alike.values()]
    first, second = np.tril_indices(width, -1)

    def terms(chunk: slice) -> tuple[Array, Array]:
        members, log_det, gram = sets[chunk], np.empty(count), np.empty((count, own, own))
        places = points.T[:, members]
        products = kernels.products(
            (places[..., first] - places[..., second]).reshape(len(places), -1)
        )
        for group, joined in groups:
            correlations = kernels.correlations(slice(group[0], group[0] + 1), products)
            variances = np.where(members == ABSENT, DROWNING_NOISE, noise[group[0], members])
            pair = bordered_pairs(width, joined.shape[1], 0)[2]
            each = correlations.reshape(len(members), -1)
            last = bordered_factors(each, pair, variances, joined[members])[
                :, width - 1 :, width - 1
            ]
            whitened = last[:, 1:].reshape(len(members), len(group), own).transpose(1, 2, 0)
            log_det[group] = 2 * weights[chunk] @ np.log(last[:, 0])
            gram[group] = whitened * weights[chunk] @ whitened.mT
        return log_det, gram

    step = 1 + 2 * CACHED_NUMBERS // width**2
    with one_blas_thread():
        parts = list(map_in_threads(terms, (slice(i, i + step) for i in range(0, len(sets), step))))
    log_det, gram = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    return log_det, gram
