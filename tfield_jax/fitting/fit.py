"""One `fit` for every model."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tfield_jax.core.errors import InputError, collecting_notes, suggest, warn
from tfield_jax.core.model import Model, P, log_evidence, value_name
from tfield_jax.core.parameters import find_parameters, plain, select
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import SearchSpace, Slot, Uncertainty
from tfield_jax.core.threads import one_blas_thread
from tfield_jax.fitting.loop import Point, State, Status
from tfield_jax.fitting.parsimony import simplest
from tfield_jax.fitting.profiles import with_profiles
from tfield_jax.fitting.result import FitResult
from tfield_jax.fitting.search import AT_LIMIT, Objective, Search, implicit_optimum
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import (
    as_real,
    is_concrete,
    stop_gradient,
    to_host,
    under_transform,
)

if TYPE_CHECKING:
    import optax

WITHIN_95 = 1.92  # half the 95% point of χ²(1)
FAR_BEYOND = 4.0  # the plausible range: for a positive parameter, a factor of 55
MOST_STANDARD_ERRORS = 100


@precise
def fit(
    model: Model[P],
    *data: Any,
    optimizer: optax.GradientTransformation | None = None,
    fixed: Sequence[str] | str = (),
    priors: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    starts: int | None = None,
    restarts: int = 0,
    max_steps: int = 1000,
    tolerance: float | None = None,
    standard_errors: bool | None = None,
    method: Literal["gradient", "em"] = "gradient",
    **options: Any,
) -> FitResult[P]:
    """Fit a model's parameters to data, by maximising the marginal likelihood.

    Use it for a model that you have specified yourself; `krige` chooses and fits a `Field` in one
    call. It also runs under `jit`, `vmap` and `grad`.

    Args:
        model: A `Field`, `WishartField` or `KnotField`. Its values are one starting point.
        *data, **options: The data, as the model's `condition` takes them.
        optimizer: Any optax optimiser but lookahead; L-BFGS by default. It sees unit-free
            coordinates. Each optimiser object is compiled once, so use one for many fits.
        fixed: The names of parameters to leave as they are, such as "nugget". "kernel" stands for
            all those of the covariance model.
        priors: A prior for any parameter, by name. Each is a log density in the parameter's natural
            units, as a function or as an object with `log_prob`.
        bounds: (low, high) for any parameter, by name, in place of its wide default limits. None
            keeps the default on that side.
        starts: How many starting points to compare: the model's own, then ones scaled to the data.
            Unless it is 1, a `KnotField` first improves its own by a scan over ranges.
        restarts: How many further runs to make, from the next best starting points.
        max_steps: The most evaluations of the likelihood in one run.
        tolerance: Stop when less log likelihood than this is left to gain.
        standard_errors: Whether to compute standard errors and intervals of the parameters. The
            default is to do so for up to 100 parameters.
        method: "gradient", or "em" for Fu, Le and Zidek's method of fitting a `WishartField`.

    Returns:
        The fitted `model`, its `posterior`, the `parameters` with their `intervals()`, and whether
        the search `converged`.

    Example:
        >>> result = tj.fit(tj.Field("matern32", scale_prior="reference"), x, y)
        >>> prediction = result.posterior.predict([[0.5, 0.5]])
    """
    if not isinstance(model, Model):
        raise InputError(f"fit needs a model first, such as Field(kernel), not {type(model)}.")
    if restarts < 0 or max_steps < 1 or (starts is not None and starts < 1):
        raise InputError("starts and max_steps must be at least 1, and restarts at least 0.")
    with collecting_notes() as notes, one_blas_thread() if model.small_matrices else nullcontext():
        if method == "gradient":
            _check_options(model, options)
            model, prepared = model.prepare(*data, **options)
            space = SearchSpace.for_data(model, prepared, fixed, bounds)
            by_slot = _by_slot(space, priors or {})
            if better := model.for_search(prepared, space, by_slot, improve=starts != 1):
                model, prepared = better
                space = SearchSpace.for_data(model, prepared, fixed, bounds)
            objective = Objective(space, prepared, by_slot)
            tolerance = model.tolerance if tolerance is None else tolerance
            # Nothing is differentiated through the loop.
            search = Search(stop_gradient(objective), optimizer, max_steps, tolerance)
            starts = starts or model.starts or min(4 + 2 * space.size, 16)
            if standard_errors is None:
                standard_errors = space.size <= MOST_STANDARD_ERRORS
            guided = by_slot | _by_slot(space, bounds or {})
            result = _fit_by_gradient(
                objective, search, starts, restarts + 1, guided, standard_errors
            )
        elif optimizer or fixed or priors or bounds:
            raise InputError(f"The method {method!r} takes no optimizer, fixed, priors or bounds.")
        else:
            result = model.fit_by(method, *data, max_steps=max_steps, **options)
    notes += [] if not is_concrete(result) or result.converged else [result.message]
    posterior = result.posterior.noting(*notes).labelled(value=value_name(data, options))
    return dataclasses.replace(result, posterior=posterior)


def _check_options(model: Model, options: Mapping[str, Any]) -> None:
    """A misspelt keyword would otherwise surface as a TypeError from the model's `prepare`."""
    known = [*inspect.signature(model.prepare).parameters, *inspect.signature(fit).parameters]
    for name in options.keys() - known:
        raise InputError(f"fit has no option {name!r} for this model. {suggest(name, known)}")


def _fit_by_gradient(
    objective: Objective,
    search: Search,
    starts: int,
    runs: int,
    guided: Collection[str],
    standard_errors: bool,
) -> FitResult:
    space = objective.space
    if space.size == 0:
        model, evidence = space.model, log_evidence(space.model, objective.data)
        nothing = Uncertainty(space, np.zeros(0), np.zeros((0, 0)), np.zeros(0, bool))
        posterior, status = model.posterior_given(objective.data), np.asarray(Status.CONVERGED)
        return FitResult(model, posterior, evidence, evidence[None], status, 0 * status, nothing)

    state = search.best_run(stop_gradient(space.starts(max(starts, runs))), runs)
    objective, search, state = _further_rounds(objective, search, state)
    state, dropped = simplest(search, state, guided)
    data, position = objective.data, as_real(state.best.position)
    if under_transform():
        position = implicit_optimum(objective, position)

    remarks, uncertainty = _diagnosed(search, state.best, dropped, standard_errors)
    model = space.build(position)
    evidence, warning = _evidence(search, model, data, state.best), None
    if not under_transform():
        warning = model.convergence_warning(data)
        remarks = (*filter(None, [warning]), *remarks, *model.remarks(data, evidence))
    posterior = model.posterior_after_fit(data, uncertainty)
    intervals = {} if uncertainty is None else uncertainty.intervals()
    result = FitResult(
        model=model,
        posterior=dataclasses.replace(posterior, intervals=intervals),
        log_marginal_likelihood=evidence,
        history=-state.history if under_transform() else -state.history[: state.steps],
        status=np.asarray(Status.UNSETTLED) if warning else state.status,
        steps=state.steps,
        uncertainty=uncertainty,
        remarks=remarks,
    )
    if not under_transform() and (remarks or not result.converged):
        warn(result.message)
    return result


def _by_slot(space: SearchSpace, by_name: Mapping[str, Any]) -> dict[str, Any]:
    parameters, free = find_parameters(space.model), {slot.name for slot in space.slots}
    return {
        found.name: value
        for name, value in by_name.items()
        for found in select(parameters, name)
        if found.name in free
    }


def _further_rounds(
    objective: Objective, search: Search, state: State
) -> tuple[Objective, Search, State]:
    """Run the model's further rounds, each from the last optimum."""
    if is_concrete(state) and not np.isfinite(state.best.loss):
        raise InputError(
            "The likelihood is not finite at any starting point. Check that the kernel is a valid "
            "correlation for these inputs, and that any priors are finite."
        )
    for round in itertools.count():
        data = search.objective.space.build(state.best.position).next_round(objective.data, round)
        if data is None:
            break
        objective = dataclasses.replace(objective, data=data)
        search = dataclasses.replace(search, objective=stop_gradient(objective))
        state = to_host(search.run(state.best.position))
    return objective, search, state


def _diagnosed(
    search: Search, optimum: Point, dropped: list[str], standard_errors: bool
) -> tuple[tuple[str, ...], Uncertainty | None]:
    space = search.objective.space
    if under_transform() and not standard_errors:
        return (), None
    costs = search.cost_of_limits(optimum)
    slots = [] if under_transform() else [each for each in space.slots if each.name not in dropped]
    limits = tuple(_limit_messages(space, slots, optimum.position, costs))
    if not standard_errors:
        return limits, None
    curved = Uncertainty(space, optimum.position, *search.covariance(optimum, costs < AT_LIMIT))
    profiled = space.model.profile_intervals and not under_transform()
    return limits, with_profiles(search, optimum, curved) if profiled else curved


def _limit_messages(
    space: SearchSpace, slots: list[Slot], position: Array, costs: Array
) -> Iterator[str]:
    for slot in slots:
        entries = np.column_stack([position, costs, space.spread])[slot.span]
        for index, (entry, cost, spread) in enumerate(entries):
            side, meaning = (
                ("upper", slot.domain.at_high) if entry > 0 else ("lower", slot.domain.at_low)
            )
            name = f"{slot.name}[{index}]" if slot.shape else slot.name
            if cost < AT_LIMIT:
                yield f"{name} ran to its {side} limit{meaning and ': '}{meaning}."
            elif cost < WITHIN_95 and meaning:
                yield f"{name} cannot be told from its {side} limit, where {meaning}."
            elif abs(entry) > spread + FAR_BEYOND and meaning and slot.domain.starts:
                yield f"{name} ran far towards its {side} limit, where {meaning}."


def _evidence(search: Search, model: Any, data: Any, optimum: Point) -> Any:
    """The optimum's loss without the priors, so that nothing more is compiled."""
    if not model.exact_evidence(data):
        return None
    if under_transform():
        return model.checked_evidence(data)
    return plain(-optimum.loss - search.objective.log_prior(optimum.position))
