"""Data sets that the package makes itself, so that a job can run with no download."""

import inspect
from typing import Annotated

from typer import Argument

from tfield_jax.cli import demo, knots, options, risk, validate, wishart
from tfield_jax.cli.output import Summary, check_folder, wrote
from tfield_jax.core.errors import InputError, suggest
from tfield_jax.report.content import Section

EXAMPLES = demo.EXAMPLES | wishart.EXAMPLES | knots.EXAMPLES | risk.EXAMPLES | validate.EXAMPLES


def example(
    name: Annotated[
        str,
        Argument(
            metavar="NAME",
            help=f"One of {', '.join(EXAMPLES)}.",
            autocompletion=lambda: list(EXAMPLES),
        ),
    ],
    *,
    output: options.Folder,
    seed: options.Seed = 0,
) -> Summary:
    """Write an example data set to try the other commands on."""
    from tfield_jax import io

    if name not in EXAMPLES:
        raise InputError(f"There is no example named {name!r}. {suggest(name, EXAMPLES)}")
    files = EXAMPLES[name](seed)
    check_folder(output)
    for file, content in files.items():
        write = io.write_text if isinstance(content, str) else io.write_table
        write(output / file, content)
    description = " ".join((inspect.getdoc(EXAMPLES[name]) or "").split())
    summary = Summary([Section(f"Example: {name}", [description])], {"description": description})
    return summary + wrote(*(output / file for file in files))
