"""What the daemon is doing, gathered for the log, the metrics and the live page."""

import threading
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import structlog

from ...core.inference.result import PENDING_CAVEAT, SkyMap
from ...core.units import NS_PER_S
from ..events.candidate import Tick, Update
from ..storage.results import update_folder
from ..wire.limits import Refusal
from ..workers.jobs import Answer
from .metrics import Metrics

log = structlog.get_logger()
_SHOWN_STRIDES = 300
_SHOWN_UPDATES = 60
_REPEAT_WARNING_S = 10.0
_STUCK_S = 60.0
_STALE_S = 30.0
_FAR_BEHIND_S = 60.0
_FAILED_JOBS = 3
"""In a row. A worker is replaced after two, so the third has failed in a new process."""


class Watch:
    """Written to by the daemon's threads and read by the web server's."""

    def __init__(self) -> None:
        self.metrics = Metrics()
        self._lock = threading.Lock()
        self._detectors: dict[str, dict[str, Any]] = {}
        self._scan: deque[dict[str, Any]] = deque(maxlen=_SHOWN_STRIDES)
        self._updates: deque[tuple[dict[str, Any], SkyMap | None]] = deque(maxlen=_SHOWN_UPDATES)
        self._warned_s: dict[str, float] = {}
        self._beat_s: float | None = None
        self._data_s: float | None = None
        self._lack: str | None = None
        self._troubles: dict[str, tuple[str | None, bool]] = {}
        self._doubts: set[str] = set()
        self._counted_second = self._failed_jobs = 0
        self._lag_s = 0.0
        self.needs_strain = True
        self.out: Path | None = None
        """Where the updates' folders are, if this node writes any."""
        self.metrics.ready.set_function(lambda: self.not_ready() is None)

    def note(self, part: str, trouble: str | None, needs_restart: bool = False) -> None:
        """Why a part cannot do its job, or None when it can again."""
        if trouble != self._troubles.get(part, (None, False))[0]:
            if trouble:
                log.error("not ready", part=part, cause=trouble)
            else:
                log.info("working again", part=part)
        self._troubles = self._troubles | {part: (trouble, needs_restart)}

    def answered(self, answer: Answer) -> None:
        if answer.gave_way:
            return
        self.metrics.worker_failures.inc(answer.failure is not None)
        self._failed_jobs = self._failed_jobs + 1 if answer.failure else 0
        failing = self._failed_jobs >= _FAILED_JOBS
        self.note("inference", "inference keeps failing" if failing else None)

    def doubted(self, lines: Mapping[str, str]) -> None:
        """Each line is logged when its key is new, since its figures change every second."""
        for key in sorted(lines.keys() - self._doubts):
            log.warning(lines[key])
        self._doubts = set(lines)

    def lagging(self, lag_s: float) -> None:
        self._lag_s = lag_s
        self.metrics.lag.set(lag_s)

    def beat(self, lack: str | None) -> None:
        """The main loop is alive, and lacks this or nothing."""
        self._beat_s, self._lack = time.monotonic(), lack

    def refused(self, refusal: Refusal) -> None:
        self.metrics.refusals.labels(refusal.reason).inc()
        if time.monotonic() > self._warned_s.get(refusal.reason, 0):
            self._warned_s[refusal.reason] = time.monotonic() + _REPEAT_WARNING_S
            count = int(self.metrics.value("refusals_total", reason=refusal.reason))
            log.warning("refused", reason=refusal.reason, detail=str(refusal)[:300], so_far=count)

    def buffered(self, end_ns: int, statuses: Mapping[str, Any]) -> None:
        self._data_s = time.monotonic()
        self.metrics.data_end.set(end_ns / NS_PER_S)
        detectors = {name: asdict(status) for name, status in statuses.items()}
        is_new_second = end_ns // NS_PER_S != self._counted_second
        self._counted_second = end_ns // NS_PER_S
        for name, now in detectors.items():
            for outcome, seconds in now["seconds"].items() if is_new_second else ():
                self.metrics.strain.labels(name, outcome).inc(seconds)
            before = self._detectors.get(name, {})
            self.metrics.range.labels(name).set((now["state"] == "ready" and now["range_mpc"]) or 0)
            if now["state"] != before.get("state"):
                report = log.warning if now["state"] == "no_data" else log.info
                cause = statuses[name].cause
                report(
                    "detector", name=name, state=now["state"], cause=cause, gps=end_ns / NS_PER_S
                )
        self._detectors = detectors

    def scanned(self, tick: Tick, loudest_snr: Mapping[float, float], seconds: float) -> None:
        self.metrics.stride.observe(seconds)
        self.triggered(tick)
        with self._lock:
            loudest = float(max(loudest_snr.values(), default=0.0))
            self._scan.append({"gps": tick.snapshot.end_gps, "snr": loudest})

    def triggered(self, tick: Tick) -> None:
        for trigger in tick.triggers or ():
            self.metrics.triggers.inc()
            log.info(
                "trigger",
                merger=round(trigger.guess.merger_time_gps, 3),
                chirp_mass=round(float(trigger.guess.intrinsic.chirp_mass), 4),
                cutoff_hz=trigger.cutoff_hz,
                snr=round(trigger.snr, 1),
                far_hz=float(f"{trigger.far_hz:.2g}"),
            )

    def published(self, summary: dict[str, Any], update: Update) -> None:
        self.metrics.alerts.labels(update.alert_type).inc()
        if update.posterior is not None:
            self.metrics.efficiency.observe(update.posterior.efficiency)
        shown = ("event_id", "sequence", "alert_type", "snr", "area_90_deg2", "far_hz", "seconds")
        log.info("published", **{name: summary[name] for name in shown if name in summary})
        for warning in summary.get("warnings", ()):
            say = log.info if warning.endswith(PENDING_CAVEAT) else log.warning
            say(warning, event_id=update.event_id, sequence=update.sequence)
        with self._lock:
            self._updates.append((summary, update.public.sky_map if update.public else None))

    def unhealthy(self) -> str | None:
        """Why a restart would help, if it would."""
        stuck = self._beat_s is not None and time.monotonic() - self._beat_s > _STUCK_S
        hopeless = (trouble for trouble, needs_restart in self._troubles.values() if needs_restart)
        return "the main loop is stuck" if stuck else next(hopeless, None)

    def not_ready(self) -> str | None:
        """Why a merger now would get no alert, if it would not."""
        if self._beat_s is None:
            return "starting"
        troubles = [self._lack, *(trouble for trouble, _ in self._troubles.values())]
        if any(troubles) or not self.needs_strain:
            return "; ".join(filter(None, troubles)) or self.unhealthy()
        if self._data_s is None or time.monotonic() - self._data_s > _STALE_S:
            return "no strain is arriving"
        if not any(detector["state"] == "ready" for detector in self._detectors.values()):
            return "no detector is ready"
        if self._lag_s > _FAR_BEHIND_S:
            return f"the scan is {self._lag_s:.0f} s behind the strain"
        return self.unhealthy()

    def sky_map(self, event_id: str, sequence: int) -> SkyMap | None:
        with self._lock:
            found = {(each["event_id"], each["sequence"]): sky for each, sky in self._updates}
        return found.get((event_id, sequence))

    def folder(self, event_id: str, sequence: int) -> Path | None:
        with self._lock:
            shown = {(each["event_id"], each["sequence"]) for each, _ in self._updates}
        if self.out is None or (event_id, sequence) not in shown:
            return None
        return update_folder(self.out, event_id, sequence)

    def as_json(self) -> dict[str, Any]:
        with self._lock:
            scan, updates = list(self._scan), [summary for summary, _ in self._updates]
        return {
            "format_version": 1,
            "not_ready": self.not_ready(),
            "data_end": self.metrics.value("data_end_gps_seconds") or None,
            "lag_s": self.metrics.value("lag_seconds"),
            "outbox": self.metrics.value("outbox_updates"),
            "detectors": self._detectors,
            "scan": scan,
            "updates": updates,
        }
