"""The whole daemon: its speed, memory, latency and start-up."""

import json
import statistics
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..studies.evolution import GW170817_LIKE
from . import population
from .processes import Finished, run_command
from .timing import DETECTORS, Bench, Row, row

_AFTER_MERGER_S = 4
_SHORT_S = 4
_LAST_ALERT_S = 5
_SOAK_S, _SOAK_MERGERS = 3 * 3600, 12
_SPEED = "times real time"
_BNS_ALONE = """
source_classes = ["bns"]
scan.cutoffs_hz = [29.0, 32.0, 38.0, 49.0, 56.0]
"""


def daemon(bench: Bench) -> list[Row]:
    alone = bench.scratch / "bns-alone.toml"
    alone.write_text(_BNS_ALONE)
    noise, merger = (_one_source(bench, bench.stream_s, each) for each in (False, True))
    theirs = {each: _peer_speed(bench, each) for each in (noise, merger)}
    rows = []
    for what, strain, options in (
        ("noise", noise, _config(bench)),
        ("one merger", merger, _config(bench)),
        ("noise, bns alone at five cutoffs", noise, ["--config", alone]),
    ):
        finished, run = _replay(bench, strain, options)
        speed = _row(f"{bench.stream_s} s, {what}", _speed(run), _SPEED, theirs[strain])
        rows += [speed, row("its CPU time, start-up included", finished.cpu_s, "CPU s")]
        if finished.peak_bytes:
            rows.append(row("its peak memory, all processes", finished.peak_bytes / 1e9, "GB"))
    return rows


def _peer_speed(bench: Bench, strain: Path) -> float | None:
    return _speed(_replay(bench, strain, [], is_peer=True)[1]) if _has_peer(bench) else None


def _speed(run: dict[str, Any]) -> float:
    return run["data_seconds"] / run["stream_seconds"]


def soak(bench: Bench) -> list[Row]:
    """Hours of glitchy noise with a merger every quarter of an hour."""
    strain, out = bench.scratch / "soak-strain", bench.scratch / "soak"
    words = ["simulate", "--out", strain, "--duration", _SOAK_S, "--glitch-rate", 1]
    run_command([*words, "--population", _SOAK_MERGERS, "--snr", 20], bench.environment)
    finished = run_command(["replay", strain, "--out", out, *_config(bench)], bench.environment)
    run = json.loads((out / "run.json").read_bytes())
    events = {update["event_id"] for update in _updates(out) if update.get("significant")}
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


def latency(bench: Bench, block: str = "1") -> list[Row]:
    sources, duration_s = population.sources(bench.sources), population.duration_s(bench.sources)
    strain = _strain(bench, population.START_GPS, duration_s, sources)

    def measured(options: Sequence[object], program: str | None) -> dict[str, float]:
        """It is cut short after the data: the UPDATEs that have had to wait would take minutes."""
        out = Path(tempfile.mkdtemp(dir=bench.scratch))
        words = ["replay", strain, "--out", out, "--speed", 1, "--block", block, "--verbose"]
        run_command([*words, *options], bench.environment, program, duration_s + _LAST_ALERT_S)
        return population.figures(_updates(out), [each["geocent_time"] for each in sources])

    ours = measured(_config(bench), None)
    theirs = measured([], bench.peer_command) if _has_peer(bench) else {}
    played = "mergers of SNR {:g} to {:g}".format(*population.SNRS)
    return [row(f"{played}, in blocks of {block} s", len(sources), "")] + [
        _row(what, value, "s" if "," in what else "", theirs.get(what))
        for what, value in ours.items()
    ]


def latency_of_short_blocks(bench: Bench) -> list[Row]:
    return latency(bench, "1/16")


def start(bench: Bench) -> list[Row]:
    help_s = [run_command(["--help"], bench.environment).wall_s for _ in range(bench.repeats)]
    rows = [row("chirpwatch --help", statistics.median(help_s), "s")]
    for name in ("caches as found", "second start"):
        theirs = _ready_s(bench, [], is_peer=True) if _has_peer(bench) else None
        ours = _ready_s(bench, _config(bench), is_peer=False)
        rows.append(_row(f"launch to ready, {name}", ours, "s", theirs))
    return rows


def _ready_s(bench: Bench, options: Sequence[object], is_peer: bool) -> float:
    strain = _one_source(bench, _SHORT_S, False)
    if (ready_s := _replay(bench, strain, ["--verbose", *options], is_peer)[0].ready_s) is None:
        raise RuntimeError("the daemon's log never said that it was ready")
    return ready_s


def _has_peer(bench: Bench) -> bool:
    return bench.peers and bench.peer_command is not None


def _row(what: str, ours: float, unit: str, theirs: float | None) -> Row:
    """A ratio above one is in our favour. Counts, and times before the merger, have none."""
    made = row(what, ours, unit)
    if theirs is not None:
        made |= {"peer": "the other installation", "its figure": theirs}
        if unit and "to merger" not in what:
            made["ratio"] = ours / theirs if unit == _SPEED else theirs / ours
    return made


def _replay(
    bench: Bench, strain: Path, options: Sequence[object], is_peer: bool = False
) -> tuple[Finished, dict[str, Any]]:
    out = Path(tempfile.mkdtemp(dir=bench.scratch))
    words = ["replay", strain, "--out", out, *options]
    finished = run_command(words, bench.environment, bench.peer_command if is_peer else None)
    return finished, json.loads((out / "run.json").read_bytes())


def _updates(out: Path) -> list[dict[str, Any]]:
    return [json.loads(path.read_bytes()) for path in sorted(out.glob("*/*/summary.json"))]


@cache
def _one_source(bench: Bench, duration_s: int, merger: bool) -> Path:
    """Noise, and maybe a source like GW170817 near its end."""
    start_gps = int(GW170817_LIKE["geocent_time"]) + _AFTER_MERGER_S - duration_s
    return _strain(bench, start_gps, duration_s, [GW170817_LIKE] * merger)


def _strain(
    bench: Bench, start_gps: int, duration_s: int, sources: Sequence[Mapping[str, float]]
) -> Path:
    out = Path(tempfile.mkdtemp(dir=bench.scratch))
    words = ["simulate", "--out", out, "--start", start_gps, "--duration", duration_s]
    if sources:
        lines = [list(sources[0]), *([str(value) for value in each.values()] for each in sources)]
        table = bench.scratch / "injections.csv"
        table.write_text("".join(",".join(line) + "\n" for line in lines))
        words += ["--injections", table]
    run_command([*words, "--curve", population.CURVE, "--detectors", *DETECTORS], bench.environment)
    return out


def _config(bench: Bench) -> list[str]:
    return [] if bench.config is None else ["--config", bench.config]
