"""Fitting a `KnotField` to a survey, and its own flags."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, final

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.adapter import Adapter
from tfield_jax.cli.lazy import io, np
from tfield_jax.cli.models.knots.roles import survey_arguments
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, wrote
from tfield_jax.cli.places import Predictor, Sampler, Simulation
from tfield_jax.cli.reading import TableFlags, measurements, placed, read_table
from tfield_jax.cli.validation import Folds, Trial, validation_summary
from tfield_jax.core.errors import InputError, note, rows_labelled
from tfield_jax.core.registry import FAMILIES
from tfield_jax.core.schema import Schema
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    from tfield_jax.models.knots import KnotPosterior  # noqa: F401

KnotsAt = Annotated[
    Path | None, flag("POINTS", "A table of knots to use, in place of placing them.")
]
Anisotropic = Annotated[
    bool,
    flag("--anisotropic", "Fit geometric anisotropy: a range that is longer in one direction."),
]
Offset = Annotated[
    str | None, flag("COLUMN", "The column of an offset, on the scale of the link function.")
]
Exposure = Annotated[
    str | None,
    flag("COLUMN", "The column of effort, such as hooks or area swept. Its log is the offset."),
]
Trials = Annotated[
    str | None, flag("COLUMN", "The column of the number of trials, for the binomial family.")
]
Link = Annotated[
    bool, flag("--link", "Give the linear predictor, on the scale of the link function.")
]
Prior = Annotated[
    bool,
    flag(
        "--prior", "Simulate new spatial fields from the fitted model, not conditioned on the data."
    ),
]
Residuals = Annotated[Path | None, flag("FILE", "Write each fitted row's quantile residual here.")]


@final
@dataclass(frozen=True, kw_only=True)
class KnotFlags:
    """The arguments of `KnotField` that are flags as they stand."""

    family: Annotated[str, options.choice(FAMILIES, "The response distribution: {}.")] = "normal"
    knots: Annotated[
        int | None,
        flag(
            "N",
            "The number of knots at which the spatial fields are estimated. More show finer "
            "detail, and take longer. By default, chosen to suit the data.",
            min=1,
        ),
    ] = None
    knot_method: Annotated[str, flag("NAME", "Place the knots by medoids or kmeans.")] = "medoids"
    ar1: Annotated[
        bool, flag("--ar1", "Correlate each year's spatial field with the year before (AR(1)).")
    ] = False
    time_effect: Annotated[
        str | None,
        flag("walk", "Let the overall mean follow a random walk over the years."),
    ] = None
    persistent: Annotated[
        bool, flag("--persistent", "Add a persistent spatial field, which all years share.")
    ] = False
    variance_correction: Annotated[
        bool, flag("--variance-correction", "Add back the variance lost between knots.")
    ] = False
    formula: Annotated[
        str | None,
        flag(
            "TERMS",
            "The covariates as a formula, such as 'C(year) + s(depth) + (1|vessel)', which has a "
            "factor, a smooth and a random intercept. It is never run as code.",
        ),
    ] = None


def _stretched(kernel: Any) -> Any:
    """With a length-scale along an azimuth, and another across it."""
    if not isinstance(kernel, tj.kernels.Radial):
        raise InputError("--anisotropic needs one kernel of distance, such as --kernel matern32.")
    azimuth = 0.0 if kernel.azimuth is None else kernel.azimuth
    return replace(kernel, length_scale=np.resize(kernel.length_scale, 2), azimuth=azimuth)


@final
@dataclass
class KnotAdapter(Adapter["KnotPosterior"]):
    streams = True
    analysis = "Spatiotemporal model"

    def __post_init__(self) -> None:
        """Times, offsets and trials that came as bare arrays are columns of those names."""
        samples, roles = self.posterior.survey.samples, dict(self.schema.roles)
        used = {
            "time": len(self.posterior.times) > 1,
            "offset": np.any(samples.offset) and "exposure" not in roles,
            "trials": np.any(samples.trials != 1),
        }
        roles |= {role: role for role in used if used[role] and role not in roles}
        self.posterior = self.posterior.labelled(roles=tuple(roles.items()))

    @classmethod
    def fit(
        cls,
        data: Path,
        *,
        layout: TableFlags,
        time: options.Time = None,
        kernel: options.Kernel = "gaussian",
        anisotropic: Anisotropic = False,
        df: options.Df = None,
        settings: KnotFlags = KnotFlags(),
        knots_at: KnotsAt = None,
        offset: Offset = None,
        exposure: Exposure = None,
        trials: Trials = None,
    ) -> Self:
        from tfield_jax.models.knots.random_terms import Formula

        held: dict[str, Any] = {} if df is None else {"df": df}
        named_kernel = tj.kernels.named(kernel or "gaussian")
        correlation = _stretched(named_kernel) if anisotropic else named_kernel
        model = tj.KnotField(correlation, **vars(settings), **held)
        formula, family = settings.formula, settings.family
        if formula and layout.covariates:
            raise InputError("--formula names the covariates itself, so leave out --covariates.")
        if exposure and model.family.link_name != "log":
            raise InputError(f"--exposure needs a log link, and the {family} family has none.")
        if time is None and (settings.ar1 or settings.time_effect):
            raise InputError("--ar1 and --time-effect need the year: give it with --time.")
        covariates = tuple(Formula.parse(formula).columns or () if formula else layout.explaining)
        named = {"time": time, "offset": offset, "exposure": exposure, "trials": trials}
        roles = {role: name for role, name in named.items() if name}
        table, schema = layout.read(data, covariates, [*roles.values()])
        schema = replace(schema, covariates=covariates, roles=tuple(roles.items()))
        if anisotropic and len(schema.coordinates) != 2:
            raise InputError(
                "--anisotropic turns a map's two axes. For others, give a length-scale for each, "
                "as in --kernel 'gaussian([1,1,1])'."
            )
        if knots_at:
            given = placed(read_table(knots_at, main=False), schema)
            model = replace(model, knots=given.matrix(schema.coordinates))
        if time is None:
            note("With no --time, all the rows are taken as one time step.")
        with rows_labelled(table.rows):
            result = tj.fit(
                replace(model, lonlat=schema.lonlat),
                *measurements(table, schema),
                fixed=list(held),
                **survey_arguments(table, schema, ()),
            )
        labels = {name: getattr(schema, name) for name in ("value", "units", "crs", "roles")}
        effort = {name: table.numbers(name) for name in (offset, exposure) if name}
        outcome = {name: getattr(result, name) for name in ("log_marginal_likelihood", "converged")}
        return cls(result.posterior.labelled(**labels).with_columns(effort), outcome)

    def quantities(self, flags: Mapping[str, Any]) -> dict[str, Schema]:
        linked = replace(self.schema, value=f"linear predictor of {self.schema.value}", units=None)
        return {"": linked if flags.get("link") else self.schema}

    def arguments(
        self, table: "io.Table", year: float | None = None, usual: bool = True
    ) -> dict[str, Any]:
        """At `year`, or else at the table's own times, or else in the last fitted slice."""
        schema, columns = self.schema, self.posterior.columns
        if year is None and (time := schema.column("time")) and not table.has(time):
            year = float(self.posterior.times[-1])
            note(f"The targets have no {time!r}, so it is the last, {year:g}. See --year.")
        words = [name for name, column in columns.items() if column.dtype.kind in "OU"]
        read = self.posterior.survey.covariates
        wanted = (name for name in read.columns if name in read.needed or table.has(name))
        schema = replace(schema, covariates=tuple(wanted))
        rest = survey_arguments(table, schema, words, year, columns if usual else None)
        return {"x": table.matrix(schema.coordinates), **rest}

    def describe(self) -> Summary:
        from tfield_jax.models.knots.figures import scales_sections, smooths_sections

        time = self.schema.column("time") or "time"
        sections = [*scales_sections(self.posterior, time), *smooths_sections(self.posterior)]
        return super().describe() + Summary(sections)

    def predictor(
        self,
        *,
        spread: options.Spread,
        latent: options.Latent = False,
        link: Link = False,
        year: options.Year = None,
    ) -> Predictor:
        if self.posterior.model.family.name == "binomial" and not (latent or link):
            note("The predictions are of a new count of successes. For their chance, use --latent.")
        return self._predictor(spread, partial(self.arguments, year=year), latent=latent, link=link)

    def sampler(
        self,
        request: Simulation,
        *,
        latent: options.Latent = False,
        link: Link = False,
        year: options.Year = None,
        prior: Prior = False,
    ) -> Sampler:
        arguments = partial(self.arguments, year=year)
        return self._sampler(request, arguments, latent=latent, link=link, prior=prior)

    def validate(self, *, trial: Trial, folds: Folds = 10, residuals: Residuals = None) -> Summary:
        from tfield_jax.models.knots.figures import residuals_section

        if residuals:
            io.check_output(residuals, formats=io.TABLE_FORMATS)
        posterior, schema, validation = self.posterior, self.schema, self.validation(trial, folds)
        values = np.asarray(tj.analysis.quantile_residuals(posterior, seed=trial.seed))
        total = float(validation.cases.log_density.sum())
        line = (
            f"The log predictive density of the held-out values sums to {total:,.1f}. Of two "
            "models of the same data, prefer the one with the higher sum."
        )
        sections = [Section("", [line]), residuals_section(posterior, values, schema.coordinates)]
        summary = validation_summary(validation, schema.label) + Summary(
            sections, {"log_density": total}
        )
        if residuals is None:
            return summary
        found = {schema.value: posterior.survey.y, "residual": values}
        io.write_table(residuals, self.sites.with_columns(found).cells)
        return summary + wrote(residuals)

    def maps(self) -> list[Section]:
        from tfield_jax.models.knots.figures import maps_section

        schema = self.schema
        if len(schema.coordinates) != 2:
            return []
        [cells] = io.Grid.covering(
            self.posterior.x, (90, 90), **vars(io.Coordinates.of(schema))
        ).chunks()
        points = cells.matrix(schema.coordinates)
        return [maps_section(self.posterior, points, schema.coordinates, schema.label)]
