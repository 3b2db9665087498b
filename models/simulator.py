"""Training examples, made in the binned domain and passed through inference's own code.

An example's targets are not the one true source but many draws from its posterior, found by
importance sampling with the fast likelihood. That teaches far more for each simulation, and it
leaves the simulator free to favour the sources that matter: the targets follow the prior anyway.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ..core.inference.intrinsic.chirp import (
    N_BINS,
    N_COORDINATES,
    Chirp,
    bin_starts,
    binned_weights,
    log_prior,
    realise,
)
from ..core.inference.intrinsic.coordinates import N_SHAPE, intrinsic_at, ranges_near
from ..core.inference.intrinsic.proposals import DEFENSIVE
from ..core.inference.intrinsic.refine import Refined, refine
from ..core.inference.reference import chirp_near
from ..core.inference.weights import effective_count, normalised, resample
from ..core.jax_setup import jax
from ..core.parameters import Intrinsic
from ..core.units import Array
from ..core.waveform import aligned_amplitude
from .config import TrainingConfig
from .features import features
from .flow import PosteriorFlow
from .noise_family import NoiseFamily

TARGETS_PER_EVENT = 32

_FLOW_DRAWS, _BROAD_DRAWS = 192, 64
_SOFT_TIDES_SHARE = 0.45
_intrinsic_at = jax.jit(intrinsic_at)


@dataclass(frozen=True, eq=False)
class Examples:
    features: torch.Tensor
    targets: torch.Tensor
    """Axes (event, target, coordinate)."""
    efficiency: Array
    """Of the flow's own draws for each event, under the fast likelihood."""


class Simulator:
    def __init__(self, config: TrainingConfig) -> None:
        self._config = config
        self._noise = NoiseFamily(config.events)

    def examples(
        self, count: int, flow: PosteriorFlow, rng: np.random.Generator, repeats: int = 1
    ) -> Examples:
        """``flow`` helps to find the targets; ``repeats`` multiplies the draws spent on them."""
        events = [jax.device_get(refine(self.chirp(rng))) for _ in range(count)]
        seen = torch.tensor(np.stack([features(event) for event in events]))
        proposed = [self._propose(seen, flow, rng) for _ in range(repeats)]
        points, log_flow, log_mixture = (
            np.stack(each, axis=1) for each in zip(*proposed, strict=True)
        )

        kept, targets, efficiency = [], [], []
        for index, event in enumerate(events):
            log_posterior = np.stack([self._log_posterior(event, part) for part in points[index]])
            own = (log_posterior - log_flow[index])[:, :_FLOW_DRAWS].ravel()
            # Noise can put a weak event's whole posterior outside the prior.
            if not own.max() > -np.inf:
                continue
            weights = normalised((log_posterior - log_mixture[index]).ravel())
            rows = resample(weights, TARGETS_PER_EVENT, rng)
            kept.append(index)
            targets.append(points[index].reshape(-1, N_COORDINATES)[rows])
            efficiency.append(effective_count(own) / len(own))
        return Examples(seen[kept], torch.tensor(np.float32(targets)), np.array(efficiency))

    def chirp(self, rng: np.random.Generator) -> Chirp:
        """One event, heterodyned against its true source."""
        source = self._source(rng)
        frequencies_hz, inverse_noise = self._noise.draw(rng)
        power = inverse_noise * np.asarray(aligned_amplitude(source, frequencies_hz)) ** 2
        centres_hz, weights = binned_weights(
            frequencies_hz, power, bin_starts(frequencies_hz, power)
        )
        low, high = self._config.events.snr
        snr = low * (high / low) ** rng.beta(1.4, 1.9)
        noise = rng.standard_normal(N_BINS) + 1j * rng.standard_normal(N_BINS)
        data = snr * weights + np.sqrt(weights) * noise
        return chirp_near(source, centres_hz, weights, data, self._config.prior)

    def _source(self, rng: np.random.Generator) -> Intrinsic:
        """Like the prior, but richer in the light, weakly deformed stars that nature makes."""
        prior = self._config.prior
        chirp_mass = np.float64(prior.sample(3, rng)["chirp_mass"][: rng.integers(1, 4)].min())
        shape = rng.standard_normal(N_SHAPE)
        if rng.random() < _SOFT_TIDES_SHARE:
            shape[3] = rng.normal(-2.5, 0.6)
        return jax.device_get(_intrinsic_at(shape, chirp_mass, ranges_near(prior, chirp_mass, 0.0)))

    @torch.no_grad()
    def _propose(
        self, seen: torch.Tensor, flow: PosteriorFlow, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Points for each event, their density under the flow, and under flow plus broad draws."""
        embedded = flow.embedding(seen.to(flow.scales))[:, None]
        normal = torch.tensor(rng.standard_normal((len(seen), _FLOW_DRAWS, N_COORDINATES)))
        broad = torch.tensor(DEFENSIVE.draw(len(seen) * _BROAD_DRAWS, rng)[0])
        broad = broad.reshape(len(seen), _BROAD_DRAWS, -1)
        rows = []
        for chunk in zip(
            *(x.to(embedded).split(8) for x in (embedded, normal, broad)), strict=True
        ):
            own, own_density = flow.draw(chunk[1], chunk[0])
            density = torch.cat([own_density, flow.log_density(chunk[2], chunk[0])], dim=1)
            rows.append(torch.cat([torch.cat([own, chunk[2]], dim=1), density[..., None]], dim=-1))
        table = torch.cat(rows).cpu().double().numpy()
        points, log_flow = table[..., :-1], table[..., -1]
        log_mixture = np.logaddexp(
            np.log(_FLOW_DRAWS) + log_flow, np.log(_BROAD_DRAWS) + DEFENSIVE.log_density(points)
        )
        return points, log_flow, log_mixture

    def _log_posterior(self, event: Refined, points: Array) -> Array:
        realised = jax.device_get(realise(event.chirp, event.basis, points))
        return log_prior(self._config.prior, realised) + realised.log_likelihood
