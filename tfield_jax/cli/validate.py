"""`tfield validate`: the scores and the verdict, which all models share, and a field's part."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.output import Summary
from tfield_jax.cli.reading import named_rasters, read_table
from tfield_jax.errors import rows_labelled
from tfield_jax.report.content import Picture, Section, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tfield_jax.analysis.validation import Validation

Scheme = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="What to hold out: leave-one-out, k-fold, spatial blocks, or (wishart) years.",
    ),
]
Folds = Annotated[int, Option(min=2, metavar="N", help="The number of folds or blocks.")]


def validation_summary(
    validation: "Validation", quantity: str, title: str = "Validation"
) -> Summary:
    """The verdict, the scores and their figure."""
    from tfield_jax.analysis.validation.result import SCORES

    def draw() -> "Figure":
        from tfield_jax.report.validation import validation_figure

        return validation_figure(validation, quantity)

    values = validation.summary()
    scores = Table(list(SCORES.values()), [[values[name] for name in SCORES]])
    caption = (
        "If the model is right, the histogram is flat and coverage follows the diagonal. Grey "
        "bands show what chance alone would give, were the errors independent."
    )
    paragraphs = [f"{validation.verdict}.", validation.description]
    return Summary([Section(title, paragraphs, [scores], [Picture(caption, draw)])], values)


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

    settings = {"scheme": scheme, "folds": folds, "level": level, "seed": seed}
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
