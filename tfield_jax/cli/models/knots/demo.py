"""The demonstration on a simulated survey."""

from pathlib import Path

from tfield_jax.cli import options
from tfield_jax.cli.lazy import io
from tfield_jax.cli.models.knots.adapter import KnotAdapter, KnotFlags
from tfield_jax.cli.output import Summary
from tfield_jax.cli.reading import TableFlags
from tfield_jax.cli.validation import Trial
from tfield_jax.report.content import Section


def demo(folder: Path, *, seed: options.Seed = 0) -> Summary:
    from tfield_jax.datasets.survey import TRUTH, survey

    for name, table in survey(seed).items():
        io.write_table(folder / name, table)
    fitted = KnotAdapter.fit(
        folder / "survey.csv",
        layout=TableFlags(coords="x,y", value="catch", covariates="depth,gear"),
        time="year",
        settings=KnotFlags(family="negative-binomial", ar1=True),
        exposure="hooks",
    )
    story = (
        f"A simulated longline survey, drawn with {TRUTH}. The model saw four fifths of the sets, "
        "and is scored on the rest."
    )
    turn = "tfield fit DATA.csv --model knots --coords x,y --time year --value COLUMN -o MODEL"
    checked = fitted.validate(trial=Trial(against=folder / "test.csv", seed=seed))
    return (
        Summary([Section("A survey with extreme years", [story]), *fitted.maps()])
        + fitted.describe()
        + Summary([*checked.sections, Section("Your turn", [turn])], {"validation": checked.values})
    )
