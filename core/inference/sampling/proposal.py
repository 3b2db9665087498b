"""What importance sampling needs of a proposal. ``tests/inference/test_proposals.py`` checks it.

A proposal may be as rough as it likes: the weights correct it, so a poor one makes inference slow
and not wrong. It must only state its own density exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ...sources.classes import SourceClass
from ...sources.parameters import Guess
from ...units import Array
from ..likelihood.calibration import gain_weights
from ..likelihood.heterodyne import FrequencyData, Heterodyned
from ..likelihood.reference import Reference
from ..likelihood.relative_binning import RelativeBinning
from ..result import InferenceSettings, ProposalName, Request, SkyMap
from .weights import effective_sample_size


@dataclass(frozen=True, eq=False)
class Problem:
    """One event and one source class: all that a proposal is made from."""

    data: FrequencyData
    reference: Reference
    full: Heterodyned
    binning: RelativeBinning
    source_class: SourceClass
    request: Request
    settings: InferenceSettings
    adapt: bool
    """If not, a first proposal is kept however poor it is, which is for measuring it."""
    rng: np.random.Generator

    @property
    def leads(self) -> bool:
        """Whether the reference was fitted in this class."""
        return self.source_class == self.reference.source_class

    @cached_property
    def snr(self) -> Array:
        """Of the reference, in each detector of ``full``."""
        return np.array([self.reference.snr.get(name, 0.0) for name in self.full.detectors])

    @cached_property
    def gain_weights(self) -> Array:
        return gain_weights(self.binning, self.data.calibration, self.snr)


class Proposed(NamedTuple):
    """Sources to be weighed. Those outside the prior are counted, but not kept."""

    count_drawn: int
    samples: dict[str, Array]
    """The 17 parameters but the phase. The distance may be left out too."""
    log_prior_over_proposal: Array
    """For a prior of one merger a second."""
    points: Array
    """In the proposal's own coordinates, for `Proposal.refit`."""
    families: Array | None = None
    """Equal numbers mark draws that are not independent. One of each is kept, with their weight."""


@dataclass(frozen=True, eq=False)
class Draws:
    """`Proposed` sources once they are weighed."""

    count: int
    samples: dict[str, Array]
    """The 17 parameters, ``log_likelihood``, and any calibration nodes."""
    log_weights: Array
    points: Array
    snr: Array
    """Complex, with axes (sample, detector)."""

    @cached_property
    def effective_sample_size(self) -> float:
        return effective_sample_size(self.log_weights)

    @cached_property
    def log_evidence(self) -> float:
        peak = self.log_weights.max(initial=-np.inf)
        if not np.isfinite(peak):
            return float(peak)
        return float(peak + np.log(np.exp(self.log_weights - peak).sum() / self.count))

    @staticmethod
    def joined(parts: Sequence["Draws"]) -> "Draws":
        names = parts[0].samples
        arrays = ("log_weights", "points", "snr")
        return Draws(
            sum(part.count for part in parts),
            {name: np.concatenate([part.samples[name] for part in parts]) for name in names},
            *(np.concatenate([getattr(part, name) for part in parts]) for name in arrays),
        )


class Proposal(Protocol):
    """Counts are multiples of ``SAMPLES_PER_CHUNK``."""

    @property
    def name(self) -> ProposalName: ...

    def start(self, count: int, deadline: float) -> Proposed:
        """Get ready, hurrying after that ``time.perf_counter``, and draw about ``count``."""

    def draw(self, count: int) -> Proposed: ...

    def objection(self, first: Draws) -> str | None:
        """Why these first draws show that another proposal should take over, if they do."""

    def refit(self, draws: Draws) -> bool:
        """Learn from draws of which few were effective. False if nothing has changed."""

    def sky_map(self, draws: Draws) -> SkyMap: ...


class Declined(NamedTuple):
    reason: str | None = None
    """For the user, if there is something to tell."""


Proposer = Callable[[Problem], Proposal | Declined]


class Network(Protocol):
    """A trained model, of any kind."""

    def propose(self, problem: Problem) -> Proposal | Declined: ...

    def sweep(
        self, data: FrequencyData, times_gps: tuple[float, float], masses: tuple[float, float]
    ) -> list[Guess]:
        """Where it finds a chirp within the ranges; nothing if it cannot look."""
