"""Gets every update to the broker and onto the disk, whichever of them is failing.

An update is first saved in the outbox, and leaves it when both have it. Delivery is at least
once: what a restart or a refusal sends again has the same ``_id`` header, and ``resent``.
Its pointings follow the alert, then comes its folder, and last the VOEvent that links to that.
"""

import json
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from ...configs import Settings
from ..events.candidate import Update
from ..followup.planner import Planner, Sequel
from ..monitor.metrics import Metrics
from ..storage import results
from ..storage.state import State
from . import extras
from .courier import Courier, Delivery
from .parcel import ALERT, avro_schema, wrap

log = structlog.get_logger()
OnUpdate = Callable[[dict[str, Any], Update], None]
_IDLE_S = 0.05
_RETRY_S = 2.0
_FOLDER_WAITS_S = 5.0
"""After this long without an acknowledgement, the folder is written with no latency in it."""
_LOST_IN_A_ROW = 3


@dataclass(eq=False)
class _Entry:
    """One update in the outbox."""

    delivery: Delivery
    update: Update | None
    """None for a parcel from before a restart, and once its folder is written."""
    saved_messages: int | None
    """How many its file in the outbox holds; None if it has no file."""
    save_at_s: float
    write_at_s: float = 0.0
    latency_s: float | None = None
    arrived_s: float | None = None
    planning: Future[Sequel] | None = None
    sequel: Sequel | None = None
    extra_files: Future[dict[str, bytes]] | None = None
    written: bool = False

    @property
    def is_done(self) -> bool:
        return self.written and not self.delivery.unacknowledged


class Publisher:
    """Works on a thread of its own, so that an outage never holds up the scan."""

    def __init__(
        self,
        settings: Settings,
        state: State,
        metrics: Metrics,
        on_update: OnUpdate,
    ) -> None:
        self._settings, self._state = settings, state
        self._metrics, self._on_update = metrics, on_update
        self._out: Path = settings.daemon.out
        avro_schema()
        extras.prepare(settings)
        self._planner = Planner(settings.followup, self._out)
        # A final alert's extra files take most of a second, and no alert should wait for them.
        self._extras = ThreadPoolExecutor(1, thread_name_prefix="extras")
        self._has_news = threading.Event()
        self._courier = Courier(settings, metrics)
        self._updates: queue.Queue[Update] = queue.Queue()
        self._entries = [
            _Entry(self._courier.add(parcel, is_resent=True), None, len(parcel.messages), 0.0)
            for parcel in state.parcels()
        ]
        self._give_up_at_s = float("inf")
        self.lost = self._lost_in_a_row = 0
        """Updates that could not even be put into words, which is a bug."""
        self._thread = threading.Thread(target=self._run, name="publisher", daemon=True)
        self._thread.start()

    def publish(self, update: Update) -> None:
        self._updates.put(update)
        self._has_news.set()

    @property
    def pending(self) -> int:
        return self._updates.unfinished_tasks + len(self._entries)

    @property
    def has_unsaved(self) -> bool:
        """Whether a crash now would lose an update."""
        if self._updates.unfinished_tasks:
            return True
        return any(entry.saved_messages is None for entry in self._entries)

    @property
    def trouble(self) -> str | None:
        """Why an alert would not go out now."""
        if self._lost_in_a_row >= _LOST_IN_A_ROW:
            return "the last updates could not be made into alerts"
        return self._courier.trouble

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    def close(self, timeout_s: float) -> None:
        """What is undelivered by then stays in the outbox."""
        self._give_up_at_s = min(self._give_up_at_s, time.monotonic() + timeout_s)
        self._thread.join()
        self._planner.close()
        self._extras.shutdown(cancel_futures=True)
        self._courier.close()

    def _run(self) -> None:
        while self._updates.unfinished_tasks or not self._is_time_to_stop():
            self._wait_for_news()
            self._accept()
            self._courier.work()
            for entry in self._entries:
                self._time(entry)
                self._follow(entry)
                self._write(entry)
                if entry.is_done:
                    discard = partial(self._state.discard, entry.delivery.parcel)
                    self._on_disk("clear the outbox", discard)
                elif time.monotonic() > entry.save_at_s:
                    self._save_remainder(entry)
            self._entries = [entry for entry in self._entries if not entry.is_done]
            self._metrics.outbox.set(len(self._entries))
        for entry in self._entries:
            if entry.extra_files is not None:  # a restart could not make coinc.xml again
                entry.extra_files.result()
                self._write(entry)
            self._save_remainder(entry)

    def _wait_for_news(self) -> None:
        courier_waits = any(entry.delivery.unacknowledged for entry in self._entries)
        if self._updates.empty() and not courier_waits:
            self._has_news.wait(_IDLE_S)
        self._has_news.clear()

    def _is_time_to_stop(self) -> bool:
        closing = self._give_up_at_s < float("inf")
        return closing and (not self._entries or time.monotonic() > self._give_up_at_s)

    def _accept(self) -> None:
        try:
            update = self._updates.get_nowait()
        except queue.Empty:
            return
        try:
            parcel = wrap(update, self._settings)
            saved = self._on_disk("save to the outbox", partial(self._state.post, parcel))
            entry = _Entry(
                self._courier.add(parcel, is_resent=False),
                update,
                saved_messages=len(parcel.messages) if saved else None,
                save_at_s=time.monotonic() + _RETRY_S,
                write_at_s=time.monotonic() + _FOLDER_WAITS_S,
                arrived_s=update.tick.arrived_s,
            )
            self._entries, self._lost_in_a_row = [*self._entries, entry], 0
        except Exception:  # one bad posterior must not silence all later alerts
            log.exception("cannot publish", event_id=update.event_id, sequence=update.sequence)
            self._metrics.undelivered.labels("unwritable").inc()
            self.lost, self._lost_in_a_row = self.lost + 1, self._lost_in_a_row + 1
        finally:
            self._updates.task_done()

    def _time(self, entry: _Entry) -> None:
        out_s = entry.delivery.alert_out_s
        if out_s is not None and entry.arrived_s is not None and entry.latency_s is None:
            entry.latency_s, entry.write_at_s = out_s - entry.arrived_s, 0.0
            self._metrics.latency.observe(entry.latency_s)

    def _follow(self, entry: _Entry) -> None:
        """Plans begin once the alert is out, or has been waited for long enough."""
        parcel = entry.delivery.parcel
        if entry.sequel is not None or time.monotonic() < entry.write_at_s:
            return
        if entry.planning is None:
            if results.update_folder(self._out, parcel.event_id, parcel.sequence).exists():
                entry.sequel = Sequel()  # before a restart; what was undelivered is in the parcel
                return
            sky_map = parcel.files.get(results.SKY_MAP)
            entry.planning = self._planner.submit(parcel.files[ALERT], parcel.summary, sky_map)
            entry.planning.add_done_callback(lambda _: self._has_news.set())
        if not entry.planning.done():
            return
        entry.sequel = sequel = entry.planning.result()
        if not parcel.messages:  # from before a restart, and overtaken by a later update
            return
        for message in filter(None, (sequel.pointings, sequel.voevent)):
            self._courier.extend(entry.delivery, message, is_held=message is sequel.voevent)
        self._courier.work()
        self._save_remainder(entry, has_grown=True)

    def _save_remainder(self, entry: _Entry, has_grown: bool = False) -> None:
        """So that a restart does not repeat, on the topics that work, what is old there."""
        entry.save_at_s, parcel = time.monotonic() + _RETRY_S, entry.delivery.remainder
        if (has_grown or entry.saved_messages != len(parcel.messages)) and self._on_disk(
            "save to the outbox", partial(self._state.revise, parcel)
        ):
            entry.saved_messages = len(parcel.messages)

    def _write(self, entry: _Entry) -> None:
        if entry.written or entry.sequel is None or time.monotonic() < entry.write_at_s:
            return
        parcel = entry.delivery.parcel
        if entry.extra_files is None:
            entry.extra_files = self._extras.submit(
                extras.extra_files, parcel, entry.update, entry.sequel, self._settings
            )
            entry.extra_files.add_done_callback(lambda _: self._has_news.set())
        if not entry.extra_files.done() or self._is_behind_another(entry):
            return
        files, summary = entry.extra_files.result() | parcel.files, json.loads(parcel.summary)
        if "seconds" in summary:
            summary["seconds"]["latency"] = entry.latency_s
            if entry.delivery.expired:
                summary["warnings"].append("it expired before it had reached every topic")
            elif entry.latency_s is None:
                summary["warnings"].append("written before the broker had acknowledged the alert")
        where = (self._out, parcel.event_id, parcel.sequence)

        def write() -> None:
            if not results.update_folder(*where).exists():
                results.write_files(*where, files | {results.SUMMARY: results.json_bytes(summary)})

        entry.written = self._on_disk("write an update's folder", write)
        entry.write_at_s = time.monotonic() + _RETRY_S
        self._courier.release(entry.delivery)
        if not entry.written:
            return
        update, entry.update, entry.extra_files = entry.update, None, None
        if update is not None:
            try:
                self._on_update(summary, update)
            except Exception:  # showing an update matters less than delivering the next
                log.exception("cannot show an update")

    def _is_behind_another(self, entry: _Entry) -> bool:
        """Folders appear in order, but one that has to be retried holds up no other."""
        earlier = self._entries[: self._entries.index(entry)]
        return any(each.extra_files and each.write_at_s <= time.monotonic() for each in earlier)

    def _on_disk(self, what: str, action: Callable[[], object]) -> bool:
        try:
            action()
        except OSError as error:
            self._metrics.disk_errors.inc()
            log.error(f"cannot {what}", cause=str(error))
            return False
        return True
