"""`tfield simulate`: whole fields, or years, that agree with the data."""

from dataclasses import replace
from itertools import chain
from typing import Annotated, Any

from tfield_jax.cli import options
from tfield_jax.cli.adapter import load
from tfield_jax.cli.flags import distributed, offering_flags_of
from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, check_output, deliver, is_picture, wrote
from tfield_jax.cli.places import Columns, Draw, Simulation, needed_covariates, write_results
from tfield_jax.core import limits
from tfield_jax.core.errors import InputError
from tfield_jax.core.schema import Schema


@offering_flags_of(lambda model: model.adapter.sampler)
def simulate(
    model: options.ModelFile,
    *,
    output: options.OptionalOutput = None,
    request: Simulation,
    above: Annotated[
        float | None,
        flag("VALUE", "Also report the share of the targets that lie above this value."),
    ] = None,
    level: options.Level = 0.95,
    **flags: Any,
) -> Summary:
    """Simulate whole fields, or years, that agree with the data (conditional simulation)."""
    from tfield_jax.report.simulation import Tally, draws_section

    check_output(output, io.RESULT_FORMATS)
    fitted = load(model)
    [given] = distributed(flags, fitted.posterior.kind, fitted.sampler)
    quantities, tally, draws = fitted.quantities(given), Tally(above), request.draws
    limits.COLUMNS.check(draws * len(quantities), "The output, with a column for each draw,")
    units = {
        f"draw_{number}{suffix}": quantity.units
        for suffix, quantity in quantities.items()
        for number in range(1, draws + 1)
    }
    pictured = fitted.pictured(given)
    *_, shown = pictured.values()
    title = f"Simulations of {', '.join(each.label for each in pictured.values())}"

    targets, draw = fitted.sampler(request, **given)
    tabled = output is not None and not is_picture(output)
    if not (tabled and fitted.streams):
        table = _all_rows(targets, shown, draws)
        x, fields = table.matrix(shown.coordinates), np.atleast_3d(draw(table))
        draw = _chunk_reader(shown, x, fields)

    def compute(chunk: "io.Table") -> Columns:
        tally.add(block := np.atleast_3d(draw(chunk)))
        return dict(zip(units, chain(*np.moveaxis(block, 2, 0)), strict=True))

    if output and tabled:
        write_results(output, targets, compute, shown, title, units)
        return Summary(*tally.summary(quantities, level)) + wrote(output)
    tally.add(fields)
    layers = dict(zip(quantities, np.moveaxis(fields, 2, 0), strict=True))
    each = [draws_section(x, layers[end], own, fitted.posterior.x) for end, own in pictured.items()]
    drawn = Summary([replace(each[0], pictures=[one for part in each for one in part.pictures])])
    return deliver(drawn + Summary(*tally.summary(quantities, level)), output, title)


def _all_rows(targets: "io.Targets", schema: Schema, draws: int) -> "io.Table":
    """Every target at once, for a draw that cannot be streamed."""
    subject = f"Simulating {draws:,} draws at these targets"
    limits.SIMULATED_VALUES.check(draws * (targets.size or 0), subject)
    chunks, count = [], 0
    for chunk in targets.chunks():
        count += len(chunk)
        limits.SIMULATED_VALUES.check(draws * count, subject)
        chunks.append(chunk)
    table = replace(chunks[0], cells=pd.concat([chunk.cells for chunk in chunks]))
    needed = [*schema.coordinates, *needed_covariates(schema)]
    if np.any([table.missing(name) for name in needed], axis=0).all():
        raise InputError("There is no complete target to simulate at. Check the --at file.")
    return table


def _chunk_reader(schema: Schema, x: "np.ndarray", fields: "np.ndarray") -> Draw:
    """Hand the finished draws at `x` to the writer, one chunk of targets at a time."""
    from scipy.spatial import KDTree

    done = 0

    def read(chunk: "io.Table") -> "np.ndarray":
        nonlocal done
        own, rows = chunk.matrix(schema.coordinates), slice(done, done + len(chunk))
        done += len(chunk)
        if np.array_equal(own, x[rows], equal_nan=True):
            return fields[:, rows]
        # A table that goes to a raster comes back in the raster's order.
        return fields[:, KDTree(np.nan_to_num(x, nan=1e150)).query(own)[1]]

    return read
