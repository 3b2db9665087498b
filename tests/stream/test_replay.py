"""From the producer through Kafka to stock listeners and the disk, with stand-in numerics."""

import base64
import io
import json
import sys
import threading
from dataclasses import replace
from importlib.resources import files

import fastavro
import h5py
import igwn_alert
import jsonschema
import numpy as np
import pyarrow as pa
import pytest
import rig
from stand_ins import Merger

from chirpwatch.core.errors import InputError
from chirpwatch.core.strain.blocks import StrainBlock
from chirpwatch.stream.files import open_archive
from chirpwatch.stream.kafka.clients import make_producer, produce
from chirpwatch.stream.offline.replay import Recording, account_lines, replay, uniform_blocks
from chirpwatch.stream.storage.packing import pack
from chirpwatch.stream.wire.cutting import part_of
from chirpwatch.stream.wire.message import Message

MERGER = Merger(rig.START_GPS + 40.4)
SCHEMAS = files("igwn_gwalert_schema")


def play(settings, seconds, mergers=(MERGER,), worker_s=0.0, **pace):
    blocks = list(seconds)
    recording = Recording(rig.DETECTORS, blocks[0][0].start_ns, blocks[-1][0].end_ns, blocks)
    run = replay(
        recording, settings, rig.SPECTRA, options=rig.options_for(mergers, worker_s), **pace
    )
    return run, rig.summaries(settings.daemon.out)


def without_timings(summaries):
    return [{k: v for k, v in summary.items() if k != "seconds"} for summary in summaries]


@pytest.fixture
def stock_listener(broker, prefix):
    host, port = broker.rsplit(":", 1)
    client = igwn_alert.client(
        server=f"kafka://{broker}/", port=int(port), noauth=True, group=prefix
    )
    heard, knock = [], Message(f"{prefix}.notice", b"{}", {"_format": b"json"})
    producer = make_producer(rig.BrokerSettings(f"{host}:{port}"))

    def knock_and_see():
        produce(producer, knock)
        producer.flush(5)
        threading.Event().wait(0.2)
        return heard

    knock_and_see()
    listen = (lambda topic, payload: heard.append(payload), "notice")
    thread = threading.Thread(target=client.listen, args=listen, daemon=True)
    thread.start()
    rig.wait_until(knock_and_see)
    yield heard
    client.stop()
    thread.join(10)


def test_from_producer_to_stock_listener(broker, prefix, tmp_path, stock_listener):
    settings = rig.settings_for(broker, prefix, tmp_path)
    run, summaries = play(settings, map(rig.second, range(43)))
    assert run == json.loads((tmp_path / "run.json").read_text())
    assert run["blocks_sent"] == run["blocks_consumed"] == 3 * run["data_seconds"] == 129

    count = len(summaries)
    assert rig.kinds(tmp_path) == ["EARLYWARNING"] * (count - 1) + ["PRELIMINARY"]
    assert [summary["sequence"] for summary in summaries] == list(range(1, count + 1))
    (event_id,) = {summary["event_id"] for summary in summaries}
    assert [round(s["data_end"] - s["merger_time"], 1) for s in summaries][-6:] == [
        -6.4,
        -4.4,
        -2.4,
        -1.4,
        -0.4,
        0.6,
    ]
    assert all(
        summary["seconds"]["latency"] > 0 and summary["significant"] for summary in summaries
    )

    notices = rig.wait_until(
        lambda: len(got := list(filter(None, stock_listener))) == count and got
    )
    assert [(each["uid"], each["data"]["sequence"]) for each in notices] == [
        (event_id, number) for number in range(1, count + 1)
    ]

    def topic(name):
        return rig.read_topic(settings, f"{prefix}.{name}", lambda got: len(got) == count)

    avro_schema = json.loads(SCHEMAS.joinpath("igwn.alerts.Alert.avsc").read_text())
    json_schema = json.loads(SCHEMAS.joinpath("igwn.alerts.Alert.schema.json").read_text())
    folders = sorted((tmp_path / event_id).iterdir())
    for folder, avro, text, samples in zip(
        folders, *map(topic, ["avro", "json", "samples"]), strict=True
    ):
        (record,) = fastavro.reader(io.BytesIO(avro.value))
        assert fastavro.validate(record, avro_schema)
        assert text.value == (folder / "alert.json").read_bytes()
        alert = json.loads(text.value)
        jsonschema.validate(alert, json_schema)
        sky_map = (folder / "skymap.multiorder.fits").read_bytes()
        assert record["event"]["skymap"] == base64.b64decode(alert["event"]["skymap"]) == sky_map
        assert (
            pa.ipc.open_stream(samples.value)
            .read_all()
            .equals(pa.parquet.read_table(folder / "posterior.parquet"))
        )


def test_updates_depend_on_neither_later_data_nor_timing_nor_the_wire(prefix, tmp_path):
    def run(name, changed_from, worker_s=0.0, block_s=1.0, **source):
        settings = rig.settings_for(None, prefix, tmp_path / name, **source)
        seconds = (rig.second(index, seed=int(index >= changed_from)) for index in range(42))
        return without_timings(play(settings, seconds, worker_s=worker_s, block_s=block_s)[1])

    original = run("original", 99)
    assert run("slow", 99, worker_s=0.3, block_s=4.0, wire="lldd") == original
    changed = run("changed", int(original[2]["data_end"]) - rig.START_GPS, block_s=0.25)
    assert changed[:3] == original[:3] and changed[3] != original[3]


def test_the_full_signal_is_published_when_the_stream_ends_just_after_it(prefix, tmp_path):
    seconds = [rig.second(index) for index in range(20, 41)]
    seconds[-1] = [part_of(b, b.start_ns, b.start_ns + 437_500_000) for b in seconds[-1]]
    _, summaries = play(rig.settings_for(None, prefix, tmp_path), seconds)
    assert summaries[-1]["alert_type"] == "PRELIMINARY"
    assert summaries[-1]["data_end"] == rig.START_GPS + 40.4375


def test_a_busy_worker_skips_to_the_newest_data_and_the_scan_goes_on(prefix, tmp_path):
    settings = rig.settings_for(None, prefix, tmp_path, late_timeout_s=30)
    run, summaries = play(settings, map(rig.second, range(43)), worker_s=1.5, speed=20)
    assert run["seconds_scanned"] >= 43
    assert len(summaries) < 5 and summaries[-1]["alert_type"] == "PRELIMINARY"


def test_files_that_start_end_and_break_anywhere_become_one_block_a_detector_and_slot():
    start_ns = rig.START_GPS * 10**9
    whole = StrainBlock("H1", start_ns, 1024, 1.0 + np.arange(1024))
    joined_at_ns = start_ns + 100 * 10**9 // 1024
    first = [
        replace(whole, strain=whole.strain[:100]),
        replace(whole, start_ns=joined_at_ns, strain=whole.strain[100:]),
    ]
    later = rig.second(5, ["L1"])
    recording = Recording(("H1", "L1"), start_ns, later[0].end_ns, [first, later])
    slots = list(uniform_blocks(recording, 500_000_000))
    assert [[block.detector for block in slot] for slot in slots] == [["H1", "L1"]] * 4
    assert np.array_equal(np.concatenate([slot[0].strain for slot in slots[:2]]), whole.strain)
    assert [[block.usable is None for block in slot] for slot in slots] == (
        [[True, False]] * 2 + [[False, True]] * 2
    )


def slots_of_files(folder, rate, **start_s):
    for name, offset_s in start_s.items():
        with h5py.File(folder / f"{name}.h5", "w") as file:
            series = file.create_dataset(f"{name}:STRAIN", data=1.0 + np.arange(4 * rate))
            series.attrs.update(x0=rig.START_GPS + offset_s, dx=1 / rate)
    archive = open_archive([folder])
    recording = Recording(archive.detectors, archive.start_ns, archive.end_ns, archive.blocks())
    return list(uniform_blocks(recording, 10**9))


@pytest.mark.parametrize("rate", [1024, 2048, 4096, 16384])
@pytest.mark.parametrize("start_s", [-2e-7, 2 / 4096, 881 / 2048, 0.43, 0.9999])
def test_files_that_start_between_seconds_or_samples_lose_nothing_inside(tmp_path, rate, start_s):
    blocks = [block for block, _ in slots_of_files(tmp_path, rate, H1=start_s, L1=start_s)]
    strain = np.concatenate([block.strain for block in blocks])
    first = int(np.argmax(strain > 0))
    assert np.array_equal(strain[first:], 1.0 + np.arange(len(strain) - first))
    assert len(strain) - first > 4 * rate - rate // 16
    assert all(block.usable is None for block in blocks[1:])
    early_s = start_s - (blocks[0].start_ns - rig.START_GPS * 10**9) / 1e9 - first / rate
    assert -1e-6 < early_s < 1 / rate


def test_detectors_are_never_shifted_against_each_other(tmp_path):
    with pytest.raises(InputError, match="different amounts"):
        slots_of_files(tmp_path, 2048, H1=0.0, L1=0.43)


def test_a_replay_ends_if_its_feeder_does(prefix, tmp_path):
    with pytest.raises(SystemExit):
        play(rig.settings_for(None, prefix, tmp_path), [rig.second(0)], on_progress=sys.exit)


def test_a_paced_replay_ends_if_no_worker_can_be_started_again(prefix, tmp_path):
    # The first worker says that it is ready, and ends; later ones end at once.
    script = (
        "import pathlib, socket, sys; pathlib.Path(sys.argv[1]).touch(exist_ok=False); "
        "link = socket.socket(fileno=int(sys.argv[2])); link.recv(1 << 16); "
        "link.sendall(bytes.fromhex(sys.argv[1].rpartition('/')[2]))"
    )
    ready = len(pack(None)).to_bytes(8, "little") + pack(None)
    command = [sys.executable, "-c", script, str(tmp_path / ready.hex())]
    blocks = [rig.second(index) for index in range(3)]
    recording = Recording(rig.DETECTORS, blocks[0][0].start_ns, blocks[-1][0].end_ns, blocks)
    options = replace(rig.options_for([]), worker_command=command)
    with pytest.raises(RuntimeError, match="worker did not start"):
        replay(recording, rig.settings_for(None, prefix, tmp_path), rig.SPECTRA, options=options)


@pytest.mark.parametrize("wire", ["arrow", "lldd"])
def test_a_flagged_detector_and_the_files_warnings_reach_every_update(prefix, tmp_path, wire):
    def flagged(block):
        unready = np.zeros(len(block.strain), bool)
        return replace(block, usable=unready) if block.detector == "L1" else block

    blocks = [[flagged(block) for block in rig.second(index)] for index in range(30, 42)]
    span_ns = blocks[0][0].start_ns, blocks[-1][0].end_ns
    recording = Recording(rig.DETECTORS, *span_ns, blocks, ("skipped geo.gwf",))
    settings = rig.settings_for(None, prefix, tmp_path, wire=wire)
    run = replay(recording, settings, rig.SPECTRA, options=rig.options_for([MERGER]))
    assert "L1: used 0 s of 12 s; lost 12 s (flagged as not ready for analysis)" in account_lines(
        run
    )
    summaries = rig.summaries(tmp_path)
    assert summaries
    for summary in summaries:
        assert "skipped geo.gwf" in summary["warnings"]
        assert any(line.startswith("L1 is left out") for line in summary["warnings"])


def test_a_replay_of_nothing_usable_is_refused_with_the_cause(prefix, tmp_path):
    seconds = ([replace(b, strain=b.strain * 1e22) for b in rig.second(i)] for i in range(3))
    with pytest.raises(InputError, match=r"H1 is left out: 3 s \(values far too large"):
        play(rig.settings_for(None, prefix, tmp_path), seconds)
