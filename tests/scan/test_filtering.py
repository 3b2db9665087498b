from dataclasses import replace

import numpy as np
import pytest
import torch

from chirpwatch.core.scan import ScanSettings
from chirpwatch.core.scan.bank import load_banks
from chirpwatch.core.scan.filtering import build_searches
from chirpwatch.core.scan.filtering.quality import noise_drift, reweighted_square
from chirpwatch.core.sources.priors import Prior
from chirpwatch.core.strain.detectors import response, sidereal_angle
from chirpwatch.tools.studies.scan_coverage import direct_snr, measure_agreement, measure_coverage


def best_candidate(prior, snapshot, index=-1):
    segmenter, searches = build_searches(prior, ScanSettings())
    return searches[index].run(segmenter.segment(snapshot, snapshot.end_ns))[0]


def test_sources_from_the_prior_keep_their_snr_at_every_cutoff():
    figures = measure_coverage(Prior(), ScanSettings(), sources=12, curves=("O2", "design"))
    assert len(figures) == 16
    for each in figures:
        assert 0.97 < each.median < 1.005, each
        assert each.share_above_95 == 1, each


def test_snr_agrees_with_a_direct_filter_at_every_cutoff():
    assert max(measure_agreement(Prior(), ScanSettings(), sources=1).values()) < 0.01


def test_start_gap_and_gate_enter_the_norm(scene):
    data = scene(["L1"])
    data.add(1.2, 0.3, 30)
    for span in [(-140, -25), (-12, -6), (-0.9, -0.6)]:
        data.remove("L1", *span)
    snapshot = data.at(1)
    found = best_candidate(Prior(), snapshot)
    assert 20 < found.snr < 28
    direct = direct_snr(snapshot.strains[0], snapshot.end_gps, found.guess)
    assert found.snr == pytest.approx(direct, rel=0.01)


def test_the_other_detectors_snr_agrees_with_a_direct_filter(scene):
    data = scene(["H1", "V1"])
    source = data.add(1.3, 0.3, {"H1": 25, "V1": 12})
    data.remove("V1", -140, -15)
    snapshot = data.at(1)
    found = best_candidate(Prior(), snapshot)
    # Where the source reaches Virgo follows from its position.
    longitude = source["ra"] - sidereal_angle(data.EPOCH)
    delay_s = np.diff([response(name, longitude, source["dec"])[1] for name in ("H1", "V1")])[0]
    times = found.guess.merger_time_gps + delay_s + np.linspace(-6e-4, 6e-4, 5)
    guesses = [replace(found.guess, merger_time_gps=time) for time in times]
    direct = max(direct_snr(snapshot.strains[1], snapshot.end_gps, each) for each in guesses)
    assert found.snr_by_detector["V1"] == pytest.approx(direct, rel=0.01)


def test_a_physical_signal_outranks_one_that_no_source_could_make(scene, heavy):
    ranks = []
    for late_s in (0.0, 0.03):
        data = scene()
        data.add(1.8, 0.3, {"H1": 8})
        data.add(1.8, 0.3 + late_s, {"L1": 8})
        ranks.append(best_candidate(heavy, data.at(1)).rank)
    assert ranks[0] > ranks[1] + 10


def test_noise_ranks_alike_at_zero_lag_and_in_slides(scene, heavy):
    data = scene(["H1", "L1", "V1"])
    segmenter, searches = build_searches(heavy, ScanSettings())
    excess = []
    for end_s in range(-30, 10):
        snapshot = data.at(end_s)
        segment = segmenter.segment(snapshot, snapshot.end_ns)
        for search in searches:
            ranks = np.max([[c.rank, *c.slide_ranks] for c in search.run(segment)], axis=0)
            excess.append(ranks[0] - ranks[1:].mean())
    assert abs(np.mean(excess)) < 3 * np.std(excess) / np.sqrt(len(excess)) < 0.3


def test_drift_follows_the_noise_level(scene, heavy):
    data = scene(["H1", "L1"])
    data.strains["L1"].samples[data.index(-12) :] *= np.sqrt(1.5)
    segmenter, searches = build_searches(heavy, ScanSettings())
    snapshot = data.at(0)
    drift = noise_drift(searches[-1].plan, segmenter.segment(snapshot, snapshot.end_ns))
    assert drift.tolist() == pytest.approx([1.0, 1.5], rel=0.07)


def test_reweighting_spares_signals_and_removes_bursts():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((4000, 16)) + 1j * rng.standard_normal((4000, 16))

    def reweighted(overlaps):
        return reweighted_square(torch.tensor(overlaps), torch.ones(1, 16).double()).numpy()

    signal, burst = noise + 2, noise + 32 * (np.arange(16) == 5)
    kept = reweighted(signal) / (np.abs(signal.sum(axis=1)) ** 2 / 16)
    assert np.mean(kept > 0.999) > 0.9
    assert reweighted(burst).max() < 20
    assert np.median(reweighted(burst + 2)) > 50


def test_banks_come_back_from_the_cache_and_survive_its_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    arguments = (Prior(chirp_mass=(1.1975, 1.1977)), 23.0, (38.0, 768.0))
    built = load_banks.__wrapped__(*arguments)[1]
    (path,) = (tmp_path / "chirpwatch" / "banks").iterdir()
    written = path.stat().st_mtime_ns
    read = load_banks.__wrapped__(*arguments)[1]
    assert path.stat().st_mtime_ns == written
    path.write_bytes(path.read_bytes()[:5000])
    for banks in (read, load_banks.__wrapped__(*arguments)[1]):
        assert np.array_equal(banks[1].coefficients, built[1].coefficients)
    assert np.exp(built[1].log_weight).sum() == pytest.approx(1)
