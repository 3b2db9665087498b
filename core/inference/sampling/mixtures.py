"""Mixtures of Student's t's: densities that can be drawn from, and fitted to weighted points.

The fit is expectation-maximisation on importance-weighted draws, as in population Monte Carlo
(Cappe et al., arXiv:0710.4242). Each part takes the weighted mean and covariance of the points
that it owns, as a Gaussian would, and so comes out somewhat wider than they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.special import gammaln, softmax

from ...units import Array
from .weights import flattened

_INERTIA = 12.0
"""A part's covariance counts as this many points against the new ones."""
_FIT_EFFECTIVE, _EFFECTIVE_PER_PART, _MAX_PARTS, _FIT_ROUNDS = 300.0, 60, 8, 12
"""Of `fit_mixture`, for about six coordinates. Tuned on the ``efficiency`` study."""


class Density(Protocol):
    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points of shape (count, coordinates), and their log density."""

    def log_density(self, points: Array) -> Array: ...


_Part = TypeVar("_Part", bound=Density)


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
        return _log_densities([self], points)[0]


def _log_densities(parts: Sequence[Student], points: Array) -> Array:
    """With axes (part, point), from one matrix product."""
    means, roots, degrees = _stacked(parts)
    inverses, size = np.linalg.inv(roots), means.shape[1]
    whitened = (inverses.reshape(-1, size) @ points.T).reshape(len(parts), size, len(points))
    whitened -= inverses @ means[..., None]
    power = (degrees + size) / 2
    constant = (
        gammaln(power)
        - gammaln(degrees / 2)
        - size / 2 * np.log(degrees * np.pi)
        - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    )
    squares = np.einsum("kin,kin->kn", whitened, whitened)
    return constant[:, None] - power[:, None] * np.log(1 + squares / degrees[:, None])


def _stacked(parts: Sequence[Student]) -> tuple[Array, Array, Array]:
    return (
        np.array([part.mean for part in parts]),
        np.array([part.cholesky for part in parts]),
        np.array([part.degrees for part in parts]),
    )


@dataclass(frozen=True, eq=False)
class Mixture(Generic[_Part]):
    parts: Sequence[_Part]
    shares: Sequence[float]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        owner = rng.choice(len(self.parts), count, p=self.shares)
        if students := self._students:
            means, roots, degrees = (each[owner] for each in _stacked(students))
            normal = np.einsum("nij,nj->ni", roots, rng.standard_normal(means.shape))
            points = means + normal * np.sqrt(degrees / rng.chisquare(degrees))[:, None]
            return points, self.log_density(points)
        drawn = {
            index: self.parts[index].draw(int(np.sum(owner == index)), rng)
            for index in np.unique(owner).tolist()
        }
        points = np.empty((count, drawn[owner[0]][0].shape[1]))
        by_part = np.empty((len(self.parts), count))
        for index, own in drawn.items():
            points[owner == index], by_part[index, owner == index] = own
        for index, part in enumerate(self.parts):
            if (others := owner != index).any():
                by_part[index, others] = part.log_density(points[others])
        return points, self._mix(by_part)

    def log_density(self, points: Array) -> Array:
        if students := self._students:
            return self._mix(_log_densities(students, points))
        return self._mix(np.stack([part.log_density(points) for part in self.parts]))

    @property
    def _students(self) -> list[Student] | None:
        """The parts, if all are of that kind, and so can be handled at once."""
        students: list[Student] = [part for part in self.parts if isinstance(part, Student)]
        return students if len(students) == len(self.parts) else None

    def _mix(self, by_part: Array) -> Array:
        top = by_part.max(axis=0)
        return top + np.log(np.asarray(self.shares) @ np.exp(by_part - top))


def blended(mixtures: Sequence[Mixture[Student]], shares: Sequence[float]) -> Mixture[Student]:
    """A mixture of mixtures, as one."""
    return Mixture(
        [part for each in mixtures for part in each.parts],
        [share * own for each, share in zip(mixtures, shares, strict=True) for own in each.shares],
    )


def widened(mixture: Mixture[Student], factor: float) -> Mixture[Student]:
    parts = [Student(part.mean, factor * part.cholesky, part.degrees) for part in mixture.parts]
    return Mixture(parts, mixture.shares)


def fit_mixture(points: Array, log_weights: Array, rng: np.random.Generator) -> Mixture[Student]:
    """From nothing, with as many parts as the points bear out. Uneven weights are flattened."""
    weights = flattened(log_weights, _FIT_EFFECTIVE)
    n_parts = int(np.clip(1 / (weights @ weights) // _EFFECTIVE_PER_PART, 1, _MAX_PARTS))
    overall = np.cov(points.T, aweights=weights, ddof=0) + 1e-12 * np.eye(points.shape[1])
    centres = points[rng.choice(len(points), n_parts, p=weights, replace=False)]
    parts = [Student(centre, np.linalg.cholesky(overall)) for centre in centres]
    return improved(Mixture(parts, [1 / n_parts] * n_parts), points, weights, _FIT_ROUNDS)


def improved(
    mixture: Mixture[Student],
    points: Array,
    weights: Array,
    rounds: int,
    rng: np.random.Generator | None = None,
) -> Mixture[Student]:
    """After some rounds of expectation and maximisation on points whose weights sum to 1.

    With ``rng``, parts that no longer own any points are first used to split large ones.
    """
    kept = weights > 0.02 * weights.mean()
    points, weights = points[kept], weights[kept] / weights[kept].sum()
    effective = 1 / np.sum(weights**2)
    parts, shares = list(mixture.parts), np.array(mixture.shares)
    for idle in np.flatnonzero(shares * effective < _INERTIA / 3).tolist():
        if rng is not None:
            large = int(shares.argmax())
            centre = parts[large].draw(1, rng)[0][0] / 2 + parts[large].mean / 2
            parts[idle] = Student(centre, parts[large].cholesky, parts[large].degrees)
            shares[idle] = shares[large] = (shares[idle] + shares[large]) / 2
    for _ in range(rounds):
        by_part = _log_densities(parts, points) + np.log(shares)[:, None]
        owned = softmax(by_part, axis=0) * weights * effective
        parts = [_moved(part, points, own) for part, own in zip(parts, owned, strict=True)]
        shares = (owned.sum(axis=1) + 1) / (effective + len(parts))
    return Mixture(parts, list(shares))


def _moved(part: Student, points: Array, counts: Array) -> Student:
    mean = (counts @ points + part.mean) / (counts.sum() + 1)
    if counts.sum() ** 2 <= (len(mean) + 4) * (counts @ counts):
        # Too few points to have a shape: round after round it would close in on them.
        return Student(mean, part.cholesky, part.degrees)
    centred = points - mean
    scatter = (centred.T * counts) @ centred + _INERTIA * part.cholesky @ part.cholesky.T
    return Student(mean, np.linalg.cholesky(scatter / (counts.sum() + _INERTIA)), part.degrees)
