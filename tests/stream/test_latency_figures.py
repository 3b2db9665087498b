"""What ``chirpwatch bench latency`` plays and reports, apart from any timing."""

import math

import pytest

from chirpwatch.core.simulation import noise_curve, optimal_snr
from chirpwatch.tools.bench import population


def test_the_sources_span_the_snrs_and_the_second():
    sources = population.sources(2)
    spectra = {name: noise_curve("O3", name) for name in ("H1", "L1", "V1")}
    snrs = [math.hypot(*optimal_snr(each, spectra, (23, 1000)).values()) for each in sources]
    assert sorted(snrs) == pytest.approx([17.5, 32.5], rel=1e-3)
    assert sorted(each["geocent_time"] % 1 for each in sources) == [0.25, 0.75]


def test_figures_count_from_the_true_merger_and_show_what_is_missed():
    def update(kind, data_end, latency_s, merger=100.02):
        timed = {"data_end": data_end, "seconds": {"latency": latency_s}}
        return {"alert_type": kind, "merger_time": merger} | timed

    updates = [
        update("EARLYWARNING", 90.0, 0.5),
        update("EARLYWARNING", 97.5, 0.75),
        update("PRELIMINARY", 101.0, 2.0),
        update("UPDATE", 101.0, 9.0),
        update("PRELIMINARY", 109.0, 1.0, merger=108.0),
        {"alert_type": "RETRACTION", "merger_time": 116.0},
    ]
    found = population.figures(updates, [100, 108, 116, 124])
    assert list(found.values()) == [2, 1, 2, 1, 0.625, 0.75, 9.5, 1.75, 2.5, 3]
    assert set(population.figures([], [100]).values()) == {0}
