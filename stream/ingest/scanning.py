"""From aligned blocks to ticks: buffer, whiten, and scan once a second."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from itertools import chain
from typing import Any, Protocol, runtime_checkable

import structlog

from ...configs import Settings
from ...core.errors import InputError
from ...core.scan import Trigger
from ...core.sources.parameters import Guess
from ...core.strain.snapshot import Snapshot
from ...core.strain.spectrum import Spectrum
from ...core.units import NS_PER_S, Array
from ..events.candidate import Settlement, Tick
from ..monitor.watch import Watch
from ..storage.memory import release_freed_memory
from ..storage.state import State
from ..wire.limits import Refusal
from .align import Step
from .buffers import StrainBuffers

log = structlog.get_logger()
_SAVED = "background"
_SAVE_EVERY_S = 60.0
_RELEASE_EVERY_NS = 60 * NS_PER_S
_RECENT_STRIDES, _TOO_MANY_ERRORS = 10, 3
_HOPELESS_STRIDES = 60
"""Errors in a row after which only a new process is likely to help, as with a lost GPU."""
_INJECTED = "a state vector reports a hardware injection in these data"


class Scan(Protocol):
    @property
    def loudest_snr(self) -> Mapping[float, float]: ...

    def process(self, snapshot: Snapshot) -> list[Trigger]: ...

    def settle(self, guess: Guess, confirmed: bool) -> None: ...

    def state(self) -> dict[str, Array]: ...

    def restore(self, state: dict[str, Array]) -> None: ...


class ShareScan(Scan, Protocol):
    """One that may have neighbours in chirp mass."""

    def note_signal(self, trigger: Trigger) -> None: ...


@runtime_checkable
class StagedScan(Protocol):
    def stages(
        self, snapshot: Snapshot, *, pool: Executor | None = None
    ) -> Iterator[list[Trigger]]:
        """One that filters elsewhere ignores the ``pool``."""


def _stages(scanner: Scan, snapshot: Snapshot, pool: Executor | None) -> Iterable[list[Trigger]]:
    """A scan that offers no ``stages`` has one."""
    if isinstance(scanner, StagedScan):
        return scanner.stages(snapshot, pool=pool)
    return [scanner.process(snapshot)]


class Scanning:
    """With a ``state``, the background is saved there, and an error in one stride is survived."""

    def __init__(
        self,
        settings: Settings,
        spectra: Mapping[str, Spectrum],
        make_scanner: Callable[[], Scan],
        watch: Watch,
        state: State | None,
        input_warnings: tuple[str, ...] = (),
    ) -> None:
        self._settings, self._spectra, self._make_scanner = settings, spectra, make_scanner
        self._watch, self._state, self._input_warnings = watch, state, input_warnings
        self._failed: deque[bool] = deque(maxlen=_HOPELESS_STRIDES)
        self._buffers = StrainBuffers(settings.conditioning, spectra)
        self._scanner = make_scanner()
        self._scanned_ns = self._scanned_before_restart_ns = 0
        self._save_at_s = time.monotonic() + _SAVE_EVERY_S
        watch.metrics.saved.set_to_current_time()
        if state is not None and (saved := state.load(_SAVED)) is not None:
            self._restore(saved)

    def buffer(self, step: Step) -> None:
        if step.restarted:
            log.warning("time has gone back; starting again", gps=step.end_ns / NS_PER_S)
            self._buffers = StrainBuffers(self._settings.conditioning, self._spectra)
            self._scanner = self._make_scanner()
        for block in step.blocks:
            self._buffers.append(block)
            self._watch.metrics.blocks.labels(block.detector).inc()
        if step.end_ns % _RELEASE_EVERY_NS == 0:
            release_freed_memory()

    def was_scanned_before_restart(self, end_ns: int) -> bool:
        since_s = (self._scanned_before_restart_ns - end_ns) / NS_PER_S
        return 0 <= since_s <= self._settings.source.refill_s

    def tick(self, step: Step) -> Tick | None:
        snapshot = self._buffers.snapshot(step.end_ns)
        self._watch.buffered(step.end_ns, self._buffers.status())
        doubts = self._buffers.warnings(self._settings.source.detectors)
        self._watch.doubted(doubts)
        if snapshot is None:
            return None
        start_ns = step.end_ns - self._settings.conditioning.window_s * NS_PER_S
        injected = self._buffers.injected(start_ns, step.end_ns)
        warnings = (*self._input_warnings, *doubts.values(), *[_INJECTED] * injected)
        return Tick(snapshot, step.arrived_s, injected, warnings=warnings)

    def scan(self, tick: Tick, pool: Executor | None = None) -> Tick:
        begun_s = time.monotonic()
        triggers = tuple(chain.from_iterable(self.stages(tick, pool)))
        return replace(tick, triggers=triggers, scan_s=time.monotonic() - begun_s)

    def stages(self, tick: Tick, pool: Executor | None = None) -> Iterator[list[Trigger]]:
        """The triggers of each piece of the scan as soon as it is done, the most urgent first."""
        begun_s, self._scanned_ns = time.monotonic(), tick.snapshot.end_ns
        found: list[Trigger] = []
        try:
            for triggers in _stages(self._scanner, tick.snapshot, pool):
                found += triggers
                yield triggers
        except Exception:
            if self._state is None:
                raise
            log.exception("the scan failed on one second", gps=tick.snapshot.end_gps)
            self._note_stride(failed=True)
            return
        self._note_stride(failed=False)
        scanned = replace(tick, triggers=tuple(found))
        self._watch.scanned(scanned, self._scanner.loudest_snr, time.monotonic() - begun_s)

    def stages_beside(
        self, tick: Tick, thread: Executor, wake: threading.Event
    ) -> Iterator[list[Trigger]]:
        """The same, computed on that thread. Whatever sets ``wake`` meanwhile makes it yield."""
        found: queue.SimpleQueue[list[Trigger]] = queue.SimpleQueue()

        def scan() -> None:
            for triggers in filter(None, self.stages(tick)):
                found.put(triggers)
                wake.set()

        scanning, is_done = thread.submit(scan), False
        scanning.add_done_callback(lambda _: wake.set())
        while not is_done:
            wake.wait()
            wake.clear()
            is_done = scanning.done()
            yield [trigger for _ in range(found.qsize()) for trigger in found.get()]
        scanning.result()

    def settle(self, settlement: Settlement) -> None:
        try:
            self._scanner.settle(*settlement)
        except Exception:
            if self._state is None:
                raise
            log.exception("the scan could not settle a trigger")
            self._watch.metrics.scan_errors.inc()
        self._save_at_s = 0.0

    def skip(self, tick: Tick, lag_s: float) -> Tick:
        self._watch.metrics.unscanned.inc()
        self._watch.note("scan", "the scan is skipping data to catch up")
        self._watch.refused(Refusal("behind", f"not scanning data that are {lag_s:.0f} s old"))
        return replace(tick, triggers=())

    def save(self, now: bool = False) -> None:
        """Call only when no trigger awaits its alert, or a restart would not find it again."""
        if self._state is None or not (now or time.monotonic() > self._save_at_s):
            return
        self._save_at_s = time.monotonic() + _SAVE_EVERY_S
        saved = {"scanned_ns": self._scanned_ns, "scanner": self._scanner.state()}
        try:
            self._state.save(_SAVED, saved)
            self._watch.metrics.saved.set_to_current_time()
        except OSError as error:
            self._watch.metrics.disk_errors.inc()
            log.error("cannot save the background", cause=str(error))

    def _note_stride(self, failed: bool) -> None:
        self._failed.append(failed)
        self._watch.metrics.scan_errors.inc(failed)
        failing = sum(list(self._failed)[-_RECENT_STRIDES:]) >= _TOO_MANY_ERRORS
        hopeless = sum(self._failed) == _HOPELESS_STRIDES
        self._watch.note("scan", "the scan keeps failing" if failing else None, hopeless)

    def _restore(self, saved: dict[str, Any]) -> None:
        try:
            self._scanner.restore(saved["scanner"])
            self._scanned_ns = self._scanned_before_restart_ns = saved["scanned_ns"]
            log.info("background restored", until=self._scanned_ns / NS_PER_S)
        except (InputError, KeyError) as error:
            log.warning("the saved background does not fit; starting cold", cause=str(error))
