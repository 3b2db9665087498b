"""A sky map from weighted samples, for samplers that have no sky density of their own."""

import math

import numpy as np
from scipy.special import softmax

from ...errors import NoUsableData
from ...units import Array
from ..result import SkyMap
from ..sampling.mixtures import Mixture, Student, blended, improved
from ..sampling.weights import flattened, normalised, resample, weighted_quantiles
from .pixels import refined_tiling
from .sky import point_map, sky_map_of

_EFFECTIVE_PER_PART = 30
_FEWEST_EFFECTIVE = 200
"""Fewer would give a small map by chance, so the weights are evened out, which widens it."""
_MAX_PARTS = 24
_MAX_POINTS = 8000
_ROUNDS = 10
_LEAST_WIDTH_RAD = 1e-5
_DEGREES = 12.0
_FOLDS = 4
"""Each is held out of one fit. With one alone, areas scatter twice as much."""
_POWERS = np.linspace(0.5, 1.2, 15)
_BROAD_SHARE = 0.02
"""Goes to copies of the parts that are twice as wide, with long tails, for what no sample shows."""


def unit_vectors(longitude: Array, latitude: Array) -> Array:
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1)


def smoothed_map(
    samples: dict[str, Array],
    log_weights: Array,
    known_sky: tuple[float, float] | None,
    rng: np.random.Generator,
) -> SkyMap:
    """From the mean of several mixtures fitted to direction and distance.

    Directions are unit vectors with a little radial scatter, so no pole or seam needs care.
    """
    weights = flattened(log_weights, _FEWEST_EFFECTIVE)
    if known_sky is not None:
        return point_map(known_sky, samples["luminosity_distance"], weights)
    rows, repeats = np.unique(resample(weights, _MAX_POINTS, rng), return_counts=True)
    if len(rows) < _EFFECTIVE_PER_PART:
        raise NoUsableData(f"only {len(rows)} draws lie within the prior: too few for a map")
    directions = unit_vectors(samples["ra"], samples["dec"])[rows]
    distances_mpc = samples["luminosity_distance"][rows]
    shares = repeats / repeats.sum()
    spread = np.sqrt(shares @ np.sum((directions - shares @ directions) ** 2, axis=1))
    radii = 1 + 0.05 * spread * rng.standard_normal((len(rows), 1))
    points = np.column_stack([directions * radii, distances_mpc])
    folds = rng.permutation(len(rows)) % _FOLDS
    fits = [_fitted(points[folds != k], repeats[folds != k], rng) for k in range(_FOLDS)]

    whole = blended(fits, [1 / _FOLDS] * _FOLDS)
    tiling, log_density = refined_tiling(lambda *at: _log_density(whole, unit_vectors(*at)))
    densities, means_mpc, variances = _by_part(whole, unit_vectors(*tiling.positions()), True)
    owned = densities / densities.sum(axis=0)
    mean_mpc = np.sum(owned * means_mpc, axis=0)
    variance = np.sum(owned * (variances + (means_mpc - mean_mpc) ** 2), axis=0)
    mean_mpc = mean_mpc.clip(0.9 * distances_mpc.min(), 1.1 * distances_mpc.max())

    # A fit hugs its own samples. With this power, the 90% regions hold 90% of those held out.
    held_out = np.empty(len(rows))
    for k, fit in enumerate(fits):
        held_out[folds == k] = _log_density(fit, directions[folds == k])
    (edge,) = weighted_quantiles(held_out, repeats, (0.1,))
    log_area = np.log(tiling.area_sr)
    within = softmax(np.outer(_POWERS, log_density) + log_area, axis=1) @ (log_density >= edge)
    power = np.interp(0.9, within, _POWERS)
    return sky_map_of(tiling, normalised(power * log_density + log_area), mean_mpc, variance)


def _fitted(points: Array, repeats: Array, rng: np.random.Generator) -> Mixture[Student]:
    shares = repeats / repeats.sum()
    count = int(np.clip(1 / (shares @ shares) / _EFFECTIVE_PER_PART, 1, _MAX_PARTS))
    centres = points[rng.choice(len(points), count, p=shares, replace=False)]
    parts = [_around(centre, points, 2 * len(points) // count) for centre in centres]
    return improved(Mixture(parts, [1 / count] * count), points, shares, _ROUNDS)


def _around(centre: Array, points: Array, count: int) -> Student:
    """With the spread of the points that are nearest on the sky."""
    nearest = points[np.argsort(np.linalg.norm((points - centre)[:, :3], axis=1))[:count]]
    floor = np.diag([_LEAST_WIDTH_RAD] * 3 + [_LEAST_WIDTH_RAD * centre[3]]) ** 2
    return Student(centre, np.linalg.cholesky(np.cov(nearest.T, ddof=0) + floor), _DEGREES)


def _log_density(fitted: Mixture[Student], directions: Array) -> Array:
    return np.log(_by_part(fitted, directions, False)[0].sum(axis=0))


def _by_part(fitted: Mixture[Student], directions: Array, with_distance: bool) -> tuple[Array, ...]:
    """The density; then the distance's mean and variance: (part, position)."""
    means = np.array([part.mean for part in fitted.parts])
    roots = np.array([part.cholesky for part in fitted.parts])
    inverses = np.linalg.inv(roots[:, :3, :3])
    whitened = (inverses.reshape(-1, 3) @ directions.T).reshape(len(roots), 3, -1)
    whitened -= inverses @ means[:, :3, None]
    squares = np.einsum("kin,kin->kn", whitened, whitened)
    density = (1 - _BROAD_SHARE) * _student(squares, _DEGREES)
    density += _BROAD_SHARE / 2**3 * _student(squares / 2**2, 3.0)
    density *= (fitted.shares * np.abs(np.linalg.det(inverses)))[:, None]
    if not with_distance:
        return (density,)
    # The trend of distance with direction is not trusted far from the samples.
    trend_mpc = np.einsum("ki,kin->kn", roots[:, 3, :3], whitened.clip(-3, 3))
    return density, means[:, 3:] + trend_mpc, roots[:, 3, 3:] ** 2


def _student(squares: Array, degrees: float) -> Array:
    """The density of a unit Student's t in three dimensions, at these squared distances."""
    power = (degrees + 3) / 2
    constant = math.gamma(power) / math.gamma(degrees / 2) / (degrees * np.pi) ** 1.5
    return constant * np.exp(-power * np.log(1 + squares / degrees))
