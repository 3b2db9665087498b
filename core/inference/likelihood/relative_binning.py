"""Relative binning: the likelihood from few frequencies (Zackay et al., arXiv:1806.08792).

A waveform near the reference is a slowly varying multiple r(f) of it, so a cubic spline through
its values at the nodes reproduces it: ``r(f) = sum(r_n B_n(f))``. The spline is linear in those
values, so folding it into the sums over frequency leaves, for each node and detector,

    data_n = sum(data(f) B_n(f))        weights_n = sum(weights(f) B_n(f))
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from ...sources.parameters import Guess, component_masses
from ...sources.priors import Prior
from ...units import SOLAR_MASS_S, Array
from .heterodyne import Heterodyned, phase_at, phasor_along
from .projection import turning_basis

NODES_PER_CHUNK = 128
"""Node counts are multiples of this, so that one compiled kernel serves every band."""

_HARMONICS_BY_SPIN = (0.1, 0.4, 0.8), (1.0, 1.5, 3.0)
"""How many harmonics beyond the first must be resolved, by the prior's largest spin."""
_RESOLVED_DELAY_S_BY_SPIN = (0.4, 0.8), (0.03, 0.13)
"""From a detector's own SNR peak: the light travel time across the Earth, and a margin. Under
strong precession the reference follows one harmonic, and can merge a tenth of a second off."""
_NODES_PER_CYCLE, _ORDINARY_SNR = 3.6, 40.0
"""Up to that SNR they keep ln L within 0.01 of a full sum (the ``likelihood`` study)."""
_PLACING_POINTS = 4096
_POINTS = np.array([-0.9, -0.4, 0.4, 0.9])
"""Any four within an interval would do. Spread like this they lose little to rounding."""


@dataclass(frozen=True, eq=False)
class RelativeBinning:
    """Like `Heterodyned`, at the nodes. Time counts from ``arrival_s`` in each detector."""

    reference: Guess
    detectors: tuple[str, ...]
    frequencies_hz: Array
    reference_phase: Array
    data: Array
    weights: Array
    arrival_s: Array
    """When the reference merges in each detector, after ``reference.merger_time_gps``."""
    turning: Array | None
    """The `turning_basis` at the nodes; None if the Earth may be taken as still."""


def relative_binning(
    full: Heterodyned, arrival_s: Array, snr: float, prior: Prior
) -> RelativeBinning:
    frequencies_hz = np.geomspace(full.frequencies_hz[0], full.frequencies_hz[-1], _PLACING_POINTS)
    cycles = _cycles(frequencies_hz, float(full.reference.intrinsic.chirp_mass), prior)
    # A spline's error falls as the fourth power of the spacing; its effect grows as snr^2.
    wanted = cycles[-1] * _NODES_PER_CYCLE * np.sqrt(max(1.0, snr / _ORDINARY_SNR))
    count = NODES_PER_CHUNK * int(np.ceil(wanted / NODES_PER_CHUNK))
    nodes_hz = np.interp(np.linspace(0, cycles[-1], count), cycles, frequencies_hz)
    knots = np.concatenate([[nodes_hz[0]] * 4, nodes_hz[2:-2], [nodes_hz[-1]] * 4])

    points_hz, columns = _condensed(full, arrival_s, knots[3:-3])
    by_basis = BSpline.design_matrix(points_hz, knots, 3).T @ columns
    collocation = BSpline.design_matrix(nodes_hz, knots, 3).T.tocsc()
    real, imaginary, weights = np.split(splu(collocation).solve(by_basis).T, 3)
    return _assemble(full, nodes_hz, real + 1j * imaginary, weights, arrival_s)


def uncompressed(full: Heterodyned, arrival_s: Array) -> RelativeBinning:
    """Every frequency bin as a node: the exact likelihood."""
    padding = (0, -len(full.frequencies_hz) % NODES_PER_CHUNK)
    return _assemble(
        full,
        np.pad(full.frequencies_hz, padding, mode="edge"),
        np.pad(_shifted(full, arrival_s), ((0, 0), padding)),
        np.pad(full.weights, ((0, 0), padding)),
        arrival_s,
    )


def _condensed(full: Heterodyned, arrival_s: Array, edges_hz: Array) -> tuple[Array, Array]:
    """Four points between each two edges, whose sum with any cubic is that of all bins there.

    The values have a column for each detector's real data, imaginary data and weights.
    """
    starts = np.append(np.searchsorted(full.frequencies_hz, edges_hz[:-1]), full.data.shape[1])
    centres_hz, halves_hz = (edges_hz[1:] + edges_hz[:-1]) / 2, np.diff(edges_hz) / 2
    x = full.frequencies_hz - np.repeat(centres_hz, np.diff(starts))
    x = (x / np.repeat(halves_hz, np.diff(starts))).astype(np.float32)
    powers = np.array([np.ones_like(x), x, x * x, x * x * x])
    shifted = _shifted(full, arrival_s)
    rows = np.concatenate([shifted.real, shifted.imag, full.weights])
    moments = np.array([powers[:, a:b] @ rows[:, a:b].T for a, b in pairwise(starts.tolist())])
    values = np.linalg.inv(_POINTS ** np.arange(4)[:, None]) @ moments
    points_hz = centres_hz[:, None] + halves_hz[:, None] * _POINTS
    return points_hz.ravel(), values.reshape(-1, len(rows))


def _cycles(frequencies_hz: Array, chirp_mass: float, prior: Prior) -> Array:
    """Cumulative turns of the two things a waveform can do relative to the reference.

    Its orbital plane precesses, through an angle proportional to 1 / (total mass * f), of which
    harmonic k shows k times; and it can arrive at another time.
    """
    ratio = np.array(prior.mass_ratio_bounds(np.clip(chirp_mass, *prior.chirp_mass)))
    total_mass_s = sum(component_masses(chirp_mass, ratio)) * SOLAR_MASS_S
    angle_rad_hz = np.max((35 / 192 + 5 / 64 * (1 - ratio)) / (np.pi * total_mass_s))
    harmonics = np.interp(max(prior.max_spins), *_HARMONICS_BY_SPIN)
    precession = -harmonics * angle_rad_hz / (2 * np.pi * frequencies_hz)
    delay_s = np.interp(max(prior.max_spins), *_RESOLVED_DELAY_S_BY_SPIN)
    cycles = precession + delay_s * frequencies_hz
    return cycles - cycles[0]


def _shifted(full: Heterodyned, arrival_s: Array) -> Array:
    return full.data * phasor_along(2 * np.pi * arrival_s, full.frequencies_hz)


def _assemble(
    full: Heterodyned, nodes_hz: Array, data: Array, weights: Array, arrival_s: Array
) -> RelativeBinning:
    return RelativeBinning(
        full.reference,
        full.detectors,
        nodes_hz,
        phase_at(full.reference.intrinsic, nodes_hz, full.waveform),
        data.astype(np.complex64),
        weights.astype(np.float32),
        arrival_s,
        turning_basis(full.reference.intrinsic, nodes_hz) if full.rotates else None,
    )
