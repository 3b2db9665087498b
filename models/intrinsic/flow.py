"""The network that corrects a profile: a histogram in lambda_tilde, and a spline flow for the rest.

A residual embedding corrects the tidal profile into the histogram. The flow is conditioned on the
embedding, on the tides drawn, and on what the profile says of the other coordinates there.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate
from zuko.flows import GeneralCouplingTransform
from zuko.transforms import MonotonicRQSTransform

from ..layers import Residual, zeroed
from ..splines import coupled_density, coupled_draw
from ..training.config import NetworkSettings
from .features import N_LOCAL, N_OVERALL
from .profile import TIDAL_CENTRES, TIDAL_EDGES

_TIDES = 4
_OTHERS = [0, 1, 2, 3, 5]
# Positions in _OTHERS that each layer moves, in the order of drawing: the offset comes last
# because it is nearly Gaussian given the rest.
_LAYERS = ((1, 3), (2, 4), (1, 0))
_N_BINS = len(TIDAL_CENTRES)
_BIN_WIDTH = float(TIDAL_EDGES[1] - TIDAL_EDGES[0])
_POOL = 3
_N_KNOTS = 25
_WIDE_SHARE, _WIDE_POWER = 0.1, 0.4
"""A flattened profile takes this share of the draws. With several detectors the exact likelihood
has heavier tails in the tides than the one that the network is trained on."""


class Embedded(NamedTuple):
    """The first axis is the event."""

    context: Tensor
    log_shares: Tensor
    """Of each tidal bin."""
    local: Tensor
    """The profile, with axes (event, tidal bin, feature)."""


class PosteriorFlow(nn.Module):
    """Points have axes (event, draw, coordinate)."""

    n_normals = 1 + len(_OTHERS)
    centres: Tensor

    def __init__(self, settings: NetworkSettings) -> None:
        super().__init__()
        width = settings.embedding_width
        self.embedding = nn.Sequential(
            nn.Linear(N_OVERALL + N_LOCAL * _N_BINS // _POOL, width),
            *(Residual(width) for _ in range(settings.embedding_blocks)),
            nn.LayerNorm(width),
        )
        self.to_context = nn.Linear(width, settings.context_width)
        self.to_correction = zeroed(nn.Linear(width, _N_KNOTS + 1))
        self.conditioner = nn.Sequential(
            nn.Linear(settings.context_width + N_LOCAL + 1, settings.flow_width),
            nn.SiLU(),
            nn.Linear(settings.flow_width, settings.context_width),
        )
        self.to_affine = zeroed(nn.Linear(settings.context_width, 2 * len(_OTHERS)))
        self.couplings = nn.ModuleList(_coupling(moved, settings) for moved in _LAYERS)
        self.register_buffer("centres", torch.tensor(TIDAL_CENTRES, dtype=torch.float32))

    def embed(self, features: Tensor) -> Embedded:
        features = features.to(self.centres)
        profile = features[:, N_OVERALL:].unflatten(1, (_N_BINS, N_LOCAL))
        log_likelihood, log_prior = profile[..., 0], -(self.centres**2) / 2
        local = torch.cat([torch.asinh(profile[..., :1] / 2) + 1, profile[..., 1:]], dim=-1)
        # Where the likelihood is negligible the rest of the profile is noise.
        relevant = local * torch.exp(profile[..., :1] / 4)
        pooled = relevant.unflatten(1, (-1, _POOL)).mean(dim=2).flatten(1)
        hidden = self.embedding(torch.cat([features[:, :N_OVERALL], pooled], dim=1))

        power, knots = (0.3 * self.to_correction(hidden)).split([1, _N_KNOTS], dim=1)
        correction = interpolate(knots[:, None], _N_BINS, mode="linear", align_corners=True)[:, 0]
        fitted = (log_prior + power.exp() * log_likelihood + correction).log_softmax(dim=1)
        wide = (log_prior + _WIDE_POWER * log_likelihood).log_softmax(dim=1)
        log_shares = torch.logaddexp(fitted + np.log1p(-_WIDE_SHARE), wide + np.log(_WIDE_SHARE))
        return Embedded(self.to_context(hidden), log_shares, local)

    def log_density(self, points: Tensor, embedded: Embedded) -> Tensor:
        """Minus infinity where the tides lie beyond the histogram."""
        tides = points[..., _TIDES]
        bins = ((tides - TIDAL_EDGES[0]) / _BIN_WIDTH).floor().long()
        inside = (bins >= 0) & (bins < _N_BINS)
        context, shift, log_scale, total = self._given(tides, bins.clamp(0, _N_BINS - 1), embedded)
        x = (points[..., _OTHERS] - shift) / log_scale.exp()
        return torch.where(inside, total + coupled_density(self.couplings, x, context), -torch.inf)

    def draw(self, normal: Tensor, embedded: Embedded) -> tuple[Tensor, Tensor]:
        """Turn unit normals into points, and give their log density."""
        shares = embedded.log_shares.double().exp()
        cumulative = shares.cumsum(dim=1)
        quantile = torch.special.ndtr(normal[..., _TIDES].double()) * cumulative[:, -1:]
        bins = torch.searchsorted(cumulative, quantile).clamp(max=_N_BINS - 1)
        below_edge = (cumulative.gather(1, bins) - quantile) / shares.gather(1, bins)
        tides = (self.centres[bins] + _BIN_WIDTH * (0.5 - below_edge)).to(normal)

        context, shift, log_scale, total = self._given(tides, bins, embedded)
        x, by_splines = coupled_draw(self.couplings, normal[..., _OTHERS], context)
        total = total + by_splines
        x = shift + x * log_scale.exp()
        return torch.cat([x[..., :_TIDES], tides[..., None], x[..., _TIDES:]], dim=-1), total

    def _given(self, tides: Tensor, bins: Tensor, embedded: Embedded) -> tuple[Tensor, ...]:
        """The flow's context, its last affine step, and the log density of all but the splines."""
        local = embedded.local.gather(1, bins[..., None].expand(-1, -1, N_LOCAL))
        overall = embedded.context[:, None].expand(-1, bins.shape[1], -1)
        context = overall + self.conditioner(torch.cat([overall, local, tides[..., None]], dim=-1))
        shift, log_scale = (0.3 * self.to_affine(context)).chunk(2, dim=-1)
        # Start from the profile's means, and from its spread in the mass ratio.
        shift = shift + nn.functional.pad(local[..., 1:4], (0, 2))
        log_scale = 2 * torch.tanh(log_scale / 2)
        log_scale = log_scale + nn.functional.pad((local[..., 4:] ** 2 + 0.04).log() / 2, (1, 3))
        log_tides = embedded.log_shares.gather(1, bins) - np.log(_BIN_WIDTH)
        return context, shift, log_scale, log_tides - log_scale.sum(dim=-1)


def _coupling(moved: tuple[int, ...], settings: NetworkSettings) -> GeneralCouplingTransform:
    bins = settings.spline_bins
    coupling = GeneralCouplingTransform(
        len(_OTHERS),
        settings.context_width,
        mask=torch.tensor([index not in moved for index in range(len(_OTHERS))]),
        univariate=MonotonicRQSTransform,
        shapes=[(bins,), (bins,), (bins - 1,)],
        hidden_features=[settings.flow_width] * 2,
        activation=nn.SiLU,
    )
    zeroed(coupling.hyper[-1])
    return coupling
