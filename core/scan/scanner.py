"""The streaming scan: each stride's peaks, given false-alarm rates and cleared of duplicates."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import cache
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..sources.parameters import Guess
from ..strain.snapshot import SAMPLE_RATE_HZ, Snapshot
from ..units import NS_PER_S, Array
from .bank import TOP_HZ
from .classes import Classes, as_classes, is_sparse
from .filtering import Lane, MatchedFilter, RankedPeak, Segment, build_lanes, fetch
from .persistence import from_arrays, name_of, owner_of, to_arrays
from .settings import ScanSettings
from .significance import slid_ranks, slides_worth, trials_factors, trigger_of
from .slides import Key, Slides, TimeSlides, ZeroLag
from .trigger import Trigger
from .vetoes import Vetoes, fits_better, is_precursor

_MEMORY_STRIDES = 200
"""Longer than any chirp stays in band."""

_PRECURSOR_FAR_HZ = 1e-4
"""Only triggers this rare are worth the two further searches that look ahead."""


class _Found(NamedTuple):
    search: MatchedFilter
    key: Key
    peak: RankedPeak
    trigger: Trigger


class Scanner:
    """Give it one snapshot a stride. The same calls always give the same triggers.

    ``prior`` is one prior, or the source classes to listen for.
    """

    def __init__(self, prior: Classes, settings: ScanSettings) -> None:
        classes, self._settings = as_classes(prior), settings
        self._lanes = build_lanes(classes, settings)
        searches = [search for lane in self._lanes for search in lane.searches]
        self._trials = trials_factors(searches, classes, settings.trials)
        self._memory_ns = _MEMORY_STRIDES * self._lanes[0].segmenter.unit_s * NS_PER_S
        self._owners = {each.name: owner_of(each, settings.f_low_hz) for each in classes}
        self._by_owner = {self._owners[each.name]: each for each in classes}
        self._slides = TimeSlides(self._memory_ns)
        dense = {each.name for each in classes if not is_sparse(each)}
        self._vetoes = Vetoes(self._memory_ns, settings.signal_far_hz, dense)
        self._now_ns = 0
        self.loudest_snr: dict[float, float] = {}
        """The newest stride's highest network SNR at each cutoff that had data."""

    def process(self, snapshot: Snapshot, look_back_s: int = 16) -> list[Trigger]:
        """Triggers from the data that are new since the last call, oldest first.

        At the first call, or after strides were skipped, only the last ``look_back_s`` count.
        """
        return [each for stage in self.stages(snapshot, look_back_s) for each in stage]

    def stages(
        self, snapshot: Snapshot, look_back_s: int = 16, pool: Executor | None = None
    ) -> Iterator[list[Trigger]]:
        """`process` in pieces, each computed when it is asked for. Most are empty.

        A dense class's early cutoffs come first. Take all the pieces before any other call.
        With a ``pool`` the filters run side by side, for the same triggers.
        """
        if snapshot.end_ns <= self._now_ns or not snapshot.strains:
            return
        self.loudest_snr = {}
        start_ns = max(self._now_ns, _first_valid_ns(snapshot, look_back_s))
        for now_ns in reversed(range(snapshot.end_ns, start_ns, -NS_PER_S)):
            span_s = min((now_ns - start_ns) / NS_PER_S, 1.0)
            self._now_ns, self.loudest_snr = now_ns, {}
            self._slides.advance(now_ns)
            self._vetoes.advance(now_ns)
            for lane in self._lanes:
                if now_ns // NS_PER_S % lane.segmenter.unit_s == 0:
                    yield from self._stride(lane, snapshot, span_s, pool)

    def settle(self, guess: Guess, confirmed: bool) -> None:
        """Say whether a chirp was a real merger, of whatever kind, or noise.

        A significant trigger and its time slides are held out of the background. They join it when
        it is settled as noise, or `slides.HOLD_S` after its merger if no word has come. Until then
        a later verdict replaces an earlier one. Any fit of the merger will do for ``guess``.
        """
        if not np.isfinite([*guess.intrinsic, guess.merger_time_gps]).all():
            raise InputError(f"settle: the chirp is not finite: {guess}")
        self._slides.settle(guess, TOP_HZ, confirmed)

    def note_signal(self, trigger: Trigger) -> None:
        """Veto the echoes of another scanner's significant trigger, and hold their slides back.

        It is settled like one of this scanner's own. Noting a trigger again changes nothing.
        """
        self._vetoes.note_signal(trigger)
        self._slides.hold(trigger.guess, trigger.cutoff_hz)

    def exclude(self, trigger: Trigger) -> None:
        """Take a signal out of the background for good."""
        self.note_signal(trigger)
        self._slides.settle(trigger.guess, trigger.cutoff_hz, confirmed=True)

    def state(self) -> dict[str, Array]:
        """The background, as arrays that ``numpy.savez`` stores without pickling."""
        return to_arrays(list(self._by_owner), self._slides.backgrounds, self._slides.holds)

    def restore(self, state: Mapping[str, Array]) -> None:
        """Replace the background. Raises InputError, changing nothing, if none of it fits."""
        backgrounds, holds = from_arrays(state, self._by_owner, self._settings)
        self._slides = TimeSlides(self._memory_ns)
        self._slides.backgrounds.update(backgrounds)
        self._slides.holds = holds

    def _stride(
        self, lane: Lane, snapshot: Snapshot, span_s: float, pool: Executor | None
    ) -> Iterator[list[Trigger]]:
        unit_s = lane.segmenter.unit_s

        @cache
        def segment(strides_ahead: int) -> Segment:
            now_ns = self._now_ns + strides_ahead * unit_s * NS_PER_S
            return lane.segmenter.segment(snapshot, now_ns)

        @cache
        def ahead(search: MatchedFilter, strides: int) -> list[RankedPeak]:
            return search.run(segment(strides))

        def together(group: Sequence[MatchedFilter]) -> Iterator[list[Trigger]]:
            launched = []
            for search in group:
                own = begun.get(search)
                launched.append(own.result() if own else search.launch(segment(0), span_s))
                yield []
            for search, fetched in zip(group, fetch(launched), strict=True):
                peaks = search.peaks_from(segment(0), fetched)
                found[search] = self._weigh(segment(0), span_s, search, peaks)

        span_s = span_s if unit_s == 1 else 1.0
        begun = {}
        if pool is not None:  # the slowest first
            begun = {x: pool.submit(x.launch, segment(0), span_s) for x in lane.searches[::-1]}
        found: dict[MatchedFilter, list[_Found]] = {}
        for _, stage in itertools.groupby(sorted(lane.searches, key=_urgency), _urgency):
            if not (group := [each for each in stage if each not in found]):
                continue
            yield from together(group)
            for cutoff_hz in sorted({each.cutoff_hz for each in group if found[each]}):
                # What one class finds is weighed against the others at the same cutoff.
                searches = [each for each in lane.searches if each.cutoff_hz == cutoff_hz]
                if rivals := [each for each in searches if each not in found]:
                    yield from together(rivals)
                triggers = []
                for each in self._in_order([one for search in searches for one in found[search]]):
                    if not self._is_vetoed(each, searches, ahead):
                        self._report(each)
                        triggers.append(each.trigger)
                yield triggers

    def _weigh(
        self, segment: Segment, span_s: float, search: MatchedFilter, peaks: list[RankedPeak]
    ) -> list[_Found]:
        """Adds the stride's time slides, and gives the peaks that are rare enough to report."""
        cutoff_hz = search.cutoff_hz
        if not peaks:
            return []
        snrs = (self.loudest_snr.get(cutoff_hz, 0.0), *(peak.snr for peak in peaks))
        self.loudest_snr[cutoff_hz] = max(snrs)
        key = Key(self._owners[search.source_class], name_of(search, segment.detectors))
        background = self._slides.backgrounds[key]
        ranks = slid_ranks(peaks, background, search.plan.bandwidth_hz)
        best = peaks[ranks.max(axis=1).argmax()]
        self._slides.add(Slides(key, ranks.max(axis=0), span_s), best, search.plan.unit_s)
        found = (
            _Found(search, key, peak, trigger_of(peak, search, background, self._trials[search]))
            for peak in peaks
        )
        return [each for each in found if each.trigger.far_hz <= self._settings.max_far_hz]

    def _in_order(self, found: list[_Found]) -> list[_Found]:
        """The likeliest first. Each of the others must add something to those before it.

        A significant trigger of a dense bank leads unless another class fits clearly better: it is
        the closer template for inference to start from.
        """

        def leads(own: _Found) -> bool:
            rivals = (each for each in found if each.search is not own.search)
            return (
                not own.search.plan.sparse
                and own.trigger.far_hz <= self._settings.signal_far_hz
                and not any(fits_better(each.peak.snr, own.peak.snr) for each in rivals)
            )

        return sorted(
            found,
            key=lambda each: (
                not leads(each),
                math.log(self._trials[each.search]) - each.peak.rank,
            ),
        )

    def _is_vetoed(
        self,
        found: _Found,
        searches: Sequence[MatchedFilter],
        ahead: Callable[[MatchedFilter, int], list[RankedPeak]],
    ) -> bool:
        own, _, peak, trigger = found
        if self._vetoes.is_repeat(peak, trigger) or self._vetoes.is_echo(peak, trigger):
            return True
        if trigger.far_hz >= _PRECURSOR_FAR_HZ:
            return False
        # Asking the other classes takes time, and a known signal can start no second event.
        asked = [own] if self._vetoes.continues_signal(trigger) else searches
        rivals = (
            (rival, math.log(self._trials[own] / self._trials[search]))
            for strides in (1, 2)
            for search in asked
            for rival in ahead(search, strides)
        )
        return is_precursor(peak, rivals)

    def _report(self, found: _Found) -> None:
        _, key, peak, trigger = found
        self._vetoes.note_report(trigger)
        if trigger.far_hz <= self._settings.signal_far_hz:
            self._vetoes.note_signal(trigger)
            zero_lag = ZeroLag(key, peak.rank, slides_worth(peak))
            self._slides.hold(trigger.guess, trigger.cutoff_hz, zero_lag)


def _urgency(search: MatchedFilter) -> tuple[bool, bool]:
    """Dense early cutoffs, the dense full signal, then all sparse banks. Each is one read."""
    return search.plan.sparse, search.plan.includes_merger and not search.plan.sparse


def _first_valid_ns(snapshot: Snapshot, within_s: int) -> int:
    """When the usable data of the last ``within_s`` start; the snapshot's end if there are none."""
    valid = np.any([each.valid[-within_s * SAMPLE_RATE_HZ :] for each in snapshot.strains], axis=0)
    count = len(valid) - int(valid.argmax()) if valid.any() else 0
    return snapshot.end_ns - math.ceil(count / SAMPLE_RATE_HZ) * NS_PER_S
