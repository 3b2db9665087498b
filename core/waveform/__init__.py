"""IMRPhenomPv2_NRTidal in JAX, with LAL's sign convention, time origin and 20 Hz reference."""

from .model import STRAIN_UNIT, aligned_amplitude, aligned_phase, modes, polarizations
from .trigonometry import sin_cos, unit_phasor

__all__ = [
    "STRAIN_UNIT",
    "aligned_amplitude",
    "aligned_phase",
    "modes",
    "polarizations",
    "sin_cos",
    "unit_phasor",
]
