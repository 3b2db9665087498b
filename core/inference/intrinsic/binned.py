"""The detectors added coherently into a few bins, and the non-precessing likelihood on them.

A chirp whose phase differs by dphi from the reference's has ``SNR = |sum(data * exp(i dphi))|``.
A point here has ``N_COORDINATES``: first the offset along the best-measured change of the phase,
in units of 1 / SNR, which fixes the chirp mass; then the five of `coordinates`. Time and constant
phase are taken out. This model only steers proposals; it never enters a weight.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...compute.jax_setup import jax, jnp
from ...compute.kernels import calls_of, gathered, kept, kernel, over_chunks
from ...sources.parameters import Intrinsic, component_masses
from ...sources.priors import Prior
from ...units import Array, Numeric
from ...waveform import Waveform, sin_cos, unit_phasor
from ..result import Request
from .coordinates import N_SHAPE, Ranges, intrinsic_at

N_BINS = 64
N_COORDINATES = 1 + N_SHAPE

_TIDAL_KNEE_HZ = 300.0
_STRETCH_STEP = 1e-5
_MIN_SNR = 5.0
_SIGNATURE_STRIDE = 4
"""A chirp's signature is its phase in every so-manyth bin."""
_TIME_STEPS = np.arange(-11.5, 12) * 1.25
"""In units of the timing error."""


class BinnedData(NamedTuple):
    """``sum(data)`` is the reference's complex SNR; ``weights`` are the bins' shares of SNR^2."""

    frequencies_hz: Numeric
    weights: Numeric
    data: Numeric
    reference: Intrinsic
    ranges: Ranges
    waveform: Waveform


class Basis(NamedTuple):
    """How the phase is split into a time shift, a change of chirp mass, and the rest.

    Chirp mass changes by a ``stretch`` of its power -5/3, in which the phase is nearly linear.
    """

    reference_phase: Numeric
    centred_hz: Numeric
    bandwidth_hz: Numeric
    snr: Numeric
    time_of: Numeric
    """Dotted with a phase, its delay in seconds."""
    stretch_of: Numeric
    """Dotted with a phase, the stretch that resembles it most."""
    curve: Numeric
    """Phase per unit stretch, less its delay."""
    curve_delay_s: Numeric
    curve_rms: Numeric


class Placed(NamedTuple):
    """Chirps that follow the reference's track as closely as their shapes allow."""

    intrinsic: Intrinsic
    stretch: Numeric
    time_shift_s: Numeric
    residual_phase: Numeric


def bin_starts(frequencies_hz: Array, weights: Array) -> Array:
    """Indices that split a band into ``N_BINS``: by SNR, and finer towards both ends."""
    scales = np.cumsum(weights.clip(min=0)), -(frequencies_hz**-0.5), frequencies_hz
    position = np.mean([(scale - scale[0]) / (scale[-1] - scale[0]) for scale in scales], axis=0)
    order = np.arange(N_BINS)
    starts = np.searchsorted(position, order / N_BINS)
    # No bin may be empty.
    return np.maximum.accumulate(starts - order).clip(max=len(position) - N_BINS) + order


def binned_weights(frequencies_hz: Array, weights: Array, starts: Array) -> tuple[Array, Array]:
    """Each bin's mean frequency, and its share of the weight."""
    positive = weights.clip(min=1e-9 * weights.max())
    sums = np.add.reduceat(positive, starts)
    return np.add.reduceat(positive * frequencies_hz, starts) / sums, sums / sums.sum()


def steadiness(frequencies_hz: Numeric) -> Numeric:
    """Tides can wind the phase by many turns at high frequency, which must not drag a fit."""
    return 1 / (1 + (frequencies_hz / _TIDAL_KNEE_HZ) ** 4)


def snr_of(binned: BinnedData) -> Numeric:
    """The scale of the coordinates, and all that a `Basis` takes from the data."""
    return jnp.maximum(jnp.abs(binned.data.sum()), _MIN_SNR)


def basis_of(binned: BinnedData) -> Basis:
    stretches = np.array([0.0, _STRETCH_STEP])
    pair = Intrinsic(*(jnp.broadcast_to(value, (2,)) for value in binned.reference))
    pair = pair._replace(chirp_mass=pair.chirp_mass * (1 + stretches) ** -0.6)
    reference_phase, stretched = binned.waveform.aligned_phase(pair, binned.frequencies_hz)
    slope = (stretched - reference_phase) / _STRETCH_STEP

    steady = binned.weights * steadiness(binned.frequencies_hz)
    steady /= steady.sum()
    centred_hz = binned.frequencies_hz - steady @ binned.frequencies_hz
    time_of = steady * centred_hz / (2 * np.pi * steady @ centred_hz**2)
    curve = slope - steady @ slope - 2 * np.pi * centred_hz * (time_of @ slope)

    true_centred_hz = binned.frequencies_hz - binned.weights @ binned.frequencies_hz
    variance_hz2 = binned.weights @ true_centred_hz**2
    curve_variance = (
        binned.weights @ curve**2
        - (binned.weights @ curve) ** 2
        - (binned.weights @ (curve * true_centred_hz)) ** 2 / variance_hz2
    )
    return Basis(
        reference_phase,
        centred_hz,
        jnp.sqrt(variance_hz2),
        snr_of(binned),
        time_of,
        steady * curve / (steady @ curve**2),
        curve,
        time_of @ slope,
        jnp.sqrt(curve_variance),
    )


def place(
    binned: BinnedData, basis: Basis, shape: Numeric, offset_rad: Numeric, lambdas: Numeric = None
) -> Placed:
    """Solve for the chirp mass and time of each shape, then move ``offset_rad`` along the curve.

    ``lambdas``, if given, are the two stars' tides in place of those that the shape implies.
    """
    intrinsic = intrinsic_at(shape, binned.reference.chirp_mass, binned.ranges)
    if lambdas is not None:
        intrinsic = intrinsic._replace(lambda_1=lambdas[0], lambda_2=lambdas[1])
    phase = binned.waveform.aligned_phase(kept(intrinsic), binned.frequencies_hz)
    change = phase - basis.reference_phase
    stretch = offset_rad / basis.curve_rms - change @ basis.stretch_of
    delay_s = change @ basis.time_of
    residual = (
        change
        + stretch[..., None] * basis.curve
        - 2 * np.pi * delay_s[..., None] * basis.centred_hz
    )
    chirp_mass = intrinsic.chirp_mass * jnp.maximum(1 + stretch, 1e-3) ** -0.6
    return Placed(
        intrinsic._replace(chirp_mass=chirp_mass),
        stretch,
        -delay_s - stretch * basis.curve_delay_s,
        residual,
    )


def snr_squared(binned: BinnedData, residual_phase: Numeric, extra_phase: Numeric) -> Numeric:
    """|SNR|^2 for each row of ``residual_phase`` plus each row of ``extra_phase``."""
    turns = residual_phase * (0.5 / np.pi)
    sine, cosine = kept(sin_cos(kept(jnp.float32(2 * np.pi * (turns - jnp.floor(turns + 0.5))))))
    right = kept(unit_phasor(extra_phase) * binned.data.astype(jnp.complex64)).T
    # As real products: XLA's complex ones are several times slower on a CPU.
    both = cosine @ jnp.hstack([right.real, right.imag]) + sine @ jnp.hstack(
        [-right.imag, right.real]
    )
    real, imaginary = jnp.split(both, 2, axis=-1)
    return real**2 + imaginary**2


def log_marginal(power: Numeric) -> Numeric:
    """Log likelihood of |SNR|^2 with distance and phase marginalised, up to a constant.

    For sources uniform in volume that is ``exp(|SNR|^2 / 2) / |SNR|^5``; the floor keeps it finite.
    """
    return power / 2 - 2.5 * jnp.log(jnp.maximum(power - 5, 11))


class Realised(NamedTuple):
    intrinsic: Intrinsic
    time_shift_s: Numeric
    """Where the data put this chirp's merger, after the reference's."""
    log_likelihood: Numeric
    log_jacobian: Numeric
    """Of (chirp mass, mass ratio) against the coordinates, with the other four's prior."""
    signature: Numeric
    """Axes (component, chirp). The squared distance between two chirps' is the mean square
    difference of their SNR series, plus that of their slopes in time."""


@jax.jit
def realise(binned: BinnedData, basis: Basis, points: Numeric, lambdas: Numeric = None) -> Realised:
    """Turn points, of shape (n, ``N_COORDINATES``), into chirps and score them."""
    placed = place(binned, basis, points[:, 1:], points[:, 0] / basis.snr, lambdas)
    lags_s = _TIME_STEPS / (2 * np.pi * basis.bandwidth_hz * basis.snr)
    by_time = log_marginal(
        snr_squared(binned, placed.residual_phase, 2 * np.pi * jnp.outer(lags_s, basis.centred_hz))
    )
    peak = by_time.max(axis=-1)
    relative = jnp.exp(by_time - peak[:, None])
    total = relative.sum(axis=-1)
    chirp_mass_per_offset = (
        0.6 * placed.intrinsic.chirp_mass / (1 + placed.stretch) / (basis.snr * basis.curve_rms)
    )
    ratio_span = binned.ranges.max_mass_ratio - binned.ranges.min_mass_ratio
    log_normal = -jnp.sum(points[:, 1:] ** 2 + np.log(2 * np.pi), axis=-1) / 2
    lag_s = relative @ lags_s.astype(jnp.float32) / total
    return Realised(
        placed.intrinsic,
        placed.time_shift_s + lag_s,
        peak + jnp.log(total),
        jnp.log(jnp.abs(chirp_mass_per_offset) * ratio_span) + log_normal,
        _signature(binned, basis, placed.residual_phase, lag_s),
    )


def _signature(
    binned: BinnedData, basis: Basis, residual_phase: Numeric, lag_s: Numeric
) -> Numeric:
    some = slice(_SIGNATURE_STRIDE // 2, None, _SIGNATURE_STRIDE)
    weights, centred_hz = (
        binned.weights.reshape(-1, _SIGNATURE_STRIDE).sum(1),
        basis.centred_hz[some],
    )
    phase = residual_phase[:, some] + 2 * np.pi * lag_s[:, None] * centred_hz
    sine, cosine = kept(sin_cos(kept(phase)))
    # Turned to a mean phase of zero.
    real, imaginary = (each @ weights.astype(jnp.float32)[:, None] for each in (cosine, sine))
    parts = jnp.hstack([cosine * real + sine * imaginary, sine * real - cosine * imaginary])
    scale = jnp.sqrt(weights * (1 + (centred_hz / basis.bandwidth_hz) ** 2)).astype(jnp.float32)
    return (parts * jnp.tile(scale, 2) / jnp.sqrt(real**2 + imaginary**2 + 1e-12)).T


def realise_all(
    binned: BinnedData, basis: Basis, points: Array, lambdas: Array | None = None
) -> Realised:
    """`realise` for any number of points, as host arrays."""
    rows = [points.T] if lambdas is None else [points.T, lambdas]
    return gathered([_realise(binned, basis, *call) for call in calls_of(*rows)], len(points))


@kernel(cpu_chunk=512)
def _realise(
    chunk: int, binned: BinnedData, basis: Basis, count: Numeric, *rows: Numeric
) -> Realised:
    def in_chunk(points: Numeric, lambdas: Numeric = None) -> Realised:
        return realise(binned, basis, points.T, lambdas)

    return over_chunks(in_chunk, chunk, count, *rows)


def rough_tides(binned: BinnedData, ratio_coordinate: Array, request: Request) -> Array | None:
    """The two stars' tides under the request's equation of state, if it has one."""
    if request.tides is None:
        return None
    low, high, *_ = binned.ranges
    ratio = low + (high - low) * ndtr(ratio_coordinate)
    masses = np.array(component_masses(binned.reference.chirp_mass, ratio))
    return request.tides.equation_of_state.deformability(
        masses / (1 + request.tides.typical_redshift)
    )


def log_prior(prior: Prior, realised: Realised) -> Array:
    """The prior's density in the coordinates."""
    masses = np.asarray(realised.intrinsic.chirp_mass), np.asarray(realised.intrinsic.mass_ratio)
    return prior.log_mass_density(*masses) + np.asarray(realised.log_jacobian)
