"""From a ranking statistic to a false-alarm rate.

A bank that is allowed the share ``w`` of all false alarms states ``rate(rank) / w``, where ``rate``
is how often its own noise ranks as high. The shares sum to one, so triggers with a stated rate
under ``F`` come at the rate ``F`` from all banks together.
"""

from collections.abc import Sequence

import numpy as np

from ..sources.classes import SourceClass
from ..units import Array
from .background import Background
from .classes import detection_shares, warning_shares
from .filtering import MatchedFilter, RankedPeak
from .trigger import Trigger

_MIN_SUPPORT = 1.0
"""A trigger to which other detectors add less rank than this counts as one detector's."""

_LOWEST_FAR_HZ = {"extrapolated": 1e-11, "cold_start": 3e-10, "single_detector": 3e-9}
"""No model is trusted past once in 3,000 years, in 100 at a cold start, in 10 from one detector."""


def trials_factors(
    searches: Sequence[MatchedFilter], classes: Sequence[SourceClass], n_scanners: int
) -> dict[MatchedFilter, float]:
    """Each bank's ``1 / w``.

    A class has its share of the expected detections. Its full signal reaches several times more
    sources than any cutoff, so that gets half of the share, and the cutoffs divide the rest.
    """
    shares, factors = detection_shares(classes), {}
    for kind in classes:
        *early, full = (each for each in searches if each.source_class == kind.name)
        factors[full] = n_scanners * (2 if early else 1) / shares[kind.name]
        if early:
            own = warning_shares(kind, [each.cutoff_hz for each in early])
            factors.update(zip(early, (factors[full] / own).tolist(), strict=True))
    return factors


def trigger_of(
    peak: RankedPeak, search: MatchedFilter, background: Background, trials: float
) -> Trigger:
    plan = search.plan
    rate_hz, method = background.rate_hz(peak.rank, plan.bandwidth_hz, _is_alone(peak))
    return Trigger(
        guess=peak.guess,
        cutoff_hz=search.cutoff_hz,
        includes_merger=plan.includes_merger,
        detectors=tuple(peak.snr_by_detector),
        snr=peak.snr,
        snr_by_detector=peak.snr_by_detector,
        rank=peak.rank,
        far_hz=max(rate_hz * trials / plan.unit_s, _LOWEST_FAR_HZ.get(method, 0.0)),
        far_method=method,
        background_s=float(background.seconds[1]) * plan.unit_s,
        source_class=search.source_class,
    )


def slid_ranks(peaks: list[RankedPeak], background: Background, bandwidth_hz: float) -> Array:
    """With axes (peak, slide). One detector's peaks stand as low as they would at zero lag."""
    if not len(peaks[0].slide_ranks):
        # With one detector nothing can be slid, and its own past serves as background.
        return np.array([[each.rank] for each in peaks])
    ranks = np.array([each.slide_ranks for each in peaks])
    alone = np.array([each.slide_support for each in peaks]) < _MIN_SUPPORT
    if alone.any():
        ranks[alone] -= background.handicap(ranks[alone].max(), bandwidth_hz)
    return ranks


def slides_worth(peak: RankedPeak) -> int:
    """A coincidence is one more slide. One detector's peak stands in all of them."""
    return max(len(peak.slide_ranks), 1) if _is_alone(peak) else 1


def _is_alone(peak: RankedPeak) -> bool:
    return peak.support < _MIN_SUPPORT
