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
    """A cokriging model of several variables, for when you want to choose its form yourself.

    The covariance Σ between the variables is integrated out under an inverse Wishart prior. `krige`
    builds and fits such a model when it is given several columns.

    `log_marginal_likelihood`, `condition` and `fit` take the data as `(x, Y, *, covariates=None,
    error_variances=None)`, with a column of Y for each variable and NaN where it was not measured.
    A `Field` that is given such a Y becomes a `CoField`.

    With one field and complete data, Y follows a matrix t distribution. The likelihood is also
    exact if each variable is measured only where the more often measured ones are, unless
    `by_structure` is set. Otherwise it is an approximation, which still allows for the uncertainty
    of every missing value.

    Args:
        fields: A `Field`, whose covariance model, nugget, trend and transformation all variables
            share. Or one for each variable, which then describes what the more often measured
            variables leave unexplained.
        df: The prior's degrees of freedom for each variable alone. The higher they are, the more
            firmly it expects unrelated variables.
        scale: The prior's guess of each variable's σ. By default, the data's standard deviations.
        by_structure: Whether the variables may be correlated differently in the nugget than in the
            spatial field and, if a covariance model is `short + long`, in each of those two.
        links: Which variables are regressed on which, in each structure. `krige` chooses this from
            the data. None allows every link.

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
