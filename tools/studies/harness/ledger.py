"""The record of a study: one JSON line for each finished case, safe to stop and to share."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ....core.errors import InputError

FORMAT_VERSION = 1
Case = dict[str, Any]


class Ledger:
    """Each shard appends to a file of its own, and reads those of all."""

    def __init__(self, folder: Path, shard: int = 1) -> None:
        self._folder, self._path = folder, folder / f"cases-{shard}.jsonl"

    def cases(self) -> list[Case]:
        """By index, each once. A line that a killed process left unfinished is ignored."""
        found: dict[tuple[int, str], Case] = {}
        for path in sorted(self._folder.glob("cases-*.jsonl")):
            for number, line in enumerate(path.read_bytes().split(b"\n")[:-1], 1):
                case = _parsed(line, f"{path}, line {number}")
                found.setdefault((case["index"], case["cell"]), case)
        return [found[key] for key in sorted(found)]

    def append(self, case: Mapping[str, Any]) -> None:
        content = {"format_version": FORMAT_VERSION, **case}
        line = json.dumps(content, allow_nan=False, default=lambda value: value.tolist())
        with self._path.open("a+b") as file:
            file.seek(0)
            file.truncate(file.read().rfind(b"\n") + 1)
            file.write(line.encode() + b"\n")

    def require_setup(self, setup: Mapping[str, Any]) -> None:
        """Refuse to add to cases that were made in another way."""
        wanted = json.loads(json.dumps(setup))
        for case in self.cases():
            for key in sorted(wanted.keys() | case["setup"].keys()):
                if wanted.get(key) != case["setup"].get(key):
                    raise InputError(
                        f"{self._folder}: its cases were made with {key} {case['setup'].get(key)}, "
                        f"not {wanted.get(key)}; use the same options or another --out"
                    )


def _parsed(line: bytes, place: str) -> Case:
    try:
        case = json.loads(line)
    except ValueError:
        raise InputError(f"{place}: not JSON") from None
    if not isinstance(case, dict) or not case.keys() >= {
        "format_version",
        "cell",
        "index",
        "setup",
    }:
        raise InputError(f"{place}: not a case of a study")
    if case["format_version"] != FORMAT_VERSION:
        raise InputError(f"{place}: format version {case['format_version']} is not supported")
    return case
