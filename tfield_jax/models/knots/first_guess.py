"""Where a fit starts: the best of a scan over the length-scales.

The likelihood often has several peaks along a length-scale, and a field whose scale does not suit
its length is worse than none. So points that are spread at random say little about the peaks. The
scan brings all else near its best at each length, with a few sweeps and no gradient: the
coefficients by Newton's step, and each scale by the update of Fellner and Schall.

It works on places: the search space's positions, with its limits applied.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from tfield_jax.core.parameters import find_parameters
from tfield_jax.core.search_space import SearchSpace
from tfield_jax.models.knots import coefficient_errors, laplace
from tfield_jax.models.knots.part import Part
from tfield_jax.models.knots.survey import SearchAid, Survey
from tfield_jax.models.knots.terms import Terms
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import map_rows, scan, xp
from tfield_jax.numerics.dispatch import compiled_when_traced, on_host_if_concrete

_LENGTHS, _SWEEPS, _SETTLING_MOVES = 11, 3, 3
_STRETCH = 0.35  # in the log of each of two length-scales
_SPACING = 0.03  # of the places from which a curvature is taken
_FAINTEST = 1.5  # below the plausible scales: from lower still, one could not grow back
_USUAL_CURVATURE = 25  # of the log likelihood in the other parameters


class Guess(NamedTuple):
    """`change` is that of the coefficients, along the aid's unit."""

    evidence: Array
    place: Array
    centre: Array
    change: Array


class Move(NamedTuple):
    """A new place, as `keep @ place + shift`: from the best guess so far, or else from the last."""

    keep: Array
    shift: Array
    from_best: Array | np.bool_
    counts: Array | np.bool_  # towards the best: the first moves only settle the sweeps


@compiled_when_traced
def _scanned(
    space: SearchSpace, survey: Survey, aids: list[SearchAid]
) -> tuple[Array, list[Array], list[SearchAid]]:
    place, coefficients, better = space.limited(space.position()), [], []
    for index, aid in enumerate(aids):
        place, found, aid = Scan.of(space, survey, index, aid).run(place)
        coefficients.append(found)
        better.append(aid)
    return place, coefficients, better


def first_guess(
    space: SearchSpace, survey: Survey, aids: list[SearchAid]
) -> tuple[Array, list[Array], list[SearchAid]]:
    """The best place; and each linear predictor's coefficients, with an aid that suits them."""
    with on_host_if_concrete(space, survey, aids), np.errstate(all="ignore"):
        return _scanned(space, survey, aids)


class Scan(NamedTuple):
    """The scan of one linear predictor. `paths` names each entry of a place, as its part would."""

    space: SearchSpace
    survey: Survey
    which: int  # of the parts
    aid: SearchAid
    paths: list[str]

    @classmethod
    def of(cls, space: SearchSpace, survey: Survey, index: int, aid: SearchAid) -> "Scan":
        by_leaf = {found.leaf: found.path for found in find_parameters(space.model)}
        paths = [by_leaf[slot.leaf] for slot in space.slots for _ in range(space.size)[slot.span]]
        ours = [path.startswith("presence.") == (index > 0) for path in paths]
        own = [
            path.removeprefix("presence.") * keep for path, keep in zip(paths, ours, strict=True)
        ]
        return cls(space, survey, index, aid, own)

    def run(self, place: Array) -> tuple[Array, Array, SearchAid]:
        """The best place and coefficients, and an aid that starts the search there."""
        space, aid = self.space, self.aid
        settled = self._sizes | self._entries(lambda path: path.startswith("family."))
        place = xp.where(settled, xp.clip(place, -space.spread, space.spread), place)
        part = self._part(place)
        start = laplace.cold_start(part.terms(part.projections()))
        first = Guess(xp.asarray(-np.inf), place, start, np.zeros(len(aid.unit)))
        moves = jax.tree.map(lambda *rows: xp.stack(rows), *self._moves())
        bests = scan(self._advance, (first, first), moves)
        best = jax.tree.map(lambda column: column[-1], bests)

        part = self._part(best.place)
        terms, slices = part.terms(part.projections()), len(self.survey.times)
        link = terms.known if part.family.is_gaussian else best.centre[slices:]
        centre = laplace.Centre(best.centre[:slices], link.reshape(terms.y.shape))
        root = coefficient_errors.covariance_root(part, terms, centre, aid)
        coefficients = part.link.coefficients + aid.unit @ best.change
        return (
            best.place,
            coefficients,
            aid._replace(steps=root * _USUAL_CURVATURE**0.5, centre=best.centre),
        )

    def _part(self, place: Array) -> Part:
        return self.space.build(self.space.unlimited(place)).parts(self.survey)[self.which]

    def _entries(self, chosen: Callable[[str], Any]) -> np.ndarray:
        return np.array([bool(chosen(path)) for path in self.paths], bool)

    @property
    def _sizes(self) -> np.ndarray:
        names = "scale", "walk_scale", "persistent_scale"
        return self._entries(lambda path: path in names or path.startswith("term_scales."))

    def _lengths(self, kernel: str) -> np.ndarray:
        units = [s.domain.unit for s in self.space.slots for _ in range(self.space.size)[s.span]]
        named = self._entries(lambda path: path.startswith(kernel) and "length_scale" in path)
        return named & (np.array(units) == "length")

    def _moves(self) -> Iterator[Move]:
        space, same = self.space, np.eye(self.space.size)
        for move in range(_SETTLING_MOVES):
            yield Move(same, np.zeros(space.size), np.False_, np.bool_(move == _SETTLING_MOVES - 1))
        own, lasting = self._lengths("kernel."), self._lengths("persistent_kernel.")
        stages = [own | lasting, lasting, own] if own.any() and lasting.any() else [own | lasting]
        lowest = xp.maximum(space.low + 0.25, -space.spread - 0.5)
        for chosen, step in itertools.product(filter(np.any, stages), range(_LENGTHS)):
            places = lowest + (space.spread - lowest) * step / (_LENGTHS - 1)
            # The parts of a sum of like kernels would never part from equal lengths.
            apart = 0.01 * np.cumsum(chosen)
            shift = xp.where(chosen, places + apart, 0)
            yield Move(same * ~chosen, shift, np.bool_(step == 0), np.True_)
        for kernel in "kernel.", "persistent_kernel.":
            yield from self._turns(kernel)

    def _turns(self, kernel: str) -> Iterator[Move]:
        """A round kernel gives its azimuth no slope, so stretch it in four directions."""
        space, axes = self.space, np.flatnonzero(self._lengths(kernel))[:2]
        turned = self._entries(lambda path: path == f"{kernel}azimuth")
        if not turned.any() or len(axes) < 2:
            return
        keep, signs = np.eye(space.size) * ~turned, np.zeros(space.size)
        keep[np.ix_(axes, axes)], signs[axes] = 0.5, (1, -1)
        stretch = signs * (_STRETCH - signs @ space.centre / 2)
        for azimuth in 0, 45, 90, 135:
            angle = turned * (azimuth - space.centre) / space.width
            yield Move(keep, stretch + angle, np.True_, np.True_)

    def _advance(self, guesses: tuple[Guess, Guess], move: Move) -> tuple[Any, Guess]:
        best, last = guesses
        try:
            guess = self._after(move, _either(move.from_best, best, last))
        except np.linalg.LinAlgError:  # where a compiled program has NaN
            return (best, best), best
        sound = xp.isfinite(guess.evidence) & xp.isfinite(guess.place).all()
        best = _either(move.counts & sound & (guess.evidence > best.evidence), guess, best)
        return (best, _either(sound, guess, best)), best

    def _after(self, move: Move, origin: Guess) -> Guess:
        space, aid = self.space, self.aid
        first = move.keep @ origin.place + move.shift
        first = xp.where(self._sizes & move.from_best, xp.minimum(first, space.spread), first)
        part = self._part(first)
        terms = part.terms(part.projections())
        if aid.fits_coefficients:
            prior = aid.prior.along(aid.unit, part.link.coefficients)
            terms = terms.with_columns(part.design_along(aid.unit), prior)
        owners = self._owners(part, terms.shared.shape[-1])

        def improve(state: tuple[Array, Array], _: Array) -> tuple[Any, Any]:
            place, centre = state
            factors = (xp.exp((place - first) @ each) for each in owners)
            centre, found = laplace.sweep(laplace.problem_of(terms.rescaled(*factors)), centre)
            growth, resolved = _growth(found, *owners)
            least = xp.maximum(space.low, -space.spread - _FAINTEST)
            place = xp.where(self._sizes, xp.clip(place + growth, least, space.high), place)
            change = found.shared.mean[-len(aid.unit) :] if aid.fits_coefficients else origin.change
            guess = Guess(found.evidence, place, centre, change)
            return (place, centre), (guess, found.centre.link, resolved)

        swept = scan(improve, (first, origin.centre), np.arange(_SWEEPS))
        return self._with_family(terms, *jax.tree.map(lambda column: column[-1], swept))

    def _owners(self, part: Part, shared: int) -> tuple[np.ndarray, np.ndarray]:
        """Which entry of a place is the scale of each of a state's effects, and of each shared."""
        of_states = ["scale"] * len(part.survey.knots) + ["walk_scale"]
        terms = part.survey.covariates.random.terms
        of_shared = [f"term_scales.{term.name}" for term in terms for _ in range(term.size)]
        of_shared += ["persistent_scale"] * (part.shared_size - len(of_shared))
        of_shared += ["no scale"] * (shared - len(of_shared))
        paths = np.array(self.paths, object)[:, None]
        return 1.0 * (paths == [of_states]), 1.0 * (paths == np.array([of_shared], object))

    def _with_family(self, terms: Terms, guess: Guess, link: Array, resolved: Array) -> Guess:
        """After Newton's step in the family's own parameters, with the effects held."""
        space, evidence = self.space, guess.evidence + terms.log_base()
        axes = np.eye(space.size)[self._entries(lambda path: path.startswith("family."))]
        if not len(axes):
            return guess._replace(evidence=evidence)

        def log_likelihood(shift: Array) -> Array:
            family = space.build(space.unlimited(guess.place + shift @ axes)).family
            rows = terms.y, link + terms.family.bias - family.bias, terms.trials
            occam = resolved / terms.included.sum() * xp.log(family.derivatives(*rows)[1] + 1e-30)
            return xp.sum(terms.included * (family.log_prob(*rows) - occam / 2))

        step, gain = _newton_step(log_likelihood, len(axes))
        place = xp.clip(guess.place + step @ axes, space.low, space.high)
        return guess._replace(evidence=evidence + gain, place=place)


def _growth(found: laplace.Sweep, of_states: Array, of_shared: Array) -> tuple[Array, Array]:
    """Each log scale's update, and how many effects the data determine in all.

    A scale is right when the squares of its standardised effects sum to that number for its own.
    """
    (_, means, spreads), (shared, covariance, _) = found.innovations, found.shared
    of_shared, shared = of_shared[:, : len(covariance)], shared[: len(covariance)]
    in_states = xp.sum(1 - xp.diagonal(spreads, axis1=1, axis2=2), axis=0)
    in_shared = 1 - xp.diagonal(covariance)
    squares = of_states @ xp.sum(means**2, axis=0) + of_shared @ shared**2
    resolved = xp.abs(of_states @ in_states + of_shared @ in_shared)
    growth = xp.log((squares + 1e-9) / (resolved + 1e-9)) / 2
    return growth.clip(-1.5, 1.5), in_states.sum() + in_shared.sum()


def _newton_step(function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """From 0 towards a maximum, by a quadratic through nearby points; and what the step gains."""
    axes, (rows, columns) = np.eye(size), np.triu_indices(size)
    points = np.vstack([0 * axes[0], -axes, (axes[rows] + axes[columns]).clip(max=1)])
    powers = np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]])
    values = map_rows(function, _SPACING * points)
    quadratic = np.linalg.inv(powers) @ xp.nan_to_num(values - values[0])
    halves = (axes[rows].T * quadratic[None, 1 + size :]) @ axes[columns]
    curvatures, directions = xp.linalg.eigh(halves + halves.T)
    along = quadratic[1 : 1 + size] @ directions / xp.abs(curvatures).clip(min=1e-6)
    step = _SPACING * directions @ along
    step = step / xp.maximum(1, xp.abs(step).max())
    gain = function(step) - values[0]
    return xp.where(gain > 0, step, 0), xp.where(gain > 0, gain, 0)


def _either(condition: Array | np.bool_, chosen: Guess, otherwise: Guess) -> Guess:
    return jax.tree.map(lambda *pair: xp.where(condition, *pair), chosen, otherwise)
