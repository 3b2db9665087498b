import numpy as np
import pytest

from chirpwatch.core.scan import same_merger
from chirpwatch.core.scan.tracks import track_gap_s
from chirpwatch.core.sources.parameters import Guess, Intrinsic
from chirpwatch.core.waveform.chirp_time import time_to_merger_s


def chirp(chirp_mass, passes_hz, at_s):
    intrinsic = Intrinsic(chirp_mass, 0.9, 0.0, 0.0, 300.0, 300.0)
    return Guess(intrinsic, 1.4e9 + at_s + float(time_to_merger_s(passes_hz, intrinsic)))


@pytest.mark.parametrize("cutoff_hz", [29.0, None])
def test_early_fits_of_one_track_agree_though_their_merger_times_differ(cutoff_hz):
    first, second = chirp(1.2, 27, 0), chirp(1.22, 27, 0.1)
    assert abs(first.merger_time_gps - second.merger_time_gps) > 1.5
    assert same_merger(first, second, cutoff_hz)
    assert same_merger(second, first, cutoff_hz)


@pytest.mark.parametrize("cutoff_hz", [29.0, 56.0, float("inf"), None])
def test_parallel_and_crossing_tracks_are_different_mergers(cutoff_hz):
    assert not same_merger(chirp(1.2, 50, 0), chirp(1.2, 50, 1.0), cutoff_hz)
    assert not same_merger(chirp(1.2, 50, 0), chirp(1.35, 50, 0), cutoff_hz)


def test_fits_of_one_short_track_agree_though_their_chirp_masses_differ():
    light, heavy = chirp(2.2, 27, 0), chirp(2.4, 27, 0)
    assert same_merger(light, heavy, 29.0)
    assert not same_merger(light, chirp(2.4, 27, 2.0), 29.0)


def test_whole_fits_that_end_together_are_one_merger():
    assert same_merger(chirp(2.2, 700, 0), chirp(3.0, 700, 0.05), 768.0)
    assert not same_merger(chirp(2.2, 700, 0), chirp(3.0, 700, 0.05), 38.0)


def test_tabulated_tracks_keep_to_the_chirp_time_even_for_hour_long_signals():
    rng, frequencies_hz = np.random.default_rng(0), np.geomspace(5, 1000, 300)
    for _ in range(20):
        pair = rng.uniform([0.9, 0.2, -0.7, -0.4, 0, 0], [4, 1, 0.7, 0.4, 2e3, 2e3], (2, 6))
        first, second = (Guess(Intrinsic(*each), 0.0) for each in pair)
        own_s, other_s = (time_to_merger_s(frequencies_hz, x.intrinsic) for x in (first, second))
        assert track_gap_s(first, second, frequencies_hz) == pytest.approx(
            other_s - own_s, abs=1e-3
        )
