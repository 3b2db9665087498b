"""Add the detectors as the posterior aligns them, not as each one's own peak does.

A view is a wave's arrival times t_d and unit vector of complex amplitudes a_d. From one view the
likelihood is that of a single stream, ``sum_d conj(a_d) data_d(f) exp(2 pi i f t_d)``. To first
order the likelihood over all views is that of their posterior mean stream, which discounts
frequencies and detectors where the views disagree. Views are importance sampled here, each with a
chirp: times from the two loudest detectors' SNR series, and so a ring on the sky; a place on that
ring; and amplitudes from a Gaussian stand-in for the prior on orientation. This only steers.
"""

from typing import NamedTuple

import numpy as np

from ...core.compute.jax_setup import jax, jnp
from ...core.compute.kernels import kept, kernel, stage
from ...core.inference.intrinsic.binned import (
    Realised,
    basis_of,
    bin_starts,
    binned_weights,
    realise_all,
    snr_of,
)
from ...core.inference.intrinsic.refine import Refined
from ...core.inference.likelihood.coherent_sum import calibration_softening, unit_filters
from ...core.inference.likelihood.heterodyne import amplitude_at
from ...core.inference.likelihood.projection import pad_detectors
from ...core.inference.sampling.mixtures import Density
from ...core.inference.sampling.proposal import Problem
from ...core.strain.detectors import sidereal_angle, site
from ...core.units import Array, Numeric
from ...core.waveform import sin_cos, unit_phasor
from .table import log_ratio_prior

_N_CHIRPS, _VIEWS_PER_CHIRP, _KEPT_VIEWS = 64, 64, 128
_PARTS_PER_BIN = 8
"""So narrow that a delay across the Earth turns the phase little within one."""
_TIMES_S = np.linspace(-0.036, 0.036, 512)
_STEP_S = float(_TIMES_S[1] - _TIMES_S[0])
_ANCHOR_WINDOW_S = 0.003
_TEMPERING = 0.7
_WEAKER_HAND, _ITS_SHARE = np.array([0.03, 0.15, 0.5]), np.array([0.72, 0.2, 0.08])
"""One circular polarisation is weaker by ``tan(inclination / 2)^4``. These stand for the
inclinations of sources above a given SNR: roughly face-on to 50, to 70 and to 90 degrees."""
_IMPOSSIBLE = -30.0
"""The log weight of times that no direction explains. They are all that a bad clock leaves."""


class _Streams(NamedTuple):
    """The first axis is the detector, the loudest first. Absent ones are zero."""

    data: Numeric
    """Axes (detector, bin, part)."""
    parts_hz: Numeric
    positions_s: Numeric
    """From the loudest detector."""
    tensors: Numeric
    """Response tensors, times sensitivity."""


def realigned(problem: Problem, density: Density) -> Refined:
    """The reference's event with the mean stream. ``density`` is a first guess at the chirps."""
    full, event, snr = problem.full, problem.reference.event, problem.snr
    frequencies_hz, data, weights = unit_filters(full)
    shares = snr / np.linalg.norm(snr)
    starts = bin_starts(frequencies_hz, shares**2 @ weights)
    centres_hz, total = binned_weights(frequencies_hz, shares**2 @ weights, starts)
    softening = calibration_softening(problem.data, full.detectors, centres_hz, total, snr, shares)
    streams = _streams(problem, frequencies_hz, data, starts)
    points, log_density = density.draw(_N_CHIRPS, problem.rng)
    uniforms = problem.rng.random((3, _N_CHIRPS, _VIEWS_PER_CHIRP))
    bins = centres_hz, total, softening
    chirps = realise_all(event.binned, event.basis, points)
    found = _mean_stream(event, streams, bins, chirps, log_density, uniforms, _known(problem))
    return jax.device_get(found)


def with_data(event: Refined, data: Numeric) -> Refined:
    """The same reference and bins, with other data."""
    binned = event.binned._replace(data=data * jnp.exp(-1j * jnp.angle(data.sum())))
    return event._replace(binned=binned, basis=event.basis._replace(snr=snr_of(binned)))


def _streams(problem: Problem, frequencies_hz: Array, data: Array, starts: Array) -> _Streams:
    stops = np.append(starts[1:], len(frequencies_hz))
    edges = np.linspace(starts, stops, _PARTS_PER_BIN + 1, axis=1).round().astype(int)
    summed = np.diff(np.pad(np.cumsum(data, axis=1), ((0, 0), (1, 0)))[:, edges])
    middles = (edges[:, 1:] + edges[:, :-1] - 1) / 2
    parts_hz = np.interp(middles, np.arange(len(frequencies_hz)), frequencies_hz)

    nodes = problem.binning
    amplitude = amplitude_at(nodes.reference.intrinsic, nodes.frequencies_hz, problem.full.waveform)
    sensitivity = np.sqrt(nodes.weights @ amplitude**2)
    sites, order = [site(name) for name in nodes.detectors], np.argsort(-problem.snr)
    positions_s = np.array([each.position_s - sites[order[0]].position_s for each in sites])
    tensors = np.array([each.tensor for each in sites]) * sensitivity[:, None, None]

    by_detector = summed.astype(np.complex64), positions_s, tensors / sensitivity.max()
    summed, positions_s, tensors = (pad_detectors(each[order]) for each in by_detector)
    return _Streams(summed, parts_hz, positions_s, tensors)


def _known(problem: Problem) -> Array:
    """The Earth-fixed unit vector towards a given position; zero without one."""
    if problem.request.sky is None:
        return np.zeros(3)
    ra, dec = problem.request.sky
    longitude = ra - sidereal_angle(problem.reference.guess.merger_time_gps)
    return np.array([np.cos(dec) * np.cos(longitude), np.cos(dec) * np.sin(longitude), np.sin(dec)])


@kernel()
def _mean_stream(
    _: int,
    event: Refined,
    streams: _Streams,
    bins: tuple[Numeric, Numeric, Numeric],
    chirps: Realised,
    log_density: Numeric,
    uniforms: Numeric,
    known: Numeric,
) -> Refined:
    centres_hz, weights, softening = bins
    binned = event.binned._replace(frequencies_hz=centres_hz, weights=weights)
    basis = basis_of(binned)
    phases = binned.waveform.aligned_phase(kept(chirps.intrinsic), centres_hz)
    phases -= basis.reference_phase
    phases += 2 * np.pi * chirps.time_shift_s[:, None] * centres_hz
    turns = kept(unit_phasor(2 * np.pi * streams.parts_hz[..., None] * _TIMES_S))
    parts = (
        streams.data.T[part, ..., None] * turns[:, None, part] for part in range(_PARTS_PER_BIN)
    )
    by_bin: Numeric = kept(sum(parts))
    series = _filtered(kept(phases), by_bin)

    toward, samples, log_weights = _directions(series, streams.positions_s, uniforms, known)
    snr = jnp.take_along_axis(series, samples, axis=2)
    amplitudes, by_view = _amplitudes(snr, _patterns(streams.tensors, toward), event.basis.snr)
    by_chirp = chirps.log_jacobian + log_ratio_prior(chirps.intrinsic.mass_ratio) - log_density
    cumulative = jnp.cumsum(jax.nn.softmax((log_weights + by_view + by_chirp[:, None]).ravel()))
    chosen = jnp.searchsorted(cumulative, (np.arange(_KEPT_VIEWS) + 0.5) / _KEPT_VIEWS)
    chirp, view = jnp.unravel_index(chosen, log_weights.shape)

    amplitudes = amplitudes[chirp, :, view]
    amplitudes /= jnp.linalg.norm(amplitudes, axis=1, keepdims=True)
    heard = by_bin[:, np.arange(by_bin.shape[1]), samples[chirp, :, view]]
    each = jnp.sum(heard * amplitudes.conj(), axis=-1)
    mean = each @ jnp.exp(-1j * jnp.angle(each.sum(axis=0))) / _KEPT_VIEWS
    return with_data(
        event._replace(binned=binned, basis=basis), softening * mean.astype(jnp.complex128)
    )


@stage
def _filtered(phases: Numeric, by_bin: Numeric) -> Numeric:
    """SNR series (chirp, detector, time). XLA's real products are far faster than its complex."""
    sine, cosine = kept(sin_cos(phases))
    left = jnp.block([[cosine, -sine], [sine, cosine]])
    both = jnp.tensordot(left, kept(jnp.concatenate([by_bin.real, by_bin.imag])), 1)
    return jax.lax.complex(*jnp.split(both, 2))


@stage
def _directions(
    series: Numeric, positions_s: Numeric, uniforms: Numeric, known: Numeric
) -> tuple[Numeric, Numeric, Numeric]:
    """Unit vectors (chirp, view, 3), samples (chirp, detector, view), and ln(prior / proposal)."""
    baseline_s = jnp.linalg.norm(positions_s[1])
    first, by_first = _draw_times(series[:, 0], _ANCHOR_WINDOW_S, uniforms[0])
    second, by_second = _draw_times(series[:, 1], _ANCHOR_WINDOW_S + baseline_s, uniforms[1])
    cosine = (first - second) * _STEP_S / baseline_s
    log_weights = by_second + jnp.where(jnp.abs(cosine) > 1, _IMPOSSIBLE, 0)

    axis, cosine = positions_s[1] / baseline_s, jnp.clip(cosine, -1, 1)[..., None]
    around = jnp.real(unit_phasor(2 * np.pi * uniforms[2])[..., None] * _across(axis))
    toward = jnp.where(known.any(), known, cosine * axis + jnp.sqrt(1 - cosine**2) * around)
    delays = jnp.round(jnp.einsum("dx,cvx->cdv", positions_s, toward) / _STEP_S).astype(jnp.int32)
    samples = jnp.clip(first[:, None] - delays, 0, len(_TIMES_S) - 1)
    samples = samples.at[:, 1].set(jnp.where(known.any(), samples[:, 1], second))
    return toward, samples, by_first + jnp.where(known.any(), 0, log_weights)


@stage
def _draw_times(series: Numeric, window_s: Numeric, uniforms: Numeric) -> tuple[Numeric, Numeric]:
    """Samples of each chirp's series, and minus the log of their probabilities."""
    power = kept(jnp.where(np.abs(_TIMES_S) < window_s, series.real**2 + series.imag**2, 0))
    log_shares = kept(jnp.maximum(jax.nn.log_softmax(_TEMPERING * power / 2), 2 * _IMPOSSIBLE))
    cumulative = kept(jnp.cumsum(kept(jnp.exp(log_shares)), axis=1))
    marks = (uniforms * cumulative[:, -1:]).astype(cumulative.dtype)
    samples = jnp.minimum(jax.vmap(jnp.searchsorted)(cumulative, marks), len(_TIMES_S) - 1)
    return samples, -jnp.take_along_axis(log_shares, samples, axis=1)


@stage
def _patterns(tensors: Numeric, toward: Numeric) -> Numeric:
    """``F_plus + i F_cross`` at some polarisation angle: (chirp, detector, view)."""
    helix = kept(_across(toward))
    pairs = (helix[..., None] * helix[..., None, :]).astype(jnp.complex64)
    return jnp.einsum("dxy,cvxy->cdv", tensors.astype(jnp.complex64), pairs)


def _across(unit: Numeric) -> Numeric:
    """Two unit vectors at right angles to it and each other, as real and imaginary parts."""
    first = jnp.cross(unit, jnp.where(jnp.abs(unit[..., 2:]) < 0.9, np.eye(3)[2], np.eye(3)[0]))
    return (first + 1j * jnp.cross(unit, first)) / jnp.linalg.norm(first, axis=-1, keepdims=True)


@stage
def _amplitudes(snr: Numeric, patterns: Numeric, network_snr: Numeric) -> tuple[Numeric, Numeric]:
    """Each view's mean amplitudes, and its log likelihood over distance and orientation.

    The stronger circular polarisation has any amplitude, and the weaker a Gaussian one.
    """

    def dot(left: Numeric, right: Numeric) -> Numeric:
        return kept(jnp.sum(left.conj() * right, axis=-2, keepdims=True))

    size = jnp.sqrt(dot(patterns, patterns).real + 1e-12)
    strong = kept(jnp.stack([patterns, patterns.conj()]) * (1 / size))
    weak = kept(strong.conj() - dot(strong, strong.conj()) * strong)
    along, across = dot(strong, snr), dot(weak, snr)
    # Axes from here on: (inclination, hand, chirp, detector, view).
    variance = jnp.float32(network_snr**2 * _WEAKER_HAND**2 / 2).reshape(-1, 1, 1, 1, 1)
    widening = 1 + variance * dot(weak, weak).real
    power = (along * along.conj()).real + variance / widening * (across * across.conj()).real
    log_shares = np.log(_ITS_SHARE, dtype=np.float32).reshape(variance.shape)
    scores = kept(power / 2 - jnp.log(widening) + log_shares + 3 * jnp.log(size))
    total = kept(jax.nn.logsumexp(scores, axis=(0, 1)))
    shares = kept(jnp.exp(jnp.maximum(scores - total, _IMPOSSIBLE)))
    means = strong * along * sum(shares) + weak * across * sum(shares * variance / widening)
    return sum(means), total[:, 0]
