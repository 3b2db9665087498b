import gzip

import numpy as np
import pytest
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from chirpwatch.core.errors import InputError
from chirpwatch.stream.files import parse_time, read_spectrum, read_table, read_text

ROWS = [(10.5, 4.5e-44), (100.25, 1.5e-47), (1024.0, 2.5e-46)]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(content):
        path = tmp_path_factory.getbasetemp() / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=5),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", " ; "]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    title=st.sampled_from(["", "# 1 2", "2017 noise in µ", "% made by hand"]),
    quote=st.sampled_from(["", '"']),
)
def test_tables_read_the_same_however_saved(
    saved, rows, separator, newline, encoding, title, quote
):
    lines = [separator.join(f"{quote}{cell}{quote}" for cell in row) for row in [("f", "S"), *rows]]
    table = read_table(saved(newline.join([title, *lines]).encode(encoding)))
    assert table.names == ("f", "S")
    assert np.array_equal(table.values, rows)


@given(st.binary(max_size=60) | st.text('0123456789.,;e-#" \n\t', max_size=60))
def test_any_content_is_read_or_refused(saved, content):
    try:
        assert read_table(saved(content)).values.ndim == 2
    except InputError as error:
        assert "table.txt" in str(error) and "\n" not in str(error)


@pytest.mark.parametrize(
    "content",
    [
        "10,5;4,5E-44\n100,25;1,5E-47\n;\n1024;2,5E-46\n",
        "1024 2.5d-46\n10.5 4.5d-44 # seismic\n100.25 1.5d-47\n100.25 1.5d-47",
        "0 0\n10.5 4.5e-44\n100.25 1.5e-47\n1024 2.5e-46\n2048 inf\n",
        "fréquence\n10.5 4.5e-44\n100.25 1.5e-47\n1024 2.5e-46".encode("cp1252"),
        gzip.compress(b"10.5 4.5e-44\n100.25 1.5e-47\n1024 2.5e-46", mtime=0),
    ],
    ids=range(5),
)
def test_spectra_as_people_have_them(saved, content):
    spectrum = read_spectrum(saved(content), "psd")
    assert list(zip(spectrum.frequencies_hz, spectrum.psd, strict=True)) == ROWS


@pytest.mark.parametrize(
    ("content", "kind", "cause"),
    [
        ("10 1e-22\n1000 1e-23", "psd", "those of an ASD; use --asd"),
        ("10 1e-44\n1000 1e-46", "asd", "those of a PSD; use --psd"),
        ("10 1\n1000 2", "psd", "no detector's"),
        ("10 1e-44\n50 nan\n1000 1e-46", "psd", "nan at 50 Hz"),
        ("10 1e-44\n50 0\n1000 1e-46", "psd", "0 at 50 Hz"),
        ("10 1e-44\n50 1e-4b\n", "psd", "line 2: '1e-4b'"),
        ("10 N/A\n50 1e-44\n90 1e-44", "psd", "line 1: 'N/A'"),
        ("f,S\nn/a,1e-44\n50,1e-44\n90,1e-44", "psd", "line 2: 'n/a'"),
        ("10,1e-44\n#DIV/0!,1e-44\n90,1e-44", "psd", "line 2: '#DIV/0!'"),
        ("10;1e-44\n1,024;1e-46\n", "psd", "line 2: '1,024'"),
        ("10 1e-44\n50\n", "psd", "line 2 has 1"),
        ("10 1e-44 3\n50 1e-44 3\n", "psd", "3 columns"),
        ("# nothing\n", "psd", "no rows"),
    ],
)
def test_bad_spectra_name_the_cause(saved, content, kind, cause):
    with pytest.raises(InputError, match=cause):
        read_spectrum(saved(content), kind)


def test_an_asd_is_squared(saved):
    assert read_spectrum(saved("10 1e-22\n1000 1e-24"), "asd").at(100) * 1e46 == pytest.approx(1)


def test_text_in_an_unknown_code_page_is_refused(saved):
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        read_text(saved("a\né".encode("cp1252")))


@given(st.integers(0, 1_400_000_000), st.sampled_from(["", "Z", "+00:00", " UTC"]))
def test_iso_times_agree_with_astropy(gps, suffix):
    text = Time(gps + 0.25, format="gps").utc.isot
    assert parse_time(text + suffix) == parse_time(f" {gps}.25") == gps + 0.25


def test_offsets_and_leap_seconds():
    assert parse_time("2017-08-17 14:41:04+02:00") == 1187008882
    assert parse_time("2017-01-01T00:00:00") - parse_time("2016-12-31T23:59:60") == 1


@pytest.mark.parametrize("text", ["", "nan", "-5", "1e30", "08/07/2017", "1970-01-01"])
def test_bad_times_are_refused(text):
    with pytest.raises(InputError, match="time"):
        parse_time(text)
