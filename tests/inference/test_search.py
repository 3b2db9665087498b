"""The mixtures of a search, on made-up peaks."""

import numpy as np
import pytest
from scipy.stats import multivariate_t

from chirpwatch.core.inference.precessing.search import Pair, Search, joined
from chirpwatch.core.inference.sampling.mixtures import Mixture, Student, blended


def around(centre):
    parts = [Student(np.array([centre + k / 10, 0.0]), np.eye(2)) for k in range(6)]
    return Mixture(parts, [1 / 6] * 6)


def learn(search, log_weight, best, rng):
    points = [each.draw(1024, rng)[0] for each in search.now]
    search.learn(points, [np.full((4, 256), log_weight)] * 2, best, rng)


def test_a_mixture_draws_from_the_density_that_scipy_gives_it():
    rng = np.random.default_rng(0)
    parts = [
        Student(rng.normal(size=3), np.tril(rng.uniform(0.3, 1, (3, 3))), degrees)
        for degrees in (6.0, 10.0, 30.0)
    ]
    mixture = blended([Mixture(parts[:2], [0.25, 0.75]), Mixture(parts[2:], [1.0])], [0.8, 0.2])
    points, log_density = mixture.draw(20_000, rng)
    theirs = [
        multivariate_t(x.mean, x.cholesky @ x.cholesky.T, x.degrees).pdf(points) for x in parts
    ]
    assert log_density == pytest.approx(np.log(np.dot([0.2, 0.6, 0.2], theirs)))
    assert np.mean(theirs / np.exp(log_density), axis=1) == pytest.approx(1, abs=0.04)


def test_a_search_goes_back_once_to_a_pair_that_it_has_lost():
    rng, first = np.random.default_rng(1), [around(0.0)] * 2
    search, far, near = Search(first, first), [np.array([40.0, 0])] * 2, [np.zeros(2)] * 2
    learn(search, 0.0, Pair(100.0, far), rng)
    learn(search, 0.0, Pair(80.0, near), rng)
    assert not search.has_settled(in_a_hurry=True)
    assert np.mean(search.now[1].draw(2000, rng)[0][:, 0] > 30) == pytest.approx(0.5, abs=0.05)
    learn(search, 0.0, Pair(80.0, near), rng)
    assert search.has_settled(in_a_hurry=False)


def test_peaks_are_joined_by_their_evidence():
    rng, searches = np.random.default_rng(2), []
    for centre, log_evidence in ((0.0, np.log(3)), (50.0, 0.0), (100.0, -9.0)):
        searches.append(Search([around(centre)] * 2, [around(centre)] * 2))
        learn(searches[-1], log_evidence, Pair(0.0, []), rng)
    drawn = joined(searches).now[0].draw(4000, rng)[0][:, 0]
    assert np.histogram(drawn, [-25, 25, 75, 125])[0] / 4000 == pytest.approx(
        [0.75, 0.25, 0], abs=0.03
    )
