import numpy as np

from chirpwatch.core.scan import tracks
from chirpwatch.core.scan.reference_noise import reference_weight
from chirpwatch.core.sources.classes import BNS, NSBH
from chirpwatch.core.sources.parameters import Guess, Intrinsic
from chirpwatch.core.sources.priors import intrinsic_of


def test_tracks_that_the_quick_test_sets_apart_overlap_little():
    rng, apart = np.random.default_rng(0), 0
    chirps = np.hstack([intrinsic_of(each.prior.sample(100, rng)) for each in (BNS, NSBH)]).T
    for _ in range(1000):
        first, second = (Guess(Intrinsic(*rng.choice(chirps)), rng.uniform(0, 60)) for _ in "12")
        edges_hz = np.geomspace(23, rng.choice([29, 38, 56, 200]), 400)
        if tracks._stay_apart(first, second, edges_hz[0], edges_hz[-1]):
            weight = reference_weight(edges_hz[1:], edges_hz[1:] ** (-7 / 6))
            assert tracks._overlap(first, second, edges_hz, weight) < tracks.RELATED_OVERLAP / 2
            apart += 1
    assert apart > 400
