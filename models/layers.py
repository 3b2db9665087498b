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


def coupled_draw(couplings: nn.ModuleList, x: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
    """Pass unit normals through zuko's couplings, and give the log density of what comes out."""
    total = log_normal(x)
    for coupling in couplings:
        # Spelt out because zuko's inverse would run the layer's network twice.
        layer = coupling(context)
        fixed, moved = layer.split(x)
        spline = layer.meta(fixed)
        source = spline.inv(moved)
        total = total + spline.log_abs_det_jacobian(source, moved)
        x = layer.merge(fixed, source, x.shape)
    return x, total
