"""Process-wide JAX settings. Every module that computes with JAX imports ``jax`` from here."""

import os
import tempfile
from pathlib import Path

# JAX would otherwise claim most of a GPU's memory, leaving none for torch.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Our kernels are small enough to stay in cache: XLA's CPU threads would triple their cost.
os.environ.setdefault("PJRT_NPROC", "1")

import jax
import jax.numpy as jnp

from ..errors import InputError

__all__ = ["cache_directory", "jax", "jnp", "platform_in_use", "use_device"]


def cache_directory() -> Path:
    """Where results that are slow to compute and safe to delete are kept between runs."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "chirpwatch"


def _can_cache() -> bool:
    """JAX warns at every compilation if its cache cannot be written."""
    try:
        cache_directory().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_directory()).close()
    except OSError:
        return False
    return True


# A chirp's phase reaches 1e4 rad, beyond what float32 resolves.
jax.config.update("jax_enable_x64", True)
# A GPU would otherwise multiply float32 matrices in TF32, which keeps three digits.
jax.config.update("jax_default_matmul_precision", "highest")
jax.config.update("jax_cpu_enable_async_dispatch", False)
if not jax.config.values["jax_compilation_cache_dir"] and _can_cache():
    jax.config.update("jax_compilation_cache_dir", str(cache_directory() / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def use_device(choice: str, setting: str) -> None:
    """Compute on ``cpu`` or ``cuda`` from now on; ``auto`` leaves the choice to JAX."""
    if choice == "cpu" and not jax.config.values["jax_platforms"]:
        # Asking for any device starts them all. This has no effect once they are started.
        jax.config.update("jax_platforms", "cpu")
    try:
        jax.config.update(
            "jax_default_device", None if choice == "auto" else jax.devices(choice)[0]
        )
    except RuntimeError:
        raise InputError(
            f"{setting}: {choice} was asked for, but JAX finds no such device"
        ) from None


def platform_in_use() -> str:
    """``cpu`` or ``gpu``: where the next kernel will run."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)
