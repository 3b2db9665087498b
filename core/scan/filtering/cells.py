"""The data times each cell's conjugate chirp, cut to the few seconds that then hold its signals.

Neighbouring cells differ little, so this takes two steps. The long transforms are made once for a
group of cells, with their mean chirp. Each cell's own rest then needs only short ones.
"""

import numpy as np
import torch

from ...units import Array
from ..bank import TIME_ROW, taper
from .multirate import phasor
from .plan import Plan

_CELLS_A_GROUP = 6
"""About where the two steps cost the same."""

_RINGING_S = 0.5
"""Room on either side for the ringing of a cell's taper."""


class Cells:
    def __init__(self, plan: Plan, n_bands: int, origin_s: float, duration_s: int) -> None:
        """Keeps ``duration_s`` from the delay ``origin_s`` on, in the grid's lowest ``n_bands``."""
        bank, basis = plan.bank, plan.basis
        self._whole, self._duration_s = plan.bands, duration_s
        cells = bank.cell_coefficients.copy()
        cells[:, TIME_ROW] += origin_s
        group_of = np.arange(len(cells)) // _CELLS_A_GROUP
        means = np.array([cells[group_of == group].mean(axis=0) for group in np.unique(group_of)])
        rests = cells - means[group_of]
        self._group_of = plan.tensor(group_of)

        long_hz = plan.bands.frequencies_by_band_hz[:n_bands]
        margins_s = [np.abs(rests @ basis.track(band)).max() + _RINGING_S for band in long_hz]
        self._short = plan.bands.shortened([duration_s + 2 * each for each in margins_s])

        def phases(coefficients: Array, bands_hz: list[Array], sign: int) -> torch.Tensor:
            parts = [
                coefficients @ basis.delayable_phase(band_hz) + sign * 2 * np.pi * band_hz * early_s
                for band_hz, early_s in zip(bands_hz, margins_s, strict=True)
            ]
            return plan.tensor(np.concatenate(parts, axis=1)[:, None])

        self._of_groups = phasor(phases(means, long_hz, -1))
        tapers = plan.tensor(taper(bank.cell_corners_hz, self._short.frequencies_hz)[:, None])
        self._of_cells = phasor(
            phases(rests, self._short.frequencies_by_band_hz, 1), tapers.float()
        )

    def collapse(self, data: torch.Tensor, width_hz: int) -> torch.Tensor:
        """With axes (cell, detector, frequency), on an even grid from the lowest frequency."""
        groups = self._whole.cut(self._of_groups, data[None], self._short)
        own = groups.index_select(0, self._group_of)
        start_hz = self._whole.start_hz
        return self._short.collapse(self._of_cells, own, self._duration_s, start_hz, width_hz)
