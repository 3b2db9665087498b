"""From one detector's raw strain to whitened samples, using nothing from the future."""

from .settings import ConditioningSettings
from .whitening import whitening_for

__all__ = ["ConditioningSettings", "whitening_for"]
