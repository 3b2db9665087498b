"""The sky posterior, as a proposal to draw from and as the published three-dimensional map."""

from collections.abc import Sequence

import numpy as np
from ligo.skymap.distance import moments_to_parameters

from ...cosmology import log_comoving_weight
from ...units import Array
from ..result import SkyMap
from ..weights import normalised
from .orientation import geometry_of, integrate
from .pixels import Tiling, refined_tiling, tiling_around
from .series import SnrSeries

TEMPERING = 0.85
"""Widens the proposal to cover chirps other than those it was computed from."""

_BROAD_SHARE = 0.05
_FAINT_PROBABILITY = 1e-3
_LATTICE_STEPS = np.array([0.0, 0.7548776662, 0.5698402910])
"""A low-discrepancy sequence, for the offsets of successive chirps' orientation lattices."""


class SkyPosterior:
    def __init__(
        self, series: SnrSeries, sidereal_angle: float, distance_range_mpc: tuple[float, float]
    ) -> None:
        self._sidereal_angle = sidereal_angle
        self._distance_range_mpc = distance_range_mpc
        self.tiling, self._log_density = refined_tiling(
            lambda ra, dec: self._integrate([series], ra, dec, TEMPERING)[0, 0]
        )
        log_area = np.log(self.tiling.area_sr)
        self._probability = (1 - _BROAD_SHARE) * normalised(self._log_density + log_area)
        self._probability += _BROAD_SHARE * normalised(0.4 * self._log_density + log_area)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Right ascension, declination, and ln(prior / proposal)."""
        chosen = rng.choice(len(self._probability), count, p=self._probability)
        pixels = self.tiling[chosen]
        ra, dec = pixels.positions(*rng.random((2, count)))
        return ra, dec, np.log(pixels.area_sr / (4 * np.pi * self._probability[chosen]))

    def map(self, by_chirp: Sequence[SnrSeries], comoving_volume: bool) -> SkyMap:
        """The mean of the maps given each of some chirps drawn from the posterior."""
        ra, dec = self.tiling.positions()
        # Far outside the posterior one chirp's values are as good as the mean of many.
        by_size = np.argsort(self._probability)
        faint = np.zeros(len(ra), bool)
        faint[by_size[np.cumsum(self._probability[by_size]) < _FAINT_PROBABILITY]] = True
        layers = np.empty((len(by_chirp), 3, len(ra)))
        layers[..., ~faint] = self._integrate(by_chirp, ra[~faint], dec[~faint])
        log_area = np.log(self.tiling.area_sr)
        totals = np.logaddexp.reduce(layers[:, 0, ~faint] + log_area[~faint], axis=1)
        layers[:, 0, ~faint] -= totals[:, None]
        if faint.any():
            layers[..., faint] = self._integrate(by_chirp[:1], ra[faint], dec[faint])
            layers[:, 0, faint] -= totals[0]

        log_density = np.logaddexp.reduce(layers[:, 0], axis=0)
        shares = np.exp(layers[:, 0] - log_density)
        mean_mpc, mean_square = np.sum(shares[:, None] * layers[:, 1:], axis=0)
        variance = np.maximum(mean_square - mean_mpc**2, (1e-4 * mean_mpc) ** 2)
        if comoving_volume:
            # The weight is so smooth that its value and slope at the mean describe it.
            log_weight = log_comoving_weight(mean_mpc)
            log_density += log_weight
            mean_mpc = mean_mpc + variance * (log_comoving_weight(mean_mpc + 1) - log_weight)
        return _sky_map(self.tiling, normalised(log_density + log_area), mean_mpc, variance)

    def _integrate(
        self, by_chirp: Sequence[SnrSeries], ra: Array, dec: Array, tempering: float = 1.0
    ) -> Array:
        geometry = geometry_of(by_chirp[0], ra - self._sidereal_angle, dec)
        layers = []
        for number, series in enumerate(by_chirp):
            shifts = (0.37 + number * _LATTICE_STEPS) % 1
            shifts[0] = (number + 0.5) / len(by_chirp)
            layers.append(integrate(series, geometry, self._distance_range_mpc, shifts, tempering))
        return np.stack(layers)


def point_map(sky: tuple[float, float], distances_mpc: Array, weights: Array) -> SkyMap:
    """The map of a source whose position is known: one pixel of 3 square arcminutes."""
    tiling, holder = tiling_around(*sky)
    mean_mpc = weights @ distances_mpc
    variance = max(weights @ (distances_mpc - mean_mpc) ** 2, (1e-4 * mean_mpc) ** 2)
    ones = np.ones(len(tiling.index))
    probability = 1.0 * (np.arange(len(ones)) == holder)
    return _sky_map(tiling, probability, mean_mpc * ones, variance * ones)


def _sky_map(tiling: Tiling, probability: Array, mean_mpc: Array, variance: Array) -> SkyMap:
    density = probability / tiling.area_sr
    ranked = np.argsort(-density)
    enclosed, area_sr = (
        np.concatenate([[0], np.cumsum(values[ranked])]) for values in (probability, tiling.area_sr)
    )
    overall_mpc = probability @ mean_mpc
    # IGWN's distance ansatz, r^2 times a normal, cannot be wider than 0.577 of its mean.
    std_mpc = np.minimum(np.sqrt(variance), 0.55 * mean_mpc)
    by_uniq = np.argsort(tiling.uniq)
    return SkyMap(
        tiling.uniq[by_uniq],
        density[by_uniq],
        *moments_to_parameters(mean_mpc[by_uniq], std_mpc[by_uniq]),
        distance_mean_mpc=float(overall_mpc),
        distance_std_mpc=float(np.sqrt(probability @ (variance + (mean_mpc - overall_mpc) ** 2))),
        area_90_deg2=float(np.interp(0.9, enclosed, area_sr) * np.degrees(1) ** 2),
    )
