"""A trained flow as inference uses it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch

from ...core.compute.kernels import Kernel, kernel
from ...core.inference.intrinsic.coordinates import ranges_near
from ...core.inference.intrinsic.refine import Refined
from ...core.inference.likelihood.heterodyne import FrequencyData
from ...core.inference.sampling.chirp_first import ChirpFirstProposal, timing_depends_on_chirp
from ...core.inference.sampling.proposal import Declined, Problem, Proposal
from ...core.sources.parameters import Guess
from ...core.units import Array, Numeric
from ..training.config import NetworkSettings, TrainingConfig
from .alignment import realigned
from .features import features, table_features
from .flow import PosteriorFlow
from .table_flow import TableFlow

Flow = PosteriorFlow | TableFlow

_CPU_CHUNK = 2048
"""Draws that stay in a core's cache. Any other device takes all at once."""


def untrained_flow(settings: NetworkSettings) -> Flow:
    return (TableFlow if settings.corrects == "table" else PosteriorFlow)(settings)


def features_for(settings: NetworkSettings) -> Callable[[Refined], Numeric]:
    """To be traced."""
    return table_features if settings.corrects == "table" else features


@cache
def _feature_kernel(features_of: Callable[[Refined], Numeric]) -> Kernel:
    def network_features(_: int, event: Refined) -> Numeric:
        return features_of(event)

    return kernel()(network_features)


@dataclass(frozen=True, eq=False)
class TrainedNetwork:
    flow: Flow
    config: TrainingConfig

    def propose(self, problem: Problem) -> Proposal | Declined:
        if problem.request.tides is not None:  # it knows only the free prior on the tides
            return Declined()
        if objection := self.objection(problem.reference.event):
            return Declined(objection)
        density = self.density(problem.reference.event)
        if timing_depends_on_chirp(problem):
            event = realigned(problem, density)
            problem = replace(problem, reference=replace(problem.reference, event=event))
            density = self.density(event)
        return ChirpFirstProposal(problem, density)

    def sweep(
        self, data: FrequencyData, times_gps: tuple[float, float], masses: tuple[float, float]
    ) -> list[Guess]:
        """It needs a reference chirp, and so leaves the search to the scan."""
        return []

    def objection(self, event: Refined) -> str | None:
        """Why this event lies outside what the network was trained on, if it does."""
        binned, events, prior = event.binned, self.config.events, self.config.prior
        trained = ranges_near(prior, prior.chirp_mass[0], 0.0)
        for name in ("max_spin", "max_spin_2", "max_lambda_1", "max_lambda_2"):
            if getattr(binned.ranges, name) != getattr(trained, name):
                return f"the network was trained for prior.{name} = {getattr(trained, name):g}"
        # Bin centres lie a little inside the band, and a reference a little outside the prior.
        for name, value, (low, high), slack in (
            ("chirp mass", binned.reference.chirp_mass, prior.chirp_mass, 1.02),
            ("SNR", event.basis.snr, events.snr, 1.0),
            ("lowest frequency", binned.frequencies_hz[0], events.f_min_hz, 1.05),
            ("highest frequency", binned.frequencies_hz[-1], events.f_max_hz, 1.05),
        ):
            if not low / slack <= value <= high * slack:
                return f"{name} {value:.4g} is outside the network's range of {low:g} to {high:g}"
        return None

    @torch.inference_mode()
    def density(self, event: Refined) -> "FlowDensity":
        seen = torch.tensor(np.asarray(_feature_kernel(features_for(self.config.network))(event)))
        return FlowDensity(self.flow, self.flow.embed(seen[None]))


@dataclass(frozen=True, eq=False)
class FlowDensity:
    flow: Flow
    embedded: Any

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        def with_density(normal: torch.Tensor) -> torch.Tensor:
            points, log_density = self.flow.draw(normal, self.embedded)
            return torch.cat([points, log_density[..., None]], dim=-1)

        drawn = self._in_chunks(with_density, rng.standard_normal((count, self.flow.n_normals)))
        return drawn[:, :-1], drawn[:, -1]

    def log_density(self, points: Array) -> Array:
        return self._in_chunks(lambda x: self.flow.log_density(x, self.embedded), points)

    @torch.inference_mode()
    def _in_chunks(self, function: Callable[[torch.Tensor], torch.Tensor], rows: Array) -> Array:
        moved = torch.tensor(rows).to(self.embedded.context)
        chunks = moved.split(_CPU_CHUNK) if moved.device.type == "cpu" else [moved]
        return torch.cat([function(chunk[None])[0] for chunk in chunks]).cpu().double().numpy()
