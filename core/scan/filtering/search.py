"""The three stages, run in turn for one cutoff. Nothing is kept from one stride to the next."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from ...device import torch_device
from ...parameters import Guess, Intrinsic
from ...priors import Prior
from ...units import NS_PER_S, Array
from ..bank import TOP_HZ, load_banks
from ..settings import ScanSettings
from .coarse import CoarseFilter
from .coherence import CoherentRanker
from .fine import FineFilter
from .plan import Plan
from .quality import noise_drift
from .segment import Segment, Segmenter


@dataclass(frozen=True, eq=False)
class Candidate:
    guess: Guess
    snr_by_detector: dict[str, float]
    rank: float
    slide_ranks: Array
    """Its rank with the other detectors shifted in time; empty if the snapshot has no other."""
    support: float
    """How much of ``rank`` comes from other detectors than the one that found it."""
    edges_hz: Array
    power: Array
    """The template's squared norm between each two edges, in the detector that found it."""

    @property
    def snr(self) -> float:
        return math.hypot(*self.snr_by_detector.values())


class Search:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._coarse = CoarseFilter(plan)
        self._fine = FineFilter(plan)
        self._ranker = CoherentRanker(plan)

    @torch.inference_mode()
    def run(
        self, segment: Segment, span_s: float = 1.0, cells: Array | None = None
    ) -> list[Candidate]:
        """Chirps that passed the cutoff in the segment's last ``span_s``, best first."""
        plan = self.plan
        if cells is None:
            cells = np.ones(len(plan.bank.cell_coefficients), bool)
        data = plan.bands.compress(segment.spectrum)
        seeds = self._coarse.seeds(segment, data, span_s, cells)
        if len(seeds.coarse) == 0:
            return []
        drift = noise_drift(plan, segment)
        peaks = self._fine.peaks(segment, data, seeds, drift)
        ranked = self._ranker.rank(segment, data, peaks, drift)
        merger_gps = segment.now_ns / NS_PER_S + (peaks.time_s + plan.bank.lead_s[peaks.template])
        return [
            Candidate(
                guess=Guess(
                    Intrinsic(*plan.bank.parameters[peaks.template[row]].tolist()),
                    float(merger_gps[row]),
                ),
                snr_by_detector={
                    name: float(snr)
                    for name, snr in zip(segment.detectors, ranked.snr[row], strict=True)
                    if not np.isnan(snr)
                },
                rank=float(ranked.rank[row, 0]),
                slide_ranks=ranked.rank[row, 1:] if len(segment.detectors) > 1 else np.zeros(0),
                support=float(ranked.support[row]),
                edges_hz=plan.edges_hz,
                power=peaks.power[row],
            )
            for row in np.argsort(-ranked.rank[:, 0], kind="stable")
        ]


def build_searches(prior: Prior, settings: ScanSettings) -> tuple[Segmenter, tuple[Search, ...]]:
    """One search for each cutoff and, last, one for the full signal."""
    cutoffs_hz = (*settings.cutoffs_hz, TOP_HZ)
    return _build(
        prior, settings.f_low_hz, cutoffs_hz, torch_device(settings.device, "scan.device")
    )


@lru_cache(maxsize=2)
def _build(
    prior: Prior, f_low_hz: float, cutoffs_hz: tuple[float, ...], device_name: str
) -> tuple[Segmenter, tuple[Search, ...]]:
    device = torch.device(device_name)
    basis, banks = load_banks(prior, f_low_hz, cutoffs_hz)
    searches = tuple(
        Search(Plan(basis, bank, cutoff, device))
        for bank, cutoff in zip(banks, cutoffs_hz, strict=True)
    )
    return Segmenter(basis, device), searches
