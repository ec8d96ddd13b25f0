"""A weighted sample of the inputs, drawn from their laws or given by the user."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from tfield_jax.analysis.laws import Law
from tfield_jax.core import inputs as tables
from tfield_jax.core.errors import InputError, listing, suggest, warn
from tfield_jax.models.field.observations import Observations
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, is_concrete, xp
from tfield_jax.numerics.quadrature import sobol

REPLICATES = 8  # independent quasi-random samples, whose scatter gives the Monte Carlo error
THINNING = 16  # sampled inputs to a stratum, on average
_FEWEST_STRATA = 256


class Population(NamedTuple):
    """Rows of the model's coordinates and then its covariates, with weights that sum to 1."""

    names: tuple[str, ...]
    values: Array
    weights: Array
    replicate: Array  # which independent part each row is in; all parts weigh the same
    sizes: Array  # how many sampled inputs each row stands for

    @classmethod
    def of(cls, names: Sequence[str], values: Array, weights: Array) -> Self:
        """`weights` has a row for each replicate."""
        replicate = np.arange(len(weights)).repeat(weights.shape[1])
        shares = weights / weights.sum(axis=1, keepdims=True) / len(weights)
        return cls(tuple(names), values, shares.ravel(), replicate, np.ones(len(values), int))

    @property
    def replicates(self) -> int:
        return int(self.replicate[-1]) + 1

    def standard_error(self, quantity: Array) -> float:
        """Of the weighted mean of a quantity that has one value for each row."""
        parts = np.bincount(self.replicate, self.weights * quantity)
        return float(np.sqrt(len(parts) * parts.var(ddof=1)))

    def thinned(self, rough_chances: Array, random: np.random.Generator) -> Self:
        """One row from each stratum of a rough chance of failure, with its stratum's weight.

        Where the rough model is right, this is as precise as the whole sample; where it is wrong,
        it is still unbiased. Each replicate is thinned alone, so their scatter shows either case.
        """
        parts = []
        for rows in np.split(np.arange(len(self.weights)), self.replicates):
            rows = rows[np.argsort(-rough_chances[rows])]
            starts = _strata(len(rows), float(rough_chances[rows].sum()))
            weights = np.add.reduceat(self.weights[rows], starts)
            running = self.weights[rows].cumsum()
            sizes = np.diff(starts, append=len(rows))
            targets = running[starts + sizes - 1] - weights * random.random(len(starts))
            picked = np.searchsorted(running, targets).clip(starts, starts + sizes - 1)
            parts.append((rows[picked], weights, sizes))
        rows, weights, sizes = map(np.concatenate, zip(*parts, strict=True))
        return type(self)(self.names, self.values[rows], weights, self.replicate[rows], sizes)


def _strata(rows: int, failing: float) -> Array:
    """Where strata of ranked rows start: single rows at the limit, and wider away from it."""
    count = max(rows // THINNING, _FEWEST_STRATA)
    graded = np.arcsinh((np.arange(rows) - failing) * THINNING / count)
    position = 0.7 * (graded - graded[0]) / np.ptp(graded) + 0.3 * np.arange(rows) / rows
    return np.unique((count * position).astype(int), return_index=True)[1]


def _input_names(data: Observations) -> list[str]:
    if data.x.ndim != 2:
        raise InputError(
            f"Inputs must be rows of numbers, but the model's have shape {data.x.shape}."
        )
    return [
        *tables.default_names(data.coordinate_names, "x", data.x.shape[1]),
        *tables.default_names(data.covariate_names, "covariate", data.covariates.shape[1]),
    ]


def split(data: Observations, values: Array) -> tuple[Array, Array]:
    """Coordinates and covariates."""
    dimension = data.x.shape[1]
    return values[:, :dimension].astype(data.x.dtype), values[:, dimension:]


def population_of(data: Observations, inputs: Any, samples: int, seed: int) -> Population:
    """`inputs` is a law or a number for each input, by name or in order; or else a sample."""
    names = _input_names(data)
    if isinstance(inputs, Law):
        inputs = [inputs]
    if isinstance(inputs, Mapping) and all(map(_is_law_or_number, inputs.values())):
        return _from_laws(in_order(inputs, names), names, samples, seed)
    if isinstance(inputs, Mapping) and any(isinstance(item, Law) for item in inputs.values()):
        name = next(name for name, item in inputs.items() if not _is_law_or_number(item))
        raise InputError(f"The input {name!r} needs a law or one number, not {inputs[name]!r}.")
    if isinstance(inputs, list | tuple):
        if len(inputs) == len(names) and all(map(_is_law_or_number, inputs)):
            return _from_laws(inputs, names, samples, seed)
        if any(isinstance(item, Law) for item in inputs):
            raise InputError(
                f"Give one law or number for each of the model's {len(names)} inputs "
                f"({listing(names, most=20)}); there are {len(inputs)}."
            )
    if data.schema(data.lonlat).kinds and tables.column_names(inputs):  # dates or words
        return _from_sample(xp.hstack(data.read(inputs)), names, by_name=False)
    return _from_sample(inputs, names, by_name=data.coordinate_names is not None)


def _is_law_or_number(item: Any) -> bool:
    return isinstance(item, Law | int | float) or getattr(item, "ndim", None) == 0


def in_order(laws: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    """The laws of exactly these inputs."""
    missing = [name for name in names if name not in laws]
    for name in laws:
        if name not in names:
            remedy = suggest(str(name), missing or names)
            raise InputError(
                f"The inputs' law names {name!r}, which is no input of the model. {remedy}"
            )
    if missing:
        raise InputError(
            f"The inputs' law omits {listing(map(repr, missing))}. Give every input a law, "
            "or a number that holds it fixed."
        )
    return [laws[name] for name in names]


def _from_laws(laws: Sequence[Any], names: Sequence[str], samples: int, seed: int) -> Population:
    """Sobol points in normal space, half of them spread wider to reach rare failures.

    The weights undo that. None is above twice a plain sample's, so common failures lose little.
    """
    for name, law in zip(names, laws, strict=True):
        if not isinstance(law, Law) and is_concrete(law) and not np.isfinite(law):
            raise InputError(f"The input {name!r} is held at {law}, but must be finite.")
    varying = sum(isinstance(law, Law) for law in laws)
    size, wider = samples // REPLICATES, 1 + min(1, 2 / np.sqrt(max(varying, 1)))
    seeds = np.random.default_rng(seed).integers(2**32, size=REPLICATES)
    uniform = np.vstack([sobol(size, varying + 1, int(own)) for own in seeds])
    normal = special.ndtri(uniform[:, 1:]) * np.where(uniform[:, :1] < 0.5, 1, wider)
    log_ratio = (1 - wider**-2) * (normal**2).sum(axis=1) / 2 - varying * np.log(wider)
    weights = special.expit(-log_ratio).reshape(REPLICATES, size)
    unused = iter(normal.T)
    columns = [
        law.from_normal(next(unused))
        if isinstance(law, Law)
        else as_real(law) + np.zeros(len(normal))
        for law in laws
    ]
    return Population.of(names, xp.column_stack(columns), weights)


def _from_sample(sample: Any, names: Sequence[str], *, by_name: bool) -> Population:
    values = tables.as_table(sample, "The inputs' sample", tuple(names) if by_name else None)
    if values.shape[1:] != (len(names),):
        raise InputError(
            f"The inputs' sample has shape {values.shape}, but needs a column for each of the "
            f"model's {len(names)} inputs ({listing(names, most=20)})."
        )
    if is_concrete(values):
        values = values[tables.complete_rows(values)]
    if len(values) < 2:
        raise InputError(
            f"The inputs' sample needs at least 2 complete rows, but has {len(values)}. For one "
            "part alone, predict at its inputs."
        )
    return Population.of(names, values, np.ones((len(values), 1)))


def warn_of_extrapolation(data: Observations, population: Population) -> None:
    """Warn if most inputs lie outside the data's range, taken with a margin of a twentieth."""
    known, values = np.hstack([data.x, data.covariates]), population.values
    if data.lonlat:
        middle = data.frame.origin[0]  # type: ignore[union-attr]
        known, values = known.copy(), values.copy()
        for table in (known, values):
            table[:, 0] = middle + (table[:, 0] - middle + 180) % 360 - 180
    low, high = known.min(axis=0), known.max(axis=0)
    margin = (high - low) / 20 + 1e-9 * np.abs(high)
    outside = (values < low - margin) | (values > high + margin)
    share = population.weights @ outside.any(axis=1)
    if share > 0.5:
        worst = (population.weights @ outside).argmax()
        warn(
            f"{share:.0%} of the inputs lie outside the data's range, above all in "
            f"{population.names[worst]!r} (data: {low[worst]:.4g} to {high[worst]:.4g}). "
            "This risk is an extrapolation: check the units, or add runs there."
        )
