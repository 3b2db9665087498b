"""A snapshot as the filters need it: overwhitened, in the frequency domain, timed from "now".

With ``spectrum`` and ``power`` as below, a template of phase ``phi`` delayed by ``t`` has the
complex SNR ``sum(spectrum * exp(1j * phi + 2j * pi * f * t)) df / sqrt(sum(power) df)``.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
import torch

from ...strain.snapshot import SAMPLE_RATE_HZ, Snapshot, WhitenedStrain, Whitening
from ...units import NS_PER_S, Array
from ..bank import HISTORY_S, PhaseBasis
from .device import square

DURATION_S = HISTORY_S + 16
"""Zeros follow the data, so that the part of a chirp still to come does not wrap round."""

_N_SAMPLES = DURATION_S * SAMPLE_RATE_HZ
_STRAIN_SCALE = 1e-22
"""Keeps whitened templates within float32's range. It cancels in every SNR."""


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """One whitening, applied to the templates' amplitude."""

    gain: torch.Tensor
    _power_below: torch.Tensor
    _rotation_below: torch.Tensor

    def power(self, edges: torch.Tensor) -> torch.Tensor:
        """The squared template norm between each two edges, which are given by `bins_of`."""
        return self._power_below[edges].diff()

    def delay_s(self, edges: torch.Tensor) -> torch.Tensor:
        """The filter's group delay between each two edges."""
        return self._rotation_below[edges].diff().angle() * (DURATION_S / (2 * np.pi))


@dataclass(frozen=True, eq=False)
class Segment:
    now_ns: int
    detectors: tuple[str, ...]
    spectrum: torch.Tensor
    """Shape (detectors, frequencies), at steps of 1 / DURATION_S from zero."""
    sensitivities: tuple[Sensitivity, ...]
    usable_s: torch.Tensor
    """The spans of usable data, padded with empty ones. Shape (detectors, spans, start and end)."""
    coverage: Hashable
    """Equal for segments in which every template has the same norm."""
    drifts: dict[tuple[int, int], torch.Tensor] = field(default_factory=dict)
    """`quality.noise_drift` by its band, so that the classes share it."""
    _series: dict[tuple[int, int], torch.Tensor] = field(default_factory=dict)

    def band(self, start_hz: int, width_hz: int) -> torch.Tensor:
        return self.spectrum.narrow(-1, start_hz * DURATION_S, width_hz * DURATION_S)

    def band_series(self, start_hz: int, width_hz: int) -> torch.Tensor:
        """A band against time. The filters share it, so it must not be changed."""
        if (start_hz, width_hz) not in self._series:
            self._series[start_hz, width_hz] = torch.fft.ifft(self.band(start_hz, width_hz))
        return self._series[start_hz, width_hz]


def usable_s(spans_s: torch.Tensor, start_s: torch.Tensor, end_s: torch.Tensor) -> torch.Tensor:
    """How much of each stretch (..., N) lies within the spans (..., spans, 2)."""
    first, last = spans_s[..., None].unbind(-2)
    common = torch.minimum(end_s.unsqueeze(-2), last).sub_(start_s.unsqueeze(-2).maximum(first))
    common.clamp_(min=0)
    return common.squeeze(-2) if common.shape[-2] == 1 else common.sum(-2)


class Segmenter:
    """Makes segments of data sped up ``unit_s`` times, and remembers each whitening's part."""

    def __init__(self, basis: PhaseBasis, device: torch.device, unit_s: int) -> None:
        self.unit_s, self._rate_hz = unit_s, SAMPLE_RATE_HZ * unit_s
        self._frequencies_hz = np.fft.rfftfreq(_N_SAMPLES, 1 / SAMPLE_RATE_HZ)
        self._amplitude = basis.amplitude_at(self._frequencies_hz) * _STRAIN_SCALE
        self._device = device
        self._known: WeakKeyDictionary[Whitening, Sensitivity] = WeakKeyDictionary()

    def segment(self, snapshot: Snapshot, now_ns: int) -> Segment:
        """The data before ``now_ns``, which may lie on either side of the snapshot's end."""
        stop = snapshot.n_samples + (now_ns - snapshot.end_ns) * SAMPLE_RATE_HZ // NS_PER_S
        length = HISTORY_S * self._rate_hz
        samples = np.zeros((len(snapshot.strains), DURATION_S * self._rate_hz), np.float32)
        for row, strain in enumerate(snapshot.strains):
            _copy_history(strain.samples, stop, samples[row, -length:])
        spans = [_spans(strain.valid, stop, length) for strain in snapshot.strains]
        spans_s = np.zeros((len(spans), max(1, *map(len, spans)), 2), np.float32)
        for padded, own in zip(spans_s, spans, strict=True):
            padded[: len(own)] = own / self._rate_hz
        sensitivities = tuple(self._sensitivity(strain) for strain in snapshot.strains)
        spectrum = torch.fft.rfft(torch.from_numpy(samples).to(self._device))
        spectrum = spectrum[:, : len(self._frequencies_hz)]
        for line, sensitivity in zip(spectrum, sensitivities, strict=True):
            line *= sensitivity.gain
        usable = torch.from_numpy(spans_s).to(self._device)
        coverage = sensitivities, spans_s.tobytes()
        return Segment(now_ns, snapshot.detectors, spectrum, sensitivities, usable, coverage)

    def _sensitivity(self, strain: WhitenedStrain) -> Sensitivity:
        whitening = strain.whitening
        if whitening not in self._known:
            low, high = np.multiply(whitening.band_hz, self.unit_s)
            inside = (self._frequencies_hz >= low) & (self._frequencies_hz <= high)
            response = whitening.response(DURATION_S * self._rate_hz)[: len(inside)]
            gain = torch.from_numpy(response * (self._amplitude * inside / self.unit_s))
            gain = gain.to(self._device)
            conjugate = gain.conj_physical()
            self._known[whitening] = Sensitivity(
                conjugate.to(torch.complex64).mul_(2),
                square(gain).cumsum(0).mul_(2 * self._rate_hz / DURATION_S),
                (gain[:-1] * conjugate[1:]).cumsum(0),
            )
        return self._known[whitening]


def bins_of(frequencies_hz: Array) -> Array:
    """Their places in a segment's spectrum."""
    return np.rint(frequencies_hz * DURATION_S).astype(int)


def _copy_history(series: Array, stop: int, history: Array) -> None:
    """Fill in the samples just before ``stop``, where the series has any."""
    start = stop - len(history)
    first, last = max(start, 0), min(stop, len(series))
    if first < last:
        history[first - start : last - start] = series[first:last]


def _spans(valid: Array, stop: int, length: int) -> Array:
    """The start and end of each run of usable samples, counted from ``stop``."""
    padded = np.zeros(length + 2, bool)
    _copy_history(valid, stop, padded[1:-1])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2) - length
