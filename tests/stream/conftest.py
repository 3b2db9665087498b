import os
import socket
import subprocess
import sys
import time
import uuid
from functools import cache
from importlib.resources import files
from pathlib import Path

import pytest

from chirpwatch.stream.followup.catalogues import read_catalogue
from chirpwatch.stream.kafka import EmbeddedBroker

# The stand-ins are a module of their own because worker processes run them too.
sys.path.insert(0, str(Path(__file__).parent))


_shipped_catalogue = cache(lambda: read_catalogue(None))


@pytest.fixture(autouse=True)
def one_catalogue(monkeypatch):
    """Each daemon would read the shipped one again."""

    def read(path):
        return _shipped_catalogue() if path is None else read_catalogue(path)

    monkeypatch.setattr("chirpwatch.stream.followup.planner.read_catalogue", read)


@pytest.fixture
def broker(request):
    """A new embedded broker's address, unless CHIRPWATCH_TEST_BROKER is one, or is "noida-db"."""
    if (address := os.environ.get("CHIRPWATCH_TEST_BROKER")) == "noida-db":
        yield request.getfixturevalue("noida")
    elif address:
        yield address
    else:
        with EmbeddedBroker() as embedded:
            yield embedded.address


@pytest.fixture
def noida(tmp_path_factory):
    """The address of a new noida-db: a second broker, which can look up offsets by time."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # The program itself: the script of that name would leave it running when killed.
    command = [files("noida_db") / "noida-db", "start", "--only", "kafka"]
    command[0].chmod(0o755)
    command += ["--host", "127.0.0.1", "--kafka-port", str(port)]
    command += ["--data-dir", tmp_path_factory.mktemp("noida")]
    server = subprocess.Popen(command)
    try:
        while server.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.02)
        assert server.poll() is None, "noida-db did not start"
        yield f"127.0.0.1:{port}"
    finally:
        server.kill()
        server.wait()


@pytest.fixture(params=["broker", "noida"])
def either_broker(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def prefix():
    """Keeps this test's topics apart from every other's on a shared broker."""
    return f"test-{uuid.uuid4().hex[:8]}"
