"""The model for several outputs of one field."""

import dataclasses
from typing import Self, final

from tfield_jax.core.precision import precise
from tfield_jax.models.field.cokriging.posterior import CoPosterior
from tfield_jax.models.field.cokriging.prior import CoFieldPrior
from tfield_jax.models.field.cokriging.samples import Samples
from tfield_jax.models.field.prior import FieldPrior


@final
class CoField(CoFieldPrior[CoPosterior]):
    """Several outputs, whose covariance Σ is integrated out under an inverse Wishart.

    `log_marginal_likelihood`, `condition` and `fit` take the data as
    `(x, Y, *, covariates=None, error_variances=None)`, with a column of Y for each output and NaN
    where it was not measured. A `Field` that is given such a Y becomes a `CoField`.

    With one field and complete data, Y is matrix t. The likelihood is also exact if each output is
    measured only where the more measured ones are, unless `by_structure` is set. Otherwise it is
    an approximation, which still allows for the uncertainty of every gap.

    Args:
        fields: A `Field`, whose kernel, nugget, trend and transform all outputs share. Or one for
            each output: it describes what the more measured outputs leave unexplained.
        df: The prior's degrees of freedom for each output alone. The more, the more firmly it
            expects unrelated outputs.
        scale: The prior's guess of each output's σ. By default, the data's standard deviations.
        by_structure: Let the noise be related in another way than the field is; and, if a kernel
            is `short + long`, each of those two in its own way.

    Example:
        >>> Y = np.column_stack([y, np.where(x[:, 0] < 0.5, 2 * y + x[:, 1], np.nan)])
        >>> model = tj.CoField(tj.Field(tj.kernels.Matern52(0.5), nugget=0.05), df=2)
        >>> model.condition(x, Y).predict(x[:3]).median.shape
        (3, 2)
    """

    @classmethod
    def like(cls, field: FieldPrior) -> Self:
        """For several outputs of this field. A conjugate prior on its scale holds for each."""
        if isinstance(field.scale_prior, str):
            return cls(field)
        df, scale = field.scale_prior
        return cls(dataclasses.replace(field, scale_prior="flat"), df, scale=scale)

    @precise
    def posterior_given(self, data: Samples) -> CoPosterior:
        return CoPosterior.of(self, data)
