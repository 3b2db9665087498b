"""What the benchmark reports, apart from any timing."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from chirpwatch.tools.bench import scan
from chirpwatch.tools.bench.processes import resident_bytes, run_command
from chirpwatch.tools.bench.timing import host_ticks, row, steal_warning


def test_a_missing_peer_has_a_reason_and_no_figure(tmp_path):
    bench = SimpleNamespace(
        peers=True, peer_python=str(tmp_path / "no"), scratch=tmp_path, repeats=1
    )
    reported = row("scan", 2.0, "s", *scan._pycbc_seconds(bench, (), None))
    assert "missing" in reported["peer"] and "No such file" in reported["peer"]
    assert not reported.keys() & {"ratio", "its figure"}
    assert row("scan", 2.0, "s", "PyCBC", 10.0)["ratio"] == 5


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="needs Linux's /proc")
def test_memory_includes_children():
    inner = "held = b'x' * 100_000_000; print(flush=True); input()"
    outer = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {inner!r}])"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", outer], **pipes) as process:
        process.stdout.readline()
        size = resident_bytes(process.pid)
        process.communicate(b"\n")
    assert 100e6 < size < 200e6


def test_a_failed_command_is_not_timed():
    with pytest.raises(RuntimeError, match="status 2"):
        run_command(["replay"], os.environ)


def test_a_stage_says_when_the_host_withheld_its_cores(tmp_path):
    (stat := tmp_path / "stat").write_text("cpu  400 50 40 9000 70 0 10 500 0 0\ncpu0 1 2")
    assert host_ticks(stat) == (500, 1000) and host_ticks(tmp_path / "none") == (0, 0)
    assert "for 50% of the time" in steal_warning((0, 0), (500, 1000))
    assert steal_warning((500, 1000), (510, 2000)) == steal_warning((0, 0), (0, 0)) == ""
