"""Several outputs given their data, and one of them given the data of all."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs, limits
from tfield_jax.core.description import Description
from tfield_jax.core.distribution import Distribution
from tfield_jax.core.errors import InputError, check_choice, listing
from tfield_jax.core.overview import Overview
from tfield_jax.core.parameters import parameter_values, plain
from tfield_jax.core.precision import precise, require_host
from tfield_jax.distributions.outputs import Outputs
from tfield_jax.models.field.adaptation import Choices
from tfield_jax.models.field.cokriging.description import describe_outputs
from tfield_jax.models.field.cokriging.holdout import OutputsHoldout
from tfield_jax.models.field.cokriging.mixture import Mixture
from tfield_jax.models.field.cokriging.prior import CoFieldPrior
from tfield_jax.models.field.cokriging.samples import CoTargets, Samples
from tfield_jax.models.field.cokriging.simulation import drawn
from tfield_jax.models.field.cokriging.updating import with_rows
from tfield_jax.models.field.floors import Limits
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.models.field.simulation import KrigedPosterior, Method
from tfield_jax.numerics.arrays import Array, Data, Key, Scalar
from tfield_jax.numerics.backend import is_concrete, xp


@final
class CoPosterior(KrigedPosterior[CoTargets]):
    """Several variables cokriged together, as `krige` returns for a table of values.

    Predictions and realisations have the variables on their last axis. `posterior["zinc"]`, or
    `posterior[0]`, is the fitted model of one variable, given the data of all.

    Attributes:
        model: The `CoField` with the fitted or the most probable parameters.
        members: The equally likely models that predictions average over.
        units: Each variable's units, if they are known.
    """

    model: CoFieldPrior
    members: tuple[CoFieldPrior, ...]
    mixture: Mixture
    units: tuple[str | None, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls,
        model: CoFieldPrior,
        data: Samples,
        members: Sequence[CoFieldPrior] = (),
        alone: Sequence[tuple[FieldPrior, Choices]] = (),
    ) -> Self:
        """`alone` is what `krige` made of each output by itself."""
        schema = data.sites.schema(model.fields[0].lonlat)
        schema = dataclasses.replace(schema, value=", ".join(data.names))
        mixture = Mixture.of(members or [model], data, alone)
        return cls(model, tuple(members), mixture, schema=schema)

    @property
    def data(self) -> Samples:
        return self.mixture.data

    @property
    def outputs(self) -> tuple[str, ...]:
        """The variables' names, which are a data frame's columns, or else y0, y1 and so on."""
        return self.data.names

    @property
    def x(self) -> Array:
        return self.data.sites.x

    @property
    def y(self) -> Float[Array, "rows outputs"]:
        return self.data.y

    @property
    def columns(self) -> dict[str, Array]:
        return dict(zip(self.schema.covariates, self.data.sites.columns.values(), strict=True))

    @property
    def observed(self) -> Float[Array, "rows outputs"]:
        return self.y

    @property
    def non_detects(self) -> Array | None:
        if (readings := self.data.readings) is None:
            return None
        floors = [each.adaptation.limits.floor for each in self.mixture.alone]
        return (readings.side < 0) & (self.y > np.array(floors or -np.inf))

    def coordinates_of(self, x: Data, covariates: Data = None) -> Array:
        return self.data.sites.read(x, covariates, self.schema.crs)[0]

    @property
    def is_single(self) -> bool:
        return self.y.ndim == 2

    @property
    def log_marginal_likelihood(self) -> Scalar:
        """At the parameters of `model`, or on average over the `members`."""
        return plain(self.mixture.forms.log_evidence.mean())

    @property
    def correlation(self) -> Float[Array, "outputs outputs"]:
        """The matrix of correlations between the variables in one sample.

        It is for the transformed values, with the trend taken out.
        """
        return self.mixture.correlations()["in all"]

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's, where `df` is the inverse Wishart's; and the outputs' `correlation`."""
        values = parameter_values(self.model)
        if self.mixture.alone:
            each = zip(self.outputs, map(parameter_values, self.model.fields), strict=True)
            own = {f"{name}.{key}": value for name, field in each for key, value in field.items()}
            values = own | {name: values[name] for name in ("df", "scale")}
        return values | {"correlation": self.correlation}

    def __getitem__(self, output: str | int) -> "OutputPosterior":
        if isinstance(output, int | np.integer):
            if not -len(self.outputs) <= output < len(self.outputs):
                raise IndexError(f"There is no output {output}, only {listing(self.outputs, 20)}.")
            output = self.outputs[output]
        check_choice(output, self.outputs, "output")
        index = self.outputs.index(output)
        units = self.units[index] if self.units else self.schema.units
        schema = dataclasses.replace(self.schema, value=output, units=units)
        return OutputPosterior(self, index, schema=schema, notes=self.notes)

    @property
    def map_tolerance(self) -> float | None:
        smooth = all(field.kernel.is_smooth for field in self.model.fields)
        return 1e-2 if smooth and not self.schema.covariates else None

    @precise
    def targets(self, x: Data, *, covariates: Data = None) -> CoTargets:
        places = self.data.sites.locate(x, covariates, wary=True, crs=self.schema.crs)
        return self.mixture.located(places)

    @precise
    def predict_at(self, targets: CoTargets, *, latent: bool = False) -> Outputs:
        return Outputs(tuple(self.mixture.predictions(targets, latent)), self.outputs)

    def predict(
        self, x: Data, *, covariates: Data = None, latent: bool = False, tolerance: float = 0.0
    ) -> Outputs:
        """Predict each variable at each point, as a distribution in the data's units.

        At the very place of a row of the data, a variable that was not measured there is predicted
        for that same sample, so the nugget effects of the measured ones inform it too. Everything
        else is predicted as a new measurement.

        Args:
            x: The points. A data frame's columns, covariates included, are taken by name.
            covariates: Their values at x, if the model has any and x does not hold them.
            latent: Whether to predict the noise-free values, without the nugget.
            tolerance: It matters to `predict_grid` alone: here every target is computed.

        Returns:
            Distributions of shape (points, variables). `prediction["zinc"]` is one variable's.

        Example:
            >>> posterior = tj.krige(x, {"a": y, "b": np.where(x[:, 0] < 0.6, y + x[:, 1], np.nan)})
            >>> lower, upper = posterior.predict(x[:3])["b"].interval()
        """
        return self.predict_at(self.targets(x, covariates=covariates), latent=latent)

    def sampler(
        self, key: Key, draws: int, *, latent: bool = False, method: Method = "auto"
    ) -> Callable[[CoTargets], Float[Array, "draws targets outputs"]]:
        return _sampler(self.mixture, key, draws, latent, method, tuple(range(len(self.outputs))))

    def without(self, rows: Any) -> Self:
        return self.without_cells(rows, slice(None))

    @precise
    def without_cells(self, rows: Any, outputs: Any) -> Self:
        """`without`, for some of the outputs alone."""
        require_host("without", "Inside them, condition on values with NaN in those rows.")
        y = np.array(self.y)
        y[rows if isinstance(rows, slice) or np.size(rows) else [], outputs] = np.nan
        kept = np.flatnonzero(~np.isnan(y).all(axis=1))
        return self._given(self.data.record(kept) | {"y": y[kept]})

    @precise
    def update(
        self, x: Data, y: Data, *, covariates: Data = None, error_variances: Data = None
    ) -> Self:
        """Add data to the fitted model, without fitting the covariance models again.

        The result is that of conditioning on all the rows, and the cokriging system is solved
        afresh. Values that fill the empty cells of a row, at its very place, join that sample.

        Args:
            x: The new points, or one point.
            y: Their values, with NaN where a variable was not measured. A data frame's variables
                are taken by name, and it may lack some.
            covariates: Their values at the new points, if the model has any.
            error_variances: The new rows' relative error variances, as for `krige`.

        Returns:
            A new posterior. This one is unchanged.

        Example:
            >>> posterior = tj.Field("matern32").condition(x, {"a": y, "b": y + x[:, 0]})
            >>> posterior = posterior.update([[0.5, 0.5]], {"b": [1.2]})
        """
        require_host("Updating several outputs", "Inside them, condition on all the rows.")
        x, covariates = self.data.sites.read(x, covariates, self.schema.crs)
        return self._given(*with_rows(self.mixture, x, y, covariates, error_variances))

    def _given(self, data: dict[str, Any], bounds: Sequence[Limits] = ()) -> Self:
        """The same kernels and choices, for the record of other data and any other limits."""
        record: dict[str, Any] = self.own_record() | {"data": data}
        for each, own in zip(record["alone"], bounds, strict=False):
            each["choices"]["limits"] = own._asdict()
        return self.from_own_record(record).labelled(**vars(self.schema))

    def sample_paths(self, *_: Any, **__: Any) -> NoReturn:
        """Several outputs have no paths."""
        raise InputError(
            "sample_paths is for one output. For joint draws of several, use simulate."
        )

    def _overview(self, level: float, **options: Any) -> Overview:
        labels = [self[name].schema.label for name in self.outputs]
        return dataclasses.replace(super()._overview(level, **options), labels=labels)

    def holdout(self, level: float, seed: int) -> OutputsHoldout:
        return OutputsHoldout(self, level, seed, self.mixture, None)

    def describe(self) -> Description:
        return describe_outputs(self.model, self.mixture, self.schema)

    def own_record(self) -> dict[str, Any]:
        alone: list[dict[str, Any]] = [
            {"model": each.model, "choices": each.adaptation.choices.record()}
            for each in self.mixture.alone
        ]
        models = {"model": self.model, "members": list(self.members), "alone": alone}
        return models | {"data": self.data.record(), "units": list(self.units)}

    @classmethod
    @precise
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        model = record["model"]
        data = Samples.from_record(model.fields[0], record["data"])
        alone = [(each["model"], Choices.from_record(each["choices"])) for each in record["alone"]]
        posterior = cls.of(model, data, record["members"], alone)
        return dataclasses.replace(posterior, units=tuple(record["units"]))


@final
class OutputPosterior(KrigedPosterior[CoTargets]):
    """One output, given the data of all. It serves wherever a posterior of one value does.

    Its rows are those in which it was measured. Holding one out leaves the other outputs there.
    """

    whole: CoPosterior
    output: int = eqx.field(static=True)

    @property
    def parameters(self) -> dict[str, Any]:
        own = parameter_values(self.whole.model.field_of(self.output))
        return own | {"correlation": self.whole.correlation[self.output]}

    @property
    def x(self) -> Array:
        return self.whole.x[self._rows]

    @property
    def y(self) -> Float[Array, " rows"]:
        return self.whole.y[self._rows, self.output]

    @property
    def columns(self) -> dict[str, Array]:
        return {name: column[self._rows] for name, column in self.whole.columns.items()}

    @property
    def observed(self) -> Float[Array, " rows"]:
        return self.y

    @property
    def non_detects(self) -> Array | None:
        below = self.whole.non_detects
        return None if below is None else below[self._rows, self.output]

    def coordinates_of(self, x: Data, covariates: Data = None) -> Array:
        return self.whole.coordinates_of(x, covariates)

    @property
    def _rows(self) -> Any:
        observed = self.whole.data.observed[..., self.output]
        return np.flatnonzero(observed) if is_concrete(observed) and observed.ndim == 1 else ...

    @property
    def map_tolerance(self) -> float | None:
        return self.whole.map_tolerance

    def targets(self, x: Data, *, covariates: Data = None) -> CoTargets:
        return self.whole.targets(x, covariates=covariates)

    @precise
    def predict_at(self, targets: CoTargets, *, latent: bool = False) -> Distribution:
        return self.whole.mixture.predictions(targets, latent, (self.output,))[0]

    def predict(
        self, x: Data, *, covariates: Data = None, latent: bool = False, tolerance: float = 0.0
    ) -> Distribution:
        """This output's column of the whole posterior's `predict`."""
        return self.predict_at(self.targets(x, covariates=covariates), latent=latent)

    def sampler(
        self, key: Key, draws: int, *, latent: bool = False, method: Method = "auto"
    ) -> Callable[[CoTargets], Float[Array, "draws targets"]]:
        sample = _sampler(self.whole.mixture, key, draws, latent, method, (self.output,))
        return lambda targets: sample(targets)[..., 0]

    def without(self, rows: Any) -> Self:
        require_host("without", "Inside them, condition on values with NaN in those rows.")
        cells = np.setdiff1d(self._rows, np.delete(self._rows, rows))
        return dataclasses.replace(self, whole=self.whole.without_cells(cells, self.output))

    def holdout(self, level: float, seed: int) -> OutputsHoldout:
        return OutputsHoldout(self.whole, level, seed, self.whole.mixture, self.output)

    def describe(self) -> Description:
        whole = self.whole.describe()
        return dataclasses.replace(whole, headline=f"{self.schema.value}, of the {whole.headline}")

    def own_record(self) -> dict[str, Any]:
        return {"whole": self.whole, "output": self.output}

    @classmethod
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        whole = record["whole"]
        if not isinstance(whole, CoPosterior):
            raise InputError("One output needs the posterior of all of them.")
        return whole[record["output"]]  # type: ignore[return-value]


def _sampler(
    mixture: Mixture, key: Key, draws: int, latent: bool, method: Method, outputs: tuple[int, ...]
) -> Callable[[CoTargets], Float[Array, "draws targets outputs"]]:
    key, draws = inputs.as_key(key), inputs.checked_count(draws, "draws")

    @precise
    def sample(targets: CoTargets) -> Array:
        if is_concrete(count := targets.sample.size):
            limits.SIMULATED_VALUES.check(draws * count, f"{draws:,} draws of {count:,} values")
        fields, each = drawn(mixture, key, draws, targets, latent, method, outputs), []
        for at, transform in enumerate(map(mixture.clipped_transform, outputs)):
            own = fields[..., at] if transform is None else transform.inverse(fields[..., at])
            each.append(targets.places.blanked(own))
        return xp.stack(each, axis=-1)

    return sample
