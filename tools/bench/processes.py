"""Run ``chirpwatch`` as a user would, and watch what it and its children cost."""

import contextlib
import os
import re
import resource
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

_POLL_S = 0.25
_READY = re.compile(r"\bready\b.*\bbroker\b|\bbroker\b.*\bready\b")


@dataclass(frozen=True)
class Finished:
    wall_s: float
    cpu_s: float
    sizes_bytes: list[int]
    """Resident memory summed over the processes, at even steps; zero without ``/proc``."""
    lines: list[tuple[float, str]]
    """What it printed, each line with its seconds from the launch."""
    ready_s: float | None
    """From the launch until a daemon's log said so."""

    @property
    def peak_bytes(self) -> int:
        return max(self.sizes_bytes)


def run_command(
    words: Sequence[object],
    environment: Mapping[str, str],
    program: str | None = None,
    streaming_s: float | None = None,
) -> Finished:
    """``program`` is the command of another installation.

    With ``streaming_s``, it is interrupted that long after its log has said that it is ready.
    """
    launcher = [program] if program else [sys.executable, "-P", "-m", "chirpwatch"]
    command = [*launcher, *map(str, words)]
    if streaming_s is not None:  # a shell's background job would pass on that SIGINT is ignored
        signal.signal(signal.SIGINT, signal.default_int_handler)
    cpu_before_s, started = _children_cpu_s(), time.monotonic()
    sizes, ended, interrupted = [0], threading.Event(), threading.Event()
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:

        def watch() -> None:
            while not ended.wait(_POLL_S):
                sizes.append(resident_bytes(process.pid))

        def interrupt() -> None:
            interrupted.set()
            process.send_signal(signal.SIGINT)

        threading.Thread(target=watch, daemon=True).start()
        timer = threading.Timer(streaming_s or 0, interrupt)
        lines, ready_s = [], None
        try:
            for line in process.stdout or ():
                lines.append((time.monotonic() - started, line.rstrip()))
                if ready_s is None and _READY.search(line):
                    ready_s = lines[-1][0]
                    if streaming_s is not None:
                        timer.start()
        except BaseException:
            process.terminate()
            raise
        finally:
            timer.cancel()
            ended.set()
    if process.returncode and not interrupted.is_set():
        said = "\n".join(line for _, line in lines[-20:])
        raise RuntimeError(f"chirpwatch {words[0]} ended with status {process.returncode}:\n{said}")
    return Finished(
        time.monotonic() - started, _children_cpu_s() - cpu_before_s, sizes, lines, ready_s
    )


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
