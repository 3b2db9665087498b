"""Spline couplings. Densities, and so training, use zuko's own splines.

zuko keeps a spline's few bins on the last axis, where a CPU cannot vectorise, and its inverse runs
each layer's network twice. Here the draws lie along the last axis.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .layers import log_normal

_BOUND = 5.0
_LOG_SLOPE_LIMIT = -math.log(1e-3)
"""These two are the defaults of zuko's ``MonotonicRQSTransform``."""


def coupled_draw(couplings: nn.ModuleList, x: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
    """Pass unit normals through the couplings, and give the log density of what comes out."""
    shape, total = x.shape, log_normal(x).flatten()
    context = context.expand(*shape[:-1], -1).flatten(0, -2)
    columns = x.flatten(0, -2).T.contiguous()
    for coupling in couplings:
        (fixed, moving), hyper = _split(coupling), coupling.get_submodule("hyper")
        moved = columns[moving]
        parameters = hyper(torch.cat([columns[fixed].T, context], dim=1)).T.contiguous()
        columns[moving], log_slope = _invert(parameters.unflatten(0, (len(moved), -1)), moved)
        total = total + log_slope.sum(dim=0)
    return columns.T.reshape(shape), total.reshape(shape[:-1])


def coupled_density(couplings: nn.ModuleList, x: Tensor, context: Tensor) -> Tensor:
    """The log density that `coupled_draw` gives these points."""
    total = x.new_zeros(x.shape[:-1])
    coupling: Any
    for coupling in reversed(couplings):
        fixed, moving = _split(coupling)
        moved, log_jacobian = coupling.meta(context, x[..., fixed]).call_and_ladj(x[..., moving])
        x, total = x.index_copy(-1, moving, moved), total + log_jacobian
    return total + log_normal(x)


def _split(coupling: Any) -> tuple[Tensor, ...]:
    """Indices of its fixed and moved coordinates. Its mask would make the host wait for a GPU."""
    mask, moved = coupling.mask, coupling.hyper[-1].out_features // coupling.total
    return torch.argsort(mask.int(), descending=True, stable=True).split([len(mask) - moved, moved])


def _invert(parameters: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Where a rational-quadratic spline (arXiv:1906.04032) equals ``y``, and its log slope there.

    ``parameters`` has axes (coordinate, widths then heights then inner slopes, draw).
    """
    n_bins = (parameters.shape[1] + 1) // 3
    sizes = _softly_within(parameters[:, : 2 * n_bins], _LOG_SLOPE_LIMIT / 2).exp_()
    sizes = sizes.unflatten(1, (2, n_bins))
    sizes *= 2 * _BOUND / sizes.sum(dim=2, keepdim=True)
    starts = sizes.new_ones(n_bins, n_bins).tril_(-1) @ sizes - _BOUND
    inside = y.abs() < _BOUND
    index = (starts[:, 1, 1:] < y[:, None]).sum(dim=1, keepdim=True)
    both = index[:, None].expand(-1, 2, -1, -1)
    width, height = sizes.gather(2, both)[:, :, 0].unbind(1)
    left, bottom = starts.gather(2, both)[:, :, 0].unbind(1)
    at_knots = nn.functional.pad(parameters[:, 2 * n_bins :], (0, 0, 1, 1))
    ends = at_knots.gather(1, torch.cat([index, index + 1], dim=1))
    first, last = _softly_within(ends, _LOG_SLOPE_LIMIT).exp_().unbind(1)

    mean, risen = height / width, ((y - bottom) / height).clamp_(0, 1)
    bend = first + last - 2 * mean
    linear = first - risen * bend
    root = (linear**2 + 4 * (mean - linear) * mean * risen).clamp_(min=0).sqrt_()
    along = 2 * mean * risen / (linear + root)
    middle = along * (1 - along)
    slope = first * (1 - along) ** 2 + 2 * mean * middle + last * along**2
    slope *= (mean / (mean + bend * middle)) ** 2
    return torch.where(inside, left + width * along, y), torch.where(inside, slope.log(), 0)


def _softly_within(values: Tensor, limit: float) -> Tensor:
    return values / values.abs().div_(limit).add_(1)
