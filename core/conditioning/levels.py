"""How loud the whitened noise is, second by second, measured so that no chirp moves it.

In noise of the assumed spectrum each pixel of a spectrogram is an exponential variate of mean one,
whose median is ln 2. A chirp crosses few pixels, so

    level = median(pixels) / ln 2.

The thresholds are choices, several times the scatter of each measure; docs/validation.md gives
what they cost on real strain.
"""

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from ..strain.snapshot import SAMPLE_RATE_HZ
from ..units import Array

NOISY_LEVEL = 2.0
"""A second with this many times the assumed noise power is not analysed."""

_RUMBLING_LEVEL = 4.0
"""Nor is one with this many times the usual power at the bottom of the band."""

_JUMPS = ((3, 1.8), (12, 1.2))
"""The level has changed if for so many seconds it is off by such a factor."""

_LEVEL_BAND_HZ = 320
_FRAME = SAMPLE_RATE_HZ // 8
_RUMBLE_BINS, _CHIRP_BINS = 32, 8
_QUIET_BINS_MEAN = 0.553
"""The mean of the lowest 24 of 32 exponential variates."""


def noise_levels(white: Array, valid: Array, band_hz: tuple[float, float]) -> Array:
    """Noise power over the assumed, in each second begun; zero where too little is valid.

    The median of a spectrogram of the lowest 320 Hz, good to about 10%.
    """
    frames, whole = _framed(white, _FRAME), _framed(valid, _FRAME).min(axis=2)
    frequencies = scipy.fft.rfftfreq(_FRAME, 1 / SAMPLE_RATE_HZ)
    low, high = band_hz
    inside = (frequencies >= low + 4) & (
        frequencies <= max(min(high, low + _LEVEL_BAND_HZ), low + 16)
    )
    return np.array(
        [
            np.median(pixels[counted]) / np.log(2) if counted.sum() >= 3 else 0.0
            for pixels, counted in zip(_power(frames)[..., inside], whole, strict=True)
        ]
    )


def rumble_levels(white: Array, valid: Array, band_hz: tuple[float, float]) -> Array:
    """The same for the lowest 32 Hz, where scattered light comes and goes; good to about 25%."""
    first = int(np.ceil(band_hz[0]))
    power = _power(_framed(white, SAMPLE_RATE_HZ)[:, 0])[:, first : first + _RUMBLE_BINS]
    levels = np.sort(power)[:, :-_CHIRP_BINS].mean(axis=1) / _QUIET_BINS_MEAN
    # The edges of a hole spread a narrow feature over all bins, so such a second gets more leeway.
    return np.where(_framed(valid, SAMPLE_RATE_HZ).all(axis=(1, 2)), levels, levels / 2)


def noisy(levels: Array) -> Array:
    """Which seconds are too loud. A large step spills into the second that straddles it."""
    return (levels > NOISY_LEVEL) | (maximum_filter1d(levels, 3) > 2 * NOISY_LEVEL)


def rumbling(levels: Array) -> Array:
    """Which seconds stand out. If all are loud, the spectrum is at fault and not the data."""
    if not (levels > _RUMBLING_LEVEL).any():
        return np.zeros(len(levels), bool)
    return levels > _RUMBLING_LEVEL * max(1.0, float(np.median(levels[levels > 0])))


def level_jump(levels: Array) -> tuple[int, float] | None:
    """For how many of the last seconds the level has been clearly off, and what it was."""
    for seconds, factor in _JUMPS:
        recent = levels[-seconds:]
        if len(recent) < seconds or not recent.all():
            continue
        if recent.min() > factor or recent.max() < 1 / factor:
            return seconds, float(np.median(recent))
    return None


def _framed(values: Array, length: int) -> Array:
    """Shape (seconds, frames, samples), the last second completed with zeros."""
    if missing := -len(values) % SAMPLE_RATE_HZ:
        values = np.concatenate([values, np.zeros(missing, values.dtype)])
    return values.reshape(-1, SAMPLE_RATE_HZ // length, length)


def _power(frames: Array) -> Array:
    length = frames.shape[-1]
    window = np.sin(np.pi * np.arange(length) / length) ** 2 / np.sqrt(3 / 8 * length)
    return np.abs(scipy.fft.rfft(frames * window)) ** 2
