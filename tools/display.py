"""What ``demo`` and ``replay`` show: a line for each update, then a picture and a report."""

import argparse
import contextlib
import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from ..configs import Settings
from ..core.inference.result import SkyMap
from ..core.inference.skymap.credible import credible_level
from ..core.strain.spectrum import Spectrum
from ..core.units import NS_PER_S
from ..stream.events.candidate import Update
from ..stream.monitor.logs import configure_logging
from ..stream.offline.replay import Recording, account_lines, replay
from ..stream.roles.node import Options
from ..stream.workers.process import WorkerProcess
from ..stream.workers.threads import limit_threads
from .report import write_report

_HEADING = (
    f"{'event':<12} {'#':>2} {'alert':<12} {'merger':>8} {'cutoff':>7} {'SNR':>5} {'ln B':>7} "
    f"{'90% area':>11} {'distance':>14} {'eff.':>4} {'latency':>7}"
)
_STYLES = {"PRELIMINARY": "green", "UPDATE": "cyan", "RETRACTION": "red"}
_KEPT_MAPS = 240


def with_stream_options(settings: Settings, arguments: argparse.Namespace) -> Settings:
    wire = arguments.wire or (settings.source.wire if settings.source.is_on_kafka else "arrow")
    return replace(
        settings,
        # Only the command line names a broker, so that trying out a production configuration
        # does not publish to production.
        broker=replace(settings.broker, address=arguments.broker),
        source=replace(settings.source, wire=wire),
        outside=replace(settings.outside, server=None),
        daemon=replace(settings.daemon, out=arguments.out),
    )


def show_replay(
    recording: Recording,
    settings: Settings,
    spectra: Mapping[str, Spectrum],
    arguments: argparse.Namespace,
    worker: WorkerProcess,
    truth: tuple[float, float] | None = None,
) -> None:
    level = logging.INFO if arguments.verbose else logging.WARNING
    configure_logging(settings.daemon.log_format, level)
    limit_threads(settings.daemon.scan_threads)
    console = _Console(markup=False, highlight=False, soft_wrap=True)
    screen = _Screen(console, (recording.end_ns - recording.start_ns) / NS_PER_S, truth)
    console.print(f"{screen.total_s:g} s of {', '.join(recording.detectors)}; starting up")
    with screen.progress:
        options = Options(on_update=screen.show_update, spare_worker=worker)
        pace = (arguments.speed, arguments.block)
        run = replay(recording, settings, spectra, *pace, options, screen.show_progress)
    console.print(
        f"{run['data_seconds']:g} s of data in {run['stream_seconds']:.1f} s; "
        f"{screen.count or 'no'} update{'s' * (screen.count != 1)}; see {settings.daemon.out}"
    )
    for line in account_lines(run):
        console.print(line)
    if screen.maps:
        from .picture import draw_shrinking

        for event_id, maps in screen.maps.items():
            path = settings.daemon.out / f"{event_id}.png"
            draw_shrinking(path, maps, truth)
            console.print(f"The sky map shrinking: {path}")
    for event_id in screen.events:
        console.print(f"Report: {write_report(settings.daemon.out / event_id)}")
    if truth is not None and screen.levels:
        inside = sum(level <= 0.9 for level in screen.levels)
        console.print(
            f"The true position is inside the 90% region of {inside} of {len(screen.levels)} maps, "
            f"and inside the {math.ceil(100 * max(screen.levels))}% region of all."
        )


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Fall silent and carry on: rich would end whichever thread happened to be printing."""
        with contextlib.suppress(SystemExit):
            super().on_broken_pipe()


class _Screen:
    def __init__(self, console: Console, total_s: float, truth: tuple[float, float] | None) -> None:
        self._console, self.total_s, self._truth = console, total_s, truth
        self.progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TextColumn("{task.completed:.0f} of {task.total:.0f} s"),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=not console.is_terminal,
        )
        self._task = self.progress.add_task("compiling", total=total_s)
        self._quarters = self.count = 0
        self.maps: dict[str, list[tuple[dict[str, Any], SkyMap]]] = {}
        self.events: list[str] = []
        self.levels: list[float] = []

    def show_progress(self, seconds: float) -> None:
        self.progress.update(self._task, completed=seconds, description="streaming")
        if not self._console.is_terminal and self._quarters < int(4 * seconds / self.total_s) < 4:
            self._quarters = int(4 * seconds / self.total_s)
            self._console.print(f"... {seconds:.0f} of {self.total_s:g} s")

    def show_update(self, summary: dict[str, Any], update: Update) -> None:
        if not self.count:
            self._console.print(_HEADING + "  truth" * (self._truth is not None), style="bold")
        self.count += 1
        if update.event_id not in self.events:
            self.events.append(update.event_id)
        line = f"{update.event_id:<12} {update.sequence:>2} {update.alert_type:<12}"
        if update.public is not None:
            sky_map = update.public.sky_map
            line += _figures(summary, sky_map)
            if sum(map(len, self.maps.values())) < _KEPT_MAPS:
                self.maps.setdefault(update.event_id, []).append((summary, sky_map))
            if self._truth is not None:
                self.levels.append(level := float(credible_level(sky_map, *self._truth)))
                line += f"  {'inside' if level <= 0.9 else 'OUTSIDE'} ({level:.0%})"
            left_s = summary["merger_time"] - summary["data_end"]
            if 0 < left_s < (summary["seconds"]["latency"] or 0):
                line += "  too late to warn"
            if not summary["significant"]:
                line += "  injection" if summary["hardware_injection"] else "  low significance"
        self._console.print(line, style=_STYLES.get(update.alert_type))


def _figures(summary: dict[str, Any], sky_map: SkyMap) -> str:
    latency_s = summary["seconds"]["latency"]
    distance = f"{sky_map.distance_mean_mpc:.0f} +- {sky_map.distance_std_mpc:.0f} Mpc"
    return (
        f" {summary['data_end'] - summary['merger_time']:+6.1f} s {summary['f_max']:4.0f} Hz"
        f" {summary['snr']:5.1f} {summary['log_bayes_factor']:7.1f}"
        f" {summary['area_90_deg2']:6.{int(summary['area_90_deg2'] < 100)}f} deg2 {distance:>14}"
        f" {summary['efficiency']:4.0%} {'-' if latency_s is None else f'{latency_s:.1f} s':>7}"
    )
