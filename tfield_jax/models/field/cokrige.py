"""`krige` for several outputs: each is fitted alone, and then on those that explain it."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, final

import jax
import numpy as np

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError, check_choice, collecting_notes, note
from tfield_jax.distributions.transforms import as_transform
from tfield_jax.kernels import Kernel, as_kernel
from tfield_jax.kernels.standard import FAMILIES
from tfield_jax.models.field import tuning
from tfield_jax.models.field.adaptive import adaptive_posterior
from tfield_jax.models.field.cokriging import CoPosterior
from tfield_jax.models.field.cokriging.samples import Samples, as_outputs, located
from tfield_jax.models.field.floors import Limits, limits_of
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.models.field.preparation import require_variation, suited
from tfield_jax.models.field.readings import Readings
from tfield_jax.models.field.relations import related
from tfield_jax.models.field.search import FieldSearch
from tfield_jax.numerics.arrays import Array, Data

SEARCH_NEIGHBOURS = 10
_OF_THE_KERNEL = re.compile("covariance model|anisotropy")


@final
@dataclass(frozen=True)
class Cokrige:
    """The options of `krige`, and the two steps that it takes before a search."""

    lonlat: bool
    kernel: Kernel | str | None
    nugget: float | None
    trend: str
    formula: str | None
    transform: Any
    floor: Any
    ceiling: Any
    local_scale: bool
    scale_prior: Any
    average: bool | None
    neighbours: int | None
    seed: int
    check: Callable[[Field, Observations, str], None]
    open_field: Callable[..., tuple[Field, tuple[str, ...]]]

    def __post_init__(self) -> None:
        if self.neighbours is not None:
            raise InputError("neighbours is for one output: several use the exact solver.")
        if not (isinstance(self.scale_prior, str) and self.scale_prior == "flat"):
            raise InputError(
                "scale_prior is for one output. For several, the prior is an inverse Wishart that "
                "is fitted. To state one yourself, use CoField."
            )

    def posterior(
        self,
        x: Data,
        y: Data,
        covariates: Data,
        error_variances: Data,
        error_sd: Data,
        censored: Data,
    ) -> CoPosterior:
        field = Field(
            FAMILIES[0] if self.kernel is None else as_kernel(self.kernel),
            0.01 if self.nugget is None else self.nugget,
            trend=self.trend,
            lonlat=self.lonlat,
            formula=self.formula,
        )
        with collecting_notes() as said:
            sites, rows, table, names = located(
                field, x, y, covariates, error_variances, distinct=True
            )
        assert sites.readings is not None
        field, stray = suited(field, sites), sites.readings.stray
        transforms = _for_each(self.transform, "transform", names, "auto")
        bounds = self._limits(table, names, transforms)
        readings = _readings(table, names, bounds, censored, error_sd).select(rows)
        readings = dataclasses.replace(readings, stray=readings.stray | stray[:, None])
        data = Samples.of(sites, table[rows], names, readings)
        for name, column, transform in zip(names, table.T, transforms, strict=True):
            if not _is_auto(transform) and (way := as_transform(transform)):
                way.check(column, f"Output {name!r}")

        searches, alone = zip(
            *(
                self._alone(field, data, *each)
                for each in enumerate(zip(transforms, bounds, strict=True))
            ),
            strict=True,
        )
        data = Samples.of(sites, data.y, names, _as_fitted(data, alone))
        model, members, intervals, notes = related(data, searches, alone)
        posterior = CoPosterior.of(
            model, data, members, [(each.model, each.adaptation.choices) for each in alone]
        )
        for name, each, own in zip(names, alone, bounds, strict=True):
            notes += [f"{name}: {sentence}" for sentence in _notes(each, own)]
        for sentence in notes:
            note(sentence)
        known = {name: ends for name, ends in intervals.items() if name in posterior.parameters}
        return dataclasses.replace(posterior, intervals=known).noting(*said, *notes)

    def _limits(self, table: Array, names: tuple[str, ...], transforms: list[Any]) -> list[Limits]:
        floors = _for_each(self.floor, "floor", names, "auto")
        ceilings = _for_each(self.ceiling, "ceiling", names, None)
        each = zip(table.T, floors, ceilings, map(_is_auto, transforms), names, strict=True)
        return [
            limits_of(y, low, high, auto, f"Output {name!r}") for y, low, high, auto, name in each
        ]

    def _alone(
        self, field: Field, samples: Samples, output: int, asked: tuple[Any, Limits]
    ) -> tuple[FieldSearch, AnyFieldPosterior]:
        """The search for one output's kernel, and what `krige` makes of that output by itself."""
        (transform, bounds), what = asked, f"Output {samples.names[output]!r}"
        rows = np.flatnonzero(samples.observed[:, output])
        if len(rows) < (needed := samples.sites.trend.size + 2):
            raise InputError(
                f"{what} is measured in {len(rows)} rows, but needs {needed} for this trend. Add "
                "data, or leave that output out."
            )
        if self.average:
            limits.AVERAGED_ROWS.check(len(rows), what)
        average = len(rows) <= tuning.AVERAGE_UP_TO if self.average is None else self.average
        field = dataclasses.replace(
            field,
            transform=None if _is_auto(transform) else transform,
            neighbours=SEARCH_NEIGHBOURS
            if _is_large_map(field, samples.sites, rows, average)
            else None,
        )
        data = samples.alone(output, field, rows)
        require_variation(field, data, what)
        self.check(field, data, what)
        field, fixed = self.open_field(field.anchored(data), data, self.kernel, self.nugget)
        warp = _is_auto(transform) and len(np.unique(data.y[data.measured])) >= tuning.FEWEST_LEVELS
        search = FieldSearch(field, fixed, average, warp, bounds.floor, False, self.seed)
        return search, adaptive_posterior(search, data, bounds, self.local_scale, what)


def _is_large_map(field: Field, sites: Observations, rows: Array, average: bool) -> bool:
    """There neighbours find the kernel about as well, and much sooner."""
    many = len(rows) > tuning.AVERAGE_UP_TO and not average
    return many and field.kernel.stationary and sites.extent.size <= 3


def _is_auto(transform: Any) -> bool:
    return isinstance(transform, str) and transform.lower() == "auto"


def _for_each(value: Any, option: str, names: tuple[str, ...], default: Any) -> list[Any]:
    """An option for each output: from one for all, a list in order, or a dict by name."""
    if isinstance(value, Mapping):
        for name in value:
            check_choice(name, names, f"output for {option} named")
        return [value.get(name, default) for name in names]
    if not isinstance(value, list | tuple | np.ndarray):
        return [value] * len(names)
    if len(value) != len(names):
        raise InputError(
            f"{option} has {len(value)} entries, but there are {len(names)} outputs. Give one "
            "for all, one for each, or a dict by name."
        )
    return list(value)


def _readings(
    table: Array, names: tuple[str, ...], bounds: list[Limits], censored: Data, error_sd: Data
) -> Readings:
    """Each of the two may be a table like y, or else anything that `_for_each` takes."""

    def columns(value: Data, option: str) -> list[Any]:
        if hasattr(value, "columns"):
            value = {name: value[name] for name in inputs.column_names(value) or ()} or value
        if not isinstance(value, Mapping) and np.ndim(value) == 2:
            return list(as_outputs(value, len(table), names, option)[0].T)
        return _for_each(value, option, names, None)

    each = zip(
        table.T, bounds, columns(censored, "censored"), columns(error_sd, "error_sd"), strict=True
    )
    readings = [Readings.of(values, own.sides(values), *rest) for values, own, *rest in each]
    return jax.tree.map(lambda *parts: np.column_stack(parts), *readings)


def _as_fitted(data: Samples, alone: tuple[AnyFieldPosterior, ...]) -> Readings | None:
    """The readings, with the wild values and the stand-ins that each output's own fit found."""
    if data.readings is None or all(each.data.readings is None for each in alone):
        return None
    readings = jax.tree.map(np.array, data.readings)
    for output, each in enumerate(alone):
        for name in ("wild", "offset", "variance") if each.data.readings else ():
            found = getattr(each.data.readings, name)
            getattr(readings, name)[data.observed[:, output], output] = found
    return readings


def _notes(alone: AnyFieldPosterior, bounds: Limits) -> list[str]:
    """What was chosen for one output, but for its kernel, which other outputs may have changed."""
    data = alone.data
    of_readings = data.readings.notes(data.y > bounds.floor) if data.readings else []
    chosen = [note for note in alone.notes if not _OF_THE_KERNEL.search(note)]
    return [*chosen, *bounds.notes(data.y), *of_readings]
