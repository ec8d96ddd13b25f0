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
from tfield_jax.fitting.search import Objective
from tfield_jax.kernels import Radial
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.kriging import Marginals
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import stack, to_host
from tfield_jax.solvers.stack import KernelStack

Positions = Float[np.ndarray, "draws parameters"]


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
    if not _stacks(objective, family):
        return np.asarray(_compiled_evidences(objective, np.array(family, np.int32), positions))
    fields, kernels = _stacked(objective, family, positions)
    with np.errstate(all="ignore"):
        return fields.stacked_evidence(kernels, objective.data)


def marginals(
    objective: Objective, family: int, positions: Positions, targets: FieldTargets
) -> tuple[Marginals, Marginals]:
    """Of a new measurement and of the field itself, with a row for each draw."""
    data = objective.data
    if _stacks(objective, family):
        fields, kernels = _stacked(objective, family, positions)
        return fields.stacked_marginals(kernels, data, targets)
    fields = fields_at(objective, positions, [family] * len(positions))
    forms = (field.kriging_given(data) for field in fields)
    return stack([(f.marginals(targets, False, 0), f.marginals(targets, True, 0)) for f in forms])


def _stacks(objective: Objective, family: int) -> bool:
    kernel, neighbours = objective.space.model.kernel, objective.space.model.neighbours
    return (
        isinstance(kernel, Candidates)
        and not neighbours
        and _is_fixed_form(kernel.families[family])
    )


def _is_fixed_form(family: Radial) -> bool:
    """With no parameter but the length-scale, so that one profile serves every draw."""
    return family.runs_on_host and len(find_parameters(family)) == 1


def _stacked(objective: Objective, family: int, positions: Positions) -> tuple[Field, KernelStack]:
    fields = objective.space.build(positions)
    scaling = fields.kernel.scaling(objective.data.points.shape[1])
    return fields, KernelStack.of([fields.kernel.families[family].profile] * len(scaling), scaling)


@eqx.filter_jit
def _compiled_evidences(objective: Objective, family: Array, positions: Positions) -> Array:
    chosen = choosing(objective, family)
    return jax.lax.map(lambda at: chosen.space.build(at).log_evidence(chosen.data), positions)
