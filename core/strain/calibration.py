"""A detector's calibration error, in the LVK's model (Farr et al., LIGO-T1400682).

The recorded signal is the true one times

    gain(f) = (1 + dA(f)) (2 + i dphi(f)) / (2 - i dphi(f))

where dA and dphi are cubic splines in ln f through ``N_NODES`` values, each with an independent
Gaussian prior. This is Bilby's ``CubicSpline``, and the nodes have its names.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..errors import InputError
from ..units import Array

N_NODES = 10
NODES_HZ = np.geomspace(20.0, 1024.0, N_NODES)
"""Beyond them the error keeps its value at the nearer end."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """The prior of the nodes. Both arrays have axes (amplitude or phase in radians, node)."""

    mean: Array
    sigma: Array

    def __post_init__(self) -> None:
        if not (np.all(np.abs(self.mean) < 0.5) and np.all((self.sigma >= 0) & (self.sigma < 0.5))):
            raise InputError("a calibration error must be under 50% and half a radian")

    @classmethod
    def flat(cls, amplitude: float, phase_rad: float) -> "Envelope":
        sigma = np.repeat([[amplitude], [phase_rad]], N_NODES, axis=1)
        return cls(np.zeros_like(sigma), sigma)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.normal(self.mean, self.sigma)


def node_names(detector: str) -> list[str]:
    """In the order of an `Envelope`'s arrays, flattened."""
    kinds = ("amplitude", "phase")
    return [f"recalib_{detector}_{kind}_{node}" for kind in kinds for node in range(N_NODES)]


def spline_basis(frequencies_hz: Array, count: int = N_NODES) -> Array:
    """From ``count`` values, evenly spaced like the nodes, to these frequencies: (F, count)."""
    return _unit_splines(count)(np.log(np.clip(frequencies_hz, *NODES_HZ[[0, -1]])))


def gain_of(amplitude: Array, phase_rad: Array) -> Array:
    return (1 + amplitude) * (2 + 1j * phase_rad) ** 2 / (4 + phase_rad**2)


def gain_at(nodes: Array, frequencies_hz: Array) -> Array:
    """``nodes`` has the axes of an `Envelope`'s arrays."""
    return gain_of(*(spline_basis(frequencies_hz) @ nodes.T).T)


@cache
def _unit_splines(count: int) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline  # slow to load, and only inference needs it

    knots = np.linspace(np.log(NODES_HZ[0]), np.log(NODES_HZ[-1]), count)
    return CubicSpline(knots, np.eye(count))
