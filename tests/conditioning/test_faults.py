import numpy as np
import pytest

from chirpwatch.core.errors import InputError


@pytest.fixture(scope="module")
def noise(lab):
    return lab.noise(lab.lined, 16)


def assert_only_lost(lab, white, first_s, last_s):
    times = np.arange(len(white.valid)) / 2048
    assert not white.valid[(times >= first_s + 0.01) & (times < last_s)].any()
    assert white.valid[(times > 0.4) & ((times < first_s - 0.05) | (times > last_s + 0.4))].all()
    assert not white.samples[~white.valid].any()
    assert np.abs(white.samples).max() < 5.5
    assert lab.band_variances(white, [23, 100, 1000]) == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, 3e-21, 1.0, -1e300])
def test_bad_values_become_an_invalid_stretch(lab, noise, value):
    strain = noise.copy()
    strain[round(8.3 * 2048) : round(10.1 * 2048)] = value
    assert_only_lost(lab, lab.whitened(strain, lab.lined), 8.3, 10.1)


@pytest.mark.parametrize("tracked", [False, True])
def test_a_gap_and_an_unusable_state_are_alike(lab, noise, tracked):
    spectrum = None if tracked else lab.lined
    usable = np.arange(len(noise)) // 2048 != 8
    flagged = lab.buffers([lab.block(noise, usable=usable)], spectrum, window_s=16)
    parts = [lab.block(noise[: 8 * 2048]), lab.block(noise[9 * 2048 :], 9)]
    white = lab.buffers(parts, spectrum, window_s=16).snapshot(lab.ns(16)).strains[0]
    assert_only_lost(lab, white, 8, 9)
    assert np.array_equal(white.samples, flagged.snapshot(lab.ns(16)).strains[0].samples)


def test_float32_is_as_good_as_float64(lab, noise):
    single = lab.whitened(noise.astype(np.float32), lab.lined)
    assert np.abs(single.samples - lab.whitened(noise, lab.lined).samples).max() < 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [0.0, np.nan, 1e22, 1e-20, 1e-280])
def test_a_detector_with_nothing_valid_is_left_out(lab, noise, scale):
    buffers = lab.buffers([lab.block(noise * scale), lab.block(noise, detector="L1")])
    assert buffers.snapshot(lab.ns(4)).detectors == ("L1",)
    assert buffers.status()["H1"].state != "ready"


@pytest.mark.parametrize("absence_s", [20, 10**7])
def test_a_detector_that_returns_brings_no_stale_data(lab, noise, absence_s):
    buffers = lab.buffers([lab.block(noise)], window_s=16)
    assert buffers.snapshot(lab.ns(20)).strains[0].valid.sum() == 12 * 2048
    assert buffers.status()["H1"].state == "no_data"
    assert buffers.snapshot(lab.ns(32.5)) is None
    buffers.append(lab.block(noise, 16 + absence_s))
    white = buffers.snapshot(lab.ns(20 + absence_s)).strains[0]
    assert not white.samples[: 12 * 2048].any() and white.valid[-7000:].all()
    assert white.samples[-7000:].var() == pytest.approx(1, abs=0.15)


def test_a_change_of_rate_keeps_the_earlier_data(lab):
    first, second = lab.noise(lab.lined, 8, 16384), lab.noise(lab.lined, 8, 4096, seed=1)
    blocks = [lab.block(first, 0, 16384), lab.block(second, 8, 4096)]
    white = lab.buffers(blocks, lab.lined, window_s=16).snapshot(lab.ns(16)).strains[0]
    assert_only_lost(lab, white, 8, 8.1)


def test_a_change_to_the_lowest_rate_narrows_the_band(lab, noise):
    blocks = [lab.block(noise), lab.block(lab.noise(lab.lined, 8, 1024), 16, 1024)]
    white = lab.buffers(blocks, lab.lined, window_s=16).snapshot(lab.ns(24)).strains[0]
    assert white.whitening.band_hz == (23, 500)
    assert not white.valid[: 8 * 2048].any() and white.valid[9 * 2048 :].all()
    assert lab.band_variances(white, [23, 100, 500]) == pytest.approx(1, abs=0.15)


def test_repeated_samples_are_dropped(lab, noise):
    blocks = [lab.block(noise[: 9 * 2048]), lab.block(noise[:2048]), lab.block(noise[2048:], 1)]
    white = lab.buffers(blocks, lab.lined, window_s=16).snapshot(lab.ns(16)).strains[0]
    assert np.array_equal(white.samples, lab.whitened(noise, lab.lined).samples)


def test_impossible_blocks_are_refused(lab, noise):
    for cause, wrong in [
        ("20000 Hz", {"rate": 20000}),
        ("unknown detector", {"detector": "X1"}),
        ("differ in shape", {"usable": np.ones(3, bool)}),
    ]:
        with pytest.raises(InputError, match=cause):
            lab.buffers([lab.block(noise, **wrong)])


def test_hardware_injections_are_remembered(lab, noise):
    buffers = lab.buffers([lab.block(noise, injected=np.arange(len(noise)) // 2048 == 5)])
    buffers.snapshot(lab.ns(16))
    assert buffers.injected(lab.ns(5.9), lab.ns(7))
    assert not buffers.injected(lab.ns(6), lab.ns(16))
    assert not buffers.injected(lab.ns(0), lab.ns(5))
