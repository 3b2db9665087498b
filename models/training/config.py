"""How a network is built and trained. A model file carries a copy."""

from dataclasses import dataclass, field
from typing import Literal

from ...configs.service import require_network, require_positive
from ...core.errors import InputError
from ...core.simulation import CURVE_NAMES
from ...core.sources.classes import DEFAULT_WAVEFORM
from ...core.sources.priors import Prior
from ...core.waveform.approximants import require_waveform

CONDITIONS = {
    "mass_ratio": (3,),
    "spins": (4, 5),
    "tides": (6, 7),
    "sky": (8, 9),
    "inclination": (10,),
}
"""What an all-parameter flow can be given, and where that stands among its coordinates."""


@dataclass(frozen=True)
class NetworkSettings:
    embedding_width: int = 256
    embedding_blocks: int = 3
    context_width: int = 48
    flow_width: int = 96
    spline_bins: int = 8
    corrects: Literal["profile", "table"] = "profile"
    """What it is given of the likelihood: a profile along the tides, or a table in tides and mass
    ratio. The table is the better; configurations that name neither mean the profile."""

    def __post_init__(self) -> None:
        require_positive("network", self, *(name for name in vars(self) if name != "corrects"))


@dataclass(frozen=True)
class EventSettings:
    """The simulated events, which are also the network's range of validity."""

    noise_curves: tuple[str, ...] = ("O2", "O3", "O4", "design", "A+")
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
    events_per_pass: int = 4096
    """A larger step is taken in parts, to fit the memory."""

    def __post_init__(self) -> None:
        require_positive("schedule", self, *vars(self))


@dataclass(frozen=True)
class AllParameterSettings:
    """The defaults are the paper's. The prior's distances take the place of ``events.snr``."""

    detectors: tuple[str, ...] = ("H1", "L1", "V1")
    chirp_mass_window: float = 0.005
    time_window_s: float = 0.1
    """These two are half widths of the local prior."""
    given: tuple[str, ...] = ()
    """Conditions of the flow, in place of outputs."""
    bins_per_period: int = 32
    noise_spread: float = 0.2
    """Of the log amplitude spectrum about its curve."""
    absent_share: float = 0.0
    """How often each detector is left out."""
    basis_size: int = 200
    templates: int = 0
    couplings: int = 30
    coupling_blocks: int = 5

    def __post_init__(self) -> None:
        section = "all_parameters"
        require_network(f"{section}.detectors", self.detectors)
        require_positive(section, self, "chirp_mass_window", "time_window_s")
        require_positive(section, self, "bins_per_period", "couplings")
        if not set(self.given) <= set(CONDITIONS):
            raise InputError(f"{section}.given: choose among {', '.join(CONDITIONS)}")
        limits = {"noise_spread": 2, "absent_share": 0.9, "coupling_blocks": 100}
        for name, most in (limits | {"basis_size": 2048, "templates": 2048}).items():
            if not 0 <= getattr(self, name) <= most:
                raise InputError(f"{section}.{name}: must lie between 0 and {most}")
        if not self.basis_size + self.templates:
            raise InputError(f"{section}: basis_size and templates cannot both be 0")


@dataclass(frozen=True)
class TrainingConfig:
    seed: int = 0
    prior: Prior = field(default_factory=Prior)
    events: EventSettings = field(default_factory=EventSettings)
    network: NetworkSettings = field(default_factory=NetworkSettings)
    schedule: ScheduleSettings = field(default_factory=ScheduleSettings)
    all_parameters: AllParameterSettings | None = None
    """With this section the network is the paper's, and not the default kind."""

    waveform: str = DEFAULT_WAVEFORM

    def __post_init__(self) -> None:
        require_waveform("waveform", self.waveform)
        if self.all_parameters is not None and self.network.corrects == "table":
            raise InputError("network.corrects: not for a network with [all_parameters]")
        if self.seed < 0:
            raise InputError("seed: must not be negative")
