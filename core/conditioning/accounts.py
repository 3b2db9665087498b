"""What became of each second of a detector's strain, and how to say so."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from ..strain.snapshot import SAMPLE_RATE_HZ
from ..units import Array


class Outcome(IntEnum):
    """Of one sample. Zero is what a ring buffer gives where nothing was written."""

    MISSING = 0
    FLAGGED = 1
    NOT_FINITE = 2
    TOO_LARGE = 3
    CONSTANT = 4
    NO_SPECTRUM = 5
    NOISY = 6
    GATED = 7
    USED = 8


CAUSES = {
    "missing": "no data",
    "flagged": "flagged as not ready for analysis",
    "not_finite": "values that are NaN or infinite",
    "too_large": "values far too large for strain, as if scaled or whitened",
    "constant": "zeros, or one value repeated",
    "no_spectrum": "no spectrum yet: warming up, or values that are unlike noise",
    "noisy": "noise far above the spectrum",
    "gated": "glitches, and the filters' settling",
}
"""Why strain is lost, by the name under which it is counted."""

_FAULTS = ("flagged", "not_finite", "too_large", "constant")
_ORDINARY_LOSS = 0.25
"""Real strain loses up to 15% to glitches and noise (docs/validation.md)."""


def seconds_by_outcome(outcomes: Array) -> dict[str, float]:
    """``used`` and the names of `CAUSES`, for those that occur."""
    counts = {each.name.lower(): np.count_nonzero(outcomes == each.value) for each in Outcome}
    return {name: int(count) / SAMPLE_RATE_HZ for name, count in counts.items() if count}


@dataclass(frozen=True)
class Account:
    """One detector over one span of time."""

    detector: str
    used_s: float = 0.0
    lost_s: Mapping[str, float] = field(default_factory=dict)
    """By the names of `CAUSES`."""
    interrupted: bool = False
    """Data went missing after they had begun, which a late start does not count as."""

    @classmethod
    def of(
        cls, detector: str, seconds: Mapping[str, float], interrupted: bool = False
    ) -> "Account":
        lost_s = {cause: seconds[cause] for cause in CAUSES if seconds.get(cause)}
        return cls(detector, seconds.get("used", 0.0), lost_s, interrupted)

    def __add__(self, later: "Account") -> "Account":
        lost_s = Counter(self.lost_s) + Counter(later.lost_s)
        interrupted = (
            self.interrupted
            or later.interrupted
            or (self.used_s > 0 and later.lost_s.get("missing", 0) >= 1)
        )
        return Account(self.detector, self.used_s + later.used_s, dict(lost_s), interrupted)

    def over(self, span_s: float) -> "Account":
        """With what is not accounted for in a longer span counted as missing."""
        if (rest_s := span_s - self.total_s) < 1 / SAMPLE_RATE_HZ:
            return self
        return self + Account(self.detector, lost_s={"missing": rest_s})

    def __str__(self) -> str:
        lost = f"; lost {self._losses()}" if self.lost_s else ""
        return f"{self.detector}: used {_seconds(self.used_s)} of {_seconds(self.total_s)}{lost}"

    @property
    def total_s(self) -> float:
        return self.used_s + sum(self.lost_s.values())

    @property
    def warning(self) -> str | None:
        """None if no more was lost than sound data lose."""
        if not self.used_s:
            return f"{self.detector} is left out: {self._losses() or CAUSES['missing']}"
        faulty = self.interrupted or any(cause in self.lost_s for cause in _FAULTS)
        much = self.total_s - self.used_s > max(_ORDINARY_LOSS * self.total_s, 1.0)
        return str(self) if faulty or much else None

    def as_json(self) -> dict[str, object]:
        return {"used_s": self.used_s, "lost_s": dict(self.lost_s)}

    def _losses(self) -> str:
        largest_first = sorted(self.lost_s.items(), key=lambda item: -item[1])
        return ", ".join(f"{_seconds(lost)} ({CAUSES[cause]})" for cause, lost in largest_first)


def _seconds(seconds: float) -> str:
    return f"{round(seconds, 1):.10g} s" if seconds >= 0.1 else f"{seconds:.1g} s"
