"""The proposal under precession: one adapted mixture for the binary, and another for its view.

Binaries and views are drawn independently, in blocks, and every pair in a block is scored. A row's
sum is then the binary's likelihood with the view marginalised, and a column's the reverse, so each
mixture is fitted in its own few dimensions. To draw a source, each binary picks one view in
proportion to its score, and carries the mean score as its weight (nested importance sampling,
Naesseth et al., arXiv:1502.02536). Sources that pick the same view count as one family.

The constants were tuned on the ``classes`` study.
"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import NoUsableData
from ...units import Array
from ...waveform import waveform_named
from ..likelihood.inner_products import SAMPLES_PER_CHUNK
from ..precessing import binaries
from ..precessing.pairs import BLOCK, PairLikelihood
from ..precessing.search import Pair, Search, joined
from ..precessing.views import ORIENTATION, ViewFrame, Views
from ..result import ProposalName, SkyMap
from ..skymap.smoothing import smoothed_map
from .chirp_first import aligned_views
from .mixtures import Mixture, Student, improved, widened
from .proposal import Declined, Draws, Problem, Proposed

_FIRST_DRAWS, _LATER_DRAWS = 2048, 1024
"""Of a search's rounds. The first must come near every peak; the others only narrow."""
_MAX_ROUNDS = 32
_POLISHING_ROUNDS = 2
"""More than it takes to settle. They pay where thousands of effective samples are to follow."""
_MAX_REFITS = 3
_PARTS_BY_HARMONIC = (8, 4, 2)
_HIDDEN_HARMONICS, _HIDDEN_PARTS = (1, 2), 8
"""Under strong precession each of these sheets gets a search of its own."""
_TILTED = 0.5
"""The in-plane spin's coordinate above which views fall into peaks that a plain chirp lacks."""
_VIEW_PARTS = 16
_DEGREES = 10.0
_FEW_HARMONICS_SPIN = 0.4
"""Up to it, harmonics 3 and 4 of two neutron stars have under 1% of the amplitude."""


def propose_if_precessing(problem: Problem) -> "PrecessingProposal | Declined":
    """Also for a class that the reference was not fitted in, since it can follow any track."""
    wanted = problem.source_class.proposal == "precessing" or not problem.leads
    if not wanted or problem.request.tides is not None:
        return Declined()
    return PrecessingProposal(problem)


def hides_peaks(problem: Problem) -> bool:
    """Whether precession can be so strong, and there is the time to look for them."""
    is_strong = problem.source_class.prior.max_spin > _FEW_HARMONICS_SPIN
    return is_strong and problem.request.all_classes and not problem.data.rotates


@dataclass(frozen=True, eq=False)
class _Batch:
    binary_points: Array
    view_points: Array
    placed: binaries.Placed
    views: Views
    by_binary: Array
    by_view: Array
    """These two are ln(prior / proposal)."""
    scores: Array
    """The log likelihood, with axes (block, binary, view)."""

    def marginal_log_weights(self) -> tuple[Array, Array]:
        """Of the binaries and of the views, each with axes (block, member)."""
        by_binary, by_view = self.by_binary.reshape(-1, BLOCK), self.by_view.reshape(-1, BLOCK)
        return (
            by_binary + _log_sum(self.scores + np.float32(by_view[:, None]), axis=2),
            by_view + _log_sum(self.scores + np.float32(by_binary[:, :, None]), axis=1),
        )

    def best_pair(self) -> Pair:
        """Of those that the prior allows."""
        scores = np.where(self.by_view.reshape(-1, 1, BLOCK) > -np.inf, self.scores, -np.inf)
        by_binary = np.where(self.by_binary > -np.inf, scores.max(axis=2).ravel(), -np.inf)
        block, member = divmod(binary := int(by_binary.argmax()), BLOCK)
        view = block * BLOCK + int(scores[block, member].argmax())
        return Pair(float(by_binary[binary]), (self.binary_points[binary], self.view_points[view]))


class PrecessingProposal:
    """The points of its draws are the binary's coordinates, then the view's."""

    name: ProposalName = "adapted"

    def __init__(self, problem: Problem) -> None:
        self._problem, self._prior, self._rng = problem, problem.source_class.prior, problem.rng
        self._waveform = waveform_named(problem.source_class.waveform)
        reference, data = problem.reference, problem.binning
        self._track = binaries.track_of(reference, self._prior)
        typical = aligned_views(problem, _FIRST_DRAWS)
        known = reference.timing_error_s, problem.request.sky, typical
        self._frame = ViewFrame(data, problem.snr, *known)
        n_harmonics = 3 if self._prior.max_spin <= _FEW_HARMONICS_SPIN else 5
        # Calibration error loosens the detectors' agreement more than it does the chirp's shape.
        tempering = float(np.sqrt(np.average(problem.gain_weights[0], weights=problem.snr**2)))
        limits = self._prior.distance_mpc, tempering
        self._likelihood = PairLikelihood(data, self._waveform, n_harmonics, *limits)
        self._harmonic_error = self._typical_harmonic_error()
        first = self._first_binaries(), self._first_views(typical)
        self._search = Search(first, first)
        self._refits_left = _MAX_REFITS

    def start(self, count: int, deadline: float) -> Proposed:
        """A quick answer makes do with the first peak that it finds."""
        if self._problem.adapt:
            self._settle(self._search, deadline, lambda: True)
            if hides_peaks(self._problem):
                self._search = joined(self._all_peaks(deadline))
            for _ in range(_POLISHING_ROUNDS if self._draws_many else 0):
                self._settle(self._search, deadline, lambda: False)
        return self.draw(count)

    def draw(self, count: int) -> Proposed:
        batch, rng = self._batch(self._search, count), self._rng
        scores = batch.scores + np.float32(batch.by_view.reshape(-1, 1, BLOCK))
        peak = scores.max(axis=2, keepdims=True)
        running = np.cumsum(np.exp(scores - peak), axis=2).reshape(count, BLOCK)
        marks = running[:, -1:] * np.float32(rng.uniform(1e-7, 1, (count, 1)))
        chosen = np.sum(running < marks, axis=1)
        own = batch.scores.reshape(count, BLOCK)[np.arange(count), chosen]
        log_weights = batch.by_binary + peak.ravel() - own + np.log(running[:, -1] / BLOCK)
        chosen += np.arange(count) // BLOCK * BLOCK

        views = Views(*(each[..., chosen] for each in batch.views))
        samples = self._sources(batch.placed, views)
        inside = log_weights > -np.inf
        points = np.hstack([batch.binary_points, batch.view_points[chosen]])
        return Proposed(
            count,
            {name: values[inside] for name, values in samples.items()},
            log_weights[inside],
            points[inside],
            chosen[inside],
        )

    def objection(self, first: Draws) -> None:
        """No other proposal would do better."""

    def refit(self, draws: Draws) -> bool:
        if not (self._refits_left and self._problem.adapt):
            return False
        self._refits_left -= 1
        points = np.split(draws.points, [binaries.N_COORDINATES], axis=1)
        self._search.fit(points, [draws.log_weights] * 2, self._rng)
        return True

    def sky_map(self, draws: Draws) -> SkyMap:
        return smoothed_map(draws.samples, draws.log_weights, self._problem.request.sky, self._rng)

    @property
    def _draws_many(self) -> bool:
        problem = self._problem
        is_much = problem.settings.effective_samples > _FIRST_DRAWS
        return is_much and problem.leads and problem.request.all_classes

    def _settle(self, search: Search, deadline: float, has_hope: Callable[[], bool]) -> None:
        for _ in range(_MAX_ROUNDS):
            batch = self._batch(search, _LATER_DRAWS if search.rounds else _FIRST_DRAWS)
            points = batch.binary_points, batch.view_points
            search.learn(points, batch.marginal_log_weights(), batch.best_pair(), self._rng)
            if search.has_settled(time.perf_counter() > deadline) or not has_hope():
                return

    def _all_peaks(self, deadline: float) -> list[Search]:
        peaks = [self._search]

        def pursue(search: Search, known: Search, harmonic: int | None) -> None:
            if time.perf_counter() > deadline:
                return
            bar, power = known.bar(harmonic), self._problem.reference.power
            with contextlib.suppress(NoUsableData):  # the prior allows nothing there
                self._settle(search, deadline, lambda: search.may_reach(bar, harmonic, power))
                if search.log_evidence(harmonic) > bar:
                    peaks.append(search)

        for harmonic in _HIDDEN_HARMONICS:
            first = self._tilted_binaries(harmonic), self._search.first[1]
            pursue(Search(first, first), max(peaks, key=Search.log_evidence), harmonic)
        highest = max(peaks, key=Search.log_evidence)
        found = highest.now[0]
        if np.dot(found.shares, [x.mean[binaries.IN_PLANE_SPIN] for x in found.parts]) > _TILTED:
            pursue(highest.from_other_sides(), highest, None)
        return peaks

    def _batch(self, search: Search, count: int) -> _Batch:
        (binary_points, by_binary), (view_points, by_view) = (
            each.draw(count, self._rng) for each in search.proposals()
        )
        placed, views = self._placed(binary_points), self._frame.views(view_points)
        by_binary = binaries.log_prior(self._prior, self._track, binary_points, placed) - by_binary
        by_view = self._frame.log_prior(view_points) - by_view
        by_view[search.shuns(view_points)] = -np.inf
        scores = self._likelihood(placed, views)
        return _Batch(binary_points, view_points, placed, views, by_binary, by_view, scores)

    def _placed(self, points: Array) -> binaries.Placed:
        return binaries.place(self._waveform, self._track, points)

    def _sources(self, placed: binaries.Placed, views: Views) -> dict[str, Array]:
        count = len(views.ra)
        binary = placed.binary._replace(
            theta_jn=views.theta_jn,
            phi_jl=(views.cone_angle - placed.mean_alpha) % (2 * np.pi),
            phi_12=self._rng.uniform(0, 2 * np.pi, count),
            lambda_1=np.minimum(placed.binary.lambda_1, self._prior.max_lambda_1),
        )
        offset = binaries.psi_offset(self._waveform, binary)
        psi = (views.psi + offset + np.pi / 2 * self._rng.integers(2, size=count)) % np.pi
        merger_s = views.geocentre_s + placed.time_shift_s
        merger_gps = self._problem.reference.guess.merger_time_gps + merger_s
        where = {"ra": views.ra, "dec": views.dec, "psi": psi, "geocent_time": merger_gps}
        return binary._asdict() | where

    def _typical_harmonic_error(self) -> float:
        points = self._rng.standard_normal((SAMPLES_PER_CHUNK, binaries.N_COORDINATES))
        points[:, 0] = 0
        return float(np.median(self._placed(points).harmonic_error))

    def _first_binaries(self) -> Mixture[Student]:
        """Parts on each harmonic's sheet, spread over the rest where the prior allows."""
        parts = []
        for harmonic, count in enumerate(_PARTS_BY_HARMONIC):
            for ratio in np.linspace(-1.2, 1.2, count):
                centre = np.array([harmonic, 0, ratio, 0.4 * harmonic, 0, 0, -0.5, 0])
                widths = [1.5 * self._harmonic_error, 1.5, 0.9, 1, 1, 1, 1.2, 1]
                parts.append(Student(centre, np.diag(widths), _DEGREES))
        return Mixture(parts, [1 / len(parts)] * len(parts))

    def _tilted_binaries(self, harmonic: int) -> Mixture[Student]:
        widths = [1.5 * self._harmonic_error, 1.5, 0.6, 0.7, 1, 1, 1.2, 1]
        parts = [
            Student(np.array([harmonic, 0, ratio, 1, 0, 0, -0.5, 0]), np.diag(widths), _DEGREES)
            for ratio in np.linspace(-2, 1, _HIDDEN_PARTS)
        ]
        return Mixture(parts, [1 / len(parts)] * len(parts))

    def _first_views(self, typical: dict[str, Array]) -> Mixture[Student]:
        """Where a chirp that does not precess would be seen, and from any side."""
        rng, count = self._rng, len(typical["ra"])
        points = self._frame.points(typical, rng.uniform(0, 2 * np.pi, count))
        points[::3, ORIENTATION] = rng.standard_normal(points[::3, ORIENTATION].shape)
        points[:, 0] += rng.standard_normal(count)
        root = np.linalg.cholesky(np.cov(points.T)) / 2
        parts = [Student(centre, root, _DEGREES) for centre in points[:_VIEW_PARTS]]
        mixture = Mixture(parts, [1 / _VIEW_PARTS] * _VIEW_PARTS)
        return widened(improved(mixture, points, np.full(count, 1 / count), 6), 1.2)


def _log_sum(values: Array, axis: int) -> Array:
    """Minus infinity where all values are."""
    peak = values.max(axis=axis, keepdims=True).clip(min=-1e30)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - peak).sum(axis=axis), dtype=float) + peak.squeeze(axis)
