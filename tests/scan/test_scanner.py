import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from chirpwatch.core.errors import InputError
from chirpwatch.core.scan import Scanner, ScanSettings, locate, same_merger
from chirpwatch.core.scan.settings import MONTH_S
from chirpwatch.core.sources.classes import CLASSES
from chirpwatch.core.sources.parameters import Guess
from chirpwatch.core.sources.priors import Prior, intrinsic_of
from chirpwatch.core.waveform.chirp_time import time_to_merger_s

SIGNIFICANT_HZ = 1 / MONTH_S


def truth_of(source):
    return Guess(intrinsic_of(source), source["geocent_time"])


def test_a_loud_merger_gives_one_timely_trigger_a_cutoff_and_leaves_no_background(scene, heavy):
    data = scene()
    source = data.add(2.0, 0.4, 100)
    scanner = Scanner(heavy, ScanSettings())
    found = data.scan(scanner, range(-30, 8))
    assert [trigger.cutoff_hz for _, trigger in found] == [29, 32, 38, 49, 56, 80, 100, 768]
    for end_s, trigger in found:
        passing_s = 0.4 - time_to_merger_s(trigger.cutoff_hz, intrinsic_of(source))
        assert -1 < end_s - passing_s < 1.1
        assert trigger.far_hz < SIGNIFICANT_HZ
        assert trigger.includes_merger == (end_s > 0.4)
        assert trigger.guess.merger_time_gps == pytest.approx(data.EPOCH + 0.4, abs=0.5)
        assert same_merger(trigger.guess, found[-1][1].guess, trigger.cutoff_hz)
    assert found[-1][1].guess.merger_time_gps == pytest.approx(data.EPOCH + 0.4, abs=0.03)
    counts = scanner.state()["counts"]
    assert counts.sum() > 4000
    assert counts[:, 1400:].sum() == 0, "nothing in the background ranks above 15"


def test_a_loud_merger_in_a_stream_that_has_just_started_is_one_merger(scene):
    data = scene()
    source = data.add(1.75, 0.4, 100)
    for detector in data.strains:
        data.remove(detector, -140, -18)
    found = data.scan(Scanner(Prior(), ScanSettings()), range(-17, 3))
    assert [trigger.cutoff_hz for _, trigger in found][-5:] == [49, 56, 80, 100, 768]
    assert all(same_merger(each.guess, truth_of(source), each.cutoff_hz) for _, each in found)


def test_two_mergers_that_overlap_are_two(scene, heavy):
    data = scene()
    sources = [data.add(2.0, 0.3, 60), data.add(1.7, 0.6, 18, ra=1.0)]
    found = [each for _, each in data.scan(Scanner(heavy, ScanSettings()), range(-9, 3))]
    own = [[t for t in found if same_merger(t.guess, truth_of(s), t.cutoff_hz)] for s in sources]
    # Near 80 Hz the tracks meet, and the fainter may be taken for the louder one's echo.
    assert all({49, 56, 768} <= {each.cutoff_hz for each in triggers} for triggers in own)
    assert len(found) == sum(len({each.cutoff_hz for each in triggers}) for triggers in own)


def test_a_source_loud_in_one_detector_only_is_found(scene):
    data = scene(["L1", "V1"])
    data.add(1.4868, 0.5, {"L1": 12.9, "V1": 1.0})
    ((_, trigger),) = data.scan(Scanner(Prior(), ScanSettings()), [1])
    assert trigger.far_hz < SIGNIFICANT_HZ
    assert trigger.guess.intrinsic.chirp_mass == pytest.approx(1.4868, abs=0.003)


def test_a_loud_glitch_is_not_reported(scene, heavy):
    data = scene()
    times = np.arange(len(data.strains["L1"].samples)) / 2048 - 140
    for centre_s, frequency_hz, width_s in [(-3.5, 90, 0.01), (-1.5, 40, 0.3)]:
        burst = np.exp(-(((times - centre_s) / width_s) ** 2)) * np.cos(
            2 * np.pi * frequency_hz * times
        )
        data.strains["L1"].samples[:] += 80 * burst / np.linalg.norm(burst)
    assert data.scan(Scanner(heavy, ScanSettings()), range(-4, 6)) == []


def test_detectors_may_change_between_strides(scene, heavy):
    data = scene(["H1", "K1", "L1", "V1"])
    data.add(2.0, 0.0, {"H1": 25, "K1": 60, "L1": 25, "V1": 25})
    scanner = Scanner(heavy, ScanSettings())
    subsets = {-12: ("K1",), -6: ("H1", "V1"), -4: ("K1", "L1", "V1"), 1: tuple(data.strains)}
    for end_s, detectors in subsets.items():
        (trigger,) = scanner.process(data.at(end_s, detectors), look_back_s=1)
        assert trigger.detectors == detectors
        assert (trigger.far_method == "single_detector") == (len(detectors) == 1)
    assert set(scanner.loudest_snr) == {29, 32, 38, 49, 56, 80, 100, 768}


@pytest.mark.parametrize("ends_s", [[-1, 3], [0, 0.25, 0.5, 0.75, 0.75, 1]])
def test_skipped_and_short_strides_find_a_merger_once(scene, heavy, ends_s):
    data = scene()
    data.add(1.9, 0.3, 15)
    scanner = Scanner(heavy, ScanSettings())
    scanner.process(data.at(ends_s[0]), look_back_s=1)
    found = [each for end in ends_s[1:] for each in scanner.process(data.at(end))]
    assert [each.cutoff_hz for each in found] in ([768], [100, 768])
    trigger = found[-1]
    assert trigger.guess.merger_time_gps == pytest.approx(data.EPOCH + 0.3, abs=0.03)


def test_an_early_warning_is_offered_before_the_full_signal_is_filtered(scene):
    data, classes = scene(), tuple(CLASSES.values())
    data.add(1.2, 9.9, 40)
    scanner = Scanner(classes, ScanSettings())
    stages = scanner.stages(data.at(0), 1)
    (trigger,) = next(filter(None, stages))
    assert (trigger.cutoff_hz, 768 in scanner.loudest_snr) == (56, False)
    assert not any(stages)
    assert 768 in scanner.loudest_snr


def test_filters_that_run_side_by_side_give_the_same_triggers_and_background(scene):
    data, classes = scene(), tuple(CLASSES.values())
    data.add(1.2, 9.9, 40)
    alone, pooled = (Scanner(classes, ScanSettings(max_far_hz=1e3)) for _ in range(2))
    with ThreadPoolExecutor(3) as pool:
        for snapshot in map(data.at, range(-5, 1)):
            found = [each for stage in pooled.stages(snapshot, 1, pool) for each in stage]
            assert found == alone.process(snapshot, 1) != []
    np.testing.assert_equal(pooled.state(), alone.state())


def test_noise_gives_nothing_and_its_background_can_be_restored(scene, heavy):
    data, settings = scene(), ScanSettings(max_far_hz=1e3)
    scanner = Scanner(heavy, settings)
    found = data.scan(scanner, range(-10, 0))
    assert min(trigger.far_hz for _, trigger in found) > 1e-4
    state = scanner.state()

    file = io.BytesIO()
    np.savez(file, **state)
    file.seek(0)
    stored = dict(np.load(file, allow_pickle=False))
    again = [Scanner(heavy, settings) for _ in range(2)]
    for each in again:
        each.restore(stored)
    first, second = (data.scan(each, [5]) for each in again)
    assert first == second
    assert {trigger.background_s for _, trigger in first} == {6 * 24}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": np.array(99)}, "version"),
        ({"bank": np.array("other")}, "another prior"),
        ({"counts": np.zeros(7)}, "damaged"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(heavy, change, cause):
    scanner = Scanner(heavy, ScanSettings())
    with pytest.raises(InputError, match=cause):
        scanner.restore(scanner.state() | change)


@pytest.mark.parametrize("end_s", [6, -2, -11])
def test_locate_finds_mergers_behind_and_ahead(scene, heavy, end_s):
    data = scene()
    data.add(1.8, 0.4, 35)
    for detector in data.strains:
        data.remove(detector, -140, -24 if end_s < 0 else -8)
    best = locate(data.at(end_s), heavy)[0]
    assert best.intrinsic.chirp_mass == pytest.approx(1.8, rel=0.01)
    assert best.merger_time_gps == pytest.approx(data.EPOCH + 0.4, abs=0.2)


def test_locate_keeps_to_its_hints(scene):
    data = scene()
    data.add(1.2, -20.3, 40)
    data.add(1.5, 0.4, 14)
    by_time = locate(data.at(4), Prior(), (data.EPOCH - 1, data.EPOCH + 1))
    by_both = locate(data.at(4), Prior(), (data.EPOCH - 22, data.EPOCH + 1), (1.49, 1.51))
    for guesses in (by_time, by_both):
        assert guesses[0].intrinsic.chirp_mass == pytest.approx(1.5, abs=0.003)
    assert locate(data.at(4), Prior(), (data.EPOCH + 500, data.EPOCH + 501)) == []


@pytest.mark.parametrize(
    "changes", [{"cutoffs_hz": (38.0, 29.0)}, {"cutoffs_hz": (200.0,)}, {"max_far_hz": 0.0}]
)
def test_bad_settings_are_named(changes):
    with pytest.raises(InputError, match=f"scan.{next(iter(changes))}"):
        ScanSettings(**changes)
