"""Whether the scan's false-alarm rates are true in Gaussian noise, and what it finds there."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.detectors import response, sidereal_angle
from ...core.parameters import Guess
from ...core.priors import Prior, intrinsic_of
from ...core.scan import Scanner, ScanSettings, same_merger
from ...core.scan.background import COLD_START_S
from ...core.simulation import whitened_snapshot
from ...core.snapshot import SAMPLE_RATE_HZ, Snapshot, WhitenedStrain, Whitening
from ...core.units import NS_PER_S, Array

_EPOCH_GPS = 1_400_000_000
_WINDOW = 128 * SAMPLE_RATE_HZ


@dataclass(frozen=True, eq=False)
class FalseAlarms:
    seconds: float
    far_hz: Array
    """Of every trigger. About ``seconds * x`` of them should lie below ``x``."""
    state: dict[str, Array]
    """The scanner's background at the end."""


def measure_false_alarms(
    prior: Prior,
    settings: ScanSettings,
    whitenings: Mapping[str, Whitening],
    seconds: int,
    seed: int = 0,
) -> FalseAlarms:
    """Triggers up to one in ten seconds, counted for ``seconds`` once the cold start is over."""
    scanner = Scanner(prior, replace(settings, max_far_hz=0.1))
    warm_up = math.ceil(COLD_START_S) + 10
    rates: list[float] = []
    for index, snapshot in enumerate(white_noise(whitenings, warm_up + seconds, seed)):
        triggers = scanner.process(snapshot, look_back_s=1)
        if index >= warm_up:
            rates += [trigger.far_hz for trigger in triggers]
    return FalseAlarms(seconds, np.sort(rates), scanner.state())


def measure_detection(
    prior: Prior,
    settings: ScanSettings,
    whitenings: Mapping[str, Whitening],
    state: Mapping[str, Array] | None,
    snrs: Sequence[float],
    sources: int,
    seed: int = 0,
) -> dict[float, float]:
    """The share of sources significant at their merger, by optimal network SNR.

    ``state`` is the background to judge them by; without one, each meets a cold start.
    """
    rng = np.random.default_rng(seed)
    found = dict.fromkeys(snrs, 0)
    for source in _detectable_sources(prior, tuple(whitenings), sources, rng):
        intrinsic = intrinsic_of({name: np.array(value) for name, value in source.items()})
        truth = Guess(intrinsic, source["geocent_time"])
        signal, optimal = whitened_snapshot(whitenings, source, _EPOCH_GPS + 1, None)
        for snr in snrs:
            scale = np.float32(snr / math.hypot(*optimal.values()))
            strains = tuple(
                replace(each, samples=scale * each.samples + rng.standard_normal(_WINDOW, "f4"))
                for each in signal.strains
            )
            scanner = Scanner(prior, settings)
            if state is not None:
                scanner.restore(state)
            found[snr] += any(
                trigger.far_hz <= settings.signal_far_hz and same_merger(trigger.guess, truth)
                for trigger in scanner.process(Snapshot(signal.end_ns, strains), look_back_s=1)
            )
    return {snr: count / sources for snr, count in found.items()}


def white_noise(whitenings: Mapping[str, Whitening], seconds: int, seed: int) -> Iterator[Snapshot]:
    """One snapshot a second of perfectly whitened Gaussian noise."""
    rng = np.random.default_rng(seed)
    samples = rng.standard_normal((len(whitenings), _WINDOW), "f4")
    valid = np.ones(_WINDOW, bool)
    for second in range(seconds):
        fresh = rng.standard_normal((len(whitenings), SAMPLE_RATE_HZ), "f4")
        samples = np.hstack([samples[:, SAMPLE_RATE_HZ:], fresh])
        strains = tuple(
            WhitenedStrain(name, row, valid, whitenings[name])
            for name, row in zip(sorted(whitenings), samples, strict=True)
        )
        yield Snapshot((_EPOCH_GPS + second) * NS_PER_S, strains)


def _detectable_sources(
    prior: Prior, detectors: Sequence[str], count: int, rng: np.random.Generator
) -> list[dict[str, float]]:
    """Draws from the prior, each direction and orientation as often as its volume makes it."""
    draws = prior.sample(20 * count, rng)
    draws["geocent_time"] = _EPOCH_GPS + rng.uniform(0, 0.85, 20 * count)
    longitude, cosine = draws["ra"] - sidereal_angle(_EPOCH_GPS), np.cos(draws["theta_jn"])
    patterns = np.array([response(name, longitude, draws["dec"])[0] for name in detectors])
    patterns *= np.exp(-2j * draws["psi"])
    squares = (patterns.real * (1 + cosine**2) / 2) ** 2 + (patterns.imag * cosine) ** 2
    volume = squares.sum(axis=0) ** 1.5
    chosen = rng.choice(len(volume), count, replace=False, p=volume / volume.sum())
    return [{name: float(values[index]) for name, values in draws.items()} for index in chosen]
