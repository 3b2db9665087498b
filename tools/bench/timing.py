"""What every stage is given, how it is timed, and what it reports."""

import json
import os
import platform
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ...configs import Settings

Row = dict[str, Any]
DETECTORS = ("H1", "L1", "V1")
_NOTABLE_STEAL = 0.05
_PACKAGES = ("chirpwatch", "jax", "torch", "numpy", "lalsuite", "ligo.skymap")


@dataclass(frozen=True, eq=False)
class Bench:
    settings: Settings
    config: str | None
    """Where the settings came from, for commands run as processes."""
    environment: Mapping[str, str]
    """The user's, without the limit of one thread that this process is under."""
    scratch: Path
    peers: bool
    peer_python: str
    repeats: int
    stream_s: int
    data: Path | None
    peer_command: str | None = None
    """Another installation's ``chirpwatch``, to be timed beside this one."""
    sources: int = 30
    device: str = "cpu"
    """That which the stage ``device`` compares with the CPU."""


def host_ticks(stat: Path = Path("/proc/stat")) -> tuple[int, int]:
    """The time that a virtual machine's host has withheld from it, and all that it wanted."""
    try:
        user, nice, system, _, _, *rest = map(int, stat.read_text().split()[1:9])
    except (OSError, ValueError):
        return 0, 0
    return rest[-1], user + nice + system + sum(rest)


def steal_warning(before: tuple[int, int], after: tuple[int, int]) -> str:
    """For a title, if that was enough to spoil a stage's times."""
    stolen, wanted = np.subtract(after, before).tolist()
    if stolen <= _NOTABLE_STEAL * wanted + 1:
        return ""
    return f" (UNRELIABLE: the host withheld the cores for {stolen / wanted:.0%} of the time)"


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """The median, after one call that compiles and fills caches."""
    work()
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return statistics.median(times)


def ask_peer(bench: Bench, script: Path, arrays: Mapping[str, Any], option: int) -> Row | str:
    """What a script prints as its last line, given the arrays in a file; or why it failed."""
    if not bench.peers:
        return "not run"
    path = bench.scratch / f"{script.stem}.npz"
    np.savez(path, allow_pickle=False, **arrays)
    try:
        # -P: the script's folder must not shadow anything that the peer imports.
        words = [bench.peer_python, "-P", str(script), str(path), str(option)]
        done = subprocess.run(words, capture_output=True, text=True, check=False)
    except OSError as error:
        return f"{bench.peer_python}: {error.strerror}"
    if done.returncode or not done.stdout.strip():
        return (done.stderr.strip() or f"exit status {done.returncode}").splitlines()[-1]
    return json.loads(done.stdout.splitlines()[-1])


def row(what: str, ours: float, unit: str, peer: str = "", theirs: float | str = "") -> Row:
    """``theirs`` is the peer's cost in the same unit, or why there is none."""
    own = {"what": what, "chirpwatch": float(ours), "unit": unit}
    if not peer:
        return own
    if isinstance(theirs, str):
        return own | {"peer": f"{peer}: missing ({theirs})"}
    return own | {"peer": peer, "its figure": float(theirs), "ratio": float(theirs / ours)}


def machine() -> Row:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "processor": models[0] if models else platform.machine(),
        "cores": cores,
        "memory, GB": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9,
        "load at the start": os.getloadavg()[0],
        "system": platform.platform(),
        "Python": platform.python_version(),
    } | {name: version(name) for name in _PACKAGES}
