"""What the scan spends on each source class: banks, cutoffs and false alarms.

The distance to which a chirp is heard grows as its chirp mass to the power 5/6 (Finn and Chernoff,
gr-qc/9301003). So a class expects detections in proportion to ``rate_share * mean(chirp_mass^2.5)``
and gets that share of the false alarms, which is the division that finds the most.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..sources.classes import SourceClass, class_of
from ..sources.priors import Prior
from ..waveform.chirp_time import newtonian_duration_s
from .settings import HIGHEST_SLOW_CUTOFF_HZ, ScanSettings

Classes = Prior | SourceClass | Sequence[SourceClass]
"""A bare prior means one class."""

_SPARSE_CUTOFFS = 2
"""Beside a dense class: the last that gives a warning, and the last but two. More cost too much."""

_LEAST_WARNING_S = 1.5
"""A stride, and the time to make an alert."""

_SPIN_HIDDEN_EARLY = 0.4
"""Before merger, a small change of chirp mass stands in for spins up to this. The bns banks keep
as much of such a source's SNR as banks of its own would (docs/scan.md)."""

_STRONG_SPIN = 0.5
"""Between the spins of bns-high-spin, which one harmonic serves well, and those of nsbh."""


def as_classes(classes: Classes) -> tuple[SourceClass, ...]:
    if isinstance(classes, Prior):
        return (class_of(classes),)
    listed = (classes,) if isinstance(classes, SourceClass) else tuple(classes)
    names = [each.name for each in listed]
    if not names or len(set(names)) < len(names):
        raise InputError(f"source classes: needs one or more, each named once, got {names}")
    for each in listed:
        if not 0 < each.rate_share < np.inf:
            raise InputError(f"source class {each.name}: its share of the rate must be positive")
    return listed


def is_sparse(kind: SourceClass) -> bool:
    """Whether its templates are laid far apart.

    Fast spins multiply a bank's size, and precession spoils a close fit anyway. A class that stands
    for all mergers, as a user's own prior does, is always laid densely.
    """
    return kind.proposal == "precessing" and kind.rate_share < 1


def precesses_strongly(kind: SourceClass) -> bool:
    """Whether its full-signal templates may gain further precession harmonics."""
    return is_sparse(kind) and max(kind.prior.max_spins) > _STRONG_SPIN


def cutoffs_of(
    kind: SourceClass, classes: Sequence[SourceClass], settings: ScanSettings
) -> tuple[float, ...]:
    """A dense class is tested at every cutoff, and a sparse one where that pays."""
    if not is_sparse(kind):
        return settings.cutoffs_hz
    dense = [each.prior for each in classes if not is_sparse(each)]
    if any(_covers_early(prior, kind.prior) for prior in dense):
        return ()
    usual_mass = _mean_volume(kind.prior) ** 0.4
    timely_hz = [
        hz for hz in settings.cutoffs_hz if newtonian_duration_s(hz, usual_mass) > _LEAST_WARNING_S
    ]
    if not dense:
        return tuple(timely_hz)
    fast_hz = [hz for hz in timely_hz if hz > HIGHEST_SLOW_CUTOFF_HZ]
    return tuple(sorted(fast_hz[::-2][:_SPARSE_CUTOFFS]))


def detection_shares(classes: Sequence[SourceClass]) -> dict[str, float]:
    """By name. They sum to one."""
    rates = np.array([each.rate_share * _mean_volume(each.prior) for each in classes])
    return dict(zip((each.name for each in classes), (rates / rates.sum()).tolist(), strict=True))


def _covers_early(dense: Prior, other: Prior) -> bool:
    ranges = (
        (getattr(dense, name), getattr(other, name)) for name in ("chirp_mass", "mass_1", "mass_2")
    )
    within = all(outer[0] <= inner[0] and inner[1] <= outer[1] for outer, inner in ranges)
    return within and max(other.max_spins) <= _SPIN_HIDDEN_EARLY


def _mean_volume(prior: Prior) -> float:
    chirp_mass = np.linspace(*prior.chirp_mass, 401)
    low, high = prior.mass_ratio_bounds(chirp_mass)
    ratio = low + (high - low) * (np.arange(32)[:, None] + 0.5) / 32
    weight = np.exp(prior.log_mass_density(chirp_mass, ratio)).sum(0) * np.maximum(high - low, 0)
    return float(np.average(chirp_mass**2.5, weights=weight))
