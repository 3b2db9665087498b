"""A coordinator, two scanners and two workers, with stand-in numerics."""

import contextlib
import copy
import itertools
import os
from dataclasses import asdict, dataclass, replace

import pytest
import rig
from confluent_kafka import KafkaError
from confluent_kafka.admin import AdminClient, NewTopic
from stand_ins import Merger

from chirpwatch.configs import Settings, load_settings
from chirpwatch.configs.service import RoleSettings
from chirpwatch.core.scan import Trigger
from chirpwatch.core.sources.classes import BNS
from chirpwatch.core.sources.priors import Prior
from chirpwatch.stream.kafka import StrainProducer
from chirpwatch.stream.roles.fingerprint import differences, fingerprint
from chirpwatch.stream.roles.link import Link, Report
from chirpwatch.stream.roles.scanner import ScannerNode, split
from chirpwatch.stream.roles.worker import WorkerNode
from chirpwatch.stream.wire.message import Message

LIGHT, HEAVY = 1.05, 1.9
MERGERS = [
    Merger(rig.START_GPS + start + offset, chirp_mass=mass)
    for start in (8, 28)
    for offset, mass in ((0.4, LIGHT), (4.4, HEAVY))
]


def test_shares_cover_the_range_once():
    ranges = [
        share.chirp_masses
        for share in split(Settings(prior=Prior(), source_classes=("custom",)), 4)
    ]
    assert (ranges[0][0], ranges[-1][1]) == Prior().chirp_mass
    assert all(lower[1] == upper[0] for lower, upper in itertools.pairwise(ranges))


def test_a_node_with_another_prior_is_not_believed(broker, prefix, tmp_path):
    settings, refusals = rig.settings_for(broker, prefix, tmp_path), []
    other = Link(replace(settings, prior=Prior(max_spin=0.1)), refusals.append)
    other.send(f"{prefix}.link", Report(0, 1, 0, (), 5.0))
    other.close()
    (message,) = rig.read_topic(settings, f"{prefix}.link", len)
    assert other.receive(message) == Report(0, 1, 0, (), 5.0)
    assert Link(settings, refusals.append).receive(message) is None
    assert other.receive(Message("t", b"junk", message.headers)) is None
    assert [refusal.reason for refusal in refusals] == ["bad_link"] * 2


def finals(out):
    return sorted(s["merger_time"] for s in rig.summaries(out) if s["alert_type"] == "PRELIMINARY")


def test_roles_find_every_merger_also_after_a_scanner_is_killed(
    broker, prefix, tmp_path, monkeypatch
):
    monkeypatch.setattr(RoleSettings, "granted_session_s", rig.SESSION_S)

    def node(name, kind, role):
        settings = rig.settings_for(broker, prefix, tmp_path / name)
        roles = RoleSettings(role, f"{prefix}.internal")
        return rig.running(
            replace(settings, roles=roles, psd=load_settings(config).psd),
            rig.options_for(MERGERS),
            kind,
        )

    config, out = rig.write_config(broker, prefix, tmp_path / "s2"), tmp_path / "out"
    if os.environ.get("CHIRPWATCH_TEST_BROKER"):  # the embedded one gives each topic four
        admin = AdminClient({"bootstrap.servers": broker})
        topics = [NewTopic(f"{prefix}.internal.{name}", 4, 1) for name in ("shares", "jobs")]
        for made in admin.create_topics(topics).values():
            made.result()
    with contextlib.ExitStack() as stack:
        doomed = stack.enter_context(rig.process(config, MERGERS, "--role", "scanner"))
        daemon = stack.enter_context(node("out", rig.Daemon, "coordinator"))
        stack.enter_context(node("w1", WorkerNode, "worker"))
        survivor = stack.enter_context(node("s1", ScannerNode, "scanner"))
        producer = StrainProducer(broker, daemon._settings.source)
        with node("w2", WorkerNode, "worker"):
            rig.wait_until(lambda: 0 < len(survivor.shares) < survivor._seat.total)
            rig.wait_until(lambda: rig.logged(config, "partitions assigned"))
            rig.wait_until(lambda: len(set(daemon._workers._living().values())) == 2)
            rig.feed(producer, daemon, range(16))
            rig.wait_until(lambda: len(finals(out)) == 2)
            # One of the two was found on the other node.
            heard = [each for share in survivor._shares._scanners for each in share.noted]
            assert {each.guess for each in heard} >= {each.guess for each in MERGERS[:2]}
            doomed.kill()
        rig.wait_until(lambda: len(survivor.shares) == survivor._seat.total)
        rig.feed(producer, daemon, range(16, 36))
        rig.wait_until(lambda: len(finals(out)) == 4)
        shares, confirmed = survivor._shares._scanners, {each.guess: True for each in MERGERS}
        rig.wait_until(lambda: all(share.settled == confirmed for share in shares))
    assert finals(out) == [merger.gps for merger in MERGERS]
    assert len({summary["event_id"] for summary in rig.summaries(out)}) == 4


def test_a_trigger_that_comes_after_the_stream_has_stopped_is_followed(
    broker, prefix, tmp_path, monkeypatch
):
    monkeypatch.setattr(RoleSettings, "granted_session_s", rig.SESSION_S)
    merger, options = MERGERS[0], rig.options_for(MERGERS)

    def settings(role):
        own = rig.settings_for(broker, prefix, tmp_path / role)
        return replace(own, roles=RoleSettings(role, f"{prefix}.internal"))

    with (
        rig.running(settings("worker"), options, WorkerNode),
        rig.running(settings("coordinator"), options) as daemon,
        contextlib.closing(Link(settings("scanner"), pytest.fail)) as scanner,
    ):
        topic, end_ns = f"{prefix}.internal.triggers", (rig.START_GPS + 10) * 10**9
        scanner.send(topic, Report(0, 1, end_ns, (), 5.0))
        rig.feed(StrainProducer(broker, daemon._settings.source), daemon, range(10))
        rig.wait_until(lambda: (tick := daemon._follower.tracker.newest_tick) and tick.last)
        found = (merger.guess, 1000.0, True, rig.DETECTORS, 20.0, {"H1": 20.0}, 20.0)
        scanner.send(topic, Report(0, 1, end_ns, (Trigger(*found, 1e-10, "slides", 1e6),), 20.0))
        assert rig.wait_until(lambda: finals(tmp_path / "coordinator")) == [merger.gps]


def changed(value):
    if isinstance(value, bool):
        return not value
    return (
        f"{value}x"
        if isinstance(value, str)
        else value + 1
        if isinstance(value, int | float)
        else ()
    )


@pytest.mark.parametrize("section", ["prior", "conditioning", "scan", "inference", "follow"])
def test_every_setting_that_changes_a_result_changes_the_fingerprint(section):
    settings = Settings()
    for name, value in asdict(getattr(settings, section)).items():
        other = copy.deepcopy(settings)
        object.__setattr__(getattr(other, section), name, changed(value) if value != () else (1,))
        assert differences(fingerprint(settings), fingerprint(other)) == [section] * (
            name != "device"
        )


def test_the_fingerprint_covers_new_settings_and_files_but_not_a_nodes_own(tmp_path):
    @dataclass(frozen=True)
    class Later(Settings):
        newer: tuple = ()

    assert fingerprint(Later(newer=(BNS,))) != fingerprint(
        Later(newer=(replace(BNS, rate_share=1),))
    )
    for name, text in (("a", "1 2"), ("b", "1 2"), ("c", "1 3")):
        (tmp_path / name).write_text(text)
    a, b, c = (Settings(psd={"H1": tmp_path / name}) for name in "abc")
    elsewhere = replace(b, daemon=replace(b.daemon, out=tmp_path), roles=RoleSettings("worker"))
    assert fingerprint(a) == fingerprint(elsewhere) != fingerprint(c)


def test_a_coordinator_that_may_not_hand_out_jobs_is_not_ready(prefix, tmp_path):
    with rig.mock_cluster() as cluster:
        cluster.set_topic_error(f"{prefix}.jobs", KafkaError.TOPIC_AUTHORIZATION_FAILED)
        settings = rig.settings_for(cluster.address, prefix, tmp_path)
        settings = replace(settings, roles=RoleSettings("coordinator", prefix))
        with rig.running(settings, rig.options_for([])) as daemon:
            rig.feed(StrainProducer(cluster.address, settings.source), daemon, range(4))
            rig.wait_until(lambda: f"cannot write to {prefix}.jobs" in daemon.watch.not_ready())


def test_each_shares_background_outlasts_the_new_classes():
    from chirpwatch.core.scan.persistence import owner_of

    def owners(settings):
        return [owner_of(share.classes[0], 23.0) for share in split(settings, 4)]

    assert owners(Settings()) == owners(Settings(source_classes=("custom",)))
