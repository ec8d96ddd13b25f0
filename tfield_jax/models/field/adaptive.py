"""Letting the data shape `krige`'s posterior, and saying in plain words what they chose."""

import dataclasses

import numpy as np

from tfield_jax.core.description import number
from tfield_jax.core.errors import row_name, rows_named, warn
from tfield_jax.distributions.warp import Warp
from tfield_jax.models.field import tuning
from tfield_jax.models.field.adaptation import Choices
from tfield_jax.models.field.floors import Limits
from tfield_jax.models.field.local_scale import Residuals, Smoothing, choose_smoothing
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.models.field.search import FieldSearch
from tfield_jax.models.field.wild_values import most_wild, suspect_values, wild_values
from tfield_jax.numerics.arrays import Array, Scalar

_MOST_SEARCHES = 3
_FEWEST_RESIDUALS = 12


def adaptive_posterior(
    search: FieldSearch, data: Observations, limits: Limits, local_scale: bool, what: str
) -> AnyFieldPosterior:
    """For `data` that have readings. `what` names the values in messages."""
    assert data.readings is not None
    positions, readings = data.readings.position, data.readings
    if not (readings.need_scale or readings.stray.any()):
        data = dataclasses.replace(data, readings=None)
    spatial = search.field.kernel.stationary
    trusting = not spatial or search.field.nugget == 0 or not most_wild(data)
    posterior = search.posterior(data) if trusting else _despite_wild_values(search, data)
    posterior, shared_error = _with_tails(posterior)
    smoothing = residuals = None
    if local_scale and spatial and posterior.data.measured.sum() >= _FEWEST_RESIDUALS:
        residuals = Residuals.of(posterior.kriging, posterior.data)
        smoothing = choose_smoothing(residuals, data.points, float(posterior.df))
    doubt = min(tuning.WARP_ROWS / len(data.y), 1) ** 2
    widening = 1 + doubt if isinstance(posterior.transform, Warp) else 1.0
    posterior = posterior.adapted(Choices(limits, smoothing, shared_error, widening), residuals)
    notes = [
        *([_warp_note(posterior, shared_error)] if search.warp else []),
        *([_scale_note(smoothing)] if local_scale and spatial else []),
        *_warn_of_wild_values(posterior, positions, what),
    ]
    return dataclasses.replace(posterior, notes=(*posterior.notes, *notes))


def _despite_wild_values(search: FieldSearch, data: Observations) -> AnyFieldPosterior:
    """Fit without the suspects, judge every row by that fit, and fit again if that differs.

    Among few rows a wild one bends the fit to itself, so there a hint makes a row a suspect.
    """
    fits: dict[bytes, AnyFieldPosterior] = {}
    wild = suspect_values(data)
    for attempt in range(_MOST_SEARCHES):
        if wild.tobytes() in fits:
            return fits[wild.tobytes()]
        posterior = search.posterior(data.with_readings(wild=wild) if wild.any() else data)
        fits[wild.tobytes()] = posterior
        hints = attempt == 0 and not wild.any() and len(data.y) <= tuning.AVERAGE_UP_TO
        wild = _wild_by(posterior, tuning.WILD_SUSPICION if hints else 1)
        if np.ptp(data.y[data.measured & ~wild]) == 0:
            break
    return fits.get(wild.tobytes(), posterior)


def _wild_by(posterior: AnyFieldPosterior, bar: float) -> np.ndarray:
    model, data = posterior.model, posterior.data
    if isinstance(warp := model.transform, Warp):  # a far value may just be more of the same skew
        model = dataclasses.replace(model, transform=dataclasses.replace(warp, reach=1e6))
    values = model.values(data)
    return wild_values(posterior.kriging.left_out(values, data), values, data, bar)


def _with_tails(posterior: AnyFieldPosterior) -> tuple[AnyFieldPosterior, float]:
    """Settle how the warp goes on beyond the data, and how large the shared error is there."""
    warp, (weights, members), data = posterior.transform, posterior.mixture, posterior.data
    if not isinstance(warp, Warp):
        return posterior, 0.0
    exactness = float(weights @ (1 / (1 + members.noise / tuning.EXACT_NUGGET))) ** 2
    warp = dataclasses.replace(
        warp, reach=tuning.REACH * exactness, firmness=tuning.FIRMNESS * (1 - exactness)
    )
    sparseness = min(tuning.FEW_RUNS * data.extent.size / len(data.y), 1)
    shared_error = tuning.SHARED_ERROR * exactness * sparseness * min(abs(float(warp.skew)), 1)
    model = dataclasses.replace(posterior.model, transform=warp)
    return dataclasses.replace(posterior, model=model), shared_error * (shared_error > 0.1)


def _warp_note(posterior: AnyFieldPosterior, shared_error: float) -> str:
    if not isinstance(warp := posterior.transform, Warp):
        return "The values are not clearly skewed, so they were not transformed."
    large, tail = ("largest", "high") if warp.skew > 0 else ("smallest", "low")
    corner = (
        f" Intervals near the {large} value are widened, in case the response rises or falls "
        "steeply where there are no data."
    )
    return (
        f"The values are skewed, with a long tail of {tail} values, so they were transformed "
        "before kriging. All results are back-transformed to the data's units."
    ) + corner * (shared_error > 0.5)


def _rounded(value: Scalar, digits: int = 2) -> str:
    return number(float(f"{value:.{digits}g}"))


def _scale_note(smoothing: Smoothing | None) -> str:
    if smoothing is None:
        return (
            "Prediction errors are about equally large everywhere, so one variance is used "
            "throughout."
        )
    tails = f"Student's t with {smoothing.df:.0f} degrees of freedom"
    if not smoothing.neighbours:
        return (
            "Large prediction errors are more common than a normal distribution allows, so the "
            f"intervals allow for heavy tails ({tails})."
        )
    return (
        "The values are harder to predict in some places than in others, so the intervals are "
        "wider where nearby errors are large, and narrower where they are small."
    )


def _warn_of_wild_values(posterior: AnyFieldPosterior, positions: Array, what: str) -> list[str]:
    data, bumps = posterior.data, posterior.adaptation.bumps
    if bumps is None:
        return []
    wild, worst = np.flatnonzero(~data.counted), np.abs(bumps.heights).argmax()
    expected = posterior.model.values(data)[wild[worst]] - bumps.heights[worst]
    if (transform := posterior.clipped_transform) is not None:
        expected = transform.inverse(expected)
    others = np.delete(positions[wild], worst)
    more = f" Other outliers: {rows_named(others)}."
    warn(
        message
        := f"{what} is {data.y[wild[worst]]:g} in {row_name(positions[wild[worst]])}, where the "
        f"other rows suggest about {_rounded(expected, 3)}, so it is treated as an "
        f"outlier.{more * bool(others.size)} An outlier affects only its immediate "
        "surroundings, where the interval is wide, and not the rest of the map. If it is a "
        "mistake, correct it."
    )
    return [message]
