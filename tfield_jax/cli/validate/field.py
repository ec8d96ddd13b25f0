"""`tfield validate` for a field."""

from typing import Any

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.output import Summary
from tfield_jax.cli.reading import named_rasters, read_table
from tfield_jax.cli.validate.verdict import Folds, Scheme, validation_summary
from tfield_jax.core.errors import rows_labelled


def validate_field(
    fitted: Fitted,
    *,
    against: options.Against = None,
    scheme: Scheme = None,
    folds: Folds = 10,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    rasters: options.Rasters = None,
) -> Summary:
    from tfield_jax import io

    settings: dict[str, Any] = {"scheme": scheme, "folds": folds, "level": level, "seed": seed}
    if against is None:
        return validation_summary(tj.validate(fitted.posterior, **settings), fitted.label)
    table = read_table(against)
    if rasters:
        table = io.with_rasters(table, fitted.coordinates, named_rasters(rasters))
    columns = [*fitted.coords, *fitted.covariates]
    table = table.complete([*columns, fitted.value])
    test = table.frame([*columns, fitted.value])
    with rows_labelled(table.rows):
        validation = tj.validate(fitted.posterior, test[columns], test[fitted.value], **settings)
    return validation_summary(validation, fitted.label)
