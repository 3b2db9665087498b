"""The tracker's decisions, with no broker and no other process."""

import base64
import io
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import rig
from astropy.table import Table
from stand_ins import Engine, Merger, Scanner, posterior, sky_map

from chirpwatch.configs import Settings
from chirpwatch.core.conditioning import ConditioningSettings, whitening_for
from chirpwatch.core.strain.snapshot import Snapshot, WhitenedStrain
from chirpwatch.stream.alerts.parcel import wrap
from chirpwatch.stream.events.candidate import Counterpart, OutsideTrigger, Tick
from chirpwatch.stream.events.tracker import Tracker
from chirpwatch.stream.events.verdict import judge
from chirpwatch.stream.storage.memory import spilled_posterior
from chirpwatch.stream.storage.samples import read_parquet
from chirpwatch.stream.wire.limits import Refusal
from chirpwatch.stream.workers.jobs import Answer

T0 = rig.START_GPS + 0.4
SETTINGS = Settings()
WHITENING = whitening_for(rig.SPECTRA["H1"], ConditioningSettings())
TIMES = np.arange(-128 * 2048, 0) / 2048
ZEROS = np.zeros(len(TIMES), np.float32)


def tick_at(second, lost=lambda name, times: False, injected=False):
    end_gps = rig.START_GPS + second
    strains = []
    for name in rig.DETECTORS:
        valid = np.ones(len(TIMES), bool) & np.logical_not(lost(name, TIMES + (end_gps - T0)))
        if valid.any():
            strains.append(WhitenedStrain(name, ZEROS, valid, WHITENING))
    return Tick(Snapshot(end_gps * 10**9, tuple(strains)), 0.0, injected)


def drain(tracker, mergers):
    updates = []
    while job := tracker.next_job():
        request = replace(job.request, guesses=job.request.guesses or (mergers[0].guess,))
        updates.append(
            tracker.conclude(Answer(job.name, Engine(mergers).infer(job.snapshot, request)))
        )
    return list(filter(None, updates))


def follow(mergers, seconds=range(-66, 5), tracker=None, **conditions):
    tracker = tracker or Tracker(SETTINGS, lossless=True)
    scanner, updates = Scanner(mergers, SETTINGS), []
    for second in seconds:
        tick = tick_at(second, **conditions)
        tracker.observe(replace(tick, triggers=tuple(scanner.process(tick.snapshot))))
        updates += drain(tracker, mergers)
    return updates


def kinds(updates):
    return [update.alert_type for update in updates]


def test_one_warning_at_each_cutoff_then_the_full_signal():
    updates = follow([Merger(T0)])
    assert kinds(updates) == ["EARLYWARNING"] * (len(updates) - 1) + ["PRELIMINARY"]
    left_s = [round(T0 - update.tick.snapshot.end_gps, 1) for update in updates]
    assert left_s[-6:] == [6.4, 4.4, 2.4, 1.4, 0.4, -0.6]
    assert len({update.event_id for update in updates}) == 1


def test_a_candidate_is_followed_without_new_triggers_from_its_last_fit():
    tracker, merger = Tracker(SETTINGS, lossless=True), Merger(T0)
    (first,) = follow([merger], range(-62, -55), tracker)
    tracker.observe(replace(tick_at(-20), triggers=()))
    job = tracker.next_job()
    assert job.request.guesses[0] == first.posterior.best_fit and job.request.time_budget_s is None


def test_mergers_that_overlap_in_time_are_two_events():
    updates = follow([Merger(T0), Merger(T0 - 3.2, chirp_mass=1.5)])
    finals = [update for update in updates if update.alert_type == "PRELIMINARY"]
    assert [update.posterior.merger_time_gps for update in finals] == [T0 - 3.2, T0]
    assert len({update.event_id for update in updates}) == 2 and "RETRACTION" not in kinds(updates)


def test_an_early_trigger_of_another_mass_is_not_taken_for_a_known_merger():
    first, second = Merger(T0), Merger(T0 + 0.9, chirp_mass=1.5)
    tracker = Tracker(SETTINGS, lossless=True)
    follow([first], range(-32, -25), tracker)
    tick, scanner = tick_at(-19), Scanner([second], SETTINGS)
    scanner.now_gps = T0 - 22
    tracker.observe(replace(tick, triggers=tuple(scanner.process(tick.snapshot))))
    assert tracker.next_job().request.guesses == (second.guess,)


def test_a_signal_that_stops_is_retracted_before_its_merger():
    updates = follow([Merger(T0, snr=18, stops_s=20)])
    assert set(kinds(updates[:-1])) == {"EARLYWARNING"} and kinds(updates)[-1] == "RETRACTION"
    assert updates[-1].tick.snapshot.end_gps < T0 + 3


@pytest.mark.parametrize(
    "lost",
    [
        lambda name, times: times > -20,
        lambda name, times: (times > -25) & (name != "V1"),
        lambda name, times: (times > -15) & (times < -3),
    ],
)
def test_lost_data_are_no_reason_to_retract(lost):
    updates = follow([Merger(T0)], range(-40, 5), lost=lost)
    assert "RETRACTION" not in kinds(updates) and kinds(updates)[-1] == "PRELIMINARY"


def test_significance_decides_what_is_published():
    seconds = range(-16, 5)
    (only,) = follow([Merger(T0, far_hz=1e-5)], seconds)
    assert only.alert_type == "PRELIMINARY" and not only.significance.significant
    assert follow([Merger(T0, far_hz=1e-4)], seconds) == []
    (marked,) = follow([Merger(T0)], seconds, injected=True)
    assert marked.significance.hardware_injection and not marked.significance.significant


def test_a_warning_with_too_few_effective_samples_is_withheld():
    starved = posterior(T0, T0 - 10, log_bayes_factor=50.0, n_effective=5.0)
    unmeasured = SimpleNamespace(reference=None)
    assert judge(unmeasured, starved, None, False, SETTINGS.follow).alert_type is None
    assert judge(unmeasured, starved, None, True, SETTINGS.follow).alert_type == "PRELIMINARY"
    starved = replace(starved, n_effective=500.0)
    assert judge(unmeasured, starved, None, False, SETTINGS.follow).alert_type == "EARLYWARNING"


def test_the_bayes_factor_decides_too():
    sceptical = replace(SETTINGS, follow=replace(SETTINGS.follow, min_log_bayes_factor=1000))
    assert follow([Merger(T0)], range(-16, 5), Tracker(sceptical, lossless=True)) == []


def test_an_alert_carries_the_false_alarm_rate_known_at_its_data_end():
    tracker, mergers = Tracker(SETTINGS, lossless=False), [Merger(T0)]
    scanner = Scanner(mergers, SETTINGS)
    scanner.now_gps = T0 - 16
    tick = tick_at(-12)
    (trigger,) = scanner.process(tick.snapshot)
    tracker.observe(replace(tick, triggers=(trigger,)))
    job = tracker.next_job()
    tracker.observe(replace(tick_at(-9), triggers=(replace(trigger, far_hz=1e-12),)))
    update = tracker.conclude(Answer(job.name, Engine(mergers).infer(job.snapshot, job.request)))
    assert update.significance.far_hz == 1e-10
    assert drain(tracker, mergers)[0].significance.far_hz == 1e-12


def test_a_counterpart_is_answered_long_after_the_merger():
    tracker, mergers = Tracker(SETTINGS, lossless=True), [Merger(T0)]
    final = follow(mergers, [*range(-2, 3), 5000], tracker)[-1]
    tracker.add_counterpart(Counterpart(final.event_id, 3.4, -0.4))
    (update,) = drain(tracker, mergers)
    assert (update.alert_type, update.sequence) == ("UPDATE", final.sequence + 1)
    assert update.posterior.data_end_gps == final.posterior.data_end_gps
    assert update.counterpart == {
        **{"ra": 3.4, "dec": -0.4, "log_bayes_factor": pytest.approx(7)},
        **{"confirmed": False, "adopted": False},
    }
    with pytest.raises(Refusal, match="no strain is held"):
        tracker.add_counterpart(Counterpart("MS000101a", 0, 0))


def test_an_outside_trigger_starts_inference_unless_the_event_is_known():
    tracker, mergers = Tracker(SETTINGS, lossless=True), [Merger(T0)]
    follow([], [20], tracker)
    for _ in range(2):
        tracker.add_outside(OutsideTrigger("S1", T0 + 0.1, 1e-9, 1.2))
    (update,) = drain(tracker, mergers)
    assert (update.alert_type, update.significance.far_method) == ("PRELIMINARY", "outside")


def test_an_old_event_lets_go_of_the_filters_on_which_caches_hang():
    tracker, mergers = Tracker(SETTINGS, lossless=True), [Merger(T0)]
    final = follow(mergers, [*range(-2, 6), 300, 301], tracker)[-1]
    (kept,) = tracker._roster
    assert kept.tick is kept.analysed and kept.tick.snapshot.end_gps == final.tick.snapshot.end_gps
    for strain in kept.tick.snapshot.strains:
        assert strain.whitening is not WHITENING and strain.whitening.taps is WHITENING.taps


def answer_counterpart(gain, confirmed):
    tracker, mergers = Tracker(SETTINGS, lossless=True), [Merger(T0)]
    final = follow(mergers, range(-2, 3), tracker)[-1]
    tracker.add_counterpart(Counterpart(final.event_id, 3.4, -0.4, confirmed))
    tracker.conclude(Answer(tracker.next_job().name, failure="once"))
    fixed = posterior(
        log_bayes_factor=final.posterior.log_bayes_factor + gain, sky_map=sky_map(order=1), seed=5
    )
    fixed.samples["mass_1_source"] += 2
    update = tracker.conclude(Answer(tracker.next_job().name, fixed))
    assert tracker.next_job() is None
    return wrap(final, SETTINGS), wrap(update, SETTINGS), fixed


@pytest.mark.parametrize(
    ("gain", "confirmed", "adopted"),
    [(-484, False, False), (-484, True, False), (7, False, False), (7, True, True)],
)
def test_only_a_confirmed_and_possible_counterpart_moves_the_map(gain, confirmed, adopted):
    final, update, fixed = answer_counterpart(gain, confirmed)
    before, after = (json.loads(each.files["alert.json"])["event"] for each in (final, update))
    maps = [Table.read(io.BytesIO(base64.b64decode(each["skymap"]))) for each in (before, after)]
    assert np.array_equal(maps[0]["PROBDENSITY"], maps[1]["PROBDENSITY"]) != adopted
    assert base64.b64decode(after["skymap"]) == update.files["skymap.multiorder.fits"]
    for name in ("classification", "properties"):
        assert (before[name] == after[name]) != adopted
    summary, samples = json.loads(update.summary), read_parquet(update.files["posterior.parquet"])
    assert summary["counterpart"]["log_bayes_factor"] == pytest.approx(gain)
    assert summary["counterpart"]["adopted"] == adopted and bool(summary["warnings"]) == (gain < 0)
    assert np.array_equal(samples["mass_1_source"], fixed.samples["mass_1_source"])


def test_an_old_event_keeps_its_posterior_on_disk(tmp_path):
    own = posterior()
    own.samples["source_class"] = np.array(["bns", "nsbh"] * 100)
    kept = spilled_posterior(own, tmp_path)
    assert all(np.array_equal(kept.samples[name], own.samples[name]) for name in own.samples)


@pytest.mark.parametrize(("far_hz", "significant"), [(2e-7, False), (5e-8, True)])
def test_an_outside_trigger_is_significant_only_after_the_trials_factor(far_hz, significant):
    tracker = Tracker(SETTINGS, lossless=True)
    follow([], [20], tracker)
    tracker.add_outside(OutsideTrigger("S1", T0, far_hz, 1.2))
    (update,) = drain(tracker, [Merger(T0)])
    assert (update.significance.far_hz, update.significance.significant) == (far_hz, significant)


@pytest.mark.parametrize("heard_at", [-25, 4])
def test_an_outside_trigger_on_a_retracted_event_is_analysed_afresh(heard_at):
    tracker, stopping = Tracker(SETTINGS, lossless=True), [Merger(T0, snr=18, stops_s=20)]
    updates = follow(stopping, range(-66, heard_at), tracker)
    tracker.add_outside(OutsideTrigger("S1", T0, 1e-9, 1.2))
    *_, retraction, final = updates + follow(stopping, range(heard_at, 6), tracker)
    assert kinds([retraction, final]) == ["RETRACTION", "PRELIMINARY"]
    assert final.event_id != retraction.event_id and final.significance.significant


@pytest.mark.parametrize(
    ("merger", "conditions", "verdicts"),
    [
        (Merger(T0), {}, {True}),
        (Merger(T0), {"injected": True}, {True}),
        (Merger(T0, snr=18, stops_s=20), {}, {False}),
        (Merger(T0, far_hz=1e-5), {}, set()),
    ],
)
def test_the_scan_is_told_what_became_of_its_triggers(merger, conditions, verdicts):
    tracker = Tracker(SETTINGS, lossless=True)
    follow([merger], range(-40, -21), tracker, **conditions)
    assert tracker.take_settlements() == []
    follow([merger], range(-21, 5), tracker, **conditions)
    assert set(tracker.take_settlements()) == {(merger.guess, each) for each in verdicts}
    assert tracker.take_settlements() == []


def test_a_failed_bayes_factor_returns_a_trigger_to_the_background():
    sceptical = replace(SETTINGS, follow=replace(SETTINGS.follow, min_log_bayes_factor=1000))
    tracker = Tracker(sceptical, lossless=True)
    follow([Merger(T0)], range(-16, 5), tracker)
    assert tracker.take_settlements() == [(Merger(T0).guess, False)]


def with_answers(monkeypatch, change):
    """The stand-in engine's posteriors, with the fields that ``change`` gives for each."""
    infer = Engine.infer

    def changed(self, snapshot, request):
        found = infer(self, snapshot, request)
        return replace(found, **change(found, request))

    monkeypatch.setattr(Engine, "infer", changed)


def quick_in_one_class(found, request):
    return {} if request.all_classes else {"pending_classes": ("nsbh",), "is_provisional": True}


def test_only_the_final_alert_is_followed_by_an_update_in_all_classes(monkeypatch):
    with_answers(monkeypatch, quick_in_one_class)
    *warnings, final, whole = follow([Merger(T0)])
    assert set(kinds(warnings)) == {"EARLYWARNING"} and kinds([final, whole]) == [
        "PRELIMINARY",
        "UPDATE",
    ]
    assert final.posterior.pending_classes and not whole.posterior.pending_classes
    assert (
        whole.tick is final.tick and whole.counterpart is None and whole.public is whole.posterior
    )


@pytest.mark.parametrize(("worker_lost", "tries"), [(True, 2), (False, 1)])
def test_that_update_is_tried_again_only_after_a_lost_worker(monkeypatch, worker_lost, tries):
    with_answers(monkeypatch, quick_in_one_class)
    tracker, merger = Tracker(SETTINGS, lossless=True), Merger(T0)
    follow([merger], range(-16, 1), tracker)
    tracker.observe(replace(tick_at(1), triggers=()))
    job = tracker.next_job()
    final = tracker.conclude(Answer(job.name, Engine([merger]).infer(job.snapshot, job.request)))
    assert final.alert_type == "PRELIMINARY"
    for _ in range(tries):
        job = tracker.next_job()
        assert job.request.all_classes
        tracker.conclude(Answer(job.name, failure="no answer", worker_lost=worker_lost))
    assert tracker.next_job() is None


def test_that_update_waits_for_another_mergers_alerts(monkeypatch):
    with_answers(monkeypatch, quick_in_one_class)
    updates = follow([Merger(T0 - 9, chirp_mass=1.5), Merger(T0)])
    assert kinds(updates[-3:]) == ["PRELIMINARY", "UPDATE", "UPDATE"]


@pytest.mark.parametrize(("power_since", "last"), [(0.0, "RETRACTION"), (900.0, "PRELIMINARY")])
def test_a_signal_that_the_model_loses_is_retracted_only_if_it_is_gone(
    monkeypatch, power_since, last
):
    def losing(found, request):
        return {"snr": 15.0, "power_since": power_since} if found.f_max_hz > 50 else {}

    with_answers(monkeypatch, losing)
    assert kinds(follow([Merger(T0)]))[-1] == last


@pytest.mark.parametrize("from_hz", [0, 50])
def test_black_holes_are_withheld_or_retracted(monkeypatch, from_hz):
    with_answers(monkeypatch, lambda found, _: {"is_black_holes": found.f_max_hz > from_hz})
    assert kinds(follow([Merger(T0)]))[-1:] == ["RETRACTION"] * bool(from_hz)
