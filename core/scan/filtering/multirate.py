"""A multirate grid: frequency bins only as fine as each part of a chirp needs.

A chirp spends ``tau(f) ~ f^(-8/3)`` above the frequency f, so that band needs only the last ``tau``
of the data, and bins ``1 / tau`` apart. The idea is that of the multirate filters of Cannon et al.
(arXiv:1107.2665). Every change of resolution is a cut in time. Averaging bins instead would alias
noise into the SNR. The bands' edges were set by hand.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...units import Array
from ..bank import taper
from .device import pieces
from .segment import DURATION_S, Segment

_GUARD_HZ = 2
_MEETINGS = (1.55, 3.2, 8.0)
"""Where one band gives way to the next, as multiples of the lowest frequency."""

_CROSSOVER = 1 / 24
"""Half the overlap of two bands, as a share of the frequency where they meet."""

_FAST_SIZES = sorted(2**a * 3**b * 5**c for a in range(11) for b in range(4) for c in range(3))
_FAST_FACTOR = 16
"""MKL takes twice as long for each point of a transform whose length has few factors of two."""


@dataclass(frozen=True)
class _Band:
    start_hz: int
    width_hz: int
    duration_s: int
    corners_hz: tuple[float, float, float, float]

    @property
    def n_bins(self) -> int:
        return self.width_hz * self.duration_s

    @property
    def frequencies_hz(self) -> Array:
        return self.start_hz + np.arange(self.n_bins) / self.duration_s


def phasor(phase: torch.Tensor, modulus: torch.Tensor | float = 1.0) -> torch.Tensor:
    """``modulus * exp(1j * phase)`` in single precision. Overwrites the double-precision phase."""
    reduced = phase.mul_(1 / (2 * math.pi)).frac_().float().mul_(2 * math.pi)
    return torch.complex(reduced.cos().mul_(modulus), reduced.sin_().mul_(modulus))


def fast_size(at_least: float) -> int:
    return next(size for size in _FAST_SIZES if size >= at_least)


def _band(corners_hz: tuple[float, float, float, float], reach_s: float) -> _Band:
    start_hz = math.floor(corners_hz[0])
    least_hz, least_s = corners_hz[3] - start_hz, min(reach_s, DURATION_S)
    bands = (
        _Band(start_hz, width_hz, duration_s, corners_hz)
        for width_hz in _FAST_SIZES
        for duration_s in _FAST_SIZES
        if width_hz >= least_hz and least_s <= duration_s <= DURATION_S
    )
    return min((b for b in bands if b.n_bins % _FAST_FACTOR == 0), key=lambda b: b.n_bins)


class MultirateGrid:
    """Up to four bands. ``reach_s(f)`` is how far back data above ``f`` are needed."""

    def __init__(
        self,
        band_hz: tuple[float, float],
        reach_s: Callable[[float], float],
        ahead_s: int,
        device: torch.device,
    ) -> None:
        low, high = band_hz
        meetings = [low * ratio for ratio in _MEETINGS if 1.25 * low * ratio < high]
        ramps = [(f * (1 - _CROSSOVER), f * (1 + _CROSSOVER)) for f in meetings]
        ends = [(low - _GUARD_HZ, low - 0.5), *ramps, (high, high + 0.5)]
        self._ahead_s = ahead_s
        self._bands = [
            _band((*rise, *fall), reach_s(rise[0]) + ahead_s)
            for rise, fall in itertools.pairwise(ends)
        ]
        self.start_hz = self._bands[0].start_hz
        windows = (taper(np.array(band.corners_hz), band.frequencies_hz) for band in self._bands)
        self._windows = [torch.tensor(each, dtype=torch.float32, device=device) for each in windows]

    @property
    def frequencies_by_band_hz(self) -> list[Array]:
        return [band.frequencies_hz for band in self._bands]

    @property
    def frequencies_hz(self) -> Array:
        return np.concatenate(self.frequencies_by_band_hz)

    def n_bands_below(self, top_hz: float) -> int:
        """How many bands hold frequencies well below this."""
        return sum(band.corners_hz[1] < top_hz for band in self._bands)

    def shortened(self, durations_s: Sequence[float]) -> "MultirateGrid":
        """The lowest bands, one for each duration, cut to about that."""
        grid = copy.copy(self)
        grid._bands = [
            replace(band, duration_s=min(fast_size(duration_s), band.duration_s))
            for band, duration_s in zip(self._bands, durations_s, strict=False)
        ]
        return grid

    def compress(self, segment: Segment) -> torch.Tensor:
        """A segment's spectrum at ``frequencies_hz``, shared out between overlapping bands."""
        parts = []
        for band, window in zip(self._bands, self._windows, strict=True):
            part = segment.band(band.start_hz, band.width_hz)
            if band.duration_s < DURATION_S:
                series = segment.band_series(band.start_hz, band.width_hz)
                ahead = self._ahead_s * band.width_hz
                kept = [series[..., :ahead], series[..., ahead - band.n_bins :]]
                part = torch.fft.fft(torch.cat(kept, dim=-1))
            parts.append(part * window)
        return torch.cat(parts, dim=-1)

    def cut(
        self, dechirpers: torch.Tensor, data: torch.Tensor, onto: "MultirateGrid"
    ) -> torch.Tensor:
        """The product of the two on a `shortened` grid, keeping the times from zero."""
        durations_s = [band.duration_s for band in onto._bands]
        parts = self._products(dechirpers, data, durations_s)
        return torch.cat([part.mul_(1 / band.n_bins) for band, part in parts], dim=-1)

    def collapse(
        self,
        dechirpers: torch.Tensor,
        data: torch.Tensor,
        duration_s: int,
        start_hz: int,
        width_hz: int,
    ) -> torch.Tensor:
        """The product of the two on one even grid, keeping the times in [0, duration_s)."""
        rows, columns = (max(dechirpers.shape[axis], data.shape[axis]) for axis in (0, 1))
        joined = data.new_zeros((rows, columns, width_hz * duration_s))
        durations_s = [duration_s for band in self._bands if band.start_hz < start_hz + width_hz]
        for band, part in self._products(dechirpers, data, durations_s):
            offset = (band.start_hz - start_hz) * duration_s
            target = joined[..., offset : offset + part.shape[-1]]
            target.add_(part[..., : target.shape[-1]], alpha=1 / band.n_bins)
        return joined

    def _products(
        self, dechirpers: torch.Tensor, data: torch.Tensor, durations_s: Sequence[int]
    ) -> Iterator[tuple[_Band, torch.Tensor]]:
        """Each band's, cut to its duration and ``n_bins`` times too large. Three axes broadcast."""
        rows, columns = (max(dechirpers.shape[axis], data.shape[axis]) for axis in (0, 1))
        dechirpers, data, first = dechirpers.expand(rows, -1, -1), data.expand(rows, -1, -1), 0
        for band, duration_s in zip(self._bands, durations_s, strict=False):
            left, right = (each.narrow(-1, first, band.n_bins) for each in (dechirpers, data))
            kept = data.new_empty((rows, columns, band.width_hz * duration_s))
            for piece in pieces(rows, columns * band.n_bins, data.device):
                series = torch.fft.ifft(left[piece] * right[piece], norm="forward")
                kept[piece] = series.narrow(-1, 0, kept.shape[-1])
            yield band, torch.fft.fft(kept)
            first += band.n_bins
