"""Each detector's matched filter against time, for chirps that fit the data.

``z(t) = sum(data * conj(h) * exp(2 pi i f t)) / sqrt(<h|h>)`` is the complex SNR. These series are
all that the sky map needs of the data (Singer and Price, arXiv:1508.03634).
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...compute.jax_setup import jax
from ...sources.parameters import Intrinsic
from ...strain.detectors import light_travel_time_s
from ...units import Array, Numeric
from ...waveform import Waveform
from ..likelihood.heterodyne import phasor, phasor_along
from ..likelihood.relative_binning import NODES_PER_CHUNK, RelativeBinning

N_CHIRPS = 96
N_TIMES = 2048
N_ARRIVAL_CELLS = 3072

_LONGEST_BASELINE_S = 0.034
_TIME_TEMPERING = 0.6
_ARRIVAL_QUANTILES = np.linspace(0, 1, N_ARRIVAL_CELLS + 1).clip(1e-12, 1 - 1e-12)


@dataclass(frozen=True, eq=False)
class SnrSeries:
    detectors: tuple[str, ...]
    anchor: int
    """The loudest detector. Arrival times are drawn there, where the sky matters least."""
    times_s: Array
    """Evenly spaced, from the reference's merger time."""
    snr: Array
    """Axes (detector, time)."""
    sensitivity_mpc: Array
    """Each detector's SNR for a face-on source overhead at 1 Mpc."""
    incoherent_share: Array
    """Of each detector's ``|snr|^2``, which counts however the others agree with it."""
    arrivals_s: Array
    """A generous distribution for the arrival time in the anchor: the edges of ``N_ARRIVAL_CELLS``
    equally probable cells, each uniform within."""


class SeriesMaker:
    """Filters one event's binned data with up to ``N_CHIRPS`` chirps."""

    def __init__(
        self, data: RelativeBinning, waveform: Waveform, timing_error_s: float, gain_weights: Array
    ) -> None:
        self._data, self._waveform, self._gain_weights = data, waveform, gain_weights
        self.reference_gps = data.reference.merger_time_gps
        self._window_s = 0.02 + 10 * timing_error_s
        self._times_s = np.linspace(-1, 1, N_TIMES) * (self._window_s + _LONGEST_BASELINE_S)
        self._to_time = phasor_along(2 * np.pi * data.frequencies_hz, self._times_s)
        # The binned data count time from each detector's own peak.
        self._to_peaks = phasor(2 * np.pi * np.outer(data.arrival_s, data.frequencies_hz))
        self._common = data.data * self._to_peaks.conj()

    def means(self, chirps: Intrinsic, time_shifts_s: Array, n_groups: int) -> list[SnrSeries]:
        """The mean over each run of chirps, which discounts frequencies where they disagree."""
        filters, sensitivity_mpc = self._filters(chirps, time_shifts_s)
        peaks = np.sum(filters * self._to_peaks, axis=-1)
        filters *= phasor(-np.angle(peaks @ peaks[len(peaks) // 2].conj()))[:, None, None]
        means = filters.reshape(n_groups, -1, *filters.shape[1:]).mean(axis=1)
        return self._transform(means, sensitivity_mpc)

    def each(self, chirps: Intrinsic, time_shifts_s: Array) -> list[SnrSeries]:
        return self._transform(*self._filters(chirps, time_shifts_s))

    def _transform(self, filters: Array, sensitivity_mpc: Array) -> list[SnrSeries]:
        series = filters.reshape(-1, filters.shape[-1]) @ self._to_time
        return [
            self._series(snr, sensitivity_mpc) for snr in series.reshape(len(filters), -1, N_TIMES)
        ]

    def _filters(self, chirps: Intrinsic, time_shifts_s: Array) -> tuple[Array, Array]:
        data = self._data
        padded = Intrinsic(*(np.resize(column, N_CHIRPS) for column in chirps))
        chunks = [
            _chirps(self._waveform, padded, f)
            for f in data.frequencies_hz.reshape(-1, NODES_PER_CHUNK)
        ]
        amplitude, phase = np.concatenate(chunks, axis=-1)[:, : len(time_shifts_s)]
        phase += 2 * np.pi * np.outer(time_shifts_s, data.frequencies_hz) - data.reference_phase
        sensitivity_mpc = np.sqrt(amplitude**2 @ data.weights.T)
        conjugates = (amplitude * phasor(phase))[:, None] / sensitivity_mpc[..., None]
        return (conjugates * self._common).astype(np.complex64), sensitivity_mpc.mean(axis=0)

    def _series(self, snr: Array, sensitivity_mpc: Array) -> SnrSeries:
        anchor = int(np.argmin(np.abs(self._data.arrival_s)))
        heard = self._times_s, snr, sensitivity_mpc, self._gain_weights
        return snr_series(self._data.detectors, anchor, *heard, self._window_s)


def snr_series(
    detectors: tuple[str, ...],
    anchor: int,
    times_s: Array,
    snr: Array,
    sensitivity_mpc: Array,
    gain_weights: Array,
    window_s: float,
) -> SnrSeries:
    """For a wave that reaches the anchor within ``window_s`` of time zero.

    Calibration error turns a detector's term ``(|z|^2 - |z - a|^2) / 2`` in the log likelihood, for
    a predicted SNR a, into ``(t |z|^2 - w |z - a|^2) / 2``, where w and t are its ``gain_weights``.
    That is the usual term for the SNR ``sqrt(w) z``, plus a power that does not depend on a.
    """
    by_amplitude, by_timing = gain_weights
    step_s = times_s[1] - times_s[0]
    power = np.zeros(N_TIMES)
    for detector, row in zip(detectors, by_timing[:, None] * np.abs(snr) ** 2, strict=True):
        reach = round(light_travel_time_s(detectors[anchor], detector) / step_s)
        power += maximum_filter1d(row, 2 * reach + 1)
    inside = np.abs(times_s[1:] + times_s[:-1]) / 2 < window_s
    by_cell = np.where(inside, np.maximum(power[1:], power[:-1]), -np.inf)
    cumulative = np.cumsum(np.exp(_TIME_TEMPERING * (by_cell - by_cell.max()) / 2))
    cdf = np.concatenate([[0], cumulative / cumulative[-1]])
    root = np.sqrt(by_amplitude, dtype=np.float32)
    scaled = snr * root[:, None], sensitivity_mpc * root, by_timing / by_amplitude - 1
    return SnrSeries(
        detectors, anchor, times_s, *scaled, np.interp(_ARRIVAL_QUANTILES, cdf, times_s)
    )


@jax.jit
def _chirps(
    waveform: Waveform, chirps: Intrinsic, frequencies_hz: Numeric
) -> tuple[Numeric, Numeric]:
    return waveform.aligned_amplitude(chirps, frequencies_hz), waveform.aligned_phase(
        chirps, frequencies_hz
    )
