"""The candidates in memory, the strain that each holds, and when both are let go."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from ...core.inference.result import Posterior
from ...core.sources.parameters import Guess
from ...core.strain.snapshot import Snapshot
from ..storage.results import Significance
from .candidate import Candidate, Counterpart, OutsideTrigger, Settlement, Tick

KEPT_EVENTS = 16
"""Published events whose last snapshot is kept, to test counterparts against."""
KEPT_CANDIDATE_S = 200.0
_LONGEST_CHIRP_S = 16384.0
_HELD_PAST_MERGER_S = 4.0


@dataclass(frozen=True)
class Shelf:
    """Gives the forms in which a finished event's strain and posterior are kept."""

    strain: Callable[[Snapshot], Snapshot] = Snapshot.uncached
    posterior: Callable[[Posterior], Posterior] = lambda posterior: posterior


@dataclass(eq=False)
class Followed:
    """A candidate, and what goes with it that a restart loses."""

    candidate: Candidate
    tick: Tick | None = None
    """The newest data worth analysing. A worker that was busy therefore skips to them."""
    analysed: Tick | None = None
    posterior: Posterior | None = None
    significance: Significance | None = None
    """These three are of its last update with the sky free."""
    templates: list[Guess] = field(default_factory=list)
    """Its fits of which the scan has yet to hear the outcome."""
    confirmed: bool | None = None
    """Whether it has proved a merger or noise. None while that is open."""
    awaits_completion: bool = False
    """Its final alert was provisional."""
    completion_was_lost: bool = False
    counterparts: list[Counterpart] = field(default_factory=list)
    counterpart_failures: int = 0
    seconded_by: OutsideTrigger | None = None
    """Another search's trigger, which gets an analysis of its own should this be retracted."""
    busy: bool = False
    shelved: bool = False

    def take_settlements(self) -> list[Settlement]:
        if self.confirmed is None:
            return []
        templates, self.templates = self.templates, []
        return [Settlement(guess, self.confirmed) for guess in dict.fromkeys(templates)]

    def shelve(self, shelf: Shelf) -> None:
        """Keep only the analysed strain. What the scan caches for its filters is far larger."""
        if self.analysed is not None:
            self.analysed = replace(self.analysed, snapshot=shelf.strain(self.analysed.snapshot))
        if self.posterior is not None:
            self.posterior = shelf.posterior(self.posterior)
        self.tick, self.shelved = self.analysed, True


class Roster:
    def __init__(self, restored: Iterable[Candidate], shelf: Shelf) -> None:
        self._followed = [Followed(candidate) for candidate in restored]
        self._shelf = shelf
        self.tick: Tick | None = None
        """The newest."""

    def __iter__(self) -> Iterator[Followed]:
        return iter(self._followed)

    @property
    def events(self) -> list[Followed]:
        """Those that have had an alert."""
        return [each for each in self._followed if each.candidate.event_id]

    def add(self, candidate: Candidate) -> Followed:
        self._followed.append(followed := Followed(candidate, self.tick))
        return followed

    def advance(self, tick: Tick) -> None:
        """Hand the new data to all that can still use them."""
        self.tick, end_gps = tick, tick.snapshot.end_gps
        for followed in (each for each in self._followed if not each.shelved):
            merger_gps, stage = followed.candidate.merger_time_gps, followed.candidate.stage
            enough_gps = merger_gps + _HELD_PAST_MERGER_S
            if stage != "following" and end_gps > merger_gps + KEPT_CANDIDATE_S:
                followed.shelve(self._shelf)
            elif followed.tick is None or followed.tick.snapshot.end_gps < enough_gps:
                followed.tick = tick

    def forget_old(self, now_gps: float) -> None:
        events = self.events[-KEPT_EVENTS:]
        self._followed = [
            each
            for each in self._followed
            if each in events
            or -_LONGEST_CHIRP_S < now_gps - each.candidate.merger_time_gps < KEPT_CANDIDATE_S
        ]
