"""``chirpwatch point``, and the files that it reads."""

import base64
import csv
import gzip
import json

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from mocpy import MOC

from chirpwatch.core.errors import InputError
from chirpwatch.core.pointing.footprint import circle
from chirpwatch.core.pointing.regions import credible_region
from chirpwatch.core.pointing.sky import vectors_of
from chirpwatch.stream.followup.catalogues import read_catalogue
from chirpwatch.stream.followup.maps import read_map
from chirpwatch.stream.followup.telescopes import read_fields, read_footprint
from chirpwatch.tools.cli import main


def written(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def sky_file(blob, tmp_path):
    return blob.write(tmp_path / "map.fits")


def test_point_writes_galaxies_pointings_and_regions(blob, sky_file, tmp_path, capsys):
    galaxies = written(
        tmp_path / "g.csv",
        'name,ra,dec,distance,mass\nfar,359,-30,90,1\n"=1+1, <b>",359,-30,40,3\n'
        "\x1b[2J,359,-30,40,1\n",
    )
    fields = written(tmp_path / "f.tess", "7 359 -22\n8 359 -30\n")
    options = ["--galaxies", galaxies, "--fields", fields, "--radius", 3, "--out", tmp_path / "out"]
    assert main(["point", str(sky_file), *map(str, options)]) == 0
    hosts, pointings = (rows_of(tmp_path / f"out/{name}.csv") for name in ("galaxies", "pointings"))
    assert list(hosts[0]) == ["name", "ra_deg", "dec_deg", "distance_mpc", "probability"]
    assert [host["name"] for host in hosts] == ["'=1+1, <b>", " [2J", "far"]
    assert float(hosts[0]["probability"]) == pytest.approx(0.75, abs=1e-3)
    assert list(pointings[0]) == ["field", "ra_deg", "dec_deg", "probability", "cumulative"]
    assert [row["field"] for row in pointings] == ["8", "7"]
    assert float(pointings[0]["probability"]) == pytest.approx(blob.within(3), abs=2e-3)
    plan = json.loads((tmp_path / "out/followup.json").read_text())
    for percent in (50, 90):
        moc = MOC.from_fits(tmp_path / f"out/region-{percent}.moc.fits")
        assert moc.probability_in_multiordermap(blob.table) == pytest.approx(
            percent / 100, abs=2e-3
        )
        assert moc == MOC.from_string(plan["regions"][str(percent)]["moc"])
    printed = capsys.readouterr()
    assert "\x1b" not in printed.out
    assert "too small" in printed.err


def test_a_map_beyond_the_catalogue_is_warned_of(make_blob, tmp_path, capsys):
    path = make_blob(30, 10, 3, 400).write(tmp_path / "far.fits")
    assert main(["point", str(path), "--out", str(tmp_path)]) == 0
    assert "probably not in the catalogue" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--fields f.csv", "--fields: needs a --footprint or a --radius"),
        ("--radius nan", "--radius: must be from"),
        ("--site 100 0", "latitude"),
        ("--time now", "needs --site"),
        ("--galaxies absent.csv", "absent.csv: No such file"),
    ],
)
def test_bad_options_get_one_line(sky_file, tmp_path, capsys, options, cause):
    assert main(["point", str(sky_file), "--out", str(tmp_path), *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("form", ["nested", "ring", "rows of 1024", "partial"])
def test_flat_maps_are_read_in_every_layout(blob, tmp_path, form):
    ordering = "nested" if form == "nested" else "ring"
    columns = {"PROB": blob.flat(128, ordering)}
    if form == "rows of 1024":
        columns = {"T": columns["PROB"].astype(np.float32).reshape(-1, 1024)}
    if form == "partial":
        pixels = np.flatnonzero(columns["PROB"] > 1e-12)
        columns = {"PIXEL": pixels, "PROB": columns["PROB"][pixels]}
    Table(columns, meta={"ORDERING": ordering.upper(), "NSIDE": 128}).write(tmp_path / "m.fits.gz")
    sky = read_map(tmp_path / "m.fits.gz").sky
    points = sky.points(4096)
    assert sky.distance is None
    near = points.vectors @ blob.centre > np.cos(np.radians(4))
    assert points.probability[near].sum() == pytest.approx(blob.within(4), abs=0.01)


def test_an_alert_serves_as_a_map(blob, sky_file, tmp_path):
    content = base64.b64encode(gzip.compress(sky_file.read_bytes())).decode()
    found = read_map(written(tmp_path / "a.json", json.dumps({"event": {"skymap": content}})))
    assert found.merger_time_gps == pytest.approx(1187008882.43, abs=1e-3)
    assert np.array_equal(found.sky.edges, blob.sky.edges)


def test_files_that_are_no_maps_are_named(sky_file, tmp_path):
    whole = sky_file.read_bytes()
    for content in (b"", b"text", whole[:20_000], gzip.compress(whole)[:5000], b'{"event": null}'):
        with pytest.raises(InputError, match=r"bad\.fits: "):
            read_map(written(tmp_path / "bad.fits", content))
    fits.setval(sky_file, "COORDSYS", value="G", ext=1)
    with pytest.raises(InputError, match="equatorial"):
        read_map(sky_file)


@pytest.mark.parametrize(
    "content",
    [
        "name,ra,dec,distance_mpc,mass\nA B,187.5,-0.5,40.5,100\n",
        "RA and Dec list\r\n\r\nName;RA (deg);Dec;Dist;logMass\r\nA B;187,5;-0,5;40,5;2\r\n",
        '# name RAJ2000 DEJ2000 dist_kpc lum\n"A B" 12:30:00 -00:30:00 40500 1e2\n',
        "objname\tra\tdec\td_L\tweight\nA B\t12h30m00s\t\u22120 30 00\t40.5\t100\n".encode(
            "utf-16"
        ),
    ],
)
def test_catalogues_as_people_save_them(tmp_path, content):
    found = read_catalogue(written(tmp_path / "g.txt", content)).galaxies
    values = np.ravel([found.ra_deg, found.dec_deg, found.distance_mpc, found.weight])
    assert (found.names, values) == (["A B"], pytest.approx([187.5, -0.5, 40.5, 100]))


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "vot"])
def test_units_and_gaps_of_a_table_are_heeded(tmp_path, suffix):
    table = Table({"ra": [1.0, 2, 3] * u.rad, "dec": [0.0, 0, 1] * u.deg})
    table["dist"], table["logmass"] = [5e3, -999, 7e3] * u.kpc, np.ma.masked_invalid([9, np.nan, 9])
    table.write(tmp_path / f"g.{suffix}", format="votable" if suffix == "vot" else None)
    found = read_catalogue(tmp_path / f"g.{suffix}")
    assert found.galaxies.ra_deg == pytest.approx(np.degrees([1, 2, 3]))
    assert found.galaxies.distance_mpc == pytest.approx([5, np.nan, 7], nan_ok=True)
    assert found.galaxies.weight == pytest.approx([1e9] * 3)
    assert len(found.notes) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id,ra,dec\n1,10,95\n", "line 2: the declination"),
        ("id,ra,dec\n1,10,5\n2,1O,5\n", "line 3: '1O' is not a number"),
        ("id,ra,dec\n1,10,5,5\n", "line 2 has 4 values"),
        ("id,ra,dec\n1,10,5\n1,11,5\n", "2 different positions"),
        ("1 1O 5\n2 10 5\n", "line 1: '1O' is not a number"),
        ("id,ra,dec\n", "no rows"),
        ("a,b\n1,2\n", "headings"),
    ],
)
def test_faults_in_a_table_are_placed(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"f\.csv: .*{cause}"):
        read_fields(written(tmp_path / "f.csv", content), circle(1))


def test_ds9_shapes_cover_what_the_regions_package_says(tmp_path):
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS
    from regions import Regions

    text = "fk5\nbox(0.5,0,2,30',30)\nellipse(359,1,0.8,0.3,120)\n-circle(0.5,0,0.1)\npoint(0,0)\n"
    footprint = read_footprint(written(tmp_path / "f.reg", text))
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.01, "CDELT2": 0.01})
    ra_deg, dec_deg = np.random.default_rng(0).uniform(-2.5, 2.5, (2, 5000))
    places = SkyCoord(ra_deg, dec_deg, unit="deg")
    box, ellipse, hole, _ = (s.contains(places, wcs) for s in Regions.parse(text, "ds9"))
    expected = (box | ellipse) & ~hole
    assert expected.sum() > 200
    assert (footprint.covers(*vectors_of(ra_deg, dec_deg).T) != expected).sum() <= 3


def test_plain_polygons_are_read_as_the_regions_package_reads_them(tmp_path):
    rng = np.random.default_rng(0)
    chips = [rng.uniform(-2, 2, 2) + rng.uniform(-1, 1, (3 + n, 2)) for n in range(6)]
    chips[0][:, 0] %= 360
    text = "".join(f"polygon({','.join(f'{x:.6f}' for x in chip.ravel())})\n" for chip in chips)
    plain = read_footprint(written(tmp_path / "f.reg", f"icrs\n{text}"))
    parsed = read_footprint(written(tmp_path / "g.reg", f"icrs\npoint(0,0)\n{text}"))
    assert plain.mask.any() and np.array_equal(plain.mask, parsed.mask)
    assert plain.half_width == pytest.approx(parsed.half_width)


@pytest.mark.parametrize(
    "text",
    [
        "icrs\ncircle(150,2,1)",
        "image\ncircle(1,1,1)",
        "icrs\ncircle(0,0,1)\nbox(0,0,x,1)",
        "",
        "icrs",
        "icrs\npolygon(0,0,1,1,0,361)",
        "image\npolygon(0,0,1,1,0,1)",
    ],
)
def test_unusable_footprints_are_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"f\.reg: "):
        read_footprint(written(tmp_path / "f.reg", text))


def test_lalsuites_catalogue_agrees_with_50mgc(real_data):
    old = read_catalogue().galaxies
    new = read_catalogue(real_data / "follow-up/50MGC_catalog_short.fits").galaxies
    _, ours, theirs = np.intersect1d(old.names, new.names, return_indices=True)
    cosines = np.sum(
        vectors_of(old.ra_deg, old.dec_deg)[ours] * vectors_of(new.ra_deg, new.dec_deg)[theirs], 1
    )
    assert len(ours) > 3000
    assert np.mean(cosines > np.cos(np.radians(1 / 60))) > 0.98
    assert np.nanmedian(old.distance_mpc[ours] / new.distance_mpc[theirs]) == pytest.approx(
        1, abs=0.1
    )
    assert np.corrcoef(np.log(old.weight[ours]), np.log(new.weight[theirs]))[0, 1] > 0.7


def test_a_real_alert_map_has_its_published_area(real_data):
    sky = read_map(real_data / "follow-up/S190425z_LALInference.multiorder.fits").sky
    assert credible_region(sky, 0.9).area_deg2 == pytest.approx(7462, abs=2)
