"""The options that ``replay``, ``infer`` and their kin share."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError

if TYPE_CHECKING:
    from ..configs import Settings
    from ..core.spectrum import Spectrum


def add_settings_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--config``, ``--psd`` and ``--asd``."""
    parser.add_argument("--config", metavar="FILE", help="a TOML file, or the name of a preset")
    for kind, meaning in (("psd", "power"), ("asd", "amplitude")):
        parser.add_argument(
            f"--{kind}",
            metavar="IFO=FILE",
            action="append",
            default=[],
            help=f"a detector's {meaning} spectrum in two columns; repeat for each detector",
        )


def settings_from(arguments: argparse.Namespace) -> Settings:
    """The configuration, with spectra on the command line in place of those it names."""
    from ..configs import load_settings

    settings = load_settings(arguments.config)
    psd, asd = _by_detector("--psd", arguments.psd), _by_detector("--asd", arguments.asd)
    return replace(
        settings,
        psd={name: path for name, path in settings.psd.items() if name not in asd} | psd,
        asd={name: path for name, path in settings.asd.items() if name not in psd} | asd,
    )


def spectra_from(settings: Settings) -> dict[str, Spectrum]:
    """Read the spectrum files that the settings name."""
    from ..stream.files import read_spectrum

    return {name: read_spectrum(path, "psd") for name, path in settings.psd.items()} | {
        name: read_spectrum(path, "asd") for name, path in settings.asd.items()
    }


def _by_detector(option: str, values: list[str]) -> dict[str, Path]:
    paths: dict[str, Path] = {}
    for value in values:
        name, _, path = value.partition("=")
        detector = name.strip().upper()
        if not path:
            raise InputError(f"{option} {value}: must have the form IFO=FILE, such as H1=h1.txt")
        if detector in paths:
            raise InputError(f"{option}: {detector} is given twice")
        paths[detector] = Path(path)
    return paths
