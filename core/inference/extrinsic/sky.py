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

TEMPERING = 0.9
"""Widens the proposal to cover chirps other than those it was computed from."""

_BROAD_SHARE = 0.05
_OWN_SHARE = 0.8
_FAINT_PROBABILITY = 1e-3
_FEW_CHIRPS = 8
_SETTLED_PROBABILITY = 0.08
"""If maps from two quarters of the chirps share all but this much, half of them are enough."""
_LATTICE_STEPS = np.array([0.8191725134, 0.6710436067, 0.5497004779])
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
        self._log_area = np.log(self.tiling.area_sr)
        self._probability = normalised(self._log_density + self._log_area)

    def proposals(self, by_group: Sequence[SnrSeries]) -> list[Array]:
        """Each pixel's probability for each group of chirps; one group needs no more work."""
        broad = normalised(0.4 * self._log_density + self._log_area)
        overall = (1 - _BROAD_SHARE) * self._probability + _BROAD_SHARE * broad
        if len(by_group) == 1:
            return [overall]
        own = np.exp(self._layers(by_group, TEMPERING)[:, 0] + self._log_area)
        return list(_OWN_SHARE * own / own.sum(axis=1, keepdims=True) + (1 - _OWN_SHARE) * overall)

    def draw(self, proposal: Array, count: int, rng: np.random.Generator) -> Array:
        """Right ascension, declination, and ln(prior / proposal): (3, count)."""
        chosen = rng.choice(len(proposal), count, p=proposal)
        pixels = self.tiling[chosen]
        ra, dec = pixels.positions(*rng.random((2, count)))
        return np.stack([ra, dec, np.log(pixels.area_sr / (4 * np.pi * proposal[chosen]))])

    def map(self, by_chirp: Sequence[SnrSeries], comoving_volume: bool) -> SkyMap:
        """The mean of the maps given each of some chirps drawn from the posterior."""
        layers = self._layers(by_chirp[::2] if len(by_chirp) > _FEW_CHIRPS else by_chirp)
        if len(layers) < len(by_chirp) and self._halves_differ(layers[:, 0]):
            layers = np.concatenate([layers, self._layers(by_chirp[1::2], first=len(layers))])
        log_density = np.logaddexp.reduce(layers[:, 0], axis=0)
        shares = np.exp(layers[:, 0] - log_density)
        mean_mpc, mean_square = np.sum(shares[:, None] * layers[:, 1:], axis=0)
        variance = np.maximum(mean_square - mean_mpc**2, (1e-4 * mean_mpc) ** 2)
        if comoving_volume:
            # The weight is so smooth that its value and slope at the mean describe it.
            log_weight = log_comoving_weight(mean_mpc)
            log_density += log_weight
            mean_mpc = mean_mpc + variance * (log_comoving_weight(mean_mpc + 1) - log_weight)
        return sky_map_of(self.tiling, normalised(log_density + self._log_area), mean_mpc, variance)

    def _halves_differ(self, log_densities: Array) -> bool:
        probability = np.exp(log_densities + self._log_area)
        difference = probability[::2].mean(axis=0) - probability[1::2].mean(axis=0)
        return bool(np.abs(difference).sum() / 2 > _SETTLED_PROBABILITY)

    def _layers(
        self, by_chirp: Sequence[SnrSeries], tempering: float = 1.0, first: int = 0
    ) -> Array:
        """Normalised log density and distance moments, with axes (chirp, layer, pixel)."""
        ra, dec = self.tiling.positions()
        by_size = np.argsort(self._probability)
        faint = np.zeros(len(ra), bool)
        faint[by_size[np.cumsum(self._probability[by_size]) < _FAINT_PROBABILITY]] = True
        layers = np.empty((len(by_chirp), 3, len(ra)))
        layers[..., ~faint] = self._integrate(by_chirp, ra[~faint], dec[~faint], tempering, first)
        totals = np.logaddexp.reduce(layers[:, 0, ~faint] + self._log_area[~faint], axis=1)
        layers[:, 0, ~faint] -= totals[:, None]
        if faint.any():
            # Far outside the posterior one chirp's values are as good as each one's own.
            middle = len(by_chirp) // 2
            layers[..., faint] = self._integrate(
                [by_chirp[middle]], ra[faint], dec[faint], tempering
            )
            layers[:, 0, faint] -= totals[middle]
        return layers

    def _integrate(
        self, by_chirp: Sequence[SnrSeries], ra: Array, dec: Array, tempering: float, first: int = 0
    ) -> Array:
        geometry = geometry_of(by_chirp[0], ra - self._sidereal_angle, dec)
        layers = []
        for number, series in enumerate(by_chirp, first):
            shifts = (0.45 + number * _LATTICE_STEPS) % 1
            layers.append(integrate(series, geometry, self._distance_range_mpc, shifts, tempering))
        return np.stack(layers)


def point_map(sky: tuple[float, float], distances_mpc: Array, weights: Array) -> SkyMap:
    """The map of a source whose position is known: one pixel of 3 square arcminutes."""
    tiling, holder = tiling_around(*sky)
    mean_mpc = weights @ distances_mpc
    variance = max(weights @ (distances_mpc - mean_mpc) ** 2, (1e-4 * mean_mpc) ** 2)
    ones = np.ones(len(tiling.index))
    probability = 1.0 * (np.arange(len(ones)) == holder)
    return sky_map_of(tiling, probability, mean_mpc * ones, variance * ones)


def sky_map_of(tiling: Tiling, probability: Array, mean_mpc: Array, variance: Array) -> SkyMap:
    density = probability / tiling.area_sr
    ranked = np.argsort(-density)
    enclosed, area_sr = (
        np.concatenate([[0], np.cumsum(values[ranked])]) for values in (probability, tiling.area_sr)
    )
    overall_mpc = probability @ mean_mpc
    # IGWN's distance ansatz, r^2 times a normal, cannot be wider than 0.577 of its mean.
    std_mpc = np.minimum(np.sqrt(variance), 0.55 * mean_mpc)
    by_uniq = np.argsort(tiling.uniq)
    mu_mpc, sigma_mpc, norm = moments_to_parameters(mean_mpc[by_uniq], std_mpc[by_uniq])
    return SkyMap(
        tiling.uniq[by_uniq],
        density[by_uniq],
        mu_mpc,
        sigma_mpc,
        norm,
        distance_mean_mpc=float(overall_mpc),
        distance_std_mpc=float(np.sqrt(probability @ (variance + (mean_mpc - overall_mpc) ** 2))),
        area_90_deg2=float(np.interp(0.9, enclosed, area_sr) * np.degrees(1) ** 2),
    )
