"""From a device setting to what a process may touch, and to the device that torch is given."""

import os
import sys
from typing import Literal

from ..errors import InputError

Device = Literal["cpu", "cuda", "auto"]
_NO_GPU = {"CUDA_VISIBLE_DEVICES": "", "JAX_PLATFORMS": "cpu"}


def confine_to(*choices: str) -> None:
    """If all are ``cpu``, hide every GPU from this process and its children.

    Call it before JAX's first array, which starts every back end that it is allowed.
    """
    if set(choices) == {"cpu"}:
        os.environ.update(_NO_GPU)
        if "jax" in sys.modules:  # it has read the environment already
            sys.modules["jax"].config.update("jax_platforms", "cpu")


def torch_device(choice: str, setting: str) -> str:
    """``cpu`` or ``cuda`` for a choice of those or ``auto``; an error names ``setting``."""
    import torch

    has_cuda = choice != "cpu" and torch.cuda.is_available()
    if choice == "cuda" and not has_cuda:
        raise InputError(f"{setting}: cuda was asked for, but torch finds no CUDA device")
    if has_cuda:  # TF32 keeps three digits
        torch.set_float32_matmul_precision("highest")
        torch.backends.cudnn.allow_tf32 = False
    return "cuda" if has_cuda else "cpu"
