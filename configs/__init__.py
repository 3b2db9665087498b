"""TOML presets and the typed settings they are validated into."""

from pathlib import Path

from .loading import load
from .settings import Settings

__all__ = ["Settings", "load_settings"]


def load_settings(source: str | Path | None = None) -> Settings:
    """The settings in a TOML file or a preset; the defaults for None."""
    return Settings() if source is None else load(Settings, source)
