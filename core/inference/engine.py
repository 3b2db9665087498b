"""One posterior from a snapshot: choose a proposal, adapt it if it is poor, draw until done."""

import time
from dataclasses import dataclass, field

import numpy as np

from ..priors import Prior, intrinsic_of
from ..snapshot import Snapshot
from ..units import Array
from .heterodyne import FrequencyData
from .intrinsic.proposals import DEFENSIVE, UNINFORMED, Mixture, Network, Proposal, fit_mixture
from .intrinsic.refine import Refined
from .likelihood import SAMPLES_PER_CHUNK
from .reference import find_reference
from .rehearsal import rehearsal
from .result import InferenceSettings, Posterior, ProposalName, Request
from .sampler import Draws, EventSampler, IntrinsicDraws
from .summary import describe, is_weak, shortfalls
from .weights import effective_count

_PILOT = 4096
_MAX_BATCH = 16384
_DEFENSIVE_SHARE = 0.03
_POOR_ROUGH_EFFICIENCY = 0.25
_POOR_EFFICIENCY = 0.12
_USABLE_PILOT = 200
_MAX_ROUGH_REFITS = 12
_MAX_REFITS = 3
_WEAK_LIMIT = 8 * _PILOT
"""Draws spent on a peak no higher than noise makes. More would not make its result sound."""


@dataclass
class _Attempt:
    """The proposal in use, and what it has cost and yielded."""

    proposal: Proposal
    name: ProposalName
    abandoned: list[Draws] = field(default_factory=list)
    """Weighed under earlier proposals."""

    @property
    def discarded(self) -> int:
        return sum(draws.count for draws in self.abandoned)

    def refit(self, points: Array, log_weights: Array, rng: np.random.Generator) -> None:
        self.proposal = _defended(fit_mixture(points, log_weights, rng))
        self.name = "adapted" if self.name == "adapted" else "network+adapted"


class Engine:
    """Importance sampling of all 17 parameters. Reusable across events; not thread-safe.

    With ``adapt`` off the first proposal is kept however poor it is, which is for measuring it.
    """

    def __init__(
        self,
        prior: Prior,
        settings: InferenceSettings,
        network: Network | None = None,
        adapt: bool = True,
    ) -> None:
        self.prior, self.settings = prior, settings
        self._network, self._adapt = network, adapt

    def warm_up(self, n_detectors: int = 3) -> None:
        """Compile everything by analysing a made-up event, so that the first real one is quick."""
        settings = InferenceSettings(effective_samples=1, max_samples=SAMPLES_PER_CHUNK)
        for count in {3, max(3, n_detectors)}:
            snapshot, guess = rehearsal(self.prior, count)
            Engine(self.prior, settings, self._network, adapt=False).infer(
                snapshot, Request((guess,))
            )

    def infer(self, snapshot: Snapshot, request: Request) -> Posterior:
        """Raises `NoUsableData` if the snapshot holds too little of the guessed chirp."""
        started = time.perf_counter()
        deadline = started + (np.inf if request.time_budget_s is None else request.time_budget_s)
        rng = np.random.default_rng(request.seed)
        data = FrequencyData(snapshot)
        reference = find_reference(data, request.guesses, self.prior)
        full = data.heterodyne(reference.guess)
        sampler = EventSampler(full, reference, self.prior, self.settings, request, rng)

        # The network knows the posterior only under the free prior on the tides.
        network = self._network if request.tides is None else None
        attempt, objection = _first_attempt(network, reference.event)
        pilot = self._pilot(sampler, attempt, deadline, rng)
        draws = self._draw(sampler, attempt, pilot, deadline, rng)

        drawn = time.perf_counter()
        sky_map = sampler.sky_map(draws)
        mapped = time.perf_counter()
        notes = [objection] if objection else []
        return describe(
            draws,
            full,
            sky_map,
            data_end_gps=snapshot.end_gps,
            n_samples=draws.count + attempt.discarded,
            proposal=attempt.name,
            warnings=(*notes, *shortfalls(draws, self.prior, self.settings)),
            inference_seconds=drawn - started,
            sky_map_seconds=mapped - drawn,
        )

    def _pilot(
        self, sampler: EventSampler, attempt: _Attempt, deadline: float, rng: np.random.Generator
    ) -> IntrinsicDraws:
        """The first draws worth weighing. The fast likelihood spots a poor proposal cheaply."""
        count = min(_PILOT, _whole_chunks(self.settings.max_samples))
        pilot = sampler.draw_intrinsic(attempt.proposal, count)
        for _ in range(_MAX_ROUGH_REFITS if self._adapt else 0):
            effective = effective_count(pilot.rough_log_weights)
            in_a_hurry = time.perf_counter() > deadline and effective > _USABLE_PILOT
            if effective > _POOR_ROUGH_EFFICIENCY * count or in_a_hurry:
                break
            attempt.refit(pilot.points, pilot.rough_log_weights, rng)
            pilot = sampler.draw_intrinsic(attempt.proposal, count)
        realised = pilot.realised
        sampler.aim(realised.intrinsic, realised.time_shift_s, pilot.rough_log_weights)
        return pilot

    def _draw(
        self,
        sampler: EventSampler,
        attempt: _Attempt,
        pilot: IntrinsicDraws,
        deadline: float,
        rng: np.random.Generator,
    ) -> Draws:
        wanted = self.settings.effective_samples
        refits_left = _MAX_REFITS if self._adapt else 0
        draws = sampler.weigh(pilot)
        while (effective := effective_count(draws.log_weights)) < wanted:
            limit = min(self.settings.max_samples, _WEAK_LIMIT if is_weak(draws) else np.inf)
            allowed = limit - attempt.discarded - draws.count
            if allowed <= 0 or time.perf_counter() > deadline:
                break
            efficiency = effective / draws.count
            if efficiency < _POOR_EFFICIENCY and refits_left and allowed > draws.count:
                refits_left -= 1
                attempt.refit(draws.points, draws.log_weights, rng)
                sampler.aim(intrinsic_of(draws.samples), draws.time_shift_s, draws.log_weights)
                attempt.abandoned.append(draws)
                draws = sampler.weigh(sampler.draw_intrinsic(attempt.proposal, _PILOT))
                continue
            count = _whole_chunks(
                min(1.03 * (wanted - effective) / efficiency, _MAX_BATCH, allowed)
            )
            more = sampler.weigh(sampler.draw_intrinsic(attempt.proposal, count))
            draws = Draws.joined([draws, more])
        # Cut short just after a refit, the earlier draws may still be the better ones.
        attempt.abandoned.append(draws)
        attempt.abandoned.sort(key=lambda each: effective_count(each.log_weights))
        return attempt.abandoned.pop()


def _first_attempt(network: Network | None, event: Refined) -> tuple[_Attempt, str | None]:
    objection = network.objection(event) if network else None
    if network is None or objection:
        return _Attempt(_defended(UNINFORMED), "adapted"), objection
    return _Attempt(_defended(network.proposal(event)), "network"), None


def _defended(proposal: Proposal) -> Proposal:
    return Mixture([proposal, DEFENSIVE], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])


def _whole_chunks(count: float) -> int:
    return SAMPLES_PER_CHUNK * int(np.ceil(count / SAMPLES_PER_CHUNK))
