"""A worker that is started ahead, and compiles while the daemon is still loading its libraries."""

import contextlib
from collections.abc import Iterator
from dataclasses import asdict

from ...configs import Settings
from . import process
from .jobs import Setup, send

_FEWEST_DETECTORS = 3
"""The engine compiles for as many in any case, so fewer need no other worker."""


def setup_for(settings: Settings) -> Setup:
    from ..files.envelopes import envelopes_from

    return Setup(
        settings.classes,
        settings.inference,
        settings.daemon.device,
        max(len(settings.source.detectors), _FEWEST_DETECTORS),
        asdict(settings.scan),
        envelopes_from(settings),
    )


@contextlib.contextmanager
def spare_worker(settings: Settings) -> Iterator[process.WorkerProcess]:
    """For ``Options.spare_worker``. A daemon that needs another set-up replaces it."""
    worker = process.WorkerProcess(process.COMMAND, settings.daemon.inference_threads)
    with contextlib.closing(worker):
        worker.setup = setup_for(settings)
        with contextlib.suppress(OSError):  # the daemon finds out why, from a worker of its own
            send(worker.link, worker.setup)
        yield worker
