"""`tfield suggest`: the next runs of a search, or the next sites of a network."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from tfield_jax.cli import options
from tfield_jax.cli.adapter import Adapter, load
from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.new_sites import NetworkFlags, new_sites
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, wrote
from tfield_jax.cli.places import table_of
from tfield_jax.cli.reading import read_table
from tfield_jax.core import limits
from tfield_jax.core.description import TextTable, number
from tfield_jax.core.errors import InputError, check_choice, listing, note, rows_labelled
from tfield_jax.core.schema import Schema
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    from tfield_jax.analysis.design.runs import Runs

Bounds = Annotated[
    list[str] | None,
    flag(
        "NAME=LOW:HIGH",
        "The range of each input, such as heat=20:80,time=1:5, or in the inputs' order, "
        "20:80,1:5. NAME=VALUE holds an input or a covariate fixed. An input that is left out "
        "keeps the data's range.",
    ),
]
Candidates = Annotated[
    Path | None, flag("FILE", "A table of the only runs that are possible, in place of --bounds.")
]
Pending = Annotated[
    Path | None, flag("FILE", "A table of the runs under way: its rows that have no value yet.")
]


def suggest(
    model: options.ModelFile,
    *,
    bounds: Bounds = None,
    count: Annotated[int, flag("N", "How many runs or sites to propose.", min=1)] = 1,
    maximize: Annotated[
        bool, flag("--maximize", "Look for the greatest value, not the least.")
    ] = False,
    candidates: Candidates = None,
    pending: Pending = None,
    network: NetworkFlags,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    output: options.OptionalOutput = None,
) -> Summary:
    """Propose the next runs in a search for the best value, or new sites for a network.

    The table has the inputs, an empty column for the value, and each run's prediction and expected
    improvement. Fill in the values, add the rows to the data, and fit again.

    With --sites, choose the places that most cut a field's or a wishart model's uncertainty.
    """
    from tfield_jax.analysis.design.suggestion import next_runs
    from tfield_jax.models.field import AnyFieldPosterior

    if network.sites:
        if bounds or maximize or candidates or pending:
            raise InputError(
                "--sites cuts the uncertainty, and looks for no best value. Leave it out, or else "
                "--bounds, --maximize, --candidates and --pending."
            )
        return new_sites(model, network, count, output)
    if network != NetworkFlags():
        raise InputError("--targets and --weights belong to new sites: give --sites too.")
    limits.PROPOSED_RUNS.check(count, "--count")
    if output:
        read = [path for path in (model, candidates, pending) if path]
        io.check_output(output, inputs=read, formats=io.TABLE_FORMATS)
    if bounds and candidates:
        raise InputError("--candidates gives the possible runs, so leave out --bounds.")
    if (fitted := load(model)).posterior.kind != "field":
        raise InputError(
            f"{model} holds a {fitted.posterior.kind} model, and a search needs a field. For the "
            "next sites of a network, give --sites."
        )
    AnyFieldPosterior.require(fitted.posterior, "A search")
    under_way = _under_way(fitted, pending) if pending else None
    if candidates:
        table = read_table(candidates)
        given, labels = fitted.arguments(table), table.rows
        where = {"bounds": None, "candidates": given["x"], "covariates": given["covariates"]}
    else:
        ranges, held = _ranges(fitted, bounds or [])
        where, labels = {"bounds": ranges, "candidates": None, "covariates": held}, None
    with rows_labelled(labels):
        runs = next_runs(
            fitted.posterior, **where, count=count, maximize=maximize, pending=under_way, seed=seed
        )
    return _summary(fitted, runs, maximize, level, output)


def _ranges(fitted: Adapter, bounds: list[str]) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Each input's two ends, and the covariates' held values."""
    schema, items = fitted.schema, [item for text in bounds for item in options.names(text)]
    if items and not any("=" in item for item in items):
        if len(items) != len(schema.coordinates) or not any(map(_mark, items)):
            raise InputError(
                f"--bounds takes LOW:HIGH for each input ({listing(schema.coordinates, 20)}), as "
                f"in {','.join(['0:1'] * len(schema.coordinates))}; not {','.join(items)!r}."
            )
        items = [f"{name}={item}" for name, item in zip(schema.coordinates, items, strict=True)]
    texts: dict[str, str] = {}
    for name, equals, text in (map(str.strip, item.partition("=")) for item in items):
        if not equals or name in texts:
            raise InputError(f"--bounds needs each name once, with its range; not so for {name!r}.")
        check_choice(name, (*schema.coordinates, *schema.covariates), "input")
        texts[name] = text
    if lacking := [name for name in schema.covariates if name not in texts]:
        raise InputError(
            f"The model needs {listing(lacking)} at each run. Give --bounds {lacking[0]}=VALUE, or "
            "--candidates with such columns."
        )
    x = fitted.posterior.x
    ranges = dict(zip(schema.coordinates, np.column_stack([x.min(0), x.max(0)]), strict=True))
    if left := [name for name in ranges if name not in texts]:
        note(f"The runs stay within the data's range of {listing(left)}. Set it with --bounds.")
    ranges |= {name: _ends(schema, name, texts[name]) for name in ranges if name in texts}
    return ranges, {
        name: _values(schema, name, [texts[name]]) for name in schema.covariates
    } or None


def _mark(text: str) -> str:
    """What parts two ends. A time of day has colons of its own, and so needs two dots."""
    return ".." if ".." in text else ":" if text.count(":") == 1 else ""


def _ends(schema: Schema, name: str, text: str) -> Any:
    return _values(schema, name, text.split(mark, 1) if (mark := _mark(text)) else [text] * 2)


def _values(schema: Schema, name: str, texts: list[str]) -> Any:
    """Read as the cells of a table would be."""
    from tfield_jax.io.tables.model_columns import model_column

    cells = pd.DataFrame({name: texts}, index=range(1, len(texts) + 1))
    return model_column(io.Table("--bounds", cells), name, schema)


def _under_way(fitted: Adapter, path: Path) -> dict[str, Any] | None:
    table, schema = read_table(path), fitted.schema
    if table.has(schema.value):
        table = table.select(np.flatnonzero(table.missing(schema.value)))
    note(f"{path} has {len(table)} runs under way.")
    if not len(table):
        return None
    given = fitted.arguments(table)
    return dict(zip(schema.coordinates, given["x"].T, strict=True)) | (given["covariates"] or {})


def _summary(
    fitted: Adapter, runs: "Runs", maximize: bool, level: float, output: Path | None
) -> Summary:
    posterior, schema = fitted.posterior, fitted.schema
    known = posterior.predict_at(runs.made(posterior).targets(posterior), latent=True).median
    best = float(known.max() if maximize else known.min())
    prediction = posterior.predict_at(runs.targets(posterior), latent=True)
    results = dict(zip(("lower", "upper"), prediction.interval(level), strict=True))
    results = {"median": prediction.median, **results}
    try:
        results["expected_improvement"] = prediction.expected_improvement(best, maximize)
    except InputError:
        note("The expected improvement is infinite under this transform, and so is left out.")
    covariates = dataclasses.replace(posterior.data, covariates=runs.covariates).columns
    rows = table_of(schema, runs.x, covariates).cells.assign(**{schema.value: np.nan})
    rows = rows.assign(**{"predicted_" * (name in rows) + name: results[name] for name in results})
    story = (
        f"The {'greatest' if maximize else 'least'} {schema.label} so far is about {number(best)}. "
        f"The {100 * level:g}% intervals are for the true value, without measurement error."
    )
    shown = rows.drop(columns=schema.value)
    shown = shown.astype({name: str for name in shown if shown[name].dtype.kind in "Mm"})
    header = [name.replace("expected_", "expected ") for name in shown]
    section = Section("Next runs", [story], [TextTable(header, shown.values.tolist())])
    values = {"runs": shown.to_dict("records"), "best": best, "maximize": maximize, "level": level}
    if output is None:
        return Summary([section], values)
    io.write_table(output, rows)
    return Summary([section], values) + wrote(output)
