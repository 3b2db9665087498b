"""Against a stand-in for version 2 of GWOSC's API, on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest

from chirpwatch.core.errors import InputError
from chirpwatch.stream.files import fetch_event, fetch_span

START = 1_187_008_880


@pytest.fixture
def gwosc(tmp_path, write_gwosc, strain, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("gwosc.api.v2.JSON_CACHE", {})
    pages, asked = {}, []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(path := urlsplit(self.path).path)
            body = pages.get(path, b"")
            self.send_response(200 if body else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    host = f"http://127.0.0.1:{server.server_port}"
    files = [
        write_gwosc(tmp_path, "H1", START, strain),
        write_gwosc(tmp_path, "H1", START + 2, strain[:8192]),
        write_gwosc(tmp_path, "L1", START, strain, quality=[0] + [127] * 7),
    ]
    pages.update({f"/files/{file.name}": file.read_bytes() for file in files})
    for path, key in [("event-versions/GW170817/", "download_url"), ("", "hdf5_url")]:
        results = [{key: f"{host}/files/{file.name}"} for file in files]
        page = {"num_pages": 1, "next": None, "results": results}
        pages[f"/api/v2/{path}strain-files"] = json.dumps(page).encode()
    pages["/api/v2/event-versions/GW170817"] = json.dumps({"gps": START + 2.4}).encode()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    where = {"host": host, "cache_dir": tmp_path / "cache"}
    yield SimpleNamespace(pages=pages, asked=asked, where=where)
    server.shutdown()
    server.server_close()


def test_an_event_is_fetched_once(gwosc, strain, joined, monkeypatch):
    archive = fetch_event("GW170817", **gwosc.where)
    assert archive.detectors == ("H1", "L1")
    assert np.array_equal(joined(archive, "H1"), strain)
    assert joined(archive, "L1", "usable").sum() == 7 * 4096
    assert sum(path.startswith("/files") for path in gwosc.asked) == 2
    gwosc.asked.clear()
    monkeypatch.setattr("gwosc.api.v2.JSON_CACHE", {})
    assert fetch_event("GW170817", **gwosc.where).end_ns == archive.end_ns
    assert gwosc.asked == []


def test_a_span_is_cut_to_length(gwosc, strain, joined):
    archive = fetch_span(START + 1, START + 3.5, detectors=["L1"], **gwosc.where)
    assert archive.detectors == ("L1",)
    assert np.array_equal(joined(archive, "L1"), strain[4096 : 7 * 2048])


def test_failures_get_one_line(gwosc):
    with pytest.raises(InputError, match=r"cannot fetch event GW000000 .*404"):
        fetch_event("GW000000", **gwosc.where)
    with pytest.raises(InputError, match="not the name of an event"):
        fetch_event("../runs", **gwosc.where)
    with pytest.raises(InputError, match="no strain"):
        fetch_span(START + 100, START + 200, **gwosc.where)
    with pytest.raises(InputError, match="before the end"):
        fetch_span(START, START, **gwosc.where)


def test_a_broken_download_is_not_kept(gwosc):
    path = f"/files/L-L1_GWOSC_4KHZ_R1-{START}-8.hdf5"
    whole, gwosc.pages[path] = gwosc.pages[path], gwosc.pages[path][:5000]
    with pytest.raises(InputError, match="not a readable HDF5"):
        fetch_event("GW170817", **gwosc.where)
    gwosc.pages[path] = whole
    assert fetch_event("GW170817", **gwosc.where).detectors == ("H1", "L1")
