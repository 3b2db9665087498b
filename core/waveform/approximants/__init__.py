"""One waveform a module, found by its name: the approximant's, in lower case.

Each module defines ``WAVEFORM``. Listing them imports none, and so not JAX.
"""

import importlib
import pkgutil
from functools import cache
from typing import TYPE_CHECKING

from ...errors import InputError

if TYPE_CHECKING:
    from ..protocol import Waveform


def waveform_names() -> list[str]:
    """In lower case."""
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def require_waveform(setting: str, name: str) -> None:
    if name.lower() not in waveform_names():
        raise InputError(f"{setting}: no waveform {name!r}; use {', '.join(waveform_names())}")


@cache
def waveform_named(name: str) -> "Waveform":
    require_waveform("waveform", name)
    return importlib.import_module(f".{name.lower()}", __name__).WAVEFORM
