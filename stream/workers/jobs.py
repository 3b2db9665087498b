"""What passes between the daemon and an inference worker."""

import signal
import socket
import struct
from dataclasses import dataclass
from typing import Any, Protocol

from ...core.inference.result import InferenceSettings, Posterior, Request
from ...core.sources.classes import SourceClass
from ...core.strain.calibration import Envelope
from ...core.strain.snapshot import Snapshot
from ..storage.packing import classes_within, pack, unpack

GIVE_WAY = signal.SIGUSR1
_LENGTH = struct.Struct("<Q")


@dataclass(frozen=True)
class Setup:
    classes: tuple[SourceClass, ...]
    inference: InferenceSettings
    device: str
    n_detectors: int
    scan: dict[str, Any]
    """The fields of ``ScanSettings``, whose module would bring torch to every importer."""
    calibration: dict[str, Envelope] | None = None


@dataclass(frozen=True)
class SearchWindow:
    """Where to look for a merger that came with no template."""

    merger_time_range_gps: tuple[float, float]
    chirp_mass_range: tuple[float, float] | None


@dataclass(frozen=True)
class Job:
    name: str
    snapshot: Snapshot
    request: Request
    window: SearchWindow | None = None
    can_wait: bool = False
    """It gives way when the workers are interrupted."""


@dataclass(frozen=True)
class Answer:
    name: str
    posterior: Posterior | None = None
    no_data: str | None = None
    """Why the data held too little to analyse."""
    failure: str | None = None
    """How the worker failed. Another attempt may succeed."""
    worker_lost: bool = False
    """The failure was its process dying or hanging."""
    gave_way: bool = False
    """It was interrupted, and is to be asked again."""


class Workers(Protocol):
    def wait_ready(self, timeout_s: float) -> bool: ...

    @property
    def ready(self) -> bool: ...

    @property
    def idle(self) -> bool: ...

    def submit(self, job: Job) -> None:
        """Never blocks. Every job gets exactly one answer."""

    def interrupt(self) -> None:
        """Ask a running job that can wait to give way. Ask again until it is answered."""

    def answers(self) -> list[Answer]: ...

    def close(self) -> None: ...


CLASSES = classes_within(Setup, Job, Answer)


def send(link: socket.socket, value: Any) -> None:
    content = pack(value)
    link.sendall(_LENGTH.pack(len(content)))
    link.sendall(content)


def receive(link: socket.socket) -> Any:
    (size,) = _LENGTH.unpack(_read(link, _LENGTH.size))
    return unpack(_read(link, size), CLASSES)


def _read(link: socket.socket, size: int) -> Any:
    content = bytearray(size)
    rest = memoryview(content)
    while rest:
        if not (count := link.recv_into(rest)):
            raise ConnectionError("the other process has gone")
        rest = rest[count:]
    return content
