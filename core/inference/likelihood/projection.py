"""From a wave's two polarisations to what each detector records.

    h_d(f) = (F_plus h_plus(f) + F_cross h_cross(f)) exp(-2 pi i f delay_d)

The antenna pattern is kept as one complex number, ``F_plus + i F_cross``, which a polarisation
angle psi turns by ``exp(-2i psi)``. As the Earth turns, pattern and delay are trigonometric
polynomials of second degree in the angle turned, so their values at five angles give them exactly.
"""

from typing import NamedTuple

import numpy as np

from ...compute.jax_setup import jnp
from ...compute.kernels import kept, stage
from ...sources.parameters import Intrinsic
from ...strain.detectors import responses, site
from ...units import Array, Numeric
from ...waveform import unit_phasor
from ...waveform.chirp_time import time_to_merger_s

SIDEREAL_RATE_RAD_S = 7.292115855e-5
TURNED_RAD = 2 * np.pi * np.arange(5) / 5


class Sites(NamedTuple):
    """Detectors as a kernel takes them."""

    positions_s: Numeric
    tensors: Numeric


def pad_detectors(array: Array) -> Array:
    """Add silent detectors up to three, so that one, two and three share compiled kernels."""
    silent = np.zeros((max(0, 3 - len(array)), *array.shape[1:]), array.dtype)
    return np.concatenate([array, silent]) if len(silent) else array


def sites_of(detectors: tuple[str, ...]) -> Sites:
    sites = [site(name) for name in detectors]
    fields = [x.position_s for x in sites], [x.tensor for x in sites]
    return Sites(*(pad_detectors(np.array(field)) for field in fields))


@stage
def responses_of(
    sites: Sites, longitude: tuple[Numeric, Numeric], latitude: tuple[Numeric, Numeric]
) -> tuple[Numeric, Numeric, Numeric]:
    """`responses` within a kernel, from each angle's sine and cosine: F_plus, F_cross, delay."""
    (sin_lon, cos_lon), (sin_lat, cos_lat) = kept((longitude, latitude))
    toward = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat
    west, north = (sin_lon, -cos_lon), (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat)
    positions_s, tensors = (jnp.expand_dims(x, range(-sin_lon.ndim, 0)) for x in sites)

    def between(left: tuple[Numeric, ...], right: tuple[Numeric, ...]) -> Numeric:
        return sum(
            tensors[:, i, j] * (a * b) for i, a in enumerate(left) for j, b in enumerate(right)
        )

    delays_s = -sum(positions_s[:, i] * part for i, part in enumerate(toward))
    return between(west, west) - between(north, north), 2 * between(north, west), delays_s


def antenna_patterns(
    detectors: tuple[str, ...], longitude: Array, latitude: Array, psi: Array, turning: bool = False
) -> tuple[Array, Array]:
    """Patterns, and delays from the geocentre, with axes (detector, sample, angle).

    The longitude is that at merger. There are five angles if the Earth is ``turning``, else one.
    """
    angles = TURNED_RAD if turning else TURNED_RAD[:1]
    patterns, delays_s = responses(detectors, longitude[:, None] - angles, latitude[:, None])
    return patterns * np.exp(-2j * psi)[:, None], delays_s


def turning_basis(chirp: Intrinsic, frequencies_hz: Array) -> Array:
    """Weights of the five angles at the time that the chirp passes each frequency: (5, F)."""
    apart = -SIDEREAL_RATE_RAD_S * time_to_merger_s(frequencies_hz, chirp) - TURNED_RAD[:, None]
    return (1 + 2 * np.cos(apart) + 2 * np.cos(2 * apart)) / 5


def aligned_polarisations(cos_iota: Array) -> tuple[Array, Array]:
    """Plus and cross of a binary that does not precess, relative to its face-on amplitude."""
    return (1 + cos_iota**2) / 2, -1j * cos_iota


def projected(patterns: Numeric, plus: Numeric, cross: Numeric) -> Numeric:
    return patterns.real * plus + patterns.imag * cross


def recorded(
    phase: Numeric,
    plus: Numeric,
    cross: Numeric,
    pattern: Numeric,
    lag_s: Numeric,
    frequencies_hz: Numeric,
    turning: Numeric = None,
) -> tuple[Numeric, Numeric]:
    """One detector's signal as two factors, a slow one and a unit phasor. For use in kernels.

    ``phase`` is the carrier's, less the reference's. ``pattern`` and ``lag_s`` have axes
    (sample, angle), and ``turning`` is the `turning_basis` if there are five angles.
    """

    def over_band(values: Numeric) -> Numeric:
        return values if turning is None else values @ turning.astype(values.dtype)

    slow = over_band(pattern.real) * plus + over_band(pattern.imag) * cross
    return slow, unit_phasor(-phase - 2 * np.pi * over_band(lag_s) * frequencies_hz)
