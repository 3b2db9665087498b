"""``chirpwatch replay``: archived strain through a broker and the real daemon."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.errors import InputError
from ...stream.workers.process import WorkerProcess
from ..options import (
    FILES_HELP,
    add_channel_option,
    add_settings_options,
    add_source_options,
    add_stream_options,
    channels_from,
    print_warnings,
    settings_from,
    spectra_from,
    with_source_options,
)

if TYPE_CHECKING:
    from ...configs import Settings
    from ...stream.files import Archive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", type=Path, metavar="FILE", help=FILES_HELP)
    add("--out", type=Path, required=True, metavar="DIR", help="must hold no earlier results")
    add("--event", metavar="NAME", help="fetch an event's strain from GWOSC instead of files")
    add("--start", metavar="TIME", help="GPS or ISO UTC; with --end and no files, fetch from GWOSC")
    add("--end", metavar="TIME")
    add("--gwosc-url", metavar="URL", help="a mirror to fetch from")
    add_channel_option(parser)
    add_source_options(parser)
    add_settings_options(parser)
    add_stream_options(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.files and arguments.event:
        raise InputError("give either files or --event, not both")
    if not (arguments.files or arguments.event or (arguments.start and arguments.end)):
        raise InputError("give strain files, --event NAME, or both --start and --end")
    if arguments.channel and not arguments.files:
        raise InputError("--channel is for files: strain from GWOSC has one channel")
    settings = with_source_options(settings_from(arguments), arguments)
    from ...stream.workers.spare import spare_worker

    with spare_worker(settings) as worker:
        _replay(arguments, settings, worker)


def _replay(arguments: argparse.Namespace, settings: Settings, worker: WorkerProcess) -> None:
    spectra = spectra_from(settings)
    from ...stream.offline.replay import Recording, require_no_results
    from ...stream.offline.reports import input_warnings
    from ..display import show_replay, with_stream_options

    settings = with_stream_options(settings, arguments)
    require_no_results(arguments.out)
    detectors, archive = _open(arguments)
    warnings = input_warnings(archive, spectra)
    print_warnings(warnings)
    for detector in sorted(spectra.keys() - set(detectors)):
        print(f"The spectrum of {detector} is not used: there is no strain for it.")
        del spectra[detector]
    blocks = archive.blocks(max(arguments.block, 1.0))
    recording = Recording(detectors, archive.start_ns, archive.end_ns, blocks, warnings)
    show_replay(recording, settings, spectra, arguments, worker)


def _open(arguments: argparse.Namespace) -> tuple[tuple[str, ...], Archive]:
    """All the detectors that were given, and their strain in the wanted span."""
    from ...stream import files

    start, end = (
        None if t is None else files.parse_time(t) for t in (arguments.start, arguments.end)
    )
    if start is not None and end is not None and end <= start:
        raise InputError(f"--end {arguments.end}: must come after --start {arguments.start}")
    where = {"host": arguments.gwosc_url} if arguments.gwosc_url else {}
    if arguments.files:
        archive = files.open_archive(arguments.files, channels_from(arguments))
    elif start is not None and end is not None and not arguments.event:
        archive = files.fetch_span(start, end, **where)
    else:
        archive = files.fetch_event(arguments.event, **where)
    return archive.detectors, archive.between(
        archive.start_ns if start is None else files.gps_to_ns(start),
        archive.end_ns if end is None else files.gps_to_ns(end),
    )
