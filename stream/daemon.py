"""The one loop behind ``run``, ``replay`` and ``demo``.

source -> aligner -> buffers -> scan -> tracker -> worker -> publisher
"""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import structlog

from ..configs import Settings
from ..core import scan
from ..core.spectrum import Spectrum
from ..core.units import NS_PER_S
from .alerts.publisher import OnUpdate, Publisher
from .events.candidate import Counterpart, Tick, Update
from .events.follower import Follower
from .events.tracker import KEPT_EVENTS, Tracker
from .monitor.watch import Watch
from .results import next_sequence, prepare_output
from .scanning import Scan, Scanning
from .sources.align import Aligner, Step
from .sources.requests import Requests
from .sources.strain import Receiver, open_source
from .state import State
from .wire.limits import Refusal
from .workers.jobs import Setup, Workers
from .workers.local import COMMAND, LocalWorker

log = structlog.get_logger()
_IDLE_S = 0.05
_SHUTDOWN_S = 8.0


def _make_scanner(settings: Settings) -> Scan:
    return scan.Scanner(settings.prior, settings.scan)


@dataclass(frozen=True)
class Options:
    """What differs between the service, a replay and a test."""

    replaying: bool = False
    """Read only what is produced from now on, and carry no background over."""
    lossless: bool = False
    """Skip nothing and consult no clock, so that the same strain gives the same updates."""
    on_update: OnUpdate | None = None
    make_scanner: Callable[[Settings], Scan] = _make_scanner
    worker_command: Sequence[str] = COMMAND


class Daemon:
    """``settings.broker`` must have an address. Use as a context manager, then call ``run``."""

    def __init__(
        self, settings: Settings, spectra: Mapping[str, Spectrum], options: Options | None = None
    ) -> None:
        self._settings, self._spectra, self._options = settings, spectra, options or Options()
        self.watch = Watch()
        timeout_s = None if self._options.lossless else settings.source.late_timeout_s
        self._aligner = Aligner(settings.source.detectors, timeout_s, self.watch.refused)
        self._wake = threading.Event()
        self._stopping = False
        self._heard_until_s = 0.0
        self._step: Step | None = None
        self._resources = ExitStack()
        self.first_block_s: float | None = None
        self.end_of_data_ns: int | None = None
        """Set it, and ``run`` returns once all before it is analysed and published."""

    def __enter__(self) -> "Daemon":
        with ExitStack() as stack:
            self._start(stack)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def consumed_ns(self) -> int | None:
        return self._aligner.end_ns

    @property
    def unpublished(self) -> int:
        return self._publisher.pending + self._publisher.lost

    def stop(self) -> None:
        """Safe in a signal handler and from any thread."""
        self._stopping = True

    def run(self) -> None:
        while not self._stopping and not self._at_end_of_data():
            self._wake.clear()
            if not self._turn():
                self._wake.wait(_IDLE_S)
        if self._stopping:
            self._finish_jobs_in_flight()
        else:
            self._finish_everything()
        self._publisher.close(_SHUTDOWN_S if self._stopping else 60)
        if self._owes_nothing():
            self._scanning.save(now=True)

    def _start(self, stack: ExitStack) -> None:
        settings, options, watch = self._settings, self._options, self.watch
        prepare_output(settings.daemon.out)
        state = State(settings.daemon.state or settings.daemon.out / ".state")
        stack.callback(state.close)
        tracker = _recover_tracker(settings, state, options.lossless)
        self._publisher = Publisher(settings, settings.broker, state, watch.metrics, self._shown)
        stack.callback(self._publisher.close, 0)
        self._workers = self._start_workers()
        stack.callback(self._workers.close)
        failed = watch.metrics.worker_failures.inc
        self._follower = Follower(
            tracker, self._workers, self._publisher.publish, failed, options.lossless
        )
        history_s = 0 if options.replaying else settings.source.refill_s
        source = open_source(
            settings.broker, settings.source, watch.refused, history_s, options.lossless
        )
        self._receiver = Receiver(source, self._wake)
        stack.callback(self._receiver.close)
        topic = settings.alerts.counterpart_topic
        self._requests = Requests(settings.broker, topic, settings.outside, watch.refused)
        stack.callback(self._requests.close)
        make_scanner = partial(options.make_scanner, settings)
        kept = None if options.replaying else state
        self._scanning = Scanning(settings, self._spectra, make_scanner, watch, kept)
        while not self._stopping and not self._workers.wait_ready(0.1):
            pass
        log.info("ready", broker=settings.broker.address, detectors=settings.source.detectors)

    def _start_workers(self) -> Workers:
        settings, daemon = self._settings, self._settings.daemon
        return LocalWorker(
            Setup(settings.prior, settings.inference, daemon.device),
            daemon.inference_threads,
            None if self._options.lossless else daemon.worker_timeout_s,
            self._wake,
            self._options.worker_command,
        )

    def _turn(self) -> bool:
        """Do one round of everything, and say whether there may be more to do at once."""
        self._attend()
        received = self._receive()
        step = self._aligner.step(self._heard_until_s) if self._follower.has_room else None
        if step is not None:
            self._advance(step)
        elif self._owes_nothing():
            self._scanning.save()
        return received or step is not None

    def _owes_nothing(self) -> bool:
        return not (self._follower.tracker.has_unpublished_candidates or self._publisher.pending)

    def _attend(self) -> None:
        self.watch.beat(self._workers.ready)
        if not self._publisher.alive:
            raise RuntimeError("the publisher has stopped")
        for request in self._requests.take():
            try:
                if isinstance(request, Counterpart):
                    self._follower.tracker.add_counterpart(request)
                else:
                    self._follower.tracker.add_outside(request)
            except Refusal as refusal:
                self.watch.refused(refusal)
        self._follower.pump()

    def _receive(self) -> bool:
        received = False
        while (batch := self._receiver.take()) is not None:
            self._heard_until_s = batch.heard_until_s
            for block in batch.blocks:
                self.first_block_s = self.first_block_s or batch.arrived_s
                self._aligner.add(block, batch.arrived_s)
                received = True
            if self._aligner.crowded:
                break
        return received

    def _advance(self, step: Step) -> None:
        self._step, follower, live = step, self._follower, not self._options.lossless
        self._scanning.buffer(step)
        newest_ns = self._aligner.newest_ns
        lag_s, follower.newest_gps = (newest_ns - step.end_ns) / NS_PER_S, newest_ns / NS_PER_S
        self.watch.metrics.lag.set(lag_s)
        # Live, a warning that is due goes to the worker first and the scan runs beside it.
        urgent = live and follower.tracker.wants_warning(step.end_ns)
        is_stride = step.end_ns % NS_PER_S == 0
        if not (urgent or is_stride) or (tick := self._scanning.tick(step)) is None:
            return
        if urgent:
            follower.add(tick)
        if not is_stride:
            return
        if lag_s > 0 and self._scanning.was_scanned_before_restart(step.end_ns):
            follower.add(replace(tick, triggers=()))
        elif live and lag_s > self._settings.source.max_lag_s:
            self.watch.metrics.unscanned.inc()
            self.watch.refused(Refusal("behind", f"not scanning data that are {lag_s:.0f} s old"))
            follower.add(replace(tick, triggers=()))
        else:
            follower.add(self._scanning.scan(tick))

    def _at_end_of_data(self) -> bool:
        return self.end_of_data_ns is not None and (self.consumed_ns or 0) >= self.end_of_data_ns

    def _finish_everything(self) -> None:
        tick: Tick | None = self._scanning.tick(self._step) if self._step else None
        if tick is not None:
            self._follower.add(replace(self._scanning.scan(tick), last=True))
        while not self._stopping and not self._follower.finished:
            self._wake.wait(_IDLE_S)
            self._wake.clear()
            self._attend()

    def _finish_jobs_in_flight(self) -> None:
        give_up_at_s = time.monotonic() + _SHUTDOWN_S
        while self._follower.tracker.jobs_in_flight and time.monotonic() < give_up_at_s:
            time.sleep(_IDLE_S)
            self._follower.collect()

    def _shown(self, summary: dict[str, Any], update: Update) -> None:
        self.watch.published(summary, update)
        if self._options.on_update is not None:
            self._options.on_update(summary, update)


def _recover_tracker(settings: Settings, state: State, lossless: bool) -> Tracker:
    out, events = settings.daemon.out, state.recover_events(KEPT_EVENTS)
    for event in events:
        event.sequence = max(event.sequence, next_sequence(out, str(event.event_id)) - 1)
    taken = state.event_ids() | {path.name for path in out.iterdir()}
    return Tracker(settings, lossless, events, taken | {str(event.event_id) for event in events})
