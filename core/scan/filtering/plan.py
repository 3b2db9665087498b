"""The grids on which one cutoff's bank is filtered, and the norms of its templates."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from ...units import Array
from ..bank import MERGER_LAG_S, TIME_ROW, TOP_HZ, Bank, PhaseBasis, taper
from .multirate import MultirateGrid
from .segment import Segment, Sensitivity, bins_of, usable_s

MIN_POWER_SHARE = 0.01
"""A detector with less than this share of a template's power in its data counts as absent."""

DENSE_MISFIT = 0.06
"""A template that keeps 97% of a signal's SNR leaves this share of the squared SNR behind."""

_LONGEST_OVER_CENTRE, _REACH_MARGIN_S = 1.03, 1.5
"""How much longer than its central chirp a cell's longest may be; and a stride, with some room."""

_MASK_BLUR_S = 0.004
"""A chirp's time in an interval is widened by this, so that even none has a share of the data."""

_PHASE_STEPS = 2**13
"""Phasors are read from a table of this many, which is faster than a sine and a cosine and loses
under a millionth of the SNR."""


@dataclass(frozen=True)
class Effort:
    """How finely each stage works. The durations are those kept of the dechirped data."""

    coarse_s: int
    seeds: int
    """Coarse peaks refined, per detector and stride."""
    fine_s: float
    fine_top_hz: float
    finalists: int
    """Refined peaks ranked against the other detectors, per detector and stride."""
    series_s: int
    """How long the other detectors' SNR series is. It holds all the time slides."""
    slide_range_s: tuple[float, float]
    """The shortest and the longest slide. The shortest clears the signal's own SNR peak."""
    chi_squared_bands: int
    misfit_allowed: float
    """Chi-squared per unit of squared SNR that a real signal may owe to a template's poor fit."""
    finalist_range: float = 1.5
    """A quiet runner-up is ranked if its log evidence is this close to its detector's best."""
    rank_offset: float = 0.0
    """Brings the ranks of Gaussian noise to those of a dense bank, whose model then serves.
    Measured on the slides of 200 s of three detectors' noise."""
    sidebands: bool = False
    """Whether a template may gain a second precession harmonic: see `sidebands`."""


# Chosen by hand, like the banks' recipes. A sparse bank's misfit is what a template that keeps 94%
# or 92% of the SNR leaves behind, as it does of a moderately precessing source. A strongly
# precessing one may keep only 88% even in two harmonics.
_EARLY = Effort(
    coarse_s=6,
    seeds=5,
    fine_s=2.0,
    fine_top_hz=TOP_HZ,
    finalists=2,
    series_s=8,
    slide_range_s=(1.0, 4.0),
    chi_squared_bands=8,
    misfit_allowed=DENSE_MISFIT,
)
_FULL = Effort(
    coarse_s=2,
    seeds=12,
    fine_s=0.25,
    fine_top_hz=512.0,
    finalists=2,
    series_s=2,
    slide_range_s=(0.1, 1.2),
    chi_squared_bands=16,
    misfit_allowed=DENSE_MISFIT,
)
_SHORT_FROM_HZ, _SHORT_COARSE_S = 45.0, 4
"""Only the lowest frequencies of a cell's outermost chirps lie beyond these seconds, and from this
cutoff on they carry too little of the SNR to change which peaks are highest."""

_SPARSE_EARLY = replace(_EARLY, seeds=4, finalists=1, misfit_allowed=0.12)
_SPARSE_FULL = replace(_FULL, seeds=8, finalists=1, misfit_allowed=0.15, rank_offset=-0.7)
_PRECESSING_FULL = replace(_SPARSE_FULL, misfit_allowed=0.3, sidebands=True)


class Norms(NamedTuple):
    """What the whitening makes of a template in data without gaps. One row a detector."""

    power: torch.Tensor
    """The squared norm in each interval."""
    delay_s: torch.Tensor
    whole: torch.Tensor
    """The squared norm up to the cutoff."""


class Plan:
    """Its seconds, hertz and masses are those of data sped up ``unit_s`` times."""

    def __init__(
        self,
        basis: PhaseBasis,
        bank: Bank,
        cutoff_hz: float,
        device: torch.device,
        unit_s: int,
        sparse: bool = False,
        precessing: bool = False,
    ) -> None:
        self.unit_s, self.sparse = unit_s, sparse
        self.basis, self.bank, self.cutoff_hz, self.device = basis, bank, cutoff_hz, device
        self.includes_merger = cutoff_hz >= TOP_HZ
        early, full = (_SPARSE_EARLY, _SPARSE_FULL) if sparse else (_EARLY, _FULL)
        early = replace(early, coarse_s=_SHORT_COARSE_S) if cutoff_hz >= _SHORT_FROM_HZ else early
        full = _PRECESSING_FULL if precessing else full
        self.effort = full if self.includes_merger else early
        self.low_hz = float(basis.frequencies_hz[0])
        self.top_hz = float(bank.cell_corners_hz[:, 3].max())
        self.bands = self._multirate_grid()

        frequencies = self.bands.frequencies_hz
        self.coefficients = self.tensor(bank.coefficients)
        self._functions = self.tensor(basis.phase(frequencies) * (_PHASE_STEPS / (2 * np.pi)))
        turns = (np.arange(_PHASE_STEPS) / _PHASE_STEPS).astype(np.float32)
        self._phasors = self.tensor(np.exp(2j * np.pi * turns))
        self._tapers = self.tensor(taper(bank.cell_corners_hz, frequencies)).float()

        # Norms and the chi-squared are built from intervals, whose edges fall between grid bins.
        step = 1 / self.effort.series_s
        bins = np.rint(
            np.geomspace(self.low_hz, self.top_hz, 6 * self.effort.chi_squared_bands + 1) / step
        )
        self.edges_hz = (np.unique([*bins, bins[-1] + 1]) - 0.5) * step
        self.centres_hz = (self.edges_hz[1:] + self.edges_hz[:-1]) / 2
        self._edge_bins = self.tensor(bins_of(self.edges_hz))
        self._whole_bins = self.tensor(bins_of(np.array([self.low_hz - 1, cutoff_hz])))
        self._known: tuple[tuple[Sensitivity, ...], Norms] | None = None
        self._edge_tracks = self.tensor(basis.track(self.edges_hz))
        inside = (
            self.edges_hz[:-1, None] + np.diff(self.edges_hz)[:, None] * np.arange(1, 16, 2) / 16
        )
        squares = taper(bank.cell_corners_hz, inside.ravel()) ** 2
        self._taper_squares = self.tensor(squares.reshape(-1, *inside.shape).mean(axis=-1)).float()

        weight = basis.reference_weight() * (basis.frequencies_hz <= cutoff_hz)
        self.mean_hz = float(np.average(basis.frequencies_hz, weights=weight))
        variance = np.average((basis.frequencies_hz - self.mean_hz) ** 2, weights=weight)
        self.bandwidth_hz = math.sqrt(variance)
        """The spread of the signal's frequencies, which sets the width of an SNR peak."""

    def tensor(self, array: Array) -> torch.Tensor:
        return torch.as_tensor(array, device=self.device)

    def passing_s(self, templates: Array) -> Array:
        """When undelayed templates pass the cutoff: close to zero."""
        if self.includes_merger:
            return self.bank.lead_s[templates] + MERGER_LAG_S
        return self.bank.coefficients[templates] @ self.basis.track(np.array(self.cutoff_hz))

    def interval_of(self, frequencies_hz: Array) -> Array:
        return np.clip(
            np.searchsorted(self.edges_hz, frequencies_hz) - 1, 0, len(self.edges_hz) - 2
        )

    def dechirpers(
        self, coefficients: torch.Tensor, cells: torch.Tensor, delays_s: torch.Tensor
    ) -> torch.Tensor:
        """Conjugate templates on the multirate grid. Shape (templates, bins)."""
        delayed = coefficients.clone()
        delayed[:, TIME_ROW] += delays_s
        steps = (delayed @ self._functions).long().bitwise_and_(_PHASE_STEPS - 1)
        phasors = self._phasors.index_select(0, steps.view(-1)).view(steps.shape)
        return phasors.mul_(self._tapers.index_select(0, cells))

    def power(
        self,
        segment: Segment,
        detectors: torch.Tensor,
        coefficients: torch.Tensor,
        cells: torch.Tensor,
        times_s: torch.Tensor,
    ) -> torch.Tensor:
        """Squared norm in each interval, counting only where the chirp meets usable data.

        ``times_s`` has shape (templates, times); the result (templates, times, intervals).
        """
        norms = self.norms(segment)
        passing_s = (coefficients @ self._edge_tracks).float()[:, None]
        delay_s = norms.delay_s.index_select(0, detectors)[:, None]
        start_s, end_s = passing_s[..., :-1] + delay_s, passing_s[..., 1:] + delay_s
        start_s, end_s = start_s - _MASK_BLUR_S, end_s.maximum(start_s) + _MASK_BLUR_S
        spans_s = segment.usable_s.index_select(0, detectors)[:, None]
        usable = usable_s(spans_s - times_s.float()[..., None, None], start_s, end_s)
        power = self._taper_squares.index_select(0, cells) * norms.power.index_select(0, detectors)
        return usable.mul_(power[:, None] / (end_s - start_s))

    def norms(self, segment: Segment) -> Norms:
        known = self._known
        if known is None or known[0] != segment.sensitivities:
            rows = [
                (s.power(self._edge_bins), s.delay_s(self._edge_bins), s.power(self._whole_bins)[0])
                for s in segment.sensitivities
            ]
            norms = Norms(*(torch.stack(each).float() for each in zip(*rows, strict=True)))
            self._known = known = segment.sensitivities, norms
        return known[1]

    def _multirate_grid(self) -> MultirateGrid:
        cells, effort = self.bank.cell_coefficients, self.effort
        tops_s = np.sum(cells * self.basis.track(self.bank.cell_corners_hz[:, 3]).T, axis=1)

        def reach_s(frequency_hz: float) -> float:
            longest_s = -float(np.min(cells @ self.basis.track(np.array(frequency_hz))))
            beyond_s = effort.slide_range_s[1]
            return max(
                _LONGEST_OVER_CENTRE * longest_s + beyond_s + _REACH_MARGIN_S, effort.series_s
            )

        ahead_s = math.ceil(tops_s.max()) + (0 if self.includes_merger else 1)
        return MultirateGrid((self.low_hz, self.top_hz), reach_s, max(ahead_s, 1), self.device)
