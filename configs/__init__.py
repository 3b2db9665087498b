"""TOML presets and the typed settings they are validated into."""

from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.sources.classes import CUSTOM
from .loading import load
from .settings import Settings

__all__ = ["Settings", "load_settings"]


def load_settings(source: str | Path | None = None) -> Settings:
    """The settings in a TOML file or a preset; the defaults for None."""
    return Settings() if source is None else load(Settings, source, _completed)


def _completed(table: dict[str, Any]) -> dict[str, Any]:
    for name in ("scan", "daemon") if "device" in table else ():
        section = table.get(name)
        if isinstance(section, dict) and section.get("device", table["device"]) != table["device"]:
            raise InputError(f"{name}.device: contradicts device, which governs all; remove one")
    return _with_own_prior(table)


def _with_own_prior(table: dict[str, Any]) -> dict[str, Any]:
    """A ``[prior]`` section means that one prior, even if it only repeats the defaults."""
    return {"source_classes": [CUSTOM]} | table if "prior" in table else table
