"""A sky map from weighted samples, for samplers that have no sky density of their own."""

import numpy as np
from scipy.special import logsumexp

from ...units import Array
from ..mixtures import Mixture, Student, improved
from ..result import SkyMap
from ..weights import normalised, resample
from .pixels import refined_tiling
from .sky import point_map, sky_map_of

_EFFECTIVE_PER_PART = 80
_MAX_PARTS = 40
_MAX_POINTS = 8000
_ROUNDS = 30
_DEGREES = 12.0
_WIDENING = 1.06
"""A fit hugs its own samples. With this, its 90% region holds 90% of fresh ones."""
_BROAD_SHARE = 0.02
"""Goes to copies of the parts that are twice as wide, with long tails, for what no sample shows."""


def unit_vectors(longitude: Array, latitude: Array) -> Array:
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1)


def smoothed_map(
    samples: dict[str, Array],
    weights: Array,
    known_sky: tuple[float, float] | None,
    rng: np.random.Generator,
) -> SkyMap:
    """From a mixture fitted to direction and distance.

    Directions are unit vectors with a little radial scatter, so no pole or seam needs care.
    """
    if known_sky is not None:
        return point_map(known_sky, samples["luminosity_distance"], weights)
    rows, repeats = np.unique(resample(weights, _MAX_POINTS, rng), return_counts=True)
    directions, shares = unit_vectors(samples["ra"], samples["dec"])[rows], repeats / _MAX_POINTS
    distances_mpc = samples["luminosity_distance"][rows]
    spread = np.sqrt(shares @ np.sum((directions - shares @ directions) ** 2, axis=1)) + 1e-5
    radii = 1 + 0.05 * spread * rng.standard_normal((len(rows), 1))
    points = np.column_stack([directions * radii, distances_mpc])

    count = int(np.clip(1 / (shares @ shares) / _EFFECTIVE_PER_PART, 1, _MAX_PARTS))
    widths = np.diag([spread, spread, spread, 0.3 * shares @ distances_mpc]) / np.sqrt(count)
    centres = points[rng.choice(len(points), count, p=shares, replace=False)]
    parts = [Student(centre, widths, _DEGREES) for centre in centres]
    fitted = improved(Mixture(parts, [1 / count] * count), points, shares, _ROUNDS)

    tiling, log_density = refined_tiling(lambda ra, dec: logsumexp(_by_part(fitted, ra, dec)[0], 0))
    by_part, means_mpc, variances = _by_part(fitted, *tiling.positions())
    owned = np.exp(by_part - log_density)
    mean_mpc = np.sum(owned * means_mpc, axis=0)
    variance = np.sum(owned * (variances + (means_mpc - mean_mpc) ** 2), axis=0)
    mean_mpc = mean_mpc.clip(0.9 * distances_mpc.min(), 1.1 * distances_mpc.max())
    return sky_map_of(tiling, normalised(log_density + np.log(tiling.area_sr)), mean_mpc, variance)


def _by_part(fitted: Mixture[Student], ra: Array, dec: Array) -> Array:
    """Log density, and the mean and variance of distance: (3, part, position)."""
    directions, rows = unit_vectors(ra, dec), []
    for part, share in zip(fitted.parts, fitted.shares, strict=True):
        centre, root = part.mean[:3], part.cholesky[:3, :3]
        own = Student(centre, _WIDENING * root, _DEGREES).log_density(directions)
        own += np.log1p(-_BROAD_SHARE)
        broad = Student(centre, 2 * root, 3.0).log_density(directions) + np.log(_BROAD_SHARE)
        # The trend of distance with direction is not trusted far from the samples.
        whitened = ((directions - centre) @ np.linalg.inv(root).T).clip(-3, 3)
        mean_mpc = part.mean[3] + whitened @ part.cholesky[3, :3]
        variance = np.full(len(ra), part.cholesky[3, 3] ** 2)
        rows.append([np.logaddexp(own, broad) + np.log(share), mean_mpc, variance])
    return np.swapaxes(rows, 0, 1)
