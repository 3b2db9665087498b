"""Coordinates for the masses, spins and tides of a precessing binary that follows a known track.

The data fix two combinations far better than the rest, and which values they take depends on which
of the five harmonics is the chirp that was heard. Harmonic k has the phase ``phase + k alpha``. So
for each point the chirp mass and the heavier body's aligned spin are solved for, by Newton steps,
such that harmonic ``h`` lies on the track. The posterior is then nearly flat sheets at h = 0, 1, 2.

A point holds h, the spin's offset from that solution in units of its error, and six coordinates
with the range of a unit normal: mass ratio, the heavier body's in-plane spin, the lighter body's
aligned and in-plane spin, and the two of the tides.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...compute.jax_setup import jax, jnp
from ...compute.kernels import calls_of, gathered, kept, kernel, over_chunks
from ...sources.parameters import Binary
from ...sources.priors import Prior
from ...units import Array, Numeric
from ...waveform import Waveform
from ..intrinsic.binned import steadiness
from ..intrinsic.coordinates import Ranges, aligned_spin, quantile_of, ranges_near, tides_at
from ..likelihood.heterodyne import phase_at
from ..likelihood.reference import Reference

N_COORDINATES, IN_PLANE_SPIN = 8, 3
_N_BINS = 16
_STEPS = np.array([[0, 0], [1e-6, 0], [0, 1e-5]])
"""In the stretch of the chirp mass and in the spin, for finite differences."""


class Track(NamedTuple):
    """The reference chirp in a few bins."""

    frequencies_hz: Numeric
    weights: Numeric
    phase: Numeric
    chirp_mass: Numeric
    snr: Numeric
    ranges: Ranges


class Placed(NamedTuple):
    """One entry for each point."""

    binary: Binary
    """With no viewing angles yet."""
    time_shift_s: Numeric
    """Of the merger, if the harmonic is to arrive with the reference."""
    mean_alpha: Numeric
    log_jacobian: Numeric
    """Of (chirp mass, aligned spin) against the first two coordinates."""
    harmonic_error: Numeric
    """The width of the posterior in h, roughly."""


def track_of(reference: Reference, prior: Prior) -> Track:
    event = reference.event
    binned, chirp_mass = event.binned, float(event.binned.reference.chirp_mass)
    weights = binned.weights.reshape(_N_BINS, -1)
    frequencies_hz = np.average(binned.frequencies_hz.reshape(_N_BINS, -1), 1, weights)
    steady = weights.sum(axis=1) * steadiness(frequencies_hz)
    return Track(
        frequencies_hz,
        steady / steady.sum(),
        phase_at(binned.reference, frequencies_hz, binned.waveform),
        np.float64(chirp_mass),
        np.float64(event.basis.snr),
        ranges_near(prior, chirp_mass, reference.mass_margin),
    )


def place(waveform: Waveform, track: Track, points: Array) -> Placed:
    """``points`` has axes (point, coordinate)."""
    return gathered([_place(waveform, track, *call) for call in calls_of(points.T)], len(points))


def psi_offset(waveform: Waveform, binary: Binary) -> Array:
    """`Waveform.psi_offset` for any number of binaries."""
    columns = np.array(binary)
    return gathered([_psi_offset(waveform, *call) for call in calls_of(columns)], columns.shape[1])


@kernel(cpu_chunk=512)
def _psi_offset(chunk: int, waveform: Waveform, count: Numeric, columns: Numeric) -> Numeric:
    return over_chunks(lambda some: waveform.psi_offset(Binary(*some)), chunk, count, columns)


@kernel(cpu_chunk=256)
def _place(chunk: int, waveform: Waveform, track: Track, count: Numeric, rows: Numeric) -> Placed:
    return over_chunks(lambda some: _solved(waveform, track, some.T), chunk, count, rows)


def _solved(waveform: Waveform, track: Track, points: Numeric) -> Placed:
    harmonic, spin_offset = points[:, 0], points[:, 1]
    weights, ranges = track.weights, track.ranges
    centred_hz = track.frequencies_hz - weights @ track.frequencies_hz
    delay_of = weights * centred_hz / (2 * np.pi * weights @ centred_hz**2)
    ratio, in_plane, rest = kept(_given(points, ranges))

    def binary_at(stretch: Numeric, spin: Numeric) -> Binary:
        chirp_mass = track.chirp_mass * jnp.maximum(1 + stretch, 0.1) ** -0.6
        spin = jnp.clip(spin, -0.9, 0.9)
        size, tilt = jnp.sqrt(spin**2 + in_plane**2), jnp.arctan2(in_plane, spin)
        a_2, tilt_2, lambda_1, lambda_2 = rest
        return Binary(
            chirp_mass, ratio, size, a_2, tilt, tilt_2, 0.0, 0.0, lambda_1, lambda_2, 0.0, 0.0
        )

    def dot(first: Numeric, second: Numeric) -> Numeric:
        return (first * second) @ weights

    def curved(phase: Numeric) -> Numeric:
        delayed = 2 * np.pi * (phase @ delay_of)[..., None] * centred_hz
        return phase - (phase @ weights)[..., None] - delayed

    def step(state: Numeric, stage: Numeric) -> tuple[Numeric, Numeric]:
        """Twice for the spin; then twice for the chirp mass, afresh and with the spin fixed."""
        stretch, spin = state
        nudged = binary_at(stretch + _STEPS[:, :1], spin + _STEPS[:, 1:])
        phase, _, _, alpha = waveform.harmonics(kept(nudged), track.frequencies_hz)
        phase, alpha = kept((phase, alpha))
        miss, alpha = phase[0] - track.phase, alpha[0]
        slope = (phase[1] - phase[0]) / _STEPS[1, 0]
        by_mass, by_spin = curved(slope), curved(phase[2] - phase[0]) / _STEPS[2, 1]
        norm = dot(by_mass, by_mass)
        mass_per_spin, mass_per_harmonic = (-dot(by_mass, x) / norm for x in (by_spin, alpha))
        across = by_spin + mass_per_spin[:, None] * by_mass
        # The prior keeps the solution near zero where the data say little.
        stiffness = (2 / ranges.max_spin) ** 2
        precision = track.snr**2 * dot(across, across) + stiffness
        pull = track.snr**2 * dot(across, miss + harmonic[:, None] * alpha) + stiffness * spin
        change = jnp.where(stage < 2, jnp.clip(-pull / precision, -1, 1), 0)
        moved = stretch - dot(by_mass, miss) / norm + change * mass_per_spin
        spin_error = precision**-0.5
        spin += change + (stage == 1) * spin_offset * spin_error
        found = moved + harmonic * mass_per_harmonic
        whole = miss + harmonic[:, None] * alpha + (found - stretch)[:, None] * slope
        facts = found, spin_error, mass_per_harmonic, -whole @ delay_of, alpha @ weights, norm
        # The last two steps must not know of h, or the Jacobian would not be this simple.
        return jnp.stack([jnp.where(stage == 1, 0, moved), spin]), jnp.stack(facts)

    (_, spin), history = jax.lax.scan(step, jnp.zeros((2, len(points))), np.arange(4))
    stretch, _, mass_per_harmonic, time_shift_s, mean_alpha, norm = history[-1]
    binary = Binary(*jnp.broadcast_arrays(*binary_at(stretch, spin)))
    per_harmonic = 0.6 * binary.chirp_mass / (1 + stretch) * mass_per_harmonic
    log_jacobian = jnp.log(jnp.abs(per_harmonic) * history[1, 1])
    error = 1 / (track.snr * jnp.sqrt(norm) * jnp.abs(mass_per_harmonic))
    return Placed(binary, time_shift_s, mean_alpha, log_jacobian, error)


def log_prior(prior: Prior, track: Track, points: Array, placed: Placed) -> Array:
    """The prior's density in the coordinates; minus infinity outside it."""
    binary, ranges = placed.binary, track.ranges
    # An isotropic spin of uniform size a has the density s / (2 a_max a^2) in its parts (z, s).
    root = ndtr(points[:, IN_PLANE_SPIN])
    by_spin = np.log(ranges.max_spin * root**3 / binary.a_1**2 + 1e-300)
    log_density = (
        prior.log_mass_density(binary.chirp_mass, binary.mass_ratio)
        + np.log(ranges.max_mass_ratio - ranges.min_mass_ratio)
        + by_spin
        + placed.log_jacobian
        - np.sum(points[:, 2:] ** 2 + np.log(2 * np.pi), axis=1) / 2
    )
    return np.where(binary.a_1 < ranges.max_spin, log_density, -np.inf)


def _given(points: Numeric, ranges: Ranges) -> tuple[Numeric, Numeric, tuple[Numeric, ...]]:
    """Mass ratio; the heavier body's in-plane spin; the lighter's spin and tilt, and the tides."""
    by_ratio, by_in_plane, _, by_size = quantile_of(points[:, 2:6]).T
    ratio = ranges.min_mass_ratio + (ranges.max_mass_ratio - ranges.min_mass_ratio) * by_ratio
    aligned = aligned_spin(points[:, 4])
    cos_tilt = jnp.abs(aligned) ** by_size
    lighter = (
        ranges.max_spin_2 * jnp.abs(aligned) / cos_tilt,
        jnp.arccos(jnp.sign(aligned) * cos_tilt),
    )
    tides = tides_at(points[:, 6], points[:, 7], ratio, ranges)
    # Squared, since the prior piles up at small spins.
    return ratio, ranges.max_spin * by_in_plane**2, (*lighter, *tides)
