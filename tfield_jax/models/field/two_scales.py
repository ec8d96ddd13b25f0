"""A fitted kernel split in two, so that other outputs can follow its long-range part alone."""

import dataclasses
from typing import final

import numpy as np

from tfield_jax.core.module import Module
from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.core.search_space import SearchSpace
from tfield_jax.fitting.host_search import HostSearch
from tfield_jax.fitting.search import Objective
from tfield_jax.kernels import Exponential, Matern32, Radial, Sum
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.posterior import AnyFieldPosterior, FieldPosterior
from tfield_jax.models.field.search import FieldSearch
from tfield_jax.numerics.arrays import Array, Real
from tfield_jax.solvers.dense import Dense

FEWEST_ROWS, MOST_ROWS = 60, 2000
_TOLERANCE = 0.05  # in log evidence


@final
class _Split(Module):
    """The two parts, relative to the single kernel and its nugget."""

    shortening: Real = parameter(Domain(log=True, starts=(0.1, 1), limits=(1e-3, 3)), default=0.4)
    ratio: Real = parameter(Domain(log=True, starts=(3, 20), limits=(2, 300)), default=6.0)
    odds: Real = parameter(Domain(log=True, starts=(0.3, 3), limits=(1e-3, 1e2)), default=1.0)
    noise: Real = parameter(Domain(log=True, starts=(0.5, 2), limits=(1e-2, 1e2)), default=1.0)

    def kernel(self, single: Radial) -> Sum:
        short = dataclasses.replace(single, length_scale=single.length_scale * self.shortening)
        shape = {field.name: getattr(short, field.name) for field in dataclasses.fields(short)}
        shape["length_scale"] = short.length_scale * self.ratio
        long = (Matern32 if isinstance(single, Exponential) else type(single))(**shape)
        return Sum(short, long, weight=self.odds / (1 + self.odds))


def suits(search: FieldSearch, alone: AnyFieldPosterior) -> bool:
    """Whether the kernel and the nugget are open, and the rows enough to tell two scales apart."""
    kernel = search.field.kernel
    is_open = isinstance(kernel, Candidates) and len(kernel.families) > 1
    return is_open and "nugget" not in search.fixed and FEWEST_ROWS <= len(alone.y) <= MOST_ROWS


def posterior_like(single: AnyFieldPosterior) -> FieldPosterior:
    """The same field and data, with the most probable split of its kernel."""
    field = dataclasses.replace(single.model, neighbours=None)
    data = dataclasses.replace(single.data, solver=Dense())
    space, kernel = SearchSpace.of(_Split(), {}), field.kernel
    assert isinstance(kernel, Radial)

    def posterior_at(position: Array) -> FieldPosterior:
        split = space.build(np.asarray(position, float))
        both = {"kernel": split.kernel(kernel), "nugget": field.nugget * split.noise}
        return dataclasses.replace(field, **both).posterior_given(data)

    def losses(positions: Array) -> Array:
        evidences = [posterior_at(position).log_marginal_likelihood for position in positions]
        return -objective.log_t_prior(positions) - np.array(evidences)

    objective = Objective(space, data, {}, space.spread**-2)
    search = HostSearch(objective, None, 30, _TOLERANCE, losses)
    return posterior_at(search.best_run(space.starts(6), 1).best.position)
