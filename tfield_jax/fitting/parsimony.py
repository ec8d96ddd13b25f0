"""Keeping a model's simpler form, unless the data speak for the parameter that leads away from it.

Where the simpler form is true, that parameter's best value often lies far from it by chance.
With 25 years of Gaussian fields, one survey in six has a best df below 20, for next to no gain.
"""

import dataclasses
from collections.abc import Collection

import numpy as np

from tfield_jax.core.errors import note
from tfield_jax.core.parameters import Domain
from tfield_jax.core.search_space import Slot
from tfield_jax.fitting.loop import State, Status
from tfield_jax.fitting.search import Search
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, row_of, scan, stack, to_host, xp

_PRICE = 1.0  # of one parameter in log likelihood, by Akaike's criterion
_ROUGH_TOLERANCE, _ROUGH_ERROR = 3e-3, 0.25  # a first look, which settles all but close cases
_BEYOND = 30  # a limit, where the search space is flat, so that no search leaves it


@dataclasses.dataclass(frozen=True)
class SimplerAtHigh(Domain):
    """That of a number which drops out of the model at its upper limit.

    Args:
        dropped: What the user is told when it is put there, with {value} for its best value and
            {gain} for the log likelihood that this gained.
    """

    dropped: str = ""


def simplest(search: Search, state: State, guided: Collection[str]) -> tuple[State, list[str]]:
    """The optimum without each parameter that does not earn its price, and the names of those.

    The `guided` parameters, for which the user gave a prior or bounds, are left as they are.
    """
    dropped = []
    for slot in search.objective.space.slots:
        if isinstance(slot.domain, SimplerAtHigh) and slot.name not in guided:
            state, noted = _without(search, state, slot, slot.domain.dropped)
            dropped += [slot.name] * noted
    return state, dropped


def _without(search: Search, state: State, slot: Slot, message: str) -> tuple[State, bool]:
    space, best = search.objective.space, to_host(state.best)
    limit = space.high[slot.start]
    in_question = (state.status == Status.CONVERGED) & (best.position[slot.start] < limit)
    if is_concrete(in_question) and not in_question:
        return state, False
    start = xp.where(np.arange(space.size) == slot.start, limit + _BEYOND, best.position)

    def refine(simpler: State, tolerance: Array) -> tuple[State, State]:
        hopeful = (simpler.steps == 0) | (simpler.best.loss - best.loss < _PRICE + _ROUGH_ERROR)
        status = xp.where(in_question & hopeful, Status.RUNNING, Status.STALLED).astype(np.int32)
        finer = dataclasses.replace(search, tolerance=tolerance)
        return (finer.resume(simpler._replace(status=status)),) * 2

    tolerances = np.maximum([_ROUGH_TOLERANCE, 0], search.tolerance)
    simpler = row_of(scan(refine, search.begin(start), tolerances), -1)
    gain = simpler.best.loss - best.loss
    chosen = in_question & (simpler.status == Status.CONVERGED) & (gain < _PRICE)
    if noted := is_concrete(chosen) and bool(chosen):
        value = space.values(best.position)[slot.name]
        note(message.format(value=float(value), gain=max(float(gain), 0)))
    return row_of(stack([state, simpler]), 1 * chosen), noted
