"""What the verbs ask of a model, and how they find it."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.lazy import io, jax, np
from tfield_jax.cli.output import Summary
from tfield_jax.cli.places import Places, Predictor, Sampler, Simulation, table_of
from tfield_jax.cli.reading import TableFlags, placed
from tfield_jax.cli.run_log import RunLog, run_log
from tfield_jax.cli.validation import Folds, Trial, validation_summary
from tfield_jax.core import registry
from tfield_jax.core.errors import InputError, check_choice, rows_labelled
from tfield_jax.core.schema import Schema
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    from tfield_jax.core.posterior import Posterior

P = TypeVar("P", bound="Posterior")
T = TypeVar("T")
Arguments = Callable[["io.Table"], dict[str, Any]]

_OUTCOME = ("log_marginal_likelihood", "converged")


@dataclass
class Adapter(abc.ABC, Generic[P]):
    """A posterior as the commands see it. Each model has a subclass.

    The keyword-only parameters of `fit`, `predictor`, `sampler` and `validate` are the model's
    flags, and a subclass may add its own. Only `fit` has no default.

    Attributes:
        posterior: It knows its own columns, units and reference system.
        extra: What only the command that fitted it knew, such as whether the search converged.
    """

    posterior: P
    extra: Mapping[str, Any] = field(default_factory=dict)

    # Whether one `Sampler` can be given the targets in parts, and still draws them jointly.
    streams: ClassVar[bool] = False
    analysis: ClassVar[str] = "Kriging"  # as a report's title calls it

    @classmethod
    @abc.abstractmethod
    def fit(cls, data: Path, *, layout: TableFlags) -> Self:
        """Read the table and fit the model."""

    @classmethod
    def of(cls, posterior: Any, extra: Mapping[str, Any]) -> "Adapter":
        """The adapter for a posterior of this model."""
        return cls(posterior, extra)

    @property
    def schema(self) -> Schema:
        return self.posterior.schema

    @property
    def sites(self) -> "io.Table":
        """The data's own rows, as targets."""
        columns = self.posterior.columns
        names = [name for name in (*self.schema.covariates, *columns) if name in columns]
        return table_of(self.schema, self.posterior.x, {name: columns[name] for name in names})

    @property
    def observed(self) -> "np.ndarray | None":
        """The value at each of the `sites`, if one picture can show them all."""
        return None

    def quantities(self, flags: Mapping[str, Any]) -> dict[str, Schema]:
        """What is predicted or drawn under these flags, by the suffix of its columns."""
        return {"": self.schema}

    def pictured(self, flags: Mapping[str, Any]) -> dict[str, Schema]:
        """Those of the `quantities` that pictures show."""
        return dict([*self.quantities(flags).items()][-1:])

    def targets(self, places: Places, *, main: bool = True) -> "io.Targets":
        """Where to predict. `main` says that their file is the one that the reading flags mean."""
        return places.choose(self.schema, self.sites, main=main)

    def arguments(self, table: "io.Table") -> dict[str, Any]:
        """A table as the arguments of the posterior's `targets`."""
        covariates = table.matrix(self.schema.covariates) if self.schema.covariates else None
        return {"x": table.matrix(self.schema.coordinates), "covariates": covariates}

    def describe(self) -> Summary:
        """What was fitted, in words and as the keys of `--json`."""
        from tfield_jax.report.parameters import fit_section

        posterior, schema, told = self.posterior, self.schema, self.posterior.describe()
        values: dict[str, Any] = {"model": posterior.kind, "value": schema.value}
        values |= {"coords": schema.coordinates, "covariates": schema.covariates}
        values |= {"parameters": posterior.parameters, "intervals": posterior.intervals}
        values |= {**told.facts, **{key: self.extra[key] for key in _OUTCOME if key in self.extra}}
        return Summary([fit_section(posterior, told)], values)

    def predictor(self, *, spread: options.Spread) -> Predictor:
        """The function that gives each chunk of targets its columns."""
        return self._predictor(spread, self.arguments)

    def sampler(self, request: Simulation) -> Sampler:
        """Where to simulate, and the function that draws there."""
        return self._sampler(request, self.arguments)

    def _predictor(self, spread: options.Spread, arguments: Arguments, **asked: Any) -> Predictor:
        predict = _on_tables(partial(self.posterior.predict, **asked), arguments)
        return io.grid_prediction.column_predictor(predict, **vars(spread))

    def _sampler(
        self,
        request: Simulation,
        arguments: Arguments,
        targets: "io.Targets | None" = None,
        **asked: Any,
    ) -> Sampler:
        sample = self.posterior.sampler(jax.random.key(request.seed), request.draws, **asked)
        targets = request.places.choose(self.schema, self.sites) if targets is None else targets
        return targets, _on_tables(lambda **at: sample(self.posterior.targets(**at)), arguments)

    def validate(self, *, trial: Trial, folds: Folds = 10) -> Summary:
        """Score predictions of a test set, or else of the data's own rows in turn."""
        return validation_summary(self.validation(trial, folds), self.schema.label)

    def validation(
        self, trial: Trial, folds: int, sites: Path | None = None, site: str | None = None
    ) -> "tj.analysis.Validation":
        """`sites` has the test set's positions, under the ids in its column `site`."""
        if trial.against is None:
            if sites or site:
                raise InputError("--sites and --site place a test set: give that as --against.")
            return trial.run(self.posterior, folds)
        schema = self.schema
        inputs = ",".join([*schema.coordinates, *schema.covariates, *dict(schema.roles).values()])
        layout = TableFlags(coords=inputs, value=schema.value)
        table, _ = layout.samples(trial.against, sites, site, schema.covariates)
        table, where = self.test_set(placed(table, schema, trial.rasters))
        values = where.pop("y") if "y" in where else table.frame([schema.value])[schema.value]
        with rows_labelled(table.rows):
            return trial.run(self.posterior, folds, where.pop("x"), values, **where)

    def test_set(self, table: "io.Table") -> tuple["io.Table", dict[str, Any]]:
        """The rows that can be scored, and what `validate` takes. `y` may be left out."""
        schema, roles = self.schema, dict(self.schema.roles).values()
        table = table.complete([*schema.coordinates, *schema.covariates, schema.value, *roles])
        return table, self.arguments(table)

    def verdict(self) -> Summary:
        """As much validation as a report should hold."""
        return self.validate(trial=Trial())

    def maps(self) -> list[Section]:
        """The model's own pictures, if a map of its predictions says too little."""
        return []

    def save(self, path: Path) -> None:
        """Save the posterior with the running command and what that has said."""
        log = run_log()
        story = {"command": log.command, "notes": log.notes, "warnings": log.warnings}
        io.save(self.posterior, path, metadata={**story, "extra": self.extra})


def _on_tables(method: Callable[..., T], arguments: Arguments) -> Callable[["io.Table"], T]:
    """A posterior's method as a function of a table, whose errors name the table's own rows."""

    def call(table: "io.Table") -> T:
        with rows_labelled(table.rows):
            return method(**arguments(table))

    return call


@dataclass(frozen=True)
class ModelCommands:
    """What `cli.models.NAME` offers as its `COMMANDS`.

    Attributes:
        adapter: The model's side of the verbs that all models share.
        demo: Shows the model on data that need no download. It is given a folder to write into.
        verbs: The commands that only this model has.
    """

    adapter: type[Adapter]
    demo: Callable[..., Summary]
    verbs: Sequence[Callable[..., Summary]] = ()


def commands_of(model: str) -> ModelCommands:
    check_choice(model, registry.MODELS, "model named")
    return registry.resolve(f"cli.models.{model}:COMMANDS")


def load(path: Path, model: str | None = None) -> Adapter:
    """Open a model file, refusing it unless it holds this kind of `model`."""
    posterior, metadata = io.load_with_metadata(path)
    if model not in (None, posterior.kind):
        raise InputError(
            f"{path} holds a {posterior.kind} model, and this command needs a {model} model. "
            f"Fit one with `tfield fit --model {model}`."
        )
    if not metadata.keys() >= {"command", "notes", "warnings", "extra"}:  # saved from Python
        metadata = {"command": "", "notes": [], "warnings": [], "extra": {}}
    notes = [*metadata["notes"], *posterior.notes]
    posterior.warn_unless_converged()
    run_log().earlier.append(RunLog(metadata["command"], notes, metadata["warnings"]))
    return commands_of(posterior.kind).adapter.of(posterior, metadata["extra"])
