"""`krige` for several outputs: which explain which, and the kernel of what each has left."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfield_jax.core.errors import listing
from tfield_jax.core.search_space import SearchSpace
from tfield_jax.fitting.host_search import HostSearch
from tfield_jax.fitting.search import Objective
from tfield_jax.models.field import two_scales
from tfield_jax.models.field.cokriging import CoField, links
from tfield_jax.models.field.cokriging.regressions import (
    FIELD,
    LONG_RANGE,
    MEASUREMENT,
    Chain,
    Step,
)
from tfield_jax.models.field.cokriging.samples import Samples
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.models.field.readings import Readings
from tfield_jax.models.field.search import FieldSearch
from tfield_jax.numerics.arrays import Array, Intervals

MOST_MEMBERS, FEWEST_MEMBERS = 16, 4
MEMBER_NUMBERS = 6e6  # in all the members' factors, unless that would leave too few members
AVERAGED_CELLS = 3000
TWO_SCALES_PRICE = 3.0  # in log evidence
_VAGUE_DF = 1e-6
_EXACT = 1e-6  # of an output's spread: a residual below this leaves no kernel to find
_CARRIED_SHARE = 0.05  # of the residuals' variance, from which the regressors' errors matter


class Fit(NamedTuple):
    """One output's own field: its regressors, and the posterior of what they leave unexplained."""

    links: Array
    residual: AnyFieldPosterior
    shrinkage: float = 1.0  # of the posterior's scale


class Relations(NamedTuple):
    """The search so far. `fits` has an entry for each output, which at first stands alone."""

    data: Samples
    searches: Sequence[FieldSearch]
    alone: Sequence[AnyFieldPosterior]
    fits: list[Fit]

    def model(self, own: Sequence[AnyFieldPosterior] = (), df: float = _VAGUE_DF) -> CoField:
        """With each output's most probable field, or with the given one."""
        own = own or [fit.residual for fit in self.fits]
        fields = [
            dataclasses.replace(each.model, transform=alone.transform, scale=None, neighbours=None)
            for each, alone in zip(own, self.alone, strict=True)
        ]
        scale = [each.scale * fit.shrinkage for each, fit in zip(own, self.fits, strict=True)]
        return CoField(
            fields, df, scale=np.array(scale), links=np.array([fit.links for fit in self.fits])
        )

    def chain(self, split: Sequence[int] = ()) -> Chain:
        """Fit each output in turn on those before it. Those to `split` get two scales."""
        chain = Chain.empty(self.data, self.model().cells(self.data))
        for output in self.data.order:
            longer, wanted = self._extended(chain), self.fits[output].links
            for _ in range(2):  # what is left may show a regressor that the whole had hidden
                wanted = links.chosen(
                    chain, self._means(chain), longer.steps[-1], np.asarray(wanted)
                )
                if (wanted == self.fits[output].links).all():
                    break
                self.fits[output] = self.fits[output]._replace(links=wanted)
                self.fits[output] = self._refitted(chain, output)
                longer = self._extended(chain)
            if output in split:
                fit = self.fits[output]
                self.fits[output] = fit._replace(residual=two_scales.posterior_like(fit.residual))
                longer = self._extended(chain)
            chain = longer
        return chain

    def _extended(self, chain: Chain) -> Chain:
        model, points = self.model(), self.data.sites.points
        structures = model.structures(self.data)
        correlations = structures.correlations(points, points)
        return chain.extended(structures, correlations, model.prior(self.data))

    def _means(self, chain: Chain) -> Array:
        return chain.means(self.model().structures(self.data))

    def _refitted(self, chain: Chain, output: int) -> Fit:
        """`krige`'s search again, with the regressors' kriged means as covariates."""
        fit, search, rows = (
            self.fits[output],
            self.searches[output],
            self.data.rows[len(chain.steps)],
        )
        field = dataclasses.replace(search.field, transform=None)
        data = self.data.alone(output, field, rows, self._means(chain)[:, fit.links.ravel()])
        values = chain.cells.values[rows, output]
        left = values - data.basis @ (data.basis.T @ values) / len(rows)
        if left.std() <= _EXACT * values.std():
            return Fit(fit.links, self.alone[output], _EXACT)
        data = _with_errors(dataclasses.replace(data, y=values), self._extended(chain).steps[-1])
        return Fit(fit.links, dataclasses.replace(search, field=field, warp=False).posterior(data))


def _with_errors(data: Observations, step: Step) -> Observations:
    """With the errors that the regressors bring as known ones, unless they are slight."""
    rows = len(data.y)
    off_trend = np.eye(rows) - data.basis @ data.basis.T / rows
    carried = np.maximum(np.einsum("ij,ij->i", off_trend @ step.carried, off_trend), 0)
    matters = np.mean(carried * (step.whitener**2).sum(axis=0)) > _CARRIED_SHARE
    stray = np.zeros(rows, bool) if data.readings is None else data.readings.stray
    readings = dataclasses.replace(
        Readings.plain(rows), error_sd=np.sqrt(carried) * matters, stray=stray
    )
    return dataclasses.replace(data, readings=readings if matters or stray.any() else None)


class Found(NamedTuple):
    """The most probable model, the members to average over, and what the user is told of them."""

    model: CoField
    members: list[CoField]
    intervals: Intervals
    notes: list[str]


def related(
    data: Samples, searches: Sequence[FieldSearch], alone: Sequence[AnyFieldPosterior]
) -> Found:
    unlinked = np.zeros((3, len(alone)), bool)
    relations = Relations(data, searches, alone, [Fit(unlinked, each) for each in alone])
    chain = relations.chain()
    if split := [
        at for at in links.long_range_hints(chain) if two_scales.suits(searches[at], alone[at])
    ]:
        other = relations._replace(fits=list(relations.fits))
        longer = other.chain(split)
        gain = _evidence(other, longer) - _evidence(relations, chain)
        used = any(fit.links[LONG_RANGE].any() for fit in other.fits)
        if used and gain > TWO_SCALES_PRICE * len(split):
            relations, chain = other, longer
    df = _fitted_df(relations.model(df=1.0), chain)
    members = [relations.model(own, df) for own in _members(relations)]
    intervals = {
        f"{name}.{key}": ends
        for name, fit, own in zip(data.names, relations.fits, alone, strict=True)
        for key, ends in (_of_transform(own.intervals) | fit.residual.intervals).items()
    }
    return Found(relations.model(df=df), members, intervals, _notes(relations, len(members)))


def _of_transform(intervals: Intervals) -> Intervals:
    return {name: ends for name, ends in intervals.items() if name in ("skew", "curve")}


def _evidence(relations: Relations, chain: Chain) -> float:
    prior = relations.model(df=0.1).prior(chain.data)
    return float(sum(step.reduced.log_evidence(prior) for step in chain.steps))


def _fitted_df(model: CoField, chain: Chain) -> float:
    """By the shared loop. The kernels stay, so no matrix is factorised again."""
    space = SearchSpace.of(model, model.units(chain.data), fixed=("fields", "scale"))
    prior = model.prior(chain.data)

    def losses(positions: Array) -> Array:
        priors = [prior._replace(df=space.values(position)["df"]) for position in positions]
        return -np.array(
            [sum(step.reduced.log_evidence(at) for step in chain.steps) for at in priors]
        )

    search = HostSearch(Objective(space, None, {}), None, 100, 1e-3, losses)
    best = search.best_run(np.linspace(-20, 5, 11)[:, None], 1).best.position
    return float(space.values(np.asarray(best, float))["df"])


def _members(relations: Relations) -> list[tuple[AnyFieldPosterior, ...]]:
    """Equally likely sets of fields, in which each output's own are paired at random."""
    each = [fit.residual.members() for fit in relations.fits]
    cells = int(relations.data.counted.sum())
    if cells > AVERAGED_CELLS or all(len(members) == 1 for members in each):
        return []
    count = int(np.clip(MEMBER_NUMBERS / cells**2, FEWEST_MEMBERS, MOST_MEMBERS))
    random, picked = np.random.default_rng(relations.searches[0].seed), []
    for members in each:
        weights, posteriors = zip(*members, strict=True)
        chosen = np.searchsorted(np.cumsum(weights), (random.permutation(count) + 0.5) / count)
        picked.append([posteriors[index] for index in chosen])
    return list(zip(*picked, strict=True))


def _notes(relations: Relations, members: int) -> list[str]:
    names, notes = np.array(relations.data.names), []
    for output in relations.data.order:
        kinds = relations.fits[output].links
        if not kinds.any():
            continue
        notes.append(
            f"{names[output]} is correlated with {listing(names[kinds.any(axis=0)], 20)}, and "
            "cokriging uses that."
        )
        if (apart := kinds[FIELD] & kinds[MEASUREMENT]).any():
            notes.append(
                f"The correlation of {names[output]} with {listing(names[apart], 20)} is different "
                "in the nugget than in the spatial pattern."
            )
        if kinds[LONG_RANGE].any():
            notes.append(
                f"The correlation of {names[output]} with {listing(names[kinds[LONG_RANGE]], 20)} "
                "is different at short range than at long range."
            )
    notes = notes or [
        "The variables look unrelated, so each is predicted from its own values alone."
    ]
    averaged = (
        f"Predictions average over {members} plausible sets of covariance models. The intervals "
        "include this uncertainty."
    )
    best = (
        "Predictions use the covariance models that fit best. The intervals do not include the "
        "uncertainty of their ranges and nuggets."
    )
    return [*notes, averaged if members else best]
