"""The search for chirps in whitened strain, its ranking and its false-alarm rates."""

from .locate import locate
from .scanner import Scanner
from .settings import ScanSettings
from .tracks import same_merger
from .trigger import Trigger

__all__ = ["ScanSettings", "Scanner", "Trigger", "locate", "same_merger"]
