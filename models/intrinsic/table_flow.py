"""The network that corrects a `Table` into the posterior.

``q = q(lambda_tilde, mass ratio) q(the other four | those)``. The first factor is the table's,
reshaped by an embedding of the event and interpolated bilinearly. The second starts as a Gaussian
with the table's moments. A perceptron shifts and scales it, and gives the spin and the offset a
skew and tails by ``x = sinh((asinh(z) + skew) * tail)``. Untrained, the network draws from the
table as it is. A draw costs little, since all that is rugged has been tabulated.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...core.units import Array
from ..layers import Residual, zeroed
from ..training.config import NetworkSettings
from .features import N_SUMMARY
from .table import RATIOS, TIDES, Table

N_NORMALS = 9
"""For each draw: one picks a node, two pairs move it, and four are the other coordinates."""

_POOL = 4
_KNOTS = 9, 7
_N_LOCAL, _N_OUTPUTS = 8, 15
_GAIN = 0.3
"""Of the outputs, so that one learning rate suits all layers."""
_WIDE_SHARE, _WIDE_POWER = 0.05, 0.4
"""A flattened table takes this share of the draws. With several detectors the exact likelihood
has heavier tails than the one that the network is trained on."""
_TIDAL_STEP, _RATIO_STEP = (float(nodes[1] - nodes[0]) for nodes in (TIDES, RATIOS))
_LOG_NORMAL_PEAK = -2 * math.log(2 * math.pi)


class Embedded(NamedTuple):
    """The first axis is the event."""

    context: Tensor
    table: Tensor
    """The fields of a `Table`, with each node's probability first: (event, field, node)."""


class _Given(NamedTuple):
    """The distribution of the other four. Axes are (event, coordinate, draw)."""

    log_density: Tensor
    """Of the tides and the ratio."""
    shift: Tensor
    log_scale: Tensor
    """These two for spin, offset, the unmeasured spin and the unmeasured tide."""
    skew: Tensor
    log_tail: Tensor
    """These two for spin and offset."""
    slopes: Tensor
    """Of the spin on the unmeasured spin; of the offset on that, and on the spin."""


class TableFlow(nn.Module):
    """Points have axes (event, draw, coordinate)."""

    n_normals = N_NORMALS
    log_prior: Tensor
    border: Tensor
    tidal_hats: Tensor
    ratio_hats: Tensor

    def __init__(self, settings: NetworkSettings) -> None:
        super().__init__()
        width, inner = settings.embedding_width, settings.flow_width
        self.embedding = nn.Sequential(
            nn.Linear(N_SUMMARY + len(TIDES) // _POOL + len(RATIOS), width),
            *(Residual(width) for _ in range(settings.embedding_blocks)),
            nn.LayerNorm(width),
        )
        self.to_correction = zeroed(nn.Linear(width, 1 + math.prod(_KNOTS)))
        self.to_context = nn.Sequential(
            nn.Linear(width, settings.context_width), nn.Linear(settings.context_width, inner)
        )
        self.first, self.second = nn.Linear(_N_LOCAL, inner, bias=False), nn.Linear(inner, inner)
        self.last = zeroed(nn.Linear(inner, _N_OUTPUTS))
        inside = np.zeros((len(TIDES) - 2, len(RATIOS) - 2))
        constants = {
            "log_prior": -(TIDES[:, None] ** 2 + RATIOS**2) / 2,
            # The outermost nodes have no probability, so that no draw leaves the table.
            "border": np.pad(inside, 1, constant_values=-np.inf),
            "tidal_hats": _hats(_KNOTS[0], len(TIDES)).T,
            "ratio_hats": _hats(_KNOTS[1], len(RATIOS)),
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)

    def embed(self, features: Tensor) -> Embedded:
        features = features.to(self.log_prior)
        table = features[:, N_SUMMARY:].unflatten(1, (len(Table._fields), -1))
        log_density = table[:, 0].unflatten(1, self.log_prior.shape)
        density = table[:, 0].softmax(dim=1).view_as(log_density)
        marginals = density.sum(dim=2).unflatten(1, (-1, _POOL)).sum(dim=2), density.sum(dim=1)
        seen = features[:, :N_SUMMARY], 4 * torch.cat(marginals, dim=1).sqrt() - 0.5
        hidden = self.embedding(torch.cat(seen, dim=1))

        outputs = _GAIN * self.to_correction(hidden)
        smooth = self.tidal_hats @ outputs[:, 1:].unflatten(1, _KNOTS) @ self.ratio_hats
        log_likelihood, log_prior = log_density - self.log_prior, self.log_prior + self.border
        fitted, wide = (
            (log_prior + each).flatten(1).softmax(dim=1)
            for each in (
                outputs[:, :1, None].tanh().exp() * log_likelihood + smooth,
                _WIDE_POWER * log_likelihood,
            )
        )
        shares = torch.lerp(fitted, wide, _WIDE_SHARE)
        return Embedded(self.to_context(hidden), torch.cat([shares[:, None], table[:, 1:]], dim=1))

    def log_density(self, points: Tensor, embedded: Embedded) -> Tensor:
        """Minus infinity beyond the table."""
        offset, ratio, spin, other_spin, tides, other_tide = points.unbind(-1)
        given = self._given(tides, ratio, embedded)
        a, b, c = given.slopes.unbind(1)
        x = spin - a * other_spin, offset - b * other_spin - c * spin, other_spin, other_tide
        shaped, plain = ((torch.stack(x, 1) - given.shift) / given.log_scale.exp()).chunk(2, 1)
        angle = shaped.asinh() / given.log_tail.exp() - given.skew
        return _log_density(given, _sinh(angle), shaped, plain)

    def draw(self, normal: Tensor, embedded: Embedded) -> tuple[Tensor, Tensor]:
        """Turn ``N_NORMALS`` unit normals into each point, and give its log density."""
        normal = normal.transpose(1, 2).contiguous()
        cumulative = embedded.table[:, 0].double().cumsum(dim=1)
        mark = torch.special.ndtr(normal[:, 0].double()) * cumulative[:, -1:]
        node = torch.searchsorted(cumulative, mark)
        # Triangular steps from the nodes add up to the bilinear density.
        steps = torch.special.ndtr(normal[:, 1:3]) - torch.special.ndtr(normal[:, 3:5])
        tides = float(TIDES[0]) + _TIDAL_STEP * (node // len(RATIOS) + steps[:, 0])
        ratio = float(RATIOS[0]) + _RATIO_STEP * (node % len(RATIOS) + steps[:, 1])

        given, (before, plain) = self._given(tides, ratio, embedded), normal[:, 5:].chunk(2, dim=1)
        shaped = _sinh((before.asinh() + given.skew) * given.log_tail.exp())
        x = given.shift + torch.cat([shaped, plain], dim=1) * given.log_scale.exp()
        (spin, offset, other_spin, other_tide), (a, b, c) = x.unbind(1), given.slopes.unbind(1)
        spin = spin + a * other_spin
        points = offset + b * other_spin + c * spin, ratio, spin, other_spin, tides, other_tide
        return torch.stack(points, dim=-1), _log_density(given, before, shaped, plain)

    def _given(self, tides: Tensor, ratio: Tensor, embedded: Embedded) -> _Given:
        table = _interpolated(embedded.table, tides, ratio)
        share, spin, spin_variance, offset, slope, offset_variance = table.unbind(1)
        log_density = share.log() - math.log(_TIDAL_STEP * _RATIO_STEP)
        scales = spin_variance.log() / 2, offset_variance.log() / 2
        height = log_density.detach().clamp(min=-12) / 3 + 1
        local = tides, ratio, height, spin, offset.clamp(-6, 6) / 2, slope, *scales
        # With the draws on the last axis, where a CPU vectorises.
        hidden = self.first.weight @ torch.stack(local, 1) + embedded.context[..., None]
        for layer in (self.second, self.last):
            hidden = layer.weight @ nn.functional.silu(hidden) + layer.bias[:, None]
        shift, log_scale, skew, log_tail, slopes = (_GAIN * hidden).split([4, 4, 2, 2, 3], dim=1)

        zero = torch.zeros_like(spin)
        slope = slope + slopes[:, 2]
        return _Given(
            log_density,
            shift + torch.stack([spin, offset - slope * spin, zero, zero], 1),
            2 * torch.tanh(log_scale / 2) + torch.stack([*scales, zero, zero], 1),
            skew.tanh(),
            log_tail.tanh() / 2,
            torch.cat([slopes[:, :2], slope[:, None]], 1),
        )


def _log_density(given: _Given, normal: Tensor, shaped: Tensor, plain: Tensor) -> Tensor:
    """``shaped`` is what the sinh-arcsinh step makes of ``normal``."""
    log_slope = given.log_tail + torch.log((1 + shaped**2) / (1 + normal**2)) / 2
    cost = ((normal**2 + plain**2) / 2 + log_slope).sum(dim=1) + given.log_scale.sum(dim=1)
    return given.log_density + _LOG_NORMAL_PEAK - cost


def _sinh(x: Tensor) -> Tensor:
    """torch's own is not vectorised."""
    return (x.exp() - (-x).exp()) / 2


def _interpolated(table: Tensor, tides: Tensor, ratio: Tensor) -> Tensor:
    """From (event, field, node) to (event, field, draw). Beyond the table, its edge's values."""
    (row, across), (column, along) = _cell(tides, TIDES), _cell(ratio, RATIOS)
    corner = row * len(RATIOS) + column

    def line(start: Tensor) -> Tensor:
        index = start[:, None].expand(-1, table.shape[1], -1)
        return torch.lerp(table.gather(2, index), table[..., 1:].gather(2, index), along[:, None])

    return torch.lerp(line(corner), line(corner + len(RATIOS)), across[:, None])


def _cell(x: Tensor, nodes: Array) -> tuple[Tensor, Tensor]:
    """The cell that holds each point, or is nearest to it, and the share of the way through it."""
    position = ((x - float(nodes[0])) / float(nodes[1] - nodes[0])).clamp(0, len(nodes) - 1)
    cell = position.long().clamp(max=len(nodes) - 2)
    return cell, position - cell


def _hats(n_knots: int, n_nodes: int) -> Array:
    """Linear interpolation from knots to nodes, as a matrix."""
    apart = np.linspace(0, n_knots - 1, n_nodes) - np.arange(n_knots)[:, None]
    return np.maximum(1 - np.abs(apart), 0)
