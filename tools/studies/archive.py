"""Sources of network SNR 15 added to real strain: are they significant, and mapped well?

Each stretch is analysed from a cold start, with its glitches and black-hole mergers left in.
"""

from functools import cache
from math import ceil, hypot
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ...core.errors import InputError
from ...core.scan import Scanner
from ...core.simulation import optimal_snr, overlay
from ...core.strain.spectrum import Spectrum
from ...core.units import NS_PER_S
from ...core.waveform.cutoffs import min_frequency_hz
from ...stream.files import Archive, open_archive
from ...stream.offline.snapshots import snapshot_at
from ..tables import Table
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column
from .harness.statistics import published_map, sky_scores, uniformity_p
from .harness.streaming import conditioned, detectable_source, spectra_of, updates_from

SNR = 15.0
_EARLIEST_S = 14.0
_AFTER_S = 3


def cells(lab: Lab) -> list[Cell]:
    return [Cell("real noise")]


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    """The SNR is that of the part of the signal which the stretch holds."""
    assert lab.data is not None
    stretches = _stretches(lab.data)
    name = list(stretches)[index % len(stretches)]
    noise, (spectra, (low_hz, high_hz)) = stretches[name], _noise_of(lab, name)
    start_gps, end_gps = noise.start_ns / NS_PER_S, noise.end_ns / NS_PER_S
    merger_gps = rng.uniform(start_gps + _EARLIEST_S, end_gps - _AFTER_S)
    source = detectable_source(lab.settings.prior, tuple(spectra), merger_gps, rng)
    first_hz = float(min_frequency_hz(merger_gps - start_gps, source["chirp_mass"]))
    snrs = optimal_snr(source, spectra, (max(low_hz, first_hz), np.floor(high_hz)))
    source["luminosity_distance"] *= hypot(*snrs.values()) / SNR

    wanted = range(ceil(merger_gps), ceil(merger_gps) + _AFTER_S)
    seconds = overlay(noise.between(noise.start_ns, wanted[-1] * NS_PER_S).blocks(), {}, [source])
    snapshots = conditioned(seconds, lab.settings, wanted.__contains__)
    scanner = Scanner(lab.settings.classes, lab.settings.scan)
    case = {"stretch": name, "source": source, "significant": False}
    for update in updates_from(
        snapshots, lab.settings, scanner, lab.whole_engine(effective_samples=1000)
    ):
        if update.posterior and abs(update.posterior.merger_time_gps - merger_gps) < 0.1:
            assert update.significance is not None
            case["significant"] = update.significance.significant
            case["snr_by_detector"] = update.posterior.snr_by_detector
            case["map"] = sky_scores(published_map(update.posterior), source)
    return case


@cache
def _stretches(data: Path) -> dict[str, Archive]:
    found = {path.name: open_archive([path]) for path in sorted(data.iterdir()) if path.is_dir()}
    least_ns = (_EARLIEST_S + _AFTER_S) * NS_PER_S
    found = {name: each for name, each in found.items() if each.end_ns - each.start_ns > least_ns}
    if not found:
        raise InputError(
            f"--data {data}: no folder there has {_EARLIEST_S + _AFTER_S:g} s of strain"
        )
    return found


@cache
def _noise_of(lab: Lab, name: str) -> tuple[dict[str, Spectrum], tuple[float, float]]:
    assert lab.data is not None
    noise = _stretches(lab.data)[name]
    snapshot = snapshot_at(noise, noise.end_ns, lab.settings.conditioning, {})
    return spectra_of(snapshot), snapshot.strains[0].whitening.band_hz


def _levels(cases: list[Case]) -> np.ndarray:
    return column([case for case in cases if "map" in case], "map", "searched_2d")


def tables(cases: ByCell) -> list[Table]:
    every = [case for own in cases.values() for case in own]
    levels = _levels(every)
    row = {"sources": len(every), "stretches": len({case["stretch"] for case in every})}
    row |= {"reported": len(levels), "significant": int(column(every, "significant").sum())}
    row |= {f"outside {level:.0%}": int(np.sum(levels > level)) for level in (0.9, 0.99)}
    calibration = {"p, map 2D": uniformity_p(levels)} if len(levels) else {}
    return [Table(f"Sources of network SNR {SNR:g}", [row | calibration])]


def plot(figure: Figure, cases: ByCell) -> None:
    figure.set_size_inches(4.5, 4.5)
    axes, levels = figure.subplots(), _levels([case for own in cases.values() for case in own])
    axes.plot(np.sort(levels), np.linspace(0, 1, len(levels)))
    axes.plot([0, 1], [0, 1], color="gray", linewidth=0.8)
    axes.set(xlabel="credible level in the map", ylabel="share of sources within it")
