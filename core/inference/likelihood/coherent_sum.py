"""The detectors added into one stream, on which the reference is fitted and the network works.

Each detector's matched filter is shifted to its own peak and turned to zero phase. With weights
proportional to their SNRs, the sum has the network's SNR: ``z = sum(SNR_d z_d) / |SNR|``. It only
steers, and the constants here were tuned on the ``efficiency`` study.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from ...errors import NoUsableData
from ...units import Array
from ...waveform.chirp_time import newtonian_phase
from ..intrinsic.binned import bin_starts, binned_weights
from .calibration import gain_variance
from .heterodyne import FrequencyData, Heterodyned, amplitude_at, phasor

_FINE_BINS, _OVERSAMPLING = 4096, 8
_FRACTIONAL_DELAYS = phasor(
    2
    * np.pi
    * np.outer(np.arange(_OVERSAMPLING), np.arange(_FINE_BINS))
    / _OVERSAMPLING
    / _FINE_BINS
)
_EARTH_RADIUS_S = 0.0214
_SEARCH_S = 0.08
"""How far from the guess a peak is looked for: the error of a template's merger time."""
_NOISE_PEAK_POWER = 4.0
"""The typical largest |SNR|^2 that noise alone offers within the light travel time."""
_FAINT_POWER = 10.0
"""The SNR^2 at the top of the band that is left out of the alignment."""
_LOWEST_FAINT_HZ = 170.0
_TIMING_INFLATION = 4.0
"""Of the timing variance, since the alignment does without the highest frequencies."""
_SOFTENING = 0.25
"""Of a full signal's SNR, times the share that is not the loudest detector's."""


class Summed(NamedTuple):
    """The detectors aligned and added, in the bins of `BinnedData`."""

    full: Heterodyned
    frequencies_hz: Array
    weights: Array
    data: Array
    arrival_s: Array
    snr: Array
    softening: float
    """By which calibration error has scaled ``data``."""


def coherent_sum(source: FrequencyData, full: Heterodyned) -> Summed:
    frequencies_hz, data, weights = unit_filters(full)
    arrival_s, phases = _alignment(frequencies_hz, data, weights)
    data = data * phasor(2 * np.pi * np.outer(arrival_s, frequencies_hz) - phases[:, None])
    snr = np.abs(data.sum(axis=1))
    data *= _coherence(frequencies_hz, weights, snr)
    # A detector that shows no more than a noise peak would only echo the guess.
    shares = snr * np.clip(1 - _NOISE_PEAK_POWER / snr**2, 0.01, None)
    shares /= np.linalg.norm(shares)
    summed, total = shares @ data, shares**2 @ weights
    if frequencies_hz[-1] > _LOWEST_FAINT_HZ:
        # The exact likelihood may realign the detectors for each chirp, which widens its tails.
        summed *= 1 - _SOFTENING * (1 - shares.max() ** 2)
    starts = bin_starts(frequencies_hz, total)
    centres_hz, total = binned_weights(frequencies_hz, total, starts)
    softening = calibration_softening(source, full.detectors, centres_hz, total, snr, shares)
    summed = softening * np.add.reduceat(summed, starts)
    return Summed(full, centres_hz, total, summed, arrival_s, snr, softening)


def calibration_softening(
    source: FrequencyData,
    detectors: tuple[str, ...],
    centres_hz: Array,
    weights: Array,
    snr: Array,
    shares: Array,
) -> float:
    """Errors in phase mimic a change of chirp mass, as noise does: so they lower the SNR."""
    if not source.calibration:
        return 1.0
    curve = curved(newtonian_phase(centres_hz, 1.0), centres_hz, weights)
    along = weights * curve / np.sqrt(weights @ curve**2)
    errors = [gain_variance(source.calibration[name], centres_hz, along)[1] for name in detectors]
    return float(1 + snr @ snr * (shares**4 @ errors)) ** -0.5


def power_within(full: Heterodyned, band_hz: tuple[float, float]) -> float:
    try:
        frequencies_hz, data, weights = unit_filters(full.within(*band_hz))
    except NoUsableData:
        return 0.0
    return float(_powers(frequencies_hz, data, _arrival_times(frequencies_hz, data, weights)).sum())


def _powers(frequencies_hz: Array, data: Array, arrival_s: Array) -> Array:
    return np.abs(np.sum(data * phasor(2 * np.pi * np.outer(arrival_s, frequencies_hz)), 1)) ** 2


def unit_filters(full: Heterodyned) -> tuple[Array, Array, Array]:
    """Each detector's filter output and share of SNR^2, in at most ``_FINE_BINS`` equal bins."""
    width = -(-len(full.frequencies_hz) // _FINE_BINS)
    starts = np.arange(0, len(full.frequencies_hz), width)
    step_hz = full.frequencies_hz[1] - full.frequencies_hz[0]
    frequencies_hz = full.frequencies_hz[starts] + step_hz * (width - 1) / 2
    amplitude = amplitude_at(full.reference.intrinsic, frequencies_hz, full.waveform)
    data, weights = full.summed(starts)
    data, weights = data * amplitude, weights * amplitude**2
    norms = weights.sum(axis=1, keepdims=True)
    if not (norms > 0).all():
        raise NoUsableData(f"the data miss the chirp at GPS {full.reference.merger_time_gps:.2f}")
    return frequencies_hz, data / np.sqrt(norms), weights / norms


def _alignment(frequencies_hz: Array, data: Array, weights: Array) -> tuple[Array, Array]:
    """Each detector's arrival time and phase, leaving out the band where the signal is faint.

    There the reference's tides are fitted to noise. Detectors aligned on that noise would make
    the reference look far better than the other chirps that fit.
    """
    arrival_s = _arrival_times(frequencies_hz, data, weights)
    below = np.cumsum(_powers(frequencies_hz, data, arrival_s) @ weights.clip(min=0))
    faint_hz = frequencies_hz[np.searchsorted(below, below[-1] - _FAINT_POWER)]
    steady = 1 / (1 + (frequencies_hz / max(faint_hz, _LOWEST_FAINT_HZ)) ** 4)
    norms = np.sqrt(weights.clip(min=0) @ steady**2)[:, None]
    data = data * steady / norms
    arrival_s = _arrival_times(frequencies_hz, data, weights * steady**2)
    snr = np.sum(data * phasor(2 * np.pi * np.outer(arrival_s, frequencies_hz)), axis=1)
    return arrival_s, np.angle(snr)


def _coherence(frequencies_hz: Array, weights: Array, snr: Array) -> Array:
    """What is left of each detector's data after averaging over its timing against the others.

    Only the top of a wide band is affected, which is where that error is a good part of a turn.
    """
    weights = weights.clip(min=0)
    offsets_hz = frequencies_hz - (weights @ frequencies_hz)[:, None]
    variance_hz2 = np.sum(weights * offsets_hz**2, axis=1)
    blur = _TIMING_INFLATION * (1 / snr**2 - 1 / (snr @ snr)) / variance_hz2
    return np.exp(-blur[:, None] * offsets_hz**2 * (frequencies_hz > _LOWEST_FAINT_HZ) / 2)


def _arrival_times(frequencies_hz: Array, data: Array, weights: Array) -> Array:
    """The loudest set of SNR peaks near the guess that one wave can explain."""
    n_times = _OVERSAMPLING * _FINE_BINS
    step_s = 1 / (n_times * (frequencies_hz[1] - frequencies_hz[0]))
    mean_weights = weights.mean(axis=0).clip(min=0)
    centred_hz = frequencies_hz - np.average(frequencies_hz, weights=mean_weights)
    # The width of an SNR peak, which at 30 Hz exceeds any light travel time.
    width_s = 1 / (2 * np.pi * np.sqrt(np.average(centred_hz**2, weights=mean_weights)))
    half = min(int((_SEARCH_S + 3 * width_s) / step_s) + 2, n_times // 2 - 1)
    lags = np.arange(-half, half + 1)
    # A short transform for each fraction of a sample is quicker than one long, padded one.
    shifted = data.astype(np.complex64)[:, None] * _FRACTIONAL_DELAYS[:, : data.shape[1]]
    series = scipy.fft.ifft(shifted, _FINE_BINS, norm="forward", overwrite_x=True)
    power = np.abs(series[:, lags % _OVERSAMPLING, lags // _OVERSAMPLING]) ** 2

    reach = int((_EARTH_RADIUS_S + 0.3 * width_s) / step_s) + 1
    network = maximum_filter1d(power, 2 * reach + 1, axis=1).sum(axis=0)
    centre = int(np.median(np.flatnonzero(network == network.max())))
    first = max(centre - reach, 1)
    peaks = first + np.argmax(power[:, first : min(centre + reach + 1, len(lags) - 1)], axis=1)
    before, at, after = (power[np.arange(len(peaks)), peaks + shift] for shift in (-1, 0, 1))
    between = (after - before) / np.maximum(2 * (2 * at - before - after), 1e-12)
    return (lags[peaks] + between.clip(-0.5, 0.5)) * step_s


def curved(phase: Array, frequencies_hz: Array, weights: Array) -> Array:
    """Less the straight line that fits it best."""
    line = np.polynomial.Polynomial.fit(frequencies_hz, phase, 1, w=np.sqrt(weights))
    return phase - line(frequencies_hz)
