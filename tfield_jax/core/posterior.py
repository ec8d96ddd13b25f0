"""What every posterior offers. Analyses, files, reports and commands use this and no more."""

import abc
import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core import geodata, inputs, notebook, registry
from tfield_jax.core.description import Description
from tfield_jax.core.distribution import Distribution, checked_probability
from tfield_jax.core.errors import NOT_CONVERGED, UNRELIABLE, InputError, warn
from tfield_jax.core.holdout import Holdout
from tfield_jax.core.kriging_errors import KrigingErrors, Places
from tfield_jax.core.module import Module
from tfield_jax.core.overview import MAP_CELLS, Overview
from tfield_jax.core.parameter_table import parameter_table
from tfield_jax.core.plotting import band_of, plotted_view, require_host_to_plot
from tfield_jax.core.schema import Schema
from tfield_jax.drawing.view import Axis, Columns, View
from tfield_jax.numerics.arrays import Array, Data, Intervals, Key
from tfield_jax.numerics.backend import is_concrete, to_host, under_transform

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Targets = TypeVar("Targets")

# A target costs about as many operations as the posterior holds numbers.
_OPERATIONS_UNASKED = 2e10
_CELLS_UNASKED = 400, 5000


class Posterior(Module, Generic[Targets]):
    """A model fitted to data. Every kind of model returns one, with these methods.

    It is a JAX pytree, so it can be passed into `jit`. There, split `predict` or `simulate` into
    its two steps: `targets` reads and checks the points outside, and `predict_at` and `sampler` are
    pure functions.

    Attributes:
        schema: The names and units of the data's columns, and their reference system.
        intervals: The 95% interval of each fitted parameter, as (lower, upper) by name.
        notes: Sentences that say what the fit decided for you, and why.
    """

    schema: Schema = eqx.field(static=True, kw_only=True)
    intervals: Intervals = eqx.field(kw_only=True, default_factory=dict)
    notes: tuple[str, ...] = eqx.field(static=True, kw_only=True, default=())

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """The parameters' estimates by name, as floats or arrays in their natural units."""

    @property
    @abc.abstractmethod
    def x(self) -> Float[Array, "sites axes"]:
        """The coordinates of the data."""

    @property
    @abc.abstractmethod
    def columns(self) -> dict[str, Array]:
        """What else the data hold for each row of `x`, by name: the covariates, and any roles."""

    @abc.abstractmethod
    def targets(self, x: Data, *args: Any, **where: Any) -> Targets:
        """Check the points to predict at, and prepare them for `predict_at` or a `sampler`.

        Args:
            x: The points, as `predict` takes them. Their numbers may be traced by JAX.
            *args, **where: The rest of where and when, such as `covariates`, as `predict` takes it.

        Returns:
            A pytree, which can be passed into `jit`.

        Example:
            >>> posterior = tj.krige(x, y)
            >>> median = posterior.predict_at(posterior.targets(x[:3])).median
        """

    @abc.abstractmethod
    def predict_at(self, targets: Targets, *args: Any, **options: Any) -> Distribution:
        """Predict at points that `targets` has prepared. This is a pure function, for `jit`.

        Args:
            targets: The result of `targets`.
            *args, **options: The other arguments of `predict`, such as `latent`.

        Returns:
            A distribution for each point, in the data's units.
        """

    @abc.abstractmethod
    def sampler(
        self, key: Key, draws: int, *args: Any, **options: Any
    ) -> Callable[[Targets], Array]:
        """Make a pure function that simulates at points that `targets` has prepared.

        Args:
            key: A JAX random key.
            draws: The number of realisations.
            *args, **options: The other arguments of `simulate`, such as `latent`.

        Returns:
            A function from targets to an array of shape (draws, points), in the data's units. The
            points of one call are simulated together.

        Example:
            >>> posterior = tj.krige(x, y)
            >>> fields = posterior.sampler(jax.random.key(0), 10)(posterior.targets(x[:3]))
        """

    @abc.abstractmethod
    def predict(self, *args: Any, **options: Any) -> Distribution:
        """`predict_at` the `targets` that the arguments describe."""

    @abc.abstractmethod
    def simulate(self, key: Key, *args: Any, **options: Any) -> Float[Array, "draws targets *more"]:
        """The draws of `sampler` at the `targets` that the arguments describe."""

    @abc.abstractmethod
    def without(self, rows: Any) -> Self:
        """Remove some rows of the data, without fitting the parameters again.

        Args:
            rows: The rows of `x` to remove, as positions or as a boolean mask.

        Returns:
            A posterior of the same class, with the same parameters.

        Example:
            >>> rest = tj.krige(x, y).without([0, 1])
        """

    @abc.abstractmethod
    def holdout(self, level: float, seed: int) -> Holdout:
        """The ways to predict parts of the data from the rest, for `validate`."""

    @abc.abstractmethod
    def describe(self) -> Description:
        """What was fitted, in words."""

    @abc.abstractmethod
    def own_record(self) -> dict[str, Any]:
        """Inputs and estimates, never caches: JSON values, arrays, kernels, transforms, models.

        Its keys are part of the file format, so they stay when an attribute is renamed.
        """

    @classmethod
    @abc.abstractmethod
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        """The posterior that gave `own_record`."""

    def to_record(self) -> dict[str, Any]:
        """All that a model file keeps."""
        intervals = {name: list(ends) for name, ends in self.intervals.items()}
        shared = {"schema": vars(self.schema), "intervals": intervals, "notes": list(self.notes)}
        return self.own_record() | shared

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """The inverse of `to_record`. What an older format lacks comes from the data."""
        posterior = cls.from_own_record(record)
        return dataclasses.replace(
            posterior.labelled(**record.get("schema", {})),
            intervals={name: tuple(ends) for name, ends in record.get("intervals", {}).items()},
            notes=tuple(record.get("notes", ())),
        )

    @property
    def observed(self) -> Float[Array, "sites ..."] | None:
        """The value at each row of `x`, if one picture can show them all."""
        return None

    @property
    def non_detects(self) -> Array | None:
        """True where `observed` is only a detection limit. None if no value can be one."""
        return None

    def coordinates_of(self, x: Data, covariates: Data = None) -> Float[Array, "targets axes"]:
        """The places of new inputs, as numbers like those of the data's `x`."""
        x = geodata.as_target_columns(x, self.schema)
        return inputs.as_targets(x, self.x, self.schema.coordinates if self.schema.named else None)

    def errors_at(self, places: Places) -> KrigingErrors:
        """How its errors at these places vary together, for `suggest_sites`."""
        raise InputError(
            "Sites are chosen for a WishartField, or for a Field of one variable with no bounds, "
            f"but this is a {type(self).__name__}. Use krige on the variable that matters most."
        )

    @property
    def map_tolerance(self) -> float | None:
        """By default, the error allowed in interpolating a grid; None if every cell is computed."""
        return None

    @property
    def kind(self) -> str:
        """The model's name on the command line: "field", "wishart" or "knots"."""
        return registry.model_of(type(self))

    @classmethod
    def require(cls, posterior: object, purpose: str) -> Self:
        """`posterior`, for a question that only this class can answer; or else an error."""
        if not isinstance(posterior, cls):
            model = registry.MODELS.get(registry.model_of(cls))
            wanted = f"the posterior of a {model.title}" if model else "a posterior"
            raise InputError(
                f"{purpose} needs {wanted}, as from condition or fit(...).posterior, but was "
                f"given a {type(posterior).__name__}."
            )
        return posterior

    def labelled(self, **names: Any) -> Self:
        """Name the value, its units or the reference system, for reports, maps and files.

        Args:
            **names: Entries of the `schema`, such as `value`, `units` and `crs`. None leaves one as
                it is.

        Returns:
            A new posterior, which gives the same predictions.

        Example:
            >>> tj.krige(x, y).labelled(value="zinc", units="mg/kg").schema.label
            'zinc (mg/kg)'
        """
        given = {field: name for field, name in names.items() if name is not None}
        return dataclasses.replace(self, schema=dataclasses.replace(self.schema, **given))

    def noting(self, *notes: str) -> Self:
        """The same posterior with these sentences before its own `notes`."""
        return dataclasses.replace(self, notes=tuple(dict.fromkeys([*notes, *self.notes])))

    @property
    def converged(self) -> bool:
        """Whether the fit converged. If it did not, the `notes` say why."""
        return not any(note.startswith(NOT_CONVERGED) for note in self.notes)

    def warn_unless_converged(self) -> None:
        """Repeat, beside an answer, that the fit stopped short."""
        for reason in (note for note in self.notes if note.startswith(NOT_CONVERGED)):
            warn(f"{UNRELIABLE} {reason}")

    def summary(self) -> str:
        """Describe the fitted model, as `print` shows it.

        Returns:
            Text with a headline, a table of the parameters, and the `notes`.
        """
        if not is_concrete(self) or not self.is_single:
            return self._outline()
        told = self.describe()
        table = parameter_table(told, self.schema, self.parameters, self.intervals)
        return "\n".join([told.headline, *table.lines(), *self.notes])

    def _outline(self) -> str:
        return f"{type(self).__name__}(x of shape {self.x.shape})"

    @property
    def is_single(self) -> bool:
        """False for the stack of posteriors that `vmap` returns."""
        return self.x.ndim == 2

    def __repr__(self) -> str:
        return self.summary()

    def plot(
        self,
        x: Data = None,
        *,
        hold: Mapping[str, Any] | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> "Figure":
        """Draw the predictions with the data, as a curve, two maps, or a panel for each input.

        Covariates, and any time or depth beside a map, are held at values typical of the data. The
        caption states them.

        Args:
            x: Where to predict, with any covariates, as `predict` takes it. By default, over the
                range of the data.
            hold: Without `x`, values at which to hold some of the inputs, by name.
            level: The probability of the intervals.
            **options: The other keywords of `predict`, such as `latent`, `year` or `time`.

        Returns:
            A matplotlib figure. It shows itself in a notebook, and has `savefig` and `show`.

        Example:
            >>> tj.krige(x, y).plot(hold={"y": 0.5}).savefig("transect.png")
        """
        require_host_to_plot()
        if x is not None and hold is not None:
            raise InputError("x gives every input of the targets, so leave out hold.")
        level = float(checked_probability(level, "level", ends=False))
        view = to_host(self)._view(x, hold, level, MAP_CELLS, **options)
        return plotted_view(view if self.converged else view.saying(UNRELIABLE))

    def _view(
        self, x: Data, hold: Mapping[str, Any] | None, level: float, cells: int, **options: Any
    ) -> View:
        """What `plot` shows, from about so many `cells` if that is a map."""
        if not self.is_single:
            raise InputError(
                "plot draws one posterior, not the stack that vmap returns. Pick one with "
                "jax.tree.map(lambda leaf: leaf[0], posterior)."
            )
        schema, overview = self.schema, self._overview(level, **options)

        def predict(x: Data, covariates: Mapping[str, Array] | None = None) -> Columns:
            given = {"covariates": covariates} if covariates else {}
            return band_of(self.predict(x, **given, **options), level)

        if x is not None:
            points = np.asarray(self.coordinates_of(x, options.get("covariates")))
            view = overview.at_points(points.reshape(-1, len(schema.coordinates)), predict(x))
            return view.with_backdrop() if schema.covariates and view.kind != "maps" else view
        if "covariates" in options:
            raise InputError("Give covariates with their x, or by name in hold.")
        if self.x.ndim != 2 or self.x.dtype.kind != "f":  # nothing lies between such inputs
            return overview.by_target(predict(self.x, self._covariates()), Axis("row"))
        return overview.over_data(predict, self._covariates(), hold, cells)

    def _overview(self, level: float, **options: Any) -> Overview:
        """The data and the words that go with predictions under these `options`."""
        subject = "the underlying field" if options.get("latent") else "a new measurement"
        sites, labels = self.x.reshape(len(self.x), -1), self.schema.value.split(", ")
        return Overview(self.schema, level, sites, self.observed, subject, labels, self.non_detects)

    def _covariates(self) -> dict[str, Array]:
        columns = self.columns
        return {name: columns[name] for name in self.schema.covariates}

    def _repr_html_(self) -> str:
        if under_transform():
            return notebook.cell([notebook.preformatted(self._outline())])
        if not is_concrete(self) or not self.is_single:
            return notebook.cell([notebook.preformatted(self.summary())])
        told = self.describe()
        tables = [parameter_table(told, self.schema, self.parameters, self.intervals), *told.tables]
        return notebook.cell(
            [
                notebook.paragraph(told.headline, "strong"),
                *(notebook.table(table) for table in tables if table.rows),
                self._picture_html(),
                *(notebook.paragraph(note, "small") for note in self.notes),
            ]
        )

    def _picture_html(self) -> str:
        """Nobody asked for it, so it is coarse, silent, and left out where it would be slow."""
        fewest, most = _CELLS_UNASKED
        cells = int(_OPERATIONS_UNASKED / sum(map(np.size, jax.tree.leaves(self))))
        if cells < fewest:
            return notebook.paragraph("So large a model takes a while to draw: call plot().")
        try:
            with warnings.catch_warnings(action="ignore"):
                return notebook.picture(to_host(self)._view(None, None, 0.95, min(cells, most)))
        except InputError as reason:
            return notebook.paragraph(f"There is no picture. {reason}")
