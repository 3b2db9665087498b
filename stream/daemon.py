"""The one loop behind ``run``, ``replay`` and ``demo``.

source -> aligner -> buffers -> scan -> tracker -> worker -> publisher
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import structlog

from ..configs import Settings
from ..core.units import NS_PER_S
from .alerts.publisher import Publisher
from .events.candidate import Counterpart, Tick, Update
from .events.follower import Follower
from .events.roster import KEPT_EVENTS, Shelf
from .events.tracker import Tracker
from .ingest.align import Step
from .ingest.intake import Intake
from .ingest.requests import Requests
from .ingest.scanning import Scan, Scanning
from .roles.node import IDLE_S, Node, local_worker
from .roles.remote import Remote
from .storage.memory import spilled, spilled_posterior
from .storage.results import next_sequence, prepare_output
from .storage.state import State
from .wire.limits import Refusal
from .workers.jobs import Workers

log = structlog.get_logger()
_PAUSE_S = 5.0
_SHUTDOWN_S = 8.0
_LAST_DELIVERY_S = 60.0


class Daemon(Node):
    """Everything in one process or, as coordinator, everything but scanning and inference."""

    end_of_data_ns: int | None = None
    """Set it, and ``run`` returns once all before it is analysed and published."""

    @property
    def consumed_ns(self) -> int | None:
        return self._intake.end_ns

    @property
    def first_block_s(self) -> float | None:
        return self._intake.first_block_s

    @property
    def unpublished(self) -> int:
        return self._publisher.pending + self._publisher.lost

    def run(self) -> None:
        while not self._stopping and not self._at_end_of_data():
            self._wake.clear()
            self._attend()
            if self._follower.has_room and (step := self._intake.step()) is not None:
                self._advance(step)
                continue
            self._await_scan()
            self._add_late_triggers()
            if self._has_paused():
                self._add_last_tick()
            if self._owes_nothing():
                self._scanning.save()
            self._wake.wait(IDLE_S)
        self._await_scan()
        if self._stopping:
            self._finish_jobs_in_flight()
        else:
            self._finish_everything()
        self._settle(everything=True)
        self._publisher.close(_SHUTDOWN_S if self._stopping else _LAST_DELIVERY_S)
        if self._owes_nothing():
            self._scanning.save(now=True)
        log.info("stopped", left_in_outbox=self._publisher.pending)

    def _start(self, stack: ExitStack) -> None:
        settings, options, watch = self._settings, self._options, self.watch
        self._wake = threading.Event()
        self._step: Step | None = None
        self._scan_ahead: Future[Tick] | None = None
        prepare_output(settings.daemon.out)
        watch.out = settings.daemon.out
        state = stack.enter_context(closing(State(settings.daemon.state_folder)))
        tracker = _recover_tracker(settings, state, options.lossless)
        workers, make_scanner = self._numerics()
        self._workers = stack.enter_context(closing(workers))
        self._publisher = Publisher(settings, state, watch.metrics, self._shown)
        stack.callback(self._publisher.close, 0)
        publish = self._publisher.publish
        self._follower = Follower(tracker, workers, publish, watch.answered, options.lossless)
        history_s = 0 if options.replaying else settings.source.refill_s
        intake = Intake(settings, watch.refused, self._wake, history_s, options.lossless)
        self._intake = stack.enter_context(closing(intake))
        topic = settings.alerts.counterpart_topic
        requests = Requests(settings.broker, topic, settings.outside, watch.refused)
        self._requests = stack.enter_context(closing(requests))
        self._bursts = None
        if settings.followup.burst_topic:
            from .followup.bursts import BurstDesk  # brings torch

            self._bursts = stack.enter_context(closing(BurstDesk(settings, watch.refused)))
        kept = None if options.replaying else state
        workers.wait_ready(0)  # its complaint need not wait for the banks
        self._scanning = Scanning(
            settings, self._spectra, make_scanner, watch, kept, options.input_warnings
        )
        # At full speed no alert is urgent, so the scan may use the worker's core too.
        self._filters = stack.enter_context(ThreadPoolExecutor(2, thread_name_prefix="filter"))
        self._scan_thread = stack.enter_context(ThreadPoolExecutor(1, thread_name_prefix="scan"))
        while not workers.wait_ready(0.1):
            pass
        log.info("ready", broker=settings.broker.address, detectors=settings.source.detectors)

    def _numerics(self) -> tuple[Workers, Callable[[], Scan]]:
        if self._settings.roles.role == "coordinator":
            remote = Remote(self._settings, self.watch, self._wake)
            return remote, lambda: remote
        worker = local_worker(self._settings, self._options, self._wake)
        return worker, partial(self._options.make_scanner, self._settings)

    def _attend(self) -> None:
        """Everything but strain: requests, answers, and jobs for free workers."""
        self.watch.note("alerts", self._publisher.trouble)
        self.watch.beat(None if self._workers.ready else "no inference worker")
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
        # An event has a dozen settlements, which together would hold up the next second.
        if not self._options.lossless and (first := self._follower.take_one_settlement()):
            self._scanning.settle(first)
            self._wake.set()

    def _settle(self, everything: bool) -> None:
        for settlement in self._follower.take_settlements(everything):
            self._scanning.settle(settlement)

    def _advance(self, step: Step) -> None:
        follower, live = self._follower, not self._options.lossless
        since_ns = self._step.end_ns if self._step else step.end_ns
        # A replay at full speed sends ahead, and the wait that this causes is no live latency.
        self._step = step = step if live else step._replace(arrived_s=time.monotonic())
        if step.restarted:
            self._await_scan()
        self._scanning.buffer(step)
        self.watch.lagging(lag_s := self._intake.lag_s)
        follower.note_newest(step.end_ns / NS_PER_S + lag_s)
        is_stride = step.end_ns % NS_PER_S == 0
        # The scan rates a known candidate's full signal at once, not when the second ends.
        scans_here = self._settings.roles.role == "all"
        merged = live and scans_here and follower.tracker.sees_merger(since_ns, step.end_ns)
        # Live, an update that is due goes to the worker first and the scan runs beside it.
        urgent = live and follower.wants_data(step.end_ns, can_wait=is_stride or merged)
        if not (urgent or is_stride or merged) or (tick := self._scanning.tick(step)) is None:
            return
        if urgent:
            follower.add(tick)
        if is_stride or merged:
            self._scan(tick, lag_s)
        if is_stride and self._bursts is not None:
            self._bursts.observe(tick.snapshot)

    def _scan(self, tick: Tick, lag_s: float) -> None:
        follower = self._follower
        waiting_since_s = time.monotonic()
        self._await_scan()
        if lag_s > 0 and self._scanning.was_scanned_before_restart(tick.snapshot.end_ns):
            follower.add(replace(tick, triggers=()))
        elif self._options.lossless:
            self._settle(everything=False)
            tick = replace(tick, arrived_s=tick.arrived_s + time.monotonic() - waiting_since_s)
            self._scan_ahead = self._scan_thread.submit(self._scanning.scan, tick, self._filters)
        elif lag_s > self._settings.source.max_lag_s:
            follower.add(self._scanning.skip(tick, lag_s))
        else:
            stages = self._scanning.stages_beside(tick, self._scan_thread, self._wake)
            follower.add_while_scanning(tick, stages)

    def _await_scan(self) -> None:
        """At full speed, one second is scanned while the next is conditioned."""
        scan, self._scan_ahead = self._scan_ahead, None
        if scan is not None:
            self._follower.add(scan.result())

    def _add_late_triggers(self) -> None:
        """What a scanner on another node reports late must not wait for more strain."""
        tick = self._follower.tracker.newest_tick
        if tick is None or not isinstance(self._workers, Remote):
            return
        if triggers := self._workers.take_triggers(tick.snapshot):
            self.watch.triggered(tick := replace(tick, triggers=tuple(triggers)))
            self._follower.add(tick)

    def _owes_nothing(self) -> bool:
        follower = self._follower
        is_open = follower.tracker.has_unpublished_candidates or follower.holds_settlements
        return not (is_open or self._publisher.has_unsaved)

    def _at_end_of_data(self) -> bool:
        return self.end_of_data_ns is not None and (self.consumed_ns or 0) >= self.end_of_data_ns

    def _has_paused(self) -> bool:
        if self._step is None or self._options.lossless:
            return False
        pause_s = _PAUSE_S + self._settings.source.late_timeout_s
        return self._intake.heard_until_s > self._step.arrived_s + pause_s

    def _add_last_tick(self) -> None:
        """So that a merger just before the end of the data does not wait for more."""
        step, self._step = self._step, None
        if step is not None and (tick := self._scanning.tick(step)) is not None:
            if step.end_ns % NS_PER_S:
                tick = self._scanning.scan(tick)
            self._follower.add(replace(tick, triggers=tick.triggers or (), last=True))

    def _finish_everything(self) -> None:
        self._add_last_tick()
        while not self._stopping and not self._follower.finished:
            self._wake.wait(IDLE_S)
            self._wake.clear()
            self._attend()

    def _finish_jobs_in_flight(self) -> None:
        give_up_at_s = time.monotonic() + _SHUTDOWN_S
        while self._follower.tracker.jobs_in_flight and time.monotonic() < give_up_at_s:
            time.sleep(IDLE_S)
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
    taken |= {str(event.event_id) for event in events}
    folder = settings.daemon.state_folder
    shelf = Shelf(partial(spilled, folder=folder), partial(spilled_posterior, folder=folder))
    return Tracker(settings, lossless, events, taken, shelf)
