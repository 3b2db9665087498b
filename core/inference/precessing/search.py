"""The state of one search for a peak of the posterior, and the joining of several.

A search narrows its mixtures round by round, and ends on the peak that was easiest to find. Under
strong precession a far higher one can hide behind it: narrow, and on another harmonic's sheet or
seen from another side. So those get searches of their own, which go on for as long as they might
still catch up. And a search that has once met a far better pair than it now draws goes back to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ...units import Array
from ..sampling.mixtures import Mixture, Student, blended, improved, widened
from ..sampling.weights import effective_sample_size, flattened

_FIT_EFFECTIVE = 250.0
_GOOD_EFFICIENCY, _USABLE_EFFICIENCY = 0.25, 0.03
_PATIENCE = 3
"""Rounds without a clearly better efficiency, after which usable mixtures are kept."""
_CLIMB, _CLIMB_PER_POWER = 10.0, 0.03
"""How far ln(evidence) may still rise after the first round, at most. It halves with each."""
_NEGLIGIBLE = 5.0
"""In ln(evidence), below the highest peak."""
_LEAST_SHARE = 0.1
_BEYOND = 2.0
"""By so much a settled mixture is widened to hold all of its peak."""
_LOST = 4.0
"""In ln(likelihood): by so much, a round's best pair may fall short of an earlier one."""
_RETURN_SCALES = (0.5, 0.2, 0.08)
"""Of the parts that go back to it, against the largest part. Its peak's width is unknown."""


class Pair(NamedTuple):
    log_likelihood: float
    points: Sequence[Array]
    """Of the binary and of the view."""


@dataclass(eq=False)
class Search:
    """Each pair is for the binaries and for the views."""

    first: Sequence[Mixture[Student]]
    now: Sequence[Mixture[Student]]
    known_views: Mixture[Student] | None = None
    """Those of a peak that is already found, and is left out."""
    rounds: int = 0
    efficiency: float = 0.0
    _best_efficiency: float = 0.0
    _waited: int = 0
    _returns_left: int = 3
    _best_pair: Pair | None = None
    _harmonics: Array = field(default_factory=lambda: np.empty(0))
    _log_weights: Array = field(default_factory=lambda: np.empty(0))

    def proposals(self) -> list[Mixture[Student]]:
        """With wider parts, which bound the weight of what the fit has missed."""
        return [
            blended([now, widened(now, 1.6), first], [0.88, 0.09, 0.03])
            for now, first in zip(self.now, self.first, strict=True)
        ]

    def from_other_sides(self) -> "Search":
        """For the same binaries, but any view that this search has not ended on."""
        first = widened(self.now[0], _BEYOND), self.first[1]
        return Search(first, first, widened(self.now[1], _BEYOND))

    def shuns(self, views: Array) -> Array:
        if self.known_views is None:
            return np.zeros(len(views), bool)
        return self.known_views.log_density(views) > self.first[1].log_density(views)

    def learn(
        self,
        points: Sequence[Array],
        log_weights: Sequence[Array],
        best: Pair,
        rng: np.random.Generator,
    ) -> None:
        """From one round, whose marginal weights have axes (block, member)."""
        self._harmonics, self._log_weights = points[0][:, 0], log_weights[0].ravel()
        self.efficiency = min(effective_sample_size(x.ravel()) / x.size for x in log_weights)
        self._waited = 0 if self.efficiency > 1.1 * self._best_efficiency else self._waited + 1
        self._best_efficiency = max(self._best_efficiency, self.efficiency)
        self.rounds += 1
        # Blocks count alike, so that one lucky pair does not draw all parts to itself.
        levelled = (x - logsumexp(x, axis=1, keepdims=True).clip(min=-1e9) for x in log_weights)
        self.fit(points, [x.ravel() for x in levelled], rng)
        if self._best_pair is None or best.log_likelihood > self._best_pair.log_likelihood:
            self._best_pair = best
        elif best.log_likelihood < self._best_pair.log_likelihood - _LOST and self._returns_left:
            self.now = [*map(_back_at, self.now, self._best_pair.points)]
            self.efficiency = self._best_efficiency = 0.0
            # If it is left again, its peak holds too little of the prior to matter.
            self._best_pair, self._returns_left = best, self._returns_left - 1

    def fit(
        self, points: Sequence[Array], log_weights: Sequence[Array], rng: np.random.Generator
    ) -> None:
        """Narrow the mixtures by as much as the draws can bear out."""
        self.now = [
            improved(mixture, own, flattened(logs, _FIT_EFFECTIVE), 3, rng)
            for mixture, own, logs in zip(self.now, points, log_weights, strict=True)
        ]

    def has_settled(self, in_a_hurry: bool) -> bool:
        tired = self._waited >= _PATIENCE or in_a_hurry
        return self.efficiency > (_USABLE_EFFICIENCY if tired else _GOOD_EFFICIENCY)

    def log_evidence(self, harmonic: int | None = None) -> float:
        """By the last round, up to a constant: in all, or on one harmonic's sheet."""
        counted = harmonic is None or np.rint(self._harmonics) == harmonic
        own = np.where(counted, self._log_weights, -np.inf)
        return float(np.logaddexp.reduce(own) - np.log(len(own)))

    def bar(self, harmonic: int | None) -> float:
        """The ln(evidence) at which a peak on that sheet, or from another side, would be news."""
        known = -np.inf if harmonic is None else self.log_evidence(harmonic)
        return max(known + 1, self.log_evidence() - _NEGLIGIBLE)

    def may_reach(self, log_evidence: float, harmonic: int | None, power: float) -> bool:
        """``power`` is the SNR^2 of the signal."""
        climb = (_CLIMB + _CLIMB_PER_POWER * power) / 2 ** (self.rounds - 1)
        return self.log_evidence(harmonic) + climb > log_evidence


def _back_at(mixture: Mixture[Student], point: Array) -> Mixture[Student]:
    """Its smallest parts move to that point, and take half of the draws."""
    order = np.argsort(mixture.shares)[len(_RETURN_SCALES) :]
    kept, shares = [mixture.parts[k] for k in order], np.array(mixture.shares)[order]
    moved = [Student(point, x * kept[-1].cholesky, kept[-1].degrees) for x in _RETURN_SCALES]
    return Mixture(
        [*kept, *moved], [*(shares / shares.sum() / 2), *[0.5 / len(moved)] * len(moved)]
    )


def joined(searches: Sequence[Search]) -> Search:
    """One that draws from all peaks that matter, in proportion to their evidence."""
    log_evidences = np.array([each.log_evidence() for each in searches])
    kept = np.flatnonzero(log_evidences > log_evidences.max() - _NEGLIGIBLE)
    shares = softmax(log_evidences[kept]).clip(min=_LEAST_SHARE)
    shares = (shares / shares.sum()).tolist()
    now = [blended([searches[k].now[side] for k in kept.tolist()], shares) for side in (0, 1)]
    return Search(searches[0].first, now)
