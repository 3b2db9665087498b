"""One posterior from a snapshot: reference, checks, importance sampling of each class, map."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..errors import NoUsableData
from ..sources.classes import SourceClass, class_of
from ..sources.parameters import Guess
from ..sources.priors import Prior
from ..strain.calibration import Envelope
from ..strain.snapshot import Snapshot
from ..waveform import waveform_named
from .checks.agreement import Disagreement, disagreement
from .checks.black_holes import compile_black_holes
from .checks.findings import Findings
from .checks.residual import goodness_of_fit
from .likelihood.heterodyne import FrequencyData, Heterodyned
from .likelihood.inner_products import SAMPLES_PER_CHUNK
from .likelihood.reference import Reference, can_follow, find_reference
from .likelihood.relative_binning import RelativeBinning, relative_binning
from .rehearsal import rehearsal
from .result import InferenceSettings, Posterior, Request
from .sampling.chirp_first import ChirpFirstProposal
from .sampling.importance import ImportanceSampler
from .sampling.precessing import hides_peaks, propose_if_precessing
from .sampling.proposal import Network, Problem, Proposer
from .sampling.rotating import propose_if_rotating
from .summary import ClassMixture

_FEWEST_EFFECTIVE, _UNLIKELY = 100, 1e-3
"""A class is drawn until it has that many, unless it is so unlikely."""
_QUICK_EFFECTIVE = 500
"""Enough for a map. A quick answer in a class that is slow to sample stops there."""
_STEP = 3
"""By so many times the samples grow between two looks at the clock."""


class Engine:
    """Importance sampling of all 17 parameters. Reusable across events; not thread-safe.

    A bare prior stands for one class. ``calibration`` holds every detector's envelope, or is None
    to take them as perfect. With ``adapt`` off the first proposal is kept however poor it is.
    """

    def __init__(
        self,
        classes: Prior | Sequence[SourceClass],
        settings: InferenceSettings,
        network: Network | None = None,
        adapt: bool = True,
        calibration: Mapping[str, Envelope] | None = None,
    ) -> None:
        if isinstance(classes, Prior):
            classes = [class_of(classes, settings.waveform)]
        self.classes, self.settings, self.calibration = tuple(classes), settings, calibration
        self._network, self._adapt = network, adapt

    @property
    def prior(self) -> Prior:
        """That of the first class."""
        return self.classes[0].prior

    def warm_up(self, n_detectors: int = 3) -> None:
        """Compile everything by analysing made-up events, so that the first real one is quick."""
        settings = replace(
            self.settings,
            effective_samples=1,
            max_samples=SAMPLES_PER_CHUNK,
            exact_likelihood=False,
        )
        engine = Engine(self.classes, settings, self._network, False, self.calibration)
        for count in {3, max(3, n_detectors)}:
            snapshot, guess = rehearsal([each.prior for each in self.classes], count)
            engine.infer(snapshot, Request((guess,)))
        compile_black_holes()

    def sweep(
        self, snapshot: Snapshot, times_gps: tuple[float, float], masses: tuple[float, float] | None
    ) -> list[Guess]:
        """Where the network finds a chirp; nothing without one that can look in these data."""
        if self._network is None:
            return []
        low, high = np.clip(masses or self.prior.chirp_mass, *self.prior.chirp_mass).tolist()
        return self._network.sweep(self._data(snapshot), times_gps, (low, high))

    def infer(self, snapshot: Snapshot, request: Request) -> Posterior:
        """Raises `NoUsableData` if the snapshot holds too little of the guessed chirp."""
        started = time.perf_counter()
        deadline = started + (np.inf if request.time_budget_s is None else request.time_budget_s)
        problem, leading, discord = self._with_sound_detectors(snapshot, request, deadline)
        mixture = self._mixture(problem, leading, deadline)
        findings = Findings(mixture, discord)
        hurried = findings.black_holes is None and self._draw(mixture, problem, started)
        can_do_more = hurried or bool(mixture.pending)
        checked = findings.fields(self.calibration is not None, hurried)
        drawn = time.perf_counter()
        sky_map = mixture.sky_map()
        return mixture.posterior(
            sky_map,
            data_end_gps=snapshot.end_gps,
            is_provisional=can_do_more and not problem.data.rotates,
            inference_seconds=drawn - started,
            sky_map_seconds=time.perf_counter() - drawn,
            **checked,
        )

    def problem(self, snapshot: Snapshot, request: Request) -> Problem:
        """For the class that fits best."""
        data = self._data(snapshot).without(*request.without)
        return self._problem(data, find_reference(data, request.guesses, self.classes), request)

    def _draw(self, mixture: ClassMixture, problem: Problem, started: float) -> bool:
        """True if it stopped at fewer samples than are asked for, to answer sooner."""
        request, wanted = problem.request, self.settings.effective_samples
        is_quick = not request.all_classes and len(self.classes) > 1
        is_slow = problem.source_class.proposal == "precessing"
        hurry_after_s = 0.0 if is_quick and is_slow else request.hurry_after_s
        goal = wanted if hurry_after_s is None else min(wanted, _QUICK_EFFECTIVE)
        while True:
            _draw_enough(mixture, goal)
            if not goal <= mixture.effective_sample_size < wanted:
                return False
            if time.perf_counter() - started >= (hurry_after_s or 0.0):
                return True
            goal = min(wanted, int(_STEP * mixture.effective_sample_size))

    def _data(self, snapshot: Snapshot) -> FrequencyData:
        return FrequencyData(snapshot, waveform_named(self.classes[0].waveform), self.calibration)

    def _problem(self, data: FrequencyData, reference: Reference, request: Request) -> Problem:
        full = data.heterodyne(reference.guess)
        binning = _binning(full, reference, reference.source_class)
        choices = request, self.settings, self._adapt, np.random.default_rng(request.seed)
        return Problem(data, reference, full, binning, reference.source_class, *choices)

    def _with_sound_detectors(
        self, snapshot: Snapshot, request: Request, deadline: float
    ) -> tuple[Problem, ImportanceSampler | None, Disagreement | None]:
        """The class that fits best and its first draws, without detectors that disagree."""
        problem = self.problem(snapshot, request)
        sampler = self._sampler(problem, deadline)
        if sampler and hides_peaks(problem) and goodness_of_fit(problem, sampler.draws).warning:
            tries = filter(None, [sampler, self._sampler(problem, deadline)])
            sampler = max(tries, key=lambda each: each.draws.log_evidence)
        found = disagreement(problem, sampler.draws) if sampler else None
        if found is None or not found.left_out:
            return problem, sampler, found
        data = problem.data.without(*found.left_out)
        problem = self._problem(data, find_reference(data, [found.guess], self.classes), request)
        return problem, self._sampler(problem, deadline), found

    def _mixture(
        self, problem: Problem, leading: ImportanceSampler | None, deadline: float
    ) -> ClassMixture:
        """The other classes that could fit get their first draws too, or are left pending."""
        rivals = (each for each in self.classes if each != problem.source_class)
        pending, samplers = [x for x in rivals if can_follow(x, problem.reference)], [leading]
        if (problem.request.all_classes or leading is None) and not problem.data.rotates:
            samplers += [self._sampler(_in_class(problem, each), deadline) for each in pending]
            pending = []
        if not any(samplers):
            raise NoUsableData("no source within the prior resembles this candidate")
        return ClassMixture(list(filter(None, samplers)), self.classes, pending)

    def _sampler(self, problem: Problem, deadline: float) -> ImportanceSampler | None:
        """None if nothing in its class resembles the candidate."""
        trained = [self._network.propose] if self._network else []
        proposers: list[Proposer] = [propose_if_rotating, propose_if_precessing, *trained]
        try:
            sampler = ImportanceSampler(problem, [*proposers, ChirpFirstProposal], deadline)
            return sampler if sampler.draws.effective_sample_size else None
        except NoUsableData:
            return None


def _draw_enough(mixture: ClassMixture, wanted: int) -> None:
    """Effective samples in proportion to the classes' probabilities add up without loss."""
    for margin in (1.0, 1.02, 1.1):  # the probabilities move as the draws come in
        for sampler, share in mixture.at_least(_UNLIKELY):
            sampler.draw_until(max(margin * share * wanted, min(wanted, _FEWEST_EFFECTIVE)))
        if mixture.effective_sample_size >= wanted:
            return


def _in_class(problem: Problem, source_class: SourceClass) -> Problem:
    binning = _binning(problem.full, problem.reference, source_class)
    return replace(problem, source_class=source_class, binning=binning)


def _binning(full: Heterodyned, reference: Reference, source_class: SourceClass) -> RelativeBinning:
    arrival_s = np.array([reference.arrival_s.get(name, 0.0) for name in full.detectors])
    return relative_binning(full, arrival_s, np.sqrt(abs(reference.power)), source_class.prior)
