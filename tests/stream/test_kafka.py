"""Readers, groups and stock listeners, on two brokers that share no code."""

import contextlib
import io
import json
import logging
import socket
import sys
import time
from dataclasses import replace

import pytest
import rig
import stand_ins
from astropy.table import Table
from confluent_kafka import Consumer, KafkaError, KafkaException
from test_delivery import publishing, update

from chirpwatch.configs.service import BrokerSettings, RoleSettings
from chirpwatch.stream.kafka import StrainProducer, clients, topics
from chirpwatch.stream.kafka.clients import make_consumer, make_producer, produce
from chirpwatch.stream.kafka.topics import TopicReader
from chirpwatch.stream.roles.link import Membership
from chirpwatch.stream.wire.message import Message
from chirpwatch.tools.cli import main


def send(address, topic, values, ago_s=0):
    producer = make_producer(BrokerSettings(address))
    for value in values:
        produce(producer, Message(topic, value), timestamp=round(1000 * (time.time() - ago_s)))
    assert not producer.flush(30)


def read_until(reader, last):
    heard = []
    rig.wait_until(lambda: heard.extend(m.value for m in reader.poll(0.05)) or last in heard)
    return heard


@pytest.mark.parametrize("history_s", [0, 60])
@pytest.mark.parametrize("failing", ["list_topics", "get_watermark_offsets"])
def test_an_error_at_start_up_replays_nothing_and_loses_nothing(
    either_broker, prefix, monkeypatch, failing, history_s
):
    class Unlucky:
        def __init__(self, *arguments, **properties):
            self.real, self.errors = make_consumer(*arguments, **properties), 1

        def __getattr__(self, name):
            def call(*arguments, **options):
                if name == failing and arguments and self.errors:
                    self.errors -= 1
                    raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
                return getattr(self.real, name)(*arguments, **options)

            return call

    send(either_broker, prefix, [b"old"] * 3, ago_s=600)
    send(either_broker, prefix, [b"recent"], ago_s=20)
    monkeypatch.setattr(topics, "make_consumer", Unlucky)
    reader = TopicReader(BrokerSettings(either_broker), [prefix], history_s)
    with contextlib.closing(reader):
        send(either_broker, prefix, [b"meanwhile"])
        assert read_until(reader, b"meanwhile") == [b"recent"] * bool(history_s) + [b"meanwhile"]


def test_a_refill_starts_at_the_offset_of_its_time(noida, prefix):
    # More than a steady stream would hold, so only a look-up by time finds the first.
    recent = [b"%d" % number for number in range(600)]
    send(noida, prefix, [b"old"] * 5, ago_s=600)
    send(noida, prefix, recent, ago_s=1)
    with contextlib.closing(TopicReader(BrokerSettings(noida), [prefix], 30)) as reader:
        assert read_until(reader, recent[-1]) == recent


def test_a_topic_that_appears_later_is_read_whole_whatever_its_stamps(either_broker, prefix):
    broker = BrokerSettings(either_broker, {"allow.auto.create.topics": False})
    with contextlib.closing(TopicReader(broker, [prefix], 0)) as reader:
        send(either_broker, prefix, [b"first", b"second"], ago_s=600)
        assert read_until(reader, b"second") == [b"first", b"second"]


def test_the_operators_properties_neither_merge_groups_nor_get_a_node_refused(
    broker, prefix, tmp_path, monkeypatch
):
    made = []
    monkeypatch.setattr(clients, "Consumer", lambda each: made.append(each) or Consumer(each))
    client = {"group.id": "site", "group.instance.id": "one", "enable.partition.eof": False}
    settings = replace(
        rig.settings_for(broker, prefix, tmp_path),
        broker=BrokerSettings(broker, client),
        roles=RoleSettings("scanner", prefix, session_timeout_s=2),
    )
    for name in ("shares", "jobs"):
        Membership(settings, settings.roles.topic(name)).close()
    TopicReader(settings.broker, [prefix], 0).close()
    groups = [each["group.id"] for each in made]
    assert groups == [f"site.{prefix}.shares", f"site.{prefix}.jobs", "site"]
    assert made[0]["session.timeout.ms"] == 6000 and "group.instance.id" not in made[0]
    assert made[2]["enable.partition.eof"]


def test_hop_reads_the_avro_alert_as_the_lvks_user_guide_does(noida, prefix, tmp_path):
    from hop import Stream
    from hop.io import StartPosition

    settings = rig.settings_for(noida, prefix, tmp_path)
    settings = replace(settings, alerts=replace(settings.alerts, coinc_xml="never"))
    with publishing(settings) as (publisher, _):
        publisher.publish(update(1, "EARLYWARNING"))
        rig.wait_until(lambda: not publisher.pending)
    stream = Stream(auth=False, start_at=StartPosition.EARLIEST, until_eos=True)
    with stream.open(f"kafka://{noida}/{prefix}.avro", "r", group_id=prefix) as messages:
        (record,) = [message.content for message in messages]
    assert record["superevent_id"] == "MS240517a" and record["urls"]["gracedb"]
    assert record["event"]["properties"]["HasSSM"] == 0
    sky_map = Table.read(io.BytesIO(record["event"]["skymap"]))
    assert sky_map.meta["DISTMEAN"] == stand_ins.sky_map().distance_mean_mpc


def test_a_daemon_refills_from_the_second_broker_and_announces(noida, prefix, tmp_path):
    settings, merger = (
        rig.settings_for(noida, prefix, tmp_path),
        stand_ins.Merger(rig.START_GPS + 8.4),
    )
    producer = StrainProducer(noida, settings.source)
    for index in range(12):
        producer.send(rig.second(index))
    with rig.running(settings, rig.options_for([merger])) as daemon:
        (heard,) = rig.read_topic(settings, f"{prefix}.json", len)
        rig.wait_until(lambda: daemon.watch.not_ready() is None)
    assert json.loads(heard.value)["alert_type"] == "PRELIMINARY"


HANDLER = """
import json, pathlib, sys, time
folder, alert = pathlib.Path(sys.argv[1]), json.load(open(sys.argv[2]))
(folder / alert["alert_type"]).write_text(alert["superevent_id"])
for _ in range(3000):  # the first is slow: it ends only when the second has run
    if (folder / "RETRACTION").exists():
        sys.exit(0)
    time.sleep(0.01)
sys.exit(1)
"""


def test_listen_hands_each_alert_to_a_program_and_does_not_wait(broker, tmp_path, capsys):
    name, topic = f"$(touch {tmp_path}/run); `x`", f"listen-{tmp_path.name}"
    head = {"time_created": "now", "superevent_id": name, "event": None}
    alerts = [json.dumps(head | {"alert_type": kind}).encode() for kind in ("UPDATE", "RETRACTION")]
    send(broker, topic, [b"junk", *alerts])
    (folder := tmp_path / "two words").mkdir()
    (tmp_path / "handler.py").write_text(HANDLER)
    (tmp_path / "a.toml").write_text(f'alerts.json_topic = "{topic}"')
    command = f"{sys.executable} {tmp_path}/handler.py '{folder}'"
    words = ["listen", "--broker", broker, "--config", f"{tmp_path}/a.toml", "--count", "2"]
    assert main([*words, "--exec", command]) == 0
    assert [path.read_text() for path in folder.iterdir()] == [name] * 2
    assert "ended with status" not in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_a_client_logs_an_absent_broker_once_not_at_every_try(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("chirpwatch"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("chirpwatch"), "propagate", False)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        producer = make_producer(BrokerSettings(f"127.0.0.1:{closed.getsockname()[1]}"))
        producer.produce("nowhere", b"")
        producer.flush(2)
        producer.purge()
    assert sum("FAIL" in line and "refused" in line for line in caplog.messages) == 1
