"""Telling one merger from another by their tracks through time and frequency.

By stationary phase, two chirps that pass the frequency f a time ``gap(f)`` apart have the overlap

    | integral of w(f) exp(2 pi i integral of gap df) df |,

where ``w`` is the share of the squared SNR at each frequency.
"""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..sources.parameters import Guess, Intrinsic
from ..units import Array
from ..waveform.chirp_time import newtonian_duration_s, time_to_merger_s
from .reference_noise import reference_weight
from .settings import ScanSettings

if TYPE_CHECKING:
    from .filtering import RankedPeak

_CHIRP_MASS_TOLERANCE = 0.05
"""Relative. A few seconds of a faint chirp give its chirp mass to about 1%."""

RELATED_OVERLAP = 0.2
"""The overlap above which two templates may be ringing on one chirp."""

_SAME_OVERLAP = 0.3
"""The overlap above which they are. About that of two pairs of neutron stars whose chirp masses
differ by the tolerance, and whose tracks cross just below 29 Hz."""

_WELL_TIMED_HZ, _SAME_TIME_S = 100.0, 0.1
"""Fits that reach this frequency have merger times this close, whatever their masses and spins."""

_FAR_APART = 1.5
"""Chirps whose mergers are this many of their lengths apart are never in band together."""

_APART_CYCLES, _WIDEST_HZ = 16.0, 8.0
"""Tracks are apart if their gap times the band's width, taken as at most that, exceeds so many."""
_LEADING_ORDER_ERROR = 0.04
"""Relative, of a chirp's duration."""

_TOPS_HZ = (29.0, 38.0, 56.0, 200.0)
_SHIFTS_S = np.linspace(-0.15, 0.15, 13)
_STEPS = 400
_TABLE_HZ = np.geomspace(2.0, 2048.0, 1024)


def same_merger(first: Guess, second: Guess, cutoff_hz: float | None = None) -> bool:
    """Whether two fits, of whichever source classes, are of one merger.

    They are if they are nearly one chirp, if their tracks run so close that each template picks up
    much of the other, or if both have seen the end and agree on its time. ``cutoff_hz`` is the
    highest frequency that both were fitted to. Without it, any frequency counts.
    """
    well_timed = cutoff_hz is None or cutoff_hz >= _WELL_TIMED_HZ
    if well_timed and abs(first.merger_time_gps - second.merger_time_gps) < _SAME_TIME_S:
        return True
    tops_hz = _TOPS_HZ if cutoff_hz is None else [min(cutoff_hz, _TOPS_HZ[-1])]
    return same_chirp(first, second, cutoff_hz) or any(
        _usual_overlap(first, second, top_hz) > _SAME_OVERLAP for top_hz in tops_hz
    )


def same_chirp(first: Guess, second: Guess, cutoff_hz: float | None = None) -> bool:
    """Whether two fits have nearly one chirp mass and pass one frequency at one time.

    Just below the cutoff both tracks are well measured, while their merger times may be seconds
    apart.
    """
    ratio = first.intrinsic.chirp_mass / second.intrinsic.chirp_mass
    if abs(np.log(ratio)) > _CHIRP_MASS_TOLERANCE:
        return False
    if cutoff_hz is None:
        frequencies = np.geomspace(25.0, 200.0, 16)
    else:
        frequencies = min(cutoff_hz, 150.0) * np.linspace(0.8, 1.0, 8)
    gap_s = track_gap_s(first, second, frequencies)
    # Set by hand: a track is timed worse where the chirp sweeps slowly.
    tolerance_s = 0.1 + 0.4 * (25.0 / frequencies) ** 2
    return bool(np.any(np.abs(gap_s) < tolerance_s) or gap_s.min() < 0 < gap_s.max())


def overlap(peak: "RankedPeak", signal: Guess) -> float:
    """The share of a signal's SNR in the peak's band that the peak's template picks up."""
    edges_hz = _steps_hz(peak.edges_hz[0], peak.edges_hz[-1])
    weight = np.diff(np.interp(edges_hz, peak.edges_hz, np.append(0, peak.power.cumsum())))
    return _overlap(peak.guess, signal, edges_hz, weight)


def is_related(peak: "RankedPeak", signal: Guess) -> bool:
    """Whether the peak's template may be ringing on that signal."""
    if _stay_apart(peak.guess, signal, float(peak.edges_hz[0]), float(peak.edges_hz[-1])):
        return False
    return overlap(peak, signal) > RELATED_OVERLAP


def _stay_apart(first: Guess, second: Guess, low_hz: float, high_hz: float) -> bool:
    """A quick test that the overlap is small, since every held signal is asked in every stride.

    To leading order the gap between two tracks is monotonic, so the band's ends bound it.
    """
    least_s = _APART_CYCLES / min(high_hz - low_hz, _WIDEST_HZ)
    sides = set()
    for frequency_hz in (low_hz, high_hz):
        a, b = (newtonian_duration_s(frequency_hz, x.intrinsic.chirp_mass) for x in (first, second))
        gap_s = first.merger_time_gps - second.merger_time_gps - (a - b)
        if abs(gap_s) < least_s + _LEADING_ORDER_ERROR * (a + b):
            return False
        sides.add(bool(gap_s > 0))
    return len(sides) == 1


def track_gap_s(first: Guess, second: Guess, frequencies_hz: Array) -> Array:
    """How much later than ``second`` the chirp ``first`` passes each frequency."""
    own, other = (_track(Intrinsic(*map(float, each.intrinsic))) for each in (first, second))
    longer = np.interp(frequencies_hz, _TABLE_HZ, own - other)
    longer_s = longer * newtonian_duration_s(frequencies_hz, 1.0)
    return (first.merger_time_gps - second.merger_time_gps) - longer_s


@lru_cache(maxsize=1024)
def _track(chirp: Intrinsic) -> Array:
    """Its time to merger over a standard chirp's, which is smooth enough to interpolate."""
    return time_to_merger_s(_TABLE_HZ, chirp) / newtonian_duration_s(_TABLE_HZ, 1.0)


@lru_cache(maxsize=64)
def _steps_hz(low_hz: float, high_hz: float) -> Array:
    return np.geomspace(low_hz, high_hz, _STEPS)


def _usual_overlap(first: Guess, second: Guess, top_hz: float) -> float:
    low_hz = min(ScanSettings.f_low_hz, 0.8 * top_hz)
    if _stay_apart(first, second, low_hz, top_hz):
        return 0.0
    lengths_s = [newtonian_duration_s(low_hz, x.intrinsic.chirp_mass) for x in (first, second)]
    if abs(first.merger_time_gps - second.merger_time_gps) > _FAR_APART * max(lengths_s):
        return 0.0
    return _overlap(first, second, _steps_hz(low_hz, top_hz), _usual_weight(low_hz, top_hz))


@lru_cache(maxsize=64)
def _usual_weight(low_hz: float, top_hz: float) -> Array:
    frequencies_hz = _steps_hz(low_hz, top_hz)[1:]
    return reference_weight(frequencies_hz, frequencies_hz ** (-7 / 6))


def _overlap(first: Guess, second: Guess, edges_hz: Array, weight: Array) -> float:
    steps_hz, centres_hz = np.diff(edges_hz), (edges_hz[1:] + edges_hz[:-1]) / 2
    # The signal's own track is uncertain, so the worst of a few shifts counts.
    shifts_s = _SHIFTS_S[:, None] * max(1.0, (20.0 / edges_hz[0]) ** 2)
    cycles = (track_gap_s(first, second, centres_hz) + shifts_s) * steps_hz
    turns = np.cumsum(cycles, axis=1) - cycles / 2
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    terms = np.sinc(cycles.astype(np.float32)) * (weight / weight.sum()).astype(np.float32)
    return float(np.hypot(*(np.sum(terms * part(angles), 1) for part in (np.cos, np.sin))).max())
