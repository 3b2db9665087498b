"""Every chirp's phase as a few coefficients times fixed functions of frequency.

    phase(f) = c_0 + 2 pi f c_1 + sum over k of c_k psi_k(f)

The functions ``psi_k`` are the singular vectors of the prior's phases, weighted by the squared SNR
at each frequency, as in the geometric banks of Roulet et al. (arXiv:1904.01683).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.interpolate
import scipy.linalg

from ...sources.parameters import Intrinsic
from ...sources.priors import Prior, intrinsic_of
from ...units import Array
from ...waveform import Waveform
from ...waveform.chirp_time import newtonian_duration_s
from ..reference_noise import reference_weight

TOP_HZ = 768.0
"""Where templates end. Less than 1% of the SNR lies above."""

TIME_ROW = 1
"""The basis function ``2 pi f``, whose coefficient is a delay in seconds. Row 0 is constant."""

_CHIRP_FUNCTIONS = 8
_DRAWS_PER_SECOND = 16_000
"""Prior draws for each second by which the prior's chirps differ in duration from 30 Hz."""
_DRAW_LIMITS = (2**16, 2**21)
_CHUNK = 2**14


@dataclass(frozen=True, eq=False)
class PhaseBasis:
    """``h(f) = amplitude * exp(-1j * coefficients @ functions)``."""

    frequencies_hz: Array
    functions: Array
    """Shape (coefficients, frequencies)."""
    amplitude: Array
    """One shape serves all templates; it is 1 at 100 Hz."""

    def phase(self, frequencies_hz: Array) -> Array:
        return self._spline(self._clipped(frequencies_hz))

    def delayable_phase(self, frequencies_hz: Array) -> Array:
        """With a delay that goes on beyond the band, into which a cut in time spreads the data."""
        functions = self.phase(frequencies_hz)
        functions[TIME_ROW] = 2 * np.pi * frequencies_hz
        return functions

    def track(self, frequencies_hz: Array) -> Array:
        """The functions that give the time in seconds at which a chirp passes each frequency."""
        return self._spline(self._clipped(frequencies_hz), 1) / (2 * np.pi)

    def amplitude_at(self, frequencies_hz: Array) -> Array:
        return np.interp(frequencies_hz, self.frequencies_hz, self.amplitude, left=0, right=0)

    def reference_weight(self) -> Array:
        """Squared SNR for each of ``frequencies_hz``, in the noise that banks are laid out for."""
        return reference_weight(self.frequencies_hz, self.amplitude)

    def _clipped(self, frequencies_hz: Array) -> Array:
        return np.clip(frequencies_hz, self.frequencies_hz[0], self.frequencies_hz[-1])

    @cached_property
    def _spline(self) -> scipy.interpolate.CubicSpline:
        return scipy.interpolate.CubicSpline(self.frequencies_hz, self.functions, axis=1)


@dataclass(frozen=True, eq=False)
class Pool:
    """Draws from the prior, by rising chirp mass and evenly spread in duration."""

    parameters: Array
    """Shape (draws, 6), in the order of ``Intrinsic``."""
    weight: Array
    """Prior probability; sums to 1."""
    coefficients: Array
    """Of the phase, for a merger at time zero."""


def draw_pool(
    prior: Prior, f_low_hz: float, waveform: Waveform, even_spins: bool = False
) -> tuple[PhaseBasis, Pool]:
    """The same draws every time."""
    rng = np.random.default_rng(0)
    parameters, weight = _draw(prior, f_low_hz, rng)
    if even_spins:
        # The fastest aligned spins are too rare to fill their corner of a bank, so all are drawn
        # alike and weighted back. Isotropic spins of uniform size have the density -ln|chi / max|.
        shares = rng.uniform(-1, 1, (len(weight), 2))
        parameters[:, 2:4] = shares * prior.max_spins
        weight = weight * np.log(np.abs(shares)).prod(axis=1)
        weight /= weight.sum()
    basis = _fit_basis(parameters[:: len(parameters) // 256][:256], f_low_hz, waveform)
    # The phase at as many well-chosen frequencies as there are functions fixes the coefficients.
    orthonormal = np.linalg.qr(basis.functions.T)[0].T
    nodes = scipy.linalg.qr(orthonormal, pivoting=True)[2][: len(orthonormal)]
    inverse = np.linalg.inv(basis.functions[:, nodes])
    coefficients = [
        np.asarray(waveform.aligned_phase(Intrinsic(*chunk.T), basis.frequencies_hz[nodes]))
        @ inverse
        for chunk in parameters.reshape(-1, _CHUNK, 6)
    ]
    return basis, Pool(parameters, weight, np.concatenate(coefficients))


def _draw(prior: Prior, f_low_hz: float, rng: np.random.Generator) -> tuple[Array, Array]:
    grid = np.linspace(*prior.chirp_mass, 4001)
    allowed = grid[np.less(*prior.mass_ratio_bounds(grid))][[0, -1]]
    spread_s = np.ptp(newtonian_duration_s(max(30.0, f_low_hz), allowed))
    count = int(np.clip(_DRAWS_PER_SECOND * spread_s, *_DRAW_LIMITS)) // _CHUNK * _CHUNK
    longest, shortest = allowed ** (-5 / 3)
    chirp_mass = np.linspace(longest, shortest, count) ** (-3 / 5)
    low, high = (np.interp(chirp_mass, grid, bound) for bound in prior.mass_ratio_bounds(grid))
    mass_ratio = rng.uniform(low, high)
    # Spins and tides do not depend on the masses, so one batch of them is shuffled and reused.
    any_mass = replace(prior, chirp_mass=(0.5, 2.0), mass_1=(1.0, 2.0), mass_2=(1.0, 2.0))
    others = np.stack(intrinsic_of(any_mass.sample(_CHUNK, rng))[2:])
    others = np.stack([column[rng.integers(_CHUNK, size=count)] for column in others])
    weight = np.exp(prior.log_mass_density(chirp_mass, mass_ratio))
    weight = np.maximum(weight * (high - low) * chirp_mass ** (8 / 3), 1e-12)
    return np.column_stack([chirp_mass, mass_ratio, *others]), weight / weight.sum()


def _fit_basis(parameters: Array, f_low_hz: float, waveform: Waveform) -> PhaseBasis:
    frequencies = np.geomspace(f_low_hz, TOP_HZ, 640)
    chirps = Intrinsic(*parameters.T)
    amplitudes = np.asarray(waveform.aligned_amplitude(chirps, frequencies))
    amplitude = np.mean(amplitudes / amplitudes[:, :1], axis=0)
    amplitude /= np.interp(100.0, frequencies, amplitude)

    root = np.sqrt(reference_weight(frequencies, amplitude) + 1e-5)
    linear = np.stack([np.ones_like(frequencies), 2 * np.pi * frequencies])
    span = np.linalg.qr((linear * root).T)[0]
    phases = np.asarray(waveform.aligned_phase(chirps, frequencies)) * root
    modes = np.linalg.svd(phases - phases @ span @ span.T, full_matrices=False)[2]
    return PhaseBasis(frequencies, np.vstack([linear, modes[:_CHIRP_FUNCTIONS] / root]), amplitude)
