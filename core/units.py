"""Constants (LAL's values) and the array aliases used in annotations."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

SOLAR_MASS_S = 4.925490947641267e-06
MEGAPARSEC_M = 3.085677581491367e22
LIGHT_SPEED_M_S = 299_792_458.0
NS_PER_S = 1_000_000_000

REFERENCE_FREQUENCY_HZ = 20.0
"""Where spins and the orbital phase are defined."""

Array: TypeAlias = NDArray[Any]
"""A NumPy array on the host."""

Numeric: TypeAlias = Any
"""A scalar, or a NumPy or JAX array: for formulas that serve all three."""
