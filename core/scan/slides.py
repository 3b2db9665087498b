"""Which time slides count as background.

A signal ranks high in its own slides, so those of a significant trigger are held back. They stay
out only if it is confirmed. Otherwise the worst glitches would never be learnt.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..sources.parameters import Guess
from ..units import NS_PER_S, Array
from .background import Background
from .filtering import RankedPeak
from .tracks import is_related, same_merger

HOLD_S = 1800.0
"""How long after its merger a signal waits for a verdict. A choice: inference takes seconds, and
an hour-long chirp's first merger time is off by minutes at most."""

_QUARANTINE_STRIDES = 4
"""Slides join the background this late, so that a signal is not judged by its own precursors."""

_COMMON_RANK = 6.0
"""Slides below this rank come every minute or so: a signal's would not be noticed among them."""

Verdict = Literal["open", "confirmed", "rejected"]


class Key(NamedTuple):
    """Names one histogram."""

    owner: str
    """The same for banks whose noise ranks alike."""
    name: str
    """The cutoff and the detectors, as in ``38 H1L1``."""


class Slides(NamedTuple):
    """What one stride of one bank adds to a histogram."""

    key: Key
    ranks: Array
    span_s: float


class ZeroLag(NamedTuple):
    """What a significant trigger itself adds, should it prove to be noise."""

    key: Key
    rank: float
    weight: float


@dataclass(eq=False)
class Hold:
    """One possible merger, and all that is kept out of the background for its sake."""

    until_gps: float
    verdict: Verdict = "open"
    fits: list[tuple[Guess, float]] = field(default_factory=list)
    """Each with the highest frequency that it was fitted to."""
    slides: list[Slides] = field(default_factory=list)
    zero_lags: list[ZeroLag] = field(default_factory=list)

    def is_of(self, guess: Guess, top_hz: float) -> bool:
        return any(same_merger(own, guess, min(own_hz, top_hz)) for own, own_hz in self.fits)


@dataclass(frozen=True, eq=False)
class _Recent:
    slides: Slides
    loud: RankedPeak | None
    """The peak with the highest of the ranks, unless that is common."""
    due_ns: int
    _unrelated: set[tuple[float, ...]] = field(default_factory=set)
    """A merger's triggers are each asked about again when it is settled."""

    def stems_from(self, guess: Guess) -> bool:
        if self.loud is None:
            return False
        if (key := (*map(float, guess.intrinsic), float(guess.merger_time_gps))) in self._unrelated:
            return False
        if is_related(self.loud, guess):
            return True
        self._unrelated.add(key)
        return False


class TimeSlides:
    """The histograms, the slides that wait to join them, and those held back."""

    def __init__(self, memory_ns: int) -> None:
        """Slides can be taken out again for ``memory_ns`` after they have joined."""
        self.backgrounds: defaultdict[Key, Background] = defaultdict(Background)
        self.holds: list[Hold] = []
        self._memory_ns, self._now_ns = memory_ns, 0
        self._waiting: list[_Recent] = []
        self._counted: deque[_Recent] = deque()

    def advance(self, now_ns: int) -> None:
        self._now_ns = now_ns
        for recent in (each for each in self._waiting if each.due_ns <= now_ns):
            self._count(recent.slides, 1)
            self._counted.append(recent)
        self._waiting = [each for each in self._waiting if each.due_ns > now_ns]
        while self._counted and self._counted[0].due_ns < now_ns - self._memory_ns:
            self._counted.popleft()
        for hold in [each for each in self.holds if each.until_gps < now_ns / NS_PER_S]:
            if hold.verdict == "open":
                self._decide(hold, "rejected")
            self.holds.remove(hold)

    def add(self, slides: Slides, best: RankedPeak, stride_s: int) -> None:
        loud = best if slides.ranks.max() > _COMMON_RANK else None
        recent = _Recent(slides, loud, self._now_ns + _QUARANTINE_STRIDES * stride_s * NS_PER_S)
        for hold in self.holds if loud else ():
            if hold.verdict != "rejected" and any(recent.stems_from(fit) for fit, _ in hold.fits):
                return hold.slides.append(slides)
        self._waiting.append(recent)

    def hold(self, guess: Guess, top_hz: float, zero_lag: ZeroLag | None = None) -> None:
        """Keep a chirp's slides out until it is settled. One that was rejected is heard again."""
        hold = next((each for each in self.holds if each.is_of(guess, top_hz)), None)
        if hold is None:
            self.holds.append(hold := Hold(0.0))
        if (guess, top_hz) in hold.fits and zero_lag is None:
            return
        if hold.verdict == "rejected":
            self._decide(hold, "open")
        hold.zero_lags += [zero_lag] if zero_lag else []
        self._extend(hold, guess, top_hz)

    def settle(self, guess: Guess, top_hz: float, confirmed: bool) -> None:
        # The fit may be an early one, whose track is right only at low frequencies.
        holds = [each for each in self.holds if each.is_of(guess, top_hz)] or [
            each for each in self.holds if any(same_merger(own, guess) for own, _ in each.fits)
        ]
        if confirmed and not holds:
            self.holds += (holds := [Hold(0.0)])
        for hold in holds:
            self._decide(hold, "confirmed" if confirmed else "rejected")
        if confirmed and (guess, top_hz) not in holds[0].fits:
            self._extend(holds[0], guess, top_hz)

    def _extend(self, hold: Hold, guess: Guess, top_hz: float) -> None:
        hold.fits.append((guess, top_hz))
        last_gps = max(guess.merger_time_gps, self._now_ns / NS_PER_S)
        hold.until_gps = max(hold.until_gps, last_gps + HOLD_S)
        for recents in (self._waiting, self._counted):
            for recent in [each for each in recents if each.stems_from(guess)]:
                recents.remove(recent)
                hold.slides.append(recent.slides)
                if recents is self._counted:
                    self._count(recent.slides, -1)

    def _decide(self, hold: Hold, verdict: Verdict) -> None:
        if sign := (verdict == "rejected") - (hold.verdict == "rejected"):
            for slides in hold.slides:
                self._count(slides, sign)
            for key, rank, weight in hold.zero_lags:
                self.backgrounds[key].add_false_alarm(rank, weight, sign)
        hold.verdict = verdict

    def _count(self, slides: Slides, sign: int) -> None:
        self.backgrounds[slides.key].add(slides.ranks, slides.span_s, sign)
