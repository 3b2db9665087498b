"""The options that ``replay``, ``infer`` and their kin share."""

from __future__ import annotations

import argparse
import contextlib
import math
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.compute.device import confine_to
from ..core.errors import InputError

if TYPE_CHECKING:
    from ..configs import Settings
    from ..core.strain.spectrum import Spectrum

FILES_HELP = "strain as GWF, HDF5, text or .npy; or a folder, LAL cache or .ffl list of such files"


def add_channel_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--channel",
        metavar="IFO=NAME",
        action="append",
        default=[],
        help="a detector's strain channel, where files have several; repeat for each detector",
    )


def channels_from(arguments: argparse.Namespace) -> dict[str, str]:
    # H1:NAME says all that H1=NAME does.
    values = [each if "=" in each else each.replace(":", "=", 1) for each in arguments.channel]
    named = _by_detector("--channel", values, "IFO=NAME, such as H1=GDS-CALIB_STRAIN")
    return {detector: name.strip() for detector, name in named.items()}


def print_warnings(lines: Iterable[str]) -> None:
    for line in lines:
        print("warning:", line, file=sys.stderr)


def add_settings_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--config``, ``--psd`` and ``--asd``."""
    parser.add_argument("--config", metavar="FILE", help="a TOML file, or the name of a preset")
    for kind, meaning in (("psd", "power"), ("asd", "amplitude")):
        parser.add_argument(
            f"--{kind}",
            metavar="IFO=FILE",
            action="append",
            default=[],
            help=f"a detector's {meaning} spectrum, as a table or XML; repeat for each detector",
        )


def add_device_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", choices=["cpu", "cuda", "auto"], help="of every process; default: as configured"
    )


def on_device(settings: Settings, arguments: argparse.Namespace) -> Settings:
    """With ``--device`` applied. If nothing is to run on a GPU, this process can then see none."""
    settings = replace(settings, device=getattr(arguments, "device", None) or settings.device)
    confine_to(settings.scan.device, settings.daemon.device)
    return settings


def add_source_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--source-class``, ``--calibration`` and ``--device``."""
    add_device_option(parser)
    parser.add_argument(
        "--source-class",
        nargs="+",
        action="extend",
        choices=("bns", "bns-high-spin", "nsbh"),
        metavar="NAME",
        help="of bns, bns-high-spin and nsbh; default: all",
    )
    parser.add_argument(
        "--calibration",
        metavar="IFO=FILE",
        action="append",
        default=[],
        help="a detector's LVK envelope, or 'none' for no error in any; default 5%% and 3 degrees",
    )


def with_source_options(settings: Settings, arguments: argparse.Namespace) -> Settings:
    if arguments.source_class:
        settings = replace(settings, source_classes=tuple(arguments.source_class))
    if "none" in arguments.calibration:
        if set(arguments.calibration) != {"none"}:
            raise InputError("--calibration: give either 'none' or envelopes")
        return replace(settings, calibration="none")
    if named := _paths("--calibration", arguments.calibration):
        configured = {} if settings.calibration == "none" else settings.calibration
        return replace(settings, calibration=configured | named)
    return settings


def add_stream_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of the commands that play strain through a broker."""
    add = parser.add_argument
    add(
        "--speed", type=_speed, metavar="X", help="1 is real time; default max, which skips nothing"
    )
    add("--broker", metavar="HOST:PORT", help="default: an embedded one")
    add("--wire", choices=["arrow", "lldd"], help="the format on the broker; default arrow")
    add("--block", type=_block_s, default=1.0, metavar="S", help="1/16 to 4 seconds; default 1")
    add("--verbose", action="store_true", help="show the daemon's log, not only its warnings")


def _speed(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        if text == "max" or 0 < float(text) < math.inf:
            return None if text == "max" else float(text)
    raise argparse.ArgumentTypeError(f"must be max or a positive number, not {text!r}")


def _block_s(text: str) -> float:
    top, _, bottom = text.partition("/")
    with contextlib.suppress(ValueError, ZeroDivisionError):
        if (seconds := float(top) / float(bottom or 1)) in [2.0**n for n in range(-4, 3)]:
            return seconds
    raise argparse.ArgumentTypeError(f"must be 1/16, 1/8, 1/4, 1/2, 1, 2 or 4, not {text!r}")


def settings_from(arguments: argparse.Namespace) -> Settings:
    """The configuration, with spectra on the command line in place of those it names."""
    from ..configs import load_settings

    settings = on_device(load_settings(arguments.config), arguments)
    psd, asd = _paths("--psd", arguments.psd), _paths("--asd", arguments.asd)
    return replace(
        settings,
        psd={name: path for name, path in settings.psd.items() if name not in asd} | psd,
        asd={name: path for name, path in settings.asd.items() if name not in psd} | asd,
    )


def spectra_from(settings: Settings) -> dict[str, Spectrum]:
    """Read the spectrum files that the settings name."""
    from ..stream.files import read_spectrum

    return {name: read_spectrum(path, "psd", name) for name, path in settings.psd.items()} | {
        name: read_spectrum(path, "asd", name) for name, path in settings.asd.items()
    }


def _paths(option: str, values: list[str]) -> dict[str, Path]:
    named = _by_detector(option, values, "IFO=FILE, such as H1=h1.txt")
    return {detector: Path(path) for detector, path in named.items()}


def _by_detector(option: str, values: list[str], form: str) -> dict[str, str]:
    named: dict[str, str] = {}
    for value in values:
        name, _, text = value.partition("=")
        detector = name.strip().upper()
        if not text:
            raise InputError(f"{option} {value}: must have the form {form}")
        if detector in named:
            raise InputError(f"{option}: {detector} is given twice")
        named[detector] = text
    return named
