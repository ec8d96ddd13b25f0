"""Holding out whole samples of several outputs, or one output's cells alone."""

from dataclasses import dataclass
from typing import Any, final

import numpy as np
from scipy.special import softmax

from tfield_jax.core import suspects
from tfield_jax.core.distribution import Distribution
from tfield_jax.core.errors import InputError
from tfield_jax.core.holdout import Holdout, fold_by_fold
from tfield_jax.core.precision import precise
from tfield_jax.core.scores import Cases
from tfield_jax.models.field import tuning
from tfield_jax.models.field.cokriging.mixture import Mixture
from tfield_jax.models.field.cokriging.samples import NO_SAMPLE, CoTargets, as_outputs
from tfield_jax.models.field.cokriging.system import Cokriging
from tfield_jax.models.field.holdout import FieldHoldout, up_to_limits
from tfield_jax.models.field.readings import below_limits
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import map_rows

Scored = tuple[np.ndarray, Cases]  # keys that put the cases in order, and the cases


@final
@dataclass(frozen=True)
class OutputsHoldout(Holdout):
    """With an `only` output, the others stay in the rows that are held out."""

    mixture: Mixture
    only: int | None

    @property
    def closed_form(self) -> bool:
        return True

    @property
    def outputs(self) -> dict[str, str]:
        names = self.mixture.data.names if self.only is None else ()
        return {name: self.posterior[name].schema.label for name in names}

    @property
    def _chosen(self) -> list[int]:
        return list(range(len(self.mixture.df))) if self.only is None else [self.only]

    @property
    def _rows(self) -> np.ndarray:
        return np.flatnonzero(self.mixture.data.observed[:, self._chosen].any(axis=1))

    def places(self) -> np.ndarray:
        points = np.asarray(self.mixture.data.sites.points)[self._rows]
        return points.reshape(len(points), -1)

    def map_cells(self) -> np.ndarray | None:
        sites = self.mixture.data.sites
        return FieldHoldout(self.posterior, self.level, self.seed, sites, None, None).map_cells()

    def cross_validate(self, fold: np.ndarray) -> Cases:
        if len(np.unique(fold)) == len(fold):
            return Cases.joined(self._each_left_out())
        return Cases.joined([part for parts in fold_by_fold(fold, self._without) for part in parts])

    def test(
        self, *data: Any, covariates: Any = None, censored: Any = None, **unknown: Any
    ) -> Cases:
        if len(data) != 2 or unknown:
            raise InputError("A test set is x and y, with covariates= and censored= if it has any.")
        (x, y), samples = data, self.mixture.data
        prediction = self.posterior.predict(x, covariates=covariates)
        names = tuple(samples.names[output] for output in self._chosen)
        values = as_outputs(y, prediction.shape[0], names)[0]
        flags = 0 * values if censored is None else as_outputs(censored, len(values), names)[0]
        place, parts = samples.sites.read(x, covariates)[0], []
        for output, name, column, flag in zip(self._chosen, names, values.T, flags.T, strict=True):
            suspects.warn_of_missing_codes(column, f"Output {name!r}")
            if (transform := self.mixture.transforms[output]) is not None:
                transform.check(column, f"Output {name!r}")
            rows = np.flatnonzero(~np.isnan(column + prediction[name].median))
            below = below_limits(flag, column)[rows]
            parts += self._scored(prediction[name][rows], output, rows, column[rows], below, place)
        if not parts:
            raise InputError("The test set has no complete row to score.")
        return Cases.joined(parts)

    def _without(self, units: np.ndarray) -> list[Scored]:
        data, rows = self.mixture.data, self._rows[units]
        rest = self.posterior.without_cells(rows, slice(None) if self.only is None else self.only)
        prediction = rest.predict(data.sites.x[rows], covariates=data.sites.covariates[rows])
        parts = []
        for output in self._chosen:
            measured = data.observed[rows, output]
            parts += self._own(prediction[measured, output], output, rows[measured])
        return parts

    @precise
    def _each_left_out(self) -> list[Scored]:
        mixture, data, parts = self.mixture, self.mixture.data, []
        loc, scale = map_rows(self._left_out, mixture.forms)
        for output in self._chosen:
            rows = np.flatnonzero(data.observed[:, output])
            errors, sizes = loc[:, rows, output], scale[:, rows, output]
            places = data.sites.as_targets.select(rows)
            values = self.posterior.model.cells(data).values[rows, output]
            centres = values - errors
            if (wild := ~data.counted[rows, output]).any():  # they had no say
                elsewhere = np.full((wild.sum(), len(mixture.df)), NO_SAMPLE)
                targets = CoTargets((places.select(wild),), elsewhere)
                both = mixture.marginals(targets, False, (output,))
                centres[:, wild], sizes[:, wild] = (part[..., 0] for part in both)
            if mixture.alone:
                places = places._replace(spread=mixture.alone[output].adaptation.spreads_left_out)
            # The members' weights leave the cell out too.
            surprise = np.minimum((errors / sizes) ** 2 / 2, 10) + np.log(sizes)
            weights = softmax(tuning.TEMPERING * surprise * ~wild, axis=0)
            prediction = mixture.distribution(output, centres, sizes, places, weights)
            parts += self._own(prediction, output, rows)
        return parts

    def _left_out(self, form: Cokriging) -> tuple[Array, Array]:
        """Each cell's error and scale. For a block B that is left out, they follow from P_BB⁻¹."""
        data, (precision, weighted) = self.mixture.data, form.precision_parts()
        cell, count = np.zeros(data.y.shape, int), len(form.df)
        outputs = np.repeat(data.order, [len(rows) for rows in data.rows])
        cell[np.concatenate(data.rows), outputs] = np.arange(len(weighted))
        held = data.counted & np.isin(np.arange(count), self._chosen)
        blocks = precision[cell[:, :, None], cell[:, None]] * (held[:, :, None] & held[:, None])
        # A cell that alone determines a coefficient has precision 0: nothing else predicts it.
        least = np.where(held, 1e-12 * (form.whitener**2).sum(axis=0)[cell], 1)
        inverse = np.linalg.inv(blocks + least[..., None] * np.eye(count))
        errors = np.einsum("rij,rj->ri", inverse, weighted[cell] * held)
        variances = np.abs(np.diagonal(inverse, 0, 1, 2))
        if data.readings is not None:
            variances = np.maximum(variances - data.readings.variance, 1e-6 * variances)
        return errors, np.sqrt(variances)

    def _own(self, prediction: Distribution, output: int, rows: np.ndarray) -> list[Scored]:
        data = self.mixture.data
        sides = np.zeros(len(rows)) if data.readings is None else data.readings.side[rows, output]
        return self._scored(prediction, output, rows, data.y[rows, output], sides < 0, data.sites.x)

    def _scored(
        self,
        prediction: Distribution,
        output: int,
        rows: np.ndarray,
        values: Array,
        below: Array,
        place: Array,
    ) -> list[Scored]:
        if not len(rows):
            return []
        prediction = up_to_limits(prediction, values, below)
        cases = Cases.of(prediction, values, self.level, self.seed + int(rows[0]) + output)
        return [(rows, cases.at(place[rows]).of_output(self._chosen.index(output)))]
