"""What steers the scan."""

import math
from dataclasses import dataclass

from ..errors import InputError

DAY_S = 86_400.0
MONTH_S = 30 * DAY_S
HIGHEST_CUTOFF_HZ = 120.0
"""Beyond it, even the lightest binaries merge within two strides."""

SLOW_STRIDE_S = 32
HIGHEST_SLOW_CUTOFF_HZ = 16.0
_USUAL_F_LOW_HZ = 23.0


@dataclass(frozen=True)
class ScanSettings:
    cutoffs_hz: tuple[float, ...] = (29.0, 32.0, 38.0, 49.0, 56.0, 80.0, 100.0)
    """A chirp is tested as it passes each of these, and always once more after its merger."""
    f_low_hz: float = 23.0
    """Where templates start, or at the bottom of the whitening's band if that is higher.

    Under 15 Hz it serves the cutoffs up to 16 Hz, which are scanned slowly; the rest start at 23.
    """
    max_far_hz: float = 2 / DAY_S
    """Triggers with a higher false-alarm rate are not reported."""
    signal_far_hz: float = 1 / MONTH_S
    """Triggers with a lower false-alarm rate are taken out of the background."""
    trials: int = 1
    """How many scanners share the chirp-mass range. False-alarm rates are multiplied by it."""
    device: str = "cpu"
    """``cpu``, ``cuda`` or ``auto``."""

    def __post_init__(self) -> None:
        if not 4 <= self.f_low_hz <= 60:
            raise InputError(f"scan.f_low_hz: must lie between 4 and 60, got {self.f_low_hz}")
        spans = [(self.fast_f_low_hz + 3, HIGHEST_CUTOFF_HZ)]
        if self.f_low_hz < self.fast_f_low_hz:
            spans.insert(0, (self.f_low_hz + 0.5, HIGHEST_SLOW_CUTOFF_HZ))
        if not all(any(low <= each <= high for low, high in spans) for each in self.cutoffs_hz):
            allowed = ", or ".join(f"between {low:g} and {high:g}" for low, high in spans)
            raise InputError(
                f"scan.cutoffs_hz: with scan.f_low_hz = {self.f_low_hz:g} each must lie {allowed}, "
                f"got {list(self.cutoffs_hz)}"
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

    @property
    def fast_f_low_hz(self) -> float:
        """Where the templates start that are tried every second."""
        return self.f_low_hz if self.f_low_hz >= 15 else _USUAL_F_LOW_HZ
