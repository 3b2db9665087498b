"""How far pairs of neutron stars are heard, and how many get a warning, beside the first release.

That had the paper's prior alone, and five cutoffs that shared its false alarms evenly. Both scans
use today's filters, on the same noise. Each source is made fainter until it is no longer
significant. With that threshold SNR ``t``, the volume within which it is found goes as
``chirp_mass^2.5 / t^3``. This needs far fewer sources than counting those found. Only the dense
banks are run, and no vetoes; the other classes count through their share of the false alarms.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from math import ceil, hypot, sqrt

import numpy as np
from matplotlib.figure import Figure

from ...core.errors import InputError
from ...core.scan import ScanSettings, same_merger
from ...core.scan.background import COLD_START_S, Background
from ...core.scan.bank import MERGER_LAG_S
from ...core.scan.filtering import MatchedFilter, Segmenter, build_searches
from ...core.scan.significance import slid_ranks, trials_factors, trigger_of
from ...core.simulation import whitened_snapshot
from ...core.sources.classes import BNS
from ...core.sources.parameters import Guess
from ...core.sources.priors import Prior, intrinsic_of
from ...core.strain.snapshot import Snapshot
from ...core.units import Array
from ...core.waveform.chirp_time import time_to_merger_s
from ..tables import Table
from .harness.injections import END_GPS
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column
from .harness.streaming import detectable_source
from .scan_classes import cut

_RELEASED = ScanSettings(cutoffs_hz=(29.0, 32.0, 38.0, 49.0, 56.0))
_FULL_SNR_RANGE, _EARLY_SNR_RANGE, _HALVINGS = (5.5, 16.0), (6.0, 36.0), 4
_LEAST_WARNING_S = 1.0
_SCANS = {"released": "first release", "now": "these settings"}
_RESAMPLES = 400


def cells(lab: Lab) -> list[Cell]:
    if BNS not in lab.settings.classes or lab.settings.scan.f_low_hz != _RELEASED.f_low_hz:
        raise InputError("scan-reach needs the class bns, and the default scan.f_low_hz")
    return [Cell(noise, detectors=lab.networks[-1]) for noise in lab.noise]


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    """The optimal network SNR that the full signal needs, and the last cutoff that is in time."""
    source = detectable_source(Prior(), cell.detectors, END_GPS - 1 - rng.random(), rng)
    truth = Guess(intrinsic_of({k: np.array(v) for k, v in source.items()}), source["geocent_time"])
    whitenings = lab.whitenings(cell.name, cell.detectors)
    clean, snrs = whitened_snapshot(whitenings, source, END_GPS, None, lab.settings.conditioning)
    signal = np.array([each.samples for each in clean.strains]) / hypot(*snrs.values())
    noise = rng.standard_normal(signal.shape, np.float32)

    case: Case = {"chirp_mass": source["chirp_mass"]}
    for name, (segmenter, trials) in _scans(lab).items():
        *early, full = trials
        spare_s = [truth.merger_time_gps - _end_gps(truth, each) for each in early]
        timely = [each for each, s in zip(early, spare_s, strict=True) if s >= _LEAST_WARNING_S]
        case[name] = {"early": None, "full": None}
        for search in (*timely[-1:], full):
            background = _background(lab, cell, search.cutoff_hz)
            judge = (segmenter, search, background, trials[search])
            case[name]["full" if search is full else "early"] = _threshold(
                partial(_far_hz, *judge, truth, clean, signal, noise),
                lab.settings.follow.significant_far_hz,
                _FULL_SNR_RANGE if search is full else _EARLY_SNR_RANGE,
            )
    return case


@lru_cache(maxsize=1)
def _scans(lab: Lab) -> dict[str, tuple[Segmenter, Mapping[MatchedFilter, float]]]:
    """Each one's dense filters, by rising cutoff, with their trials factors."""
    old, new = (
        build_searches(Prior(), _RELEASED),
        build_searches(lab.settings.classes, lab.settings.scan),
    )
    factors = trials_factors(new.searches, lab.settings.classes, lab.settings.scan.trials)
    even = 2.0 * len(_RELEASED.cutoffs_hz)
    return {
        "released": (
            old.segmenter,
            {s: 2.0 if s.plan.includes_merger else even for s in old.searches},
        ),
        "now": (new.segmenter, {s: factors[s] for s in new.searches if s.source_class == BNS.name}),
    }


@lru_cache(maxsize=32)
def _background(lab: Lab, cell: Cell, cutoff_hz: float) -> Background:
    """Of just enough noise to end a cold start. As in the daemon, one serves both priors."""
    segmenter, search = next(
        (segmenter, search)
        for segmenter, searches in reversed(_scans(lab).values())
        for search in searches
        if search.cutoff_hz == cutoff_hz
    )
    window_s, strides = lab.settings.conditioning.window_s, ceil(COLD_START_S) + 1
    longer = replace(lab.settings.conditioning, window_s=window_s + strides)
    whitenings, rng = lab.whitenings(cell.name, cell.detectors), np.random.default_rng(lab.seed)
    whole = whitened_snapshot(whitenings, None, END_GPS, rng, longer)[0]
    samples, background = np.array([each.samples for each in whole.strains]), Background()
    for end_gps in range(END_GPS - strides, END_GPS):
        snapshot = cut(whole, samples, end_gps, window_s)
        peaks = search.run(segmenter.segment(snapshot, snapshot.end_ns))
        background.add(slid_ranks(peaks, background, search.plan.bandwidth_hz).max(axis=0), 1.0)
    return background


def _end_gps(truth: Guess, search: MatchedFilter) -> int:
    if search.plan.includes_merger:
        return ceil(truth.merger_time_gps + MERGER_LAG_S)
    return ceil(truth.merger_time_gps - time_to_merger_s(search.cutoff_hz, truth.intrinsic))


def _far_hz(
    segmenter: Segmenter,
    search: MatchedFilter,
    background: Background,
    trials: float,
    truth: Guess,
    clean: Snapshot,
    signal: Array,
    noise: Array,
    snr: float,
) -> float:
    snapshot = cut(clean, snr * signal + noise, _end_gps(truth, search), round(clean.duration_s))
    peaks = search.run(segmenter.segment(snapshot, snapshot.end_ns))
    own = (each for each in peaks if same_merger(each.guess, truth, search.cutoff_hz))
    return min((trigger_of(each, search, background, trials).far_hz for each in own), default=1.0)


def _threshold(
    far_hz: Callable[[float], float], wanted_hz: float, snrs: tuple[float, float]
) -> float | None:
    """By halving, then by interpolating the rate's logarithm. None if no SNR in range will do."""
    rates_hz: dict[float, float] = {}
    faint, loud = snrs
    for _ in range(_HALVINGS):
        snr = sqrt(faint * loud)
        rates_hz[snr] = far_hz(snr)
        faint, loud = (faint, snr) if rates_hz[snr] <= wanted_hz else (snr, loud)
    loud_hz, faint_hz = (rates_hz.get(each) or far_hz(each) for each in (loud, faint))
    if loud_hz > wanted_hz:
        return None
    return float(np.interp(np.log(wanted_hz), np.log([loud_hz, faint_hz]), [loud, faint]))


def _volumes(cases: Sequence[Case], scan: str) -> Array:
    """Within which each source is warned of, and found at all."""
    snrs = np.array([[case[scan][key] or np.inf for case in cases] for key in ("early", "full")])
    return np.maximum.accumulate(column(cases, "chirp_mass") ** 2.5 / snrs**3)


def tables(cases: ByCell) -> list[Table]:
    rows = []
    for noise, own in cases.items():
        again = np.random.default_rng(0).integers(len(own), size=(_RESAMPLES, len(own)))
        picks = np.vstack([np.arange(len(own)), again])
        volumes = {scan: _volumes(own, scan)[:, picks].sum(axis=-1) for scan in _SCANS}
        for scan, (warned, found) in volumes.items():
            share, distance = warned / found, np.cbrt(found / volumes["released"][1])
            rows.append(
                {"noise": noise, "scan": _SCANS[scan], "sources": len(own)}
                | {"share warned": float(share[0]), "its error": float(share.std())}
                | {"distance": float(distance[0]), "error": float(distance.std())}
            )
    return [Table("Found mergers that fill the volume; a warning is 1 s or more early", rows)]


def plot(figure: Figure, cases: ByCell) -> None:
    axes = figure.subplots()
    for noise, own in cases.items():
        for scan, label in _SCANS.items():
            warned, found = _volumes(own, scan)
            share = warned / np.maximum(found, np.finfo(float).tiny)
            axes.plot(column(own, "chirp_mass"), share, ".", label=f"{label}, {noise}")
    axes.set(xlabel="chirp mass", ylabel="share of its volume in which a source is warned of")
    axes.legend()
