"""The commands that serve all three models, through their adapters."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tfield_jax.cli import cluster, options
from tfield_jax.cli.adapters import ModelName, adapter, offering_flags_of
from tfield_jax.cli.fitted import Fitted, load_fitted, save_fitted
from tfield_jax.cli.flags import distributed
from tfield_jax.cli.output import (
    FIGURE_FORMATS,
    PAGE_FORMATS,
    Summary,
    check_folder,
    write_sections,
    wrote,
)
from tfield_jax.cli.predict import check_target_flags, choose_targets, write_predictions
from tfield_jax.cli.preview import Preview, prediction_section
from tfield_jax.cli.run_log import journal
from tfield_jax.core.errors import InputError, warn
from tfield_jax.report.content import Section

Page = Annotated[
    Path | None,
    Option("--output", "-o", help="Also write an .html page, or a .png, .pdf or .svg figure."),
]


@offering_flags_of("demo")
def demo(
    *, model: ModelName = "field", output: options.Folder = Path("tfield-demo"), **flags: Any
) -> Summary:
    """Map real terrain from a few of its heights, and score the map. Needs no download."""
    chosen = adapter(model)
    [given] = distributed(flags, model, chosen.demo)
    check_folder(output)
    summary = chosen.demo(output, **given)
    files = output / "demo.png", output / "report.html"
    for path in files:
        write_sections(path, f"tfield demo: the {model} model", summary.sections)
    return summary + wrote(*files)


@offering_flags_of("fit", "predictor")
def map_(
    data: options.Data,
    *,
    output: options.Folder,
    model: ModelName = "field",
    at: options.At = None,
    grid: options.Grid = None,
    bounds: options.Bounds = None,
    format: Annotated[
        str, Option(metavar="NAME", help="The predictions' format: csv, tsv, parquet, nc or tif.")
    ] = "csv",
    **flags: Any,
) -> Summary:
    """Fit, predict and report in one go.

    The folder gets the model, the predictions, a picture of the map and a page to pass on.
    """
    from tfield_jax import io

    chosen = adapter(model)
    fit_flags, predict_flags = distributed(flags, model, chosen.fit, chosen.predictor)
    files = ["model.tfield", f"predictions.{format.lstrip('.')}", "map.png", "report.html"]
    saved, predictions, picture, page = paths = [output / name for name in files]
    if predictions.suffix not in io.RESULT_FORMATS:
        raise InputError(f"--format takes csv, tsv, parquet, nc or tif, not {format!r}.")
    check_folder(output)
    for path in paths:
        io.check_output(path, inputs=[data, at] if at else [data])
    io.check_output(predictions, formats=io.RESULT_FORMATS)
    check_target_flags(at, grid, bounds)

    fitted = chosen.fit(data, **fit_flags)
    predictor = chosen.predictor(fitted, **predict_flags)
    targets = choose_targets(fitted, at, grid, bounds, flags.get("rasters"), main=False)
    preview = Preview(fitted, predictor)
    written = write_predictions(fitted, preview, targets, predictions)
    save_fitted(fitted, saved)

    maps = prediction_section(fitted, predictor, preview.kept(), predict_flags, fade=at is None)
    described, verdict = chosen.describe(fitted), _verdict(fitted)
    others = [] if model == "field" else chosen.maps(fitted)  # those of a field would repeat `maps`
    write_sections(picture, "", [maps])
    write_sections(page, _title(fitted), [maps, *others, *described.sections, *verdict.sections])
    return described + verdict + Summary(values=written.values) + wrote(*paths)


@offering_flags_of("fit")
def fit(
    data: options.Data,
    *,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="MODEL", help="The model file to write.")
    ] = None,
    model: ModelName = "field",
    **flags: Any,
) -> Summary:
    """Fit a model to a table and save it."""
    from tfield_jax import io

    chosen = adapter(model)
    [given] = distributed(flags, model, chosen.fit)
    if output:
        io.check_output(output, inputs=[data])
    fitted = chosen.fit(data, **given)
    if output is None:
        return chosen.describe(fitted)
    save_fitted(fitted, output)
    return chosen.describe(fitted) + wrote(output)


@offering_flags_of("predictor")
def predict(
    model: options.ModelFile,
    *,
    output: options.Output,
    at: options.At = None,
    grid: options.Grid = None,
    bounds: options.Bounds = None,
    rasters: options.Rasters = None,
    coordinator: cluster.Coordinator = None,
    processes: cluster.Processes = None,
    rank: cluster.Rank = None,
    **flags: Any,
) -> Summary:
    """Predict at points or on a grid, with intervals.

    Writes the targets in their order with median, lower and upper, and with mean and sd where
    they exist. Targets stream through in chunks, so a map may be larger than memory.
    """
    check_target_flags(at, grid, bounds)
    with cluster.joined(output, coordinator, processes, rank) as path:
        fitted = load_fitted(model)
        chosen = adapter(fitted.model)
        [given] = distributed(flags, fitted.model, chosen.predictor)
        targets = choose_targets(fitted, at, grid, bounds, rasters)
        summary = write_predictions(fitted, chosen.predictor(fitted, **given), targets, path)
    return Summary() if rank else summary


@offering_flags_of("validate")
def validate(model: options.ModelFile, *, output: Page = None, **flags: Any) -> Summary:
    """Check a model's predictions and intervals on data that it did not see."""
    from tfield_jax import io

    fitted = load_fitted(model)
    chosen = adapter(fitted.model)
    [given] = distributed(flags, fitted.model, chosen.validate)
    if output:
        io.check_output(output, formats=PAGE_FORMATS + FIGURE_FORMATS)
    summary = chosen.validate(fitted, **given)
    if output is None:
        return summary
    _write_about(fitted, output, f"Validation of {fitted.label}", summary.sections)
    return summary + wrote(output)


@offering_flags_of("simulate")
def simulate(model: options.ModelFile, **flags: Any) -> Summary:
    """Draw whole fields, or years, that agree with the data."""
    check_target_flags(flags["at"], flags["grid"], flags["bounds"])
    fitted = load_fitted(model)
    chosen = adapter(fitted.model)
    [given] = distributed(flags, fitted.model, chosen.simulate)
    return chosen.simulate(fitted, **given)


def report(
    model: options.ModelFile,
    *,
    output: Annotated[
        Path,
        Option("--output", "-o", help="An .html page, or the map alone as .png, .pdf or .svg."),
    ],
) -> Summary:
    """Write one self-contained page: the maps, the fit in words, and how well it predicts."""
    from tfield_jax import io

    io.check_output(output, inputs=[model], formats=PAGE_FORMATS + FIGURE_FORMATS)
    fitted = load_fitted(model)
    chosen = adapter(fitted.model)
    sections = chosen.maps(fitted)
    if output.suffix.lower() in PAGE_FORMATS:
        sections = [*sections, *chosen.describe(fitted).sections, *_verdict(fitted).sections]
    _write_about(fitted, output, _title(fitted), sections)
    return wrote(output)


def _title(fitted: Fitted) -> str:
    return f"A Student-t model of {fitted.label}"


def _verdict(fitted: Fitted) -> Summary:
    """Data too few to validate should still get their map."""
    try:
        summary = adapter(fitted.model).verdict(fitted)
    except InputError as reason:
        warn(f"The model was not validated. {reason}")
        return Summary()
    return Summary(summary.sections, {"validation": summary.values})


def _write_about(fitted: Fitted, path: Path, title: str, sections: Sequence[Section]) -> None:
    """A page about a saved model repeats what was said when it was fitted."""
    said = journal()
    said.notes[:] = dict.fromkeys([*fitted.notes, *said.notes])
    said.warnings[:] = dict.fromkeys([*fitted.warnings, *said.warnings])
    write_sections(path, title, sections, command_first=fitted.command)
