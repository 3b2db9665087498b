"""What both flows are built from."""

import numpy as np
from torch import Tensor, nn


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        return x + self.branch(x)


def zeroed(layer: nn.Linear) -> nn.Linear:
    """So that the untrained network changes nothing."""
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def log_normal(x: Tensor) -> Tensor:
    return -(x**2 + float(np.log(2 * np.pi))).sum(dim=-1) / 2
