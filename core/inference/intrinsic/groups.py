"""Sort chirps into groups that see the same SNR series.

Detectors are timed at high frequency, where a weak signal's posterior spans radians of phase, from
mass ratio and spin as much as from tides. Chirps with different phases there meet different noise,
and so favour different directions. Groups are k-means of `Realised.signature`.
"""

import numpy as np

from ...units import Array
from ..sampling.weights import resample

_ROUNDS = 5
_TYPICAL = 1024
"""The chirps that groups are fitted to."""


class Groups:
    """Signatures have axes (component, chirp)."""

    def __init__(
        self, signatures: Array, weights: Array, count: int, rng: np.random.Generator
    ) -> None:
        self._rows = resample(weights, _TYPICAL, rng)
        points = signatures.T[self._rows]
        self._centres = _far_apart(points, count)
        for _ in range(_ROUNDS):
            members = np.float32(self.of(points.T) == np.arange(count)[:, None])
            sizes = members.sum(axis=1, keepdims=True)
            self._centres = np.where(sizes > 0, members @ points / sizes.clip(min=1), self._centres)
        self._groups = self.of(points.T)

    def of(self, signatures: Array) -> Array:
        nearness = signatures.T @ self._centres.T - np.sum(self._centres**2, axis=1) / 2
        return nearness.argmax(axis=1)

    def members(self, per_group: int, rng: np.random.Generator) -> Array:
        """Rows of equally weighted chirps, group after group. An empty group takes any."""
        shares = (self._groups == np.arange(len(self._centres))[:, None]) + 1e-9
        return np.concatenate([self._rows[resample(each, per_group, rng)] for each in shares])


def _far_apart(points: Array, count: int) -> Array:
    """Seeds, each the farthest from those before: a missed rare group would get large weights."""
    seeds, nearest = [], np.sum((points - points.mean(axis=0)) ** 2, axis=1)
    for _ in range(count):
        seeds.append(points[nearest.argmax()])
        nearest = np.minimum(nearest, np.sum((points - seeds[-1]) ** 2, axis=1))
    return np.array(seeds)
