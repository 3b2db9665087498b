import os
import subprocess
import sys


def test_a_reader_that_goes_away_causes_no_traceback(tmp_path):
    gone, pipe = os.pipe()
    os.close(gone)
    words = ["simulate", "--out", tmp_path, "--duration", "2", "--detectors", "H1"]
    done = subprocess.run(
        [sys.executable, "-u", "-m", "chirpwatch", *words], stdout=pipe, stderr=subprocess.PIPE
    )
    os.close(pipe)
    assert done.returncode == 1 and b"Error" not in done.stderr
