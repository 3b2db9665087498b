"""A node that answers the jobs on the partitions that its consumer group gives it."""

import threading
import time
import uuid
from collections import deque
from contextlib import ExitStack, closing

import structlog

from ..workers.jobs import Job
from .link import Heartbeat, Link, Membership
from .node import Node, local_worker

log = structlog.get_logger()
_HEARTBEAT_S = 0.5
_MAX_WAITING_JOBS = 4


class WorkerNode(Node):
    def _start(self, stack: ExitStack) -> None:
        self._link = stack.enter_context(closing(Link(self._settings, self.watch.refused)))
        seat = Membership(self._settings, self._settings.roles.topic("jobs"))
        self._seat = stack.enter_context(closing(seat))
        self._worker = stack.enter_context(
            closing(local_worker(self._settings, self._options, threading.Event()))
        )
        while not self._worker.wait_ready(0.1):
            pass
        self._seat.join()
        self.watch.needs_strain = False

    def run(self) -> None:
        name, topic = uuid.uuid4().hex, self._settings.roles.topic("answers")
        waiting: deque[Job] = deque(maxlen=_MAX_WAITING_JOBS)
        beat_at_s, has_received = 0.0, False
        while not self._stopping:
            for message in self._seat.poll(0.02):
                has_received = True
                if isinstance(job := self._link.receive(message), Job):
                    waiting.append(job)
            for answer in self._worker.answers():
                log.info("job answered", job=answer.name, failure=answer.failure)
                if not self._worker.ready:  # or the job's next attempt would come straight back
                    self._link.send(topic, Heartbeat(name, None))
                self._link.send(topic, answer)
                self.watch.answered(answer)
            if waiting and self._worker.idle:
                self._worker.submit(waiting.popleft())
            available = self._worker.ready and bool(self._seat.mine)
            self.watch.beat(None if available else "no engine, or no partition of the jobs")
            if available and time.monotonic() > beat_at_s:
                beat_at_s = time.monotonic() + _HEARTBEAT_S
                has_work, has_received = has_received or not self._worker.idle, False
                self._link.send(topic, Heartbeat(name, self._seat.mine[0], has_work))
