"""What steers the scan."""

import math
from dataclasses import dataclass

from ..errors import InputError

DAY_S = 86_400.0
MONTH_S = 30 * DAY_S
HIGHEST_CUTOFF_HZ = 80.0
"""Beyond it, the heaviest binaries merge within about one stride."""


@dataclass(frozen=True)
class ScanSettings:
    cutoffs_hz: tuple[float, ...] = (29.0, 32.0, 38.0, 49.0, 56.0)
    """A chirp is tested as it passes each of these, and always once more after its merger."""
    f_low_hz: float = 23.0
    """Where templates start, or at the bottom of the whitening's band if that is higher."""
    max_far_hz: float = 2 / DAY_S
    """Triggers with a higher false-alarm rate are not reported."""
    signal_far_hz: float = 1 / MONTH_S
    """Triggers with a lower false-alarm rate are taken out of the background."""
    trials: int = 1
    """How many scanners share the chirp-mass range. False-alarm rates are multiplied by it."""
    device: str = "cpu"
    """``cpu``, ``cuda`` or ``auto``."""

    def __post_init__(self) -> None:
        if not 15 <= self.f_low_hz <= 60:
            raise InputError(f"scan.f_low_hz: must lie between 15 and 60, got {self.f_low_hz}")
        lowest = self.f_low_hz + 3
        if not all(lowest <= cutoff <= HIGHEST_CUTOFF_HZ for cutoff in self.cutoffs_hz):
            raise InputError(
                f"scan.cutoffs_hz: each must lie between {lowest:g} (scan.f_low_hz + 3) and "
                f"{HIGHEST_CUTOFF_HZ:g}, got {list(self.cutoffs_hz)}"
            )
        if list(self.cutoffs_hz) != sorted(set(self.cutoffs_hz)):
            raise InputError(f"scan.cutoffs_hz: must increase, got {list(self.cutoffs_hz)}")
        for name in ("max_far_hz", "signal_far_hz"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"scan.{name}: must be positive, got {getattr(self, name)}")
        if self.trials < 1:
            raise InputError(f"scan.trials: must be 1 or more, got {self.trials}")
        if self.device not in ("cpu", "cuda", "auto"):
            raise InputError(f"scan.device: must be cpu, cuda or auto, got {self.device!r}")
