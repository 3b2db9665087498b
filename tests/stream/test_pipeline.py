"""The whole path with nothing stood in for: real scan, real inference, real Kafka."""

import json
from contextlib import nullcontext

import pytest
import rig
from astropy.coordinates import SkyCoord
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch

from chirpwatch.models import load_engine
from chirpwatch.stream import daemon
from chirpwatch.stream.workers import spare
from chirpwatch.stream.workers.jobs import Answer
from chirpwatch.tools.cli import main

NARROW = """
prior.chirp_mass = [1.15, 1.25]
inference.effective_samples = 300
follow.cutoffs_before_merger_s = [3.0]
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "narrow.toml").write_text(NARROW)
    return str(tmp_path / "narrow.toml")


class WorkerInThisProcess:
    """The real engine, whose kernels other tests have loaded already."""

    ready = idle = True

    def __init__(self, settings, *_):
        setup, self.done = spare.setup_for(settings), []
        self.engine = load_engine(setup.classes, setup.inference, setup.device, setup.calibration)

    def wait_ready(self, timeout_s):
        return True

    def submit(self, job):
        self.done.append(Answer(job.name, self.engine.infer(job.snapshot, job.request)))

    def answers(self):
        answers, self.done = self.done, []
        return answers

    def close(self):
        self.engine = None


def start_no_worker(monkeypatch):
    monkeypatch.setattr(spare, "spare_worker", lambda _: nullcontext())
    monkeypatch.setattr(daemon, "local_worker", WorkerInThisProcess)


def test_the_demo_warns_early_and_can_be_run_again(tmp_path, config, capsys, monkeypatch):
    start_no_worker(monkeypatch)
    out = tmp_path / "demo"
    (out / "MS170817zzz" / "001").mkdir(parents=True)
    (out / "injection.json").write_text('{"made_by": "chirpwatch demo"}')
    (out / "notes.txt").write_text("mine")
    assert main(["demo", "--out", str(out), "--config", config, "--wire", "lldd"]) == 0

    summaries = rig.summaries(out)
    assert rig.kinds(out) == ["EARLYWARNING"] * (len(summaries) - 1) + ["PRELIMINARY"]
    assert len(summaries) >= 8
    (event_id,) = {summary["event_id"] for summary in summaries}
    assert {path.name for path in out.iterdir()} == {
        *(
            event_id,
            f"{event_id}.png",
            f"{event_id}.html",
            "run.json",
            "injection.json",
            "notes.txt",
        )
    }
    truth = json.loads((out / "injection.json").read_text())
    for folder in (out / event_id).iterdir():
        sky_map = read_sky_map(folder / "skymap.multiorder.fits", moc=True)["UNIQ", "PROBDENSITY"]
        where = SkyCoord(truth["ra"], truth["dec"], unit="rad")
        assert crossmatch(sky_map, where).searched_prob < 0.99
    assert summaries[-1]["area_90_deg2"] < summaries[0]["area_90_deg2"] / 100
    assert summaries[-1]["merger_time"] == pytest.approx(truth["geocent_time"], abs=0.005)
    assert (out / event_id / f"{len(summaries):03d}" / "coinc.xml").exists()
    assert capsys.readouterr().out.count(f"{event_id} ") == len(summaries)


def test_gw170817_and_that_an_alert_depends_on_no_later_data(
    real_data, tmp_path, config, monkeypatch
):
    event = real_data / "gw170817"
    spectra = [f"--psd={name}={event}/psd/{name}_psd.txt" for name in rig.DETECTORS]

    def replay(name, *options):
        words = ["replay", str(event / "long"), "--out", str(tmp_path / name), "--config", config]
        assert main([*words, *spectra, *options]) == 0
        return rig.summaries(tmp_path / name)

    first, *_, final = replay("whole")
    assert first["alert_type"] == "EARLYWARNING" and first["data_end"] < 1187008882.43 - 8
    assert final["alert_type"] == "PRELIMINARY" and final["event_id"] == first["event_id"]
    assert final["snr"] > 27 and final["area_90_deg2"] < 25
    assert final["quantiles"]["chirp_mass"][1] == pytest.approx(1.1976, abs=0.0005)

    start_no_worker(monkeypatch)  # so the two also come from processes with different pasts
    (cut,) = replay("cut", "--end", str(first["data_end"]), "--block", "1/4")
    assert cut | {"seconds": None} == first | {"seconds": None}
    for name in ("posterior.parquet", "skymap.multiorder.fits"):
        files = [tmp_path / run / first["event_id"] / "001" / name for run in ("whole", "cut")]
        assert files[0].read_bytes() == files[1].read_bytes()
