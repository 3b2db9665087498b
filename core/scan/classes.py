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
from ..units import Array
from ..waveform.chirp_time import newtonian_duration_s
from .reference_noise import reference_weight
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

_LOWEST_HZ, _HIGHEST_HZ = 4.0, 1000.0
"""They take in every cutoff, and all of an inspiral's SNR."""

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
    """Whether its full-signal templates may gain a second precession harmonic."""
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


def warning_shares(kind: SourceClass, cutoffs_hz: Sequence[float]) -> Array:
    """How a class's cutoffs divide its false alarms before merger. They sum to one.

    Half go by the sources that each would announce in time: the cube of the SNR gathered by then,
    for those with a second left after the stride. The other half are divided evenly, since the few
    that a low cutoff finds are the nearest and are announced the earliest.
    """
    frequencies_hz = np.geomspace(_LOWEST_HZ, _HIGHEST_HZ, 400)
    gathered = np.cumsum(reference_weight(frequencies_hz, frequencies_hz ** (-7 / 6)))
    chirp_mass, weight = _chirp_masses(kind.prior)
    left_s = newtonian_duration_s(np.array(cutoffs_hz)[:, None], chirp_mass)
    timely = np.clip(left_s - 1, 0, 1) @ (weight * chirp_mass**2.5)
    finds = np.interp(cutoffs_hz, frequencies_hz, gathered) ** 1.5 * timely
    shares = 1 / len(finds) + finds / max(finds.sum(), np.finfo(float).tiny)
    return shares / shares.sum()


def _covers_early(dense: Prior, other: Prior) -> bool:
    ranges = (
        (getattr(dense, name), getattr(other, name)) for name in ("chirp_mass", "mass_1", "mass_2")
    )
    within = all(outer[0] <= inner[0] and inner[1] <= outer[1] for outer, inner in ranges)
    return within and max(other.max_spins) <= _SPIN_HIDDEN_EARLY


def _mean_volume(prior: Prior) -> float:
    chirp_mass, weight = _chirp_masses(prior)
    return float(np.average(chirp_mass**2.5, weights=weight))


def _chirp_masses(prior: Prior) -> tuple[Array, Array]:
    """An even grid, and the prior's density on it up to a factor."""
    chirp_mass = np.linspace(*prior.chirp_mass, 401)
    low, high = prior.mass_ratio_bounds(chirp_mass)
    ratio = low + (high - low) * (np.arange(32)[:, None] + 0.5) / 32
    density = np.exp(prior.log_mass_density(chirp_mass, ratio)).sum(0)
    return chirp_mass, density * np.maximum(high - low, 0)
