"""The noise spectrum from as little as two seconds of strain.

Welch's average (IEEE Trans. Audio Electroacoust. 15, 70, 1967) over overlapping segments x_k,

    S(f) = mean_k 2 |FFT(w x_k)|^2 / (rate sum w^2),    w = sin^4(pi t / T),

less the time-frequency tiles in which a transient or a chirp stands out. In Gaussian noise a mean
of n independent periodograms is a gamma variate of shape n, which sets every threshold. Lines keep
the full resolution; between them the average is smoothed until its error is under a tenth.

Numbers with no derivation are choices. What they achieve together is measured in
docs/validation.md, by tests/conditioning/test_tracking.py.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter, uniform_filter1d
from scipy.special import gammaincinv

from ..strain.snapshot import SAMPLE_RATE_HZ
from ..strain.spectrum import Spectrum
from ..units import Array
from .series import runs

_SCALE = 1e22
"""Brings strain to where its square fits float32."""
_LOWEST_PSD = 1e-54
"""In 1/Hz: far below any planned detector."""
_BINS_PER_MEASUREMENT = 35 / 18
"""The noise bandwidth of the window."""
_OVERLAP = 4
_SEGMENT_CHOICES = ((8, 13, 0.6), (4, 9, 0.6), (2, 9, 0.5), (1, 5, 0.0))
"""Seconds in a segment, the fewest segments, and the least share of the data that they cover."""
_MEDIAN_EFFICIENCY = 0.6
"""What a measurement is worth in a median, against one in a mean."""
_INFLATION_S = 0.25
"""The estimate's relative variance, times the seconds of data."""

_SMOOTHED_MEASUREMENTS = 150
"""For an error of 1 / sqrt(150), or 8%."""
_SMOOTHING_SHARES = (0.01, 0.3)
"""The least and greatest width of the smoothing, over the frequency."""
_DIP_CHANCE, _LINE_CHANCE = 1e-5, 1e-3
"""How often Gaussian noise puts a bin so far from the trend that it is not smoothed."""
_MEDIAN_SHARE, _MEDIAN_REACH_HZ = 0.12, 24
"""The running median reaches this share of the frequency to each side, up to the limit."""

_TILE_BINS = (6, 24, 96)
_TILE_CHANCE = 1e-4
_CHIRP_TOP_HZ, _LEEWAY_ABOVE = 150, 5
_GLITCH_POWER = 3000
"""Over that of the quiet segments."""

_BUCKET_HZ = (80, 250)
_LEAST_OF_NEIGHBOURS, _LEAST_OF_BUCKET = 0.6, 0.1
"""Power below either share, at an edge of the band, shows a filter."""
_INWARD_OF_LOW, _INWARD_OF_HIGH = (1.15, 1.6), (0.75, 0.93)
"""Where those neighbours are, over the frequency of the edge."""
_SHOULDERS = (1.1, 0.95)


@dataclass(frozen=True, eq=False)
class Estimate:
    spectrum: Spectrum
    band_hz: tuple[float, float]
    """The wanted band, less any edge at which the data were filtered away."""
    data_s: float


def estimate_spectrum(strain: Array, good: Array, band_hz: tuple[float, float]) -> Estimate | None:
    """From the ``good`` samples; None if they are too few or are not detector noise."""
    segments = _segments(good)
    if segments is None:
        return None
    starts, length = segments
    frequencies = scipy.fft.rfftfreq(length, 1 / SAMPLE_RATE_HZ)[1:]
    power = _periodograms(strain, starts, length)
    # Neighbouring segments overlap, so each is worth about half a measurement.
    n_measurements = (len(starts) + 1) / 2
    ordered = np.sort(power, axis=0)
    median, quietest = ordered[len(power) // 2] / np.log(2), ordered[len(power) // 8]
    reference = _smoothed(frequencies, median, n_measurements * _MEDIAN_EFFICIENCY)
    kept = ~_loud_tiles(frequencies, power / reference.astype(np.float32))
    n_kept = kept.sum(axis=0)
    mean = np.where(n_kept > 1, (power * kept).sum(axis=0) / np.maximum(n_kept, 1), reference)
    psd = _smoothed(frequencies, mean, n_measurements) / _SCALE**2
    # A filter acts at all times, so the quietest segments show it and no glitch can mimic it.
    band_hz = _unfiltered_band(*_running_median(frequencies, quietest), band_hz)
    inside = (frequencies >= band_hz[0]) & (frequencies <= band_hz[1])
    if band_hz[1] < 2 * band_hz[0] or psd[inside].min() < _LOWEST_PSD:
        return None
    data_s = (len(starts) + _OVERLAP - 1) * length / _OVERLAP / SAMPLE_RATE_HZ
    # Dividing by a noisy spectrum inflates SNRs by its relative variance, which falls as 1 / time.
    psd *= 1 + _INFLATION_S / data_s
    return Estimate(Spectrum(frequencies, psd), band_hz, data_s)


def _segments(good: Array) -> tuple[list[int], int] | None:
    """The longest segments of which there are enough, and which miss little of the data."""
    stretches = runs(good)
    for seconds, fewest, share in _SEGMENT_CHOICES:
        length = seconds * SAMPLE_RATE_HZ
        hop = length // _OVERLAP
        starts = [
            at for first, last in stretches for at in range(last - length, first - 1, -hop)[::-1]
        ]
        if len(starts) >= fewest and len(starts) * hop >= share * good.sum():
            return starts, length
    return None


def _periodograms(strain: Array, starts: list[int], length: int) -> Array:
    """Shape (segments, frequencies), without zero frequency."""
    # A squared Hann window: seismic noise is 1e5 times the floor and only 15 Hz from the band.
    window = np.sin(np.pi * np.arange(length) / length) ** 4
    window *= _SCALE * np.sqrt(2 / (SAMPLE_RATE_HZ * np.sum(window**2)))
    transforms = scipy.fft.rfft(sliding_window_view(strain, length)[starts] * window)[:, 1:]
    return np.maximum(np.abs(transforms) ** 2, 1e-20).astype(np.float32)


def _loud_tiles(frequencies: Array, relative_power: Array) -> Array:
    """True in and around tiles whose power Gaussian noise would reach once in 10,000 times.

    A chirp passes each frequency once. What comes back (scattered light, Virgo's resonances) is
    part of the noise, and leaving it out would inflate every SNR.
    """
    segment = np.arange(len(relative_power))[:, None]
    loud = np.zeros(relative_power.shape, bool)
    for width in _TILE_BINS:
        # Half-overlapping tiles, each made of two cells.
        cell = width // 2
        padded = np.pad(relative_power, [(0, 0), (0, -relative_power.shape[1] % cell)])
        cells = padded.reshape(len(padded), -1, cell) @ np.full(cell, 1 / cell, np.float32)
        tiles = uniform_filter1d(cells, 2, axis=1)
        shape = width / _BINS_PER_MEASUREMENT + 0.4
        ordered = np.sort(tiles, axis=0)
        usual = np.maximum(ordered[len(tiles) // 2], 1)
        # Higher up a chirp leaves too little in each hertz to matter, unless it is very loud.
        usual[frequencies[::cell] > _CHIRP_TOP_HZ] *= _LEEWAY_ABOVE
        flagged = tiles > usual * gammaincinv(shape, 1 - _TILE_CHANCE) / shape
        elsewhere = np.abs(segment - tiles.argmax(axis=0)) >= _OVERLAP
        flagged &= ~maximum_filter((flagged & elsewhere).any(axis=0), 3)
        # Glitches not yet gated, even if they fill most segments.
        flagged |= tiles > _GLITCH_POWER * ordered[len(tiles) // 8]
        loud |= np.repeat(maximum_filter(flagged, 3), cell, axis=1)[:, : len(frequencies)]
    return loud


def _smoothed(frequencies: Array, psd: Array, n_measurements: float) -> Array:
    knots, medians = _running_median(frequencies, psd)
    trend = np.exp(np.interp(np.log(frequencies), np.log(knots), np.log(medians)))
    lowest, middle, highest = gammaincinv(n_measurements, [_DIP_CHANCE, 0.5, 1 - _LINE_CHANCE])
    ratio = psd / trend
    lines = maximum_filter(ratio > highest / middle, 3)
    plain = ~lines & (ratio > lowest / middle)
    spacing = frequencies[0]
    wanted_bins = _SMOOTHED_MEASUREMENTS / n_measurements * _BINS_PER_MEASUREMENT
    width_bins = np.clip(
        wanted_bins, *(share * frequencies / spacing for share in _SMOOTHING_SHARES)
    )
    half = np.ceil(width_bins / 3).astype(int)
    total, weight = (_boxcar(_boxcar(x, half), half) for x in (ratio * plain, 1.0 * plain))
    # Amid a forest of lines the trend stands in for the missing bins.
    continuum = trend * (total + 1) / (weight + 1)
    return np.where(lines, np.maximum(psd, continuum), continuum)


def _boxcar(values: Array, half: Array) -> Array:
    """Sums over ``half[i]`` places on either side of each place ``i``."""
    cumulative, index = np.r_[0, np.cumsum(values)], np.arange(len(values))
    return (
        cumulative[np.minimum(index + half + 1, len(values))]
        - cumulative[np.maximum(index - half, 0)]
    )


def _running_median(frequencies: Array, psd: Array) -> tuple[Array, Array]:
    """Frequencies and medians. A median follows a steep slope and ignores the lines on it."""
    spacing, places, medians, place = frequencies[0], [], [], 0
    while place < len(psd):
        half = min(max(int(min(_MEDIAN_SHARE * place, _MEDIAN_REACH_HZ / spacing)), 3), place)
        nearby = np.sort(psd[place - half : place + half + 1])
        places.append(place)
        medians.append(nearby[len(nearby) // 2])
        place += max(half // 3, 1)
    return frequencies[places], np.array(medians, dtype=float)


def _unfiltered_band(knots: Array, psd: Array, band_hz: tuple[float, float]) -> tuple[float, float]:
    """Detector noise rises toward both ends of the band: where it falls, a filter was at work."""

    def typical(low: float, high: float) -> float:
        return float(np.median(np.interp(np.linspace(low, high, 15), knots, psd)))

    def intact(frequency: float, *inward: float) -> bool:
        neighbours = typical(*(frequency * factor for factor in inward))
        least = max(_LEAST_OF_NEIGHBOURS * neighbours, _LEAST_OF_BUCKET * bucket)
        return bool(np.interp(frequency, knots, psd) >= least)

    bucket = typical(*_BUCKET_HZ)
    low, high = band_hz
    while low < high and not intact(low, *_INWARD_OF_LOW):
        low *= 1.02
    while low < high and not intact(high, *_INWARD_OF_HIGH):
        high *= 0.99
    # Stay clear of the filter's shoulder too.
    return (
        low if low == band_hz[0] else float(np.ceil(_SHOULDERS[0] * low)),
        high if high == band_hz[1] else float(np.floor(_SHOULDERS[1] * high)),
    )
