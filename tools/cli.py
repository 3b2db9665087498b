"""The ``chirpwatch`` command: picks a sub-command and turns its errors into exit statuses.

Each sub-command is a module with ``add_arguments(parser)`` and ``run(arguments)``. It imports
anything heavy inside ``run``, so that ``--help`` answers at once.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from ..core.errors import InputError

COMMANDS = {
    "demo": "a simulated merger, through the embedded broker and the real daemon",
    "replay": "archived strain, through a broker and the real daemon",
    "run": "the long-running daemon",
    "check": "try a configuration's broker, topics, sources, folders and devices",
    "listen": "print alerts as they arrive",
    "infer": "one posterior from files, with no broker",
    "inspect": "what is in strain files, and how much of it is usable",
    "point": "galaxies and telescope fields for any IGWN sky map",
    "burst": "search strain at the time and place of a gamma-ray burst",
    "eos": "evidence for equations of state, from files",
    "simulate": "make mock strain, as files or onto a broker",
    "train": "train a proposal network",
    "validate": "injection studies of accuracy and calibration",
    "bench": "time each stage beside its peer",
}


class _OneLineParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _OneLineParser(
        prog="chirpwatch", description="Pre-merger alerts for binary neutron stars."
    )
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        if words and words[0] == name:
            module = importlib.import_module(f".commands.{name}", __package__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(words)


def main(words: Sequence[str] | None = None) -> int:
    try:
        arguments = _parse(sys.argv[1:] if words is None else words)
        arguments.run(arguments)
    except InputError as error:
        print("chirpwatch:", " ".join(str(error).splitlines()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("chirpwatch: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as after ``| head``; the flush at exit must not raise it again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0
