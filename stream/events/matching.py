"""Whether two chirps found in the data are one merger."""

from ...core.scan import same_merger
from .candidate import Candidate, Fit

SAME_EVENT_S = 1.0
"""The LVK's window."""
_WELL_TIMED_HZ = 100.0
_OTHER_MASS = 0.05


def belongs_to(candidate: Candidate, fit: Fit) -> bool:
    known = [each for each in (candidate.inferred, candidate.loudest) if each is not None]
    at_one_time = abs(candidate.merger_time_gps - fit.guess.merger_time_gps) <= SAME_EVENT_S
    if at_one_time and not (known and all(_clearly_differ(each, fit) for each in known)):
        return True
    return any(same_merger(each.guess, fit.guess, min(each.top_hz, fit.top_hz)) for each in known)


def _clearly_differ(first: Fit, second: Fit) -> bool:
    """Early on, merger times are too rough to outweigh quite different chirp masses."""
    ratio = first.guess.intrinsic.chirp_mass / second.guess.intrinsic.chirp_mass
    return min(first.top_hz, second.top_hz) < _WELL_TIMED_HZ and abs(ratio - 1) > _OTHER_MASS
