"""The default proposal: a chirp first, then the direction and time that its SNR series allow.

``q(source) = q(masses, aligned spins, tides) * prior(in-plane spins) * q(extrinsic | chirp)``. The
first factor is a network's, or a mixture fitted to the event. The constants were tuned on the
``efficiency`` study.
"""

import time
from dataclasses import dataclass

import numpy as np

from ...compute.jax_setup import jax
from ...sources.parameters import Intrinsic
from ...sources.priors import intrinsic_of, with_precession
from ...units import Array
from ..extrinsic.proposal import DirectionProposal
from ..extrinsic.series import SeriesMaker
from ..intrinsic.binned import Realised, log_prior, realise_all, rough_tides
from ..intrinsic.proposals import DEFENSIVE, UNINFORMED
from ..result import ProposalName, SkyMap
from ..skymap.sky import point_map
from .mixtures import Density, Mixture, fit_mixture
from .proposal import Draws, Problem, Proposed
from .weights import effective_sample_size, normalised

_TIDAL_HZ = 200.0
"""Above it the detectors' relative timing depends on the chirp."""
_DEFENSIVE_SHARE = 0.03
"""Of the draws, from a density wider than any posterior."""
_POOR_ROUGH_EFFICIENCY, _MAX_ROUGH_REFITS = 0.25, 12
"""Under the fast likelihood: below that the mixture is fitted again, so many times at most."""
_USABLE_PILOT = 200
"""The effective sample size that will do once time has run out."""
_MAX_REFITS = 3
"""Under the full likelihood."""


@dataclass(frozen=True, eq=False)
class _Chirps:
    points: Array
    realised: Realised
    log_prior_over_proposal: Array

    @property
    def rough_log_weights(self) -> Array:
        """By the fast, non-precessing likelihood."""
        return self.log_prior_over_proposal + self.realised.log_likelihood


class ChirpFirstProposal:
    """``density`` is a network's; without one it starts from the prior.

    The points of its draws are the intrinsic coordinates, then the chirp's time shift.
    """

    def __init__(self, problem: Problem, density: Density | None = None) -> None:
        self._problem, self._prior, self._rng = problem, problem.source_class.prior, problem.rng
        self._event, self._request = problem.reference.event, problem.request
        self._proposal = _defended(density or UNINFORMED)
        self.name: ProposalName = "network" if density else "adapted"
        self._refits_left = _MAX_REFITS if problem.adapt else 0
        self._series_maker = _series_maker(problem)

    def start(self, count: int, deadline: float) -> Proposed:
        """The fast likelihood spots a poor proposal before any draw is weighed in full."""
        pilot = self._chirps(count)
        for _ in range(_MAX_ROUGH_REFITS if self._refits_left else 0):
            effective = effective_sample_size(pilot.rough_log_weights)
            in_a_hurry = time.perf_counter() > deadline and effective > _USABLE_PILOT
            if effective > _POOR_ROUGH_EFFICIENCY * count or in_a_hurry:
                break
            self._fit(pilot.points, pilot.rough_log_weights)
            pilot = self._chirps(count)
        self._aim(pilot.realised, pilot.rough_log_weights)
        return self._completed(pilot)

    def draw(self, count: int) -> Proposed:
        return self._completed(self._chirps(count))

    def objection(self, first: Draws) -> None:
        """It refits instead."""

    def refit(self, draws: Draws) -> bool:
        if not self._refits_left:
            return False
        self._refits_left -= 1
        self._fit(draws.points[:, :-1], draws.log_weights)
        self._aim(self._realised(draws.points[:, :-1]), draws.log_weights)
        return True

    def sky_map(self, draws: Draws) -> SkyMap:
        weights = normalised(draws.log_weights)
        if self._request.sky is not None:
            return point_map(self._request.sky, draws.samples["luminosity_distance"], weights)
        return self._direction.sky_map(
            intrinsic_of(draws.samples),
            draws.points[:, -1],
            weights,
            self._problem.settings.comoving_volume,
        )

    def _fit(self, points: Array, log_weights: Array) -> None:
        self._proposal = _defended(fit_mixture(points, log_weights, self._rng))
        self.name = "adapted" if self.name == "adapted" else "network+adapted"

    def _chirps(self, count: int) -> _Chirps:
        points, log_proposal = self._proposal.draw(count, self._rng)
        realised = self._realised(points)
        return _Chirps(points, realised, log_prior(self._prior, realised) - log_proposal)

    def _realised(self, points: Array) -> Realised:
        binned, basis = self._event.binned, self._event.basis
        return realise_all(binned, basis, points, rough_tides(binned, points[:, 1], self._request))

    def _aim(self, chirps: Realised, log_weights: Array) -> None:
        """Compute the extrinsic proposal from weighted chirps."""
        self._direction = DirectionProposal(
            self._series_maker,
            (chirps.intrinsic, chirps.time_shift_s, log_weights),
            chirps.signature if timing_depends_on_chirp(self._problem) else None,
            self._prior.distance_mpc,
            self._request.sky,
            self._rng,
        )

    def _completed(self, chirps: _Chirps) -> Proposed:
        inside = chirps.log_prior_over_proposal > -np.inf
        realised = jax.tree.map(lambda leaf: leaf[..., inside], chirps.realised)
        uniforms = self._rng.random((4, int(inside.sum())))
        samples = with_precession(realised.intrinsic, uniforms, self._prior)
        direction, log_weights = self._direction.draw(realised.time_shift_s, realised.signature)
        log_weights += chirps.log_prior_over_proposal[inside]
        points = np.column_stack([chirps.points[inside], realised.time_shift_s])
        return Proposed(len(inside), samples | direction, log_weights, points)


def timing_depends_on_chirp(problem: Problem) -> bool:
    return len(problem.full.detectors) > 1 and problem.full.frequencies_hz[-1] > _TIDAL_HZ


def aligned_views(problem: Problem, count: int) -> dict[str, Array]:
    """Directions, orientations and times from about their posterior, given the reference chirp."""
    chirps = Intrinsic(*(np.full(count, value) for value in problem.reference.guess.intrinsic))
    zeros, known = np.zeros(count), (problem.source_class.prior.distance_mpc, problem.request.sky)
    maker = _series_maker(problem)
    direction = DirectionProposal(maker, (chirps, zeros, zeros), None, *known, problem.rng)
    return direction.draw(zeros)[0]


def _series_maker(problem: Problem) -> SeriesMaker:
    known = problem.reference.timing_error_s, problem.gain_weights
    return SeriesMaker(problem.binning, problem.full.waveform, *known)


def _defended(proposal: Density) -> Density:
    return Mixture([proposal, DEFENSIVE], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])
