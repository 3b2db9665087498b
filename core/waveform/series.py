"""Series in the orbital velocity, for NumPy and JAX alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..units import Numeric


class Velocity(NamedTuple):
    """``v = (pi M f)^(1/3)`` and the functions of it that are costly to compute.

    Each splits into a part per binary and a part per frequency, so a grid of both needs no
    logarithm or root per element.
    """

    value: Numeric
    inverse: Numeric
    log: Numeric
    fourth_root: Numeric

    @classmethod
    def from_cube(cls, cube: Numeric, xp: Any) -> "Velocity":
        """``xp`` is ``numpy`` or ``jax.numpy``."""
        log = xp.log(cube) / 3
        fourth_root = xp.exp(log / 4)
        value = (fourth_root**2) ** 2
        return cls(value, 1 / value, log, fourth_root)

    def times(self, other: "Velocity") -> "Velocity":
        return Velocity(
            self.value * other.value,
            self.inverse * other.inverse,
            self.log + other.log,
            self.fourth_root * other.fourth_root,
        )


def polynomial(x: Numeric, coefficients: Sequence[Numeric]) -> Numeric:
    """Horner's rule, with the constant term first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
