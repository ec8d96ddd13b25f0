"""A Wishart model conditioned on a network's records."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, final

import numpy as np

from tfield_jax.core import inputs, notebook
from tfield_jax.core.description import Description
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.core.kriging_errors import KrigingErrors, MemberErrors, Places
from tfield_jax.core.overview import Overview, first_of
from tfield_jax.core.plotting import band_of, plotted, require_host_to_plot
from tfield_jax.core.precision import precise
from tfield_jax.drawing.view import MOST_QUANTITIES, Axis, View
from tfield_jax.models.wishart.description import describe
from tfield_jax.models.wishart.figures import has_places, suits_a_surface
from tfield_jax.models.wishart.frequency_curves import FrequencyCurves
from tfield_jax.models.wishart.gauge_curves import gauge_curves
from tfield_jax.models.wishart.holdout import WishartHoldout, given_part
from tfield_jax.models.wishart.imputation import Diagnostics
from tfield_jax.models.wishart.moments import Moments, Records
from tfield_jax.models.wishart.parameter_uncertainty import ParameterUncertainty
from tfield_jax.models.wishart.predictor import WishartPredictor
from tfield_jax.numerics.arrays import Data
from tfield_jax.numerics.backend import to_host, xp
from tfield_jax.solvers.error_covariance import ErrorCovariance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAVED_UNCERTAINTY = ("widening", "wobble", "swing")  # as the file format calls its fields


@final
class WishartPosterior(WishartPredictor):
    """A fitted `WishartField` with its records, which predicts years at gauges and between them.

    Its predictions, and the functions of return levels and exceedance, take the keywords of
    `targets` for where and when, and `response` for which one. It can be passed into `jit`.

    Attributes:
        year_df: The df of the factor on a future year's variance; infinite if there is none.
        parameter_uncertainty: After `fit`, what the parameters' own error adds to future years.
        diagnostics: How well the missing years were sampled; None for complete data.
        curves: For each response, the gauges' own frequency curves; None if they all take the
            regional one.

    Example:
        >>> posterior = tj.fit(tj.WishartField(), sites, rain).posterior
    """

    def given(self, years: Data = None, sites: Data = None) -> Self:
        """Condition on only a part of the record, with the parameters as they stand.

        Args:
            years: Positions or a mask. By default, all.
            sites: Names, positions or a mask. By default, all.

        Returns:
            A posterior that knows only those values.

        Example:
            >>> gauges.given(years=range(10)).values.shape
            (10, 6)
        """
        return given_part(self, years, sites)

    def without(self, rows: Data) -> Self:
        """The posterior had some sites not been gauged.

        Args:
            rows: Their names, their positions in `x`, or a mask.

        Returns:
            A posterior with the same parameters.

        Example:
            >>> gauges.without([0]).x.shape
            (5, 2)
        """
        return self.given(sites=np.delete(np.arange(len(self.x)), self.network.find_sites(rows)))

    def holdout(self, level: float, seed: int) -> WishartHoldout:
        return WishartHoldout(self, level, seed)

    def describe(self) -> Description:
        return describe(self)

    def errors_at(self, places: Places) -> KrigingErrors:
        """Given a year at the gauges, new sites are t with a scale matrix proportional to Φ_u|g.

        The records, the covariates and the response change only that factor and the location.
        """
        x = np.concatenate([self.coordinates_of(x) for x, _ in places])
        if self.model.lonlat:
            check_lonlat(x, self.schema.coordinates)
        incomplete, records = np.asarray(inputs.incomplete_rows(x)), self.moments.records
        points = self.model.points(np.where(incomplete[:, None], self.x[0], x))
        covariance = ErrorCovariance(records.factor, points, np.zeros((len(x), 0)), np.eye(0))
        member = MemberErrors(1.0, float(records.prior.nugget), covariance)
        meaning = "the variance that the gauges leave in a year's field"
        return KrigingErrors([member], 1.0 * ~incomplete, incomplete, meaning)

    def plot(
        self,
        x: Data = None,
        *,
        hold: Mapping[str, Any] | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> "Figure":
        """A map of a future year or, for one gauge and for rivers, each gauge's frequency curve.

        Args:
            x, hold, level, **options: As in `Posterior.plot`. `sites` picks among the gauges.

        Returns:
            A matplotlib figure.

        Example:
            >>> gauges.plot().savefig("network.png")
        """
        require_host_to_plot()
        recorded = options.get("year") in list(np.ravel(self.years)) and has_places(self)
        if x is not None or hold is not None or recorded or not self._drawn_by_gauge():
            return super().plot(x, hold=hold, level=level, **options)
        asked: dict[str, Any] = {
            "response": 0,
            "level": level,
            "mapped": "sites" not in options,
        } | options
        return plotted(*gauge_curves(to_host(self), [100], **asked))

    def _picture_html(self) -> str:
        if not self._drawn_by_gauge():
            return super()._picture_html()
        return notebook.figure(*gauge_curves(to_host(self), most=6, response=0))

    def _drawn_by_gauge(self) -> bool:
        return self.is_single and not suits_a_surface(self)

    def _view(
        self, x: Data, hold: Mapping[str, Any] | None, level: float, cells: int, **options: Any
    ) -> View:
        """Each response in turn; gauge by gauge if they are chosen, or nothing lies between."""
        responses = self.network.responses or ()
        if self.is_single and responses[1:] and options.get("response") is None:
            views = {
                name: self._view(x, hold, level, cells, **options | {"response": name})
                for name in responses[:MOST_QUANTITIES]
            }
            return View.joined(views).saying(first_of(len(views), len(responses), "responses"))
        mean, chosen = self.model.mean, options.get("sites")
        unmapped = len(self.x) == 1 or (not callable(mean) and xp.ndim(mean) > 0)
        if not self.is_single or x is not None or not (unmapped or chosen is not None):
            return super()._view(x, hold, level, cells, **options)
        sites, overview = self.network.find_sites(chosen), self._overview(level, **options)
        axis = Axis("gauge", ticks=[self.site_names[site] for site in sites])
        view = overview.by_target(band_of(self.predict(**options), level), axis)
        record = self.network.values[:, sites, self.network.find_response(options.get("response"))]
        places = np.tile(np.arange(len(sites)), len(record))[:, None]
        with_record = dataclasses.replace(
            view.quantities[0], sites=places, observed=np.ravel(record)
        )
        return dataclasses.replace(view, quantities=[with_record]).with_backdrop()

    def _overview(self, level: float, **options: Any) -> Overview:
        year, network = options.get("year"), self.network
        subject = "a future year's value" if year is None else f"the value in {year:g}"
        if year is None and network.time_covariates.size and "time_covariates" not in options:
            subject += f", in the climate of {network.years.max():g}"
        return Overview(self.schema_of(options.get("response")), level, self.x, None, subject)

    def own_record(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "network": self.network,
            "gaps": np.asarray(self.moments.records.completions)[:, self.network.missing],
            "year_df": float(self.year_df),
            "regional": dict(zip(_SAVED_UNCERTAINTY, self.parameter_uncertainty, strict=True)),
            "curves": self.curves and [each._asdict() for each in self.curves],
            "diagnostics": self.diagnostics and self.diagnostics.as_numbers(),
        }

    @classmethod
    @precise
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        model, network, gaps = record["model"], record["network"], record["gaps"]
        completions = np.repeat(model.records(network)[None], len(gaps), axis=0)
        completions[:, network.missing], curves = gaps, record.get("curves")
        return cls(
            model,
            network,
            Moments.of(Records.of(model.prior(network), completions)),
            np.float64(record["year_df"]),
            ParameterUncertainty(*(record["regional"][key] for key in _SAVED_UNCERTAINTY)),
            record["diagnostics"] and Diagnostics.of(**record["diagnostics"]),
            curves and tuple(FrequencyCurves(**each) for each in curves),
            schema=network.schema(model.lonlat),
        )
