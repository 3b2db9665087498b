"""What differs between a CPU and a GPU, where every copy to the host stalls the filters."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from ...units import Array

_CACHED_ELEMENTS = 3 * 2**15
"""Complex numbers: the best of five sizes from 12,000 to 200,000, with a core's cache of 1 MB."""


def pieces(count: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    """Rows to work on at a time: as many as stay in a CPU's cache, or all on a GPU."""
    step = max(1, _CACHED_ELEMENTS // elements_each) if device.type == "cpu" else count
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def worth_computing(wanted: torch.Tensor) -> torch.Tensor:
    """Indices of the wanted rows. On a GPU, of all: counting them would mean waiting for it."""
    if wanted.device.type == "cpu" and wanted.any():
        return wanted.nonzero()[:, 0]
    return torch.arange(len(wanted), device=wanted.device)


def fetch(groups: Sequence[Sequence[torch.Tensor]]) -> list[list[Array]]:
    """Real tensors as float64 arrays, in one copy to the host."""
    tensors = [each for group in groups for each in group]
    flat = torch.cat([each.reshape(-1).double() for each in tensors]).cpu().numpy()
    parts = iter(np.split(flat, np.cumsum([each.numel() for each in tensors])))
    return [[next(parts).reshape(each.shape) for each in group] for group in groups]


def square(values: torch.Tensor) -> torch.Tensor:
    """The squared modulus of complex numbers."""
    real, imaginary = torch.view_as_real(values).square().unbind(-1)
    return real + imaginary
