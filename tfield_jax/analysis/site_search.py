"""Which few of a shortlist of sites remove the most variance: greedy choice, then exchanges.

With K the covariance of measurements at the sites, B that of the targets with them, and
Q = B′·diag(importance)·B, a set A removes tr(K_AA⁻¹·Q_AA), whatever values it then measures. So the
search never looks at the targets again. Every array has a leading axis of members.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self, final

import numpy as np
from jaxtyping import Float

_MOST_PASSES, _MOST_RESTARTS = 10, 8
_RESTART_WORK = 10**7
_CLEAR_GAIN = 1 + 1e-7  # less may be rounding, and could go round in circles

Matrices = Float[np.ndarray, "members sites sites"]


class Comparison(NamedTuple):
    """K, Q, and the noise that is on K's diagonal."""

    covariance: Matrices
    gram: Matrices
    noise: Float[np.ndarray, "members 1"]

    @classmethod
    def joined(cls, members: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*members, strict=True)))


def best_sites(comparison: Comparison, count: int, start: Sequence[int] = ()) -> list[int]:
    """`count` sites that no single exchange improves. A small search starts in several places."""
    members, sites = comparison.covariance.shape[:2]
    restarts = min(_RESTART_WORK // (members * sites * count**2), _MOST_RESTARTS, sites)
    firsts = np.random.default_rng(0).permutation(sites)[: 0 if start or count == 1 else restarts]
    networks = []
    for chosen in [start, *([first] for first in firsts.tolist())]:
        network = Network(comparison, chosen)
        while len(network.chosen) < count:
            network.add(int(network.gains().argmax()))
        for _ in range(_MOST_PASSES):
            moved = network.exchange()
            network = Network(comparison, network.chosen)  # sheds the rounding
            if not moved:
                break
        networks.append(network)
    return max(networks, key=lambda network: network.removed).chosen


@final
class Network:
    """The sites chosen so far, and what one more would add, kept by rank-one updates.

    Attributes:
        regression: K_AA⁻¹·K_A·, the weights that predict each site from the chosen ones.
        variances: Of a measurement at each site, given those.
        squares: Its squared covariances with the targets, given those, summed by importance.
        removed: The variance that the chosen sites remove.
    """

    def __init__(self, comparison: Comparison, chosen: Iterable[int] = ()) -> None:
        self.covariance, self.gram, self.noise = comparison
        self.chosen: list[int] = []
        self.regression = self.covariance[:, :0]
        self.variances = np.maximum(self.covariance.diagonal(0, 1, 2), self.noise)
        self.squares, self.removed = self.gram.diagonal(0, 1, 2), 0.0
        for site in chosen:
            self.add(site)

    def gains(self) -> np.ndarray:
        """What each site would remove next; −∞ for one that is taken."""
        gains = (self.squares / self.variances).sum(axis=0)
        gains[self.chosen] = -np.inf
        return gains

    def add(self, site: int) -> None:
        self.removed += float((self.squares[:, site] / self.variances[:, site]).sum())
        shared, products = self._residual(self.covariance, site), self._products(site)
        slope = shared / self.variances[:, [site]]
        self.variances = np.maximum(self.variances - slope * shared, self.noise)
        self.squares = self.squares - slope * (2 * products - slope * products[:, [site]])
        earlier = self.regression - self.regression[:, :, [site]] * slope[:, None]
        self.regression = np.concatenate([earlier, slope[:, None]], axis=1)
        self.chosen.append(site)

    def remove_first(self) -> int:
        """The inverse of `add`, for the site that has been chosen longest."""
        site, rest, slope = self.chosen[0], self.chosen[1:], self.regression[:, 0]
        among = self.covariance[np.ix_(range(len(slope)), rest, [*rest, site])]
        weights = np.linalg.solve(among[..., :-1], among[..., -1:])
        self.chosen, self.regression = rest, self.regression[:, 1:] + weights * slope[:, None]
        own, products = self._residual(self.covariance, site)[:, [site]], self._products(site)
        self.variances = np.maximum(self.variances + slope**2 * own, self.noise)
        self.squares = self.squares + slope * (2 * products - slope * products[:, [site]])
        self.removed -= float((self.squares[:, site] / self.variances[:, site]).sum())
        return site

    def exchange(self) -> bool:
        """Put each site in turn where it does most, given the rest. Says whether any moved."""
        moved = False
        for _ in range(len(self.chosen)):
            site, gains = self.remove_first(), self.gains()
            better = bool(gains.max() > _CLEAR_GAIN * abs(gains[site]))
            self.add(int(gains.argmax()) if better else site)
            moved |= better
        return moved

    def _residual(self, matrix: Matrices, site: int) -> np.ndarray:
        """A site's row of a matrix, less what the chosen sites' rows predict of it."""
        return matrix[:, site] - (self.regression[:, None, :, site] @ matrix[:, self.chosen])[:, 0]

    def _products(self, site: int) -> np.ndarray:
        """A site's row of Q, given the chosen sites."""
        row = self._residual(self.gram, site)
        return row - (row[:, None, self.chosen] @ self.regression)[:, 0]
