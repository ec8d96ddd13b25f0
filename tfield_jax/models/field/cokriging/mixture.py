"""Closed forms for several sets of kernels, under what `krige` lays over each output."""

import functools
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.core.distribution import Distribution
from tfield_jax.distributions import StudentT, StudentTMixture
from tfield_jax.distributions.transforms import Transform
from tfield_jax.distributions.warped import transformed
from tfield_jax.models.field.adaptation import Choices
from tfield_jax.models.field.cokriging.prior import CoFieldPrior, require_finite
from tfield_jax.models.field.cokriging.samples import CoTargets, Samples
from tfield_jax.models.field.cokriging.structures import LONG, NOISE, SHORT
from tfield_jax.models.field.cokriging.system import Cokriging
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import host_may_compute, map_rows, stack, to_host, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.batching import in_chunks, in_threads, map_batches

_NUMBERS_AT_ONCE = 2**19
_LEAST_DF = 2.0


@final
class Mixture(eqx.Module):
    """All that predicts and simulates. The members are equally likely.

    Attributes:
        forms: The members' closed forms, with a leading axis on every array.
        df: Of each output's predictions.
        widening: A factor on each output's errors.
        alone: Each output's posterior by itself, for its limits, tails, local scale and bumps.
            It is empty unless `krige` chose those.
    """

    data: Samples
    forms: Cokriging
    transforms: tuple[Transform | None, ...]
    df: Float[Array, " outputs"]
    widening: Float[Array, " outputs"]
    alone: tuple[FieldPosterior, ...]

    @classmethod
    def of(
        cls,
        members: Sequence[CoFieldPrior],
        data: Samples,
        alone: Sequence[tuple[FieldPrior, Choices]],
    ) -> Self:
        forms = stack([to_host(member.closed_form(data)) for member in members])
        require_finite(forms)
        df, outputs = forms.df[0], range(len(data.names))
        transforms = tuple(members[0].field_of(output).transform for output in outputs)
        if not alone:
            return cls(data, forms, transforms, df, np.ones(len(outputs)), ())
        own = tuple(
            field.posterior_given(data.alone(at, field, np.flatnonzero(rows))).adapted(choices)
            for at, (field, choices), rows in zip(outputs, alone, data.observed.T, strict=True)
        )
        # The prior was fitted to these data, so it earns no degrees of freedom. As for one output,
        # the scale's prior counts as flat.
        regressors = members[0].prior(data).links.sum(axis=(1, 2))
        left = np.maximum(np.array([each.regression.df for each in own]) - regressors, _LEAST_DF)
        tails = np.minimum([each.df for each in own], left)
        # Choosing regressors, and a kernel to go with them, flatters the residuals.
        choices = 2 * regressors + (regressors > 0)
        widening = np.sqrt(df / (df - 1) * (1 + choices / left))
        return cls(data, forms, transforms, tails, widening, own)

    @property
    def size(self) -> int:
        return self.forms.df.shape[-2]

    def located(self, places: FieldTargets) -> CoTargets:
        each = [one.adaptation.located(places) for one in self.alone]
        rows, size = len(self.data.y), 1 + 2**22 // len(self.data.y)
        sample = in_chunks(self.data.sample_at, places, size=size, width=rows).astype(np.int32)
        return CoTargets(tuple(each or [places] * len(self.df)), sample)

    def clipped_transform(self, output: int) -> Transform | None:
        return self.alone[output].clipped_transform if self.alone else self.transforms[output]

    def marginals(
        self, targets: CoTargets, latent: bool, outputs: tuple[int, ...]
    ) -> tuple[Float[Array, "members targets outputs"], Float[Array, "members targets outputs"]]:
        """The closed forms' locations and scales."""
        places, cells = FieldTargets(*targets.places[:3]), self.forms.residuals.shape[-1]
        if host_may_compute() and self.forms.loadings.structures.runs_on_host:
            each = functools.partial(_marginals, self.forms, self.data, latent, outputs)
            both = in_threads(
                each, places, targets.sample, size=max(_NUMBERS_AT_ONCE // cells, 256)
            )
        else:
            each = functools.partial(_compiled_marginals, self.forms, self.data, latent, outputs)
            both = map_batches(each, places, targets.sample, width=cells)
        return both[0].swapaxes(0, 1), both[1].swapaxes(0, 1)

    def error_correlations(
        self, targets: CoTargets, latent: bool, outputs: tuple[int, ...]
    ) -> Float[Array, "targets outputs outputs"]:
        """Between the outputs at each target, on average over the members."""

        def mean(places: FieldTargets, sample: Array) -> Array:
            given = self.data, places, sample, latent, outputs
            return map_rows(lambda form: _correlation(form.at_each(*given)), self.forms).mean(0)

        places, cells = FieldTargets(*targets.places[:3]), self.forms.residuals.shape[-1]
        return in_chunks(mean, places, targets.sample, size=1 + _NUMBERS_AT_ONCE // cells)

    def predictions(
        self, targets: CoTargets, latent: bool, outputs: tuple[int, ...] | None = None
    ) -> list[Distribution]:
        """Of these outputs, or of all, in the data's units."""
        outputs = outputs or tuple(range(len(self.df)))
        loc, scale = self.marginals(targets, latent, outputs)
        return [
            self.distribution(output, loc[..., at], scale[..., at], targets.each[output])
            for at, output in enumerate(outputs)
        ]

    def adapted(
        self, output: int, loc: Array, scale: Array, places: FieldTargets
    ) -> tuple[Array, Scalar, list[Array]]:
        """As `Kriging.adapted`."""
        if not self.alone:
            return loc, 1.0, []
        widening = self.widening[output]
        loc, spread, shared = self.alone[output].kriging.adapted(loc, widening * scale, places)
        return loc, widening * spread, shared

    def distribution(
        self, output: int, loc: Array, scale: Array, places: FieldTargets, weights: Any = None
    ) -> Distribution:
        """From each member's closed form at these places."""
        loc, spread, shared = self.adapted(output, loc, scale, places)
        scale = safe_sqrt((spread * scale) ** 2 + sum(error**2 for error in shared))
        df, loc, scale = self.df[output], places.blanked(loc), places.blanked(scale)
        weights = np.ones(self.size) if weights is None else weights
        t = StudentTMixture(weights, df, loc, scale) if self.size > 1 else None
        return transformed(t or StudentT(df, loc[0], scale[0]), self.clipped_transform(output))

    def correlations(self) -> dict[str, Float[Array, "outputs outputs"]]:
        """Between the outputs, in all and in each structure. An absent structure gives 0."""
        loadings = self.forms.loadings
        shares = loadings.structures.shares.sum(axis=-1)
        each = xp.einsum("...itk,...jtk,...tk->t...ij", loadings.each, loadings.each, shares)
        named = {"in all": each.sum(axis=0), "noise": each[NOISE]}
        named |= {"short range": each[SHORT], "long range": each[LONG]}
        return {name: _correlation(each).mean(axis=-3) for name, each in named.items()}


def _correlation(matrices: Array) -> Array:
    """It is 0 beside an entry that does not vary."""
    sd = safe_sqrt(xp.diagonal(matrices, axis1=-2, axis2=-1))
    units = (sd > 0) / xp.where(sd > 0, sd, 1)
    return xp.clip(matrices * units[..., None] * units[..., None, :], -1, 1)


def _marginals(
    forms: Cokriging,
    data: Samples,
    latent: bool,
    outputs: tuple[int, ...],
    places: FieldTargets,
    sample: Array,
) -> tuple[Array, Array]:
    loc, scale = map_rows(lambda form: form.marginals(data, places, sample, latent, outputs), forms)
    return loc.swapaxes(0, 1), scale.swapaxes(0, 1)


_compiled_marginals = eqx.filter_jit(_marginals)
