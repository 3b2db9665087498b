"""The whole daemon: its speed, memory, latency and start-up."""

import json
import re
import statistics
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..studies.evolution import GW170817_LIKE
from .processes import Finished, run_command
from .timing import DETECTORS, Bench, Row, row

_AFTER_MERGER_S = 4
_SHORT_S = 4
_SOAK_S, _SOAK_MERGERS = 3 * 3600, 12


def daemon(bench: Bench) -> list[Row]:
    rows = []
    for merger in (False, True):
        finished, run, updates = _replay(bench, bench.stream_s, merger)
        what = f"one merger, {len(updates)} updates" if merger else "noise"
        speed = run["data_seconds"] / run["stream_seconds"]
        rows.append(row(f"{run['data_seconds']:g} s, {what}", speed, "times real time"))
        rows.append(row("its CPU time, start-up included", finished.cpu_s, "CPU s"))
        if finished.peak_bytes:
            rows.append(row("its peak memory, all processes", finished.peak_bytes / 1e9, "GB"))
    return rows


def soak(bench: Bench) -> list[Row]:
    """Hours of glitchy noise with a merger every quarter of an hour."""
    strain, out = bench.scratch / "soak-strain", bench.scratch / "soak"
    words = ["simulate", "--out", strain, "--duration", _SOAK_S, "--glitch-rate", 1]
    run_command([*words, "--population", _SOAK_MERGERS, "--snr", 20], bench.environment)
    finished = run_command(["replay", strain, "--out", out, *_config(bench)], bench.environment)
    run = json.loads((out / "run.json").read_bytes())
    updates = [json.loads(path.read_bytes()) for path in out.glob("*/*/summary.json")]
    events = {update["event_id"] for update in updates if update.get("significant")}
    rows = [
        row("blocks lost", run["blocks_sent"] - run["blocks_consumed"], f"of {run['blocks_sent']}"),
        row("significant events", len(events), f"for {_SOAK_MERGERS} mergers"),
    ]
    sizes = [statistics.median(part) for part in np.array_split(finished.sizes_bytes, 6)]
    rows += [row(f"median memory, sixth {n}", size / 1e9, "GB") for n, size in enumerate(sizes, 1)]
    if finished.peak_bytes:
        rows.append(
            row("growth from the second to the last", 100 * (sizes[-1] / sizes[1] - 1), "%")
        )
    return rows


def latency(bench: Bench) -> list[Row]:
    rows = []
    for block in ("1", "1/16"):
        updates = _replay(bench, bench.stream_s, True, "--speed", 1, "--block", block)[2]
        rows += latency_rows(f"{block} s blocks", updates, GW170817_LIKE["geocent_time"])
    return rows


def latency_rows(name: str, updates: list[dict[str, Any]], merger_gps: float) -> list[Row]:
    timed = [update for update in updates if "latency" in update.get("seconds", {})]
    early = [update for update in timed if update["alert_type"] == "EARLYWARNING"]
    rows = [row(f"{name}: early warnings", len(early), f"of {len(timed)} alerts")]
    if timed:
        delays_s = [update["seconds"]["latency"] for update in timed]
        rows.append(row(f"{name}: median latency", statistics.median(delays_s), "s"))
        rows.append(row(f"{name}: worst latency", max(delays_s), "s"))
    if early:
        last = max(early, key=lambda update: update["data_end"])
        left_s = merger_gps - last["data_end"]
        out_s = left_s - last["seconds"]["latency"]
        rows.append(row(f"{name}: the last early warning's data end", left_s, "s before merger"))
        rows.append(row(f"{name}: it is acknowledged", out_s, "s before merger"))
    return rows


def start(bench: Bench) -> list[Row]:
    help_s = [run_command(["--help"], bench.environment).wall_s for _ in range(bench.repeats)]
    rows = [row("chirpwatch --help", statistics.median(help_s), "s")]
    for name in ("caches as found", "second start"):
        lines = _replay(bench, _SHORT_S, False, "--verbose")[0].lines
        ready_s = [seconds for seconds, line in lines if re.search(r"\bready\b.*\bbroker\b", line)]
        if not ready_s:
            raise RuntimeError("the daemon's log never said that it was ready")
        rows.append(row(f"launch to ready, {name}", ready_s[0], "s"))
    return rows


def _replay(
    bench: Bench, duration_s: int, merger: bool, *options: object
) -> tuple[Finished, dict[str, Any], list[dict[str, Any]]]:
    out = Path(tempfile.mkdtemp(dir=bench.scratch))
    words = ["replay", _strain(bench, duration_s, merger), "--out", out, *options, *_config(bench)]
    finished = run_command(words, bench.environment)
    updates = [json.loads(path.read_bytes()) for path in sorted(out.glob("*/*/summary.json"))]
    return finished, json.loads((out / "run.json").read_bytes()), updates


@cache
def _strain(bench: Bench, duration_s: int, merger: bool) -> Path:
    """Gaussian noise of O3's sensitivity, and maybe a source like GW170817 near its end."""
    out = Path(tempfile.mkdtemp(dir=bench.scratch))
    start_gps = int(GW170817_LIKE["geocent_time"]) + _AFTER_MERGER_S - duration_s
    words = ["simulate", "--out", out, "--start", start_gps, "--duration", duration_s]
    if merger:
        table = bench.scratch / "injection.csv"
        table.write_text(
            f"{','.join(GW170817_LIKE)}\n{','.join(map(str, GW170817_LIKE.values()))}\n"
        )
        words += ["--injections", table]
    run_command([*words, "--curve", "O3", "--detectors", *DETECTORS], bench.environment)
    return out


def _config(bench: Bench) -> list[str]:
    return [] if bench.config is None else ["--config", bench.config]
