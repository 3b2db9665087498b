"""The matched filter of one source class and cutoff. Nothing is kept from one stride to the next.

In noise of spectrum S, a template h that is delayed by t has the complex signal-to-noise ratio

    z(t) = 4 integral of d(f) conj(h(f)) exp(2 pi i f t) / S(f) df / sigma,
    sigma^2 = 4 integral of |h(f)|^2 / S(f) df

(Allen et al., gr-qc/0509116). Three stages find the highest peaks of |z| without computing it for
every template: `coarse`, `fine` and `coherence`. Their shapes do not depend on the data, so on a
GPU they are queued without waiting, and only the ranked peaks come back.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...sources.parameters import Guess, Intrinsic
from ...units import NS_PER_S, Array
from .coarse import CoarseFilter
from .coherence import CoherentRanker
from .device import fetch
from .fine import FineFilter
from .plan import Plan
from .population import Population
from .quality import noise_drift
from .segment import Segment


@dataclass(frozen=True, eq=False)
class RankedPeak:
    """One detector's peak, with its ranking statistic at zero lag and in each time slide."""

    guess: Guess
    snr_by_detector: dict[str, float]
    rank: float
    slide_ranks: Array
    """Its rank with the other detectors shifted in time; empty if the snapshot has no other."""
    support: float
    """How much of ``rank`` comes from other detectors than the one that found it."""
    slide_support: Array
    edges_hz: Array
    power: Array
    """The template's squared norm between each two edges, in the detector that found it."""
    found_by: str = ""

    @property
    def snr(self) -> float:
        return math.hypot(*self.snr_by_detector.values())


class MatchedFilter:
    def __init__(self, plan: Plan, source_class: str = "bns") -> None:
        self.plan, self.source_class = plan, source_class
        self.cutoff_hz = plan.cutoff_hz / plan.unit_s
        self.coarse = CoarseFilter(plan)
        self._fine = FineFilter(plan)
        self._ranker = CoherentRanker(plan)

    def aimed(
        self, population: Population, seeds: int, finalists: int, finalist_range: float
    ) -> "MatchedFilter":
        """The same bank, followed up more deeply and ranked for sources like these."""
        plan = copy.copy(self.plan)
        plan.effort = replace(
            plan.effort, seeds=seeds, finalists=finalists, finalist_range=finalist_range
        )
        aimed = MatchedFilter(plan, self.source_class)
        aimed._ranker = CoherentRanker(plan, population)
        return aimed

    def run(
        self, segment: Segment, span_s: float = 1.0, cells: Array | None = None
    ) -> list[RankedPeak]:
        """Chirps that passed the cutoff in the segment's last ``span_s``, best first.

        That span is in the plan's seconds. Peaks are in true ones.
        """
        return self.peaks_from(segment, fetch([self.launch(segment, span_s, cells)])[0])

    @torch.inference_mode()
    def launch(
        self, segment: Segment, span_s: float = 1.0, cells: Array | None = None
    ) -> tuple[torch.Tensor, ...]:
        """The part of `run` that is done on the device."""
        data, drift = self.plan.bands.compress(segment), noise_drift(self.plan, segment)
        seeds = self.coarse.seeds(segment, data, span_s, cells)
        peaks = self._fine.peaks(segment, data, seeds, drift)
        ranked = self._ranker.rank(segment, data, peaks, drift)
        return (peaks.found, peaks.detector, peaks.template, peaks.time_s, peaks.power, *ranked)

    def peaks_from(self, segment: Segment, fetched: Sequence[Array]) -> list[RankedPeak]:
        """The rest of `run`, once `device.fetch` has brought what `launch` gave."""
        plan, found = self.plan, fetched[0] > 0
        detector, template, time_s, power, rank, snrs, support = (f[found] for f in fetched[1:])
        template = template.astype(int)
        lead_s = plan.unit_s * (time_s + plan.bank.lead_s[template])
        merger_gps = segment.now_ns / NS_PER_S + lead_s
        chirps = plan.bank.parameters[template] * [plan.unit_s, 1, 1, 1, 1, 1]
        slides = slice(1, None if len(segment.detectors) > 1 else 1)
        return [
            RankedPeak(
                guess=Guess(Intrinsic(*chirps[row].tolist()), float(merger_gps[row])),
                snr_by_detector={
                    name: float(snr)
                    for name, snr in zip(segment.detectors, snrs[row], strict=True)
                    if not np.isnan(snr)
                },
                rank=float(rank[row, 0]),
                slide_ranks=rank[row, slides],
                support=float(support[row, 0]),
                slide_support=support[row, slides],
                edges_hz=plan.edges_hz / plan.unit_s,
                power=power[row],
                found_by=segment.detectors[int(detector[row])],
            )
            for row in np.argsort(-rank[:, 0], kind="stable")
        ]
