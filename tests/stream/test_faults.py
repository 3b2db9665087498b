"""Faults in a live stream that holds a merger. Scan and inference are stand-ins."""

import errno
import json
import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
import rig
from stand_ins import Merger

from chirpwatch.stream.kafka import StrainProducer
from chirpwatch.stream.kafka.clients import make_producer, produce
from chirpwatch.stream.storage import durable
from chirpwatch.stream.wire.cutting import part_of
from chirpwatch.stream.wire.message import Message

MERGER = Merger(rig.START_GPS + 40.4, snr=40)


def assert_one_whole_event(out):
    rig.wait_until(lambda: "PRELIMINARY" in rig.kinds(out))
    summaries = rig.summaries(out)
    assert len({summary["event_id"] for summary in summaries}) == 1
    assert [summary["sequence"] for summary in summaries] == list(range(1, len(summaries) + 1))
    assert "RETRACTION" not in rig.kinds(out)
    return summaries


def faulty_second(index):
    h1, l1, v1 = rig.second(index)
    if index >= 12:
        (v1,) = rig.second(index, ["V1"], rate=4096)
    nan, infinite, zero = (replace(h1, strain=np.full(2048, x)) for x in (np.nan, np.inf, 0.0))
    return {
        5: [h1, h1, l1, v1, *rig.second(3)],
        6: [l1, v1],
        7: [h1, *rig.second(6, ["H1"]), l1, v1],
        8: [nan, l1, v1],
        9: [infinite, l1, v1],
        10: [zero, replace(l1, strain=l1.strain.astype(np.float32)), v1],
        11: [h1, l1, v1, replace(l1, start_ns=l1.start_ns + 10**17)],
        15: [h1, replace(l1, strain=30 * l1.strain), v1],
        **{leaving: [h1, v1] for leaving in range(27, 33)},
    }.get(index, [h1, l1, v1])


@pytest.mark.parametrize("wire", ["arrow", "lldd"])
def test_bad_messages_and_bad_strain(broker, prefix, tmp_path, wire):
    settings = rig.settings_for(broker, prefix, tmp_path, wire=wire, late_timeout_s=2.0)
    producer, raw = StrainProducer(broker, settings.source), make_producer(settings.broker)
    with rig.running(settings, rig.options_for([MERGER])) as daemon:
        rig.feed(producer, daemon, range(18), faulty_second)
        (whole,) = producer._encode(rig.second(18)[0])[-1:]
        for value in (b"", b"garbage", whole.value[:-100], whole.value[:40]):
            produce(raw, replace(whole, value=value))
        raw.flush()
        producer.send(rig.second(19) + rig.second(20) + rig.second(21))
        rig.feed(producer, daemon, range(22, 43), faulty_second)
        final = assert_one_whole_event(tmp_path)[-1]
    refused = {
        reason: daemon.watch.metrics.value("refusals_total", reason=reason)
        for reason in ("corrupt", "repeated", "too_early")
    }
    assert refused == {"corrupt": 4, "repeated": 4, "too_early": 1}
    # Unharmed, these 40 s would hold an SNR of 30.8.
    assert final["detectors"] == list(rig.DETECTORS) and final["snr"] > 0.9 * 30.8
    assert daemon.watch.metrics.value("scan_errors_total") == 0


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_hung_worker_is_replaced(broker, prefix, tmp_path, blow):
    settings = rig.settings_for(broker, prefix, tmp_path)
    settings = replace(settings, daemon=replace(settings.daemon, worker_timeout_s=3))
    producer = StrainProducer(broker, settings.source)
    with rig.running(settings, rig.options_for([MERGER])) as daemon:
        rig.feed(producer, daemon, range(20, 32))
        rig.wait_until(lambda: rig.kinds(tmp_path))
        first = daemon._workers._process.child
        os.kill(first.pid, blow)
        rig.feed(producer, daemon, range(32, 43))
        assert_one_whole_event(tmp_path)
    assert first.poll() is not None and daemon._workers._process.child is not first


def test_a_full_disk_stops_no_alert_and_loses_no_folder(broker, prefix, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    settings = rig.settings_for(broker, prefix, tmp_path)
    producer = StrainProducer(broker, settings.source)
    with rig.running(settings, rig.options_for([MERGER])) as daemon:
        with monkeypatch.context() as patch:
            patch.setattr(durable, "_write_through", full)
            rig.feed(producer, daemon, range(20, 43))
            heard = rig.read_topic(settings, f"{prefix}.json", has_final)
            assert rig.kinds(tmp_path) == [] and daemon.watch.metrics.value("disk_errors_total")
        rig.wait_until(lambda: not daemon.unpublished)
        assert len(assert_one_whole_event(tmp_path)) == len(heard)


@pytest.mark.parametrize(("sixteenths", "pause_s"), [(9, 0.5), (10, 1000.0)])
def test_the_final_alert_needs_no_whole_second_and_comes_even_if_the_stream_stops_short(
    broker, prefix, tmp_path, monkeypatch, sixteenths, pause_s
):
    settings, part_ns = rig.settings_for(broker, prefix, tmp_path), sixteenths * 62_500_000
    producer = StrainProducer(broker, settings.source)
    with rig.running(settings, rig.options_for([MERGER])) as daemon:
        rig.feed(producer, daemon, range(34, 40))
        producer.send(part_of(b, b.start_ns, b.start_ns + part_ns) for b in rig.second(40))
        monkeypatch.setattr("chirpwatch.stream.daemon._PAUSE_S", pause_s)
        final = assert_one_whole_event(tmp_path)[-1]
    assert final["data_end"] == rig.START_GPS + 40 + sixteenths / 16


def has_final(messages):
    return any(json.loads(message.value)["alert_type"] == "PRELIMINARY" for message in messages)


def test_a_daemon_far_behind_skips_old_seconds_and_warnings_that_are_too_late(
    broker, prefix, tmp_path
):
    settings = rig.settings_for(broker, prefix, tmp_path, max_lag_s=20)
    producer = StrainProducer(broker, settings.source)
    for index in range(46):
        producer.send(rig.second(index))
    with rig.running(settings, rig.options_for([MERGER])) as daemon:
        assert_one_whole_event(tmp_path)
    assert rig.kinds(tmp_path) == ["PRELIMINARY"]
    assert daemon.watch.metrics.value("unscanned_seconds_total") == 25
    assert daemon.watch.metrics.value("blocks_total", detector="H1") >= 41


def test_a_broker_outage_loses_no_alert(prefix, tmp_path, monkeypatch):
    """It outlasts the wait for a folder, and the longest between two attempts to connect."""
    monkeypatch.setattr("chirpwatch.stream.alerts.publisher._FOLDER_WAITS_S", 1.0)
    with rig.switchable_broker() as (address, switch):
        settings = rig.settings_for(address, prefix, tmp_path)
        producer = StrainProducer(address, settings.source)
        with rig.running(settings, rig.options_for([MERGER], seconds=0.7)) as daemon:
            rig.feed(producer, daemon, range(18, 29))
            rig.wait_until(lambda: daemon._follower.tracker.jobs_in_flight)
            switch(False)
            back_at_s = time.monotonic() + 4
            (during,) = rig.wait_until(lambda: rig.summaries(tmp_path))
            assert during["seconds"]["latency"] is None and daemon.unpublished == 1
            time.sleep(max(back_at_s - time.monotonic(), 0))
            switch(True)
            rig.feed(producer, daemon, range(29, 43))
            written = assert_one_whole_event(tmp_path)
            heard = rig.read_topic(settings, f"{prefix}.json", has_final)
            switch(False)  # and it can still be stopped
    assert [int(message.headers["sequence"]) for message in heard] == [
        s["sequence"] for s in written
    ]


def test_a_counterpart_message_is_answered_and_bad_ones_are_counted(broker, prefix, tmp_path):
    settings = rig.settings_for(broker, prefix, tmp_path)
    producer, raw = StrainProducer(broker, settings.source), make_producer(settings.broker)
    with rig.running(settings, rig.options_for([MERGER])) as daemon:
        rig.feed(producer, daemon, range(34, 43))
        good = {"event_id": assert_one_whole_event(tmp_path)[0]["event_id"], "ra": 3.4, "dec": -0.4}
        for content in (good | {"ra": 197.45}, good | {"event_id": "../x"}, [1], good):
            produce(raw, Message(f"{prefix}.counterpart", json.dumps(content).encode()))
        raw.flush()
        rig.wait_until(lambda: "UPDATE" in rig.kinds(tmp_path))
    assert rig.summaries(tmp_path)[-1]["counterpart"]["log_bayes_factor"] == pytest.approx(7)
    assert daemon.watch.metrics.value("refusals_total", reason="bad_request") == 3


def test_a_worker_that_fails_every_job_is_replaced(broker, prefix, tmp_path):
    settings, spoilt = rig.settings_for(broker, prefix, tmp_path), tmp_path / "spoilt"
    producer, options = StrainProducer(broker, settings.source), rig.options_for([MERGER])
    command = ["env", f"SPOILT_PIDS={spoilt}", *options.worker_command]
    with rig.running(settings, replace(options, worker_command=command)) as daemon:
        spoilt.write_text(str(daemon._workers._process.child.pid))
        rig.feed(producer, daemon, range(34, 43))
        assert_one_whole_event(tmp_path)
    assert daemon.watch.metrics.value("worker_failures_total") == 2


def test_strain_that_is_lost_is_counted_and_named_in_the_warnings(broker, prefix, tmp_path):
    def without_l1(index):
        h1, l1, v1 = rig.second(index)
        return [h1, replace(l1, usable=np.zeros(2048, bool)), v1]

    settings = rig.settings_for(broker, prefix, tmp_path)
    options = replace(rig.options_for([MERGER]), input_warnings=("from the files",))
    with rig.running(settings, options) as daemon:
        rig.feed(StrainProducer(broker, settings.source), daemon, range(34, 43), without_l1)
        first, second = assert_one_whole_event(tmp_path)[-1]["warnings"]
    assert first == "from the files" and "L1 is left out" in second and "flagged" in second
    assert (
        7
        <= daemon.watch.metrics.value("strain_seconds_total", detector="L1", outcome="flagged")
        <= 9
    )
