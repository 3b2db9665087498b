"""The stream that the network sees of several detectors, and what it is worth."""

from dataclasses import replace

import numpy as np
import pytest

from chirpwatch.core.inference.engine import Engine
from chirpwatch.core.inference.result import InferenceSettings, Request
from chirpwatch.core.inference.sampling.importance import ImportanceSampler
from chirpwatch.core.simulation import noise_curve, whitened_snapshot
from chirpwatch.core.sources.parameters import Guess
from chirpwatch.core.sources.priors import Prior, intrinsic_of
from chirpwatch.models.intrinsic.alignment import realigned
from chirpwatch.models.storage import SHIPPED_MODEL, load_network
from chirpwatch.tools.studies.evolution import GW170817_LIKE

SOURCE = GW170817_LIKE | {"luminosity_distance": 150.0}


def problem_in(rng):
    spectra = {name: noise_curve("O3", name) for name in ("H1", "L1", "V1")}
    merger_gps = SOURCE["geocent_time"]
    snapshot = whitened_snapshot(spectra, SOURCE, merger_gps + 1, rng)[0]
    request = Request((Guess(intrinsic_of(SOURCE), merger_gps),))
    return Engine(Prior(), InferenceSettings(), adapt=False).problem(snapshot, request)


def test_the_mean_stream_keeps_the_snr_of_the_directions_that_are_allowed():
    problem = problem_in(None)
    density = load_network(SHIPPED_MODEL).density(problem.reference.event)

    def kept_share(sky):
        event = realigned(replace(problem, request=replace(problem.request, sky=sky)), density)
        return event.binned.data.sum().real / np.linalg.norm(problem.snr)

    assert kept_share(None) == pytest.approx(0.98, abs=0.02)
    assert kept_share((SOURCE["ra"], SOURCE["dec"])) == pytest.approx(0.985, abs=0.02)
    assert kept_share((SOURCE["ra"] + 1.5, SOURCE["dec"])) < 0.9


def test_a_weak_full_signal_needs_no_refitting():
    problem = problem_in(np.random.default_rng(0))
    assert np.linalg.norm(problem.snr) < 16
    draws = ImportanceSampler(problem, [load_network(SHIPPED_MODEL).propose], np.inf).draws
    assert draws.effective_sample_size > 0.45 * draws.count
