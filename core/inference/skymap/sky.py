"""The sky posterior, as a proposal to draw from and as the published three-dimensional map.

In each direction it is the likelihood of the SNR series, marginalised over time, orientation,
phase and distance, as in BAYESTAR (Singer and Price, arXiv:1508.03634). Unlike there it is also
averaged over chirps from the posterior, so it needs no tempering to be calibrated.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from ...sources.cosmology import log_comoving_weight
from ...units import Array
from ..extrinsic.orientation import integrate
from ..extrinsic.series import SnrSeries
from ..result import SkyMap
from ..sampling.weights import normalised
from .distance_layers import distance_layers
from .pixels import Tiling, refined_tiling, tiling_around

TEMPERING = 0.9
"""Widens the proposal to cover chirps other than those it was computed from."""

_BROAD_SHARE = 0.05
_OWN_SHARE = 0.8
_FAINT_PROBABILITY = 1e-3


class SkyPosterior:
    def __init__(
        self, series: SnrSeries, sidereal_angle: float, distance_range_mpc: tuple[float, float]
    ) -> None:
        self._sidereal_angle = sidereal_angle
        self._distance_range_mpc = distance_range_mpc
        self.tiling, self._log_density = refined_tiling(
            lambda ra, dec: self._integrate([series], np.array([ra, dec]), TEMPERING)[0, 0]
        )
        self._log_area = np.log(self.tiling.area_sr)
        self._probability = normalised(self._log_density + self._log_area)
        by_size = np.argsort(self._probability)
        self._faint = np.zeros(len(by_size), bool)
        self._faint[by_size[np.cumsum(self._probability[by_size]) < _FAINT_PROBABILITY]] = True
        self._centres = np.array(self.tiling.positions())

    def proposals(self, by_group: Sequence[SnrSeries]) -> list[Array]:
        """Each pixel's probability for each group of chirps."""
        broad = normalised(0.4 * self._log_density + self._log_area)
        overall = (1 - _BROAD_SHARE) * self._probability + _BROAD_SHARE * broad
        repeats, bright = _lattices_per_group(by_group), ~self._faint
        layers = self._integrate([*by_group] * repeats, self._centres[:, bright], TEMPERING)
        by_lattice = softmax(layers[:, 0] + self._log_area[bright], axis=1)
        own = np.tile(self._probability, (len(by_group), 1))
        own[:, bright] = by_lattice.reshape(repeats, len(by_group), -1).mean(axis=0)
        return list(_OWN_SHARE * own / own.sum(axis=1, keepdims=True) + (1 - _OWN_SHARE) * overall)

    def draw(self, proposals: Sequence[Array], groups: Array, rng: np.random.Generator) -> Array:
        """Right ascension, declination, and ln(prior / its group's proposal): (3, count)."""
        chosen, probability = np.empty(len(groups), int), np.empty(len(groups))
        uniforms = rng.random(len(groups))
        by_uniform = np.argsort(uniforms)  # sorted numbers are found several times faster
        for group, proposal in enumerate(proposals):
            own, cumulative = by_uniform[groups[by_uniform] == group], np.cumsum(proposal)
            chosen[own] = np.searchsorted(cumulative / cumulative[-1], uniforms[own], side="right")
            probability[own] = proposal[chosen[own]]
        pixels = self.tiling[chosen]
        ra, dec = pixels.positions(*rng.random((2, len(groups))))
        return np.stack([ra, dec, np.log(pixels.area_sr / (4 * np.pi * probability))])

    def map(self, by_chirp: Sequence[SnrSeries], comoving_volume: bool) -> SkyMap:
        """The mean of the maps given each of some chirps drawn from the posterior."""
        log_density, mean_mpc, mean_square = self._mean_layers(by_chirp)
        variance = np.maximum(mean_square - mean_mpc**2, (1e-4 * mean_mpc) ** 2)
        if comoving_volume:
            # The weight is so smooth that its value and slope at the mean describe it.
            log_weight = log_comoving_weight(mean_mpc)
            log_density += log_weight
            mean_mpc = mean_mpc + variance * (log_comoving_weight(mean_mpc + 1) - log_weight)
        return sky_map_of(self.tiling, normalised(log_density + self._log_area), mean_mpc, variance)

    def _mean_layers(self, by_chirp: Sequence[SnrSeries]) -> Array:
        """Log density and the two distance moments, with axes (layer, pixel)."""
        faint, mean = self._faint, np.empty((3, len(self._faint)))
        layers = self._integrate(by_chirp, self._centres[:, ~faint], 1.0)
        totals = logsumexp(layers[:, 0] + self._log_area[~faint], axis=1)
        layers[:, 0] -= totals[:, None]
        mean[0, ~faint] = logsumexp(layers[:, 0], axis=0) - np.log(len(layers))
        mean[1:, ~faint] = np.sum(softmax(layers[:, :1], axis=0) * layers[:, 1:], axis=0)
        if faint.any():
            # Far outside the posterior one chirp's values are as good as the mean.
            middle = len(by_chirp) // 2
            mean[:, faint] = self._integrate([by_chirp[middle]], self._centres[:, faint], 1.0)[0]
            mean[0, faint] -= totals[middle]
        return mean

    def _integrate(
        self, by_chirp: Sequence[SnrSeries], positions: Array, tempering: float
    ) -> Array:
        earth_fixed = positions - np.array([[self._sidereal_angle], [0]])
        return integrate(by_chirp, earth_fixed, self._distance_range_mpc, tempering)


def _lattices_per_group(by_group: Sequence[SnrSeries]) -> int:
    """A lone group can afford a smoother proposal."""
    return 4 if len(by_group) == 1 else 1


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
    by_uniq = np.argsort(tiling.uniq)
    mu_mpc, sigma_mpc, norm = distance_layers(mean_mpc[by_uniq], np.sqrt(variance[by_uniq]))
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
