"""When a candidate is next analysed."""

from typing import Literal

import numpy as np

from ...configs import Settings
from ...core.units import NS_PER_S
from ...core.waveform.chirp_time import time_to_merger_s
from .candidate import Candidate, Tick

_PAST_MERGER_S = 0.2
"""Inference takes the whole band from 0.1 s on; the rest allows for the merger time's error."""
_WAIT_FOR_TRIGGER_S = 2.0
"""A candidate with no alert yet leaves the scan this long to rate its full signal."""
_SAME_CUTOFF_S, _SAME_CUTOFF_SHARE = 1.5, 0.015
"""A template and a posterior may disagree on when a frequency is passed: by the larger of these."""
_CLOSEST_WARNING_S = 0.25


def due(candidate: Candidate, tick: Tick, settings: Settings) -> Literal["early", "final"] | None:
    left_s = candidate.merger_time_gps - tick.snapshot.end_gps
    is_new = tick.snapshot.end_ns > candidate.analysed_ns or (tick.last and left_s <= 0)
    if candidate.stage != "following" or not is_new:
        return None
    if candidate.seen_to_merge or left_s <= 0:
        worthwhile = candidate.far.hz <= settings.follow.low_significance_far_hz
        return "final" if worthwhile and _has_merged(candidate, tick, -left_s) else None
    if left_s > _CLOSEST_WARNING_S and is_significant(candidate, settings):
        return "early" if warning_due(candidate, tick.snapshot.end_ns, settings) else None
    return None


def is_significant(candidate: Candidate, settings: Settings) -> bool:
    is_rare = candidate.far.with_trials_hz <= settings.follow.significant_far_hz
    return is_rare and not candidate.injected


def warning_due(candidate: Candidate, end_ns: int, settings: Settings) -> bool:
    """Whether data up to ``end_ns`` pass a cutoff that the last analysis did not."""
    if candidate.fit is None:
        return False
    if not candidate.analysed_ns:
        return True
    left_s = candidate.merger_time_gps - end_ns / NS_PER_S
    was_left_s = candidate.merger_time_gps - candidate.analysed_ns / NS_PER_S
    by_frequency = time_to_merger_s(
        np.array(settings.scan.cutoffs_hz), candidate.fit.guess.intrinsic
    )
    slack_s = max(_SAME_CUTOFF_S, _SAME_CUTOFF_SHARE * was_left_s)
    return any(left_s <= cutoff < was_left_s - slack_s for cutoff in by_frequency) or any(
        left_s <= cutoff < was_left_s for cutoff in settings.follow.cutoffs_before_merger_s
    )


def is_due_unscanned(
    candidate: Candidate, end_ns: int, warnings_from_gps: float, settings: Settings
) -> bool:
    """Whether data up to ``end_ns`` call for an event's next update, whatever the scan finds."""
    if candidate.stage != "following" or end_ns <= candidate.analysed_ns:
        return False
    left_s = candidate.merger_time_gps - end_ns / NS_PER_S
    if left_s > _CLOSEST_WARNING_S and candidate.merger_time_gps > warnings_from_gps:
        return warning_due(candidate, end_ns, settings)
    return -left_s >= _PAST_MERGER_S


def ends_between(candidate: Candidate, since_ns: int, end_ns: int) -> bool:
    """Whether the later data are the first to hold its full signal."""
    whole_ns = (candidate.merger_time_gps + _PAST_MERGER_S) * NS_PER_S
    return candidate.stage == "following" and since_ns < whole_ns <= end_ns


def _has_merged(candidate: Candidate, tick: Tick, since_s: float) -> bool:
    is_scanned = tick.triggers is not None
    if is_scanned and (tick.last or (candidate.seen_to_merge and not candidate.attempts)):
        return True
    return since_s >= (_PAST_MERGER_S if candidate.event_id else _WAIT_FOR_TRIGGER_S)
