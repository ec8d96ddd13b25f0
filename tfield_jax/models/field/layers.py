"""Finding dipping layers in three coordinates.

Thin layers give the likelihood a narrow peak in their direction, which no climb from afar would
find. So all directions are scanned by a slant stack, as in seismics, and the likelihood judges the
few that stand out.
"""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import linalg, special
from scipy.spatial.distance import cdist

from tfield_jax.core.errors import note
from tfield_jax.core.threads import one_blas_thread
from tfield_jax.kernels import Matern32
from tfield_jax.kernels.radial import rotation
from tfield_jax.models.field import selection
from tfield_jax.models.field.candidates import MAP_ASPECT, Candidates, attitude
from tfield_jax.models.field.climbing import climb
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import Observations
from tfield_jax.numerics.arrays import Array
from tfield_jax.solvers.stack import KernelStack

FEWEST_ROWS = 40
STACKED_ROWS, JUDGED_ROWS = 1200, 400
DIRECTIONS = 3000  # over the hemisphere, about 2.6° apart
# A stack's thickness as a share of the map's side, and the blocks along that side.
STACKS = ((1 / 8, 1), (1 / 25, 1), (1 / 25, 3), (1 / 75, 2))
THINNESS = 2.5  # layers are at least so much longer than thick, and the data cross so many
PEAKS = 2  # of each stack
_STEP = math.sqrt(2 * math.pi / DIRECTIONS)
_NUGGET = 0.05
_TOLERANCE, _CLEAR_MARGIN = 0.2, 3.0  # in log evidence

Vectors = Float[np.ndarray, "count 3"]


class Layers(NamedTuple):
    """Their normal, and the length-scales along and across them."""

    normal: Float[Array, "3"]
    lengths: Float[Array, "2"]

    @classmethod
    def of(cls, kernel: Candidates) -> Self:
        """The normal is the direction in which correlation falls fastest."""
        axes, steepness, _ = np.linalg.svd(kernel.scaling(3))
        return cls(axes[:, 0], 1 / np.array([np.sqrt(steepness[1] * steepness[2]), steepness[0]]))

    @property
    def scaling(self) -> Float[Array, "3 3"]:
        return rotation(*attitude(self.normal)) / self.lengths[[0, 0, 1]]

    def resized(self, along: Sequence[float], across: Sequence[float]) -> list["Layers"]:
        return [Layers(self.normal, self.lengths * np.array([a, b])) for a in along for b in across]

    def nudged(self) -> list["Layers"]:
        """These layers, and twice as long ones that lean a little in each of five directions."""
        angles = 2 * np.pi * np.arange(5) / 5
        steps = (
            np.column_stack([np.cos(angles), np.sin(angles)]) * self.lengths[1] / self.lengths[0]
        )
        leaning = self.normal + steps @ rotation(*attitude(self.normal))[:, :2].T / 4
        normals = [self.normal, *leaning / np.linalg.norm(leaning, axis=1, keepdims=True)]
        return [self, *(Layers(normal, self.lengths * np.array([2, 1])) for normal in normals)]

    def differ_from(self, other: "Layers") -> bool:
        sine = np.linalg.norm(np.cross(self.normal, other.normal))
        return bool(sine > 4 * self.lengths[1] / self.lengths[0])

    def are_thin(self, points: Vectors) -> bool:
        """A smooth function of three inputs may have a slant too, but not layer upon layer."""
        along, across = self.lengths
        return bool(THINNESS * across < min(along, np.ptp(points @ self.normal)))


@one_blas_thread()
def with_layers(candidates: Candidates, data: Observations) -> Candidates:
    """The same candidates; or ones centred on dipping layers, if the data clearly show such."""
    if not _may_dip(data):
        return candidates
    points, scores = _sample(data)
    judged = np.random.default_rng(0).permutation(len(points))[:JUDGED_ROWS]
    if np.ptp(points, axis=0).min() == 0 or np.ptp(scores[judged]) < 1e-6:
        return candidates
    with warnings.catch_warnings(action="ignore"):
        pilot = Field(Matern32(), _NUGGET, scale_prior="reference")
        pilot, few = pilot.prepare(points[judged], scores[judged])
    # BIC's price for three more parameters, and one for having looked in so many directions.
    price = 1.5 * math.log(len(judged)) + math.log(DIRECTIONS) / 2
    layers, lead, margin = _screened(pilot, few, _peaks(points, scores))
    if lead < price / 4 or not layers.are_thin(points):
        return candidates
    if margin < _CLEAR_MARGIN:
        note(
            "The values may lie in dipping layers, but several dips fit about equally well, so "
            "none is used. If you know the dip, give a kernel that has it."
        )
        return candidates
    upright = Candidates.for_extent([Matern32()], few.extent, lonlat=False)
    loss, best = _climbed(pilot, few, upright.in_layers(*layers, few.extent), starts=1)
    layers = Layers.of(best)
    if not layers.are_thin(points) or _climbed(pilot, few, upright, starts=4)[0] < loss + price:
        return candidates
    azimuth, dip = attitude(layers.normal)
    note(
        f"The values lie in layers that dip about {dip:.2g}° towards azimuth {azimuth:.0f}°, with "
        "the third coordinate taken to point up. The anisotropy follows these layers."
    )
    return candidates.in_layers(*layers, data.extent)


def _may_dip(data: Observations) -> bool:
    if data.x.shape[1:] != (3,) or data.lonlat or data.encoding.coordinate_times:
        return False
    plane = data.extent[:2]
    return bool(len(data.y) >= FEWEST_ROWS and plane.max() <= MAP_ASPECT * plane.min())


def _sample(data: Observations) -> tuple[Vectors, np.ndarray]:
    """Rows from the middle of the map, with normal scores, which no skew or wild value sways."""
    rows = np.arange(len(data.y)) if data.readings is None else np.flatnonzero(~data.readings.stray)
    places = data.points[rows, :2]
    rows = rows[np.argsort(np.hypot(*(places - np.median(places, axis=0)).T))[: 2 * STACKED_ROWS]]
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:STACKED_ROWS])
    values, ordered, basis = data.y[rows], np.sort(data.y[rows]), data.basis[rows]
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    scores = special.ndtri(ranks / (2 * len(rows)))
    return np.asarray(data.points[rows]), scores - basis @ np.linalg.lstsq(basis, scores)[0]


def _peaks(points: Vectors, scores: np.ndarray) -> list[Layers]:
    """The layers along which the scores agree best. Few rows show them dimly, so give more."""
    spans = np.ptp(points, axis=0)
    side = spans[:2].max()
    # Shallow data tell gentle dips apart, so their vertical is exaggerated.
    units = np.array([side, side, np.clip(side, spans[2], 3 * spans[2])])
    places, directions = (points - points.min(axis=0)) / units, _hemisphere(DIRECTIONS)
    signal, found = _whitened(places, scores), []
    heights = (directions @ places.T).astype(np.float32)
    heights -= heights.min(axis=1, keepdims=True)
    for thickness, blocks in STACKS:
        block = np.minimum(blocks * places[:, :2], blocks - 1).astype(np.int32) @ [blocks, 1]
        agreement = _slant_stack((heights / np.float32(thickness)).astype(np.int32), block, signal)
        for _ in range(int(np.clip(PEAKS * (JUDGED_ROWS / len(points)) ** 2, PEAKS, 4 * PEAKS))):
            peak = directions[agreement.argmax()]
            agreement[np.abs(directions @ peak) > math.cos(1.5 * thickness + _STEP)] = -np.inf
            steepness = np.linalg.norm(normal := peak / units)
            found.append(Layers(normal / steepness, np.array([0.4 * side, thickness / steepness])))
    return found


def _slant_stack(layer: np.ndarray, block: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """For each direction, a z-score of the products of the pairs that share a layer and a block."""
    count, layers = len(layer), layer.max() + 1
    width = layers * (block.max() + 1)
    bins = (layer + layers * block + width * np.arange(count)[:, None]).ravel()
    sums, rows = (
        np.bincount(bins, weights, count * width).reshape(count, width)
        for weights in (np.tile(signal, count), None)
    )
    pairs = np.einsum("ij,ij->i", rows, rows) - len(signal)
    return (np.einsum("ij,ij->i", sums, sums) - signal @ signal) / np.sqrt(2 * pairs + 1)


def _whitened(places: Vectors, scores: np.ndarray) -> np.ndarray:
    """What the nearest rows leave unexplained. Samples down one hole agree in any direction."""
    order, signal = np.argsort(places[:, 2]), np.empty(len(scores))
    near = np.exp(-cdist(places[order], places[order]) / STACKS[1][0])
    root = linalg.cholesky(near + _NUGGET * np.eye(len(near)), lower=True)
    signal[order] = linalg.solve_triangular(root, scores[order], lower=True)
    return signal - signal.mean()


def _hemisphere(count: int) -> Vectors:
    """Evenly spread upward directions, on a Fibonacci spiral."""
    up, angle = (np.arange(count) + 0.5) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    return np.column_stack([*(np.sqrt(1 - up**2) * [np.cos(angle), np.sin(angle)]), up])


def _screened(
    pilot: Field, data: Observations, peaks: Sequence[Layers]
) -> tuple[Layers, float, float]:
    """The likeliest layers near the peaks, with their leads over level ones and other dips."""

    def ranked(tried: Sequence[Layers]) -> list[tuple[float, Layers]]:
        scaling = np.array([each.scaling for each in tried])
        kernels = KernelStack.of([Matern32().profile] * len(tried), scaling)
        evidence = np.nan_to_num(pilot.stacked_evidence(kernels, data), nan=-np.inf)
        return [(evidence[index], tried[index]) for index in np.argsort(-evidence)]

    side, height = data.extent[:2].max(), data.extent[2]
    level = Layers(np.eye(3)[2], np.array([side, height]))
    level = ranked(level.resized((0.1, 0.5), (0.04, 0.12, 0.4, 1.2)))[0][1]
    least, level = ranked(level.resized((1, 2.5), (0.65, 1, 1.5)))[0]
    # Holes show a thickness along the vertical, whatever the dip.
    cored = [
        Layers(normal, np.array([along, level.lengths[1] * max(normal[2], 0.2)]))
        for normal, (along, _) in peaks
    ]
    finalists = [each for _, each in ranked([*peaks, *cored])[: max(len(peaks) // 4, 2)]]
    (first, best), *others = ranked([near for each in finalists for near in each.nudged()])
    rival = next((evidence for evidence, each in others if best.differ_from(each)), -np.inf)
    evidence, best = ranked(best.resized((0.5, 1, 2), (0.5, 1, 1.5)))[0]
    return best, evidence - least, first - rival


def _climbed(
    pilot: Field, data: Observations, kernel: Candidates, starts: int
) -> tuple[float, Candidates]:
    field = dataclasses.replace(pilot, kernel=kernel)
    objective = selection.objective_for(field, data, ["length_scale"])
    top = climb(objective, objective.space.starts(starts), _TOLERANCE)
    return top.loss, objective.space.build(np.asarray(top.position, float)).kernel
