"""Telling one merger from another by their tracks through time and frequency."""

import numpy as np

from ..cutoffs import time_to_merger_s
from ..parameters import Guess
from ..units import Array

_CHIRP_MASS_TOLERANCE = 0.05
"""Relative. A few seconds of a faint chirp give its chirp mass to about 1%."""


def same_merger(first: Guess, second: Guess, cutoff_hz: float | None = None) -> bool:
    """Whether two fits have nearly one chirp mass and pass one frequency at one time.

    ``cutoff_hz`` is the highest frequency that both were fitted to. Just below it both tracks are
    well measured, while their merger times may be seconds apart. Without it, any frequency counts.
    """
    if (
        abs(np.log(first.intrinsic.chirp_mass / second.intrinsic.chirp_mass))
        > _CHIRP_MASS_TOLERANCE
    ):
        return False
    if cutoff_hz is None:
        frequencies = np.geomspace(25.0, 200.0, 16)
    else:
        frequencies = min(cutoff_hz, 150.0) * np.linspace(0.8, 1.0, 8)
    gap_s = track_gap_s(first, second, frequencies)
    tolerance_s = 0.1 + 0.4 * (25.0 / frequencies) ** 2
    return bool(np.any(np.abs(gap_s) < tolerance_s) or gap_s.min() < 0 < gap_s.max())


def track_gap_s(first: Guess, second: Guess, frequencies_hz: Array) -> Array:
    """How much later than ``second`` the chirp ``first`` passes each frequency."""
    lead_s = [time_to_merger_s(frequencies_hz, each.intrinsic) for each in (first, second)]
    return (first.merger_time_gps - second.merger_time_gps) - (lead_s[0] - lead_s[1])
