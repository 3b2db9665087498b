"""A stream with a merger every few seconds, and how soon each one's alerts went out.

The chirps overlap, so that thirty fit into five minutes. They compete for the one worker, which
makes every figure a little worse than for a merger on its own.
"""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.simulation import noise_curve, optimal_snr
from ...core.sources.priors import Prior
from ..studies.harness.streaming import detectable_source
from .timing import DETECTORS

Summary = dict[str, Any]
START_GPS = 1_400_000_000
CURVE = "O3"
SNRS = (10.0, 40.0)
_LEAD_IN_S, _SPACING_S, _AFTER_S = 50, 8, 6
_BAND_HZ = (23.0, 1000.0)
_SAME_MERGER_S = 1.0


def duration_s(count: int) -> int:
    return _LEAD_IN_S + _SPACING_S * (count - 1) + _AFTER_S


def sources(count: int) -> list[dict[str, float]]:
    """From the paper's prior. SNRs, and places within the second, are evenly spread."""
    rng = np.random.default_rng(0)
    spectra = {name: noise_curve(CURVE, name) for name in DETECTORS}
    snrs, fractions = (rng.permutation((np.arange(count) + 0.5) / count) for _ in range(2))
    drawn = []
    for number, (share, fraction) in enumerate(zip(snrs, fractions, strict=True)):
        merger_gps = START_GPS + _LEAD_IN_S + _SPACING_S * number + fraction
        source = detectable_source(Prior(), DETECTORS, merger_gps, rng)
        snr = math.hypot(*optimal_snr(source, spectra, _BAND_HZ).values())
        source["luminosity_distance"] *= snr / np.interp(share, (0, 1), SNRS)
        drawn.append(source)
    return drawn


def figures(updates: Sequence[Summary], mergers_gps: Sequence[float]) -> dict[str, float]:
    """By what they are. One for which no alert came is absent."""
    warnings_s, finals_s, first_s, last_s = [], [], [], []
    for merger_gps in mergers_gps:
        timed = [
            (each["alert_type"], each["data_end"] - merger_gps, each["seconds"]["latency"])
            for each in updates
            if abs(each["merger_time"] - merger_gps) < _SAME_MERGER_S
            and each.get("seconds", {}).get("latency") is not None
        ]
        early = [(end_s, took_s) for kind, end_s, took_s in timed if kind == "EARLYWARNING"]
        warnings_s += [took_s for _, took_s in early]
        finals_s += [end_s + took_s for kind, end_s, took_s in timed if kind == "PRELIMINARY"][:1]
        if leads_s := [-end_s - took_s for end_s, took_s in early]:
            first_s.append(max(leads_s))
            last_s.append(min(leads_s))
    found = {
        "mergers with a final alert": float(len(finals_s)),
        "mergers with an early warning": float(len(first_s)),
        "early warnings": float(len(warnings_s)),
        "retractions": float(sum(each["alert_type"] == "RETRACTION" for each in updates)),
    }
    for what, summarise, values_s in (
        ("block's arrival to early warning, median", statistics.median, warnings_s),
        ("block's arrival to early warning, worst", max, warnings_s),
        ("first warning to merger, median", statistics.median, first_s),
        ("last warning to merger, median", statistics.median, last_s),
        ("merger to final alert, median", statistics.median, finals_s),
        ("merger to final alert, worst", max, finals_s),
    ):
        found |= {what: summarise(values_s)} if values_s else {}
    return found
