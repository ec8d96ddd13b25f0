"""One climb to the mode of a field's parameters, on the host where that is sooner done."""

from typing import NamedTuple

from tfield_jax.fitting.host_search import HostSearch
from tfield_jax.fitting.loop import State, Status
from tfield_jax.fitting.search import Objective, Search
from tfield_jax.models.field import draws
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import host_may_compute
from tfield_jax.solvers.vecchia import Vecchia

_MOST_STEPS = 200
_HOST_NUMBERS = 10**7  # in the matrices behind one gradient; for more, compiling pays
_LEAST_NUGGET = 1e-7  # below this, rounding drowns the differences of the loss


class Mode(NamedTuple):
    search: Search
    state: State
    family: int

    @property
    def loss(self) -> float:
        return float(self.state.best.loss)

    @property
    def position(self) -> Array:
        return self.state.best.position


def climb(objective: Objective, starts: Array, tolerance: float) -> Mode:
    """In the objective's own family, from the most promising of the `starts`."""
    family = int(getattr(objective.space.model.kernel, "family", 0))

    def losses(positions: Array) -> Array:
        evidences = draws.log_evidences(objective, family, positions)
        return -objective.share * (evidences + draws.log_priors(objective, positions))

    def is_noisy(position: Array) -> bool:
        return bool(objective.space.build(position).nugget > _LEAST_NUGGET)

    if _host_is_sooner(objective, family) and is_noisy(starts[0]):
        on_host = HostSearch(objective, None, _MOST_STEPS, tolerance, losses)
        mode = Mode(on_host, on_host.best_run(starts, 1), family)
        if mode.state.status == Status.CONVERGED and is_noisy(mode.position):
            return mode
        starts = mode.position[None]
    search = Search(objective, None, _MOST_STEPS, tolerance)
    return Mode(search, search.best_run(starts, 1), family)


def _host_is_sooner(objective: Objective, family: int) -> bool:
    solver = objective.data.solver
    count, rows = solver.sets.shape if isinstance(solver, Vecchia) else (1, len(objective.data.y))
    small = (objective.space.size + 1) * count * rows**2 <= _HOST_NUMBERS
    return small and host_may_compute() and draws.can_stack(objective, family)
