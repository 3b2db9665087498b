"""What the scan reports."""

from dataclasses import dataclass

from ..sources.parameters import Guess


@dataclass(frozen=True)
class Trigger:
    guess: Guess
    """The template, and when it merges at the detector that found it."""
    cutoff_hz: float
    """The cutoff that the chirp has just passed; the top of the scan's band after the merger."""
    includes_merger: bool
    detectors: tuple[str, ...]
    """Those with data on the chirp's track."""
    snr: float
    """Matched-filter SNR of the network, before any reweighting.

    A black hole's template may have gained a second precession harmonic, which ``guess`` lacks.
    """
    snr_by_detector: dict[str, float]
    rank: float
    """Roughly the log evidence for a signal, lowered for a poor fit or a raised noise level."""
    far_hz: float
    """Rate of noise triggers at least as significant, over all cutoffs and source classes."""
    far_method: str
    """``slides``, ``extrapolated``, ``cold_start`` or ``single_detector``."""
    background_s: float
    """How much background, slides included, stands behind ``far_hz``."""
    source_class: str = "bns"
    """The name of the class whose bank found it. The merger may well belong to another."""
