"""The directions and orientations over which `coherence` averages, as two detectors see them."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from ...strain.detectors import response
from ...units import Array


@dataclass(frozen=True, eq=False)
class Population:
    """Equally likely directions and orientations of a source, in Earth-fixed coordinates."""

    longitude: Array
    latitude: Array
    twist: Array
    """Twice the polarisation angle."""
    cos_inclination: Array

    def seen_by(self, detector: str) -> tuple[Array, Array]:
        """Each one's complex amplitude, and its delay from the geocentre in seconds."""
        pattern, delay_s = response(detector, self.longitude, self.latitude)
        pattern, cosine = pattern * np.exp(1j * self.twist), self.cos_inclination
        return pattern.real * (1 + cosine**2) / 2 - 1j * pattern.imag * cosine, delay_s


@cache
def isotropic() -> Population:
    rng = np.random.default_rng(0)
    longitude, twist = rng.uniform(0, 2 * np.pi, (2, 20_000))
    sin_latitude, cos_inclination = rng.uniform(-1, 1, (2, 20_000))
    return Population(longitude, np.arcsin(sin_latitude), twist, cos_inclination)


@lru_cache(maxsize=512)
def sources_between(
    population: Population, first: str, second: str, rate_hz: float, mean_hz: float
) -> tuple[Array, Array, Array]:
    """Sources as loud as one another in the first detector, in groups of like delay to the second.

    Gives each group's delay in samples; and by (group, source), the second's complex response over
    the first's, and the logarithm of a weight.
    """
    n_groups, per_group = (48, 16) if rate_hz > 512 else (8, 48)
    (own, own_delay_s), (other, other_delay_s) = map(population.seen_by, (first, second))
    delay_s = other_delay_s - own_delay_s
    # Thin them evenly in delay, by the volume in which either detector would see them.
    order = np.argsort(delay_s)
    volume = np.abs(own) ** 3 + np.abs(other) ** 3
    marks = (np.arange(n_groups * per_group) + 0.5) / (n_groups * per_group) * volume.sum()
    kept = order[np.searchsorted(np.cumsum(volume[order]), marks)].reshape(n_groups, per_group)
    delay = np.rint(delay_s[kept].mean(axis=1) * rate_hz).astype(int)
    # Between a source's delay and its group's, only the carrier's phase changes much.
    carrier = np.exp(2j * np.pi * mean_hz * (delay[:, None] / rate_hz - delay_s[kept]))
    weight = np.abs(own[kept]) ** 3 / volume[kept]
    ratio = other[kept] / own[kept] * carrier
    return delay, ratio.astype(np.complex64), np.log(weight / weight.sum()).astype(np.float32)
