"""Training examples, made in the binned domain and passed through inference's own code.

An example's targets are not the one true source but many draws from its posterior, found by
importance sampling with the fast likelihood. That teaches far more for each simulation, and it
leaves the simulator free to favour the sources that matter: the targets follow the prior anyway.
A batch of any size takes three calls into JAX, one pass through the flow, and four reads.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch

from ...core.compute.jax_setup import jax, jnp
from ...core.compute.kernels import Kernel, kept, kernel
from ...core.inference.intrinsic.binned import (
    N_BINS,
    N_COORDINATES,
    BinnedData,
    Realised,
    bin_starts,
    binned_weights,
    log_prior,
    realise,
)
from ...core.inference.intrinsic.coordinates import N_SHAPE, Ranges, intrinsic_at, ranges_near
from ...core.inference.intrinsic.proposals import DEFENSIVE
from ...core.inference.intrinsic.refine import Refined, refine
from ...core.inference.likelihood.reference import binned_near
from ...core.inference.sampling.weights import effective_sample_size, normalised, resample
from ...core.sources.parameters import Intrinsic
from ...core.units import Array, Numeric
from ...core.waveform import Waveform, waveform_named
from ..training.config import TrainingConfig
from ..training.noise_family import NoiseFamily
from .alignment import with_data
from .network import Flow, features_for, untrained_flow
from .table import RATIOS, TIDES

TARGETS_PER_EVENT = 32

_CPU_BATCH = 8
"""Its draws stay in a core's cache. Any other device takes a whole round at once."""
_FLOW_DRAWS, _BROAD_DRAWS = 208, 48
_SOFT_TIDES_SHARE = 0.35
_MOST_FRESH_NOISE = 0.4
"""Inference aligns the detectors anew after fitting the reference, which changes part of the
noise. This is the largest amplitude of that part in training."""


@dataclass(frozen=True, eq=False)
class Examples:
    features: torch.Tensor
    targets: torch.Tensor
    """Axes (event, target, coordinate)."""
    efficiency: Array
    """Of the flow's own draws for each event, under the fast likelihood."""


class Simulator:
    def __init__(self, config: TrainingConfig) -> None:
        self._config, self._waveform = config, waveform_named(config.waveform)
        self._noise = NoiseFamily(config.events)
        self._refine_each = _refiner(features_for(config.network))

    def untrained_flow(self) -> Flow:
        return untrained_flow(self._config.network)

    def examples(
        self, count: int, flow: Flow, rng: np.random.Generator, repeats: int = 1
    ) -> Examples:
        """About ``count``, on the flow's device.

        ``flow`` helps find the targets; ``repeats`` multiplies that effort.
        """
        on_cpu = next(flow.parameters()).device.type == "cpu"
        size = _CPU_BATCH if on_cpu else self._config.schedule.events_per_round
        batches = [self._batch(size, flow, rng, repeats) for _ in range(0, count, size)]
        return Examples(
            torch.cat([batch.features for batch in batches]),
            torch.cat([batch.targets for batch in batches]),
            np.concatenate([batch.efficiency for batch in batches]),
        )

    def chirp(self, rng: np.random.Generator) -> BinnedData:
        """One event, heterodyned against its true source."""
        return self._chirps(1, rng)[0]

    def _chirps(self, count: int, rng: np.random.Generator) -> list[BinnedData]:
        bands_hz, inverse_noise = np.stack([self._noise.draw(rng) for _ in range(count)], axis=1)
        sources, amplitudes = jax.device_get(
            _sources(self._waveform, *self._source_coordinates(count, rng), bands_hz)
        )
        low, high = self._config.events.snr
        snrs = low * (high / low) ** rng.beta(1.4, 1.9, count)
        noises, prior, chirps = _complex_normal(count, rng), self._config.prior, []
        for row, power in enumerate(inverse_noise * amplitudes**2):
            starts = bin_starts(bands_hz[row], power)
            centres_hz, weights = binned_weights(bands_hz[row], power, starts)
            data = snrs[row] * weights + np.sqrt(weights) * noises[row]
            source = Intrinsic(*(column[row] for column in sources))
            chirps.append(binned_near(source, centres_hz, weights, data, prior, self._waveform))
        return chirps

    def _source_coordinates(
        self, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Ranges]:
        """Like the prior, but richer in the light, weakly deformed stars that nature makes."""
        prior = self._config.prior
        three = prior.sample(3 * count, rng)["chirp_mass"].reshape(count, 3)
        masses = np.minimum.accumulate(three, axis=1)[np.arange(count), rng.integers(3, size=count)]
        shapes = rng.standard_normal((count, N_SHAPE))
        soft = rng.random(count) < _SOFT_TIDES_SHARE
        shapes[soft, 3] = rng.normal(-2.5, 0.6, soft.sum())
        return shapes, masses, _stacked([ranges_near(prior, mass, 0) for mass in masses])

    def _batch(self, size: int, flow: Flow, rng: np.random.Generator, repeats: int) -> Examples:
        fresh = rng.uniform(0, _MOST_FRESH_NOISE, size), _complex_normal(size, rng)
        events, seen = self._refine_each(_stacked(self._chirps(size, rng)), *fresh)
        device = next(flow.parameters()).device
        seen = torch.tensor(np.asarray(seen)).to(device)
        with torch.no_grad():
            embedded = flow.embed(seen)
            rounds = [self._weigh(events, embedded, flow, rng) for _ in range(repeats)]
        points, log_weights, own = (np.concatenate(x, axis=1) for x in zip(*rounds, strict=True))
        # Noise can put a weak event's whole posterior outside the prior.
        kept = np.flatnonzero(own.max(axis=1) > -np.inf)
        targets = np.empty((len(kept), TARGETS_PER_EVENT, N_COORDINATES), np.float32)
        for row, event in enumerate(kept):
            chosen = resample(normalised(log_weights[event]), TARGETS_PER_EVENT, rng)
            targets[row] = points[event, chosen]
        efficiency = np.array([effective_sample_size(own[i]) / own.shape[1] for i in kept])
        rows, wanted = (torch.tensor(each).to(device) for each in (kept, targets))
        return Examples(seen[rows], wanted, efficiency)

    def _weigh(
        self, events: Refined, embedded: Any, flow: Flow, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Flow and broad draws, their log weights, and those of the flow's draws on their own."""
        size = len(embedded.context)
        normal = rng.standard_normal((size, _FLOW_DRAWS, flow.n_normals))
        broad = DEFENSIVE.draw(size * _BROAD_DRAWS, rng)[0].reshape(size, _BROAD_DRAWS, -1)
        own, own_density = flow.draw(torch.tensor(normal).to(embedded.context), embedded)
        others = torch.tensor(broad).to(own)
        densities = torch.cat([own_density, flow.log_density(others, embedded)], dim=1)
        drawn = torch.cat([torch.cat([own, others], dim=1), densities[..., None]], dim=-1)
        points, log_flow = np.split(drawn.cpu().double().numpy(), [N_COORDINATES], axis=-1)
        log_flow = log_flow[..., 0]
        log_broad = DEFENSIVE.log_density(points.reshape(-1, N_COORDINATES)).reshape(size, -1)
        log_mixture = np.logaddexp(np.log(_FLOW_DRAWS) + log_flow, np.log(_BROAD_DRAWS) + log_broad)
        realised = jax.device_get(_realise_each(events, points))
        log_posterior = log_prior(self._config.prior, realised) + realised.log_likelihood
        own_weights = log_posterior[:, :_FLOW_DRAWS] - log_flow[:, :_FLOW_DRAWS]
        # Beyond the grids a flow has no density to raise; inference's broad draws cover that.
        learnable = _within(points[..., 4], TIDES) & _within(points[..., 1], RATIOS)
        return points, np.where(learnable, log_posterior - log_mixture, -np.inf), own_weights


def _within(values: Array, grid: Array) -> Array:
    return np.abs(values - grid.mean()) < np.ptp(grid) / 2 - 1e-3


def _complex_normal(count: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((count, 2 * N_BINS)).view(complex)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def _each(chunk: int, function: Callable[..., Any], *rows: Any) -> Any:
    """Over the first axis: in turn on a CPU, whose cache holds one event, and else all at once."""
    if chunk == 1:
        return jax.lax.map(lambda row: function(*row), rows)
    return jax.vmap(function)(*rows)


@jax.jit
def _sources(
    waveform: Waveform, shapes: Numeric, masses: Numeric, ranges: Ranges, bands_hz: Numeric
) -> tuple[Intrinsic, Numeric]:
    sources = jax.vmap(intrinsic_at)(shapes, masses, ranges)
    return sources, jax.vmap(waveform.aligned_amplitude)(sources, bands_hz)


@cache
def _refiner(features_of: Callable[[Refined], Numeric]) -> Kernel:
    def one(binned: BinnedData, share: Numeric, noise: Numeric) -> tuple[Refined, Numeric]:
        event = refine(binned)
        weights, data = event.binned.weights, event.binned.data
        signal = data.sum() * weights
        noise = jnp.sqrt(1 - share**2) * (data - signal) + share * jnp.sqrt(weights) * noise
        event = kept(with_data(event, signal + noise))
        return event, features_of(event)

    def refine_each(chunk: int, *rows: Any) -> tuple[Refined, Numeric]:
        return _each(chunk, one, *rows)

    return kernel(cpu_chunk=1)(refine_each)


@kernel(cpu_chunk=1)
def _realise_each(chunk: int, events: Refined, points: Array) -> Realised:
    return _each(chunk, lambda event, own: realise(event.binned, event.basis, own), events, points)
