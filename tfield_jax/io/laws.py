"""The inputs of a risk study: laws in a TOML file, or a table of sampled inputs."""

import math
from pathlib import Path
from typing import Any

from tfield_jax.analysis.laws import Law, law_from_table
from tfield_jax.analysis.risk.population import in_order
from tfield_jax.core.errors import InputError
from tfield_jax.core.schema import Schema
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.output import PathLike
from tfield_jax.io.read import read_table
from tfield_jax.io.settings import read_toml
from tfield_jax.io.tables.model_columns import model_column

_LAYOUT = 'Give each input a table, such as [width] with law = "normal", mean = 3 and sd = 0.1.'


def read_inputs(path: PathLike, schema: Schema, options: ReadOptions) -> Any:
    """The inputs of `failure_risk`: laws, or a sample of the coordinates and covariates."""
    names = (*schema.coordinates, *schema.covariates)
    if Path(path).suffix.lower() != ".toml":
        table = read_table(path, options).complete(names)
        if schema.kinds:
            return {name: model_column(table, name, schema) for name in names}
        return table.matrix(names)
    document = read_toml(path, options.encoding)
    laws = {name: _law(entry, f"{path}, input {name!r}") for name, entry in document.items()}
    return in_order(laws, names)


def _law(entry: Any, where: str) -> Law | float:
    if type(entry) in (int, float) and math.isfinite(entry):
        return float(entry)
    if not isinstance(entry, dict):
        raise InputError(f"{where}: {entry!r} is neither a law nor a number. {_LAYOUT}")
    try:
        return law_from_table(entry)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
