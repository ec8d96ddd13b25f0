"""The parameters of the Wishart model, and its likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any

from tfield_jax.core import geodata, inputs
from tfield_jax.core.errors import InputError, check_choice, listing
from tfield_jax.core.geometry import Frame
from tfield_jax.core.model import Model, P
from tfield_jax.core.parameters import (
    Domain,
    converted,
    find_parameters,
    parameter,
    require_positive,
)
from tfield_jax.core.precision import checked_rounding
from tfield_jax.core.trends import DEGREES
from tfield_jax.distributions.transforms import SinhArcsinh, Transform
from tfield_jax.kernels import Exponential, Kernel, as_kernel
from tfield_jax.kernels.columns import with_columns_found
from tfield_jax.models.wishart import starts, tails
from tfield_jax.models.wishart.basis import Basis
from tfield_jax.models.wishart.matrix_t import GAUSSIAN_DF, MatrixT, Record
from tfield_jax.models.wishart.monotone_missing import Staircase
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.network_checks import check_learnable, with_censoring, within_domain
from tfield_jax.models.wishart.network_reading import read_network
from tfield_jax.numerics.arrays import Array, ArrayLike, Converted, Data, OptionalReal, Real, Scalar
from tfield_jax.numerics.backend import is_concrete, stop_gradient, xp
from tfield_jax.numerics.cholesky import cholesky
from tfield_jax.solvers.base import amplification

TRENDS = (*DEGREES, "spline")

Mean = ArrayLike | Callable[[Array], Array] | None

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
    at_low="distance says nothing about how these sites vary together",
    at_high="the covariance model explains the records fully, so the field is Gaussian",
)
_SCALE = Domain(log=True, starts=(0.5, 1.0), limits=(1e-6, 1e3), unit="spread")
_MEAN_RATIO = Domain(
    log=True, starts=(0.1, 2), limits=(1e-4, 1e6), at_low="the trend explains the sites' means"
)
_SLOPE_RATIO = Domain(
    log=True, starts=(0.005, 0.1), limits=(1e-6, 1e4), at_low="all sites change alike over time"
)


def _as_mean(mean: Mean) -> Array | Callable[[Array], Array] | None:
    """As a pytree of arrays, so that a model can be an argument of `jit`."""
    if callable(mean):
        bare = jax.tree_util.treedef_is_leaf(jax.tree.structure(mean)) and jax.tree.leaves(mean)
        return jax.tree_util.Partial(mean) if bare else mean
    return None if mean is None else inputs.as_numbers(mean, "mean")


def _as_correlation(matrix: ArrayLike | None) -> Array | None:
    return None if matrix is None else inputs.as_numbers(matrix, "response_correlation")


class WishartPrior(Model[P]):
    """The parameters and the likelihood of a `WishartField`, which documents them."""

    kernel: Converted[Kernel | str, Kernel] = converted(as_kernel, default_factory=Exponential)
    _: dataclasses.KW_ONLY
    nugget: Real = parameter(_NUGGET, default=0.1)
    df: Real = parameter(_DF, default=30.0)
    scale: OptionalReal = parameter(_SCALE, default=None)
    mean_ratio: Real = parameter(_MEAN_RATIO, default=0.5)
    trend: str | None = eqx.field(default=None, static=True)
    coefficients: OptionalReal = parameter(Domain(unit="spread"), default=None)
    mean: Converted[Mean, Array | Callable[[Array], Array] | None] = converted(
        _as_mean, default=None
    )
    slopes: OptionalReal = parameter(Domain(unit="spread"), default=None)
    slope_ratio: OptionalReal = parameter(_SLOPE_RATIO, default=None)
    response_correlation: OptionalReal = converted(_as_correlation, default=None)
    transform: Converted[Transform | str | None, Transform | str | None] = converted(
        tails.named_transform, default="auto"
    )
    year_df: float | None = eqx.field(default=None, static=True)
    minima: bool = eqx.field(default=False, static=True)
    lonlat: bool = eqx.field(default=False, static=True)
    basis: Basis | None = eqx.field(default=None, repr=False)

    starts: ClassVar[int] = 6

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
        check_choice(self.trend_kind, TRENDS, "trend")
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
        x: Data,
        values: Data,
        *,
        covariates: Data = None,
        formula: str | None = None,
        time_covariates: Data = None,
        years: Data = None,
        site_names: Sequence[Any] | None = None,
        responses: Sequence[str] | None = None,
        censored: Data = None,
        exceeded: Data = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> tuple[Self, Network]:
        """Check the data, and fill in the parameters that default to values from them.

        Args:
            x: The sites' coordinates, (sites, d); or None, and all sites are then equally alike.
            values: (years,) for one gauge, (years, sites) or (years, sites, responses); NaN marks
                a gap. A data frame's index gives the years, and its columns the site names.
            covariates: (sites, k), such as elevation. They add to the trend.
            formula: Their terms, if not the columns as they stand: "log(area) + bfi".
            time_covariates: (years, k), such as the year itself or a climate index.
            years, site_names, responses: Labels for the three axes of the values.
            censored, exceeded: Shaped like the values. True where the value is only a limit, which
                the year's maximum lay below, or a threshold, which it passed.
            draws, seed: How many draws of the gaps the posterior keeps, and their seed.

        Returns:
            The model with every parameter set, and the checked data.

        Example:
            >>> model, network = tj.WishartField(trend="linear").prepare(sites, rain)
        """
        x, lonlat, crs = geodata.as_columns(x, self.lonlat)
        self = self if lonlat == self.lonlat else dataclasses.replace(self, lonlat=lonlat)
        x = inputs.longitude_first(x, self.lonlat)
        self = with_columns_found(self, inputs.column_names(x), self.lonlat)
        formula = formula or (self.basis.formula if self.basis else None)
        network = read_network(
            x,
            values,
            lonlat=self.lonlat,
            crs=crs,
            keep_integers=not (self.kernel.stationary or self.lonlat),
            minima=self.minima,
            mean=self.mean,
            covariates=covariates,
            formula=formula,
            time_covariates=time_covariates,
            years=years,
            site_names=site_names,
            responses=responses,
            censored=censored,
            exceeded=exceeded,
            draws=draws,
            seed=seed,
        )
        if network.x.shape[1]:
            self.kernel.check(network.x.shape[1], lonlat=self.lonlat)
        elif self.trend_kind not in ("zero", "constant"):
            raise InputError(f"A {self.trend_kind} trend needs coordinates. Give x, or no trend.")
        transform = self.transform
        if isinstance(transform, str):
            transform = tails.default_transform(network.values, self.minima)
        transform = tails.with_log_chosen(transform, network.values, self.minima)
        network = with_censoring(
            network,
            log=tails.needs_positive(transform),
            outliers=isinstance(transform, SinhArcsinh),
            minima=self.minima,
        )
        if transform is not None:
            network = within_domain(network, transform)
            transform = transform.anchored(network.stand_ins)
        model = dataclasses.replace(self, transform=transform).resolved(network)
        if is_concrete(model.nugget, network.x) and model.nugget == 0:
            _require_distinct(model.points(network.x), network.site_names)
        return model, network

    def _with_basis(self, network: Network) -> Self:
        if self.basis is not None:
            self.basis.check(self.trend_kind, network)
            return self
        frame = Frame.around(network.x, lonlat=self.lonlat)
        if not (self.kernel.stationary or self.lonlat):
            frame = Frame(np.zeros(network.x.shape[1], network.x.dtype))
        records = self.records(network).transpose(0, 2, 1) - network.given_mean
        return dataclasses.replace(self, basis=Basis.of(self.trend_kind, frame, network, records))

    def resolved(self, network: Network) -> Self:
        """With a basis, and with defaults from these data for the parameters that are unset."""
        return self._with_basis(network)._with_defaults(network)

    def _with_defaults(self, network: Network) -> Self:
        responses = network.values.shape[2]
        defaults, residuals = starts.starting_values(
            self.records(network) - network.given_mean.T,
            self.regressors.over_sites(self.points(network.x), network.covariates),
            self.regressors.over_years(network.time_covariates)[:, 1:],
            () if network.responses is None else (responses,),
        )
        found: dict[str, Any] = {
            name: starts.given_or_default(name, getattr(self, name), default)
            for name, default in defaults.items()
        }
        if responses > 1:
            given = self.response_correlation
            found["response_correlation"] = starts.response_correlation(given, residuals)
        return dataclasses.replace(self, **found)

    @property
    def chosen_transform(self) -> Transform | None:
        """The transform, which is none while "auto" waits for data."""
        return None if isinstance(self.transform, str) else self.transform

    def transform_of(self, response: int) -> Transform | None:
        """The transform as it applies to the response at this position."""
        if not isinstance(self.transform, SinhArcsinh):
            return self.chosen_transform
        return jax.tree.map(lambda leaf: leaf[response] if leaf.ndim else leaf, self.transform)

    @property
    def regressors(self) -> Basis:
        if self.basis is None:
            raise InputError("This model has seen no data yet: fit it, or call prepare.")
        return self.basis

    def points(self, x: Array) -> Array:
        """Coordinates as the kernel sees them. Sites that have none are all at one place."""
        return self.regressors.frame.embed(x) if x.shape[-1] else np.zeros((len(x), 1))

    def records(self, network: Network) -> Record:
        """The transformed values, with NaN for the gaps."""
        values = network.stand_ins
        if (transform := self.chosen_transform) is not None:
            values = xp.where(xp.isnan(values), np.nan, transform.forward(_filled(values)))
        return values.mT

    def in_data_units(self, values: Array) -> Array:
        """Transformed values, with any responses on the last axis, mapped back."""
        return values if self.chosen_transform is None else self.chosen_transform.inverse(values)

    def prior_mean(self, points: Array, covariates: Array, given: Array, design: Array) -> Array:
        """ν as (years, responses, sites), from the known part and the rows of Z."""
        mean = given.T[None]
        if self.coefficients is not None:
            terms = self.regressors.over_sites(points, covariates)
            mean = mean + (terms @ self.coefficients.reshape(terms.shape[1], -1)).T[None]
        if self.slopes is None:
            return mean + np.zeros((len(design), 1, 1))
        return mean + (design[:, 1:] @ self.slopes.reshape(len(self.slopes), -1))[..., None]

    def prior(self, network: Network) -> MatrixT:
        points, design = self.points(network.x), self.regressors.over_years(network.time_covariates)
        ratios = [r.reshape(-1) for r in (self.mean_ratio, self.slope_ratio) if r is not None]
        correlation = self.response_correlation
        return MatrixT(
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
            check_learnable(data)
        spread = starts.yearly_spread(stop_gradient(self.records(data))).reshape(
            xp.shape(self.scale)
        )
        return {"length": self.regressors.frame.extent(self.points(data.x)), "spread": spread}

    def unidentified(self, data: Network) -> tuple[str, ...]:
        """A gauge alone says nothing of a region, and its tail is left to its frequency curve."""
        paths = [] if data.x.size and len(data.x) > 1 else ["kernel"]
        if len(data.x) == 1:
            paths += ["nugget", "df", "mean_ratio", "slope_ratio"]
            paths += ["transform"] * isinstance(self.transform, SinhArcsinh)
        return tuple(p.name for p in find_parameters(self) if p.path.partition(".")[0] in paths)

    def log_evidence(self, data: Network) -> Array:
        """Exact, unless the gaps are ragged: then a stand-in, from which `fit` starts."""
        prior, records = self.prior(data), self.records(data)

        def complete() -> Array:
            return prior.log_density(records[None])

        def nested() -> Array:
            return Staircase.of(prior, records, data.steps).log_density()

        if data.ragged:
            # Starts must stay off the plateaus at the limits, where a gradient is no guide.
            typical = jnp.stack([self._df / 30, self.nugget / 0.2, self.mean_ratio / 0.5])
            density = prior.composite_log_density(records) - jnp.sum(jnp.log(typical + 1e-12) ** 2)
        elif data.steps is None:
            # One choice for a whole batch, or `vmap` would run both.
            density = jax.lax.cond(unvmap_any(data.missing.any()), nested, complete)
        else:
            density = complete() if data.complete else nested()
        return density + self.log_jacobian(data)

    def completed_log_likelihood(self, network: Network, draws: Array) -> Array:
        """The complete-data log likelihood, averaged over records that supply the gaps."""
        records = jnp.where(network.missing[None], draws, self.records(network)[None])
        return self.prior(network).log_density(records) + self.log_jacobian(network)

    def log_jacobian(self, network: Network) -> Scalar:
        """What turns a density of the transformed values into one of the values."""
        if (transform := self.chosen_transform) is None:
            return 0.0
        values = network.stand_ins
        return xp.sum(xp.where(xp.isnan(values), 0, transform.log_derivative(_filled(values))))

    def checked_evidence(self, data: Network) -> Scalar:
        if data.ragged:
            raise InputError(
                "With these gaps the marginal likelihood has no closed form: only records nested "
                "in each other have one. fit and condition take any gaps."
            )
        evidence, sites = xp.asarray(super().checked_evidence(data)), len(data.x)
        if evidence.dtype != np.float32:
            return evidence
        prior = stop_gradient(self.prior(data))
        least = xp.diagonal(cholesky(prior.site_covariance(prior.points))).min() ** 2
        return checked_rounding(
            evidence, amplification(sites, least), amplification(sites, self.nugget)
        )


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
