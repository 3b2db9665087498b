"""Mock strain. Signals come from LAL, so that they check our own waveform instead of echoing it."""

from .curves import CURVE_NAMES, noise_curve
from .glitches import GLITCH_KINDS, Glitch
from .noise import Drift
from .signals import optimal_snr
from .snapshots import whitened_snapshot
from .streams import Gap, MockStream, overlay

__all__ = [
    "CURVE_NAMES",
    "GLITCH_KINDS",
    "Drift",
    "Gap",
    "Glitch",
    "MockStream",
    "noise_curve",
    "optimal_snr",
    "overlay",
    "whitened_snapshot",
]
