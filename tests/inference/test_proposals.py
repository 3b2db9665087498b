"""What `Proposal` promises, for every kind: whichever draws, the weights give the same answer."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from chirpwatch.core.inference.engine import Engine
from chirpwatch.core.inference.result import InferenceSettings, Request
from chirpwatch.core.inference.sampling.chirp_first import ChirpFirstProposal
from chirpwatch.core.inference.sampling.importance import ImportanceSampler
from chirpwatch.core.inference.sampling.precessing import PrecessingProposal
from chirpwatch.core.inference.sampling.proposal import Declined
from chirpwatch.core.inference.sampling.rotating import RotatingProposal
from chirpwatch.core.inference.sampling.weights import (
    normalised,
    weighted_quantiles,
)
from chirpwatch.core.simulation import noise_curve, whitened_snapshot
from chirpwatch.core.sources.parameters import PARAMETER_NAMES, Guess
from chirpwatch.core.sources.priors import Prior, intrinsic_of
from chirpwatch.models.storage import SHIPPED_MODEL, load_network
from chirpwatch.tools.studies.evolution import GW170817_LIKE

# Within what the small network of the paper's kind was trained for.
PRIOR = Prior(chirp_mass=(1.18, 1.22), distance_mpc=(40.0, 90.0))
SOURCE = GW170817_LIKE | {"chirp_mass": 1.203, "luminosity_distance": 75.0}
PAPER_MODEL = Path(__file__).parents[1] / "models" / "paper-small.safetensors"
PROPOSERS = {
    "no network": lambda: ChirpFirstProposal,
    "default network": lambda: load_network(SHIPPED_MODEL).propose,
    "paper's network": lambda: load_network(PAPER_MODEL).propose,
    "rotating": lambda: RotatingProposal,
    "precessing": lambda: PrecessingProposal,
}
WANTED = 500


@pytest.fixture(scope="module")
def problem():
    spectra = {name: noise_curve("O3", name) for name in ("H1", "L1", "V1")}
    merger_gps, rng = SOURCE["geocent_time"], np.random.default_rng(0)
    snapshot = whitened_snapshot(spectra, SOURCE, merger_gps - 12, rng)[0]
    engine = Engine(PRIOR, InferenceSettings(effective_samples=WANTED))
    return engine.problem(snapshot, Request((Guess(intrinsic_of(SOURCE), merger_gps),)))


def sampled(problem, proposers, wanted=WANTED):
    problem = replace(problem, rng=np.random.default_rng(1))
    sampler = ImportanceSampler(problem, proposers, np.inf)
    sampler.draw_until(wanted)
    return sampler


@pytest.fixture(scope="module")
def usual(problem):
    return sampled(problem, [ChirpFirstProposal], 8000)


@pytest.mark.parametrize("kind", PROPOSERS)
def test_every_proposal_gives_the_same_posterior_evidence_and_map(problem, usual, kind):
    # So many that a quantile's scatter is a fifth of its tolerance: draws differ between CPUs.
    wanted = 4 * WANTED
    sampler = sampled(problem, [PROPOSERS[kind]()], wanted)
    proposal, draws = sampler.proposal, sampler.draws
    assert draws.effective_sample_size >= wanted
    assert draws.samples.keys() >= set(PARAMETER_NAMES) and len(draws.points) <= draws.count
    assert PRIOR.allows_masses(draws.samples["chirp_mass"], draws.samples["mass_ratio"]).all()
    assert draws.log_evidence == pytest.approx(usual.draws.log_evidence, abs=0.15)
    for name in ("chirp_mass", "mass_ratio", "a_1", "luminosity_distance", "geocent_time"):
        ours, theirs = (
            weighted_quantiles(each.samples[name], normalised(each.log_weights), (0.1, 0.5, 0.9))
            for each in (draws, usual.draws)
        )
        assert ours == pytest.approx(theirs, abs=0.1 * np.ptp(theirs)), name
    areas = proposal.sky_map(draws).area_90_deg2, usual.proposal.sky_map(usual.draws).area_90_deg2
    assert areas[0] == pytest.approx(areas[1], rel=0.3)


@pytest.mark.parametrize("kind", PROPOSERS)
def test_every_proposal_keeps_to_a_known_position_or_declines(problem, kind):
    sky = SOURCE["ra"], SOURCE["dec"]
    fixed = replace(problem, request=replace(problem.request, sky=sky))
    sampler = sampled(fixed, [PROPOSERS[kind](), ChirpFirstProposal], 100)
    proposal, draws, notes = sampler.proposal, sampler.draws, sampler.notes
    assert set(zip(draws.samples["ra"], draws.samples["dec"], strict=True)) == {sky}
    assert proposal.sky_map(draws).area_90_deg2 < 0.01
    assert bool(notes) == (kind == "paper's network")


def test_reasons_for_giving_way_reach_the_user(problem):
    proposers = [lambda _: Declined(), lambda _: Declined("too loud"), ChirpFirstProposal]
    assert sampled(problem, proposers).notes == ["too loud"]
