"""The Wishart model of Fu, Le and Zidek."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, listing, suggest
from tfield_jax.core.geometry import Frame
from tfield_jax.core.model import Model
from tfield_jax.core.parameters import Domain, parameter, require_positive
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import Uncertainty
from tfield_jax.core.trends import DEGREES
from tfield_jax.distributions.transforms import Transform
from tfield_jax.kernels import Exponential, Kernel, as_kernel
from tfield_jax.models.wishart import tails
from tfield_jax.models.wishart.basis import Basis
from tfield_jax.models.wishart.monotone_missing import staircase_log_density
from tfield_jax.models.wishart.monte_carlo_newton import MOST_ROUNDS, Climb
from tfield_jax.models.wishart.network import Network, mean_at
from tfield_jax.models.wishart.posterior import WishartPosterior
from tfield_jax.models.wishart.prior import GAUSSIAN_DF, Prior
from tfield_jax.models.wishart.simulation import prior_records
from tfield_jax.models.wishart.starts import starting_values, yearly_spread
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

TRENDS = (*DEGREES, "spline")

_NUGGET = Domain(
    log=True,
    starts=(0.03, 1.0),
    limits=(1e-6, 1e3),
    at_low="neighbouring sites agree fully",
    at_high="the sites look independent of each other",
)
_DF = Domain(
    log=True,
    starts=(5, 300),
    limits=(0.05, 1e5),
    at_low="the kernel says nothing about how these sites vary together",
    at_high="the kernel explains the covariance fully, so the field is Gaussian",
)
_SCALE = Domain(log=True, starts=(0.5, 1.0), limits=(1e-6, 1e3), unit="spread")
_MEAN_RATIO = Domain(
    log=True, starts=(0.1, 2), limits=(1e-4, 1e6), at_low="the trend explains the sites' means"
)
_SLOPE_RATIO = Domain(
    log=True, starts=(0.005, 0.1), limits=(1e-6, 1e4), at_low="all sites change alike over time"
)


@final
class WishartField(Model):
    """Each year at p sites is N(μ, Σ), with μ ~ N(ν, f·Σ) and Σ inverse Wishart(Ψ, δ + p − 1).

    Ψ = δ·scale²·(K + nugget·I). In the paper's letters c = δ·scale² and m = δ + p − 1.
    `fit`, `condition` and `log_marginal_likelihood` take the data as `prepare` does.

    Attributes:
        kernel: K, the correlation expected between sites within a year.
        nugget: The variance that a site shares with no other, as a share of the kernel's.
        df: δ: how many years of data the kernel's covariance is worth. Infinity is Gaussian.
        scale: The spread from year to year, on the transformed scale; one for each response.
        mean_ratio: f: the variance of sites' means about ν, as a share of a year's.
        trend: ν is "zero", "constant", "linear", "quadratic" or "spline" in the coordinates, plus
            the site covariates. The default is "constant", or "zero" when `mean` is given.
        coefficients: The trend's, for orthonormal terms. A constant trend's is the mean itself.
        mean: A known part of ν, on the transformed scale: a number, a value for each site, or a
            function of the coordinates.
        slopes: The regional effect of one standard deviation of each time covariate.
        slope_ratio: As `mean_ratio`, for the sites' own slopes about those.
        response_correlation: Between responses; by default that of the sites' anomalies.
        transform: "auto" is `SinhArcsinh`, of the logs unless values are negative. Also "log"
            (the paper's), "box-cox", None, or a `Transform`.
        year_df: The df of a factor on each future year's variance; infinity for none. By default
            it is estimated with a `SinhArcsinh` transform, and infinite with any other.
        minima: The extremes are low values, so return levels and exceedances look downward.
        lonlat: x is longitude and latitude in degrees, and distances are chords in km.
        basis: Set from the first data, so that the coefficients keep their meaning afterwards.
    """

    kernel: Kernel = eqx.field(converter=as_kernel, default_factory=Exponential)
    _: dataclasses.KW_ONLY
    nugget: Array = parameter(_NUGGET, default=0.1)
    df: Array = parameter(_DF, default=30.0)
    scale: Array = parameter(_SCALE, default=None)
    mean_ratio: Array = parameter(_MEAN_RATIO, default=0.5)
    trend: str | None = eqx.field(default=None, static=True)
    coefficients: Array | None = parameter(Domain(unit="spread"), default=None)
    mean: Any = None
    slopes: Array | None = parameter(Domain(unit="spread"), default=None)
    slope_ratio: Array | None = parameter(_SLOPE_RATIO, default=None)
    response_correlation: Array | None = None
    transform: Any = eqx.field(default="auto", converter=tails.named_transform)
    year_df: float | None = eqx.field(default=None, static=True)
    minima: bool = eqx.field(default=False, static=True)
    lonlat: bool = eqx.field(default=False, static=True)
    basis: Basis | None = eqx.field(default=None, repr=False)

    starts: ClassVar[int] = 6
    tolerance: ClassVar[float] = 1e-7

    def __check_init__(self) -> None:
        for name in ("nugget", "df", "mean_ratio"):
            if getattr(self, name) is None or np.ndim(getattr(self, name)):
                raise InputError(f"{name} must be one number, but is {getattr(self, name)}.")
        for name in ("nugget", "mean_ratio", "slope_ratio"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name), or_zero=True)
        require_positive("df", self._df)
        if self.scale is not None:
            require_positive("scale", self.scale)
        if self.trend_kind not in TRENDS:
            raise InputError(
                f"There is no trend {self.trend!r}. {suggest(str(self.trend), TRENDS)}"
            )
        if self.year_df is not None and not self.year_df > 4:
            raise InputError(f"year_df must be above 4, but is {self.year_df}.")

    @property
    def trend_kind(self) -> str:
        return self.trend or ("constant" if self.mean is None else "zero")

    @property
    def _df(self) -> Array:
        return xp.minimum(self.df, GAUSSIAN_DF)

    def prepare(
        self,
        x: Any,
        values: Any,
        *,
        covariates: Any = None,
        time_covariates: Any = None,
        years: Any = None,
        site_names: Sequence[Any] | None = None,
        responses: Sequence[str] | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> tuple[Self, Network]:
        """Check the data, and fill in the parameters that default to values from them.

        Args:
            x: The sites' coordinates, (sites, d).
            values: (years, sites) or (years, sites, responses); NaN marks a gap. A data frame's
                index gives the years, and its columns the site names.
            covariates: (sites, k), such as elevation. They add to the trend.
            time_covariates: (years, k), such as the year itself or a climate index.
            draws, seed: How many draws of the gaps the posterior keeps, and their seed.
        """
        network = Network.of(
            x,
            values,
            lonlat=self.lonlat,
            mean=self.mean,
            covariates=covariates,
            time_covariates=time_covariates,
            years=years,
            site_names=site_names,
            responses=responses,
            draws=draws,
            seed=seed,
        )
        self.kernel.check(network.x.shape[1], lonlat=self.lonlat)
        model = self._with_transform(network)._with_basis(network)
        model = dataclasses.replace(model, **starting_values(model, network))
        if is_concrete(model.nugget, network.x) and model.nugget == 0:
            _require_distinct(model.points(network.x), network.site_names)
        return model, network

    def _with_transform(self, network: Network) -> Self:
        transform = self.transform
        if transform is None:
            return self
        if not isinstance(transform, Transform):
            transform = tails.default_transform(network.values, self.minima)
        network.check_domain(transform)
        return dataclasses.replace(self, transform=transform.anchored(network.values))

    def _with_basis(self, network: Network) -> Self:
        if self.basis is not None:
            self.basis.check(self.trend_kind, network)
            return self
        frame = Frame.around(network.x, lonlat=self.lonlat)
        if not (self.kernel.stationary or self.lonlat):
            frame = Frame(np.zeros(network.x.shape[1]))
        records = self.records(network).transpose(0, 2, 1) - network.given_mean
        return dataclasses.replace(self, basis=Basis.of(self.trend_kind, frame, network, records))

    @property
    def regressors(self) -> Basis:
        if self.basis is None:
            raise InputError("This model has seen no data yet: fit it, or call prepare.")
        return self.basis

    def points(self, x: Array) -> Array:
        """Coordinates as the kernel sees them."""
        return self.regressors.frame.embed(x)

    def records(self, network: Network) -> Array:
        """The transformed values as (years, responses, sites), with NaN for the gaps."""
        values = network.values
        if self.transform is not None:
            values = xp.where(xp.isnan(values), np.nan, self.transform.forward(_filled(values)))
        return values.transpose(0, 2, 1)

    def prior_mean(self, points: Array, covariates: Array, given: Array, design: Array) -> Array:
        """ν as (years, responses, sites), from the known part and the rows of Z."""
        mean = given.T[None]
        if self.coefficients is not None:
            terms = self.regressors.over_sites(points, covariates)
            mean = mean + (terms @ self.coefficients.reshape(terms.shape[1], -1)).T[None]
        if self.slopes is None:
            return mean + np.zeros((len(design), 1, 1))
        return mean + (design[:, 1:] @ self.slopes.reshape(len(self.slopes), -1))[..., None]

    def prior(self, network: Network) -> Prior:
        points, design = self.points(network.x), self.regressors.over_years(network.time_covariates)
        ratios = [r.reshape(-1) for r in (self.mean_ratio, self.slope_ratio) if r is not None]
        correlation = self.response_correlation
        return Prior(
            kernel=self.kernel,
            points=points,
            nugget=self.nugget,
            df=self._df,
            scales=xp.reshape(self.scale, -1),
            correlation=np.ones((1, 1)) if correlation is None else correlation,
            design=design,
            ratios=xp.concatenate(ratios),
            mean=self.prior_mean(points, network.covariates, network.given_mean, design),
        )

    def units(self, data: Network) -> dict[str, Array]:
        if is_concrete(data):
            data.check_learnable()
        spread = yearly_spread(self.records(data)).reshape(np.shape(self.scale))
        return {"length": self.regressors.frame.extent(self.points(data.x)), "spread": spread}

    def log_evidence(self, data: Network | Climb) -> Array:
        """Exact for complete data. With gaps it is what `fit` climbs in this round."""
        if isinstance(data, Climb):
            return data.log_likelihood(self)
        if data.complete:
            return self.prior(data).log_density(self.records(data)[None]) + self._log_jacobian(data)
        composite = self.prior(data).composite_log_density(
            jnp.nan_to_num(self.records(data)), ~data.missing
        )
        # Starting values must stay off the plateaus at the limits, where a gradient is no guide.
        typical = jnp.stack([self._df / 30, self.nugget / 0.2, self.mean_ratio / 0.5])
        return composite + self._log_jacobian(data) - jnp.sum(jnp.log(typical + 1e-12) ** 2)

    def completed_log_likelihood(self, network: Network, draws: Array) -> Array:
        """The complete-data log likelihood, averaged over records that supply the gaps."""
        records = jnp.where(network.missing[None], draws, self.records(network)[None])
        return self.prior(network).log_density(records) + self._log_jacobian(network)

    def _log_jacobian(self, network: Network) -> Array:
        if self.transform is None:
            return 0.0
        values = network.values
        return xp.sum(xp.where(xp.isnan(values), 0, self.transform.log_derivative(_filled(values))))

    @precise
    def log_marginal_likelihood(self, *args: Any, **options: Any) -> Array:
        """log p(values), for complete data or gaps that form a staircase."""
        model, network = self.prepare(*args, **options)
        if network.complete:
            return _log_evidence(model, network)
        density = staircase_log_density(model.prior(network), model.records(network))
        return density + model._log_jacobian(network)

    def next_round(self, data: Network | Climb, round: int) -> Climb | None:
        if isinstance(data, Climb):
            return data.continued(self, round)
        return None if data.complete else Climb.begun(self, data)

    def exact_evidence(self, data: Network | Climb) -> bool:
        return isinstance(data, Network) and data.complete

    def convergence_warning(self, data: Network | Climb) -> str | None:
        if isinstance(data, Climb) and not data.settled:
            return (
                f"Not converged: the Monte Carlo fit was still moving after {MOST_ROUNDS} rounds. "
                "Leave out the emptiest years and sites, or fix a parameter."
            )
        return None

    @precise
    def posterior_given(self, data: Network) -> WishartPosterior:
        return WishartPosterior.of(self, data)

    @precise
    def posterior_after_fit(
        self, data: Network | Climb, uncertainty: Uncertainty | None
    ) -> WishartPosterior:
        network = data.network if isinstance(data, Climb) else data
        return WishartPosterior.of(self, network, fitted=True)

    def fit_by(self, method: str, *data: Any, max_steps: int, **options: Any) -> Any:
        from tfield_jax.models.wishart.recipe import fit_by_recipe

        if method != "em":
            return super().fit_by(method, *data, max_steps=max_steps, **options)
        return fit_by_recipe(self, *data, **options)

    @precise
    def simulate(self, key: Array, x: Any, years: int, **options: Any) -> Array:
        """One draw of the whole hierarchy: μ and Σ, then `years` years. `options` as in `prepare`.

        What the model would take from data is neutral: scale 1, coefficients 0, no transform.
        """
        if years < 1:
            raise InputError(f"years must be at least 1, but is {years}.")
        transform = self.transform if isinstance(self.transform, Transform) else None
        coordinates, responses = inputs.as_table(x, "x"), np.size(self.scale)
        centre = mean_at(self.mean, coordinates, responses)
        flat = np.tile(centre if transform is None else transform.inverse(centre), (years, 1, 1))
        shape = flat.shape if np.ndim(self.scale) else flat.shape[:2]
        neutral = dataclasses.replace(self, transform=transform)
        model, network = neutral.prepare(x, flat.reshape(shape), **options)
        values = prior_records(model.prior(network), key, self.year_df).transpose(0, 2, 1)
        return (values if transform is None else model.transform.inverse(values)).reshape(shape)


_log_evidence = eqx.filter_jit(WishartField.log_evidence)


def _filled(values: Array) -> Array:
    """Gaps replaced by a value that any transform takes, so that no NaN reaches a gradient."""
    return xp.where(xp.isnan(values), xp.nanmax(values), values)


def _require_distinct(points: Array, names: Sequence[str]) -> None:
    _, group, counts = np.unique(
        points.round(8) + 0.0, axis=0, return_inverse=True, return_counts=True
    )
    if counts.max() > 1:
        twins = listing(np.array(names)[group.ravel() == counts.argmax()])
        raise InputError(
            f"Sites {twins} are at one place, so with no nugget their values must be the same. "
            "Fit a nugget in place of fixing it at 0, or merge their records."
        )
