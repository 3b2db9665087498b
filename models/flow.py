"""A residual embedding of the features, and a spline flow over the intrinsic coordinates."""

import numpy as np
import torch
from torch import Tensor, nn
from zuko.flows import GeneralCouplingTransform
from zuko.transforms import MonotonicRQSTransform

from ..core.inference.intrinsic.chirp import N_COORDINATES
from .config import NetworkSettings
from .features import N_FEATURES

# The coordinates that each layer moves, in the order of drawing. Tides come first and the
# chirp-mass offset last, because each is nearly Gaussian given those before it.
_LAYERS = ((4, 3), (1, 5), (2, 0), (4, 1), (2, 0))
_SCALES = (1.5, 1.0, 1.0, 1.0, 1.0, 1.0)
"""Keeps the offset's tails inside the splines' range of +-5."""


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        return x + self.branch(x)


class PosteriorFlow(nn.Module):
    scales: Tensor

    def __init__(self, settings: NetworkSettings) -> None:
        super().__init__()
        width = settings.embedding_width
        self.embedding = nn.Sequential(
            nn.Linear(N_FEATURES, width),
            *(_Residual(width) for _ in range(settings.embedding_blocks)),
            nn.LayerNorm(width),
            nn.Linear(width, settings.context_width + 2 * N_COORDINATES),
        )
        self.couplings = nn.ModuleList(_coupling(moved, settings) for moved in _LAYERS)
        self.register_buffer("scales", torch.tensor(_SCALES))

    def log_density(self, points: Tensor, embedded: Tensor) -> Tensor:
        """``points`` has axes (..., coordinate); ``embedded`` broadcasts against it."""
        context, shift, log_scale = self._unpack(embedded)
        x = (points - shift) / log_scale.exp()
        total = -log_scale.sum(dim=-1)
        for coupling in reversed(self.couplings):
            x, log_jacobian = coupling(context).call_and_ladj(x)
            total = total + log_jacobian
        return total + _log_normal(x)

    def draw(self, normal: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """Turn unit normals into points, and give their log density."""
        context, shift, log_scale = self._unpack(embedded)
        x, total = normal, _log_normal(normal) - log_scale.sum(dim=-1)
        for coupling in self.couplings:
            # Spelt out because zuko's inverse would run the layer's network twice.
            layer = coupling(context)
            fixed, moved = layer.split(x)
            spline = layer.meta(fixed)
            source = spline.inv(moved)
            total = total + spline.log_abs_det_jacobian(source, moved)
            x = layer.merge(fixed, source, x.shape)
        return shift + x * log_scale.exp(), total

    def _unpack(self, embedded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shift, log_scale = embedded[..., -2 * N_COORDINATES :].chunk(2, dim=-1)
        bounded = 2 * torch.tanh(log_scale / 4) + self.scales.log()
        return embedded[..., : -2 * N_COORDINATES], shift, bounded


def _coupling(moved: tuple[int, ...], settings: NetworkSettings) -> GeneralCouplingTransform:
    bins = settings.spline_bins
    coupling = GeneralCouplingTransform(
        N_COORDINATES,
        settings.context_width,
        mask=torch.tensor([index not in moved for index in range(N_COORDINATES)]),
        univariate=MonotonicRQSTransform,
        shapes=[(bins,), (bins,), (bins - 1,)],
        hidden_features=[settings.flow_width] * 2,
        activation=nn.SiLU,
    )
    # Start as the identity.
    nn.init.zeros_(coupling.hyper[-1].weight)
    nn.init.zeros_(coupling.hyper[-1].bias)
    return coupling


def _log_normal(x: Tensor) -> Tensor:
    return -(x**2 + float(np.log(2 * np.pi))).sum(dim=-1) / 2
