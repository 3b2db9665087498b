"""First stage of the matched filter: every coarse template in every detector, over one stride.

A template's phase is that of its cell's central chirp plus a small rest, so

    z(t) = inverse Fourier transform of [d(f) exp(i phase_cell(f))] exp(i rest(f)).

The bracket is made once a cell. It gathers the cell's chirps into a few seconds, to which it is
cut, so that each template costs one transform of a few hundred points.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch

from ...units import Array
from ..bank import TIME_ROW
from .cells import Cells
from .device import pieces, square
from .multirate import phasor
from .plan import MIN_POWER_SHARE, Plan
from .segment import Segment

_SEEDS_PER_CELL = 3
"""So that one loud chirp or glitch leaves room for others."""

_MIN_SEEDING_POWER = 0.05
"""A detector this much fainter than the best, in squared SNR, is almost never the loudest."""

_BAND_MARGIN = 1.1
"""A band of the grid that opens less than this factor below the top adds too little to be used."""


class Seeds(NamedTuple):
    """The highest peaks of each detector. All fields have the shape (detectors, seeds)."""

    coarse: torch.Tensor
    cell: torch.Tensor
    time_s: torch.Tensor
    found: torch.Tensor
    """False for those that only fill the shape, where too few templates meet any data."""


class CoarseFilter:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        bank, duration_s = plan.bank, plan.effort.coarse_s
        low_hz, top_hz = bank.coarse_band_hz[0], min(bank.coarse_band_hz[1], plan.top_hz)
        self._rate_hz = 2 ** math.ceil(math.log2(top_hz - plan.bands.start_hz))
        self._n_cells = len(bank.cell_coefficients)
        cell_of = np.repeat(np.arange(self._n_cells), np.diff(bank.cell_starts))
        self._cell_of, self._cells = plan.tensor(cell_of), plan.tensor(np.arange(self._n_cells))
        self._centres = plan.tensor(bank.cell_coefficients)
        # Each cell's templates in a row, filled up with copies that have no weight.
        members = bank.cell_starts[:-1, None] + np.arange(np.diff(bank.cell_starts).max())
        real = members < bank.cell_starts[1:, None]
        self._members = plan.tensor(members * real)
        log_weight = np.where(real, bank.coarse_log_weight[members * real], -np.inf)
        self._log_weight = plan.tensor(log_weight).float()
        self._known: tuple[Hashable, tuple[torch.Tensor, torch.Tensor]] | None = None

        # The stride's last second lands in the middle of the times that a collapse keeps.
        origin_s = -(duration_s + 1) / 2
        n_bands = plan.bands.n_bands_below(top_hz / _BAND_MARGIN)
        self._dechirped = Cells(plan, n_bands, origin_s, duration_s)

        frequencies = plan.bands.start_hz + np.arange(self._rate_hz * duration_s) / duration_s
        in_band = (plan.centres_hz > low_hz) & (plan.centres_hz < top_hz)
        self._in_band = plan.tensor(in_band).float()
        inside = in_band[plan.interval_of(frequencies)] & (frequencies < plan.edges_hz[-1])
        offsets = bank.coefficients[bank.coarse] - bank.cell_coefficients[cell_of]
        # A further delay starts the inverse transform with the second in which each template itself
        # passes the cutoff, which is not quite when its cell's centre does.
        first_s = 1 / self._rate_hz - 1 - plan.passing_s(bank.coarse)
        self._first_s = plan.tensor(first_s)
        offsets[:, TIME_ROW] += first_s - origin_s
        phase = plan.tensor(offsets) @ plan.tensor(plan.basis.phase(frequencies))
        self._residuals = phasor(phase, plan.tensor(inside / duration_s).float())

    def seeds(
        self, segment: Segment, data: torch.Tensor, span_s: float, cells: Array | None = None
    ) -> Seeds:
        """Peaks in the last ``span_s`` (at most 1), in the cells where ``cells`` is true."""
        collapsed = self.collapse(data)
        times = slice(self._rate_hz - math.ceil(span_s * self._rate_hz), self._rate_hz)
        scale, log_weight = self._weights(segment, span_s)
        if cells is not None:
            log_weight = log_weight.masked_fill(self._plan.tensor(~cells[:, None]), -math.inf)
        peaks = self.peaks(collapsed, times, cells).T.index_select(1, self._members.view(-1))
        score = log_weight.addcmul(peaks.view(log_weight.shape), scale)
        score, place = score.topk(min(_SEEDS_PER_CELL, score.shape[-1]))
        leaders = self._members.expand(len(data), -1, -1).gather(2, place).flatten(1)
        score, place = score.flatten(1).topk(min(self._plan.effort.seeds, leaders.shape[1]))
        coarse = leaders.gather(1, place)
        cell = self._cell_of[coarse]
        detector = torch.arange(len(data), device=data.device)[:, None]
        spectra = collapsed[cell, detector].mul_(self._residuals[coarse])
        sample = square(torch.fft.ifft(spectra)[..., times]).argmax(-1) + times.start
        time_s = self._first_s[coarse].add_(sample, alpha=1 / self._rate_hz)
        return Seeds(coarse, cell, time_s, score > -math.inf)

    def collapse(self, data: torch.Tensor) -> torch.Tensor:
        """The few seconds that hold each cell's chirps, with axes (cell, detector, frequency)."""
        return self._dechirped.collapse(data, self._rate_hz)

    def peaks(self, collapsed: torch.Tensor, times: slice, cells: Array | None) -> torch.Tensor:
        """Each template's highest squared overlap in each detector."""
        peaks = self._in_band.new_zeros((len(self._residuals), collapsed.shape[1]))
        wanted = np.arange(self._n_cells) if cells is None else np.flatnonzero(cells)
        own = slice(*self._plan.bank.cell_starts[[wanted[0], wanted[-1] + 1]])
        cell_of, residuals, highest = self._cell_of[own], self._residuals[own, None], peaks[own]
        for piece in pieces(len(cell_of), collapsed[0].numel(), collapsed.device):
            spectra = collapsed.index_select(0, cell_of[piece]).mul_(residuals[piece])
            parts = torch.view_as_real(torch.fft.ifft(spectra, norm="forward")[..., times]).square()
            # This leaves each pair's difference and sum, the larger of which is the squared
            # modulus. Adding every second number would not be vectorised.
            torch.view_as_complex(parts).mul_(1 + 1j)
            torch.amax(parts.flatten(2), -1, out=highest[piece])
        return peaks

    def _weights(self, segment: Segment, span_s: float) -> tuple[torch.Tensor, torch.Tensor]:
        """The factor and the term that turn a squared overlap into a log evidence.

        Axes are (detector, cell, template). The term is minus infinity where data are too few.
        """
        known, key = self._known, (segment.coverage, span_s)
        if known is None or known[0] != key:
            plan, count = self._plan, len(segment.detectors)
            detectors = torch.arange(count, device=plan.device).repeat_interleave(self._n_cells)
            times_s = torch.linspace(-span_s, 0, 2, device=plan.device)[None]
            cells = self._cells.repeat(count)
            power = plan.power(segment, detectors, self._centres[cells], cells, times_s)
            norm = (power @ self._in_band).amax(1).view(count, -1, 1)
            whole = plan.norms(segment).whole[:, None, None]
            norm *= (norm > MIN_POWER_SHARE * whole) & (whole > 0)
            absent = (norm == 0) | (norm < _MIN_SEEDING_POWER * norm.amax(0))
            log_weight = self._log_weight.expand(count, -1, -1).masked_fill(absent, -math.inf)
            self._known = known = key, ((0.5 / norm).masked_fill_(absent, 0), log_weight)
        return known[1]
