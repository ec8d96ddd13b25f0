"""`tfield suggest --sites`: where a network should gain sites."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, final

from tfield_jax.cli.adapter import Adapter, load
from tfield_jax.cli.lazy import io
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, check_output, is_picture, write_sections, wrote
from tfield_jax.cli.places import write_results
from tfield_jax.cli.reading import read_options
from tfield_jax.core.errors import rows_labelled
from tfield_jax.report.content import Picture, Section

_flag = partial(flag, rich_help_panel="New sites for a network")


@final
@dataclass(frozen=True, kw_only=True)
class NetworkFlags:
    """The arguments of `suggest_sites`."""

    sites: Annotated[
        Path | None, _flag("FILE", "A table or raster of the places where a site could go.")
    ] = None
    targets: Annotated[
        Path | None,
        _flag(
            "FILE",
            "A table or raster of the places where the uncertainty matters. By default, the "
            "candidate sites.",
        ),
    ] = None
    weights: Annotated[
        str | None, _flag("COLUMN", "The column that says how much each target matters.")
    ] = None


def new_sites(model: Path, flags: NetworkFlags, count: int, output: Path | None) -> Summary:
    """The chosen rows of the candidates' file, each with the share of variance that it removes."""
    from tfield_jax.analysis.network_design import suggest_sites
    from tfield_jax.core.held_inputs import axes_of

    assert flags.sites is not None
    read = [path for path in (model, flags.sites, flags.targets) if path]
    check_output(output, (*io.TABLE_FORMATS, *io.output.FEATURE_FORMATS), inputs=read)
    fitted = load(model)
    offered = _places(fitted, flags.sites, main=True)
    wanted = _places(fitted, flags.targets, main=False) if flags.targets else offered
    x, covariates = _arguments(fitted, offered)
    where = {"covariates": covariates, "weights": flags.weights and wanted.numbers(flags.weights)}
    if flags.targets:
        where["targets"], where["target_covariates"] = _arguments(fitted, wanted)
    with rows_labelled(wanted.rows):
        design = suggest_sites(fitted.posterior, x, count, **where)
    chosen = offered.select(design.rows)
    named = replace(design, rows=chosen.rows)  # as the file numbers them
    figure = "drawing.network:network_figure"
    picture = Picture.of(design.headline, figure, design, axes_of(fitted.schema))
    section = Section("New sites", [design.headline], [named.table()], [picture])
    sites = [
        {"row": row, **dict(zip(fitted.schema.coordinates, place, strict=True)), "share": share}
        for row, place, share in zip(chosen.rows, design.places, design.shares, strict=True)
    ]
    summary = Summary([section], {"sites": sites, "share": design.share})
    if output is None:
        return summary
    title = f"New sites for {fitted.schema.label}"
    if is_picture(output):
        write_sections(output, title, summary.sections)
    else:
        write_results(output, chosen, lambda _: {"share": design.shares}, fitted.schema, title, {})
    return summary + wrote(output)


def _places(fitted: Adapter, path: Path, *, main: bool) -> "io.Table":
    from tfield_jax.io.read import gathered

    found = io.read_targets(path, io.Coordinates.of(fitted.schema), read_options(main))
    return gathered(found.chunks(), str(path))


def _arguments(fitted: Adapter, table: "io.Table") -> tuple[Any, Any]:
    """The coordinates, and the covariates if they bear on the choice."""
    if fitted.posterior.kind != "field":
        return table.matrix(fitted.schema.coordinates), None
    given = fitted.arguments(table)
    return given["x"], given["covariates"]
