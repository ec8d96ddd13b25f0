"""The kernel's posterior under unit-free priors: averaged over, or at its mode."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfield_jax.core.description import kernel_title
from tfield_jax.core.errors import warn
from tfield_jax.core.parameters import plain
from tfield_jax.core.search_space import SearchSpace
from tfield_jax.core.threads import one_blas_thread
from tfield_jax.fitting.importance import Sample, importance_sample
from tfield_jax.fitting.loop import Status
from tfield_jax.fitting.search import Objective
from tfield_jax.models.field import tuning
from tfield_jax.models.field.averaged import AveragedPosterior
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.climbing import Mode, climb
from tfield_jax.models.field.draws import (
    choosing,
    family_count,
    fields_at,
    log_evidences,
    log_priors,
)
from tfield_jax.models.field.members import members_of
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.numerics.arrays import Array, Intervals
from tfield_jax.numerics.backend import to_host

WANTED_SAMPLE_SIZE = 150
ROUGH_SAMPLE_SIZE = 50  # enough for a mean and an sd
POOR_SAMPLE_SIZE = 50
MOST_DRAWS = 30_000
MODE_TOLERANCE = 1e-3


def objective_for(field: Field, data: Observations, fixed: Sequence[str]) -> Objective:
    """Minus the log posterior, under a t prior that spans each parameter's plausible range."""
    space = SearchSpace.of(field, field.units(data), fixed)
    sd = np.where(space.spread > 0, tuning.PRIOR_SD * space.spread, 1.0)
    return Objective(space, data, {}, sd**-2)


@one_blas_thread()
def typical_field(
    field: Field, data: Observations, fixed: Sequence[str], seed: int
) -> tuple[Field, Intervals]:
    """From a rough sample: the transform at its mean, and the likeliest family at its median."""
    objective = objective_for(field, data, fixed)
    sample = _sample(objective, tuning.WARP_TEMPERING, ROUGH_SAMPLE_SIZE, seed)
    transform = to_host(objective.space).build(sample.mean).transform
    typical = dataclasses.replace(_typical(objective, sample), transform=transform)
    return typical, _intervals(objective, sample)


@one_blas_thread()
def averaged(
    field: Field, data: Observations, fixed: Sequence[str], tempering: float, seed: int
) -> AveragedPosterior:
    """The mixture of closed-form posteriors over the parameters and the kernel's family.

    Members can only be mixed on one scale, so the transform is held as it stands.
    """
    objective = objective_for(*_on_model_scale(field, data), fixed)
    sample = _sample(objective, tempering, WANTED_SAMPLE_SIZE, seed)
    members = members_of(objective, sample)
    notes = [
        "The data do not single out one covariance model, so predictions average over "
        f"{len(members.weights)} plausible ones. The intervals include this uncertainty."
    ]
    if sample.effective_size < POOR_SAMPLE_SIZE:
        warn(
            "Too few plausible covariance models were found to average over (an effective sample "
            f"size of {sample.effective_size:.0f}, where {POOR_SAMPLE_SIZE} are needed), so "
            "intervals may be too narrow. Use fewer inputs."
        )
    shares = np.bincount(sample.choices, sample.weights, family_count(objective))
    if len(shares) > 1:
        names = [kernel_title(each.name) for each in objective.space.model.kernel.families]
        ranked = [f"{shares[index]:.0%} for {names[index]}" for index in np.argsort(-shares)]
        notes.append(
            "Given the data, the probability of each type of covariance model is "
            f"{', '.join(ranked)}."
        )
    fields = [
        _typical(objective, sample),
        *fields_at(objective, members.positions, members.choices),
    ]
    typical, *models = (dataclasses.replace(each, transform=field.transform) for each in fields)
    posterior = AveragedPosterior.of(
        members.weights, models, typical, data, sample.effective_size, tempering
    )
    return dataclasses.replace(posterior, intervals=_intervals(objective, sample)).noting(*notes)


def _on_model_scale(field: Field, data: Observations) -> tuple[Field, Observations]:
    """The same problem with its transform applied beforehand, so that all share one program."""
    if field.transform is None:
        return field, data
    if data.readings is not None:
        data = data.with_readings(error_sd=field.error_sd(data))
    data = dataclasses.replace(data, y=field.transform.forward(data.y))
    return dataclasses.replace(field, transform=None), data


def _sample(objective: Objective, tempering: float, size: int, seed: int) -> Sample:
    def log_target(family: int, positions: Array) -> np.ndarray:
        evidence = log_evidences(objective, family, positions)
        return np.asarray(tempering * evidence + _log_priors(objective, family, positions))

    prior_sd, families = np.power(objective.precision, -0.5), family_count(objective)
    return importance_sample(
        log_target, prior_sd, families, wanted=size, most_draws=MOST_DRAWS, seed=seed
    )


def _typical(objective: Objective, sample: Sample) -> Field:
    """The likeliest family, at its median."""
    favourite = np.bincount(sample.choices, sample.weights).argmax()
    within = sample.weights * (sample.choices == favourite)
    median = np.quantile(sample.positions, 0.5, axis=0, weights=within, method="inverted_cdf")
    return fields_at(objective, [median], [favourite])[0]


def _log_priors(objective: Objective, family: int, positions: Array) -> Array:
    """With a second peak at a far lower nugget, for data from a simulator."""
    shift, readings = np.zeros(objective.space.size), objective.data.readings
    for slot in objective.space.slots:
        shift[slot.span] = tuning.EXACT_SHIFT * (slot.name == "nugget")
    known_errors = readings is not None and readings.error_sd.any()
    exact = tuning.EXACT_SHARE_WITH_KNOWN_ERRORS if known_errors else tuning.EXACT_SHARE
    odds = np.log(tuning.FAMILY_ODDS[family])
    return odds + np.logaddexp(
        np.log(1 - exact) + log_priors(objective, positions),
        np.log(exact) + log_priors(objective, positions + shift),
    )


class Choice(NamedTuple):
    """The field at a mode, and what the search has to say of it."""

    field: Field
    loss: float
    intervals: Intervals
    notes: tuple[str, ...]

    def posterior_given(self, data: Observations) -> FieldPosterior:
        posterior = self.field.posterior_given(data)
        notes = (*self.notes, *posterior.notes)
        return dataclasses.replace(posterior, intervals=self.intervals, notes=notes)


def at_mode(objective: Objective) -> FieldPosterior:
    """The closed-form posterior at the most probable parameters."""
    return choose(objective).posterior_given(objective.data)


def choose(objective: Objective, tolerance: float = MODE_TOLERANCE) -> Choice:
    """The best family at its mode, anisotropic if the evidence supports that."""

    def top(family: int, starts: Array, anisotropic: bool = True) -> Mode:
        chosen = choosing(objective, np.asarray(family, np.int32), anisotropic)
        return climb(chosen, np.asarray(starts, float), tolerance)

    count, kernel = family_count(objective), objective.space.model.kernel
    best = first = top(min(1, count - 1), objective.space.starts(6))
    for step in (-1, 1):
        # Evidence has one peak in smoothness, so walk towards it and stop once it falls.
        while 0 <= best.family + step < count and (best.family - first.family) * step >= 0:
            neighbour = top(
                best.family + step, np.array([best.position, objective.space.position()])
            )
            if neighbour.loss >= best.loss:
                break
            best = neighbour
    notes = [
        "Predictions use the one covariance model that fits best. The intervals do not include "
        "the uncertainty of its range and nugget."
    ]
    if isinstance(kernel, Candidates) and kernel.is_map:
        isotropic = top(best.family, best.position[None], anisotropic=False)
        gain, price = isotropic.loss - best.loss, np.log(len(objective.data.y))
        plane = " in the map's plane" if kernel.layers is None else " within the layers"
        plane *= len(kernel.axes) > 2
        notes.append(
            f"The data show anisotropy{plane}: the range is longer in one direction."
            if gain > price
            else f"The data show no clear anisotropy{plane}, so the range is the same in all "
            "directions."
        )
        best = best if gain > price else isotropic
    if best.state.status != Status.CONVERGED:
        warn(
            "The fit of the covariance model stopped before it converged, so its range and nugget "
            "may be off. Try a larger nugget."
        )
    return _choice_at(best, notes)


def _choice_at(mode: Mode, notes: Sequence[str]) -> Choice:
    objective, optimum = mode.search.objective, to_host(mode.state.best)
    covariance, _ = mode.search.covariance(optimum, np.zeros(objective.space.size, bool))
    count = 2000
    draws = np.random.default_rng(0).multivariate_normal(optimum.position, covariance, count)
    sample = Sample(draws, np.full(count, mode.family), np.full(count, 1 / count))
    intervals = _intervals(objective, sample, count)
    [field] = fields_at(objective, [optimum.position], [mode.family])
    return Choice(field, mode.loss, intervals, tuple(notes))


def _intervals(objective: Objective, sample: Sample, count: int = 100) -> Intervals:
    """95% intervals of the parameters that vary. An angle that wraps around has none."""
    space, positions = to_host(objective.space), sample.positions[sample.resampled(count)]
    values = space.values(positions)
    draws = {slot.name: values[slot.name].reshape(count, *slot.shape) for slot in space.slots}
    if isinstance(kernel := space.build(positions).kernel, Candidates):
        lengths, angles = kernel.geometry()
        others = {n: each for n, each in draws.items() if n not in ("size", "stretch", "tilt")}
        draws = {"length_scale": lengths, **angles, **others}
    ends = {name: np.quantile(each, [0.025, 0.975], axis=0) for name, each in draws.items()}
    return {
        name: (plain(low), plain(high))
        for name, (low, high) in ends.items()
        if np.any(low < high) and not name.endswith(("azimuth", "twist"))
    }
