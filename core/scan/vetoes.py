"""One trigger for each merger and cutoff: repeats, echoes and precursors are dropped.

A signal of SNR ``s`` lends ``s * overlap`` to any other template. What is left of a trigger's SNR
after that is its own.
"""

import math
from collections.abc import Container, Iterable

import numpy as np

from ..units import NS_PER_S
from ..waveform.chirp_time import time_to_merger_s
from .bank import HISTORY_S
from .filtering import RankedPeak
from .tracks import is_related, overlap, same_chirp, same_merger
from .trigger import Trigger

_NOTICEABLE_SNR = 1.5
_OWN_SNR = 7.0
"""A trigger that may owe a noticeable SNR to a known signal needs this much besides."""

_MAX_GROWTH = 2.0
"""Of a signal's SNR from one cutoff to the next."""

_BETTER_FIT_FACTOR, _BETTER_FIT_MARGIN = 1.02, 6.0
"""A fit is clearly better if its squared SNR exceeds ``factor * snr**2 + margin``. Both were set by
hand. The factor is about what a bank's spacing costs, the margin what noise adds to one of two
similar fits."""


class Vetoes:
    """Remembers the recent triggers, and the signals known here or to other scanners."""

    def __init__(self, memory_ns: int, signal_far_hz: float, dense: Container[str]) -> None:
        """``dense`` names the classes whose banks fit their own sources closely."""
        self._dense = dense
        self._memory_ns, self._signal_far_hz, self._now_ns = memory_ns, signal_far_hz, 0
        self._reported: list[tuple[int, Trigger]] = []
        self._signals: list[tuple[int, Trigger]] = []

    def advance(self, now_ns: int) -> None:
        self._now_ns = now_ns
        for triggers in (self._reported, self._signals):
            triggers[:] = [
                (heard_ns, each)
                for heard_ns, each in triggers
                if heard_ns >= now_ns - self._memory_ns
                or each.guess.merger_time_gps >= now_ns / NS_PER_S - HISTORY_S
            ]

    def note_report(self, trigger: Trigger) -> None:
        self._reported.append((self._now_ns, trigger))

    def note_signal(self, trigger: Trigger) -> None:
        if all(trigger != known for _, known in self._signals):
            self._signals.append((self._now_ns, trigger))

    def is_repeat(self, peak: RankedPeak, trigger: Trigger) -> bool:
        """Whether its merger has a significant or better trigger at this cutoff already."""
        return any(
            earlier.cutoff_hz == trigger.cutoff_hz
            and (_outranks(earlier, trigger) or earlier.far_hz <= self._signal_far_hz)
            and self._same(earlier, trigger)
            and not (
                self._is_foreign(earlier, trigger)
                and fits_better(self._snr_then(peak, earlier, heard_ns), earlier.snr)
            )
            for heard_ns, earlier in (*self._reported, *self._signals)
        )

    def continues_signal(self, trigger: Trigger) -> bool:
        """Whether it is a known signal at a later cutoff, and fits that no worse."""
        return any(self._continues(signal, trigger) for _, signal in self._signals)

    def is_echo(self, peak: RankedPeak, trigger: Trigger) -> bool:
        """Whether too little is left of it once a known signal's share of its SNR is taken off."""
        for _, signal in self._signals:
            if self._continues(signal, trigger):
                return False
            signal_snr = signal.snr
            if trigger.cutoff_hz > signal.cutoff_hz:
                # The signal has grown since: at most, as fast as the template's power.
                share = peak.power[peak.edges_hz[1:] <= signal.cutoff_hz].sum()
                signal_snr *= min(math.sqrt(peak.power.sum() / max(share, 1e-30)), _MAX_GROWTH)
            if self._is_foreign(signal, trigger) and fits_better(trigger.snr, signal_snr):
                continue
            borrowed = overlap(peak, signal.guess) * signal_snr
            if borrowed > _NOTICEABLE_SNR and trigger.snr - borrowed < _OWN_SNR:
                return True
        return False

    def _continues(self, signal: Trigger, trigger: Trigger) -> bool:
        other_class = signal.source_class != trigger.source_class
        return (
            trigger.cutoff_hz > signal.cutoff_hz
            and not (other_class and fits_better(signal.snr, trigger.snr))
            and self._same(signal, trigger)
        )

    def _snr_then(self, peak: RankedPeak, earlier: Trigger, heard_ns: int) -> float:
        """What the peak's template had in the earlier trigger's data. More data fit no better."""
        # Another scanner's trigger may have been noted before this one had come so far.
        lead_s = time_to_merger_s(earlier.cutoff_hz, earlier.guess.intrinsic)
        then_ns = max(heard_ns, math.ceil(earlier.guess.merger_time_gps - lead_s) * NS_PER_S)
        if earlier.includes_merger or then_ns >= self._now_ns:
            return peak.snr
        left_s = time_to_merger_s(peak.edges_hz, peak.guess.intrinsic)
        then_left_s = peak.guess.merger_time_gps - then_ns / NS_PER_S
        gathered = np.interp(-then_left_s, -left_s, np.cumsum([0, *peak.power]))
        return peak.snr * math.sqrt(gathered / peak.power.sum())

    def _same(self, earlier: Trigger, trigger: Trigger) -> bool:
        close = earlier.source_class == trigger.source_class and trigger.source_class in self._dense
        same = same_chirp if close else same_merger
        return same(earlier.guess, trigger.guess, earlier.cutoff_hz)

    def _is_foreign(self, earlier: Trigger, trigger: Trigger) -> bool:
        """Another class, or another scanner, may have heard only an echo of what this one fits."""
        noted = all(earlier is not own for _, own in self._reported)
        return noted or earlier.source_class != trigger.source_class


def is_precursor(peak: RankedPeak, rivals: Iterable[tuple[RankedPeak, float]]) -> bool:
    """Whether the same data fit a chirp better that has yet to reach the cutoff.

    Each rival comes with what its class's greater share of false alarms adds to its rank.
    """
    return any(
        fits_better(rival.snr, peak.snr)
        and rival.rank + head_start > peak.rank
        and is_related(peak, rival.guess)
        for rival, head_start in rivals
    )


def _outranks(earlier: Trigger, trigger: Trigger) -> bool:
    if earlier.source_class == trigger.source_class:
        return earlier.rank >= trigger.rank
    return earlier.far_hz <= trigger.far_hz


def fits_better(snr: float, than_snr: float) -> bool:
    return snr**2 > _BETTER_FIT_FACTOR * than_snr**2 + _BETTER_FIT_MARGIN
