"""What follows an alert: on its topics, in its folder, on the live page and in the report."""

import contextlib
import json
import os
import shutil
import subprocess
import threading
import time
import urllib.error
import urllib.request
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit
from xml.etree import ElementTree

import numpy as np
import pytest
import rig
import stand_ins
import voeventparse
from confluent_kafka import KafkaError

from chirpwatch.configs import load_settings
from chirpwatch.configs.followup import TelescopeSettings
from chirpwatch.configs.service import MonitorSettings
from chirpwatch.core.conditioning import DetectorStatus
from chirpwatch.core.errors import InputError
from chirpwatch.core.inference.skymap.pixels import refined_tiling
from chirpwatch.core.inference.skymap.sky import sky_map_of
from chirpwatch.core.pointing.sky import vectors_of
from chirpwatch.core.simulation import noise_curve, whitened_snapshot
from chirpwatch.core.sources.priors import Prior
from chirpwatch.stream.alerts import courier, extras
from chirpwatch.stream.alerts.publisher import Publisher
from chirpwatch.stream.events.candidate import Candidate, FalseAlarmRate, Tick, Update
from chirpwatch.stream.followup import planner
from chirpwatch.stream.followup.bursts import BurstDesk
from chirpwatch.stream.kafka.clients import make_producer
from chirpwatch.stream.monitor.server import serving
from chirpwatch.stream.monitor.watch import Watch
from chirpwatch.stream.storage.results import Significance
from chirpwatch.stream.storage.state import State
from chirpwatch.tools.commands.demo import INJECTION
from chirpwatch.tools.report import write_report

EVENT_ID, MERGER_GPS = "MS170817a", 1187008882.43
NASTY = "<img src=x onerror=alert(1)>"


def update(sequence, alert_type):
    """At GW170817's time and place, which is high over the Karoo and hidden from Hawaii."""
    centre = vectors_of(197.45, -23.38)
    tiling, log_density = refined_tiling(
        lambda ra, dec: 3000 * (vectors_of(*np.degrees([ra, dec])) @ centre - 1)
    )
    probability, ones = np.exp(log_density) * tiling.area_sr, np.ones(len(log_density))
    sky_map = sky_map_of(tiling, probability / probability.sum(), 40 * ones, 49 * ones)
    posterior = stand_ins.posterior(MERGER_GPS, MERGER_GPS - 9, sky_map=sky_map, warnings=(NASTY,))
    far = FalseAlarmRate(1e-9, "slides", 1e6)
    about = (posterior, Significance(1e-9, True, *far[1:3])) * (alert_type != "RETRACTION")
    record = Candidate(far, MERGER_GPS, event_id=EVENT_ID, sequence=sequence)
    return Update(
        EVENT_ID, sequence, alert_type, record, Tick(None, time.monotonic(), False), *about
    )


@pytest.fixture
def settings(broker, prefix, tmp_path):
    galaxies, fields = tmp_path / "galaxies.csv", tmp_path / "fields.csv"
    galaxies.write_text(f"name,ra,dec,dist\nfar,197.4,-23.4,80\n{NASTY},197.4,-23.4,40\n")
    fields.write_text("id,ra,dec\nbeside,197.5,-20\nover,197.5,-23.4\n")
    telescopes = {
        "karoo": TelescopeSettings(-30.7, 21.4, fields=fields, radius_deg=2),
        "hawaii": TelescopeSettings(19.8, -155.5),
    }
    usual = rig.settings_for(broker, prefix, tmp_path / "out")
    followup = replace(usual.followup, galaxies=galaxies, telescopes=telescopes)
    return replace(usual, alerts=replace(usual.alerts, coinc_xml="never"), followup=followup)


@contextlib.contextmanager
def publishing(settings, watch=None):
    watch = watch or Watch()
    with contextlib.closing(State(settings.daemon.state_folder)) as state:
        publisher = Publisher(settings, state, watch.metrics, watch.published)
        try:
            yield publisher
        finally:
            publisher.close(0)


def publish(settings, *updates, watch=None):
    with publishing(settings, watch) as publisher:
        for each in updates:
            publisher.publish(each)
        rig.wait_until(lambda: not publisher.pending)
        return publisher.trouble


def read(settings, topic, count):
    return [each.value for each in rig.read_topic(settings, topic, lambda got: len(got) >= count)]


def test_each_alert_is_followed_by_a_plan_and_a_voevent_across_a_restart(settings):
    publish(settings, update(1, "EARLYWARNING"))
    publish(settings, update(2, "RETRACTION"))
    plan, retraction = map(json.loads, read(settings, settings.followup.topic, 2))
    folder = settings.daemon.out / EVENT_ID / "001"
    assert plan == json.loads((folder / "followup.json").read_text())
    assert [row["field"] for row in plan["telescopes"]["karoo"]["pointings"]] == ["over", "beside"]
    assert plan["telescopes"]["karoo"]["pointings"][0]["altitude_deg"] == pytest.approx(71, abs=2)
    assert plan["telescopes"]["hawaii"]["pointings"] == []
    assert [host["name"] for host in plan["galaxies"]["hosts"]] == [NASTY, "far"]
    assert (retraction["alert_type"], retraction["telescopes"]) == ("RETRACTION", {})
    names = {"pointings-karoo.csv", "galaxies.csv", "region-50.moc.fits", "region-90.moc.fits"}
    assert names <= {path.name for path in folder.iterdir()}

    first, last = map(voeventparse.loads, read(settings, settings.followup.voevent_topic, 2))
    assert voeventparse.valid_as_v2_0(first) and voeventparse.valid_as_v2_0(last)
    assert last.Citations.EventIVORN.text == first.get("ivorn")
    groups = voeventparse.get_grouped_params(first)
    assert Path(urlsplit(groups["GW_SKYMAP"]["skymap_fits"]["value"]).path).is_file()
    assert float(groups["Properties"]["HasEjecta"]["value"]) > 0.9


def test_a_slow_or_failing_plan_holds_up_no_alert(settings, monkeypatch):
    release = threading.Event()

    def stuck(content):
        release.wait(90)
        raise RuntimeError("a bug")

    monkeypatch.setattr(planner, "parse_map", stuck)
    with publishing(settings) as publisher:
        try:
            publisher.publish(update(1, "EARLYWARNING"))
            publisher.publish(update(2, "PRELIMINARY"))
            assert len(read(settings, settings.alerts.json_topic, 2)) == 2
            assert rig.kinds(settings.daemon.out) == []
        finally:
            release.set()
        rig.wait_until(lambda: not publisher.pending)
    assert rig.kinds(settings.daemon.out) == ["EARLYWARNING", "PRELIMINARY"]
    assert len(read(settings, settings.followup.voevent_topic, 2)) == 2


def test_slow_files_for_other_tools_hold_up_no_later_alert_or_plan(settings, monkeypatch):
    begun, release = threading.Event(), threading.Event()

    def slow(*_):
        begun.set()
        release.wait(90)
        return b"made"

    monkeypatch.setattr(extras, "coinc_xml", slow)
    settings = replace(settings, alerts=replace(settings.alerts, coinc_xml="final"))
    with publishing(settings) as publisher:
        try:
            publisher.publish(update(1, "PRELIMINARY"))
            assert begun.wait(60)
            publisher.publish(update(2, "UPDATE"))
            assert len(read(settings, settings.alerts.json_topic, 2)) == 2
            assert len(read(settings, settings.followup.topic, 2)) == 2
            assert rig.kinds(settings.daemon.out) == []
        finally:
            release.set()
        rig.wait_until(lambda: not publisher.pending)
    assert rig.kinds(settings.daemon.out) == ["PRELIMINARY", "UPDATE"]
    assert next(settings.daemon.out.glob("*/001/coinc.xml")).read_bytes() == b"made"


def test_files_that_are_being_made_are_kept_when_the_publisher_stops(settings, monkeypatch):
    begun = threading.Event()
    monkeypatch.setattr(extras, "coinc_xml", lambda *_: begun.set() or time.sleep(0.5) or b"made")
    with publishing(replace(settings, alerts=replace(settings.alerts, coinc_xml="final"))) as own:
        own.publish(update(1, "PRELIMINARY"))
        assert begun.wait(60)
    assert next(settings.daemon.out.glob("*/001/coinc.xml")).read_bytes() == b"made"


def test_a_broker_may_deny_the_topics_that_nobody_asked_for(settings, monkeypatch):
    real = courier.produce

    def produce(producer, message, on_delivery):
        if message.topic in settings.followup.published_topics:
            return on_delivery(KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED))
        return real(producer, message, on_delivery=on_delivery)

    monkeypatch.setattr(courier, "produce", produce)
    plain = replace(settings, followup=replace(settings.followup, telescopes={}))
    assert publish(plain, update(1, "PRELIMINARY")) is None
    with publishing(settings) as publisher:
        publisher.publish(update(2, "UPDATE"))
        rig.wait_until(lambda: settings.followup.topic in (publisher.trouble or ""))
        rig.wait_until(lambda: len(rig.kinds(settings.daemon.out)) == 2)
    monkeypatch.undo()
    publish(settings)
    assert json.loads(read(settings, settings.followup.topic, 1)[0])["sequence"] == 2


def test_a_plan_too_large_for_a_message_is_cut():
    rows = [{"field": "x" * 200}] * 1000
    plan = {"telescopes": {str(n): {"pointings": rows} for n in range(10)}, "warnings": []}
    content = planner._fitted(plan)
    assert len(content) < 10**6
    assert len(json.loads(content)["telescopes"]["9"]["pointings"]) == 256


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('telescopes."../x".radius_deg = 1', "only letters"),
        ("telescopes.a.latitude_deg = 10", "give both"),
        ('telescopes.a.fields = "f.csv"', r"telescopes\.a\.fields: needs a footprint"),
        ("telescopes.a.radius = 1", "did you mean 'followup.telescopes.a.radius_deg'"),
        ('topic = ""', "no Kafka topic"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(f"[followup]\n{text}")
    with pytest.raises(InputError, match=cause):
        load_settings(tmp_path / "c.toml")


def in_browser(url, profile):
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = ["--headless", "--no-first-run", f"--user-data-dir={profile}", "--dump-dom"]
    flags += [f"--disable-{name}" for name in quiet] + ["--virtual-time-budget=1500"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    command = ["chromium", *flags, url]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_the_page_and_the_report_in_a_browser(settings, tmp_path):
    watch = Watch()
    watch.out = settings.daemon.out
    known = {"range_mpc": 150.0, "noise_level": 1.0, "band_hz": (23, 1000), "gates": 2}
    status = DetectorStatus(state="ready", warning="<b>noisy</b>", **known)
    watch.buffered(round(MERGER_GPS - 12) * 10**9, {"H1": status})
    publish(settings, update(1, "EARLYWARNING"), watch=watch)
    with serving(watch, MonitorSettings(port=0)) as port:
        root = f"http://127.0.0.1:{port}/"
        page = in_browser(root, tmp_path / "profile")
        get = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
        assert get(f"{root}sky/{EVENT_ID}/1.png").read().startswith(b"\x89PNG")
        near = ElementTree.fromstring(get(f"{root}sky/{EVENT_ID}/1-near.svg").read())
        assert NASTY in near.itertext()
        assert json.load(get(f"{root}files/{EVENT_ID}/1/summary.json"))["sequence"] == 1
        for path in (f"{EVENT_ID}/2/", f"{EVENT_ID}/1/..", f"{EVENT_ID}/1/../../.state"):
            with pytest.raises(urllib.error.HTTPError, match="404"):
                get(f"{root}files/{path}")
    report = in_browser(write_report(watch.out / EVENT_ID).as_uri(), tmp_path / "profile")
    for text in ("range 150 Mpc", "merger in 12 s", "&lt;b&gt;noisy", "1-near.svg", "karoo: over"):
        assert text in page
    assert f'href="files/{EVENT_ID}/1/galaxies.csv"' in page
    for shown in (page, report):
        assert shown.count("&lt;img src=x") >= 2 and "<img src=x" not in shown
        assert "HasEjecta" in shown and "1.45" in shown
    assert "<svg" in report and "<script" not in report and ' src="' not in report


def test_the_report_of_a_retracted_event_says_so(settings):
    publish(settings, update(1, "EARLYWARNING"), update(2, "RETRACTION"))
    assert "Retracted." in write_report(settings.daemon.out / EVENT_ID).read_text()


def test_a_burst_by_message_finds_a_faint_merger(settings, prefix):
    topics = {"burst_topic": f"{prefix}.bursts", "burst_result_topic": f"{prefix}.results"}
    followup = replace(settings.followup, burst_off_source_s=10, **topics)
    settings = replace(settings, prior=Prior(chirp_mass=(1.15, 1.25)), followup=followup)
    settings.daemon.out.mkdir()
    spectra = {name: noise_curve("O3", name) for name in ("H1", "L1")}
    source = INJECTION | {"luminosity_distance": 240.0, "theta_jn": 0.3}
    snapshot, snrs = whitened_snapshot(spectra, source, MERGER_GPS + 5, np.random.default_rng(0))
    assert 8 < np.hypot(*snrs.values()) < 12
    refusals, producer = [], make_producer(settings.broker)
    with contextlib.closing(BurstDesk(settings, refusals.append)) as desk:
        desk.observe(snapshot)
        asked = {"name": NASTY, "ra_deg": 200, "dec_deg": -20, "radius_deg": 15}
        for change in ({}, {"time": MERGER_GPS + 2}, {"time": MERGER_GPS - 9000}):
            producer.produce(followup.burst_topic, json.dumps(asked | change), partition=0)
        producer.flush(30)
        found, too_old = map(json.loads, read(settings, followup.burst_result_topic, 2))
    assert (found["name"], found["found"], too_old["found"], len(refusals)) == (
        NASTY,
        True,
        None,
        1,
    )
    assert found["merger_time"] == pytest.approx(MERGER_GPS, abs=0.1)
    assert len(list(settings.daemon.out.glob("burst-*.json"))) == 2
