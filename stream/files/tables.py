"""Text files and tables of numbers, as people save them."""

import codecs
import csv
import gzip
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.units import Array

MAX_TEXT_BYTES = 256 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN_ROW = re.compile(r"[0-9eE.+\- \t]*")
# A spreadsheet's #DIV/0! or #N/A is a bad value, not a comment.
_COMMENT = re.compile(r"^\s*(%|//).*|#(?![A-Z0/]+[!?]|N/A).*")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.ASCII)


@dataclass(frozen=True, eq=False)
class Table:
    names: tuple[str, ...]
    """From the last line above the numbers that has one word for each column; else empty."""
    values: Array
    """float64, shape (rows, columns)."""


def read_text(path: str | PathLike[str], errors: str = "strict") -> str:
    """UTF-8, or what a byte-order mark announces, maybe gzipped. Lines end in a bare newline."""
    data = _read_bytes(Path(path))
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file, or UTF-16 with no byte-order mark; use UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def read_table(path: str | PathLike[str]) -> Table:
    """Columns of numbers split by blanks, tabs, commas or semicolons, below any titles."""
    # Bytes of an unknown code page do no harm in a title, and in a number they are refused.
    lines = read_text(path, errors="replace").split("\n")
    parsed = [_Line.of(number, line) for number, line in enumerate(lines, start=1)]
    filled = [line for line in parsed if line.cells]
    first = next((line for line in filled if None not in line.values), None)
    if first is None:
        nearest = next((line for line in reversed(filled) if line.has_number), None)
        raise InputError(f"{path}: {nearest.fault if nearest else 'holds no rows of numbers'}")
    width = len(first.cells)
    for line in filled:
        # A line shaped like the rows is one of them, and a typing error must not make it a title.
        if line.number < first.number and not (line.has_number and len(line.cells) == width):
            continue
        if None in line.values:
            raise InputError(f"{path}: {line.fault}")
        if len(line.cells) != width:
            raise InputError(
                f"{path}: line {line.number} has {len(line.cells)} values "
                f"where earlier lines have {width}"
            )
    above = (_cells(line.lstrip("#%/ \t")) for line in reversed(lines[: first.number - 1]))
    names = next((cells for cells in above if len(cells) == width), [])
    rows = [line.values for line in filled if line.number >= first.number]
    return Table(tuple(names), np.array(rows, dtype=float))


class _Line(NamedTuple):
    number: int
    cells: list[str]
    values: list[float | None]

    @classmethod
    def of(cls, number: int, line: str) -> "_Line":
        if _PLAIN_ROW.fullmatch(line):
            cells = line.split()
            with suppress(ValueError):
                return cls(number, cells, [float(cell) for cell in cells])
        cells = _cells(_COMMENT.sub("", line))
        return cls(number, cells, [_number(cell) for cell in cells])

    @property
    def has_number(self) -> bool:
        return any(value is not None for value in self.values)

    @property
    def fault(self) -> str:
        cell = self.cells[self.values.index(None)]
        hint = "; write decimals with a point, and thousands with nothing" if "," in cell else ""
        return f"line {self.number}: {cell[:40]!r} is not a number{hint}"


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = source.read(MAX_TEXT_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: larger than {MAX_TEXT_BYTES >> 20} MiB")
    return data


def _cells(line: str) -> list[str]:
    line = line.strip()
    words = line.split()
    # Commas are decimal where something else clearly separates the columns.
    spaced = len(words) > 1 and all(_number(word) is not None for word in words)
    delimiter = next((mark for mark in ";|," if mark in line), None)
    if delimiter is None or spaced:
        cells = line.split("\t") if "\t" in line and not spaced else words
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    # Thousands separators cannot be told from decimal commas, so 1,024 is not taken for either.
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) or cell.startswith(",") or cell.endswith(","):
        return None
    plain = cell.lower().replace("\u2212", "-").replace(",", ".").replace("d", "e")
    return float(plain) if _NUMBER.fullmatch(plain) else None
