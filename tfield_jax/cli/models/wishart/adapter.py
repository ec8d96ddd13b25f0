"""Fitting a `WishartField` to yearly records, and its own flags."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, final

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.adapter import Adapter
from tfield_jax.cli.lazy import io
from tfield_jax.cli.models.wishart import gauges, records
from tfield_jax.cli.models.wishart.extremes import (
    counts_section,
    hundred_year_level,
    level_sections,
    levels_table,
)
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary
from tfield_jax.cli.places import Columns, Places, Predictor, Sampler, Simulation
from tfield_jax.cli.reading import TableFlags, read_years
from tfield_jax.cli.validation import Folds, Trial, validation_summary
from tfield_jax.core.errors import InputError, note, rows_labelled
from tfield_jax.core.schema import Schema
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    from tfield_jax.models.wishart import WishartPosterior  # noqa: F401

TimeCovariates = Annotated[
    str | None,
    flag("A,B", "Covariates that change only from year to year, such as a climate index."),
]
TimeTrend = Annotated[
    bool, flag("--time-trend", "Let each site's mean change steadily over the years.")
]
Minima = Annotated[bool, flag("--minima", "The extremes of interest are low values.")]
Completeness = Annotated[
    float,
    flag("NUMBER", "For a daily series: the share of its days that a year must have, to be used."),
]
FirstMonth = Annotated[
    int, flag("1-12", "For dated values: the month that starts the (water) year.")
]
Historical = Annotated[
    list[str] | None,
    flag(
        "[SITE:]YEARS=LEVEL",
        "A historical period in which every flood above a perception threshold is on record, such "
        "as 1890..1929=18000.",
    ),
]
Method = Annotated[
    str,
    flag(
        "NAME",
        "gradient fits by maximum likelihood, and em by the method of Fu, Le and Zidek (2003).",
    ),
]
Periods = Annotated[str, flag("T,T", "The return periods to check, in years.")]
Removed = Annotated[
    int | None,
    flag(
        "N",
        "How many sites to remove together in the check of joint coverage. By default a tenth, up "
        "to 30.",
        min=1,
    ),
]
Repeats = Annotated[
    int, flag("N", "How many random groups of sites to remove in that check.", min=1, max=10_000)
]
DailySeries = Annotated[
    Path | None,
    flag("FILE", "The sites' daily series, to add peaks over threshold to the methods compared."),
]
Published = Annotated[
    bool, flag("--published", "Also show the figures published by Fu, Le and Zidek (2003).")
]

_MOST_TABULATED = 60


@final
class WishartAdapter(Adapter["WishartPosterior"]):
    analysis = "Frequency analysis"

    @classmethod
    def fit(
        cls,
        data: Path,
        *,
        layout: TableFlags,
        site: options.Site = None,
        time: options.Time = None,
        sites: options.Sites = None,
        kernel: options.Kernel = None,
        nugget: options.Nugget = None,
        df: options.Df = None,
        transform: options.Transform = None,
        trend: options.Trend = None,
        formula: options.Formula = None,
        time_covariates: TimeCovariates = None,
        time_trend: TimeTrend = False,
        minima: Minima = False,
        completeness: Completeness = 0.9,
        first_month: FirstMonth = 1,
        historical: Historical = None,
        method: Method = "gradient",
        seed: options.Seed = 0,
    ) -> Self:
        from tfield_jax.core.screening import wild_values_already_named

        values, yearly = options.names(layout.value), options.names(time_covariates)
        rule = io.Daily(completeness=completeness, first_month=first_month, minima=minima)
        columns = {"site": site, "time": time, "values": values, "covariates": yearly}
        maxima, _, listed = read_years(
            data, sites, **columns, daily=rule, historical=historical or ()
        )
        explained = bool(formula or layout.explaining)
        places, schema = records.gauge_places(maxima, listed, site, layout, explained=explained)

        held: dict[str, Any] = {k: v for k, v in (("nugget", nugget), ("df", df)) if v is not None}
        model = tj.WishartField(
            tj.kernels.as_kernel(kernel or "exponential"),
            trend=trend,
            transform=transform or "auto",
            minima=minima,
            lonlat=schema.lonlat,
            **held,
        )
        over_time = {**({"year": maxima.years} if time_trend else {}), **maxima.covariates}
        with wild_values_already_named(), rows_labelled(places.rows):
            result = tj.fit(
                model,
                {name: places.numbers(name) for name in schema.coordinates} or None,
                maxima.values,
                censored=maxima.censored,
                exceeded=maxima.exceeded,
                covariates=records.site_covariates(layout, places, formula),
                formula=formula,
                time_covariates=over_time or None,
                years=maxima.years,
                site_names=maxima.sites,
                responses=maxima.responses,
                fixed=list(held),
                method=method,  # type: ignore[arg-type]
                seed=seed,
            )
        posterior = result.posterior.labelled(
            value=", ".join(maxima.responses),
            units=schema.units or maxima.units,
            crs=schema.crs,
            roles=tuple((role, name) for role, name in (("site", site), ("time", time)) if name),
        )
        reading = {"values": values, "completeness": completeness, "first_month": first_month}
        return cls(posterior, {"converged": result.converged, **reading})

    def quantities(self, flags: Mapping[str, Any]) -> dict[str, Schema]:
        return gauges.suffixed(gauges.responses_of(self, flags.get("response")))

    def targets(self, places: Places, *, main: bool = True) -> "io.Targets":
        if gauges.has_places(self):
            return super().targets(places, main=main)
        if not main:
            raise InputError(
                "There is nothing to map, with one gauge or no coordinates. Use tfield fit, and "
                "then tfield report or tfield return-levels."
            )
        return gauges.targets_or_gauges(self, places, None)

    def predictor(
        self,
        *,
        spread: options.Spread,
        year: options.Year = None,
        climate: gauges.Climate = None,
        response: gauges.Response = None,
        tolerance: options.Tolerance = 1e-3,
    ) -> Predictor:
        asked = {**gauges.when(self, year, climate), "tolerance": tolerance}
        if year is not None and year in self.posterior.years:
            note(f"These are the values of {year:g} itself, given what the gauges recorded then.")

        def answer(response: str | None, **where: Any) -> Columns:
            law = self.posterior.predict(response=response, **where, **asked)
            return io.grid_prediction.distribution_columns(law, **vars(spread))

        predictors = {
            each: partial(gauges.at_rows, self, answer=partial(answer, each))
            for each in gauges.responses_of(self, response)
        }
        return gauges.side_by_side(gauges.suffixed(predictors))

    def sampler(
        self,
        request: Simulation,
        *,
        only: gauges.Only = None,
        year: options.Year = None,
        climate: gauges.Climate = None,
    ) -> Sampler:
        targets = gauges.targets_or_gauges(self, request.places, only)
        when = gauges.when(self, year, climate)
        recorded = year in list(self.posterior.years)
        note(f"Each realisation is {f'a version of {year:g}' if recorded else 'a future year'}.")
        return self._sampler(request, lambda rows: gauges.joint_sites(self, rows) | when, targets)

    def validate(
        self,
        *,
        trial: Trial,
        folds: Folds = 5,
        sites: options.Sites = None,
        periods: Periods = "10,20,50,100",
        removed: Removed = None,
        repeats: Repeats = 100,
        response: gauges.Response = None,
        daily: DailySeries = None,
        published: Published = False,
    ) -> Summary:
        """A scheme gives its scores alone; without one, all the checks and baselines run."""
        from tfield_jax.cli.models.wishart import checks

        posterior, against = self.posterior, trial.against
        if (trial.scheme and daily) or (published and (trial.scheme or against)):
            raise InputError(
                "--daily does not go with --scheme, nor --published with it or --against."
            )
        test, where = records.read_test(self, trial, sites)
        if trial.scheme is not None:
            return validation_summary(trial.run(posterior, folds, *test), self.schema.label)
        settings: dict[str, Any] = {
            "level": trial.level,
            "seed": trial.seed,
            "response": response or 0,
        }
        settings |= {"removed": removed, "repeats": repeats}
        settings["periods"] = options.numbers(periods, "--periods")
        series = None if daily is None else records.read_daily(self, daily)
        held_out = tj.analysis.check_held_out_years(
            posterior, *test, folds=folds, daily=series, **settings, **where
        )
        summary = checks.held_out_summary(self, held_out)
        if against or not gauges.has_places(self):
            return summary
        ungauged = tj.validate(posterior, level=trial.level)
        found = tj.analysis.check_fitted_years(posterior, **settings)
        return summary + checks.fitted_summary(self, ungauged, found, response or 0, published)

    def verdict(self) -> Summary:
        """The held-out years alone."""
        from tfield_jax.cli.models.wishart import checks

        return checks.held_out_summary(self, tj.analysis.check_held_out_years(self.posterior))

    def maps(self) -> list[Section]:
        *_, response = gauges.responses_of(self, None)
        levels = level_sections(self, [10, 100], response=response)
        levels[0] = replace(levels[0], conclusion=hundred_year_level(self, response))
        if len(self.posterior.x) <= _MOST_TABULATED:
            levels.append(levels_table(self, response))
        if len(self.posterior.x) == 1:
            return levels
        counts = tj.analysis.exceedance_counts(self.posterior, period=10, response=response)
        return [*levels, counts_section(counts, "their own 10-year levels")]
