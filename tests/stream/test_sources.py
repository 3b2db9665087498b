"""Each source against the ecosystem's own producer."""

import contextlib
import json
import logging
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import rig
from hypothesis import given
from hypothesis import strategies as st

from chirpwatch.configs.service import BrokerSettings, Channel, OutsideSettings, SourceSettings
from chirpwatch.core.errors import InputError
from chirpwatch.stream.events.candidate import OutsideTrigger
from chirpwatch.stream.kafka.clients import make_producer, produce
from chirpwatch.stream.sources.requests import Requests, parse_counterpart, parse_outside
from chirpwatch.stream.sources.strain import open_source
from chirpwatch.stream.wire.frames import write_frame
from chirpwatch.stream.wire.limits import Refusal
from chirpwatch.stream.wire.message import Message


@pytest.fixture
def leap_seconds(tmp_path, monkeypatch):
    """gpstime downloads its table at import unless it finds one."""
    (tmp_path / "gpstime").mkdir()
    shutil.copy(str(files("tzdata") / "zoneinfo" / "leapseconds"), tmp_path / "gpstime")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def fail(refusal):
    raise AssertionError(refusal)


def collect(source, count, meanwhile=lambda: None):
    blocks = []
    rig.wait_until(lambda: meanwhile() or blocks.extend(source.poll(0.2)) or len(blocks) >= count)
    return blocks


def drop_frame(folder, index, channel):
    (block,) = rig.second(index, ["H1"], rate=16384)
    (folder / ".draft").write_bytes(write_frame(block, channel))
    return (folder / ".draft").rename(folder / f"H-H1_llhoft-{rig.START_GPS + index}-1.gwf")


def test_frames_from_frame2kafka(broker, prefix, tmp_path, leap_seconds):
    source = SourceSettings("lldd", ("H1",), {"H1": Channel(topic=prefix)})
    (frames := tmp_path / "frames").mkdir()
    tool = Path(sys.executable).with_name("frame2kafka")
    sender = subprocess.Popen(
        [tool, "-b", broker, "-t", prefix, "-fd", frames, "--max-runtime", "90"]
    )
    indices = iter(range(1000))
    try:
        with contextlib.closing(open_source(BrokerSettings(broker), source, fail, 0)) as reader:
            blocks = collect(
                reader, 3, lambda: not drop_frame(frames, next(indices), source.channel("H1"))
            )
    finally:
        sender.kill()
        sender.wait()
    for block in blocks:
        (sent,) = rig.second(block.start_ns // 10**9 - rig.START_GPS, ["H1"], rate=16384)
        assert np.array_equal(block.strain, sent.strain) and block.usable is None


def test_batches_from_arrakis_publisher(broker, prefix, leap_seconds):
    import arrakis
    from arrakis.kafka import topic_name

    def channel(name, dtype, rate, index):
        place = {"partition_id": f"{prefix}-{dtype}", "partition_index": index}
        return arrakis.Channel(name, data_type=np.dtype(dtype), sample_rate=rate, **place)

    channels = [
        channel("H1:CAL-STRAIN", "float64", 16384, 7),
        channel("H1:CAL-OTHER", "float64", 16, 8),
        channel("H1:CAL-STATE", "uint32", 16, 3),
    ]
    # What registering with a Flight server would fill in. The address is never dialled.
    publisher = arrakis.Publisher("test", url=f"grpc://{broker}", token=False)
    publisher.channels, publisher.stride = {each.name: each for each in channels}, 62_500_000
    publisher._producer = make_producer(BrokerSettings(broker))
    topics = [topic_name(f"{prefix}-{dtype}", None) for dtype in ("float64", "uint32")]
    source = SourceSettings("arrow", ("H1",), {"H1": Channel(*topics, strain_id=7, state_id=3)})
    strain, states = np.random.default_rng(0).normal(size=1024), [0x1E3, 0x1E1, 0x1A3]
    with contextlib.closing(open_source(BrokerSettings(broker), source, fail, 0, True)) as reader:
        for tick, state in enumerate(states):
            series = (
                np.ma.array(strain, mask=np.arange(1024) < 10),
                np.ones(1),
                np.uint32([state]),
            )
            data = dict(zip(publisher.channels, series, strict=True))
            time_ns = rig.START_GPS * 10**9 + tick * publisher.stride
            publisher.publish(arrakis.SeriesBlock(time_ns, data, publisher.channels))
        good, not_ready, injected = sorted(collect(reader, 3), key=lambda block: block.start_ns)
    assert np.array_equal(good.strain[good.usable], strain[10:]) and good.injected is None
    assert not not_ready.usable.any() and injected.injected.all()


def test_a_watched_folder(tmp_path):
    source, refusals = SourceSettings("folder", folder=tmp_path, refill_s=10), []
    (h1 := tmp_path / "H1").mkdir()
    for index in (0, 99):
        drop_frame(h1, index, source.channel("H1"))
    reader = open_source(BrokerSettings(), source, refusals.append, source.refill_s)
    (h1 / ".H-H1_llhoft-1400000105-1.gwf").write_bytes(b"being written")
    (h1 / "H-H1_llhoft-1400000100-1.gwf").symlink_to(tmp_path / "deleted")
    (h1 / "H-H1_llhoft-1400000101-1.gwf").write_bytes(b"IGWD")
    drop_frame(h1, 102, source.channel("H1"))
    blocks = []
    rig.wait_until(lambda: blocks.extend(reader.poll(0.05)) or len(refusals) == 2)
    assert [block.start_ns // 10**9 - rig.START_GPS for block in blocks] == [99, 102]
    assert [refusal.reason for refusal in refusals] == ["vanished", "corrupt"]


def test_an_outside_trigger_is_heard_through_igwn_alert(broker, prefix):
    event = {"pipeline": "gstlal", "extra_attributes": {"CoincInspiral": {"mchirp": 1.3}}}
    news = {"t_0": 1.4e9, "far": 1e-9, "preferred_event_data": event}
    value = json.dumps({"uid": "S1", "alert_type": "new", "object": news}).encode()
    producer = make_producer(BrokerSettings(broker))

    def announce():
        produce(producer, Message(f"{prefix}.superevent", value, {"_format": b"json"}))
        producer.flush()

    announce()
    outside = OutsideSettings(broker, group=prefix)
    with contextlib.closing(Requests(BrokerSettings(broker), prefix, outside, fail)) as requests:
        heard = rig.wait_until(lambda: announce() or requests.take())
    assert heard[0] == OutsideTrigger("S1", 1.4e9, 1e-9, 1.3)


KEYS = st.sampled_from(
    ["event_id", "ra", "dec", "t_0", "gpstime", "far", "preferred_event_data", "extra_attributes"]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.dictionaries(KEYS, inner) | st.lists(inner, max_size=2),
)


@given(VALUES, st.binary(max_size=20))
def test_requests_are_understood_or_refused(content, junk):
    for value in (json.dumps(content).encode(), junk):
        with contextlib.suppress(Refusal):
            assert abs(parse_counterpart(value).dec) <= np.pi / 2
    with contextlib.suppress(Refusal):
        assert parse_outside({"alert_type": "new", "object": content}).far_hz >= 0


def test_security_settings_reach_the_client_and_secrets_reach_no_log(broker, tmp_path, monkeypatch):
    (tmp_path / "name").write_text("alice-from-file\n")
    monkeypatch.setitem(os.environ, "KAFKA_PASSWORD", "hunter2")
    secured = BrokerSettings(
        broker,
        {"security.protocol": "sasl_ssl", "sasl.mechanism": "PLAIN", "debug": "conf,security"},
        {"sasl.password": "KAFKA_PASSWORD"},
        {"sasl.username": tmp_path / "name"},
    )
    lines, handler, logger = [], logging.Handler(), logging.getLogger("chirpwatch")
    handler.emit = lambda record: lines.append(record.getMessage())
    monkeypatch.setattr(logger, "handlers", [handler])
    monkeypatch.setattr(logger, "level", logging.DEBUG)
    producer = make_producer(secured)
    rig.wait_until(
        lambda: producer.poll(0.05) < 0 or any("sasl.password" in line for line in lines)
    )
    text = "\n".join(lines) + repr(secured)
    assert "security.protocol = sasl_ssl" in text and "hunter2" not in text and "alice" not in text
    with pytest.raises(InputError, match=r"\[secret\]"):
        make_producer(replace(secured, client_from_env={"security.protocol": "KAFKA_PASSWORD"}))
