"""``chirpwatch demo``: a simulated merger like GW170817, from the broker to the alerts."""

import argparse
import json
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.errors import InputError
from ...stream.workers.process import WorkerProcess
from ..options import add_device_option, add_stream_options, on_device

if TYPE_CHECKING:
    from ...configs import Settings

_MARKER = "injection.json"
_DETECTORS = ("H1", "L1", "V1")
_BEFORE_S, _AFTER_S = 100, 3

# GW170817's masses, distance, time and host galaxy. The other angles are arbitrary.
INJECTION = {
    "chirp_mass": 1.1976,
    "mass_ratio": 0.87,
    "a_1": 0.02,
    "a_2": 0.01,
    "tilt_1": 1.2,
    "tilt_2": 1.9,
    "phi_12": 1.0,
    "phi_jl": 2.0,
    "lambda_1": 250.0,
    "lambda_2": 550.0,
    "luminosity_distance": 40.0,
    "theta_jn": 2.6,
    "psi": 0.7,
    "phase": 1.3,
    "ra": 3.44616,
    "dec": -0.408084,
    "geocent_time": 1187008882.43,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        default=Path("chirpwatch-demo"),
        metavar="DIR",
        help="default: %(default)s",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the noise")
    add("--config", metavar="FILE", help="a TOML file, or the name of a preset")
    add_device_option(parser)
    add_stream_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from ...configs import load_settings
    from ...stream.workers.spare import spare_worker

    settings = on_device(load_settings(arguments.config), arguments)
    with spare_worker(settings) as worker:
        _demo(arguments, settings, worker)


def _demo(arguments: argparse.Namespace, settings: "Settings", worker: WorkerProcess) -> None:
    from ...core.simulation import MockStream, noise_curve
    from ...stream.offline.replay import Recording
    from ...stream.storage.results import json_bytes, prepare_output
    from ..display import show_replay, with_stream_options

    settings = with_stream_options(settings, arguments)
    spectra = {name: noise_curve("O4", name) for name in _DETECTORS}
    start_gps = int(INJECTION["geocent_time"]) - _BEFORE_S
    stream = MockStream(
        spectra, start_gps, _BEFORE_S + _AFTER_S, injections=[INJECTION], seed=arguments.seed
    )
    prepare_output(arguments.out)
    _clear_earlier_demo(arguments.out)
    marker = {"format_version": 1, "made_by": "chirpwatch demo", **INJECTION}
    (arguments.out / _MARKER).write_bytes(json_bytes(marker))
    print("A binary like GW170817, 40 Mpc away, in Gaussian noise of O4's sensitivity.")
    recording = Recording(stream.detectors, stream.start_ns, stream.end_ns, stream)
    show_replay(
        recording, settings, spectra, arguments, worker, (INJECTION["ra"], INJECTION["dec"])
    )


def _clear_earlier_demo(out: Path) -> None:
    """Remove what an earlier demo wrote, and nothing else."""
    results = [
        p
        for p in out.iterdir()
        if re.fullmatch(r"[MT]?S\d{6}[a-z]+(\.png|\.html)?|run\.json", p.name)
    ]
    try:
        is_ours = json.loads((out / _MARKER).read_bytes())["made_by"] == "chirpwatch demo"
    except (OSError, ValueError, TypeError, KeyError):
        is_ours = False
    if not is_ours and (results or (out / _MARKER).exists()):
        raise InputError(f"{out}: holds results that are not a demo's; choose another --out")
    for path in results:
        if path.is_dir() and "S170817" in path.name:
            shutil.rmtree(path)
        elif path.name == "run.json" or "S170817" in path.name:
            path.unlink()
