"""`tfield validate`: the flags, the scores and the verdict that all models share."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from tfield_jax.cli.output import Summary
from tfield_jax.core.description import TextTable
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tfield_jax.analysis.validation import Validation

Scheme = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="What to hold out: leave-one-out, k-fold, blocks (spatial) or (wishart) years.",
    ),
]
Folds = Annotated[int, Option(min=2, metavar="N", help="The number of folds or blocks.")]


def validation_summary(
    validation: "Validation", quantity: str, title: str = "Validation"
) -> Summary:
    """The verdict, the scores and their figure."""
    from tfield_jax.analysis.validation.result import SCORES

    def draw() -> "Figure":
        from tfield_jax.analysis.validation.figures import validation_figure

        return validation_figure(validation, quantity)

    values = validation.summary()
    shown = values | {"coverage": f"{validation.coverage:.1%}"}
    scores = TextTable(list(SCORES.values()), [[shown[name] for name in SCORES]])
    caption = (
        "If the model is right, the histogram is flat and coverage follows the diagonal. Grey "
        "bands show what chance alone would give, were the errors independent."
    )
    pictures, conclusion = [Picture(caption, draw)], f"{validation.verdict}."
    section = Section(title, [validation.description], [scores], pictures, conclusion)
    return Summary([section], values)
