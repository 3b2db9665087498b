"""Pre-merger alerts and Bayesian inference for binary neutron stars.

The names here are the public Python API. Everything in the sub-packages is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.errors import InputError
    from .core.inference.result import Posterior
    from .tools.api import infer
    from .tools.export import equal_weight_samples, save

__all__ = ["InputError", "Posterior", "equal_weight_samples", "infer", "save"]

_HOMES = {
    "InputError": "core.errors",
    "Posterior": "core.inference.result",
    "equal_weight_samples": "tools.export",
    "infer": "tools.api",
    "save": "tools.export",
}


def __getattr__(name: str) -> Any:
    # Imported on first use: JAX and torch take seconds, and `--help` passes through here.
    if name not in _HOMES:
        raise AttributeError(f"module 'chirpwatch' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
