"""The worker process: load the engine, compile it, answer jobs until the daemon goes."""

import contextlib
import signal
import socket
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.compute.device import confine_to, torch_device
from ...core.errors import InputError, NoUsableData
from ...core.strain.snapshot import Snapshot, Whitening
from ..storage.memory import lasting_objects
from .jobs import GIVE_WAY, Answer, Job, Setup, receive, send


def load_engine(setup: Setup) -> Any:
    from ... import models  # not at the top, for workers that are given another engine

    engine = models.load_engine(setup.classes, setup.inference, setup.device, setup.calibration)
    engine.warm_up(setup.n_detectors)
    return engine


def locate(job: Job, setup: Setup) -> Any:
    from ...core import scan

    assert job.window is not None
    ranges = job.window.merger_time_range_gps, job.window.chirp_mass_range
    return scan.locate(job.snapshot, setup.classes, *ranges, scan.ScanSettings(**setup.scan))


def serve(load: Callable[[Setup], Any] = load_engine, find: Any = locate) -> None:
    """The last argument of the process is the descriptor of its socket."""
    with socket.socket(fileno=int(sys.argv[-1])) as link, contextlib.suppress(ConnectionError):
        setup = receive(link)
        confine_to(setup.device)
        try:
            with lasting_objects():
                engine = load(setup)
        except InputError as error:
            return send(link, str(error))
        signal.signal(GIVE_WAY, signal.SIG_IGN)
        send(link, _devices(setup))
        filters: dict[str, Whitening] = {}
        while True:
            job = receive(link)
            job = replace(job, snapshot=_with_known_filters(job.snapshot, filters))
            send(link, _answer(job, engine, lambda job: find(job, setup)))


def _devices(setup: Setup) -> dict[str, str]:
    """Where each library that the engine has loaded computes. With ``auto`` they may differ."""
    found = {}
    if "torch" in sys.modules:
        found["torch"] = torch_device(setup.device, "daemon.device")
    if (jax := sys.modules.get("jax")) is not None:
        found["jax"] = jax.device_put(0.0).device.platform
    return found


def _answer(job: Job, engine: Any, find: Callable[[Job], Any]) -> Answer:
    try:
        request = replace(job.request, guesses=tuple(find(job))) if job.window else job.request
        if not request.guesses:
            raise NoUsableData("no chirp was found at that time")
        with _interruptible() if job.can_wait else contextlib.nullcontext():
            return Answer(job.name, engine.infer(job.snapshot, request))
    except _GiveWay:
        return Answer(job.name, gave_way=True)
    except NoUsableData as error:
        return Answer(job.name, no_data=str(error))
    except Exception:  # the daemon logs it, and the next job may be fine
        return Answer(job.name, failure=traceback.format_exc())


class _GiveWay(BaseException):
    """Raised as Ctrl-C is, wherever the engine happens to be. That keeps no state between jobs."""


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    is_armed = True

    def give_way(*_: object) -> None:
        nonlocal is_armed
        if is_armed:
            is_armed = False
            raise _GiveWay

    signal.signal(GIVE_WAY, give_way)
    try:
        yield
    finally:
        is_armed = False


def _with_known_filters(snapshot: Snapshot, filters: dict[str, Whitening]) -> Snapshot:
    """A filter's identity is a cache key, which the journey between processes loses."""
    for strain in snapshot.strains:
        new, old = strain.whitening, filters.get(strain.detector)
        if old is None or old.band_hz != new.band_hz or not np.array_equal(old.taps, new.taps):
            filters[strain.detector] = new
    strains = [replace(each, whitening=filters[each.detector]) for each in snapshot.strains]
    return replace(snapshot, strains=tuple(strains))


if __name__ == "__main__":
    serve()
