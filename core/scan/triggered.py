"""A deeper search for a merger at the time and place of a gamma-ray burst.

The scan's full-signal filters follow up more peaks, and their ranking statistic averages over the
burst's patch of sky and over nearly face-on orbits instead of over all. The highest rank ``r`` in
the on-source window, of length ``W``, is set against the highest of each off-source second and each
of its time slides. With ``N`` of those at ``r`` or above, in ``T`` seconds,

    false-alarm probability = 1 - exp(-W (N + 1) / T).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..errors import InputError, NoUsableData
from ..pointing.sky import angles_of, vectors_of
from ..strain.detectors import sidereal_angle
from ..strain.snapshot import SAMPLE_RATE_HZ, Snapshot
from ..units import NS_PER_S, Array
from .bank import MERGER_LAG_S
from .classes import Classes, as_classes, detection_shares
from .filtering import RankedPeak, build_searches
from .filtering.population import Population, isotropic
from .settings import ScanSettings

WINDOW_S = (-5.0, 1.0)
"""Of the merger, from the burst, as in the LVK's RAVEN."""
MAX_INCLINATION = math.radians(30)
"""A choice: a burst is seen from near its jet's axis."""
SNAPSHOT_EVERY_S = 32
"""With snapshots this far apart, every second has a chirp's length of data before it."""
_DEPTH = (32, 8, 4.0)
"""Seeds, finalists and their range. Set by hand; `chirpwatch validate burst` tests them."""
_SOURCES = 4096
_GUARD_S = 2
_RECENT_S, _ALIKE = 32, 0.5
"""An off-source second counts if each detector's last 32 s hold half as much data as on source."""
_COUNTABLE = 10
_MIN_SUPPORT = 1.0
"""As in the scan: with less from the other detectors, a peak may be one detector's glitch."""
_LOWEST_PROBABILITY = 1e-6


@dataclass(frozen=True)
class Burst:
    time_gps: float
    ra_deg: float
    dec_deg: float
    radius_deg: float
    """Of the circle that holds 90% of its position's probability."""

    def __post_init__(self) -> None:
        ranges = {"ra_deg": (0, 360), "dec_deg": (-90, 90), "radius_deg": (0, 180)}
        for name, (low, high) in (ranges | {"time_gps": (0, 2**31 - 1)}).items():
            if not low <= (value := getattr(self, name)) <= high:
                raise InputError(f"a burst's {name} must be from {low} to {high}, got {value}")

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Right ascensions and declinations, from Fisher's distribution, and cos(inclination)."""
        kappa = math.log(10) / max(1 - math.cos(math.radians(self.radius_deg)), 1e-12)
        cosine = 1 + np.log1p(rng.random(count) * math.expm1(-2 * kappa)) / kappa
        sine, turn = np.sqrt(np.maximum(1 - cosine**2, 0)), rng.uniform(0, 2 * np.pi, count)
        axes = vectors_of(self.ra_deg + np.array([0, 90, 0]), [self.dec_deg, 0, self.dec_deg + 90])
        offsets = np.column_stack([cosine, sine * np.cos(turn), sine * np.sin(turn)])
        ra, dec = np.radians(angles_of(offsets @ axes))
        tilt = rng.uniform(math.cos(MAX_INCLINATION), 1, count) * rng.choice([-1, 1], count)
        return ra, dec, tilt

    @property
    def on_source_ends(self) -> range:
        """The GPS seconds at which the strides end that test the window's mergers."""
        first, last = (math.ceil(self.time_gps + edge + MERGER_LAG_S) for edge in WINDOW_S)
        return range(first, last + 1)


@dataclass(frozen=True, eq=False)
class OffSource:
    zero_lag: Array
    """The highest rank in each second."""
    slid: Array
    """The same for each time slide of each second. Empty with one detector."""

    def is_below(self, rank: float) -> bool:
        return bool((self.zero_lag < rank).all())

    def false_alarm_probability(self, rank: float, is_coincident: bool) -> tuple[float, str]:
        """And its method: ``slides``, ``extrapolated`` or ``single_detector``."""
        # A glitch stands in all slides of its second, which therefore add nothing for such a peak.
        method = "slides" if is_coincident and len(self.slid) else "single_detector"
        ranks = np.sort(self.slid if method == "slides" else self.zero_lag)[::-1]
        if not len(ranks):
            return 1.0, method
        count = float(np.sum(ranks >= rank)) + 1
        if method == "slides" and count <= _COUNTABLE <= len(ranks):
            # The rank is a log likelihood ratio, so noise thins out by an e-fold a unit or more.
            tail = _COUNTABLE * math.exp(ranks[_COUNTABLE - 1] - rank)
            count, method = (count, method) if count > 1 else (min(tail, 1.0), "extrapolated")
        expected = (WINDOW_S[1] - WINDOW_S[0]) * count / len(ranks)
        return max(-math.expm1(-expected), _LOWEST_PROBABILITY), method


@dataclass(frozen=True, eq=False)
class Loudest:
    """The best chirp in the window."""

    peak: RankedPeak
    source_class: str
    rank: float
    rank_anywhere: float
    """The window's highest rank for a source in any direction and orientation."""

    @property
    def is_coincident(self) -> bool:
        return self.peak.support >= _MIN_SUPPORT


@dataclass(frozen=True, eq=False)
class BurstResult:
    loudest: Loudest
    false_alarm_probability: float
    method: str
    off_source: OffSource
    window_coverage: float
    """The share of the window's strides in which some detector had data."""


class BurstSearch:
    """Off source too, the detectors are taken to face the burst as they did at its time."""

    def __init__(self, burst: Burst, classes: Classes, settings: ScanSettings) -> None:
        self._burst, rng = burst, np.random.default_rng(0)
        ra, dec, tilt = burst.draw(_SOURCES, rng)
        twist = rng.uniform(0, 2 * np.pi, _SOURCES)
        self._sources = Population(ra - sidereal_angle(burst.time_gps), dec, twist, tilt)
        self._segmenter, filters = build_searches(classes, settings)
        self._blind = [each for each in filters if each.plan.includes_merger]
        self._aimed = [each.aimed(self._sources, *_DEPTH) for each in self._blind]
        shares = detection_shares(as_classes(classes))
        self._log_shares = {name: math.log(share) for name, share in shares.items()}

    def run(
        self, snapshots: Iterable[Snapshot], off_source_s: int, stop: Callable[[], bool] = bool
    ) -> BurstResult:
        """``snapshots`` are in order of time, and at most `SNAPSHOT_EVERY_S` apart.

        Once ``stop`` says so, no more off-source seconds are searched.
        """
        seconds = dict(seconds_of(snapshots))
        on_source = {end: seconds[end] for end in self._burst.on_source_ends if end in seconds}
        loudest = self.loudest(on_source)
        first, last = self._burst.on_source_ends[0], self._burst.on_source_ends[-1]
        wanted = _recent_data_s(on_source[max(on_source)], max(on_source))
        ends = [
            end
            for end in sorted(seconds, key=lambda end: abs(end - (first + last) / 2))
            if not first - _GUARD_S <= end <= last + _GUARD_S
            and _is_alike(_recent_data_s(seconds[end], end), wanted)
        ]
        off_source = self.off_source(
            (end, seconds[end]) for end in ends[:off_source_s] if not stop()
        )
        chance = off_source.false_alarm_probability(loudest.rank, loudest.is_coincident)
        return BurstResult(
            loudest, *chance, off_source, len(on_source) / len(self._burst.on_source_ends)
        )

    def loudest(self, seconds: dict[int, Snapshot]) -> Loudest:
        """``seconds`` has a snapshot for the end of each stride to search."""
        found, anywhere = [], -math.inf
        for end, snapshot in seconds.items():
            segment = self._segmenter.segment(snapshot, end * NS_PER_S)
            for aimed, blind in zip(self._aimed, self._blind, strict=True):
                kind = aimed.source_class
                for peak in filter(self._is_in_window, aimed.run(segment)):
                    found.append((peak.rank + self._offset(peak, kind), kind, peak))
                for peak in filter(self._is_in_window, blind.run(segment)):
                    anywhere = max(anywhere, peak.rank + self._log_shares[kind])
        if not found:
            raise NoUsableData(
                f"no usable strain in the window about the burst at GPS {self._burst.time_gps:.2f}"
            )
        rank, kind, peak = max(found, key=lambda each: each[0])
        return Loudest(peak, kind, rank, anywhere)

    def off_source(self, seconds: Iterable[tuple[int, Snapshot]]) -> OffSource:
        zero_lag, slid = [], []
        for end, snapshot in seconds:
            segment = self._segmenter.segment(snapshot, end * NS_PER_S)
            ranks = [
                np.append(peak.rank, peak.slide_ranks) + self._offset(peak, aimed.source_class)
                for aimed in self._aimed
                for peak in aimed.run(segment)
            ]
            if ranks:
                highest = np.max(ranks, axis=0)
                zero_lag.append(highest[0])
                slid.extend(highest[1:])
        return OffSource(np.array(zero_lag), np.array(slid))

    def _is_in_window(self, peak: RankedPeak) -> bool:
        return WINDOW_S[0] <= peak.guess.merger_time_gps - self._burst.time_gps <= WINDOW_S[1]

    def _offset(self, peak: RankedPeak, source_class: str) -> float:
        """The class's prior odds, and the volume that the finding detector sees in this patch."""
        volumes = (_volume(sources, peak.found_by) for sources in (self._sources, isotropic()))
        return self._log_shares[source_class] + math.log(next(volumes) / next(volumes))


def seconds_of(snapshots: Iterable[Snapshot]) -> Iterator[tuple[int, Snapshot]]:
    """Each whole second that ends with data, and the first snapshot that holds it."""
    done = 0
    for snapshot in snapshots:
        last = snapshot.end_ns // NS_PER_S
        for end in range(max(done, math.floor(snapshot.start_gps)) + 1, last + 1):
            if any(_recent_data_s(snapshot, end, 1).values()):
                yield end, snapshot
        done = max(done, last)


def _recent_data_s(snapshot: Snapshot, end_gps: int, span_s: int = _RECENT_S) -> dict[str, float]:
    stop = snapshot.n_samples + (end_gps * NS_PER_S - snapshot.end_ns) * SAMPLE_RATE_HZ // NS_PER_S
    part = slice(max(stop - span_s * SAMPLE_RATE_HZ, 0), stop)
    return {each.detector: each.valid[part].sum() / SAMPLE_RATE_HZ for each in snapshot.strains}


def _is_alike(own_s: dict[str, float], wanted_s: dict[str, float]) -> bool:
    return own_s.keys() == wanted_s.keys() and all(
        own_s[name] >= _ALIKE * wanted_s[name] for name in own_s
    )


@lru_cache(maxsize=16)
def _volume(sources: Population, detector: str) -> float:
    return float(np.mean(np.abs(sources.seen_by(detector)[0]) ** 3))
