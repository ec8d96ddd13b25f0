"""`tfield validate`: the flags, the scores and the verdict that all models share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, final

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from tfield_jax.analysis.validation import Validation, Validations
    from tfield_jax.core.posterior import Posterior

FIGURE = "drawing.validation:validation_figure"
FIGURES = "drawing.validation:validations_figure"
_SCHEMES = (
    "How to cross-validate: leave-one-out, k-fold, blocks (spatial blocks), gaps (holds data out "
    "as far from the rest as the map's cells are) or, for wishart models, years."
)
Folds = Annotated[int, flag("N", "The number of folds or blocks.", min=2)]


@final
@dataclass(frozen=True, kw_only=True)
class Trial:
    """What is held out, and how it is scored."""

    against: Annotated[
        Path | None,
        flag(
            "TEST",
            "Score the model on this separate test set, which has the same columns as the fitted "
            "data.",
        ),
    ] = None
    rasters: options.Rasters = None
    scheme: Annotated[str | None, flag("NAME", _SCHEMES)] = None
    level: options.Level = 0.95
    seed: options.Seed = 0

    def run(self, posterior: "Posterior", folds: int, *test: Any, **where: Any) -> "Validation":
        where |= {"scheme": self.scheme, "level": self.level, "seed": self.seed}
        return tj.validate(posterior, *test, folds=folds, **where)


def validation_summary(
    validation: "Validation | Validations", quantity: str, title: str = "Validation"
) -> Summary:
    """The verdict, the scores and their figure."""
    from tfield_jax.analysis.validation import Validations
    from tfield_jax.analysis.validation.result import CAPTION

    values = validation.summary()
    if isinstance(validation, Validations):
        picture = Picture.of(CAPTION, FIGURES, validation.panels())
        told = [validation.description], [validation.table()], [picture], f"{validation.verdict}."
        return Summary([Section(title, *told)], values)
    cases = validation.cases
    columns = cases.observed, cases.median, cases.covered, cases.pit
    picture = Picture.of(CAPTION, FIGURE, *columns, validation.level, quantity)
    section = Section(
        title, [validation.description], [validation.table()], [picture], validation.conclusion
    )
    return Summary([section], values)
