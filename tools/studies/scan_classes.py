"""Whether each class's sources are found, and as one event, when the scan listens for all classes.

The sources fill the volume, so most are near the lowest SNR, and every second one is made with a
waveform that the banks do not have. The scan starts cold, so its false-alarm rates are the model's,
which lie above those of a scan that has run for a while. Only seconds that can trigger are scanned:
those of the cutoffs until the first warning, and that of the merger.
"""

from dataclasses import replace
from math import ceil, hypot

import numpy as np
from matplotlib.figure import Figure

from ...core.scan import Scanner, Trigger, same_merger
from ...core.scan.bank import MERGER_LAG_S
from ...core.simulation import whitened_snapshot
from ...core.simulation.signals import APPROXIMANT
from ...core.sources.parameters import Guess
from ...core.sources.priors import intrinsic_of
from ...core.strain.snapshot import SAMPLE_RATE_HZ, Snapshot
from ...core.units import NS_PER_S, Array
from ...core.waveform.chirp_time import time_to_merger_s
from ..tables import Table
from .harness.injections import END_GPS
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column
from .harness.streaming import detectable_source

_WITH_TIDES = ("IMRPhenomPv2_NRTidal", "IMRPhenomXP_NRTidalv3")
_WITH_A_BLACK_HOLE = ("IMRPhenomPv2", "IMRPhenomXPHM")
_SNR_RANGE = (12.0, 40.0)
_WORTH_SCANNING_SNR = 6.5
_SLACK_S, _MERGER_SLACK_S = 0.3, 0.05
"""How much earlier or later than its source a template may pass a cutoff, or merge."""
_ECHOING_SNR, _AROUND_MERGER_S = 20.0, range(-4, 3)
"""For a louder source every cutoff and each of these seconds is scanned, for a second event."""
_EXTRA_S = 64
_WARNINGS_S = (1.0, 5.0)


def cells(lab: Lab) -> list[Cell]:
    return [Cell(each.name, detectors=lab.networks[-1]) for each in lab.settings.classes]


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    (kind,) = (each for each in lab.settings.classes if each.name == cell.name)
    merger_gps = END_GPS - 3 - rng.random()
    drawn = detectable_source(kind.prior, cell.detectors, merger_gps, rng)
    truth = Guess(intrinsic_of({k: np.array(v) for k, v in drawn.items()}), merger_gps)
    if kind.prior.max_lambda_1:
        source: Case = {**drawn, APPROXIMANT: _WITH_TIDES[index % 2]}
    else:
        source = {**drawn, APPROXIMANT: _WITH_A_BLACK_HOLE[index % 2], "lambda_2": 0.0}

    faintest, loudest = _SNR_RANGE
    snr = float(rng.uniform(loudest**-3, faintest**-3) ** (-1 / 3))
    window_s = lab.settings.conditioning.window_s
    longer = replace(lab.settings.conditioning, window_s=window_s + _EXTRA_S)
    whitenings = lab.whitenings(str(rng.choice(lab.noise)), cell.detectors)
    clean, by_detector = whitened_snapshot(whitenings, source, END_GPS, None, longer)
    signal = np.array([each.samples for each in clean.strains]) * (
        snr / hypot(*by_detector.values())
    )
    noisy = signal + rng.standard_normal(signal.shape, np.float32)

    leads_s = time_to_merger_s(np.array(lab.settings.scan.cutoffs_hz), truth.intrinsic)
    early = {ceil(merger_gps - s + slack_s) for s in leads_s for slack_s in (-_SLACK_S, _SLACK_S)}
    last = {ceil(merger_gps + MERGER_LAG_S + s) for s in (-_MERGER_SLACK_S, _MERGER_SLACK_S)}
    if thorough := snr > _ECHOING_SNR:
        last |= {ceil(merger_gps) + s for s in _AROUND_MERGER_S}
    scanner = Scanner(lab.settings.classes, lab.settings.scan)
    found: list[tuple[int, Trigger]] = []
    for end_gps in sorted(early | last):
        heard = np.linalg.norm(signal[:, : _stop(clean, end_gps)]) > _WORTH_SCANNING_SNR
        if heard and (thorough or end_gps in last or not found):
            triggers = scanner.process(cut(clean, noisy, end_gps, window_s), 1)
            wanted_hz = lab.settings.follow.significant_far_hz
            found += [(end_gps, each) for each in triggers if each.far_hz <= wanted_hz]
    own = [(end, each) for end, each in found if same_merger(each.guess, truth, each.cutoff_hz)]
    return {
        "source": source,
        "optimal_snr": snr,
        "events": count_events([each for _, each in found]),
        "triggers": [
            {"lead_s": merger_gps - end_gps, "snr": each.snr, "class": each.source_class}
            | {"merged": each.includes_merger}
            for end_gps, each in own
        ],
    }


def cut(whole: Snapshot, samples: Array, end_gps: int, window_s: int) -> Snapshot:
    """``whole`` with other samples, as it would have been at an earlier second."""
    stop = _stop(whole, end_gps)
    part = slice(max(stop - window_s * SAMPLE_RATE_HZ, 0), stop)
    strains = (
        replace(each, samples=own[part], valid=each.valid[part])
        for each, own in zip(whole.strains, samples, strict=True)
    )
    return Snapshot(end_gps * NS_PER_S, tuple(strains))


def _stop(whole: Snapshot, end_gps: int) -> int:
    return max(whole.n_samples - round(whole.end_gps - end_gps) * SAMPLE_RATE_HZ, 0)


def count_events(triggers: list[Trigger]) -> int:
    """A trigger starts an event unless it is the same merger as some event's loudest so far."""
    loudest: list[Trigger] = []
    for trigger in triggers:
        for place, known in enumerate(loudest):
            if same_merger(known.guess, trigger.guess, min(known.cutoff_hz, trigger.cutoff_hz)):
                loudest[place] = max(known, trigger, key=lambda each: each.snr)
                break
        else:
            loudest.append(trigger)
    return len(loudest)


def _kept(case: Case) -> float:
    return max((each["snr"] for each in case["triggers"]), default=0.0) / case["optimal_snr"]


def tables(cases: ByCell) -> list[Table]:
    rows = []
    for name, own in cases.items():
        leads_s = np.array([max([-np.inf, *(t["lead_s"] for t in c["triggers"])]) for c in own])
        merged = sum(any(each["merged"] for each in case["triggers"]) for case in own)
        rows.append(
            {"class": name, "sources": len(own), "found": int(np.isfinite(leads_s).sum())}
            | {"found after merger": merged}
            | {f"{s:g} s early": int(np.sum(leads_s >= s)) for s in _WARNINGS_S}
            | {"more than one event": int(np.sum(column(own, "events") > 1))}
            | {"median SNR over optimal": float(np.median([_kept(case) for case in own]))}
        )
    return [Table("Sources of network SNR 12 to 40 that are significant", rows)]


def plot(figure: Figure, cases: ByCell) -> None:
    axes = figure.subplots()
    for name, own in cases.items():
        axes.plot(column(own, "optimal_snr"), [_kept(case) for case in own], ".", label=name)
    axes.set(xlabel="optimal network SNR", ylabel="loudest trigger's SNR over that")
    axes.legend()
