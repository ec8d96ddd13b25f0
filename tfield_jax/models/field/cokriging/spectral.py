"""Errors of several outputs at any number of targets, in time linear in that number.

As for one output, a draw without data, less its own kriging from the cells, is a draw of the error.
"""

import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core.lattice import Lattice
from tfield_jax.core.progress import shown_by, task
from tfield_jax.kernels import Kernel
from tfield_jax.kernels.standard import ordinary
from tfield_jax.models.field.cokriging.samples import NO_SAMPLE, Samples
from tfield_jax.models.field.cokriging.structures import NOISE
from tfield_jax.models.field.cokriging.system import Cokriging
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.models.field.spectral import spectral_emphasis
from tfield_jax.models.field.waves import SHARING, WaveSums, suits
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import row_of
from tfield_jax.solvers.batching import in_threads

_TARGETS_AT_ONCE, _PROBES = 2048, 256


def spectral_errors(
    forms: Cokriging,
    data: Samples,
    key: Key,
    members: Array,
    places: FieldTargets,
    sample: Array,
    latent: bool,
) -> Float[Array, "draws targets outputs"]:
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    errors = np.empty((len(members), *sample.shape))
    with task("Simulating", len(members)) as advance, shown_by(None):
        for member in np.unique(members):
            own, form = members == member, row_of(forms, member)
            errors[own] = _errors(form, data, own.sum(), places, sample, latent, random).transpose(
                2, 0, 1
            )
            advance(own.sum())
    return errors


def _errors(
    form: Cokriging,
    data: Samples,
    count: int,
    places: FieldTargets,
    sample: Array,
    latent: bool,
    random: np.random.Generator,
) -> Float[Array, "targets outputs draws"]:
    outputs = range(len(form.df))
    at_sites, at_targets = _fields(form, data, count, places, sample, random)
    sites_noise, targets_noise = (_noise(form, len(at), count, random) for at in (at_sites, sample))
    sites_noise *= np.sqrt(data.sites.error_variances)[:, None, None]
    if not latent:
        shared = sites_noise[sample, np.array(outputs)]
        at_targets += np.where(sample[..., None] == NO_SAMPLE, targets_noise, shared)
        at_targets += np.sqrt(form.known)[:, None] * random.standard_normal(at_targets.shape)
    cells = np.concatenate(data.cells(at_sites + sites_noise))
    cells += np.sqrt(form.errors)[:, None] * random.standard_normal(cells.shape)
    whitened = form.whitener @ cells
    of_prior = np.sqrt(form.precision)[:, None] * random.standard_normal(
        (len(form.precision), count)
    )
    coefficients = form.covariance @ (form.design.T @ whitened + of_prior)

    def kriged(places: FieldTargets, sample: Array) -> Array:
        each = form.projections(data, places, sample, latent, outputs)
        return np.stack([near @ whitened + rest @ coefficients for _, near, rest in each], axis=1)

    return at_targets - in_threads(kriged, places, sample, size=_TARGETS_AT_ONCE)


def _noise(form: Cokriging, rows: int, count: int, random: np.random.Generator) -> Array:
    loadings = form.loadings
    mixing = loadings.each[:, NOISE] * np.sqrt(loadings.structures.shares[NOISE, :, -1])
    return mixing @ random.standard_normal((rows, len(mixing), count))


def _fields(
    form: Cokriging,
    data: Samples,
    count: int,
    places: FieldTargets,
    sample: Array,
    random: np.random.Generator,
) -> tuple[Float[Array, "rows outputs draws"], Float[Array, "targets outputs draws"]]:
    """Draws without data, at the sites and at the targets."""
    loadings, points, outputs = form.loadings, places.points, range(len(form.df))
    probes = np.linspace(0, len(points) - 1, _PROBES).astype(int)
    left = form.marginals(data, places.select(probes), sample[probes], True, outputs)[1] ** 2
    emphasis = spectral_emphasis(
        left / np.array([loadings.weights(at, at).sum() for at in outputs])
    )
    lattice = Lattice.of(np.asarray(points))
    lattice = lattice if lattice and suits(lattice) else None

    def unit_fields(kernel: Kernel) -> Array:
        firsts = range(0, count, SHARING)
        sums = [
            WaveSums.drawn(kernel, points.shape[1], count - at, emphasis, random) for at in firsts
        ]
        at_targets = np.hstack([each.on(lattice) if lattice else each.at(points) for each in sums])
        return np.vstack([np.hstack([each.at(data.sites.points) for each in sums]), at_targets])

    fields, shares = (
        np.zeros((len(data.y) + len(points), len(outputs), count)),
        loadings.structures.shares,
    )
    for structure, source, part in np.argwhere(shares[..., :-1] > 0):
        mixing = loadings.each[:, structure, source] * np.sqrt(shares[structure, source, part])
        unit = unit_fields(ordinary(loadings.structures.kernels[part]))
        fields += mixing[:, None] * unit[:, None]
    return fields[: len(data.y)], fields[len(data.y) :]
