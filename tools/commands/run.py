"""``chirpwatch run``: the long-running daemon."""

import argparse
import signal
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from ...core.errors import InputError
from ...stream.workers.process import WorkerProcess
from ..options import add_device_option, on_device, spectra_from

if TYPE_CHECKING:
    from ...configs import Settings
    from ...core.strain.spectrum import Spectrum


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", required=True, metavar="FILE", help="a TOML file, or the name of a preset")
    add("--broker", metavar="HOST:PORT", help="in place of broker.address")
    add("--out", type=Path, metavar="DIR", help="in place of daemon.out")
    add(
        "--role", choices=["all", "coordinator", "scanner", "worker"], help="in place of roles.role"
    )
    add_device_option(parser)


def run(arguments: argparse.Namespace) -> None:
    signal.signal(signal.SIGTERM, _leave)
    settings = daemon_settings(arguments)
    from ...stream.workers.spare import spare_worker

    has_worker = settings.roles.role in ("all", "worker")
    with spare_worker(settings) if has_worker else nullcontext() as worker:
        _serve(settings, spectra_from(settings), worker)


def daemon_settings(arguments: argparse.Namespace) -> "Settings":
    from ...configs import load_settings

    settings = on_device(load_settings(arguments.config), arguments)
    broker = replace(settings.broker, address=arguments.broker or settings.broker.address)
    role = arguments.role or settings.roles.role
    if role != "all" and broker.address is None:
        raise InputError(f"the {role} role needs a broker that all nodes share: set broker.address")
    return replace(
        settings,
        broker=broker,
        daemon=replace(settings.daemon, out=arguments.out or settings.daemon.out),
        roles=replace(settings.roles, role=role),
    )


def _serve(
    settings: "Settings", spectra: "dict[str, Spectrum]", worker: WorkerProcess | None
) -> None:
    from ...stream.daemon import Daemon
    from ...stream.kafka.embedded import named_or_embedded
    from ...stream.monitor.logs import configure_logging
    from ...stream.monitor.server import serving
    from ...stream.roles.node import Options
    from ...stream.roles.scanner import ScannerNode
    from ...stream.roles.worker import WorkerNode
    from ...stream.workers.threads import limit_threads

    configure_logging(settings.daemon.log_format)
    limit_threads(settings.daemon.scan_threads)
    with ExitStack() as stack:
        settings = replace(settings, broker=stack.enter_context(named_or_embedded(settings.broker)))
        kind = {"scanner": ScannerNode, "worker": WorkerNode}.get(settings.roles.role, Daemon)
        daemon = kind(settings, spectra, Options(spare_worker=worker))
        stack.enter_context(serving(daemon.watch, settings.monitor))
        stack.enter_context(daemon)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: daemon.stop())
        daemon.run()


def _leave(*_: object) -> NoReturn:
    """Until the daemon runs, there is nothing to finish."""
    raise SystemExit(0)
