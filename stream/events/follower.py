"""Moves ticks, jobs and updates between the tracker, the workers and the publisher.

Live, every tick is observed at once and a free worker gets the newest data. A job that can wait
gives way to an alert. Lossless, a tick is observed only when all jobs of the one before are
answered, as if inference took no time; the scan runs on meanwhile, until the waiting ticks hold
``_LOOKAHEAD_S`` of strain.
"""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace

from ...core.scan import Trigger
from ..workers.jobs import Answer, Workers
from .candidate import Settlement, Tick, Update
from .tracker import Tracker

_LOOKAHEAD_S = 8 * 128
"""Enough for a usual inference. A longer queue would leave the heap larger after a slow one."""
_SLOWEST_WARNING_S = 3.0
"""Caps the estimate, so that one stalled job does not silence the next event's warnings."""


class Follower:
    def __init__(
        self,
        tracker: Tracker,
        workers: Workers,
        publish: Callable[[Update], None],
        on_answer: Callable[[Answer], None],
        lossless: bool,
    ) -> None:
        self.tracker, self._workers, self._lossless = tracker, workers, lossless
        self._publish, self._on_answer = publish, on_answer
        self._ticks: deque[tuple[Tick, float]] = deque()
        """Each with the ``time.monotonic`` at which it began to wait."""
        self._begun_s: dict[str, float] = {}
        self._warning_s: deque[float] = deque(maxlen=3)
        self._caught_up, self._scanning_ns = True, 0
        self._newest_gps = self._newest_s = 0.0
        self._added = 0
        self._held: list[tuple[int, Settlement]] = []
        """Each with the count of ticks after which it is due."""

    @property
    def has_room(self) -> bool:
        return sum(tick.snapshot.duration_s for tick, _ in self._ticks) < _LOOKAHEAD_S

    @property
    def finished(self) -> bool:
        return self._caught_up and not self._ticks and not self.tracker.jobs_in_flight

    @property
    def holds_settlements(self) -> bool:
        return bool(self._held)

    def note_newest(self, end_gps: float) -> None:
        """Data up to here are known to exist, whether or not they have been scanned."""
        self._newest_gps, self._newest_s = end_gps, time.monotonic()

    def add(self, tick: Tick) -> None:
        self._added += 1
        self._ticks.append((tick, time.monotonic()))
        self.pump()

    def wants_data(self, end_ns: int, can_wait: bool = False) -> bool:
        """Live: whether a worker would begin on a snapshot at once, or else once it is free."""
        has_worker = can_wait or self._workers.idle or self.tracker.has_job_that_can_wait
        return has_worker and self.tracker.wants_data(end_ns, self._in_time_gps())

    def add_while_scanning(self, tick: Tick, stages: Iterable[list[Trigger]]) -> None:
        """Live: triggers are acted on, and answers published, while the scan goes on."""
        self._scanning_ns = tick.snapshot.end_ns
        for triggers in stages:
            if triggers:
                self._ticks.append((replace(tick, triggers=tuple(triggers)), time.monotonic()))
            self.pump()
        self._scanning_ns = 0
        self.add(replace(tick, triggers=()))

    def pump(self) -> None:
        if self._lossless:
            self.collect()
            self._pump_in_step()
            return
        while self._ticks:
            self.tracker.observe(self._ticks.popleft()[0])
        if not self.tracker.awaits_scan(self._scanning_ns):
            self.collect()
        while self._dispatch():
            pass
        if self.tracker.has_job_that_can_wait and self.tracker.has_alert_due(self._in_time_gps()):
            self._workers.interrupt()

    def _pump_in_step(self) -> None:
        while not self.tracker.jobs_in_flight:
            if self._dispatch() or not self._caught_up or not self._ticks:
                break
            self._hold_settlements()
            # Live it would not have waited in line, so that is no part of its latency.
            tick, since_s = self._ticks.popleft()
            self.tracker.observe(
                replace(tick, arrived_s=tick.arrived_s + time.monotonic() - since_s)
            )

    def _hold_settlements(self) -> None:
        """Until the furthest that the scan can have run ahead, so that no timing decides when."""
        due = self._added - len(self._ticks) + 1
        due += math.ceil(_LOOKAHEAD_S / self._ticks[0][0].snapshot.duration_s)
        self._held += [(due, each) for each in self.tracker.take_settlements()]

    def take_settlements(self, everything: bool) -> list[Settlement]:
        """Without ``everything``, those that a lossless run tells the scan before its next tick."""
        due = [each for at, each in self._held if everything or at <= self._added]
        del self._held[: len(due)]
        return due + (self.tracker.take_settlements() if everything else [])

    def take_one_settlement(self) -> Settlement | None:
        """Live: the oldest."""
        self._held += [(0, each) for each in self.tracker.take_settlements()]
        return self._held.pop(0)[1] if self._held else None

    def collect(self) -> None:
        """Publish what the workers have answered, and begin nothing new."""
        for answer in self._workers.answers():
            took_s = time.monotonic() - self._begun_s.pop(answer.name)
            self._on_answer(answer)
            if (update := self.tracker.conclude(answer)) is not None:
                self._publish(update)
                if update.alert_type == "EARLYWARNING":
                    self._warning_s.append(took_s)
                elif update.alert_type != "UPDATE":  # the next event may be quicker
                    self._warning_s.clear()

    def _dispatch(self) -> bool:
        self._caught_up = self._workers.idle
        from_gps = 0 if self._lossless else self._in_time_gps()
        if not self._caught_up or (job := self.tracker.next_job(from_gps)) is None:
            return False
        self._begun_s[job.name] = time.monotonic()
        self._workers.submit(job)
        return True

    def _in_time_gps(self) -> float:
        """A warning that would come out after the merger only delays the full signal's alert."""
        expected_s = min(statistics.median(self._warning_s or [0.0]), _SLOWEST_WARNING_S)
        return self._newest_gps + min(time.monotonic() - self._newest_s, 1.0) + expected_s
