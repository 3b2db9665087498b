"""Faults, restarts and roles with nothing stood in for. Too slow for CI: ``make drills``."""

import contextlib
import errno
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import rig
from astropy.coordinates import SkyCoord
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch

from chirpwatch.configs import Settings
from chirpwatch.configs.service import RoleSettings
from chirpwatch.core.conditioning import ConditioningSettings
from chirpwatch.core.simulation import MockStream, noise_curve, optimal_snr
from chirpwatch.core.sources.priors import Prior
from chirpwatch.stream.kafka import StrainProducer
from chirpwatch.stream.kafka.clients import MAX_PUBLISHED_BYTES, make_producer, produce
from chirpwatch.stream.roles import link
from chirpwatch.stream.roles.node import Options
from chirpwatch.stream.roles.scanner import ScannerNode, split
from chirpwatch.stream.roles.worker import WorkerNode
from chirpwatch.stream.storage import durable
from chirpwatch.stream.wire.message import Message
from chirpwatch.tools.studies.harness.streaming import detectable_source

SPECTRA = {name: noise_curve("O3", name) for name in rig.DETECTORS}
PATIENCE_S = 400


def sources_at(seconds, snr=30, masses=None, width=0.05):
    rng, sources = np.random.default_rng(len(seconds)), []
    for place, second in enumerate(seconds):
        prior = (
            Prior() if masses is None else Prior(chirp_mass=(masses[place], masses[place] + width))
        )
        source = detectable_source(prior, rig.DETECTORS, rig.START_GPS + second + 0.4, rng)
        loudness = np.linalg.norm(list(optimal_snr(source, SPECTRA, (23, 1000)).values()))
        sources.append(
            source | {"luminosity_distance": source["luminosity_distance"] * loudness / snr}
        )
    return sources


def strain(sources, seconds, rate=2048, seed=0):
    return list(MockStream(SPECTRA, rig.START_GPS, seconds, rate, sources, seed=seed))


def final_of(out, source):
    finals = [each for each in rig.summaries(out) if each["alert_type"] == "PRELIMINARY"]
    return next((s for s in finals if abs(s["merger_time"] - source["geocent_time"]) < 0.05), None)


def assert_these_events_and_no_other(out, sources):
    finals = [final_of(out, source) for source in sources]
    assert all(final["significant"] for final in finals)
    significant = {each["event_id"] for each in rig.summaries(out) if each.get("significant")}
    assert significant == {final["event_id"] for final in finals} and len(significant) == len(
        finals
    )
    assert "RETRACTION" not in rig.kinds(out)
    for source, final in zip(sources, finals, strict=True):
        path = out / final["event_id"] / f"{final['sequence']:03}" / "skymap.multiorder.fits"
        where = SkyCoord(source["ra"], source["dec"], unit="rad")
        level = crossmatch(read_sky_map(path, moc=True)["UNIQ", "PROBDENSITY"], where).searched_prob
        print(f"{final['event_id']}: SNR {final['snr']:.1f}, truth at the {level:.0%} level")
        assert level < 0.999


FAULTS = (
    *("messages", "gaps", "values", "late", "leaving", "rate", "noise"),
    *("dead", "hung", "disk", "outage", "behind"),
)


def spoilt(fault, index, to_go, clean, faster, other):
    """The blocks that arrive in place of second ``index``, ``to_go`` seconds before a merger."""
    h1, l1, v1 = clean[index]
    nan, infinite, zero = (replace(h1, strain=np.full(2048, x)) for x in (np.nan, np.inf, 0.0))
    changes = {
        "messages": {
            20: [h1, h1, l1, v1, *clean[index - 3]],
            15: [l1, v1],
            14: [h1, clean[index - 1][0], l1, v1],
            10: [h1, l1, v1, replace(l1, start_ns=l1.start_ns + 10**17)],
        },
        "gaps": {20: [l1, v1], 19: [l1, v1], 8: [], 3: [h1, v1]},
        "values": {
            **{20: [nan, l1, v1], 12: [infinite, l1, v1], 6: [zero, l1, v1]},
            **{n: [h1, replace(l1, strain=np.float32(l1.strain)), v1] for n in range(5)},
        },
        "late": {n: [h1, clean[index - 6][1], v1] for n in range(8, 22)},
        "leaving": {n: [h1, v1] if n > 15 else [l1, v1] for n in (*range(16, 28), *range(-2, 6))},
        "rate": {n: [h1, l1, faster[index][2]] for n in range(-3, 15)},
        "noise": {
            n: [replace(h1, strain=h1.strain + 4 * other[index][0].strain), l1, v1]
            for n in range(-4, 20)
        },
    }
    return changes.get(fault, {}).get(to_go, [h1, l1, v1])


def test_every_fault_in_a_stream_with_a_loud_merger(prefix, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    mergers = [60 + 40 * place for place in range(len(FAULTS))]
    sources, seconds = sources_at(mergers), mergers[-1] + 6
    streams = strain(sources, seconds), strain(sources, seconds, 4096), strain([], seconds, seed=1)
    with contextlib.ExitStack() as stack:
        address, switch = stack.enter_context(rig.switchable_broker())
        settings = rig.settings_for(address, prefix, tmp_path, late_timeout_s=2.0, max_lag_s=15)
        settings = replace(
            settings,
            conditioning=ConditioningSettings(),
            daemon=replace(settings.daemon, worker_timeout_s=25),
        )
        producer, raw = StrainProducer(address, settings.source), make_producer(settings.broker)
        daemon = stack.enter_context(rig.running(settings, Options(), spectra={}))
        sent = 0
        for fault, merger, source in zip(FAULTS, mergers, sources, strict=True):

            def play(until, fault=fault, merger=merger):
                nonlocal sent
                for index in range(sent, until):
                    producer.send(spoilt(fault, index, merger - index, *streams))
                    needed_ns = (
                        (rig.START_GPS + index - 2) * 10**9 * (index > 3 and fault != "behind")
                    )
                    rig.wait_until(
                        lambda needed_ns=needed_ns: (daemon.consumed_ns or 0) >= needed_ns
                    )
                sent = until

            play(merger - 9)
            if fault == "messages":
                (whole,) = producer._encode(streams[0][sent][0])[-1:]
                for value in (b"", b"garbage", whole.value[:-100]):
                    produce(raw, replace(whole, value=value))
                raw.flush()
            if fault in ("dead", "hung"):
                blow = signal.SIGKILL if fault == "dead" else signal.SIGSTOP
                os.kill(daemon._workers._process.child.pid, blow)
            if fault == "outage":
                switch(False)
                time.sleep(20)
                switch(True)
            with monkeypatch.context() as patch:
                if fault == "disk":
                    patch.setattr(durable, "_write_through", full)
                play(merger + 6)
                if fault == "disk":
                    rig.wait_until(lambda: daemon.watch.metrics.value("disk_errors_total"))
            rig.wait_until(lambda source=source: final_of(tmp_path, source), PATIENCE_S)

        last = final_of(tmp_path, source)
        position = {"event_id": last["event_id"], "ra": source["ra"], "dec": source["dec"]}
        produce(raw, Message(f"{prefix}.counterpart", json.dumps(position).encode()))
        raw.flush()
        rig.wait_until(lambda: "counterpart" in rig.summaries(tmp_path)[-1], PATIENCE_S)
    assert rig.summaries(tmp_path)[-1]["counterpart"]["log_bayes_factor"] > 1
    assert_these_events_and_no_other(tmp_path, sources)
    value = daemon.watch.metrics.value
    for reason in ("corrupt", "repeated", "late", "too_early", "behind"):
        assert value("refusals_total", reason=reason), reason
    assert value("worker_failures_total") and not value("scan_errors_total")


def send_live(producer, seconds, speed=2.0):
    for blocks in seconds:
        producer.send(blocks)
        time.sleep(1 / speed)


def test_kill_and_outage_leave_the_listener_with_every_alert(prefix, tmp_path):
    sources = sources_at([70], snr=45, masses=[1.2])
    seconds = strain(sources, 76)
    with rig.switchable_broker() as (address, switch), contextlib.ExitStack() as stack:
        config = rig.write_config(address, prefix, tmp_path, white=False)
        # From the start, since this broker keeps only the last few alerts.
        printed = tmp_path / "heard"
        words = [sys.executable, "-m", "chirpwatch", "listen", "--config", config]
        stack.callback(subprocess.Popen(words, stdout=stack.enter_context(printed.open("w"))).kill)
        producer = StrainProducer(address, rig.settings_for(address, prefix, tmp_path).source)
        send_live(producer, seconds[:45], np.inf)
        with rig.process(config, None):
            rig.wait_until(lambda: rig.logged(config, "published"), PATIENCE_S)
        before = len(rig.summaries(tmp_path))
        with rig.process(config, None) as daemon:
            rig.wait_until(lambda: rig.logged(config, "ready"), PATIENCE_S)
            send_live(producer, seconds[45:60], 1)
            rig.wait_until(lambda: len(rig.summaries(tmp_path)) > before, PATIENCE_S)
            send_live(producer, seconds[60:66], 8)
            time.sleep(0.5)
            switch(False)
            time.sleep(20)
            switch(True)
            send_live(producer, seconds[66:])
            rig.wait_until(lambda: final_of(tmp_path, sources[0]), PATIENCE_S)
            daemon.send_signal(signal.SIGTERM)
            assert daemon.wait(60) == 0
        written = rig.summaries(tmp_path)
        rig.wait_until(lambda: printed.read_text().count("\n") >= len(written))
    heard = [line.split()[1:3] for line in printed.read_text().splitlines()]
    assert heard == [[written[0]["event_id"], f"#{n + 1}"] for n in range(len(written))]
    assert 0 < before < len(written) - 1
    assert_these_events_and_no_other(tmp_path, sources)


@pytest.mark.parametrize("roles", [["all"], ["coordinator", *["scanner", "worker"] * 2]])
def test_roles_find_what_one_process_finds_also_after_a_scanner_dies(
    broker, prefix, tmp_path, roles
):
    sources = sources_at([30, 38, 62, 70], snr=20, masses=[1.05, 1.9, 1.1, 1.8])
    seconds, out = strain(sources, 76), tmp_path / "0"
    configs = [
        rig.write_config(broker, prefix, tmp_path / str(n), False) for n in range(len(roles))
    ]
    producer = StrainProducer(broker, rig.settings_for(broker, prefix, out).source)

    def shares(config):
        return len((rig.logged(config, "partitions assigned") or [{}])[-1].get("mine", []))

    with contextlib.ExitStack() as stack:
        nodes = [
            stack.enter_context(rig.process(config, None, "--role", role))
            for config, role in zip(configs, roles, strict=True)
        ]
        rig.wait_until(lambda: rig.logged(configs[0], "ready"), PATIENCE_S)
        rig.wait_until(lambda: all(shares(config) == 2 for config in configs[1:]), PATIENCE_S)
        send_live(producer, seconds[:44], 1)
        rig.wait_until(lambda: final_of(out, sources[0]) and final_of(out, sources[1]), PATIENCE_S)
        if len(nodes) > 1:
            nodes[1].kill()
        send_live(producer, seconds[44:], 1)
        rig.wait_until(lambda: final_of(out, sources[2]) and final_of(out, sources[3]), PATIENCE_S)
    assert_these_events_and_no_other(out, sources)


def test_a_loud_merger_at_the_border_of_two_shares_is_one_event(
    broker, prefix, tmp_path, monkeypatch
):
    def paced(producer, message, **options):
        """The embedded broker keeps 5 MiB, less than some answers, so their reader must keep up."""
        produce(producer, message, **options)
        if message.topic.endswith("answers") and len(message.value) == MAX_PUBLISHED_BYTES:
            producer.flush()
            time.sleep(0.05)

    monkeypatch.setattr(link, "produce", paced)
    borders = [share.chirp_masses[1] for share in split(Settings(), 4)[:-1]]
    sources = sources_at([100, 170, 230], snr=60, masses=borders, width=1e-6)
    seconds, out = strain(sources, 238), tmp_path / "out"

    def node(name, kind, role):
        settings = rig.settings_for(broker, prefix, tmp_path / name, late_timeout_s=30.0)
        roles = RoleSettings(role, f"{prefix}.internal", session_timeout_s=20)
        settings = replace(settings, roles=roles, conditioning=ConditioningSettings())
        return stack.enter_context(rig.running(settings, Options(), kind, SPECTRA))

    with contextlib.ExitStack() as stack:
        node("worker", WorkerNode, "worker")
        scanners = [node(name, ScannerNode, "scanner") for name in ("first", "second")]
        daemon = node("out", rig.Daemon, "coordinator")
        rig.wait_until(lambda: [len(each.shares) for each in scanners] == [2, 2], PATIENCE_S)
        rig.wait_until(lambda: daemon._workers.ready, PATIENCE_S)
        producer = StrainProducer(broker, daemon._settings.source)
        for index, blocks in enumerate(seconds):
            producer.send(blocks)
            end_ns = blocks[0].end_ns
            rig.wait_until(lambda at=index, ns=end_ns: at < 8 or daemon._workers._all_reached(ns))
            rig.wait_until(lambda: not daemon._follower.tracker.jobs_in_flight, PATIENCE_S)
        rig.wait_until(lambda: final_of(out, sources[-1]), PATIENCE_S)
    print(
        "triggers of each node:", [each.watch.metrics.value("triggers_total") for each in scanners]
    )
    assert_these_events_and_no_other(out, sources)
    assert len({each["event_id"] for each in rig.summaries(out)}) == len(sources)
