"""Turns triggers into candidates, candidates into jobs, and posteriors into updates.

It reads no clock and does no I/O but log: the same ticks and answers give the same updates.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import structlog

from ...configs import Settings
from ..workers.jobs import Answer, Job
from . import association, counterparts, schedule
from .alerting import Alerting
from .candidate import Candidate, Counterpart, OutsideTrigger, Settlement, Tick, Update
from .completing import Completing
from .ids import EventIds
from .roster import Roster, Shelf
from .tasks import Context, Task

log = structlog.get_logger()
PURPOSES: tuple[type[Task], ...] = (Alerting, Completing, counterparts.CounterpartTest)
"""The most urgent first."""


class Tracker:
    def __init__(
        self,
        settings: Settings,
        lossless: bool,
        restored: Iterable[Candidate] = (),
        taken_ids: Iterable[str] = (),
        shelf: Shelf | None = None,
    ) -> None:
        self._settings, self._roster = settings, Roster(restored, shelf or Shelf())
        self._context = Context(settings, lossless, self._roster)
        self._ids = EventIds(settings.alerts.id_prefix, taken_ids)
        self._tasks: dict[str, Task] = {}
        self._job_numbers = itertools.count(1)

    @property
    def jobs_in_flight(self) -> int:
        return len(self._tasks)

    @property
    def newest_tick(self) -> Tick | None:
        return self._roster.tick

    @property
    def has_unpublished_candidates(self) -> bool:
        """Whether a crash now would forget something that may yet become an alert."""
        candidates = (each.candidate for each in self._roster)
        return any(each.stage == "following" and not each.event_id for each in candidates)

    def observe(self, tick: Tick) -> None:
        self._roster.advance(tick)
        for trigger in sorted(tick.triggers or (), key=lambda trigger: -trigger.snr):
            if trigger.snr >= self._settings.follow.min_snr:
                association.absorb(self._roster, trigger, tick)
        for task in self._alerting_on(tick.snapshot.end_ns):
            task.note_scan()
        self._roster.forget_old(tick.snapshot.end_gps)

    def wants_data(self, end_ns: int, warnings_from_gps: float) -> bool:
        """Whether a snapshot would be used before, or without, its scan."""
        return any(
            schedule.is_due_unscanned(each.candidate, end_ns, warnings_from_gps, self._settings)
            for each in self._roster.events
            if not each.busy
        )

    def sees_merger(self, since_ns: int, end_ns: int) -> bool:
        """Whether a candidate's signal comes to its end in this span."""
        return any(schedule.ends_between(each.candidate, since_ns, end_ns) for each in self._roster)

    def awaits_scan(self, end_ns: int) -> bool:
        """Whether a job on these data should not be concluded while they are being scanned."""
        return any(task.needs_whole_scan for task in self._alerting_on(end_ns))

    @property
    def has_job_that_can_wait(self) -> bool:
        return any(not isinstance(task, Alerting) for task in self._tasks.values())

    def has_alert_due(self, warnings_from_gps: float) -> bool:
        free = (each for each in self._roster if not each.busy)
        return any(Alerting.due(self._context, each, warnings_from_gps) for each in free)

    def add_counterpart(self, counterpart: Counterpart) -> None:
        counterparts.enqueue(self._roster, counterpart)

    def add_outside(self, trigger: OutsideTrigger) -> None:
        association.absorb_outside(self._roster, trigger, self._settings)

    def next_job(self, warnings_from_gps: float = 0.0) -> Job | None:
        """The most urgent job. No early warning is begun for a merger before the given time."""
        free = [each for each in self._roster if not each.busy]
        free.sort(key=lambda each: each.candidate.merger_time_gps)
        for purpose, followed in itertools.product(PURPOSES, free):
            if (task := purpose.due(self._context, followed, warnings_from_gps)) is not None:
                name = str(next(self._job_numbers))
                self._tasks[name], followed.busy = task, True
                return task.job(name)
        return None

    def conclude(self, answer: Answer) -> Update | None:
        task = self._tasks.pop(answer.name)
        task.followed.busy = False
        if answer.gave_way:
            return None
        if answer.posterior is None:
            report = log.error if answer.failure else log.warning
            cause = answer.failure or answer.no_data
            report("no posterior", merger=task.candidate.merger_time_gps, cause=cause)
            task.fail(answer)
            return None
        warnings = (*answer.posterior.warnings, *task.tick.warnings)
        if (news := task.conclude(replace(answer.posterior, warnings=warnings))) is None:
            return None
        event_id, sequence = self._ids.next_update(task.candidate)
        return Update(
            event_id,
            sequence,
            record=replace(task.candidate),
            tick=task.tick,
            significance=task.significance,
            **news._asdict(),
        )

    def take_settlements(self) -> list[Settlement]:
        """Which triggers have proved signals, and which noise, since the last call."""
        return [settlement for each in self._roster for settlement in each.take_settlements()]

    def _alerting_on(self, end_ns: int) -> list[Alerting]:
        tasks = (task for task in self._tasks.values() if isinstance(task, Alerting))
        return [task for task in tasks if task.tick.snapshot.end_ns == end_ns]
