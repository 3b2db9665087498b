"""The coordinator's stand-ins for a scanner and a worker of its own."""

import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from ...configs import Settings
from ...core.scan import Trigger
from ...core.sources.parameters import Guess
from ...core.strain.snapshot import Snapshot
from ...core.units import NS_PER_S, Array
from ..events.candidate import Settlement
from ..kafka.access import WriteProbe
from ..kafka.topics import TopicReader
from ..monitor.watch import Watch
from ..workers.jobs import Answer, Job
from .link import Heartbeat, Link, Report

_WAIT_FOR_SCANNERS_S = 0.7
"""Less than a stride, so that a dead scanner cannot make the coordinator fall behind."""
_LOOK_UP_S = 0.02
_SILENT_SHARE_NS = 30 * NS_PER_S
_SILENT_WORKER_S = 4.0
_MAX_WAITING_REPORTS = 10_000


@dataclass
class _HandedOut:
    name: str
    """The tracker's. Each attempt has another on the wire."""
    worker: str
    begun_s: float
    worked_on_s: float
    """When its worker last said that it had work."""


class Remote:
    """Hears scanners and workers on a thread, and is both a ``Scan`` and the ``Workers``."""

    def __init__(self, settings: Settings, watch: Watch, wake: threading.Event) -> None:
        self._settings, self._watch, self._wake = settings, watch, wake
        self._link = Link(settings, watch.refused)
        self._changed = threading.Condition()
        self._reports: deque[Report] = deque(maxlen=_MAX_WAITING_REPORTS)
        self._latest: dict[int, Report] = {}
        self._workers: dict[str, tuple[int, float]] = {}
        self._jobs: dict[str, _HandedOut] = {}
        self._answers: list[Answer] = []
        self._last_to_fail: str | None = None
        self._closing = threading.Event()
        roles = settings.roles
        self._probe = WriteProbe(settings.broker, [roles.topic("jobs"), roles.topic("triggers")])
        readers = [
            TopicReader(settings.broker, [roles.topic("triggers")], settings.source.refill_s),
            TopicReader(settings.broker, [roles.topic("answers")], history_s=0),
        ]
        self._threads = [
            threading.Thread(target=self._hear, args=[r], daemon=True) for r in readers
        ]
        for thread in self._threads:
            thread.start()

    def process(self, snapshot: Snapshot) -> list[Trigger]:
        """The triggers from data up to the snapshot's end, unless their scanner is late."""
        return [trigger for triggers in self.stages(snapshot) for trigger in triggers]

    def stages(self, snapshot: Snapshot, pool: object = None) -> Iterator[list[Trigger]]:
        """The same, as each share reports them. It yields on any other news too."""
        end_ns, give_up_at_s = snapshot.end_ns, time.monotonic() + _WAIT_FOR_SCANNERS_S
        is_done = False
        while not is_done:
            with self._changed:
                if not self._all_reached(end_ns):
                    self._changed.wait(_LOOK_UP_S)
                is_done = self._all_reached(end_ns) or time.monotonic() > give_up_at_s
                heard = self._all_reached(end_ns - _SILENT_SHARE_NS)
            yield self.take_triggers(snapshot)
        self._watch.note("shares", None if heard else "part of the chirp-mass range has no scanner")
        for topic, access in dict(self._probe.access).items():
            self._watch.note(topic, access.trouble and f"cannot write to {topic}: {access.trouble}")

    def take_triggers(self, snapshot: Snapshot) -> list[Trigger]:
        """Those that have been reported from data up to its end, and not yet taken."""
        with self._changed:
            due = [report for report in self._reports if report.end_ns <= snapshot.end_ns]
            for report in due:
                self._reports.remove(report)
        triggers = (trigger for report in due for trigger in report.triggers)
        return [each for each in triggers if each.guess.merger_time_gps > snapshot.start_gps]

    @property
    def loudest_snr(self) -> dict[float, float]:
        with self._changed:
            return {float(share): report.loudest_snr for share, report in self._latest.items()}

    def settle(self, guess: Guess, confirmed: bool) -> None:
        self._link.send(self._settings.roles.topic("triggers"), Settlement(guess, confirmed))

    def state(self) -> dict[str, Array]:
        """The backgrounds are with the scanners."""
        return {}

    def restore(self, state: dict[str, Array]) -> None:
        """The backgrounds are with the scanners."""

    def wait_ready(self, timeout_s: float) -> bool:
        """Strain is buffered and candidates are kept while workers are still to come."""
        return True

    @property
    def ready(self) -> bool:
        return bool(self._living())

    @property
    def idle(self) -> bool:
        return bool(self._free())

    def submit(self, job: Job) -> None:
        free, name, now_s = self._free(), uuid.uuid4().hex, time.monotonic()
        with self._changed:
            worker = min(free, key=lambda each: each == self._last_to_fail, default="")
            self._jobs[name] = _HandedOut(job.name, worker, now_s, now_s)
        if free:
            self._link.send(
                self._settings.roles.topic("jobs"), replace(job, name=name), free[worker]
            )

    def interrupt(self) -> None:
        """A job on another node runs to its end. The next goes to another worker."""

    def answers(self) -> list[Answer]:
        with self._changed:
            living, timeout_s = self._living(), self._settings.daemon.worker_timeout_s
            for name, job in list(self._jobs.items()):
                if job.worker not in living or time.monotonic() - job.begun_s > timeout_s:
                    failure = "its worker has gone silent"
                elif self._workers[job.worker][1] - job.worked_on_s > _SILENT_WORKER_S:
                    failure = "its worker is idle, so the broker has lost the job or its answer"
                else:
                    continue
                del self._jobs[name]
                self._answers.append(Answer(job.name, failure=failure, worker_lost=True))
            answers, self._answers = self._answers, []
        return answers

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join()
        self._probe.close()
        self._link.close()

    def _all_reached(self, end_ns: int) -> bool:
        reached = [report for report in self._latest.values() if report.end_ns >= end_ns]
        return bool(reached) and len(reached) >= max(report.shares for report in reached)

    def _living(self) -> dict[str, int]:
        with self._changed:
            since_s = time.monotonic() - _SILENT_WORKER_S
            self._workers = {name: at for name, at in self._workers.items() if at[1] > since_s}
            return {name: partition for name, (partition, _) in self._workers.items()}

    def _free(self) -> dict[str, int]:
        with self._changed:
            busy = {job.worker for job in self._jobs.values()}
            return {name: at for name, at in self._living().items() if name not in busy}

    def _hear(self, reader: TopicReader) -> None:
        with closing(reader):
            while not self._closing.is_set():
                for message in reader.poll(0.1):
                    with self._changed:
                        self._note(self._link.receive(message))
                        self._changed.notify_all()

    def _note(self, value: object) -> None:
        if isinstance(value, Report):
            self._latest[value.share] = value
            if value.triggers:
                self._reports.append(value)
                self._wake.set()
        elif isinstance(value, Heartbeat) and value.partition is not None:
            self._workers[value.worker] = (value.partition, time.monotonic())
            for job in self._jobs.values():
                if value.has_work and job.worker == value.worker:
                    job.worked_on_s = time.monotonic()
        elif isinstance(value, Heartbeat):
            self._workers.pop(value.worker, None)
        elif isinstance(value, Answer) and value.name in self._jobs:
            job = self._jobs.pop(value.name)
            self._answers.append(replace(value, name=job.name))
            self._last_to_fail = job.worker if value.failure else self._last_to_fail
            self._wake.set()
