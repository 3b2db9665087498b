"""Whether two chirps found in the data are one merger."""

from ...core.scan import same_merger
from .candidate import Candidate, Fit

SAME_EVENT_S = 1.0
"""The LVK's window."""


def belongs_to(candidate: Candidate, fit: Fit) -> bool:
    if abs(candidate.merger_time_gps - fit.guess.merger_time_gps) <= SAME_EVENT_S:
        return True
    known = filter(None, (candidate.inferred, candidate.loudest))
    return any(same_merger(each.guess, fit.guess, min(each.top_hz, fit.top_hz)) for each in known)
