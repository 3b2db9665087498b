"""What is known of one possible merger, and the things that add to it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ...core.inference.forecast import Measurement
from ...core.inference.result import Posterior
from ...core.scan import Trigger
from ...core.sources.parameters import Guess
from ...core.strain.snapshot import Snapshot
from ..storage.results import Significance

AlertType = Literal["EARLYWARNING", "PRELIMINARY", "UPDATE", "RETRACTION"]


@dataclass(frozen=True)
class Tick:
    """The stream at one moment."""

    snapshot: Snapshot
    arrived_s: float
    """``time.monotonic`` when its newest block arrived."""
    injected: bool
    """Whether a state vector reports a hardware injection anywhere in the snapshot."""
    triggers: tuple[Trigger, ...] | None = None
    """None if this moment has not been scanned."""
    last: bool = False
    """The stream has ended here, or has paused for long."""
    warnings: tuple[str, ...] = ()
    """Doubts about the strain, which every update made from it repeats."""
    scan_s: float = 0.0
    """How long it was held up by its scan, which live a known event's warning is not."""


class Counterpart(NamedTuple):
    event_id: str
    ra: float
    dec: float
    confirmed: bool = False
    """Its sender vouches that it belongs to the event."""


class OutsideTrigger(NamedTuple):
    name: str
    merger_time_gps: float
    far_hz: float
    chirp_mass: float | None


class Fit(NamedTuple):
    """A chirp, how loud it was found, and up to which frequency."""

    guess: Guess
    snr: float
    top_hz: float


class FalseAlarmRate(NamedTuple):
    hz: float
    method: str
    background_s: float
    trials: float = 1.0
    """The trials factor that ``hz`` does not yet include."""

    @property
    def with_trials_hz(self) -> float:
        return self.hz * self.trials


class Settlement(NamedTuple):
    """For the scan's background: the triggers on this chirp were a signal, or were noise."""

    guess: Guess
    confirmed: bool


@dataclass
class Candidate:
    """Holds no strain, so that it is small enough to be saved with every alert."""

    far: FalseAlarmRate
    """Of its most significant trigger so far."""
    merger_time_gps: float
    loudest: Fit | None = None
    newest: Guess | None = None
    """These two are from the scan's triggers."""
    inferred: Fit | None = None
    outside: OutsideTrigger | None = None
    seen_to_merge: bool = False
    """A trigger on the full signal has come."""
    injected: bool = False
    analysed_ns: int = 0
    """Where the data of the last finished analysis ended."""
    attempts: int = 0
    """Analyses in a row that failed, or that fell short of the merger they aimed past."""
    stage: Literal["following", "finished", "retracted"] = "following"
    event_id: str | None = None
    """Given with its first alert."""
    sequence: int = 0
    reference: Measurement | None = None
    """The loudest posterior published, from which later SNRs are forecast."""
    log_bayes_factor: float | None = None
    """At ``analysed_ns``, with the sky free."""

    @property
    def fit(self) -> Fit | None:
        """The posterior's, unless the scan has since seen clearly more."""
        if self.inferred and (not self.loudest or self.inferred.snr > self.loudest.snr - 1):
            return self.inferred
        return self.loudest

    @property
    def guesses(self) -> tuple[Guess, ...]:
        known = (self.inferred and self.inferred.guess, self.newest, self.fit and self.fit.guess)
        return tuple(dict.fromkeys(guess for guess in known if guess))


@dataclass(frozen=True)
class Update:
    """One thing to tell the world."""

    event_id: str
    sequence: int
    alert_type: AlertType
    record: Candidate
    """The candidate as it stood, for a daemon that has to carry on from here."""
    tick: Tick
    posterior: Posterior | None = None
    significance: Significance | None = None
    counterpart: dict[str, float] | None = None
    sky_free: Posterior | None = None
    """The event's own posterior, if ``posterior`` is fixed at a position that is not adopted."""

    @property
    def public(self) -> Posterior | None:
        """What the alert's map and classification come from, and what telescopes should follow."""
        return self.sky_free or self.posterior
