"""How a network is built and trained. A model file carries a copy."""

from dataclasses import dataclass, field, fields

from ..core.errors import InputError
from ..core.priors import Prior
from ..core.simulation import CURVE_NAMES


def _require_positive(section: str, settings: "NetworkSettings | ScheduleSettings") -> None:
    for each in fields(settings):
        if not getattr(settings, each.name) > 0:
            raise InputError(f"{section}.{each.name}: must be positive")


@dataclass(frozen=True)
class NetworkSettings:
    embedding_width: int = 256
    embedding_blocks: int = 3
    context_width: int = 48
    flow_width: int = 96
    spline_bins: int = 8

    def __post_init__(self) -> None:
        _require_positive("network", self)


@dataclass(frozen=True)
class EventSettings:
    """The simulated events, which are also the network's range of validity."""

    noise_curves: tuple[str, ...] = CURVE_NAMES
    snr: tuple[float, float] = (6.0, 70.0)
    f_min_hz: tuple[float, float] = (20.0, 80.0)
    f_max_hz: tuple[float, float] = (25.0, 1024.0)

    def __post_init__(self) -> None:
        if not self.noise_curves or not set(self.noise_curves) <= set(CURVE_NAMES):
            raise InputError(f"events.noise_curves: choose among {', '.join(CURVE_NAMES)}")
        for name in ("snr", "f_min_hz", "f_max_hz"):
            low, high = getattr(self, name)
            if not 0 < low < high:
                raise InputError(f"events.{name}: needs 0 < low < high, got [{low}, {high}]")
        if self.f_max_hz[1] < 1.2 * self.f_min_hz[1]:
            raise InputError("events.f_max_hz: must reach well above events.f_min_hz")


@dataclass(frozen=True)
class ScheduleSettings:
    rounds: int = 500
    """Each simulates new events, then takes some steps on all recent ones."""
    events_per_round: int = 256
    steps_per_round: int = 40
    events_per_step: int = 128
    remembered_events: int = 60_000
    validation_events: int = 256
    rounds_per_checkpoint: int = 20
    learning_rate: float = 1e-3

    def __post_init__(self) -> None:
        _require_positive("schedule", self)


@dataclass(frozen=True)
class TrainingConfig:
    seed: int = 0
    prior: Prior = field(default_factory=Prior)
    events: EventSettings = field(default_factory=EventSettings)
    network: NetworkSettings = field(default_factory=NetworkSettings)
    schedule: ScheduleSettings = field(default_factory=ScheduleSettings)

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise InputError("seed: must not be negative")
