"""The proposal for sky, orientation and time, and the sky map that shares its tiling."""

import numpy as np

from ...sources.parameters import Intrinsic, lambda_tilde
from ...strain.detectors import sidereal_angle
from ...units import Array
from ..result import SkyMap
from ..sampling.weights import flattened, resample
from ..skymap.sky import TEMPERING, SkyPosterior
from . import orientation
from .series import N_CHIRPS, SeriesMaker

_CHIRPS_PER_MAP = 16
_CHIRPS_PER_EARLY_MAP = 12


class DirectionProposal:
    """Made from weighted chirps, whose SNR series say where and when the wave arrived.

    Most of the timing comes from high frequencies, where tides also act: in a weak signal each
    lambda_tilde finds its own noise peaks there. So with ``tidal`` set, chirps are grouped by it.
    """

    def __init__(
        self,
        maker: SeriesMaker,
        weighted: tuple[Intrinsic, Array, Array],
        tidal: bool,
        distance_range_mpc: tuple[float, float],
        known_sky: tuple[float, float] | None,
        rng: np.random.Generator,
    ) -> None:
        """``weighted`` holds the chirps, their time shifts and their log weights."""
        self._maker, self._tidal, self._rng = maker, tidal, rng
        self._known_sky = known_sky
        self._sidereal_angle = sidereal_angle(maker.reference_gps)
        chirps, time_shifts_s, log_weights = weighted
        chosen = self._typical(chirps, time_shifts_s, flattened(log_weights, 16), N_CHIRPS)
        overall = maker.means(*chosen, 1)
        self._by_group = maker.means(*chosen, orientation.N_GROUPS) if tidal else overall
        self._orientation = orientation.OrientationProposal(
            self._by_group, distance_range_mpc, TEMPERING
        )
        size = N_CHIRPS // len(self._by_group)
        self._edges = _tides(chosen[0])[size::size]
        if known_sky is None:
            self._sky = SkyPosterior(overall[0], self._sidereal_angle, distance_range_mpc)
            self._sky_proposals = self._sky.proposals(self._by_group)

    def draw(self, chirps: Intrinsic, time_shifts_s: Array) -> tuple[dict[str, Array], Array]:
        """Five more parameters for each chirp, and ln(prior / proposal) for them."""
        groups = np.searchsorted(self._edges, _tides(chirps))
        if self._known_sky is None:
            ra, dec, by_sky = self._sky.draw(self._sky_proposals, groups, self._rng)
        else:
            ra, dec, by_sky = (np.full(len(groups), value) for value in (*self._known_sky, 0.0))
        theta_jn, psi, geocentre_s, by_orientation = self._orientation.draw(
            groups, np.array([ra - self._sidereal_angle, dec]), self._rng
        )
        merger_gps = self._maker.reference_gps + (geocentre_s + time_shifts_s)
        drawn = {"ra": ra, "dec": dec, "theta_jn": theta_jn, "psi": psi, "geocent_time": merger_gps}
        return drawn, by_sky + by_orientation

    def sky_map(
        self, chirps: Intrinsic, time_shifts_s: Array, weights: Array, comoving_volume: bool
    ) -> SkyMap:
        """From the posterior's chirps. Not for a known position."""
        count = _CHIRPS_PER_MAP if self._tidal else _CHIRPS_PER_EARLY_MAP
        by_chirp = self._maker.each(*self._typical(chirps, time_shifts_s, weights, count))
        return self._sky.map(by_chirp, comoving_volume)

    def _typical(
        self, chirps: Intrinsic, time_shifts_s: Array, weights: Array, count: int
    ) -> tuple[Intrinsic, Array]:
        """Equally weighted chirps, evenly spread over lambda_tilde and in its order."""
        order = np.argsort(_tides(chirps))
        rows = order[resample(weights[order], count, self._rng)]
        return Intrinsic(*(column[rows] for column in chirps)), time_shifts_s[rows]


def _tides(chirps: Intrinsic) -> Array:
    return lambda_tilde(chirps.mass_ratio, chirps.lambda_1, chirps.lambda_2)
