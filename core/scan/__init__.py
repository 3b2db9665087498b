"""The search for chirps in whitened strain, its ranking and its false-alarm rates."""

from .settings import ScanSettings
from .trigger import Trigger

__all__ = ["ScanSettings", "Trigger"]
