"""What every role has: settings, a watch, resources to release, and a way to be stopped."""

import gc
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

import structlog

from ...configs import Settings
from ...core.compute.device import torch_device
from ...core.scan import Scanner
from ...core.strain.spectrum import Spectrum
from ..alerts.publisher import OnUpdate
from ..ingest.scanning import ShareScan
from ..monitor.watch import Watch
from ..storage.memory import lasting_objects
from ..workers.local import LocalWorker
from ..workers.process import COMMAND, WorkerProcess
from ..workers.spare import setup_for

log = structlog.get_logger()
IDLE_S = 0.05


def _make_scanner(settings: Settings) -> ShareScan:
    device = settings.scan.device
    log.info("starting the scan", device=device, torch=torch_device(device, "scan.device"))
    return Scanner(settings.classes, settings.scan)


@dataclass(frozen=True)
class Options:
    """What differs between the service, a replay and a test."""

    replaying: bool = False
    """Read only what is produced from now on, and carry no background over."""
    lossless: bool = False
    """Skip nothing and consult no clock, so that the same strain gives the same updates."""
    on_update: OnUpdate | None = None
    make_scanner: Callable[[Settings], ShareScan] = _make_scanner
    worker_command: Sequence[str] = COMMAND
    spare_worker: WorkerProcess | None = None
    """Started earlier, by `spare_worker`."""
    input_warnings: tuple[str, ...] = ()
    """Lines about the strain's origin, for the warnings of every update."""


class Node(ABC):
    """``settings.broker`` must have an address. Enter it to start up, then call ``run``."""

    def __init__(
        self, settings: Settings, spectra: Mapping[str, Spectrum], options: Options | None = None
    ) -> None:
        self._settings, self._spectra, self._options = settings, spectra, options or Options()
        self.watch = Watch()
        self._stopping = False
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack, lasting_objects():
            stack.callback(gc.unfreeze)
            self._start(stack)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def stop(self) -> None:
        """Safe in a signal handler and from any thread."""
        self._stopping = True

    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def _start(self, stack: ExitStack) -> None: ...


def local_worker(settings: Settings, options: Options, wake: threading.Event) -> LocalWorker:
    daemon = settings.daemon
    return LocalWorker(
        setup_for(settings),
        daemon.inference_threads,
        None if options.lossless else daemon.worker_timeout_s,
        wake,
        options.worker_command,
        options.spare_worker,
    )
