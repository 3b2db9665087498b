"""Heterodyning: take a reference chirp out of the data (Cornish, arXiv:1007.4820).

With ``h_0 = exp(-i phase_0(f))`` the reference, a signal near it is ``r(f) h_0(f)`` for a slowly
varying r, and the inner products of the likelihood are

    <d|h> = Re sum(4 df d conj(h_0) / S * conj(r))        <h|h> = sum(4 df / S * |r|^2)

The band is masked to what the data hold of the chirp, as in DINGO-BNS (arXiv:2407.09602).
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.fft

from ...compute.jax_setup import jax
from ...compute.kernels import calls_of, gathered, kept, kernel, over_chunks
from ...errors import NoUsableData
from ...sources.classes import DEFAULT_WAVEFORM
from ...sources.parameters import Guess, Intrinsic
from ...strain.calibration import Envelope, gain_at
from ...strain.snapshot import SAMPLE_RATE_HZ, Snapshot, WhitenedStrain, Whitening
from ...units import Array, Numeric
from ...waveform import STRAIN_UNIT, Waveform, sin_cos, waveform_named
from ...waveform.chirp_time import fresnel_time_s, time_to_merger_s
from ...waveform.cutoffs import max_frequency_hz, min_frequency_hz

_CHUNK, _FREQUENCIES_PER_CALL = 4096, 65536
_MIN_BINS = 128
_STILL_EARTH_S = 256
"""In a longer snapshot the response follows the Earth's rotation."""
_FRESNEL_MARGIN = 4.0
"""Long signals can be so loud that the ripple left by the usual band's end would bias them."""
_TABLE_CORNERS = [
    (ratio, spin, spin, *tides)
    for ratio in (0.31, 1.0)
    for spin, tides in ((-0.05, (5e3, 1e4)), (0.05, (0.0, 0.0)))
]
"""The quickest and slowest chirps in the table of cutoffs, but for their chirp mass."""
_PACE_HZ = np.geomspace(4, 200, 16)
_PACE_FLOOR_S = 0.01

_DEFAULT = waveform_named(DEFAULT_WAVEFORM)


def phase_at(intrinsic: Intrinsic, frequencies_hz: Array, waveform: Waveform = _DEFAULT) -> Array:
    """One chirp's phase at any number of frequencies, with no new compilation."""
    return _chirp_at(intrinsic, frequencies_hz, waveform, 0.0, 0)


def amplitude_at(
    intrinsic: Intrinsic, frequencies_hz: Array, waveform: Waveform = _DEFAULT
) -> Array:
    """One chirp's face-on amplitude at 1 Mpc, in ``STRAIN_UNIT``."""
    scalars = Intrinsic(*map(np.float64, intrinsic))
    calls = calls_of(frequencies_hz, size=_CHUNK)
    return gathered([waveform.aligned_amplitude(scalars, f) for _, f in calls], len(frequencies_hz))


def _chirp_at(
    intrinsic: Intrinsic, frequencies_hz: Array, waveform: Waveform, merger_s: float, part: int
) -> Array:
    shared = waveform, np.array([*intrinsic, merger_s], float)
    calls = calls_of(np.asarray(frequencies_hz, float), size=_FREQUENCIES_PER_CALL)
    return gathered([_chirp(*shared, *call)[part] for call in calls], len(frequencies_hz))


@kernel(cpu_chunk=_CHUNK, rows=_FREQUENCIES_PER_CALL)
def _chirp(
    chunk: int, waveform: Waveform, parameters: Numeric, count: Numeric, frequencies_hz: Numeric
) -> tuple[Numeric, Numeric]:
    """Its phase, and the phasor that unwinds it if it merges at the last of the parameters."""

    def in_chunk(some_hz: Numeric) -> tuple[Numeric, Numeric]:
        phase = kept(waveform.aligned_phase(Intrinsic(*parameters[:-1]), some_hz))
        sine, cosine = kept(sin_cos(phase + 2 * np.pi * parameters[-1] * some_hz))
        return phase, jax.lax.complex(cosine, sine)

    return over_chunks(in_chunk, chunk, count, frequencies_hz)


def phasor(phase: Array) -> Array:
    """``exp(1j * phase)`` in single precision, for phases of any size."""
    reduced = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(np.float32)
    result = np.empty(phase.shape, np.complex64)
    result.real, result.imag = np.cos(reduced), np.sin(reduced)
    return result


def phasor_along(rates: Array, grid: Array) -> Array:
    """``phasor(np.outer(rates, grid))`` for an evenly spaced grid, with far fewer sines."""
    block, rates = math.isqrt(len(grid)) + 1, rates[:, None, None]
    both = phasor(rates * grid[::block, None]) * phasor(rates * (grid[:block] - grid[0]))
    return both.reshape(len(rates), -1)[:, : len(grid)]


@dataclass(frozen=True, eq=False)
class Heterodyned:
    """All that the likelihood needs from the data. Arrays have axes (detector, frequency).

    For a signal ``r * exp(-1j * reference phase)``, with ``r`` in ``STRAIN_UNIT`` and time counted
    from the reference's merger, ``<d|h> = Re sum(data * conj(r))`` and
    ``<h|h> = sum(weights * |r|^2)``. Both arrays are zero outside a detector's own band.
    """

    reference: Guess
    detectors: tuple[str, ...]
    frequencies_hz: Array
    data: Array
    weights: Array
    includes_merger: bool
    rotates: bool
    """Whether the Earth turns noticeably while the data last."""
    waveform: Waveform
    """That of the reference."""

    def summed(self, starts: Array) -> tuple[Array, Array]:
        """``data`` and ``weights`` added up into bins that begin at these rising indices.

        Every coarse view of the data is such a sum. They serve proposals only: importance weights
        need the spline of relative binning.
        """
        return np.add.reduceat(self.data, starts, 1), np.add.reduceat(self.weights, starts, 1)

    def times(self, factor: Array) -> "Heterodyned":
        """Against the reference times this factor, such as its amplitude or a delay."""
        return replace(
            self, data=self.data * factor.conj(), weights=self.weights * np.abs(factor) ** 2
        )

    def within(self, low_hz: float, high_hz: float) -> "Heterodyned":
        """Only this part of the band, and only the detectors that have data in it."""
        part = slice(*np.searchsorted(self.frequencies_hz, [low_hz, high_hz]))
        heard = self.weights[:, part].sum(axis=1) > 0
        if part.stop - part.start < _MIN_BINS or not heard.any():
            raise NoUsableData(f"no detector has data from {low_hz:.1f} to {high_hz:.1f} Hz")
        return replace(
            self,
            detectors=tuple(np.array(self.detectors)[heard].tolist()),
            frequencies_hz=self.frequencies_hz[part],
            data=self.data[heard, part],
            weights=self.weights[heard, part],
        )


class FrequencyData:
    """A snapshot in the frequency domain, ready to be heterodyned against many references."""

    def __init__(
        self,
        snapshot: Snapshot,
        waveform: Waveform = _DEFAULT,
        calibration: Mapping[str, Envelope] | None = None,
    ) -> None:
        """``calibration`` holds every detector's envelope, or is None to take them as perfect."""
        self.snapshot, self.waveform = snapshot, waveform
        self.rotates = snapshot.duration_s > _STILL_EARTH_S
        margin = _FRESNEL_MARGIN if self.rotates else 0.0
        self.calibration = calibration = None if self.rotates else calibration
        self._channels = [
            _Channel(strain, margin, calibration[strain.detector] if calibration else None)
            for strain in snapshot.strains
        ]

    def without(self, *detectors: str) -> "FrequencyData":
        rest = copy.copy(self)
        rest._channels = [each for each in self._channels if each.detector not in detectors]
        return rest

    def stretch(
        self, detectors: Sequence[str], start_gps: float, duration_s: int
    ) -> tuple[float, Array, Array]:
        """A few seconds as `Heterodyned` would hold them, from 0 Hz and with no reference.

        The result is their true start, then data and weights. Past the snapshot they are zero.
        """
        snapshot, count = self.snapshot, duration_s * SAMPLE_RATE_HZ
        first = max(0, round((start_gps - snapshot.start_gps) * SAMPLE_RATE_HZ))
        scale = snapshot.n_samples / count
        edges = np.round((np.arange(count // 2 + 1) - 0.5) * scale).clip(min=0).astype(int)
        data, weights = [], []
        for channel in (each for each in self._channels if each.detector in detectors):
            series = scipy.fft.irfft(channel.in_band * channel.overwhitened, snapshot.n_samples)
            data.append(scipy.fft.rfft(series[first : first + count], count) * np.float32(scale))
            weights.append(np.add.reduceat(channel.in_band * channel.inverse_noise, edges))
        return snapshot.start_gps + first / SAMPLE_RATE_HZ, np.array(data), np.array(weights)

    def heterodyne(self, reference: Guess, top_hz: float = np.inf) -> Heterodyned:
        merger_s = reference.merger_time_gps - self.snapshot.start_gps
        chirp_mass = float(reference.intrinsic.chirp_mass)
        pace = _Pace(reference.intrinsic)
        bands = {channel: channel.band(merger_s, pace, top_hz) for channel in self._channels}
        bands = {channel: band for channel, band in bands.items() if len(band) >= _MIN_BINS}
        if not bands:
            raise NoUsableData(
                f"no detector has data on a merger at GPS {reference.merger_time_gps:.2f} "
                f"with chirp mass {chirp_mass:.3f}"
            )
        first = min(band.start for band in bands.values())
        stop = max(band.stop for band in bands.values())
        frequencies_hz = np.arange(first, stop) / self.snapshot.duration_s
        unwind = _chirp_at(reference.intrinsic, frequencies_hz, self.waveform, merger_s, 1)

        data = np.zeros((len(bands), stop - first), np.complex64)
        weights = np.zeros(data.shape, np.float32)
        for row, (channel, band) in enumerate(bands.items()):
            part = slice(band.start - first, band.stop - first)
            np.multiply(channel.overwhitened[band.start : band.stop], unwind[part], data[row, part])
            weights[row, part] = channel.weights(band, unwind[part])
        # A band that lies wholly in a gap leaves only rounding errors as its weights.
        heard = weights.sum(axis=1) > [
            1e-3 * np.sum(channel.inverse_noise[band.start : band.stop])
            for channel, band in bands.items()
        ]
        if not heard.any():
            raise NoUsableData(f"the chirp before GPS {reference.merger_time_gps:.2f} is in a gap")
        detectors = tuple(channel.detector for channel, ok in zip(bands, heard, strict=True) if ok)
        seconds_left = merger_s - self.snapshot.duration_s
        includes_merger = bool(seconds_left <= 0)
        rows = slice(None) if heard.all() else heard  # a slice makes no copy
        arrays = frequencies_hz, data[rows], weights[rows]
        return Heterodyned(
            reference, detectors, *arrays, includes_merger, self.rotates, self.waveform
        )


class _Pace:
    """The table of cutoffs, for a chirp that may be quicker or slower than any that it covers."""

    def __init__(self, chirp: Intrinsic) -> None:
        self.chirp_mass = float(chirp.chirp_mass)
        rows = np.array([chirp, *((self.chirp_mass, *corner) for corner in _TABLE_CORNERS)])
        own, *corners = time_to_merger_s(_PACE_HZ, Intrinsic(*rows.T[..., None])) + _PACE_FLOOR_S
        self._edges_hz: dict[tuple[Callable[..., Array], float], float] = {}
        self._at_top = np.maximum(np.min(corners, axis=0) / own, 1)
        self._at_bottom = np.minimum(np.max(corners, axis=0) / own, 1)

    def min_frequency_hz(self, before_merger_s: float) -> float:
        return self._scaled(min_frequency_hz, before_merger_s, self._at_bottom)

    def max_frequency_hz(self, before_merger_s: float) -> float:
        return self._scaled(max_frequency_hz, before_merger_s, self._at_top)

    def _scaled(self, edge_hz: Callable[..., Array], seconds: float, factors: Array) -> float:
        if (edge_hz, seconds) not in self._edges_hz:  # detectors mostly start and end together
            factor = np.interp(edge_hz(seconds, self.chirp_mass), _PACE_HZ, factors)
            self._edges_hz[edge_hz, seconds] = float(edge_hz(seconds * factor, self.chirp_mass))
        return self._edges_hz[edge_hz, seconds]


@lru_cache(maxsize=5)
def _gain(whitening: Whitening, n_samples: int, envelope: Envelope | None) -> Array:
    """From a signal to the whitened data. An event's updates mostly share it."""
    gain = whitening.response(n_samples) * (SAMPLE_RATE_HZ * STRAIN_UNIT)
    if envelope is not None and envelope.mean.any():
        frequencies_hz = scipy.fft.rfftfreq(n_samples, 1 / SAMPLE_RATE_HZ)
        coarse_hz = np.geomspace(1, SAMPLE_RATE_HZ / 2, 1024)
        gain = gain * np.interp(frequencies_hz, coarse_hz, gain_at(envelope.mean, coarse_hz))
    return gain.astype(np.complex64)


class _Channel:
    """One detector's spectrum, and where in time its data are."""

    def __init__(
        self, strain: WhitenedStrain, fresnel_margin: float, envelope: Envelope | None
    ) -> None:
        self.detector, self._fresnel_margin = strain.detector, fresnel_margin
        self._n_samples = len(strain.samples)
        self._band_hz = strain.whitening.band_hz
        self._gain = _gain(strain.whitening, self._n_samples, envelope)
        self._sum_scale = 2 / self._n_samples
        self.overwhitened = scipy.fft.rfft(strain.samples) * self._gain.conj() * self._sum_scale
        self.inverse_noise = np.abs(self._gain) ** 2 * self._sum_scale
        self._first = int(np.argmax(strain.valid))
        self._stop = self._n_samples - int(np.argmax(strain.valid[::-1]))
        self._holes = self._first + np.flatnonzero(~strain.valid[self._first : self._stop])

    @property
    def in_band(self) -> Array:
        frequencies_hz = scipy.fft.rfftfreq(self._n_samples, 1 / SAMPLE_RATE_HZ)
        return (self._band_hz[0] <= frequencies_hz) & (frequencies_hz <= self._band_hz[1])

    def band(self, merger_s: float, pace: _Pace, top_hz: float) -> range:
        """The frequency bins in which neither end of the data disturbs the chirp."""
        before_first_s = merger_s - self._first / SAMPLE_RATE_HZ
        before_last_s = merger_s - self._stop / SAMPLE_RATE_HZ
        if before_first_s <= 0:
            return range(0)
        if before_last_s > 0:
            before_last_s += self._fresnel_margin * fresnel_time_s(before_last_s, pace.chirp_mass)
        low_hz = max(self._band_hz[0], pace.min_frequency_hz(before_first_s))
        high_hz = min(self._band_hz[1], top_hz, pace.max_frequency_hz(before_last_s))
        if not low_hz < high_hz:
            return range(0)
        duration_s = self._n_samples / SAMPLE_RATE_HZ
        stop = min(int(high_hz * duration_s) + 1, self._n_samples // 2)
        return range(int(np.ceil(low_hz * duration_s)), stop)

    def weights(self, band: range, unwind: Array) -> Array:
        """The inverse noise, less the share of the reference that falls in holes.

        Near the merger a hole is no longer than the time a chirp spends at one frequency, so
        it is cut out in time, which is exact for the reference, rather than by a frequency mask.
        """
        bins = slice(band.start, band.stop)
        if not len(self._holes):
            return self.inverse_noise[bins]
        amplitude = np.arange(band.start, band.stop, dtype=np.float32) ** np.float32(-7 / 6)
        whitened = np.zeros_like(self._gain)
        whitened[bins] = self._gain[bins] * amplitude * unwind.conj()
        series = scipy.fft.irfft(whitened, self._n_samples)
        series[self._holes] = 0
        kept = scipy.fft.rfft(series)[bins] * whitened[bins].conj()
        return kept.real / amplitude**2 * self._sum_scale
