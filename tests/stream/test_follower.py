"""The order of things in a live run, with a worker that answers when the test lets it."""

import threading
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest
import rig
import stand_ins
from stand_ins import Engine, Merger, Scanner
from test_events import SETTINGS, T0, follow, quick_in_one_class, tick_at, with_answers

from chirpwatch.configs.service import RoleSettings
from chirpwatch.core.inference.result import Request
from chirpwatch.stream.events.follower import Follower
from chirpwatch.stream.events.tracker import Tracker
from chirpwatch.stream.monitor.watch import Watch
from chirpwatch.stream.roles.remote import Remote
from chirpwatch.stream.roles.worker import WorkerNode
from chirpwatch.stream.workers.jobs import Answer, Job
from chirpwatch.stream.workers.local import LocalWorker
from chirpwatch.stream.workers.spare import setup_for

MERGER = Merger(T0)


class Worker:
    def __init__(self):
        self.job, self.done = None, []

    @property
    def idle(self):
        return self.job is None

    def submit(self, job):
        self.job = job

    def finish(self, mergers=(MERGER,)):
        posterior = Engine(mergers).infer(self.job.snapshot, self.job.request)
        self.done = [Answer(self.job.name, posterior)]

    def interrupt(self):
        self.done = [Answer(self.job.name, gave_way=True)]

    def answers(self):
        answers, self.done = self.done, []
        self.job = None if answers else self.job
        return answers


def live(seconds):
    """A daemon that has followed the merger through these seconds."""
    tracker, worker, updates = Tracker(SETTINGS, lossless=False), Worker(), []
    follow([MERGER], seconds, tracker)
    follower = Follower(tracker, worker, updates.append, lambda _: None, lossless=False)
    return SimpleNamespace(follower=follower, worker=worker, updates=updates)


def trigger_in(tick, merger=MERGER):
    scanner = Scanner([merger], SETTINGS)
    scanner.now_gps = tick.snapshot.end_gps - 16
    return scanner.process(tick.snapshot)[-1]


@pytest.mark.parametrize(
    ("seconds", "now", "at_once"),
    [(range(-16, -7), -6, True), ((), -6, False), (range(-16, 1), 1, False)],
    ids=["a later warning", "the first", "the final alert"],
)
def test_inference_runs_beside_the_scan_and_what_waits_for_its_end(seconds, now, at_once):
    run, tick = live(seconds), tick_at(now)
    assert run.follower.wants_data(tick.snapshot.end_ns) == bool(seconds)
    run.follower.add(tick)

    def stages():
        yield [] if seconds else [trigger_in(tick)]
        run.worker.finish()
        yield []
        assert bool(run.updates) == at_once
        yield [replace(trigger_in(tick), far_hz=1e-12)]

    run.follower.add_while_scanning(tick, stages())
    (update,) = run.updates
    assert update.significance.far_hz == (1e-10 if at_once else 1e-12)


@pytest.mark.parametrize("fails", [False, True])
def test_a_louder_trigger_in_the_same_data_restarts_the_final_analysis(fails):
    run, tick = live(range(-16, 1)), tick_at(1)
    run.follower.add(tick)
    run.worker.finish()
    if fails:
        run.worker.done = [Answer(run.worker.job.name, no_data="nothing near the guess")]
    louder = trigger_in(tick, better := Merger(T0, snr=40, chirp_mass=1.21))
    run.follower.add_while_scanning(tick, [[louder]])
    assert not run.updates and louder.guess in run.worker.job.request.guesses
    run.worker.finish([better])
    run.follower.pump()
    assert [update.posterior.best_fit for update in run.updates] == [better.guess]


def test_a_worker_that_comes_free_during_the_scan_begins_on_the_newest_data():
    run, tick = live(range(-16, -7)), tick_at(-6)
    run.worker.job = Job("another event's", tick.snapshot, Request(()))
    assert not run.follower.wants_data(tick.snapshot.end_ns)
    assert run.follower.wants_data(tick.snapshot.end_ns, can_wait=True)
    run.follower.add(tick)

    def stages():
        run.worker.job = None
        yield []
        assert run.worker.job.snapshot is tick.snapshot

    run.follower.add_while_scanning(tick, stages())


def test_live_verdicts_reach_the_scan_one_at_a_time_and_none_is_lost():
    batches = [["first", "second"], ["third"]]
    tracker = SimpleNamespace(take_settlements=lambda: batches.pop(0) if batches else [])
    follower = Follower(tracker, Worker(), None, None, lossless=False)
    assert follower.take_one_settlement() == "first" and follower.holds_settlements
    assert follower.take_one_settlement() == "second"
    assert follower.take_settlements(everything=True) == ["third"]
    assert follower.take_one_settlement() is None and not follower.holds_settlements


def test_time_allowed_shrinks_toward_the_merger_and_late_warnings_are_left_out():
    run = live(range(-16, 0))
    run.follower.add(tick_at(0))
    request = run.worker.job.request
    assert request.hurry_after_s < request.time_budget_s == pytest.approx(0.4)
    late = live(range(-16, 0))
    late.follower.note_newest(T0 + 0.1)
    late.follower.add(tick_at(0))
    assert late.worker.idle


def test_an_update_gives_way_to_an_alert_and_keeps_the_rate_of_its_own_data(monkeypatch):
    with_answers(monkeypatch, quick_in_one_class)
    run, other = live(range(-16, 1)), Merger(T0 + 2, chirp_mass=1.5)
    run.follower.add(tick_at(1))
    run.follower.add_while_scanning(tick_at(2), [[replace(trigger_in(tick_at(2)), far_hz=1e-12)]])
    run.worker.finish()
    run.follower.pump()
    assert run.worker.job.can_wait
    run.follower.add_while_scanning(tick_at(3), [[trigger_in(tick_at(3), other)]])
    while run.worker.job:
        run.worker.finish([MERGER, other])
        run.follower.pump()
    assert [(each.alert_type, each.posterior.merger_time_gps) for each in run.updates] == [
        *(("PRELIMINARY", T0), ("PRELIMINARY", other.gps), ("UPDATE", T0), ("UPDATE", other.gps))
    ]
    assert run.updates[2].significance == run.updates[0].significance
    assert run.updates[0].significance.far_hz == 1e-10


def test_a_worker_process_gives_way_only_in_a_job_that_can_wait():
    command = stand_ins.worker_command([MERGER], seconds=0.5)
    job = Job("job", tick_at(1).snapshot, Request((MERGER.guess,)))
    with closing(LocalWorker(setup_for(SETTINGS), 1, 60, threading.Event(), command)) as worker:
        rig.wait_until(lambda: worker.wait_ready(0.1))
        for can_wait in (False, True, False):
            worker.submit(replace(job, can_wait=can_wait))
            (answer,) = rig.wait_until(lambda: worker.interrupt() or worker.answers())
            assert (answer.gave_way, answer.posterior is None) == (can_wait, can_wait)


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_job_whose_worker_falls_silent_is_answered_as_lost(is_remote, broker, prefix, tmp_path):
    if is_remote:
        workers = Remote(rig.settings_for(broker, prefix, tmp_path), Watch(), threading.Event())
    else:
        command = stand_ins.worker_command([MERGER], seconds=60)
        workers = LocalWorker(setup_for(SETTINGS), 1, 0.2, threading.Event(), command)
    with closing(workers):
        rig.wait_until(lambda: workers.wait_ready(0.1))
        workers.submit(Job("job", tick_at(1).snapshot, Request((MERGER.guess,))))
        (answer,) = rig.wait_until(workers.answers)
    assert (answer.name, answer.worker_lost) == ("job", True)


def test_a_job_that_the_broker_loses_is_missed_soon_and_a_slow_one_is_waited_for(
    broker, prefix, tmp_path, monkeypatch
):
    monkeypatch.setattr(RoleSettings, "granted_session_s", rig.SESSION_S)
    roles = RoleSettings("worker", f"{prefix}.internal")
    settings = replace(rig.settings_for(broker, prefix, tmp_path), roles=roles)
    job = Job("job", tick_at(1).snapshot, Request((MERGER.guess,)))
    with (
        rig.running(settings, rig.options_for([MERGER], seconds=5), WorkerNode),
        closing(Remote(settings, Watch(), threading.Event())) as workers,
    ):
        rig.wait_until(lambda: workers.idle)
        with monkeypatch.context() as lossy:
            lossy.setattr(workers._link, "send", lambda *_: None)
            workers.submit(job)
        (lost,) = rig.wait_until(workers.answers)
        workers.submit(job)
        (slow,) = rig.wait_until(workers.answers)
    assert lost.worker_lost and "has lost the job" in lost.failure
    assert slow.failure is None and slow.posterior is not None


def test_at_full_speed_the_scan_hears_a_verdict_at_the_same_second_however_slow_the_worker():
    def heard_at(is_slow):
        mergers, worker, heard = [Merger(T0, snr=18, stops_s=20)], Worker(), []
        follower = Follower(Tracker(SETTINGS, True), worker, heard.count, heard.count, True)
        scanner = Scanner(mergers, SETTINGS)
        for second in range(-32, 12):
            while worker.job and not (is_slow and follower.has_room):
                worker.finish(mergers)
                follower.pump()
            heard += [(second, each) for each in follower.take_settlements(everything=False)]
            tick = tick_at(second)
            follower.add(replace(tick, triggers=tuple(scanner.process(tick.snapshot))))
        return heard

    assert heard_at(is_slow=True) == heard_at(is_slow=False) != []
