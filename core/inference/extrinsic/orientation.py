"""Integrate over, or draw, arrival time, inclination and polarisation at given sky positions.

Each position gets a small lattice of trials, scored by the non-precessing likelihood with
distance and phase integrated out. The mean score is the sky posterior there. One trial chosen in
proportion to its score, and carrying that mean, is a properly weighted and independent draw
(nested importance sampling, Naesseth et al., arXiv:1502.02536).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...detectors import response
from ...jax_setup import jax, jnp
from ...units import Array, Numeric
from ..likelihood import pad_detectors
from .series import SnrSeries
from .trials import N_TIMES, Trials, trials_at

_CHUNK = 512
_MIN_SECOND_RESPONSE = 3e-3


class Geometry(NamedTuple):
    """The network as seen from each position. The last axis of every field is the position."""

    directions: Numeric
    """Unit vectors over the detectors for the two polarisations: (2, detector, n)."""
    responses_mpc: Numeric
    """The network's sensitivity to each, the stronger first: (2, n)."""
    delays_s: Numeric
    """After the anchor detector: (detector, n)."""
    frame_angle: Numeric
    anchor_delay_s: Numeric


class Orientation(NamedTuple):
    theta_jn: Array
    psi: Array
    geocentre_s: Array
    """Merger time, from the reference's."""
    log_weight: Array
    """ln(prior / proposal), for a prior of one merger a second."""


def geometry_of(series: SnrSeries, longitude: Array, latitude: Array) -> Geometry:
    patterns, delays_s = np.stack(
        [response(detector, longitude, latitude) for detector in series.detectors], axis=1
    )
    patterns *= series.sensitivity_mpc[:, None]
    angle = np.angle(np.sum(patterns**2, axis=0)) / 2
    rotated = pad_detectors(patterns * np.exp(-1j * angle))
    parts = np.stack([rotated.real, rotated.imag])
    responses_mpc = np.linalg.norm(parts, axis=1)
    responses_mpc[1] = np.maximum(responses_mpc[1], _MIN_SECOND_RESPONSE * responses_mpc[0])
    anchor_delay_s = delays_s[series.anchor].real
    return Geometry(
        np.float32(parts / responses_mpc[:, None]),
        np.float32(responses_mpc),
        np.float32(pad_detectors(delays_s.real - anchor_delay_s)),
        angle / 2,
        anchor_delay_s,
    )


def integrate(
    series: SnrSeries,
    geometry: Geometry,
    distance_range_mpc: tuple[float, float],
    shifts: Array,
    tempering: float = 1.0,
) -> Array:
    """Log sky density up to a constant, and the mean of distance and of its square: (3, n).

    All positions share the lattice, offset by the three ``shifts``, so the map comes out smooth.
    """
    return _run(_integrate, series, geometry, distance_range_mpc, shifts[:, None], tempering)


def draw(
    series: SnrSeries,
    geometry: Geometry,
    distance_range_mpc: tuple[float, float],
    tempering: float,
    rng: np.random.Generator,
) -> Orientation:
    count = len(geometry.frame_angle)
    uniforms = rng.random((4, count))
    cos_iota, four_psi, arrival_s, log_weight = _run(
        _choose, series, geometry, distance_range_mpc, uniforms, tempering
    )
    # A quarter turn only flips the sign of the wave, which the phase then absorbs.
    psi = four_psi / 4 + geometry.frame_angle + np.pi / 2 * rng.integers(2, size=count)
    return Orientation(
        np.arccos(cos_iota.clip(-1, 1)),
        psi % np.pi,
        arrival_s - geometry.anchor_delay_s,
        log_weight,
    )


def _run(
    reduce: Callable[..., Numeric],
    series: SnrSeries,
    geometry: Geometry,
    distance_range_mpc: tuple[float, float],
    uniforms: Array,
    tempering: float,
) -> Array:
    count = len(geometry.frame_angle)
    arrivals = series.arrival_times((np.arange(N_TIMES)[:, None] + uniforms[0]) / N_TIMES)
    # Not put on the device first: for arrays this small, that costs more than passing them.
    constants = (
        np.complex64(pad_detectors(series.snr)),
        np.array([series.times_s[0], series.times_s[1] - series.times_s[0]], np.float32),
        np.array([*distance_range_mpc, tempering], np.float32),
    )
    by_position = *geometry[:3], *np.array(arrivals, np.float32), uniforms[1:].astype(np.float32)
    chunks = zip(*(_in_chunks(array, -(-count // _CHUNK)) for array in by_position), strict=True)
    results = [reduce(trials_at(*constants, *chunk), chunk[-1]) for chunk in chunks]
    return np.concatenate(results, axis=-1, dtype=float)[:, :count]


def _in_chunks(array: Array, count: int) -> list[Array]:
    """Along the last axis. The last chunk is filled up, and a single value serves all."""
    starts = range(0, array.shape[-1], _CHUNK)
    chunks = [np.ascontiguousarray(array[..., start : start + _CHUNK]) for start in starts]
    chunks[-1] = chunks[-1].take(np.arange(_CHUNK), axis=-1, mode="clip")
    return chunks * (count // len(chunks))


def _scores(kinds: list[Trials]) -> tuple[Numeric, Numeric]:
    """All trials' scores, with axes (trial, position), and the log of their unit."""
    exponent, factor = _flat(kinds, "exponent"), _flat(kinds, "factor")
    log_scale = exponent.max(axis=0)
    # The floor keeps every trial possible, and the total above zero, in single precision.
    return jnp.exp(jnp.maximum(exponent - log_scale, -30)) * factor, log_scale


def _flat(kinds: list[Trials], name: str) -> Numeric:
    shape = kinds[0].exponent.shape
    parts = [jnp.broadcast_to(getattr(kind, name), shape).reshape(-1, _CHUNK) for kind in kinds]
    return jnp.concatenate(parts)


@jax.jit
def _integrate(kinds: list[Trials], _: Numeric) -> Numeric:
    score, log_scale = _scores(kinds)
    total = score.sum(axis=0)
    means = [jnp.sum(score * _flat(kinds, name), axis=0) for name in ("distance", "distance2")]
    return jnp.stack([log_scale + jnp.log(total), means[0] / total, means[1] / total])


@jax.jit
def _choose(kinds: list[Trials], uniforms: Numeric) -> Numeric:
    score, _ = _scores(kinds)
    cumulative = np.tri(len(score), dtype=np.float32) @ score
    threshold = jnp.maximum(uniforms[2], 1e-7) * cumulative[-1]
    chosen = jnp.sum(cumulative < threshold, axis=0, keepdims=True, dtype=jnp.int32)

    def pick(name: str) -> Numeric:
        return jnp.take_along_axis(_flat(kinds, name), chosen, axis=0)[0]

    mean_over_own = cumulative[-1] / len(score) / jnp.take_along_axis(score, chosen, axis=0)[0]
    log_weight = jnp.log(mean_over_own * pick("prior_over_proposal"))
    four_psi = jnp.arctan2(pick("stokes_u"), pick("stokes_q"))
    return jnp.stack([pick("cos_iota"), four_psi, pick("arrival_s"), log_weight])
