"""Everything that can be set, one section of the TOML file to a field."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from ..core.compute.device import Device
from ..core.conditioning import ConditioningSettings
from ..core.errors import InputError
from ..core.inference.result import InferenceSettings
from ..core.scan import ScanSettings
from ..core.sources.classes import CLASSES, CUSTOM, SourceClass, class_of
from ..core.sources.priors import Prior
from .followup import FollowupSettings
from .service import (
    AlertSettings,
    BrokerSettings,
    DaemonSettings,
    FollowSettings,
    MonitorSettings,
    OutsideSettings,
    RoleSettings,
    SourceSettings,
    require_detectors,
)


@dataclass(frozen=True)
class Settings:
    prior: Prior = field(default_factory=Prior)
    conditioning: ConditioningSettings = field(default_factory=ConditioningSettings)
    scan: ScanSettings = field(default_factory=ScanSettings)
    inference: InferenceSettings = field(default_factory=InferenceSettings)
    psd: dict[str, Path] = field(default_factory=dict)
    """Detector -> file. A detector in neither table has its spectrum tracked from its data."""
    asd: dict[str, Path] = field(default_factory=dict)
    broker: BrokerSettings = field(default_factory=BrokerSettings)
    source: SourceSettings = field(default_factory=SourceSettings)
    follow: FollowSettings = field(default_factory=FollowSettings)
    alerts: AlertSettings = field(default_factory=AlertSettings)
    outside: OutsideSettings = field(default_factory=OutsideSettings)
    daemon: DaemonSettings = field(default_factory=DaemonSettings)
    roles: RoleSettings = field(default_factory=RoleSettings)
    monitor: MonitorSettings = field(default_factory=MonitorSettings)
    followup: FollowupSettings = field(default_factory=FollowupSettings)
    source_classes: tuple[str, ...] | None = None
    """Names of classes, or ``custom`` for ``prior``. None is all, unless ``prior`` is changed."""
    max_distance_mpc: float | None = None
    """Of every class, in place of its own."""
    chirp_mass_range: tuple[float, float] | None = None
    """Narrows every class. One that lies outside it is left out."""
    calibration: dict[str, Path] | Literal["none"] = field(default_factory=dict)
    """Detector -> an LVK envelope. The others have the sizes that ``inference`` gives."""
    device: Device | None = None
    """Of every process. None leaves ``scan.device`` and ``daemon.device`` to say for themselves."""

    def __post_init__(self) -> None:
        if self.device is not None:
            object.__setattr__(self, "scan", replace(self.scan, device=self.device))
            object.__setattr__(self, "daemon", replace(self.daemon, device=self.device))
        require_detectors("psd", self.psd)
        require_detectors("asd", self.asd)
        for detector in sorted(self.psd.keys() & self.asd.keys()):
            raise InputError(f"{detector} is given both a PSD and an ASD")
        if self.calibration != "none":
            require_detectors("calibration", self.calibration)
        names = self.source_classes
        if names is not None and names != (CUSTOM,) and not (names and set(names) <= set(CLASSES)):
            raise InputError(
                f"source_classes: choose among {', '.join(CLASSES)}, not {list(names)}"
            )
        nearest_mpc = self.prior.distance_mpc[0]
        if self.max_distance_mpc is not None and not nearest_mpc < self.max_distance_mpc < math.inf:
            raise InputError(
                f"max_distance_mpc: must exceed {nearest_mpc:g}, got {self.max_distance_mpc}"
            )
        if not self.classes:
            raise InputError(
                f"chirp_mass_range: no class has chirp masses in {self.chirp_mass_range}"
            )

    @cached_property
    def classes(self) -> tuple[SourceClass, ...]:
        """What the scan and inference look for, the commonest first."""
        names, waveform = self.source_classes, self.inference.waveform
        if names is None:
            changed = replace(self.prior, distance_mpc=Prior().distance_mpc) != Prior()
            names = (CUSTOM,) if changed else tuple(CLASSES)
        known = [class_of(self.prior), *CLASSES.values()]
        chosen = (self._as_set(each, waveform) for each in known if each.name in names)
        return tuple(each for each in chosen if each is not None)

    @property
    def chirp_masses(self) -> tuple[float, float]:
        """The range that the classes span."""
        lows, highs = zip(*(each.prior.chirp_mass for each in self.classes), strict=True)
        return min(lows), max(highs)

    def _as_set(self, source_class: SourceClass, waveform: str) -> SourceClass | None:
        prior, limits_mpc = source_class.prior, self.prior.distance_mpc
        if limits_mpc == Prior().distance_mpc:
            limits_mpc = prior.distance_mpc
        prior = replace(prior, distance_mpc=(limits_mpc[0], self.max_distance_mpc or limits_mpc[1]))
        if self.chirp_mass_range is not None:
            low, high = np.clip(self.chirp_mass_range, *prior.chirp_mass).tolist()
            try:
                prior = replace(prior, chirp_mass=(low, high))
            except InputError:
                return None
        waveform = waveform if prior.max_lambda_1 else source_class.waveform
        return replace(source_class, prior=prior, waveform=waveform)
