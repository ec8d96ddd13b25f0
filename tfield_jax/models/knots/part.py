"""One linear predictor with its data: all of most models, and half of a delta model."""

from typing import NamedTuple, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.models.knots.dynamics import Dynamics
from tfield_jax.models.knots.link_parameters import LinkParameters, Presence
from tfield_jax.models.knots.projection import Projection
from tfield_jax.models.knots.response import Family
from tfield_jax.models.knots.survey import Samples, Survey
from tfield_jax.models.knots.terms import Terms
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import take, xp


class Projections(NamedTuple):
    """From the knots: of the slices' own fields, and of any persistent one."""

    slices: Projection
    persistent: Projection | None

    def checked(self) -> "Projections":
        return Projections(self.slices.checked(), self.persistent and self.persistent.checked())


class Loadings(NamedTuple):
    """Some rows' link: offset + design·coefficients + shared·u + basis·state + N(0, variance).

    The effects u, which all slices share, are standard normal: first those of the smooths and the
    groups, then the persistent field's.
    """

    offset: Float[Array, " rows"]
    shared: Float[Array, "rows effects"]
    basis: Float[Array, "rows state"]
    variance: Float[Array, " rows"]


@final
class Part(eqx.Module):
    """Its survey holds the values that this part explains, and NaN in the other rows."""

    link: LinkParameters
    family: Family
    df: Array
    survey: Survey
    variance_correction: bool = eqx.field(static=True)

    @property
    def is_presence(self) -> bool:
        return isinstance(self.link, Presence)

    @property
    def dynamics(self) -> Dynamics:
        link, survey = self.link, self.survey
        parameters = link.scale, link.autocorrelation, link.walk_scale
        return Dynamics(len(survey.knots), survey.times[0], survey.time_step, *parameters)

    def projections(self) -> Projections:
        persistent, knots = self.link.persistent_kernel, self.survey.knots
        lasting = None if persistent is None else Projection.of(persistent, knots)
        return Projections(Projection.of(self.link.kernel, knots), lasting)

    def offset(self, samples: Samples) -> Array:
        """Effort scales a delta family's catch, and not the chance of one."""
        return samples.offset * (not self.is_presence)

    def loadings(self, projections: Projections, rows: Samples, *, new: bool = True) -> Loadings:
        """At complete rows: `new` ones, or the survey's own."""
        link, points = self.link, self.survey.frame.embed(rows.x)
        onto = Projection.onto_targets if new else Projection.onto
        basis, lost = onto(projections.slices, points)
        variance = lost * (self.variance_correction and self.dynamics.variance_at(rows.time))
        spans, scales = self.survey.covariates.random.spans, link.term_scales or {}
        shared = [basis[:, :0], *(scales[name] * rows.random[:, at] for name, at in spans.items())]
        if projections.persistent is not None and link.persistent_scale is not None:
            lasting, lost = onto(projections.persistent, points)
            shared.append(link.persistent_scale * lasting[:, :-1])
            variance += lost * (self.variance_correction and link.persistent_scale**2)
        return Loadings(self.offset(rows), xp.column_stack(shared), basis, variance)

    def terms(self, projections: Projections) -> Terms:
        """Everything that the likelihood needs, at these parameters."""
        survey = self.survey
        rows, included, slices = survey.blocks
        samples = survey.samples.select(rows.ravel())
        offset, shared, basis, variance = self.loadings(projections, samples, new=False)
        return Terms(
            self.family,
            self.df,
            *self.dynamics.along(survey.times),
            slice=slices,
            included=included,
            y=take(survey.responses()[0], rows),
            trials=samples.trials.reshape(rows.shape),
            known=(samples.design @ self.link.coefficients + offset).reshape(rows.shape),
            basis=basis.reshape(*rows.shape, -1),
            shared=shared.reshape(*rows.shape, shared.shape[1]),
            lost_variance=variance.reshape(rows.shape) if self.variance_correction else None,
            independent=self.link.autocorrelation is None and self.link.walk_scale is None,
        )

    def design_along(self, directions: Float[Array, "terms directions"]) -> Array:
        """How the rows of `terms` move as the coefficients do."""
        return take(self.survey.samples.design @ directions, self.survey.blocks.rows)

    @property
    def shared_size(self) -> int:
        persistent = self.link.persistent_kernel is not None
        return np.shape(self.survey.samples.random)[1] + persistent * len(self.survey.knots)
