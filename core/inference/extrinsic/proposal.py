"""The proposal for sky, orientation and time, and the sky map that shares its tiling."""

import numpy as np

from ...sources.parameters import Intrinsic, lambda_tilde
from ...strain.detectors import sidereal_angle
from ...units import Array
from ..intrinsic.groups import Groups
from ..result import SkyMap
from ..sampling.weights import flattened, resample
from ..skymap.sky import TEMPERING, SkyPosterior
from . import orientation
from .series import N_CHIRPS, SeriesMaker

_CHIRPS_PER_MAP = 16
_CHIRPS_PER_EARLY_MAP = 12
_LOUD_SNR = 20.0
"""Above it the chirps differ little, and half the groups do."""


class DirectionProposal:
    """Made from weighted chirps, whose SNR series say where and when the wave arrived.

    Given the chirps' ``signatures``, each of their `Groups` gets a proposal of its own.
    """

    def __init__(
        self,
        maker: SeriesMaker,
        weighted: tuple[Intrinsic, Array, Array],
        signatures: Array | None,
        distance_range_mpc: tuple[float, float],
        known_sky: tuple[float, float] | None,
        rng: np.random.Generator,
    ) -> None:
        """``weighted`` holds the chirps, their time shifts and their log weights."""
        self._maker, self._known_sky, self._rng = maker, known_sky, rng
        self._sidereal_angle = sidereal_angle(maker.reference_gps)
        chirps, time_shifts_s, log_weights = weighted
        weights, self._groups = flattened(log_weights, 16), None
        by_group = overall = maker.means(*self._typical(*weighted[:2], weights, N_CHIRPS), 1)
        if signatures is not None:
            snr = np.linalg.norm(np.abs(overall[0].snr).max(axis=1))
            count = orientation.N_GROUPS // (2 if snr > _LOUD_SNR else 1)
            self._groups = Groups(signatures, weights, count, rng)
            rows = self._groups.members(N_CHIRPS // count, rng)
            by_group = maker.means(*_rows_of(chirps, time_shifts_s, rows), count)
        self._orientation = orientation.OrientationProposal(by_group, distance_range_mpc, TEMPERING)
        if known_sky is None:
            self._sky = SkyPosterior(overall[0], self._sidereal_angle, distance_range_mpc)
            self._sky_proposals = self._sky.proposals(by_group)

    def draw(
        self, time_shifts_s: Array, signatures: Array | None = None
    ) -> tuple[dict[str, Array], Array]:
        """Five more parameters for each chirp, and ln(prior / proposal) for them."""
        groups = np.zeros(len(time_shifts_s), int)
        if self._groups is not None and signatures is not None:
            groups = self._groups.of(signatures)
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
        count = _CHIRPS_PER_EARLY_MAP if self._groups is None else _CHIRPS_PER_MAP
        by_chirp = self._maker.each(*self._typical(chirps, time_shifts_s, weights, count))
        return self._sky.map(by_chirp, comoving_volume)

    def _typical(
        self, chirps: Intrinsic, time_shifts_s: Array, weights: Array, count: int
    ) -> tuple[Intrinsic, Array]:
        """Equally weighted chirps, evenly spread over lambda_tilde and in its order."""
        order = np.argsort(lambda_tilde(chirps.mass_ratio, chirps.lambda_1, chirps.lambda_2))
        return _rows_of(chirps, time_shifts_s, order[resample(weights[order], count, self._rng)])


def _rows_of(chirps: Intrinsic, time_shifts_s: Array, rows: Array) -> tuple[Intrinsic, Array]:
    return Intrinsic(*(column[rows] for column in chirps)), time_shifts_s[rows]
