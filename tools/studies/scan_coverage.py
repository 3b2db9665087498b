"""How much of a source's SNR the scan recovers, and how well it agrees with a direct filter."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from ...core.conditioning import ConditioningSettings, whitening_for
from ...core.scan import ScanSettings
from ...core.scan.filtering import MatchedFilter, build_searches
from ...core.simulation import noise_curve, whitened_snapshot
from ...core.simulation.signals import lal_polarizations
from ...core.sources.parameters import Binary, Guess
from ...core.sources.priors import Prior, intrinsic_of
from ...core.strain.snapshot import SAMPLE_RATE_HZ, Snapshot, WhitenedStrain
from ...core.units import NS_PER_S, Array
from ...core.waveform.chirp_time import time_to_merger_s

_EPOCH_GPS = 1_400_000_000
_SNR = 20.0
_OUTRUN_ABOVE_HZ, _BAND_OVER_CUTOFF = 80.0, 1.25
"""Past such a cutoff a heavy chirp leaves the bank's band, or merges, within the stride. It is then
too late for a warning, and the data are made to end where the band does."""


@dataclass(frozen=True)
class Coverage:
    """Shares of the optimal SNR, for one noise curve and cutoff."""

    curve: str
    cutoff_hz: float
    sources: int
    median: float
    first_percentile: float
    share_above_95: float
    """The share of sources that keep 95% of their SNR."""


def measure_coverage(
    prior: Prior,
    settings: ScanSettings,
    sources: int = 200,
    curves: Sequence[str] = ("O2", "O3", "design"),
    seed: int = 0,
) -> list[Coverage]:
    """Precessing tidal signals from LAL, without noise, through every stage of the scan.

    Each is scaled to SNR 20 in one detector at the stride in which it passes the cutoff, and the
    best-ranked candidate's SNR is compared with that of all the data up to then.
    """
    segmenter, searches = build_searches(prior, settings)
    figures = []
    for curve in curves:
        kept: dict[float, list[float]] = {search.plan.cutoff_hz: [] for search in searches}
        for search, snapshot in _passages(prior, searches, curve, sources, seed):
            best = search.run(segmenter.segment(snapshot, snapshot.end_ns))[0]
            kept[search.plan.cutoff_hz].append(best.snr / _SNR)
        for cutoff_hz, shares in kept.items():
            median, lowest = np.quantile(shares, [0.5, 0.01]).tolist()
            above = float(np.mean(np.array(shares) >= 0.95))
            figures.append(Coverage(curve, cutoff_hz, sources, median, lowest, above))
    return figures


def measure_agreement(
    prior: Prior, settings: ScanSettings, sources: int = 20, curve: str = "O3", seed: int = 0
) -> dict[float, float]:
    """For each cutoff, the largest relative difference from the direct filter, in noise."""
    segmenter, searches = build_searches(prior, settings)
    rng = np.random.default_rng(seed)
    worst = {search.plan.cutoff_hz: 0.0 for search in searches}
    for search, clean in _passages(prior, searches, curve, sources, seed):
        noise = rng.standard_normal(clean.n_samples, np.float32)
        strain = replace(clean.strains[0], samples=clean.strains[0].samples + noise)
        snapshot = Snapshot(clean.end_ns, (strain,))
        best = search.run(segmenter.segment(snapshot, snapshot.end_ns))[0]
        error = abs(best.snr / direct_snr(strain, snapshot.end_gps, best.guess) - 1)
        worst[search.plan.cutoff_hz] = max(worst[search.plan.cutoff_hz], error)
    return worst


def direct_snr(strain: WhitenedStrain, end_gps: float, guess: Guess) -> float:
    """LAL's waveform for the guess, whitened, masked like the data, and summed sample by sample."""
    duration_s, merger_s = 384, 256
    count = duration_s * SAMPLE_RATE_HZ
    chirp_mass, mass_ratio, chi_1, chi_2, lambda_1, lambda_2 = guess.intrinsic
    spins = (abs(chi_1), abs(chi_2), np.pi * (chi_1 < 0), np.pi * (chi_2 < 0), 0, 0)
    binary = Binary(chirp_mass, mass_ratio, *spins, lambda_1, lambda_2, 0, 0)
    low_hz, high_hz = strain.whitening.band_hz
    plus, _ = lal_polarizations(binary, low_hz, SAMPLE_RATE_HZ / 2, 1 / duration_s)

    stop, late = divmod((merger_s + end_gps - guess.merger_time_gps) * SAMPLE_RATE_HZ, 1)
    frequencies = np.arange(len(plus)) / duration_s
    delay = np.exp(-2j * np.pi * frequencies * (merger_s - late / SAMPLE_RATE_HZ))
    spectrum = plus * delay * strain.whitening.response(count) * (frequencies <= high_hz)
    template = scipy.fft.ifft(spectrum, count)[int(stop) - len(strain.samples) : int(stop)]
    template *= strain.valid
    return float(math.sqrt(2) * abs(np.vdot(template, strain.samples)) / np.linalg.norm(template))


def _passages(
    prior: Prior, searches: Sequence[MatchedFilter], curve: str, sources: int, seed: int
) -> Iterator[tuple[MatchedFilter, Snapshot]]:
    """For each source and search, the first snapshot in which the source has passed the cutoff."""
    whitening = whitening_for(noise_curve(curve), ConditioningSettings())
    rng = np.random.default_rng(seed)
    draws = prior.sample(sources, rng) | {"geocent_time": _EPOCH_GPS + rng.uniform(size=sources)}
    long = ConditioningSettings(window_s=192)
    for index in range(sources):
        source = {name: values[index] for name, values in draws.items()}
        whole = whitened_snapshot({"H1": whitening}, source, _EPOCH_GPS + 2, None, long)[0]
        samples = _within_band(whole.strains[0].samples, whitening.band_hz)
        for search in searches:
            plan = search.plan
            lead_s = time_to_merger_s(plan.cutoff_hz, intrinsic_of(source))
            end_gps: float = math.ceil(
                source["geocent_time"] - (-0.1 if plan.includes_merger else lead_s)
            )
            if plan.cutoff_hz > _OUTRUN_ABOVE_HZ and not plan.includes_merger:
                left_s = time_to_merger_s(_BAND_OVER_CUTOFF * plan.cutoff_hz, intrinsic_of(source))
                end_gps = min(end_gps, math.floor(16 * (source["geocent_time"] - left_s)) / 16)
            stop = round((end_gps - whole.start_gps) * SAMPLE_RATE_HZ)
            part = samples[max(stop - 128 * SAMPLE_RATE_HZ, 0) : stop]
            part = (part * (_SNR / np.linalg.norm(part))).astype(np.float32)
            strain = WhitenedStrain("H1", part, np.ones(len(part), bool), whitening)
            yield search, Snapshot(round(16 * end_gps) * (NS_PER_S // 16), (strain,))


def _within_band(samples: Array, band_hz: tuple[float, float]) -> Array:
    frequencies = scipy.fft.rfftfreq(len(samples), 1 / SAMPLE_RATE_HZ)
    inside = (frequencies >= band_hz[0]) & (frequencies <= band_hz[1])
    return scipy.fft.irfft(scipy.fft.rfft(samples) * inside)
