"""One call from measurements to a posterior."""

import dataclasses

import numpy as np

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError, note
from tfield_jax.core.parameters import find_parameters
from tfield_jax.core.precision import precise, require_host
from tfield_jax.distributions.transforms import Transform, as_transform
from tfield_jax.kernels import Kernel, Radial, as_kernel
from tfield_jax.kernels.standard import FAMILIES
from tfield_jax.models.field import approximate_search, selection
from tfield_jax.models.field.averaged import AveragedPosterior
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import AnyFieldPosterior, FieldPosterior
from tfield_jax.numerics.arrays import Data

AVERAGE_UP_TO = 300  # rows; beyond this the parameters' uncertainty hardly moves an interval


@precise
def krige(
    x: Data,
    y: Data,
    *,
    lonlat: bool = False,
    kernel: Kernel | str | None = None,
    nugget: float | None = None,
    trend: str = "constant",
    covariates: Data = None,
    error_variances: Data = None,
    transform: Transform | str | None = None,
    scale_prior: str | tuple[float, float] = "flat",
    average: bool | None = None,
    neighbours: int | None = None,
    seed: int = 0,
) -> AnyFieldPosterior:
    """Choose a kernel, fit it, and account for what stays uncertain about it.

    The arguments not listed here are those of `Field`. `notes` on the result say what was chosen.

    Args:
        x: Inputs of shape (n, d) or (n,): an array, or a pandas or Polars frame.
        y: One value for each row. Rows with a NaN are left out.
        kernel: None weighs the exponential, Matérn 3/2, Matérn 5/2 and Gaussian kernels, with
            anisotropy. A name fixes the family. A `Kernel` fixes the form, but not its values.
        nugget: None learns it; a number fixes it.
        average: Average over the kernel's parameters, or use their mode. By default, average up
            to 300 rows.
        neighbours: None takes the exact solver up to 6,000 rows, and 30 neighbours beyond.
        seed: The same seed and data give the same result.

    Returns:
        A posterior, which predicts and simulates, also inside `jit`, `vmap` and `grad`.

    Example:
        >>> posterior = tj.krige(x, y)
        >>> chance_above_one = posterior.predict([[0.2, 0.7]]).sf(1.0)
    """
    require_host("krige", "Inside them, use fit, or pass in the posterior that krige returned.")
    rows = len(inputs.as_table(x, "x"))
    if average:
        limits.AVERAGED_ROWS.check(rows, "x")
    if neighbours is None:
        neighbours = approximate_search.neighbours_for(rows)
    field = Field(
        FAMILIES[0] if kernel is None else as_kernel(kernel),
        0.01 if nugget is None else nugget,
        trend=trend,
        transform=as_transform(transform),
        scale_prior=scale_prior,
        lonlat=lonlat,
        neighbours=neighbours,
    )
    field, data = field.prepare(x, y, covariates=covariates, error_variances=error_variances)
    if field.kernel.stationary and np.ptp(data.points, axis=0).max() == 0:
        raise InputError(
            f"All {len(data.y)} rows lie at one place, so they say nothing of any other. "
            "Check the coordinates."
        )
    fixed = [] if nugget is None else ["nugget"]
    if not isinstance(kernel, Kernel) and isinstance(field.kernel, Radial):
        families = FAMILIES if kernel is None else [field.kernel]
        candidates = Candidates.for_extent(families, data.extent, lonlat=lonlat)
        field, fixed = dataclasses.replace(field, kernel=candidates), [*fixed, "length_scale"]
    if average is None:
        average = len(data.y) <= AVERAGE_UP_TO
    posterior = _posterior(field, data, fixed, average, seed)
    best = float(posterior.mixture[1].regression.log_evidence.max())
    remarks = posterior.model.remarks(posterior.data, best)
    notes = (*approximate_search.solver_notes(field, data), *posterior.notes, *remarks)
    posterior = dataclasses.replace(posterior, notes=notes).labelled(value=inputs.series_name(y))
    for sentence in posterior.notes:
        note(sentence)
    return posterior


def _posterior(
    field: Field, data: Observations, fixed: list[str], average: bool, seed: int
) -> FieldPosterior | AveragedPosterior:
    objective = selection.objective_for(field, data, fixed)
    if objective.space.size == 0:
        return field.posterior_given(data)
    if not average and approximate_search.applies(field, data):
        return approximate_search.at_mode(field, data, fixed)
    if not average:
        return selection.at_mode(objective)
    if find_parameters(field.transform):
        # Members can only be mixed on one scale, so the transform is held at its mode.
        field = dataclasses.replace(field, transform=selection.at_mode(objective).transform)
        objective = selection.objective_for(field, data, [*fixed, "transform"])
    return selection.averaged(objective, seed)
