"""Run ``chirpwatch`` as a user would, and watch what it and its children cost."""

import contextlib
import os
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

_POLL_S = 0.25


@dataclass(frozen=True)
class Finished:
    wall_s: float
    cpu_s: float
    sizes_bytes: list[int]
    """Resident memory summed over the processes, at even steps; zero without ``/proc``."""
    lines: list[tuple[float, str]]
    """What it printed, each line with its seconds from the launch."""

    @property
    def peak_bytes(self) -> int:
        return max(self.sizes_bytes)


def run_command(
    words: Sequence[object], environment: Mapping[str, str], program: str | None = None
) -> Finished:
    """``program`` is the command of another installation."""
    launcher = [program] if program else [sys.executable, "-P", "-m", "chirpwatch"]
    command = [*launcher, *map(str, words)]
    cpu_before_s, started = _children_cpu_s(), time.monotonic()
    sizes, ended = [0], threading.Event()
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:

        def watch() -> None:
            while not ended.wait(_POLL_S):
                sizes.append(resident_bytes(process.pid))

        threading.Thread(target=watch, daemon=True).start()
        try:
            lines = [(time.monotonic() - started, line.rstrip()) for line in process.stdout or ()]
        except BaseException:
            process.terminate()
            raise
        finally:
            ended.set()
    if process.returncode:
        said = "\n".join(line for _, line in lines[-20:])
        raise RuntimeError(f"chirpwatch {words[0]} ended with status {process.returncode}:\n{said}")
    return Finished(time.monotonic() - started, _children_cpu_s() - cpu_before_s, sizes, lines)


def resident_bytes(pid: int) -> int:
    """Of a process and all its descendants. Shared libraries count once in each."""
    parents, pages = {}, {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError):
            fields, each = path.read_text().rpartition(")")[2].split(), int(path.parent.name)
            parents[each], pages[each] = int(fields[1]), int(fields[21])
    family = [pid]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return sum(pages.get(member, 0) for member in family) * os.sysconf("SC_PAGE_SIZE")


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
