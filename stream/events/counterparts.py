"""Testing a position on the sky that somebody has proposed for an event."""

from dataclasses import replace
from typing import Self

from ...core.inference.result import Posterior
from ..wire.limits import Refusal
from ..workers.jobs import Answer, Job
from .candidate import Counterpart, Tick
from .retries import MAX_ATTEMPTS
from .roster import Followed, Roster
from .tasks import Context, News, Task

_MAX_WAITING = 32


def enqueue(roster: Roster, counterpart: Counterpart) -> None:
    for each in roster.events:
        if each.candidate.event_id == counterpart.event_id and each.analysed is not None:
            if each.candidate.stage == "retracted":
                raise Refusal("bad_request", f"{counterpart.event_id} has been retracted")
            if len(each.counterparts) >= _MAX_WAITING:
                raise Refusal("bad_request", "too many counterparts are waiting")
            return each.counterparts.append(counterpart)
    raise Refusal("bad_request", f"no strain is held for event {counterpart.event_id[:32]!r}")


class CounterpartTest(Task):
    """The event's last analysis again, with the sky fixed."""

    def __init__(self, context: Context, followed: Followed, tick: Tick) -> None:
        super().__init__(context, followed, tick)
        self.asked = followed.counterparts[0]

    @classmethod
    def due(cls, context: Context, followed: Followed, warnings_from_gps: float) -> Self | None:
        if followed.counterparts and followed.analysed is not None:
            return cls(context, followed, followed.analysed)
        return None

    def job(self, name: str) -> Job:
        request = self.request(self.settings.daemon.final_time_budget_s)
        request = replace(request, sky=(self.asked.ra, self.asked.dec), all_classes=True)
        if (free := self.followed.posterior) is not None:  # like must be compared with like
            in_all = not free.pending_classes
            request = replace(request, all_classes=in_all, without=free.disagreeing)
        return Job(name, self.tick.snapshot, request, can_wait=True)

    def fail(self, answer: Answer) -> None:
        self.followed.counterpart_failures += 1
        if answer.no_data or self.followed.counterpart_failures >= MAX_ATTEMPTS:
            self._done()

    def conclude(self, posterior: Posterior) -> News:
        """Listeners follow the newest map, so it moves only for a confirmed, possible position."""
        self._done()
        gain = posterior.log_bayes_factor - (self.candidate.log_bayes_factor or 0.0)
        allowed = bool(gain >= self.settings.follow.min_counterpart_log_bayes_factor)
        adopted = allowed and self.asked.confirmed
        found = {"ra": self.asked.ra, "dec": self.asked.dec, "log_bayes_factor": gain}
        found |= {"confirmed": self.asked.confirmed, "adopted": adopted}
        if not allowed:
            warning = f"the data rule out the counterpart's position (ln B {gain:.1f})"
            posterior = replace(posterior, warnings=(*posterior.warnings, warning))
        return News("UPDATE", posterior, found, None if adopted else self.followed.posterior)

    def _done(self) -> None:
        self.followed.counterparts.remove(self.asked)
        self.followed.counterpart_failures = 0
