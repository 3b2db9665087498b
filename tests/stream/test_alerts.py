import io
import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import stand_ins
from astropy.table import Table
from igwn_ligolw import lsctables
from igwn_ligolw.utils import load_fileobj
from lalmetaio import series
from ligo.skymap.io import events, write_sky_map

from chirpwatch.configs import Settings
from chirpwatch.configs.service import AlertSettings
from chirpwatch.core.errors import InputError
from chirpwatch.core.inference.skymap.coarsening import coarsened
from chirpwatch.core.inference.skymap.credible import credible_level
from chirpwatch.core.inference.skymap.pixels import tiling_around
from chirpwatch.core.inference.skymap.sky import sky_map_of
from chirpwatch.core.simulation import noise_curve, whitened_snapshot
from chirpwatch.core.sources.parameters import Guess
from chirpwatch.core.sources.priors import Prior, intrinsic_of
from chirpwatch.core.strain.detectors import response, sidereal_angle
from chirpwatch.stream.alerts.coinc import coinc_xml
from chirpwatch.stream.alerts.parcel import wrap
from chirpwatch.stream.alerts.source import classification, properties
from chirpwatch.stream.events.candidate import Candidate, FalseAlarmRate, Update
from chirpwatch.stream.storage.results import Significance, with_map_up_to, write_update
from chirpwatch.stream.storage.samples import equal_weight, read_parquet, samples_text
from chirpwatch.stream.storage.sky_map_file import sky_map_fits

SETTINGS = Settings()


def parcel_of(posterior, alert_type="EARLYWARNING", settings=SETTINGS):
    record = Candidate(FalseAlarmRate(1e-9, "slides", 1e6), 1.4e9)
    significance = Significance(1e-9, True, "slides", 1e6)
    return wrap(Update("MS240517a", 2, alert_type, record, None, posterior, significance), settings)


def with_pixels(count):
    sky = stand_ins.sky_map(order=6)
    layers = {k: v[:count] for k, v in vars(sky).items() if isinstance(v, np.ndarray)}
    return replace(sky, **layers)


@pytest.mark.parametrize(("pixels", "is_sent"), [(18_000, True), (19_200, False)])
def test_every_message_fits_kafkas_default_limit(pixels, is_sent):
    posterior = stand_ins.posterior(count=30_000, sky_map=with_pixels(pixels))
    posterior.samples["weight"] *= posterior.samples["mass_ratio"] ** 8
    parcel = parcel_of(posterior)
    assert max(len(message.value) for message in parcel.messages) < 999_000
    assert (json.loads(parcel.files["alert.json"])["event"]["skymap"] is not None) == is_sent
    assert bool(json.loads(parcel.summary)["warnings"]) != is_sent
    sent = pa.ipc.open_stream(parcel.messages[-1].value).read_all().to_pydict()
    assert sum(sent["weight"]) == pytest.approx(1)
    means = [np.average(s["mass_ratio"], weights=s["weight"]) for s in (sent, posterior.samples)]
    assert means[0] == pytest.approx(means[1], abs=0.005)


@pytest.mark.parametrize("event_id", ["MS240517a", "it's", "17", "long" * 30])
@pytest.mark.parametrize("order", [1, 11, 16])
def test_the_map_file_is_ligo_skymaps_to_the_byte(event_id, order):
    tiling, _ = tiling_around(1.0, 0.3, order)
    rng, count = np.random.default_rng(order), len(tiling.index)
    sky = sky_map_of(tiling, rng.dirichlet(np.ones(count)), *rng.uniform(30, 90, (2, count)))
    posterior = stand_ins.posterior(sky_map=sky, log_bayes_factor=rng.normal(0, 10.0**-order))
    distances = sky.distance_mu_mpc, sky.distance_sigma_mpc, sky.distance_norm
    names = "UNIQ", "PROBDENSITY", "DISTMU", "DISTSIGMA", "DISTNORM"
    write_sky_map(
        theirs := io.BytesIO(),
        Table([sky.uniq, sky.probability_density, *distances], names=names),
        objid=event_id,
        instruments=sorted(posterior.snr_by_detector),
        gps_time=posterior.merger_time_gps,
        creator="chirpwatch",
        distmean=sky.distance_mean_mpc,
        diststd=sky.distance_std_mpc,
        log_bsn=posterior.log_bayes_factor,
    )
    assert sky_map_fits(event_id, posterior) == theirs.getvalue()


def test_a_retraction_has_no_event_and_five_keys():
    parcel = parcel_of(None, "RETRACTION")
    assert list(parcel.files) == ["alert.json"] and len(json.loads(parcel.summary)) == 5
    assert json.loads(parcel.files["alert.json"])["event"] is None


def test_classification_follows_the_evidence_as_far_as_the_false_alarm_rate_allows():
    def terrestrial(log_bayes_factor, far_hz):
        posterior = stand_ins.posterior(log_bayes_factor=log_bayes_factor)
        classes = classification(posterior, far_hz, SETTINGS.prior, SETTINGS.alerts)
        assert sum(classes.values()) == pytest.approx(1)
        return classes["Terrestrial"]

    # 320 a year and cubic Gpc, out to 500 Mpc, are one merger in 188,300 s.
    assert terrestrial(np.log(188_300), 1e-12) == pytest.approx(0.5, abs=0.01)
    assert terrestrial(400, 1e-12) < 1e-4 < terrestrial(400, 1e-9) < 0.9 < terrestrial(400, 1e-5)


def test_properties_are_weighted_over_the_posterior():
    posterior = stand_ins.posterior(count=4)
    mass_1, mass_2 = np.array([1.4, 3.1, 3.1, 2.6]), np.array([1.3, 0.99, 2.0, 2.5])
    posterior.samples.update(
        mass_1_source=mass_1,
        mass_2_source=mass_2,
        mass_ratio=mass_2 / mass_1,
        lambda_2=np.array([500.0, 3000.0, 15.0, 5.0]),
        weight=np.array([0.4, 0.3, 0.2, 0.1]),
    )
    expected = {"HasNS": 0.9, "HasRemnant": 0.7, "HasMassGap": 0.5, "HasSSM": 0.3}
    found = properties(posterior, SETTINGS.alerts)
    assert found.pop("HasEjecta") == pytest.approx(0.7, abs=2e-3)
    assert found == pytest.approx(expected)


def test_credible_levels_agree_with_ligo_skymap():
    from astropy.coordinates import SkyCoord
    from ligo.skymap.postprocess import crossmatch

    rng = np.random.default_rng(0)
    uniq = rng.permutation(np.concatenate([64 + np.arange(100), 256 + np.arange(400, 768)]))
    density = rng.uniform(size=len(uniq))
    density /= density @ np.where(uniq < 256, np.pi / 48, np.pi / 192)
    sky = replace(stand_ins.sky_map(), uniq=uniq, probability_density=density)
    ra, dec = rng.uniform(0, 6.28, 50), rng.uniform(-1.5, 1.5, 50)
    table = Table({"UNIQ": uniq, "PROBDENSITY": density})
    theirs = crossmatch(table, SkyCoord(ra, dec, unit="rad")).searched_prob
    assert credible_level(sky, ra, dec) == pytest.approx(theirs, abs=0.006)


@pytest.mark.parametrize("before_s", [-0.6, 10.4])
def test_coinc_xml_holds_the_snr_series_of_a_signal_made_by_lal(before_s, tmp_path):
    merger_gps, rng = 1_400_000_000.4, np.random.default_rng(0)
    injection = {name: float(values[0]) for name, values in Prior().sample(1, rng).items()}
    injection |= {"chirp_mass": 1.2, "mass_ratio": 0.9, "a_1": 0.0, "a_2": 0.0}
    injection |= {"luminosity_distance": 40.0, "geocent_time": merger_gps}
    spectra = {name: noise_curve("O4", name) for name in ("H1", "L1")}
    snapshot, optimal = whitened_snapshot(spectra, injection, merger_gps - before_s + 0.01, None)
    fit = Guess(intrinsic_of(injection), merger_gps)
    f_max_hz = 1000.0 if before_s < 0 else 55.0
    posterior = stand_ins.posterior(merger_gps, snapshot.end_gps, best_fit=fit, f_max_hz=f_max_hz)

    (path := tmp_path / "coinc.xml").write_bytes(coinc_xml(snapshot, posterior, far_hz=2e-9))
    (for_bayestar,) = events.open(str(path)).values()
    for single in for_bayestar.singles:
        assert single.psd.deltaF == 0.5
        assert abs(single.snr_series.data.data).max() == pytest.approx(single.snr)
    document = load_fileobj(io.BytesIO(path.read_bytes()))
    (coinc,) = lsctables.CoincInspiralTable.get_table(document)
    assert (coinc.combined_far, coinc.instruments) == (2e-9, {"H1", "L1"})
    longitude = injection["ra"] - sidereal_angle(merger_gps)
    elements = document.getElements(lambda e: getattr(e, "Name", "") == "COMPLEX8TimeSeries")
    for row, element in zip(lsctables.SnglInspiralTable.get_table(document), elements, strict=True):
        assert row.snr == pytest.approx(optimal[row.ifo], rel=0.03)
        delay_s = response(row.ifo, longitude, injection["dec"])[1]
        assert float(row.end) - merger_gps == pytest.approx(delay_s, abs=1e-3)
        snr = series.parse_COMPLEX8TimeSeries(element)
        assert abs(snr.data.data[round(float(row.end - snr.epoch) / snr.deltaT)]) == pytest.approx(
            row.snr
        )
        psd = series.read_psd_xmldoc(document)[row.ifo]
        ratio = psd.data.data[round(100 / psd.deltaF)] / spectra[row.ifo].at(np.array([100.0]))[0]
        assert ratio == pytest.approx(1, abs=0.05)


def test_samples_of_any_columns_fit_a_message_and_their_files():
    posterior, count = stand_ins.posterior(count=20_000), 20_000
    posterior.samples.update({f"extra_{n}": np.full(count, n / 7) for n in range(60)})
    nodes = {"recalib_H1_phase_0"}
    posterior.samples.update(dict.fromkeys(nodes, np.zeros(count, np.float32)))
    posterior.samples["source_class"] = np.array(["bns", "bns-high-spin" * 20] * (count // 2))
    parcel = parcel_of(posterior)
    assert 800_000 < len(parcel.messages[-1].value) < 990_000
    sent = pa.ipc.open_stream(parcel.messages[-1].value).read_all()
    assert set(sent.column_names) == set(posterior.samples) - nodes
    assert sum(sent["weight"].to_pylist()) == pytest.approx(1)
    stored = read_parquet(parcel.files["posterior.parquet"])
    assert list(stored["source_class"]) == list(posterior.samples["source_class"])
    drawn = equal_weight(stored, 50)
    text = np.genfromtxt(io.BytesIO(samples_text(drawn)), names=True)
    assert set(text.dtype.names) == set(stored) - {
        "weight",
        "source_class",
    } - nodes and nodes < set(stored)
    assert np.array_equal(text["geocent_time"], drawn["geocent_time"])


def test_every_alert_has_the_link_that_listeners_index():
    def link(settings):
        record = Candidate(FalseAlarmRate(1e-9, "slides", 1e6), 1.4e9)
        parcel = wrap(Update("MS240517a", 2, "RETRACTION", record, None), settings)
        return json.loads(parcel.files["alert.json"])["urls"]["gracedb"]

    assert link(SETTINGS) == "http://localhost:9470/#MS240517a"
    alerts = AlertSettings(event_url="https://example.org/{event_id}/view")
    assert link(replace(SETTINGS, alerts=alerts)) == "https://example.org/MS240517a/view"
    for url in ("example.org", "https://example.org/{id}", "https://me:secret@example.org/"):
        with pytest.raises(InputError, match=r"alerts\.event_url"):
            AlertSettings(event_url=url)


def fine_map(order):
    """Refined down to one spot, with another distance in each pixel."""
    tiling, _ = tiling_around(1.0, 0.3, order)
    rng, count = np.random.default_rng(0), len(tiling.order)
    probability = rng.uniform(size=count) * (tiling.order > 10) * (np.arange(count) != count - 1)
    mean_mpc = rng.uniform(30, 90, count)
    return sky_map_of(tiling, probability / probability.sum(), mean_mpc, (mean_mpc / 6) ** 2)


def test_merging_pixels_keeps_the_probability_and_the_distance():
    from ligo.skymap import distance, moc

    fine = fine_map(16)
    coarse = coarsened(fine, 11)
    assert moc.uniq2order(coarse.uniq).max() == 11 and coarsened(coarse, 11) is coarse
    assert moc.uniq2pixarea(coarse.uniq).sum() == pytest.approx(4 * np.pi, rel=1e-12)
    probability = coarse.probability_density * moc.uniq2pixarea(coarse.uniq)
    assert probability.sum() == pytest.approx(1, rel=1e-12)
    layers = coarse.distance_mu_mpc, coarse.distance_sigma_mpc
    moments = distance.parameters_to_marginal_moments(probability, *layers)
    assert moments == pytest.approx((fine.distance_mean_mpc, fine.distance_std_mpc), rel=1e-4)


@pytest.mark.parametrize("order", [11, 14])
def test_maps_stop_at_order_11_unless_asked(order, tmp_path):
    from ligo.skymap import moc

    posterior = stand_ins.posterior(sky_map=fine_map(16))
    asked = {"max_sky_order": order} if order > 11 else {}
    parcel = parcel_of(posterior, settings=replace(SETTINGS, alerts=AlertSettings(**asked)))
    folder = write_update(tmp_path, "MS240517a", 1, posterior, **asked)
    name = "skymap.multiorder.fits"
    for file in (io.BytesIO(parcel.files[name]), folder / name):
        assert moc.uniq2order(np.int64(Table.read(file)["UNIQ"])).max() == order


def test_order_11_is_kept_only_where_it_sharpens_the_map():
    from ligo.skymap import moc

    tiling, _ = tiling_around(1.0, 0.3, 12)
    flat, ones = tiling.area_sr * (tiling.order > 6), np.ones(len(tiling.order))
    wide = stand_ins.posterior(sky_map=sky_map_of(tiling, flat / flat.sum(), 40 * ones, 25 * ones))
    written = with_map_up_to(wide, 11)
    assert moc.uniq2order(written.sky_map.uniq).max() == 10 and not written.warnings
    assert written.sky_map.area_90_deg2 == pytest.approx(wide.sky_map.area_90_deg2)
    point = sky_map_of(tiling, 1.0 * (np.arange(len(ones)) == len(ones) - 1), 40 * ones, 25 * ones)
    written = with_map_up_to(replace(wide, sky_map=point), 11)
    assert moc.uniq2order(written.sky_map.uniq).max() == 11 and "coarsened" in written.warnings[0]


def test_two_black_holes_promise_no_light():
    posterior = stand_ins.posterior(is_black_holes=True)
    odds = classification(posterior, 0.0, SETTINGS.prior, SETTINGS.alerts)
    assert odds == pytest.approx({"BNS": 0, "NSBH": 0, "BBH": 1, "Terrestrial": 0})
    assert set(properties(posterior, SETTINGS.alerts).values()) == {0.0}
