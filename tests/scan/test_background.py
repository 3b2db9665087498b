import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chirpwatch.core.scan.background import Background


def exponential_background(seconds):
    background = Background()
    for ranks in np.random.default_rng(0).exponential(size=(seconds, 24)):
        background.add(ranks, 1.0)
    return background


def test_rates_are_counted_where_they_can_be_and_extrapolated_beyond():
    background = exponential_background(2000)
    rate_hz, method = background.rate_hz(4.0, 50.0, single_detector=False)
    assert (rate_hz, method) == (pytest.approx(np.exp(-4), rel=0.1), "slides")
    rate_hz, method = background.rate_hz(18.0, 50.0, single_detector=False)
    assert method == "extrapolated"
    assert 0.7 < rate_hz / np.exp(-18) < 10


def test_one_glitch_raises_the_whole_tail():
    background = exponential_background(400)
    background.add(np.full(24, 25.0), 1.0)
    assert background.rate_hz(24.0, 50.0, False)[0] == pytest.approx(1 / 401)
    assert background.rate_hz(28.0, 50.0, False)[0] == pytest.approx(np.exp(-3) / 401, rel=0.2)


def test_the_model_stands_in_for_a_missing_background():
    rate_hz, method = Background().rate_hz(10.0, 50.0, False)
    assert method == "cold_start"
    assert rate_hz > 0
    assert exponential_background(400).rate_hz(10.0, 50.0, True)[0] >= rate_hz


@given(st.lists(st.floats(-50, 400), max_size=60), st.floats(-50, 400), st.floats(0, 20))
def test_a_rate_never_rises_with_rank_nor_falls_below_the_count(ranks, rank, step):
    background = Background()
    background.add(np.array([0.0, *ranks]), 400.0)
    lower, higher = (background.rate_hz(x, 50.0, False)[0] for x in (rank, rank + step))
    assert higher <= lower
    assert lower >= sum(each >= rank for each in ranks) / background.seconds[1] * (1 - 1e-9)


def test_a_handicap_brings_a_slid_peak_to_the_rate_that_one_detector_is_given():
    background = exponential_background(2000)
    stated_hz, _ = background.rate_hz(4.0, 50.0, single_detector=True)
    lowered = 4.0 - background.handicap(4.0, 50.0)
    assert background.rate_hz(lowered, 50.0, False)[0] == pytest.approx(stated_hz, rel=0.15)
    background.add(np.full(24, 25.0), 1.0)
    assert background.handicap(24.0, 50.0) == 0
    assert exponential_background(100).handicap(4.0, 50.0) == 0
