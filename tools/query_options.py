"""The options of the commands that analyse one merger in files: ``infer`` and ``eos``."""

from __future__ import annotations

import argparse
import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .options import (
    FILES_HELP,
    add_channel_option,
    add_settings_options,
    add_source_options,
    channels_from,
    print_warnings,
    settings_from,
    spectra_from,
    with_source_options,
)

if TYPE_CHECKING:
    from ..stream.offline.analysis import Analysis
    from ..stream.offline.reports import Report


def add_query_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help=FILES_HELP)
    add("--out", type=Path, required=True, metavar="DIR")
    add("--time", metavar="GPS", help="of the merger, within a second or so; ISO UTC works too")
    add("--chirp-mass", type=float, metavar="M", help="within a few percent, in solar masses")
    add("--before-merger", type=float, metavar="S", help="use only data older than this")
    add(
        "--sky",
        nargs=2,
        metavar=("RA", "DEC"),
        help="a known position: 13:09:48.09 -23:22:53.3, or 197.45deg -23.38deg, or radians",
    )
    # Or argparse would take a southern declination for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add(
        "--max-distance",
        type=float,
        metavar="MPC",
        help="of the prior; default 500, and 1500 for nsbh",
    )
    add("--effective-samples", type=int, metavar="N", help="default 5000")
    add("--seed", type=int, default=0, metavar="N")
    add("--comoving", action="store_true", help="distances uniform in comoving volume")
    add("--exact", action="store_true", help="the full-resolution likelihood; slow")
    add("--model", metavar="FILE", help="a network from 'chirpwatch train', or 'none'")
    add_channel_option(parser)
    add_source_options(parser)
    add_settings_options(parser)


def analysis_from(arguments: argparse.Namespace, one_class: bool = False) -> Analysis | None:
    """Run the analysis that the options ask for; say so if there is no candidate.

    With ``one_class``, only the first of the source classes is used.
    """
    from ..stream.files import open_archive, parse_sky, parse_time
    from ..stream.monitor.logs import configure_logging
    from ..stream.offline.analysis import Query, start_analysis, with_choices
    from ..stream.storage.results import prepare_output
    from ..stream.workers.threads import limit_threads

    settings = with_source_options(settings_from(arguments), arguments)
    settings = with_choices(settings, arguments.max_distance, arguments.effective_samples)
    if one_class:
        settings = replace(settings, source_classes=(settings.classes[0].name,))
    inference = replace(
        settings.inference,
        comoving_volume=settings.inference.comoving_volume or arguments.comoving,
        exact_likelihood=settings.inference.exact_likelihood or arguments.exact,
        model=arguments.model or settings.inference.model,
    )
    query = Query(
        None if arguments.time is None else parse_time(arguments.time),
        arguments.chirp_mass,
        arguments.before_merger,
        parse_sky(*arguments.sky) if arguments.sky else None,
        arguments.seed,
    )
    archive = open_archive(arguments.files, channels_from(arguments))
    spectra = spectra_from(settings)
    prepare_output(arguments.out)
    configure_logging(settings.daemon.log_format, logging.WARNING)
    limit_threads(settings.daemon.inference_threads)
    settings = replace(settings, inference=inference)
    print(f"device: {settings.daemon.device}", flush=True)
    analysis = start_analysis(archive, settings, spectra, query, _print_report)
    if analysis is None:
        print("The scan found no candidate. Give --time to analyse a moment regardless.")
    return analysis


def _print_report(report: Report) -> None:
    for account in report.accounts.values():
        print(account, flush=True)
    print_warnings(report.warnings)
