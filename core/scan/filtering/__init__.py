"""The matched filter: a coarse stage, a fine one, then the ranking statistic and time slides."""

from .device import fetch
from .lanes import Lane, build_lanes, build_searches
from .matched_filter import MatchedFilter, RankedPeak
from .segment import Segment, Segmenter

Candidate, Search = RankedPeak, MatchedFilter
"""Other names for the same two classes."""

__all__ = [
    "Candidate",
    "Lane",
    "MatchedFilter",
    "RankedPeak",
    "Search",
    "Segment",
    "Segmenter",
    "build_lanes",
    "build_searches",
    "fetch",
]
