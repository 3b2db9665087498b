"""Densities over the intrinsic coordinates that can be drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import gammaln, logsumexp

from ...units import Array
from ..weights import flattened
from .chirp import N_COORDINATES
from .refine import Refined


class Proposal(Protocol):
    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points of shape (count, ``N_COORDINATES``), and their log density."""

    def log_density(self, points: Array) -> Array: ...


class Network(Protocol):
    """What inference needs from a trained model."""

    def objection(self, event: Refined) -> str | None:
        """Why this event lies outside what the network was trained on, if it does."""

    def proposal(self, event: Refined) -> Proposal: ...


@dataclass(frozen=True, eq=False)
class Student:
    """A multivariate Student's t, whose tails keep importance weights bounded."""

    mean: Array
    cholesky: Array
    degrees: float = 8.0

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        normal = rng.standard_normal((count, len(self.mean))) @ self.cholesky.T
        spread = np.sqrt(self.degrees / rng.chisquare(self.degrees, (count, 1)))
        points = self.mean + normal * spread
        return points, self.log_density(points)

    def log_density(self, points: Array) -> Array:
        whitened = (points - self.mean) @ np.linalg.inv(self.cholesky).T
        power = (self.degrees + len(self.mean)) / 2
        constant = (
            gammaln(power)
            - gammaln(self.degrees / 2)
            - len(self.mean) / 2 * np.log(self.degrees * np.pi)
            - np.log(np.diag(self.cholesky)).sum()
        )
        return constant - power * np.log1p(np.sum(whitened**2, axis=-1) / self.degrees)


@dataclass(frozen=True, eq=False)
class Mixture:
    parts: Sequence[Proposal]
    shares: Sequence[float]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        owner = rng.choice(len(self.parts), count, p=self.shares)
        points = np.empty((count, N_COORDINATES))
        by_part = np.empty((len(self.parts), count))
        for index, part in enumerate(self.parts):
            if (own := owner == index).any():
                points[own], by_part[index, own] = part.draw(int(own.sum()), rng)
        for index, part in enumerate(self.parts):
            if (others := owner != index).any():
                by_part[index, others] = part.log_density(points[others])
        return points, self._mix(by_part)

    def log_density(self, points: Array) -> Array:
        return self._mix(np.stack([part.log_density(points) for part in self.parts]))

    def _mix(self, by_part: Array) -> Array:
        return np.logaddexp.reduce(by_part + np.log(self.shares)[:, None], axis=0)


UNINFORMED = Student(np.zeros(N_COORDINATES), np.diag([1.1, 1, 1, 1, 1, 1]), degrees=30.0)
"""The prior, with the chirp mass that each shape implies: the best one can do with no network."""

DEFENSIVE = Student(np.zeros(N_COORDINATES), np.diag([2.5, 1.1, 1.1, 1, 1.3, 1]), degrees=5.0)
"""Wider than any posterior. A share of it bounds the weight of whatever a proposal missed."""

_FIT_EFFECTIVE = 300.0
_EFFECTIVE_PER_PART = 60
_MAX_PARTS = 8


def fit_mixture(points: Array, log_weights: Array, rng: np.random.Generator) -> Mixture:
    """Fit Student's t's to weighted points. Too uneven weights are flattened first."""
    weights = flattened(log_weights, _FIT_EFFECTIVE)
    kept = weights > 1e-4 * weights.mean()
    points, weights = points[kept], weights[kept] / weights[kept].sum()
    effective = 1 / np.sum(weights**2)
    n_parts = int(np.clip(effective // _EFFECTIVE_PER_PART, 1, _MAX_PARTS))
    overall = np.cov(points.T, aweights=weights, ddof=0) + 1e-12 * np.eye(N_COORDINATES)

    centres = points[rng.choice(len(points), n_parts, p=weights, replace=False)]
    parts = [Student(centre, np.linalg.cholesky(overall)) for centre in centres]
    shares = np.full(n_parts, 1 / n_parts)
    for _ in range(12):
        by_part = np.stack([part.log_density(points) for part in parts]) + np.log(shares)[:, None]
        owned = np.exp(by_part - logsumexp(by_part, axis=0)) * weights + 1e-300
        parts = [_fit_one(points, row, overall, effective) for row in owned]
        shares = (owned.sum(axis=1) + 0.01) / (owned.sum() + 0.01 * n_parts)
    return Mixture(parts, list(shares))


def _fit_one(points: Array, weights: Array, overall: Array, effective: float) -> Student:
    """A few points' worth of the overall covariance keeps a small part from collapsing."""
    support = weights.sum() * effective
    own = np.cov(points.T, aweights=weights, ddof=0)
    covariance = (support * own + 3 * overall) / (support + 3)
    return Student(np.average(points, axis=0, weights=weights), np.linalg.cholesky(covariance))
