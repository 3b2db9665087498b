"""The scan beside PyCBC's batched matched filter, and its growth with the bank."""

import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.fft
import torch

from ...core.conditioning import whitening_for
from ...core.inference.likelihood.heterodyne import amplitude_at, phase_at, phasor
from ...core.scan import Scanner
from ...core.scan.classes import Classes
from ...core.scan.filtering import MatchedFilter, build_searches
from ...core.simulation import noise_curve, whitened_snapshot
from ...core.sources.classes import CLASSES
from ...core.sources.parameters import Intrinsic, component_masses
from ...core.sources.priors import Prior, intrinsic_of
from ...core.strain.snapshot import SAMPLE_RATE_HZ, Snapshot
from ...core.units import NS_PER_S, Array
from ...core.waveform.chirp_time import time_to_merger_s
from .timing import DETECTORS, Bench, Row, ask_peer, cpu_seconds, row

_END_GPS = 1_400_000_000
_STRIDES_A_REPEAT = 5
_SAMPLED_TEMPLATES = 48
_BANK_DRAWS = 1_000_000
_LENGTH_STEP_S = 8
_PEER = Path(__file__).with_name("pycbc_peer.py")
_MATRIX_SIZE = 1024
_UNIT = "CPU ms a stride"


def scan(bench: Bench) -> list[Row]:
    snapshots = _noise(bench)
    segmenter, searches = build_searches(bench.settings.prior, bench.settings.scan)
    whole_s = _scanner_seconds(bench, bench.settings.prior, snapshots)
    peer, banks = _pycbc_seconds(bench, searches, snapshots[-1])
    segments = [segmenter.segment(each, each.end_ns) for each in snapshots[1:]]

    def compared(what: str, ours_s: float, which: slice = slice(None)) -> Row:
        if isinstance(banks, str):
            return row(what, 1e3 * ours_s, _UNIT, peer, banks)
        sizes, each_s = banks[:, which]
        theirs_s = len(DETECTORS) * float(each_s @ sizes)
        size = {"its templates": int(sizes.sum())}
        return row(what, 1e3 * ours_s, _UNIT, peer, 1e3 * theirs_s) | size

    rows = [compared("whole scan; the peer's banks have a match of 97%", whole_s)]
    classes_s = _scanner_seconds(bench, tuple(CLASSES.values()), snapshots)
    rows.append(row("whole scan, all source classes", 1e3 * classes_s, _UNIT))
    for place, search in enumerate(searches):
        started = time.process_time()
        for segment in segments:
            search.run(segment)
        own_s = (time.process_time() - started) / len(segments)
        rows.append(compared(f"to {search.plan.cutoff_hz:g} Hz", own_s, slice(place, place + 1)))
    return rows


def kernel(bench: Bench) -> list[Row]:
    """The step that each coarse template of the full signal takes, against a matrix product."""
    segmenter, searches = build_searches(bench.settings.prior, bench.settings.scan)
    snapshot, search = _noise(bench)[-1], searches[-1]
    segment, repeats = segmenter.segment(snapshot, snapshot.end_ns), 5 * bench.repeats
    square = torch.ones(_MATRIX_SIZE, _MATRIX_SIZE)
    peak = 2 * _MATRIX_SIZE**3 / cpu_seconds(lambda: square @ square, repeats) / 1e9
    rows = [row(f"float32 matrix product of size {_MATRIX_SIZE}", peak, "GFLOP/s")]
    with torch.inference_mode():
        data = search.plan.bands.compress(segment)
        collapsed, cells = (
            search.coarse.collapse(data),
            np.arange(len(search.plan.bank.cell_corners_hz)) >= 0,
        )
        second = slice(collapsed.shape[-1] // search.plan.effort.coarse_s)
        seconds = cpu_seconds(lambda: search.coarse.peaks(collapsed, second, cells), repeats)
    length, count = collapsed.shape[-1], len(search.plan.bank.coarse) * len(DETECTORS)
    # A complex product, an FFT by the usual count, and the largest squared modulus in half of it.
    rate = count * length * (6 + 5 * math.log2(length) + 2) / seconds / 1e9
    share = {"of the matrix product's": rate / peak, "CPU ms": 1e3 * seconds}
    return [*rows, row(f"coarse filter: {count:,} transforms of {length}", rate, "GFLOP/s") | share]


def growth_with_templates(bench: Bench) -> list[Row]:
    """The smaller bank is that of the heaviest binaries, with about a tenth of the templates."""
    prior, snapshots, rows = bench.settings.prior, _noise(bench), []
    masses = _templates(bench, prior)[:, 0]
    heavy = round(float(np.quantile(masses, 0.9)), 3), prior.chirp_mass[1]
    for each in (replace(prior, chirp_mass=heavy), prior):
        what = f"scan, {len(_templates(bench, each)):,} templates"
        rows.append(row(what, 1e3 * _scanner_seconds(bench, each, snapshots), _UNIT))
    return rows


def _templates(bench: Bench, prior: Prior) -> Array:
    searches = build_searches(prior, bench.settings.scan)[1]
    return np.concatenate([search.plan.bank.parameters for search in searches])


def _noise(bench: Bench) -> list[Snapshot]:
    """One second apart."""
    settings, strides = bench.settings.conditioning, _STRIDES_A_REPEAT * bench.repeats + 1
    whitenings = {name: whitening_for(noise_curve("O3", name), settings) for name in DETECTORS}
    longer = replace(settings, window_s=settings.window_s + strides)
    whole = whitened_snapshot(whitenings, None, _END_GPS, np.random.default_rng(0), longer)[0]
    snapshots = []
    for second in range(1, strides + 1):
        part = slice(second * SAMPLE_RATE_HZ, (second + settings.window_s) * SAMPLE_RATE_HZ)
        strains = (replace(s, samples=s.samples[part], valid=s.valid[part]) for s in whole.strains)
        snapshots.append(Snapshot(whole.end_ns - (strides - second) * NS_PER_S, tuple(strains)))
    return snapshots


def _scanner_seconds(bench: Bench, prior: Classes, snapshots: list[Snapshot]) -> float:
    scanner = Scanner(prior, bench.settings.scan)
    scanner.process(snapshots[0])
    started = time.process_time()
    for snapshot in snapshots[1:]:
        scanner.process(snapshot)
    return (time.process_time() - started) / (len(snapshots) - 1)


def _pycbc_seconds(
    bench: Bench, searches: tuple[MatchedFilter, ...], snapshot: Snapshot
) -> tuple[str, Array | str]:
    """Its name; and each cutoff's templates and the cost of one in one detector, or why not."""
    arrays: dict[str, Array] = {}
    for place, search in enumerate(searches if bench.peers else ()):
        arrays |= {f"{place} {name}": values for name, values in _sample(search, snapshot).items()}
    if arrays:
        arrays |= _for_placing(bench.settings.prior)
    answer = ask_peer(bench, _PEER, arrays, bench.repeats)
    if isinstance(answer, str):
        return "PyCBC", answer
    return answer["name"], np.array([answer["templates"], answer["seconds"]])


def _for_placing(prior: Prior) -> dict[str, Array]:
    """The noise and the binaries from which the peer lays out its own banks."""
    noise = noise_curve("O3", DETECTORS[0])
    chirps = intrinsic_of(prior.sample(_BANK_DRAWS, np.random.default_rng(0)))
    masses = component_masses(chirps.chirp_mass, chirps.mass_ratio)
    frequencies_hz = np.geomspace(*noise.band_hz, 4000)[1:-1]
    return {
        "all noise": np.array([frequencies_hz, noise.at(frequencies_hz)]),
        "all binaries": np.array([*masses, chirps.chi_1, chirps.chi_2]),
    }


def _sample(search: MatchedFilter, snapshot: Snapshot) -> dict[str, Array]:
    """Whitened templates spread evenly over the bank, each as short as it can be, and the data."""
    plan, strain = search.plan, snapshot.strains[0]
    rate_hz = 2 ** math.ceil(math.log2(2 * plan.cutoff_hz))
    # The coarse templates are spread over chirp mass about as the peer's are.
    coarse = plan.bank.parameters[plan.bank.coarse]
    by_mass = coarse[np.argsort(coarse[:, 0])]
    places = (np.arange(_SAMPLED_TEMPLATES) + 0.5) / _SAMPLED_TEMPLATES * len(by_mass)
    arrays = {"rate_hz": np.array(rate_hz), "band_hz": np.array([plan.low_hz, plan.cutoff_hz])}
    for number, place in enumerate(places.astype(int)):
        chirp = Intrinsic(*by_mass[place])
        start_s, lead_s = (float(time_to_merger_s(f, chirp)) for f in (plan.low_hz, plan.cutoff_hz))
        steps = scipy.fft.next_fast_len(
            math.ceil((start_s - lead_s + 1) / _LENGTH_STEP_S), real=True
        )
        length_s = min(_LENGTH_STEP_S * steps, round(snapshot.duration_s))
        frequencies_hz = np.arange(length_s * rate_hz // 2 + 1) / length_s
        inside = (frequencies_hz >= plan.low_hz) & (frequencies_hz < plan.cutoff_hz)
        band_hz, template = frequencies_hz[inside], np.zeros(len(inside), np.complex64)
        gain = strain.whitening.response(length_s * SAMPLE_RATE_HZ)[: len(inside)][inside]
        turn = phasor(-phase_at(chirp, band_hz) - 2 * np.pi * lead_s * band_hz)
        whitened = amplitude_at(chirp, band_hz) * gain * turn
        template[inside] = whitened / np.linalg.norm(whitened)
        arrays[f"template {number}"] = template
        if (key := f"data {length_s}") not in arrays:
            arrays[key] = scipy.fft.rfft(strain.samples[-length_s * SAMPLE_RATE_HZ :])[
                : len(inside)
            ]
    return arrays
