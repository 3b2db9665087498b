"""Template banks: a linear basis for the phase, placement on lattices, and a cache."""

from .phases import TIME_ROW, TOP_HZ, PhaseBasis
from .placement import HISTORY_S, MERGER_LAG_S, Bank, taper
from .store import fingerprint, load_banks

__all__ = [
    "HISTORY_S",
    "MERGER_LAG_S",
    "TIME_ROW",
    "TOP_HZ",
    "Bank",
    "PhaseBasis",
    "fingerprint",
    "load_banks",
    "taper",
]
