"""Several source classes in one scan."""

import copy
import hashlib
from dataclasses import replace

import numpy as np
import pytest

from chirpwatch.core.errors import InputError
from chirpwatch.core.scan import Scanner, ScanSettings, locate, same_merger
from chirpwatch.core.scan.classes import cutoffs_of, detection_shares, warning_shares
from chirpwatch.core.scan.filtering import MatchedFilter, build_searches
from chirpwatch.core.scan.settings import MONTH_S
from chirpwatch.core.scan.significance import trials_factors
from chirpwatch.core.sources.classes import BNS, BNS_HIGH_SPIN, NSBH
from chirpwatch.core.sources.parameters import Guess, chirp_mass_of
from chirpwatch.core.sources.priors import Prior, intrinsic_of
from chirpwatch.tools.studies.scan_classes import count_events

ALL = (BNS, BNS_HIGH_SPIN, NSBH)
BLACK_HOLE = {"approximant": "IMRPhenomXPHM", "lambda_1": 0.0, "lambda_2": 0.0}


def add(data, masses, snr, **changes):
    ratio = masses[1] / masses[0]
    source = data.add(chirp_mass_of(*masses), 0.4, snr, mass_ratio=ratio, **changes)
    return Guess(intrinsic_of(source), source["geocent_time"])


@pytest.mark.parametrize(
    ("masses", "changes", "snr", "name"),
    [
        ((4.5, 1.2), {"a_1": 0.7, "tilt_1": 1.0, "theta_jn": 0.9, **BLACK_HOLE}, 35, "nsbh"),
        ((8.9, 1.9), BLACK_HOLE, 25, "nsbh"),
        ((5.0, 1.4), BLACK_HOLE, 100, "nsbh"),
        ((1.6, 1.3), {"a_1": 0.35, "a_2": 0.3, "tilt_1": 3, "tilt_2": 3}, 35, "bns-high-spin"),
    ],
)
def test_a_source_of_a_new_class_is_one_event_before_and_after_its_merger(
    scene, masses, changes, snr, name
):
    data = scene()
    truth = add(data, masses, snr, **changes)
    found = [each for _, each in data.scan(Scanner(ALL, ScanSettings()), range(-7, 3))]
    assert count_events(found) == 1
    assert all(same_merger(each.guess, truth, each.cutoff_hz) for each in found)
    assert any(each.far_hz < 1 / MONTH_S and not each.includes_merger for each in found)
    best = max(found, key=lambda each: each.snr)
    assert (best.source_class, best.includes_merger) == (name, True)
    assert best.snr > 0.8 * snr


def nsbh_peak(data, **effort):
    segmenter, searches = build_searches(ALL, ScanSettings())
    search = [each for each in searches if each.source_class == "nsbh"][-1]
    plan = copy.copy(search.plan)
    plan.effort = replace(plan.effort, **effort)
    return MatchedFilter(plan).run(segmenter.segment(data.at(1), data.at(1).end_ns))[0]


@pytest.mark.parametrize("approximant", ["IMRPhenomPv2", "IMRPhenomXPHM"])
def test_a_strongly_precessing_source_gains_its_second_harmonic(scene, approximant):
    data = scene()
    spin = {"a_1": 0.75, "tilt_1": 1.7, "theta_jn": 1.3, "approximant": approximant}
    truth = add(data, (8.5, 1.5), 20, **BLACK_HOLE | spin)
    peak, plain = nsbh_peak(data), nsbh_peak(data, sidebands=False)
    assert same_merger(peak.guess, truth, 768)
    assert 1.05 * plain.snr < peak.snr < 22
    assert peak.rank > max(plain.rank, 20) + 10


@pytest.mark.parametrize("width_s", [0.02, 0.1, 0.4])
def test_a_second_harmonic_does_not_fit_a_burst_of_noise(scene, width_s):
    data = scene()
    samples = data.strains["L1"].samples
    burst = np.convolve(
        np.random.default_rng(1).standard_normal(len(samples)), np.hanning(11), "same"
    )
    burst *= np.exp(-(((np.arange(len(samples)) - data.index(0.2)) / 2048 / width_s) ** 2))
    samples += 25 * burst / np.linalg.norm(burst)
    assert nsbh_peak(data).rank < 12, "twice a day is 12.7 at a cold start"


def test_ranks_with_a_second_harmonic_are_not_judged_by_a_histogram_without(scene):
    scanner = Scanner(ALL, ScanSettings(max_far_hz=1e6))
    owners = scanner.state()["bank"]
    old = version_1_state((29, 32)) | {"format_version": np.array(2), "bank": owners}
    old |= {"owners": owners, "names": np.array(["768 H1L1"] * 3)}
    scanner.restore(old | {"false_alarms": np.zeros((0, 3)), "holds": np.array("[]")})
    # In any one second, all of a class's peaks may be repeats of another's.
    found = [each for _, each in scene().scan(scanner, range(4)) if each.includes_merger]
    behind_s = {(each.source_class, each.background_s) for each in found}
    assert behind_s == {("bns", 24_000), ("bns-high-spin", 24_000), ("nsbh", 0)}


def test_other_banks_add_no_trigger_to_a_loud_plain_merger(scene):
    data = scene()
    add(data, (2.2, 1.9), 80)
    found = [each for _, each in data.scan(Scanner(ALL, ScanSettings()), range(-8, 3))]
    assert [each.cutoff_hz for each in found] == [49, 56, 80, 100, 768]
    assert {each.source_class for each in found} == {"bns"}


def test_a_better_fit_of_another_class_is_reported_and_a_worse_one_is_not(scene):
    data, settings = scene(), ScanSettings()
    add(data, (5.0, 1.4), 30, **BLACK_HOLE)
    (trigger,) = Scanner([NSBH], settings).process(data.at(1), 1)
    for share, reported in ((0.9, [trigger]), (1.0, [])):
        scanner = Scanner([NSBH], settings)
        scanner.note_signal(replace(trigger, snr=share * trigger.snr, source_class="bns"))
        assert scanner.process(data.at(1), 1) == reported


def test_the_shares_of_the_false_alarms_sum_to_one():
    for classes in (ALL, [BNS], [NSBH]):
        factors = trials_factors(build_searches(classes, ScanSettings()).searches, classes, 3)
        assert sum(1 / each for each in factors.values()) == pytest.approx(1 / 3)


def test_a_cutoff_gets_false_alarms_by_the_sources_that_it_warns_of():
    low, middle, high, late = warning_shares(BNS, (29, 56, 80, 120))
    assert 1 / 8 < low < middle < high
    assert late < middle, "few sources have a second left at 120 Hz"


def test_shares_follow_the_volume_in_which_each_class_is_heard():
    rng = np.random.default_rng(0)
    rates = [c.rate_share * np.mean(c.prior.sample(20_000, rng)["chirp_mass"] ** 2.5) for c in ALL]
    assert list(detection_shares(ALL).values()) == pytest.approx(rates / np.sum(rates), rel=0.02)


def test_a_class_is_heard_before_merger_by_its_own_banks_or_by_those_that_cover_it():
    settings = ScanSettings()
    assert [cutoffs_of(each, ALL, settings) for each in ALL] == [settings.cutoffs_hz, (), (38, 56)]
    assert cutoffs_of(BNS_HIGH_SPIN, ALL[1:], settings) == settings.cutoffs_hz[:-1]
    narrow = replace(BNS, prior=replace(BNS.prior, chirp_mass=(1.0, 1.2)))
    assert cutoffs_of(BNS_HIGH_SPIN, (narrow, BNS_HIGH_SPIN), settings) == (49, 80)


def test_a_narrowed_class_can_be_scanned_alone(scene):
    data = scene()
    add(data, (11.5, 2.6), 30, **BLACK_HOLE)
    share = replace(NSBH, prior=replace(NSBH.prior, chirp_mass=(4.0, 4.82)))
    found = [each for _, each in data.scan(Scanner([share], ScanSettings()), range(-3, 3))]
    assert count_events(found) == 1
    assert found[-1].snr > 27


@pytest.mark.parametrize("end_s", [3, -2])
def test_locate_finds_a_black_hole_with_a_neutron_star(scene, end_s):
    data = scene()
    truth = add(data, (5.9, 1.44), 35, **BLACK_HOLE)
    best = locate(data.at(end_s), ALL, (data.EPOCH - 1, data.EPOCH + 2))[0]
    assert best.intrinsic.chirp_mass == pytest.approx(truth.intrinsic.chirp_mass, rel=0.03)
    assert best.merger_time_gps == pytest.approx(truth.merger_time_gps, abs=0.3)


def version_1_state(cutoffs_hz):
    """As release 218dce6 wrote it for the default prior."""
    numbers = [3, 1.0, 2.2, 1.0, 3.2, 1.0, 2.0, 0.05, 5000, 10000, 23, *cutoffs_hz]
    names = [f"{hz:g} H1L1" for hz in (*cutoffs_hz, 768)]
    return {
        "format_version": np.array(1),
        "bank": np.array(hashlib.sha256(np.array(numbers, "<f8").tobytes()).hexdigest()[:24]),
        "names": np.array(names),
        "counts": np.pad(np.full((len(names), 100), 240.0), ((0, 0), (750, 9150))),
        "seconds": np.tile([1000.0, 24_000.0], (len(names), 1)),
    }


@pytest.mark.parametrize("cutoffs_hz", [(29, 32, 38, 49, 56), (38, 45.5)])
def test_a_background_outlives_changes_of_classes_and_cutoffs(scene, cutoffs_hz):
    state = first = version_1_state(cutoffs_hz)
    assert (str(first["bank"]) == "108b795d915d055fca4c50dd") == (len(cutoffs_hz) == 5)
    everything = ScanSettings(max_far_hz=1e6)
    for classes in (ALL, [NSBH], Prior(), ALL):
        scanner = Scanner(classes, everything)
        scanner.restore(state)
        state = scanner.state()
        assert state["counts"].sum() == first["counts"].sum()
    found = scanner.process(scene().at(0), 1)
    kept = {(each.source_class, each.cutoff_hz) for each in found if each.background_s == 24_000}
    assert kept == {("bns", hz) for hz in (*cutoffs_hz, 768) if hz in (*everything.cutoffs_hz, 768)}


def test_a_background_of_another_prior_is_refused(heavy):
    with pytest.raises(InputError, match="another prior"):
        Scanner(heavy, ScanSettings()).restore(version_1_state((29, 32, 38, 49, 56)))


@pytest.mark.parametrize("classes", [(), (BNS, BNS), (replace(BNS, rate_share=0.0),)])
def test_classes_that_make_no_sense_are_refused(classes):
    with pytest.raises(InputError, match="source class"):
        Scanner(classes, ScanSettings())
