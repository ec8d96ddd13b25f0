"""What a study of risk asks of a posterior, whether a limit lies on one response or on several."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, final

import jax
import numpy as np

from tfield_jax.analysis.risk.limit import FailureRegion
from tfield_jax.analysis.risk.population import split
from tfield_jax.analysis.risk.proposals import Plan, voters
from tfield_jax.core.errors import InputError, check_choice, listing
from tfield_jax.distributions import StudentT
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.models.field.cokriging import CoPosterior, OutputPosterior
from tfield_jax.models.field.cokriging.mixture import Mixture
from tfield_jax.models.field.cokriging.samples import CoTargets
from tfield_jax.models.field.cokriging.simulation import drawn
from tfield_jax.models.field.floors import Limits
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import row_of, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.numerics.unions import chance_of_any

_DRAWS_AT_ONCE = 4096
_MEMBERS_ASKED = 4  # where to run next, for each of several responses


@dataclass(frozen=True)
class Responses(abc.ABC):
    """Each method takes rows of the model's coordinates and then its covariates."""

    data: Observations
    latent: bool

    @abc.abstractmethod
    def chances(self, values: Array) -> Array:
        """The probability of failure at each row."""

    @abc.abstractmethod
    def rough_chances(self, values: Array) -> Array:
        """The same, cheaply, to rank the rows by."""

    @abc.abstractmethod
    def failures(self, key: Key, draws: int, values: Array) -> Iterator[Array]:
        """Which rows fail in each joint draw, a batch of draws at a time."""

    @abc.abstractmethod
    def plans(self, values: Array, mass: Array) -> list[tuple[float, Plan]]:
        """Weighted accounts of what a run at each row would tell of the risk."""

    def joint_points(self, wanted: int) -> int:
        return wanted

    def each(self) -> dict[str, "Responses"]:
        """Each limited response by itself, if there are several."""
        return {}

    def located(self, values: Array) -> FieldTargets:
        """The tails of the inputs' laws may lie far from the data, and are no slip."""
        return self.data.locate(*split(self.data, values))


def responses_of(posterior: Any, below: Any, above: Any, latent: bool, purpose: str) -> Responses:
    if isinstance(posterior, OutputPosterior):
        name = posterior.whole.outputs[posterior.output]
        posterior, below, above = posterior.whole, {name: below}, {name: above}
    if not isinstance(posterior, CoPosterior):
        posterior = AnyFieldPosterior.require(posterior, purpose)
        return _One(posterior.data, latent, posterior, FailureRegion.of(posterior, below, above))
    mixture, names, regions = posterior.mixture, posterior.outputs, {}
    edges = zip(_by_output(below, "below", names), _by_output(above, "above", names), strict=True)
    for output, (low, high) in enumerate(edges):
        if low is not None or high is not None:
            limits = mixture.alone[output].adaptation.limits if mixture.alone else Limits()
            regions[output] = FailureRegion.on(mixture.transforms[output], limits, low, high)
    if not regions:
        raise InputError("Say where a part fails: give above, below, or both for a band.")
    return _Several(mixture.data.sites, latent, mixture, regions)


def _by_output(limits: Any, side: str, names: tuple[str, ...]) -> list[Any]:
    if limits is None or isinstance(limits, Mapping):
        for name in limits or ():
            check_choice(name, names, "output")
        return [(limits or {}).get(name) for name in names]
    if getattr(limits, "ndim", isinstance(limits, list | tuple)) != 1 or len(limits) != len(names):
        raise InputError(
            f"The model has the outputs {listing(names, 20)}, so {side} needs to say which it "
            f"limits: give a dict such as {{{names[0]!r}: 400}}, or a list with an entry for each, "
            "which is None for no limit."
        )
    return list(limits)


@final
@dataclass(frozen=True)
class _One(Responses):
    posterior: AnyFieldPosterior
    region: FailureRegion

    def chances(self, values: Array) -> Array:
        prediction = self.posterior.predict_at(self._targets(values), latent=self.latent)
        return self.region.chance(prediction)

    def rough_chances(self, values: Array) -> Array:
        _, heaviest = max(self.posterior.members(), key=lambda pair: pair[0])
        return dataclasses.replace(self, posterior=heaviest).chances(values)

    def failures(self, key: Key, draws: int, values: Array) -> Iterator[Array]:
        fields = self.posterior.draw_batches(key, draws, self._targets(values), self.latent)
        return map(self.region.fails, fields)

    def plans(self, values: Array, mass: Array) -> list[tuple[float, Plan]]:
        weights, members = zip(*self.posterior.members(), strict=True)
        targets, plans = self._targets(values), list[tuple[float, Plan]]()
        for index, votes in voters(np.array(weights)):
            form = members[index].kriging
            joint = form.joint(targets, latent=True)
            influence = mass * self.region.sensitivity(joint.marginals)
            plans.append((votes, Plan.of(joint.scale_matrix, influence, form.scale**2, form.noise)))
        return plans

    def _targets(self, values: Array) -> FieldTargets:
        return self.posterior.adaptation.located(self.located(values))


@final
@dataclass(frozen=True)
class _Several(Responses):
    """A part fails if any of the outputs that have a region lies in it."""

    mixture: Mixture
    regions: dict[int, FailureRegion]

    def chances(self, values: Array) -> Array:
        """Each response's own chance is exact. A normal copula joins them."""
        targets, outputs = self._targets(values), tuple(self.regions)
        low, high = self._tails(self.mixture, targets)
        if len(outputs) == 1:
            return (low + high)[:, 0]
        correlations = self.mixture.error_correlations(targets, self.latent, outputs)
        return chance_of_any(low, high, correlations)

    def rough_chances(self, values: Array) -> Array:
        first = jax.tree.map(lambda part: part[:1], self.mixture.forms)
        low, high = self._tails(
            dataclasses.replace(self.mixture, forms=first), self._targets(values)
        )
        return np.minimum((low + high).sum(axis=1), 1)

    def failures(self, key: Key, draws: int, values: Array) -> Iterator[Array]:
        targets, outputs = self._targets(values), tuple(self.regions)
        for start in range(0, draws, _DRAWS_AT_ONCE):
            own, count = jax.random.fold_in(key, start), min(_DRAWS_AT_ONCE, draws - start)
            fields = drawn(self.mixture, own, count, targets, self.latent, "exact", outputs)
            each = [
                region.fails(fields[..., at]) for at, region in enumerate(self.regions.values())
            ]
            yield np.any(each, axis=0)

    def plans(self, values: Array, mass: Array) -> list[tuple[float, Plan]]:
        """A run measures every response. One matters where the others may still hold."""
        mixture, targets, plans = self.mixture, self._targets(values), list[tuple[float, Plan]]()
        safe = np.maximum(1 - np.add(*self._tails(mixture, targets)), 1e-12)
        given = mixture.data, FieldTargets(*targets.places[:3]), targets.sample, True
        for index, votes in voters(np.full(mixture.size, 1 / mixture.size), _MEMBERS_ASKED):
            form = row_of(mixture.forms, index)
            for at, (output, region) in enumerate(self.regions.items()):
                matrix, loc = form.joint(*given, [output]), form.marginals(*given, [output])[0]
                t = StudentT(mixture.df[output], loc[:, 0], safe_sqrt(xp.diagonal(matrix)))
                influence = mass * region.sensitivity(t) * np.delete(safe, at, 1).prod(axis=1)
                *parts, noise = form.loadings.weights(output, output)
                share = (noise + form.known[output]) / sum(parts)
                plans.append((votes, Plan.of(matrix, influence, sum(parts), share)))
        return plans

    def joint_points(self, wanted: int) -> int:
        """The responses share them, so that the matrix to factorise is no larger."""
        return max(wanted // len(self.regions), 1)

    def each(self) -> dict[str, Responses]:
        names, regions = self.mixture.data.names, self.regions if len(self.regions) > 1 else {}
        return {names[at]: dataclasses.replace(self, regions={at: regions[at]}) for at in regions}

    def _targets(self, values: Array) -> CoTargets:
        return self.mixture.located(self.located(values))

    def _tails(self, mixture: Mixture, targets: CoTargets) -> tuple[Array, Array]:
        """The chances below and above, with a column for each response."""
        predictions = mixture.predictions(targets, self.latent, tuple(self.regions))
        pairs = zip(self.regions.values(), predictions, strict=True)
        low, high = zip(*(region.tails(each) for region, each in pairs), strict=True)
        return xp.stack(low, axis=1), xp.stack(high, axis=1)
