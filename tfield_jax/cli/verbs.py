"""The commands that serve every model."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from tfield_jax.cli import options
from tfield_jax.cli.adapter import Adapter, commands_of, load
from tfield_jax.cli.cluster import Cluster
from tfield_jax.cli.flags import distributed, offering_flags_of
from tfield_jax.cli.lazy import io
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import (
    Summary,
    check_folder,
    check_output,
    deliver,
    is_page,
    write_sections,
    wrote,
)
from tfield_jax.cli.places import Places, Predictor, write_results
from tfield_jax.cli.preview import Preview, prediction_section
from tfield_jax.core import registry
from tfield_jax.core.errors import InputError, check_choice, listing, warn
from tfield_jax.datasets import EXAMPLES
from tfield_jax.report.content import Section


@offering_flags_of(lambda model: model.demo)
def demo(
    *,
    model: options.ModelName = "field",
    output: options.Folder = Path("tfield-demo"),
    **flags: Any,
) -> Summary:
    """Map real terrain from a few of its heights, and score the map. Needs no download."""
    show = commands_of(model).demo
    [given] = distributed(flags, model, show)
    check_folder(output)
    summary, files = show(output, **given), (output / "demo.png", output / "report.html")
    for path in files:
        write_sections(path, f"tfield demo: the {model} model", summary.sections)
    return summary + wrote(*files)


@offering_flags_of(lambda model: model.adapter.fit, lambda model: model.adapter.predictor)
def map_(
    data: options.Data,
    *,
    output: options.Folder,
    model: options.ModelName = "field",
    places: Places,
    format: Annotated[
        str, flag("NAME", "Of the predictions: csv, tif (GeoTIFF), nc, gpkg, shp, parquet, ...")
    ] = "csv",
    **flags: Any,
) -> Summary:
    """Fit, predict and report in one go.

    The folder gets the model, the predictions, a picture of the map and a page to pass on.

    tfield map samples.gpkg --value zinc --mask basin.shp --cell 50 --format tif -o zinc

    tfield map results.csv --sites wells.csv --value Toluene --where Date=2024-06-01 -o toluene
    """
    adapter = commands_of(model).adapter
    fit_flags, asked = distributed(flags, model, adapter.fit, adapter.predictor)
    files = ["model.tfield", f"predictions.{format.lstrip('.')}", "map.png", "report.html"]
    saved, predictions, picture, page = paths = [output / name for name in files]
    if predictions.suffix not in io.RESULT_FORMATS:
        known = listing((each[1:] for each in io.RESULT_FORMATS), most=12)
        raise InputError(f"--format takes {known}, not {format!r}.")
    check_folder(output)
    if output.suffix.lower() in io.RESULT_FORMATS and output.suffix.lower() != predictions.suffix:
        warn(f"{output} will be a folder. For predictions in that format, give --format.")
    for path in paths:
        io.check_output(path, inputs=[data])
    io.check_output(predictions, formats=io.RESULT_FORMATS)

    fitted = adapter.fit(data, **fit_flags)
    preview = Preview(fitted.schema, fitted.predictor(**asked))
    targets = fitted.targets(places, main=False)
    told, checked = fitted.describe(), _checked(fitted)
    for section in (told + checked).sections:
        section.begin()
    written = _write_predictions(fitted, asked, preview, targets, predictions)
    fitted.save(saved)

    maps = prediction_section(fitted, asked, preview, fade=not (places.at or places.mask))
    maps.begin()
    write_sections(picture, "", [maps])
    write_sections(page, _title(fitted), [maps, *fitted.maps(), *(checked + told).sections])
    return told + checked + Summary(values=written.values) + wrote(*paths)


@offering_flags_of(lambda model: model.adapter.fit)
def fit(
    data: options.Data,
    *,
    output: Annotated[Path | None, flag("--output -o MODEL", "The model file to write.")] = None,
    model: options.ModelName = "field",
    **flags: Any,
) -> Summary:
    """Fit a model to a table and save it."""
    adapter = commands_of(model).adapter
    [given] = distributed(flags, model, adapter.fit)
    if output is None:
        return adapter.fit(data, **given).describe()
    io.check_output(output, inputs=[data])
    fitted = adapter.fit(data, **given)
    fitted.save(output)
    return fitted.describe() + wrote(output)


@offering_flags_of(lambda model: model.adapter.predictor)
def predict(
    model: options.ModelFile,
    *,
    output: options.Output,
    places: Places,
    cluster: Cluster,
    **flags: Any,
) -> Summary:
    """Predict at points or on a grid, with intervals.

    Writes the targets in their order with median, lower and upper, and with mean and sd where
    they exist. Targets stream through in chunks, so a map may be larger than memory.
    """
    with cluster.joined(output) as path:
        fitted = load(model)
        [asked] = distributed(flags, fitted.posterior.kind, fitted.predictor)
        targets = fitted.targets(places)
        summary = _write_predictions(fitted, asked, fitted.predictor(**asked), targets, path)
    return Summary() if cluster.rank else summary


@offering_flags_of(lambda model: model.adapter.validate)
def validate(model: options.ModelFile, *, output: options.Page = None, **flags: Any) -> Summary:
    """Check a model's predictions and intervals, by cross-validation or on a test set."""
    fitted = load(model)
    [given] = distributed(flags, fitted.posterior.kind, fitted.validate)
    check_output(output)
    return deliver(fitted.validate(**given), output, f"Validation of {fitted.schema.label}")


def report(
    model: options.ModelFile,
    *,
    output: Annotated[
        Path, flag("--output -o FILE", "An .html page, or the map alone as .png, .pdf or .svg.")
    ],
) -> Summary:
    """Write one self-contained page: the maps, the fit in words, and how well it predicts."""
    check_output(output, inputs=[model])
    fitted = load(model)
    maps = fitted.maps() or [prediction_section(fitted, {"spread": options.Spread()})]
    told = (_checked(fitted) + fitted.describe()).sections if is_page(output) else []
    write_sections(output, _title(fitted), [*maps, *told])
    return wrote(output)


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
    check_choice(name, EXAMPLES, "example named")
    check_folder(output)
    make = registry.resolve(EXAMPLES[name])
    files = {output / file: content for file, content in make(seed).items()}
    for path, content in files.items():
        (io.write_text if isinstance(content, str) else io.write_table)(path, content)
    description = " ".join((inspect.getdoc(make) or "").split())
    summary = Summary([Section(f"Example: {name}", [description])], {"description": description})
    return summary + wrote(*files)


def _write_predictions(
    fitted: Adapter, asked: Mapping[str, Any], compute: Predictor, targets: "io.Targets", path: Path
) -> Summary:
    quantities, names = fitted.quantities(asked), io.grid_prediction.IN_DATA_UNITS
    units = {n + suffix: each.units for suffix, each in quantities.items() for n in names}
    label = ", ".join(each.label for each in quantities.values())
    count = write_results(path, targets, compute, fitted.schema, f"Predictions of {label}", units)
    line = f"Wrote {count:,} prediction{'s' * (count != 1)} of {label} to {path}"
    return Summary([Section("", [line])], {"targets": count, "files": [path]})


def _title(fitted: Adapter) -> str:
    return f"{fitted.analysis} of {fitted.schema.label}"


def _checked(fitted: Adapter) -> Summary:
    """How well it predicts. Data too few to validate still get their map."""
    try:
        verdict = fitted.verdict()
    except InputError as reason:
        warn(f"The model was not validated. {reason}")
        return Summary()
    return Summary(verdict.sections, {"validation": verdict.values})
