"""A significant trigger leaves the background only if it is confirmed."""

import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from chirpwatch.core.scan import Scanner, ScanSettings
from chirpwatch.core.scan.settings import MONTH_S
from chirpwatch.core.scan.slides import HOLD_S
from chirpwatch.core.sources.priors import Prior
from chirpwatch.core.units import NS_PER_S

FULL_ONLY = ScanSettings(cutoffs_hz=(), max_far_hz=1.0)


def later(snapshot, seconds):
    return replace(snapshot, end_ns=snapshot.end_ns + round(seconds) * NS_PER_S)


def restarted(scanner, prior, settings=FULL_ONLY):
    file = io.BytesIO()
    np.savez(file, **scanner.state())
    file.seek(0)
    fresh = Scanner(prior, settings)
    fresh.restore(dict(np.load(file, allow_pickle=False)))
    return fresh


def with_an_hour_of_noise(scanner):
    """Ranks that fall off as those of Gaussian noise do."""
    state = scanner.state()
    slides = 1 if state["names"][0] == "768 L1" else 24
    ranks = np.random.default_rng(0).exponential(size=3600 * slides) - 1
    state["counts"] += np.histogram(ranks, np.linspace(-20, 230, 10_001))[0]
    state["seconds"] += [3600, 3600 * slides]
    scanner.restore(state)


def chirp_like_glitch(scene, detectors, snr, seed):
    data = scene(detectors, seed)
    data.add(1.9, 0.4, snr)
    return data.at(1)


def loud_counts(scanner):
    return scanner.state()["counts"][:, 1400:].sum()


@pytest.mark.parametrize("an_hour_was_scanned", [False, True])
@pytest.mark.parametrize(
    ("detectors", "snr"),
    [
        (["L1"], {"L1": 11}),
        (["L1"], {"L1": 30}),
        (["H1", "L1"], {"L1": 13}),
        (["H1", "L1"], {"H1": 15, "L1": 15}),
    ],
)
def test_a_rejected_glitch_makes_its_twin_less_significant(
    scene, heavy, detectors, snr, an_hour_was_scanned
):
    scanner = Scanner(heavy, FULL_ONLY)
    first = scanner.process(chirp_like_glitch(scene, detectors, snr, 1), 1)[0]
    assert first.far_hz < 1 / MONTH_S
    if an_hour_was_scanned:
        with_an_hour_of_noise(scanner)
    # In other noise, and a little louder, so that it outranks the first.
    louder = {name: value + 1 for name, value in snr.items()}
    twin = later(chirp_like_glitch(scene, detectors, louder, 2), 3600)
    far_hz = {}
    for confirmed in (True, False):
        judged = restarted(scanner, heavy)
        judged.settle(first.guess, confirmed)
        far_hz[confirmed] = restarted(judged, heavy).process(twin, 1)[0].far_hz
    assert far_hz[True] < 1 / MONTH_S
    assert far_hz[False] > 10 * max(first.far_hz, far_hz[True])


def test_without_a_word_slides_join_only_well_after_the_merger(scene, heavy):
    scanner, noise = Scanner(heavy, FULL_ONLY), scene(seed=3).at(1)
    first = scanner.process(chirp_like_glitch(scene, ["H1", "L1"], 25, 1), 1)[0]
    in_an_hour = replace(first.guess, merger_time_gps=first.guess.merger_time_gps + 3600)
    scanner.note_signal(replace(first, guess=in_an_hour, cutoff_hz=6.0))
    scanner.process(later(noise, HOLD_S - 5), 1)
    assert loud_counts(scanner) == 0
    scanner = restarted(scanner, heavy)
    scanner.process(later(noise, HOLD_S + 5), 1)
    assert loud_counts(scanner) == 24
    assert str(scanner.state()["holds"]).count('"open"') == 1


def test_the_last_verdict_stands(scene, heavy):
    scanner = Scanner(heavy, FULL_ONLY)
    first = scanner.process(chirp_like_glitch(scene, ["H1", "L1"], 25, 1), 1)[0]
    for confirmed in (True, False, False, True):
        scanner.settle(first.guess, confirmed)
        assert loud_counts(scanner) == (0 if confirmed else 24)
        assert len(scanner.state()["false_alarms"]) == (not confirmed)
    scanner.settle(replace(first.guess, merger_time_gps=first.guess.merger_time_gps + 20), False)
    scanner.process(later(scene(seed=3).at(1), 2 * HOLD_S), 1)
    assert loud_counts(scanner) == 0


def test_a_signal_in_another_share_leaves_no_echo_here(scene):
    data, settings = scene(), ScanSettings()
    data.add(1.8985, 0.4, 60)
    shares = Prior(chirp_mass=(1.8, 1.9)), Prior(chirp_mass=(1.9, 2.0))
    owner, told, untold = (Scanner(each, settings) for each in (*shares, shares[1]))
    heard = set()
    for end_s in range(-9, 3):
        for trigger in owner.process(data.at(end_s), 1):
            told.note_signal(trigger)
            told.note_signal(trigger)
            heard.add(trigger.cutoff_hz)
        assert heard.isdisjoint(each.cutoff_hz for each in told.process(data.at(end_s), 1))
    assert (
        {each.cutoff_hz for _, each in data.scan(untold, range(-9, 3))}
        == heard
        == {49, 56, 80, 100, 768}
    )
    assert loud_counts(told) == 0


def test_settings_and_triggers_load_neither_jax_nor_torch():
    program = (
        "import sys; from chirpwatch.core.scan import ScanSettings, Trigger;"
        "sys.exit('jax' in sys.modules or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
