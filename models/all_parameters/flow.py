"""The network: linear filters on each detector's strain, a residual embedding, a spline flow."""

import numpy as np
import torch
from torch import Tensor, nn
from zuko.flows import GeneralCouplingTransform
from zuko.transforms import MonotonicRQSTransform

from ...core.units import Array
from ..layers import Residual, log_normal, zeroed
from ..splines import coupled_density, coupled_draw
from ..training.config import TrainingConfig
from .bands import Bands
from .coordinates import N_COORDINATES, N_FITTED, indices_of

_LEVEL_BINS = 16
_CHUNK = 2048


class AllParameterFlow(nn.Module):
    """Points have axes (event, draw, coordinate), and only the coordinates in ``free``.

    The filters are of two kinds. ``basis`` is the paper's: principal components of the signals.
    ``templates`` are signals, whose outputs are multiplied between detectors so that the unknown
    phase drops out. A large network learns that; a small one has to be given it.
    """

    edges_hz: Tensor
    usual_levels: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(self, config: TrainingConfig, bands: Bands) -> None:
        super().__init__()
        settings, network = config.all_parameters, config.network
        assert settings is not None
        self.bands, self._masses = bands, config.prior.chirp_mass
        self.given = indices_of(settings.given)
        self.free = [index for index in range(N_COORDINATES) if index not in self.given]
        self.register_buffer("edges_hz", torch.tensor(bands.edges_hz))
        self.register_buffer("usual_levels", torch.tensor(bands.usual_levels))
        self.register_buffer("shift", torch.zeros(len(self.free)))
        self.register_buffer("scale", torch.ones(len(self.free)))

        n_detectors, n_bins = bands.usual_levels.shape
        self._sizes = [settings.basis_size, settings.templates]
        self.filters = nn.Parameter(torch.zeros(2, sum(self._sizes), n_bins))
        n_inputs = n_detectors * (2 * settings.basis_size + n_detectors * settings.templates)
        n_inputs += n_detectors * _LEVEL_BINS + 1 + len(self.given)
        width, n_context = network.embedding_width, network.context_width
        self.embedding = nn.Sequential(
            nn.Linear(n_inputs, width),
            *(Residual(width) for _ in range(network.embedding_blocks)),
            nn.LayerNorm(width),
        )
        self.to_context = nn.Linear(width, n_context)
        self.to_affine = zeroed(nn.Linear(width, 2 * len(self.free)))
        self.couplings = nn.ModuleList(
            _coupling(moved, config) for moved in _masks(len(self.free), settings.couplings)
        )

    @torch.no_grad()
    def start_from(self, points: Array, waves: Array) -> None:
        """``waves`` are whitened signals without noise, with axes (source, detector, bin)."""
        fitted = torch.tensor(points[:, :N_FITTED])
        self.shift[:N_FITTED], self.scale[:N_FITTED] = fitted.mean(dim=0), fitted.std(dim=0)
        units = waves[:, 0] / np.linalg.norm(waves[:, 0], axis=1, keepdims=True)
        n_basis, n_templates = self._sizes
        rows = units[:n_templates]
        if n_basis:
            components = np.linalg.svd(units.astype(np.complex64), full_matrices=False)[2]
            rows = np.vstack([np.resize(components, (n_basis, units.shape[1])), rows])
        # Stored with elements of order one, so that one learning rate suits all layers.
        self.filters.copy_(torch.tensor(np.stack([rows.real, -rows.imag]) * units.shape[1] ** 0.5))

    def packed(self, features: Array, centres: Array, points: Array) -> Tensor:
        """One row an event: `Bands.features`, its window's centre, and its given coordinates."""
        centres = np.interp(centres, self._masses, [-1, 1])
        columns = [features.reshape(len(features), -1), centres[:, None], points[:, self.given]]
        return torch.from_numpy(np.concatenate(columns, axis=1, dtype=np.float32))

    def embed(self, packed: Tensor) -> Tensor:
        strain, conditions = packed.to(self.shift).tensor_split([-1 - len(self.given)], dim=1)
        real, imaginary, levels = strain.unflatten(1, (3, *self.usual_levels.shape)).unbind(1)
        a, b = self.filters / self.filters.shape[-1] ** 0.5
        both = (
            torch.cat([real, imaginary], -1)
            @ torch.cat([torch.cat([a, -b], 1), torch.cat([b, a], 1)]).T
        )
        (basis_re, re), (basis_im, im) = (part.split(self._sizes, -1) for part in both.chunk(2, -1))
        # Above the diagonal the real parts of the detectors' products, below it the imaginary.
        crossed = (re + im)[:, :, None] * re[:, None] + (im - re)[:, :, None] * im[:, None]
        power = (re.square() + im.square()).sum(dim=1)[:, None, None]
        parts = (
            basis_re / 2,
            basis_im / 2,
            crossed * (0.25 * torch.rsqrt(power + 16)),
            nn.functional.adaptive_avg_pool1d(levels, _LEVEL_BINS) * 2 - 2,
            conditions,
        )
        return self.embedding(torch.cat([part.flatten(1) for part in parts], dim=1))

    def log_density(self, points: Tensor, embedded: Tensor) -> Tensor:
        context, shift, log_scale = self._given(embedded, points.shape[1])
        x, total = (points - shift) / log_scale.exp(), -log_scale.sum(dim=-1)
        return total + coupled_density(self.couplings, x, context)

    def draw(self, normal: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """Turn unit normals into points, and give their log density."""
        context, shift, log_scale = self._given(embedded, normal.shape[1])
        x, log_density = coupled_draw(self.couplings, normal, context)
        return shift + x * log_scale.exp(), log_density - log_scale.sum(dim=-1)

    @torch.inference_mode()
    def sample(self, packed: Tensor, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """All coordinates, and their log density if the given ones are drawn from the prior."""
        points = np.empty((len(packed), count, N_COORDINATES))
        given = packed[:, None, packed.shape[1] - len(self.given) :]
        normal = torch.tensor(rng.standard_normal((len(packed), count, len(self.free))))
        embedded = self.embed(packed)
        drawn = [self.draw(part.to(embedded), embedded) for part in normal.split(_CHUNK, dim=1)]
        free, log_density = (torch.cat(each, dim=1).cpu() for each in zip(*drawn, strict=True))
        points[..., self.free], points[..., self.given] = free.numpy(), given.numpy()
        return points, (log_density + log_normal(given)).double().numpy()

    def _given(self, embedded: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        shift, log_scale = (0.3 * self.to_affine(embedded))[:, None].chunk(2, dim=-1)
        context = self.to_context(embedded)[:, None].expand(-1, count, -1)
        log_scale = 6 * torch.tanh(log_scale / 6) + self.scale.log()
        return context, self.shift + self.scale * shift, log_scale


def _masks(n_free: int, count: int) -> list[Tensor]:
    """Which coordinates each layer moves, in the order of drawing: halves, then the rest."""
    rng, masks = np.random.default_rng(0), list[Tensor]()
    while len(masks) < count:
        moved = torch.tensor(rng.permutation(n_free) < n_free // 2)
        masks += [moved, ~moved]
    return masks[:count]


def _coupling(moved: Tensor, config: TrainingConfig) -> GeneralCouplingTransform:
    assert config.all_parameters is not None
    bins, width = config.network.spline_bins, config.network.flow_width
    coupling = GeneralCouplingTransform(
        len(moved),
        config.network.context_width,
        mask=~moved,
        univariate=MonotonicRQSTransform,
        shapes=[(bins,), (bins,), (bins - 1,)],
        hidden_features=[width],
    )
    blocks = (Residual(width) for _ in range(config.all_parameters.coupling_blocks))
    coupling.hyper = nn.Sequential(
        coupling.hyper[0], *blocks, nn.SiLU(), zeroed(coupling.hyper[-1])
    )
    return coupling
