"""Joint draws of several outputs, on the model's scale."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.core.progress import task
from tfield_jax.kernels.standard import ordinary
from tfield_jax.models.field.cokriging.mixture import Mixture
from tfield_jax.models.field.cokriging.samples import CoTargets, Samples
from tfield_jax.models.field.cokriging.spectral import spectral_errors
from tfield_jax.models.field.cokriging.system import Cokriging
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.models.field.simulation import Method, choose_method
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import row_of, take, to_host, under_transform, xp
from tfield_jax.numerics.covariance import covariance_root
from tfield_jax.numerics.dispatch import normals


def drawn(
    mixture: Mixture,
    key: Key,
    draws: int,
    targets: CoTargets,
    latent: bool,
    method: Method,
    outputs: tuple[int, ...],
) -> Float[Array, "draws targets outputs"]:
    """Normal errors, scaled so that each output follows its own t, and adapted as it is."""
    kernels = row_of(mixture.forms.loadings.structures, 0).kernels
    rough = next((each for each in map(ordinary, kernels) if not each.has_spectrum), None)
    method = choose_method(
        method, rough or ordinary(kernels[0]), targets.sample.shape[0] * len(outputs)
    )
    member_key, scale_key, error_key = jax.random.split(key, 3)
    members = to_host(jax.random.randint(member_key, (draws,), 0, mixture.size))
    places = FieldTargets(*targets.places[:3])
    given = mixture.forms, mixture.data, error_key, members, places, targets.sample, latent
    if method == "spectral":
        errors = spectral_errors(*given)[..., outputs]
    else:
        errors = _exact_errors(*given, outputs)
    scales = to_host(_scales(scale_key, mixture.df, draws))
    loc, scale = mixture.marginals(targets, latent, outputs)
    fields = []
    for at, output in enumerate(outputs):
        own = targets.each[output]
        centre, spread, shared = mixture.adapted(output, loc[..., at], scale[..., at], own)
        error = spread * errors[..., at]
        for stream, part in enumerate(shared):
            part = take(xp.broadcast_to(part, centre.shape), members)
            error = error + normals(scale_key, (draws, 1), stream, output) * part
        fields.append(take(centre, members) + scales[:, output, None] * error)
    return xp.stack(fields, axis=-1)


def _scales(key: Key, df: Array, draws: int) -> Float[Array, "draws outputs"]:
    """√(df/χ²). The outputs share as much of their χ² as their degrees of freedom allow."""
    order = jnp.argsort(df)
    steps = jnp.maximum(jnp.diff(jnp.asarray(df)[order], prepend=0), 1e-6)
    squares = jnp.cumsum(2 * jax.random.gamma(key, steps / 2, (draws, len(df))), axis=1)
    return jnp.sqrt(df / squares[:, jnp.argsort(order)])


def _exact_errors(
    forms: Cokriging,
    data: Samples,
    key: Key,
    members: Array,
    places: FieldTargets,
    sample: Array,
    latent: bool,
    outputs: tuple[int, ...],
) -> Float[Array, "draws targets outputs"]:
    """Each from its member's joint covariance. The host skips the draws of the other members."""
    standard, size = normals(key, (len(members), len(outputs) * len(sample)), 0), len(forms.df)

    def root(form: Cokriging) -> Array:
        return to_host(covariance_root(form.joint(data, places, sample, latent, outputs))[0])

    def add(errors: jax.Array, member: jax.Array) -> tuple[jax.Array, None]:
        own = standard @ root(row_of(forms, member)).T
        return jnp.where((members == member)[:, None], own, errors), None

    errors: Array
    if under_transform():
        errors = jax.lax.scan(add, jnp.asarray(standard), jnp.arange(size))[0]
    else:
        errors = np.empty(standard.shape)
        with task("Simulating", len(members)) as advance:
            for member in np.unique(members):
                own = members == member
                errors[own] = standard[own] @ root(row_of(forms, member)).T
                advance(own.sum())
    return errors.reshape(len(members), len(outputs), len(sample)).swapaxes(1, 2)
