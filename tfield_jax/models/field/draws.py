"""What a field says at each of many draws of its parameters.

The host works on a whole stack of draws where the kernel allows, since compiling a program would
take longer than all the work.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core.parameters import find_parameters
from tfield_jax.distributions.warp import Warp
from tfield_jax.fitting.search import Objective
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.kriging import Marginals
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import stack, to_host
from tfield_jax.solvers.stack import KernelStack
from tfield_jax.solvers.vecchia import Vecchia

Positions = Float[Array, "draws parameters"]


def family_count(objective: Objective) -> int:
    kernel = objective.space.model.kernel
    return len(kernel.families) if isinstance(kernel, Candidates) else 1


def choosing(objective: Objective, family: Array, anisotropic: bool = True) -> Objective:
    kernel = objective.space.model.kernel
    if not isinstance(kernel, Candidates):
        return objective
    chosen = dataclasses.replace(kernel, family=family, anisotropic=np.asarray(float(anisotropic)))
    return eqx.tree_at(lambda objective: objective.space.model.kernel, objective, chosen)


def fields_at(objective: Objective, positions: Any, families: Any) -> list[Field]:
    """The fields at these draws, with ordinary kernels."""
    space = to_host(objective.space)

    def field(position: Array, family: int) -> Field:
        model = space.build(np.asarray(position, float))
        if not isinstance(model.kernel, Candidates):
            return model
        return dataclasses.replace(model, kernel=model.kernel.resolved(family))

    return [field(*draw) for draw in zip(positions, families, strict=True)]


def log_evidences(objective: Objective, family: int, positions: Positions) -> Array:
    if not can_stack(objective, family):
        return np.asarray(_compiled_evidences(objective, np.array(family, np.int32), positions))
    fields, kernels = _stacked(objective, family, positions)
    with np.errstate(all="ignore"):
        return fields.stacked_evidence(kernels, objective.data)


def log_priors(objective: Objective, positions: Positions) -> Array:
    """`Objective.log_prior`. Only a field with a scale of its own adds to the t prior."""
    if objective.space.model.scale is None:
        return objective.log_t_prior(positions)
    own = objective.space.build(positions).log_prior(objective.data)
    return objective.log_t_prior(positions) + np.squeeze(own)


def marginals(
    objective: Objective, family: int, positions: Positions, targets: FieldTargets
) -> tuple[Marginals, Marginals]:
    """Of a new measurement and of the field itself, with a row for each draw."""
    data = objective.data
    if can_stack(objective, family) and not isinstance(data.solver, Vecchia):
        fields, kernels = _stacked(objective, family, positions)
        return fields.stacked_marginals(kernels, data, targets)
    each = fields_at(objective, positions, [family] * len(positions))
    forms = (field.kriging_given(data) for field in each)
    return stack([(f.marginals(targets, False, 0), f.marginals(targets, True, 0)) for f in forms])


def can_stack(objective: Objective, family: int) -> bool:
    """Whether one profile serves every draw, and the transform takes a stack of parameters."""
    kernel, transform = objective.space.model.kernel, objective.space.model.transform
    if not isinstance(kernel, Candidates) or len(find_parameters(kernel.families[family])) > 1:
        return False
    plain = isinstance(transform, Warp) or not find_parameters(transform)
    return plain and kernel.families[family].runs_on_host


def _stacked(objective: Objective, family: int, positions: Positions) -> tuple[Field, KernelStack]:
    fields = objective.space.build(positions)
    scaling = fields.kernel.scaling(objective.data.points.shape[1])
    return fields, KernelStack.of([fields.kernel.families[family].profile] * len(scaling), scaling)


@eqx.filter_jit
def _compiled_evidences(objective: Objective, family: Array, positions: Positions) -> Array:
    chosen = choosing(objective, family)
    return jax.lax.map(lambda at: chosen.space.build(at).log_evidence(chosen.data), positions)
