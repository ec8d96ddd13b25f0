"""The regression without random effects: where a fit starts, and whether it can succeed."""

from typing import NamedTuple

import numpy as np

from tfield_jax.core.errors import InputError, listing, row_name, warn
from tfield_jax.core.formulas import INTERCEPT
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.models.knots.part import Part
from tfield_jax.models.knots.shared_effects import CoefficientPrior
from tfield_jax.models.knots.survey import Survey
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import is_concrete, stop_gradient, while_loop, xp
from tfield_jax.numerics.dispatch import on_host_if_concrete

_MOST_STEPS = 25
_EXACT = (
    "The values are constant, or the covariates and offset give them exactly, so there is no "
    "field to fit. Check that the right column was given."
)
_SEPARATED = "The covariates predict some rows exactly, so a coefficient would be infinite."
_Search = tuple[Array, Array, Array, Array]


class Regression(NamedTuple):
    """A part, with the `orthogonal_terms` of all the survey's rows, and its categories' rows."""

    part: Part
    basis: Array
    to_terms: Array
    levels: dict[str, Array]

    @classmethod
    def of_each(cls, parts: list[Part], survey: Survey) -> list["Regression"]:
        shared = *survey.orthogonal_terms(), survey.covariates.levels(survey.numbers)
        return [cls(part, *shared) for part in parts]

    def link_unit(self) -> Scalar:
        """The size of what the covariates leave unexplained, on the link's scale."""
        family, samples = self.part.family, self.part.survey.samples
        if family.has_zeros:
            return 1.0
        y, observed = self.part.survey.responses()
        values = observed * (family.start(y, samples.trials) - samples.offset)
        basis = observed[:, None] * self.basis
        inverse = xp.linalg.pinv(stop_gradient(basis.T @ basis), rtol=1e-6, hermitian=True)
        left = values - basis @ (inverse @ (values @ basis))
        unit = xp.sqrt(xp.sum(left**2) / observed.sum())
        exact = unit <= 1e-13 * xp.max(abs(values))
        if is_concrete(exact) and exact:
            raise InputError(_EXACT)
        return warned_if(exact, _EXACT, unit)

    def _extremes(self) -> tuple[Array, Array, Array]:
        """For each category: a row of weights; whether all its values are 0 (1), or are all
        successes (−1); and whether it has none to explain."""
        family, survey = self.part.family, self.part.survey
        y, observed = survey.responses()
        members = xp.stack([observed, *self.levels.values()]) * 1.0
        inside = members * observed
        counts, full = inside.sum(axis=1), family.has_trials & (y == survey.samples.trials)
        side = 1.0 * (inside @ (y != 0) == 0) - 1.0 * (inside @ ~full == 0)
        weights = xp.where(counts[:, None] > 0, inside, members)
        weights = weights / weights.sum(axis=1, keepdims=True).clip(min=1)
        # Where all the rows are alike there is nothing to fit, which is refused later.
        return weights, side * (side[0] == 0), (counts == 0) & family.is_delta

    def prior(self) -> CoefficientPrior:
        """What keeps a category finite, where the likelihood alone would not.

        One with no catch gets half of one, which is Jeffreys' prior for a rate, and one with no
        failure gets half of that. The size of a catch that never came is that of the others, give
        or take a factor of e.
        """
        design = self.part.survey.samples.design
        if not self.levels:
            return CoefficientPrior(np.zeros(design.shape[1]), np.zeros((design.shape[1],) * 2))
        weights, side, empty = self._extremes()
        means = weights @ design
        contrasts = empty[:, None] * (means - means[:1])
        return CoefficientPrior(side @ means / 2, contrasts.T @ contrasts)

    def warn_of_extremes(self) -> None:
        side = self._extremes()[1][1:]
        if not is_concrete(side):
            return
        names = np.array(list(self.levels), object)
        if (none := names[side > 0]).size:
            warn(
                f"Every value is 0 for {listing(none)}. So that its level has an estimate and an "
                "upper bound, half of one catch is counted there."
            )
        if (every := names[side < 0]).size and not self.part.is_presence:
            warn(
                f"Every trial is a success for {listing(every)}. So that its chance has a lower "
                "bound, half of one failure is counted there."
            )

    def first_coefficients(self, rows: Array) -> Array:
        """By reweighted least squares. Where they never settle, the data are separated."""
        part, to_terms, survey = self.part, self.to_terms, self.part.survey
        family = type(part.family)()  # the model's own parameters may be traced
        (y, observed), prior = survey.responses(), self.prior()
        pull, precision = prior.pull @ to_terms, to_terms.T @ prior.precision @ to_terms
        columns = y, survey.samples.trials, part.offset(survey.samples)
        data = *columns, observed[:, None] * self.basis, pull, precision
        tolerance = 1e-6 if np.result_type(*(each.dtype for each in data)) == np.float64 else 1e-3

        def advance(search: _Search, data: tuple[Array, ...]) -> _Search:
            (link, last, _, count), (y, trials, offset, basis, pull, precision) = search, data
            score, weight = family.derivatives(y, link, trials)
            inverse = xp.linalg.pinv(basis.T * weight @ basis + precision, hermitian=True)
            estimate = inverse @ (basis.T @ (score + weight * (link - offset)) + pull)
            link = link + observed * xp.clip(offset + basis @ estimate - link, -2, 2)
            return link, estimate, estimate - last, count + 1

        def unfinished(search: _Search) -> Array:
            return (search[3] < _MOST_STEPS - 1) & (abs(held[3] @ search[2]).max() > tolerance)

        held, zero = stop_gradient(data), np.zeros(self.basis.shape[1])
        search: _Search = family.start(y, data[1]), zero, zero + 1, np.zeros((), np.int32)
        # Going on from least squares on its logs would let one extreme slice set a gamma's mean.
        if not family.has_zeros:
            return to_terms @ advance(search, data)[1]
        with on_host_if_concrete(data):
            search = while_loop(unfinished, lambda at: advance(at, held), stop_gradient(search))
        _, estimate, change, _ = advance(search, data)  # Newton's last step carries the derivative
        drifting = abs(data[3] @ change) > 0.1
        if is_concrete(drifting) and drifting.any():
            raise self._separation(to_terms @ change, rows[drifting])
        return warned_if(drifting.any(), _SEPARATED, to_terms @ estimate)

    def _separation(self, change: Array, rows: Array) -> InputError:
        survey = self.part.survey
        sizes = abs(change) * np.std(survey.samples.design, axis=0)
        terms = zip(survey.design.terms, sizes, strict=True)
        names = [term for term, size in terms if size > sizes.max() / 10 and term != INTERCEPT]
        if np.ptp(survey.y) == 0 or not names:
            outcome = "0" if survey.y.max() == 0 else "a success in every trial"
            return InputError(f"Every value is {outcome}, so there is nothing to fit.")
        response = "whether there is a catch" if self.part.is_presence else "the response"
        return InputError(
            f"Perfect separation by {listing(map(repr, names))}: {response} is predicted exactly "
            f"in {len(rows)} rows, the first being {row_name(rows[0])}, so a coefficient would be "
            "infinite. Leave the covariate out, or merge the category with another."
        )
