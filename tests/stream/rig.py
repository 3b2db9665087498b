"""A daemon on a thread, with stand-ins for its numerics, and the strain to feed it."""

import contextlib
import ctypes
import json
import os
import subprocess
import sys
import threading
import time
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import stand_ins

from chirpwatch.configs import Settings
from chirpwatch.configs.followup import FollowupSettings
from chirpwatch.configs.service import AlertSettings, BrokerSettings, Channel, SourceSettings
from chirpwatch.core.conditioning import ConditioningSettings
from chirpwatch.core.strain.blocks import StrainBlock
from chirpwatch.core.strain.spectrum import Spectrum
from chirpwatch.stream.daemon import Daemon
from chirpwatch.stream.kafka.topics import TopicReader
from chirpwatch.stream.roles.node import Options

START_GPS = 1_400_000_000
DETECTORS = ("H1", "L1", "V1")
TOPICS = ("avro", "json", "notice", "samples", "counterpart")
SESSION_S = 6.0 if os.environ.get("CHIRPWATCH_TEST_BROKER") else 4.0
"""Of a consumer group. The embedded broker grants less than a stock one, and so regroups sooner."""
PSD = 1e-46
SPECTRA = {name: Spectrum(np.arange(10.0, 1025), np.full(1015, PSD)) for name in DETECTORS}


def second(index, detectors=DETECTORS, rate=2048, seed=0):
    """White noise, the same for the same second whichever others are made."""
    return [
        StrainBlock(
            name,
            (START_GPS + index) * 10**9,
            rate,
            np.random.default_rng([seed, index, DETECTORS.index(name)]).normal(size=rate)
            * np.sqrt(PSD * rate / 2),
        )
        for name in detectors
    ]


def settings_for(address, prefix, out, **source):
    channels = {
        name: Channel(topic=f"{prefix}.strain.{name}", state_topic=f"{prefix}.state.{name}")
        for name in DETECTORS
    }
    return Settings(
        conditioning=ConditioningSettings(window_s=64),
        broker=BrokerSettings(address),
        source=SourceSettings(channels=channels, **{"late_timeout_s": 0.5} | source),
        alerts=AlertSettings(**{f"{kind}_topic": f"{prefix}.{kind}" for kind in TOPICS}),
        followup=FollowupSettings(topic=f"{prefix}.pointings", voevent_topic=f"{prefix}.voevent"),
        daemon=replace(Settings().daemon, out=out),
    )


def options_for(mergers, seconds=0.0):
    return Options(
        make_scanner=partial(stand_ins.Scanner, mergers),
        worker_command=stand_ins.worker_command(mergers, seconds),
    )


def wait_until(condition, timeout_s=90):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


@contextlib.contextmanager
def running(settings, options, kind=Daemon, spectra=SPECTRA):
    with kind(settings, spectra, options) as daemon:
        thread = threading.Thread(target=daemon.run)
        thread.start()
        try:
            yield daemon
            assert thread.is_alive(), "the daemon has died"
        finally:
            daemon.stop()
            thread.join()


def write_config(address, prefix, out, white=True):
    """What ``settings_for`` gives, as a file in ``out``; without ``white``, spectra are tracked."""
    out.mkdir(exist_ok=True)
    np.savetxt(out / "psd.txt", np.column_stack([np.arange(10.0, 1025), np.full(1015, PSD)]))
    lines = [
        f'broker.address = "{address}"',
        f'roles.topic_prefix = "{prefix}.internal"',
        'daemon = {out = ".", log_format = "json"}',
        "conditioning.window_s = 64",
        "monitor.port = 0",
    ]
    for name in DETECTORS:
        topics = f'topic = "{prefix}.strain.{name}", state_topic = "{prefix}.state.{name}"'
        lines += [f"source.channels.{name} = {{{topics}}}", f'psd.{name} = "psd.txt"' * white]
    lines += [f'alerts.{kind}_topic = "{prefix}.{kind}"' for kind in TOPICS]
    (out / "settings.toml").write_text("\n".join(lines))
    return out / "settings.toml"


@contextlib.contextmanager
def process(config, mergers, *arguments):
    """``chirpwatch run``: with stand-ins that know the mergers, or without any if they are None."""
    program = ["-m", "chirpwatch", "run"]
    if mergers is not None:
        script = Path(__file__).with_name("run_with_stand_ins.py")
        program = [script, json.dumps([astuple(merger) for merger in mergers])]
    with config.with_name("log").open("w") as log:
        command = [sys.executable, *program, "--config", config, *arguments]
        child = subprocess.Popen(command, stderr=log)
    try:
        yield child
    finally:
        child.kill()
        child.wait()


def logged(config, event):
    lines = config.with_name("log").read_text().split("\n")[:-1]
    records = [json.loads(line) for line in lines if line.startswith("{")]
    return [record for record in records if record["event"] == event]


def feed(producer, daemon, indices, make=second):
    """Send each second once the daemon has nearly caught up, as a live detector would find it."""
    for index in indices:
        producer.send(make(index))
        needed_ns = (START_GPS + index - 1) * 10**9 if index > indices[0] + 1 else 0
        wait_until(lambda needed_ns=needed_ns: (daemon.consumed_ns or 0) >= needed_ns)


def summaries(out):
    return [json.loads(path.read_text()) for path in sorted(out.glob("[!.]*/*/summary.json"))]


def kinds(out):
    return [summary["alert_type"] for summary in summaries(out)]


def read_topic(settings, topic, enough):
    """Read from the start until ``enough(messages)``."""
    messages = []
    with contextlib.closing(TopicReader(settings.broker, [topic], None)) as reader:
        wait_until(lambda: messages.extend(reader.poll(0.05)) or enough(messages))
    return messages


@contextlib.contextmanager
def switchable_broker():
    with mock_cluster() as cluster:
        yield cluster.address, cluster.switch


@contextlib.contextmanager
def mock_cluster():
    """librdkafka's mock, made through its C interface so that it can be made to fail."""
    maps = Path("/proc/self/maps")
    if not maps.exists():
        pytest.skip("finds librdkafka through /proc")
    path = next(line.split()[-1] for line in maps.read_text().splitlines() if "librdkafka" in line)
    library, pointer = ctypes.CDLL(path), ctypes.c_void_p
    library.rd_kafka_new.restype = library.rd_kafka_mock_cluster_new.restype = pointer
    library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    client = pointer(
        library.rd_kafka_new(0, None, ctypes.create_string_buffer(512), ctypes.c_size_t(512))
    )
    cluster = pointer(library.rd_kafka_mock_cluster_new(client, 1))

    def switch(on):
        (library.rd_kafka_mock_broker_set_up if on else library.rd_kafka_mock_broker_set_down)(
            cluster, 1
        )

    def set_topic_error(topic, code):
        library.rd_kafka_mock_topic_set_error(cluster, topic.encode(), code)

    def fail_requests(kind, codes):
        key, array = {"Produce": 0}[kind], (ctypes.c_int * len(codes))(*codes)
        count = ctypes.c_size_t(len(codes))
        library.rd_kafka_mock_push_request_errors_array(cluster, ctypes.c_int16(key), count, array)

    try:
        yield SimpleNamespace(
            address=library.rd_kafka_mock_cluster_bootstraps(cluster).decode(),
            switch=switch,
            set_topic_error=set_topic_error,
            fail_requests=fail_requests,
        )
    finally:
        library.rd_kafka_mock_cluster_destroy(cluster)
        library.rd_kafka_destroy(client)
