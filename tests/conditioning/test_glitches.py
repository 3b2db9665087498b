import numpy as np
import pytest

from chirpwatch.core.conditioning.inpainting import Hole
from chirpwatch.core.conditioning.series import runs


def holes_s(strain):
    return [(first / 2048, last / 2048) for first, last in runs(~strain.valid) if first > 0]


def test_inpainting_is_the_least_squares_solution():
    rng = np.random.default_rng(0)
    taps, white = rng.normal(size=60) * 0.8 ** np.arange(60), rng.normal(size=50)
    responses = np.array([np.r_[np.zeros(shift), taps][:50] for shift in range(12)]).T
    expected = -np.linalg.lstsq(responses, white)[0]
    assert Hole(taps, white, 20).correction(12) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sigma", [9, 200, 1e4])
@pytest.mark.parametrize("at_s", [5.5, 5.995])
def test_a_glitch_leaves_a_short_hole_and_no_ringing(lab, sigma, at_s):
    noise = lab.noise(lab.lined, 10)
    clean = lab.whitened(noise, lab.lined)
    glitch = lab.blip(10, at_s, 1.0)
    glitch *= sigma / np.abs(lab.through(clean, glitch)).max()
    strain = lab.whitened(noise + glitch, lab.lined)
    [(first, last)] = holes_s(strain)
    assert first < at_s < last and last - first < 0.12
    assert not strain.samples[~strain.valid].any()
    # What differs is the noise that the hole's own samples took with them.
    assert np.sum((strain.samples - clean.samples)[strain.valid] ** 2) < 40


@pytest.mark.parametrize("end_s", [5.5, 5.5625, 5.625, 6.0])
def test_a_glitch_at_the_end_of_a_snapshot(lab, end_s):
    strain = lab.noise(lab.lined, 7) + lab.blip(7, 5.499, 1e-19, width_s=0.02)
    buffers = lab.buffers([lab.block(strain)], lab.lined, window_s=4)
    white = buffers.snapshot(lab.ns(end_s)).strains[0]
    assert np.abs(white.samples).max() < 5
    assert 0 < np.sum(~white.valid) < 0.2 * 2048


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize(("at_s", "width_s"), [(0.3, 0.01), (1.4, 0.01), (6, 0.15)])
def test_glitches_at_the_start_and_long_ones(lab, at_s, width_s, tracked):
    strain = lab.noise(lab.lined, 14) + lab.blip(14, at_s, 1e-19, width_s=width_s)
    white = lab.whitened(strain, None if tracked else lab.lined)
    assert np.abs(white.samples).max() < 6
    assert np.sum(~white.valid) < 1.6 * 2048
    assert lab.band_variances(white, [23, 70, 110, 1000]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("snr", [30, 150, 1000])
def test_a_neutron_star_chirp_is_not_gated(lab, snr):
    strain = lab.noise(lab.smooth, 32) + lab.chirp(lab.smooth, 32, 28.4, snr)
    white = lab.whitened(strain, lab.smooth)
    assert white.valid[400 : round(28.39 * 2048)].all()


def test_a_loud_black_hole_merger_is_gated(lab):
    merger = lab.chirp(lab.smooth, 8, 5.3, 25, masses=(40, 35), f_start=20.0)
    [(first, last)] = holes_s(lab.whitened(lab.noise(lab.smooth, 8) + merger, lab.smooth))
    assert first < 5.28 < last and last - first < 0.3


def test_gaussian_noise_is_left_alone(lab):
    assert holes_s(lab.whitened(lab.noise(lab.lined, 200, seed=3), lab.lined)) == []


def test_a_chirp_survives_a_glitch_on_top_of_it(lab):
    chirp = lab.chirp(lab.lined, 32, 28.4, 30)
    noise = lab.noise(lab.lined, 32) + lab.blip(32, 27.4, 1e-19)
    without, white = lab.whitened(noise, lab.lined), lab.whitened(noise + chirp, lab.lined)
    template = lab.through(white, chirp) * white.valid
    assert template @ template > 0.97 * 30**2
    assert (white.samples - without.samples) @ template == pytest.approx(
        template @ template, rel=0.01
    )
