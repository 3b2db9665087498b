"""Order, expiry and readiness when the broker refuses, on librdkafka's mock."""

import contextlib
import json
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest
import rig
import stand_ins
from confluent_kafka import KafkaError
from confluent_kafka.admin import AclOperation

from chirpwatch.stream.alerts import courier
from chirpwatch.stream.alerts.parcel import wrap
from chirpwatch.stream.alerts.publisher import Publisher
from chirpwatch.stream.events.candidate import Candidate, FalseAlarmRate, Tick, Update
from chirpwatch.stream.kafka import StrainProducer, access
from chirpwatch.stream.monitor.metrics import Metrics
from chirpwatch.stream.storage.results import Significance
from chirpwatch.stream.storage.state import State

EVENT_ID, MERGER_GPS = "MS240517a", rig.START_GPS + 0.4
DENIED = KafkaError.TOPIC_AUTHORIZATION_FAILED


def update(sequence, alert_type, before_s=0.5):
    far = FalseAlarmRate(1e-9, "slides", 1e6)
    record = Candidate(far, MERGER_GPS, event_id=EVENT_ID, sequence=sequence)
    about = (
        stand_ins.posterior(MERGER_GPS, MERGER_GPS - before_s),
        Significance(1e-9, True, *far[1:3]),
    )
    tick = Tick(None, time.monotonic(), False)
    return Update(
        EVENT_ID, sequence, alert_type, record, tick, *about * (alert_type != "RETRACTION")
    )


@pytest.fixture
def mock(prefix, tmp_path, monkeypatch):
    monkeypatch.setattr(courier, "_RETRY_S", 0.3)
    monkeypatch.setattr(access, "_PROBE_EVERY_S", 0.1)
    monkeypatch.setattr(access, "_TIMEOUT_S", 1.0)
    with rig.mock_cluster() as cluster:
        settings = rig.settings_for(cluster.address, prefix, tmp_path)
        cluster.settings = replace(settings, alerts=replace(settings.alerts, coinc_xml="never"))
        yield cluster


@contextlib.contextmanager
def publishing(settings):
    with contextlib.closing(State(settings.daemon.state_folder)) as state:
        metrics = Metrics()
        publisher = Publisher(settings, state, metrics, lambda *_: None)
        try:
            yield publisher, metrics
        finally:
            publisher.close(0)


def sequences(settings, topic, last):
    def numbers(messages):
        return [int(message.headers["sequence"]) for message in messages]

    return numbers(rig.read_topic(settings, topic, lambda messages: last in numbers(messages)))


def refuse(monkeypatch, is_refused, code=DENIED):
    """As a broker does that permits Describe but not Write."""
    real = courier.produce

    def produce(producer, message, on_delivery):
        if is_refused(message):
            return on_delivery(KafkaError(code))
        return real(producer, message, on_delivery=on_delivery)

    monkeypatch.setattr(courier, "produce", produce)


def test_a_refused_warning_is_not_overtaken_by_its_retraction(mock):
    with publishing(mock.settings) as (publisher, _):
        mock.fail_requests("Produce", [DENIED] * 4)
        publisher.publish(update(1, "EARLYWARNING"))
        rig.wait_until(lambda: publisher.trouble)
        publisher.publish(update(2, "RETRACTION"))
        rig.wait_until(lambda: not publisher.pending)
        rig.wait_until(lambda: publisher.trouble is None)
    for topic in mock.settings.alerts.published_topics[:3]:
        assert sequences(mock.settings, topic, 2) == [1, 2]


def test_a_warning_that_outlasts_its_merger_in_an_outage_stays_on_disk(mock, tmp_path):
    settings = replace(mock.settings, alerts=replace(mock.settings.alerts, warning_expiry_s=0.5))
    with publishing(settings) as (publisher, metrics):
        mock.switch(False)
        rig.wait_until(lambda: "does not answer" in (publisher.trouble or ""))
        publisher.publish(update(1, "EARLYWARNING"))
        publisher.publish(update(2, "PRELIMINARY", before_s=-1))
        rig.wait_until(lambda: metrics.value("undelivered_total", reason="expired"))
        mock.switch(True)
        rig.wait_until(lambda: not publisher.pending)
    assert sequences(settings, settings.alerts.json_topic, 2) == [2]
    assert rig.kinds(tmp_path) == ["EARLYWARNING", "PRELIMINARY"]
    assert "expired" in rig.summaries(tmp_path)[0]["warnings"][0]
    names = {path.name for path in (tmp_path / EVENT_ID / "002").iterdir()}
    assert names >= {"posterior_samples.dat", "bilby_result.json"}


@pytest.mark.parametrize("why", ["old", "overtaken"])
def test_a_restart_sends_no_warning_that_is_old_or_overtaken(mock, tmp_path, why):
    parcel = wrap(update(1, "EARLYWARNING"), mock.settings)
    with contextlib.closing(State(mock.settings.daemon.state_folder)) as state:
        if why == "old":
            alert = json.loads(parcel.files["alert.json"]) | {
                "time_created": "2024-05-17T00:00:00Z"
            }
            parcel.files["alert.json"] = json.dumps(alert).encode()
        state.post(parcel)
        if why == "overtaken":
            state.post(retraction := wrap(update(2, "RETRACTION"), mock.settings))
            state.discard(retraction)
    with publishing(mock.settings) as (publisher, _):
        publisher.publish(update(3, "RETRACTION"))
        rig.wait_until(lambda: not publisher.pending)
    assert sequences(mock.settings, mock.settings.alerts.json_topic, 3) == [3]
    assert rig.kinds(tmp_path)[0] == "EARLYWARNING"


def test_a_restart_repeats_nothing_on_the_topics_that_worked(mock, monkeypatch):
    topics = mock.settings.alerts
    with monkeypatch.context() as patch, publishing(mock.settings) as (publisher, metrics):
        refuse(patch, lambda message: message.topic == topics.samples_topic)
        publisher.publish(update(1, "EARLYWARNING"))
        publisher.publish(update(2, "PRELIMINARY"))
        assert sequences(mock.settings, topics.json_topic, 2) == [1, 2]
        rig.wait_until(lambda: metrics.value("latency_seconds_count") == 2)
        assert publisher.trouble is None and publisher.pending == 2 and not publisher.has_unsaved
        assert metrics.value("topic_writable", topic=topics.samples_topic) == 0
    with publishing(mock.settings) as (publisher, _):
        publisher.publish(update(3, "RETRACTION"))
        assert sequences(mock.settings, topics.json_topic, 3) == [1, 2, 3]
        assert sequences(mock.settings, topics.samples_topic, 2) == [1, 2]


def test_a_message_that_is_too_large_does_not_block_a_retraction(mock, monkeypatch):
    refuse(monkeypatch, lambda message: len(message.value) > 20_000, KafkaError.MSG_SIZE_TOO_LARGE)
    with publishing(mock.settings) as (publisher, metrics):
        publisher.publish(update(1, "PRELIMINARY"))
        publisher.publish(update(2, "RETRACTION"))
        assert sequences(mock.settings, mock.settings.alerts.json_topic, 2) == [2]
    assert metrics.value("undelivered_total", reason="too_large")


def test_denied_topics_end_readiness_before_any_alert_and_the_background_is_still_saved(mock):
    settings, merger = mock.settings, stand_ins.Merger(rig.START_GPS + 8.4, snr=40)
    producer, saved = StrainProducer(mock.address, settings.source), settings.daemon.state_folder
    with rig.running(settings, rig.options_for([merger])) as daemon:
        rig.feed(producer, daemon, range(4))
        rig.wait_until(lambda: daemon.watch.not_ready() is None)
        for error in (DENIED, 0):
            mock.set_topic_error(settings.alerts.avro_topic, error)
            rig.wait_until(lambda error=error: daemon.watch.metrics.value("ready") == (not error))
            assert not error or "denies access" in daemon.watch.not_ready()
        with pytest.MonkeyPatch.context() as patch:
            refuse(patch, lambda message: message.topic == settings.alerts.avro_topic)
            rig.feed(producer, daemon, range(4, 11))
            rig.wait_until((saved / "background").exists)
            rig.wait_until(lambda: "authorization failed" in (daemon.watch.not_ready() or ""))
            assert daemon.unpublished and daemon._scanning._scanner.settled == {merger.guess: True}
        rig.wait_until(lambda: not daemon.unpublished)


@pytest.mark.parametrize(
    ("permitted", "trouble", "granted"),
    [("DESCRIBE READ", True, False), ("DESCRIBE WRITE", False, True), ("", False, False)],
)
def test_a_broker_that_tells_permissions_is_believed(permitted, trouble, granted):
    topic = SimpleNamespace(error=None, partitions={0: SimpleNamespace(leader=1)})
    cluster = SimpleNamespace(topics={"t": topic}, controller_id=1, brokers={1: None})
    told = SimpleNamespace(authorized_operations=[AclOperation[n] for n in permitted.split()])
    admin = SimpleNamespace(
        list_topics=lambda *_: cluster,
        describe_topics=lambda *_, **__: {"t": SimpleNamespace(result=lambda: told)},
    )
    found = access.access_to(admin, "t", "write")
    assert (bool(found.trouble), found.granted) == (trouble, granted)


def test_a_held_message_stays_held_when_the_producer_is_replaced(mock):
    with contextlib.closing(courier.Courier(mock.settings, Metrics())) as own:
        delivery = own.add(wrap(update(1, "PRELIMINARY"), mock.settings), is_resent=False)
        held = len(delivery.parcel.messages)
        notice = replace(delivery.parcel.messages[0], topic=mock.settings.followup.voevent_topic)
        own.extend(delivery, notice, is_held=True)
        own._replace_producer()
        rig.wait_until(lambda: own.work() or delivery.unacknowledged <= {held})
        assert delivery.unacknowledged == {held} and held not in delivery.sent_before
        own.release(delivery)
        rig.wait_until(lambda: own.work() or not delivery.unacknowledged)
