"""``chirpwatch bench``: time each stage, beside its peer where it has one."""

import argparse
import importlib
import os
import shutil
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from ...core.errors import InputError
from ..tables import Table

FORMAT_VERSION = 1
STAGES = {
    "scan": ("scan.scan", "The scan beside PyCBC's batched matched filter"),
    "kernel": ("scan.kernel", "The scan's main kernel beside a matrix product"),
    "likelihood": ("inference.likelihood", "Waveform and likelihood beside LAL"),
    "posterior": ("inference.posterior", "Posterior and map beside BAYESTAR"),
    "calls": ("inference.calls", "A posterior's calls into JAX, and its time on the host"),
    "device": ("device.check", "A device beside the CPU: agreement, and each stage's time"),
    "samples": ("inference.growth_with_samples", "Ten times the samples"),
    "templates": ("scan.growth_with_templates", "Ten times the templates"),
    "start": ("service.start", "Start-up"),
    "daemon": ("service.daemon", "The whole daemon at full speed"),
    "latency": ("service.latency", "From a block's arrival to the alert's acknowledgement"),
    "short-blocks": ("service.latency_of_short_blocks", "Latency with blocks of 1/16 s"),
    "soak": ("service.soak", "Memory over three hours of strain"),
    "cogwheel": ("cogwheel.posterior", "The posterior of GW170817 beside cogwheel"),
    "pointing": ("pointing.fields", "ZTF's best fields beside gwemopt's"),
}
_ONLY_IF_NAMED = ("device", "short-blocks", "soak", "cogwheel", "pointing")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "stages:\n" + "\n".join(
        f"  {name:14}{text}" for name, (_, text) in STAGES.items()
    )
    add = parser.add_argument
    add(
        "stages",
        nargs="*",
        metavar="STAGE",
        help=f"default: all but {', '.join(_ONLY_IF_NAMED)}",
    )
    add(
        "--device",
        choices=("cpu", "cuda"),
        help="check it against the CPU, with the stage device unless others are named; "
        "cpu stands in for a GPU",
    )
    add("--out", type=Path, metavar="DIR", help="also write bench.md and bench.json there")
    add("--no-peers", action="store_true", help="time chirpwatch alone")
    add("--peer-python", default=sys.executable, metavar="FILE", help="a Python that has the peers")
    add("--peer-command", metavar="FILE", help="another installation's chirpwatch, to time too")
    add("--sources", type=int, default=30, metavar="N", help="for latency; default 30")
    add("--data", type=Path, metavar="DIR", help="GW170817's long/ and psd/, for cogwheel")
    add("--repeats", type=int, default=3, metavar="N", help="of each timing; default 3")
    add("--seconds", type=int, default=100, metavar="S", help="of strain in a replay; default 100")
    add("--config", metavar="FILE", help="a TOML file, or the name of a preset")


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)
    environment = dict(os.environ)
    from ...stream.workers.threads import limit_threads

    limit_threads(1)
    from ...configs import load_settings
    from ...stream.storage.results import prepare_output
    from ..bench.timing import Bench, host_ticks, machine, steal_warning

    settings = load_settings(arguments.config)
    _choose_device(arguments.device)
    if arguments.out:
        prepare_output(arguments.out)
    tables = [Table("Machine", [machine()])]
    print(tables[0].markdown(), flush=True)
    with tempfile.TemporaryDirectory(prefix="chirpwatch-bench-") as scratch:
        bench = Bench(
            settings,
            arguments.config,
            environment,
            Path(scratch),
            not arguments.no_peers,
            arguments.peer_python,
            arguments.repeats,
            arguments.seconds,
            arguments.data,
            arguments.peer_command,
            arguments.sources,
            arguments.device or "cpu",
        )
        usual = [stage for stage in STAGES if stage not in _ONLY_IF_NAMED]
        for stage in dict.fromkeys(arguments.stages or (["device"] if arguments.device else usual)):
            (module, function), title = STAGES[stage][0].split("."), STAGES[stage][1]
            measure = getattr(importlib.import_module(f"..bench.{module}", __package__), function)
            before, rows = host_ticks(), measure(bench)
            tables.append(Table(title + steal_warning(before, host_ticks()), rows))
            print(tables[-1].markdown(), flush=True)
            if arguments.out:
                _write(arguments.out, tables)
    if wrong := [row["what"] for x in tables for row in x.rows if row.get("agrees") == "NO"]:
        raise InputError(f"--device {bench.device}: disagrees with the CPU on {'; '.join(wrong)}")


def _choose_device(device: str | None) -> None:
    """Stages in this process report CPU time, so all but ``device`` compute on the CPU."""
    from ...core.compute.device import torch_device
    from ...core.compute.jax_setup import use_device

    if device == "cuda":
        torch_device(device, "--device")
        use_device(device, "--device")
    use_device("cpu", "--device")


def _check(arguments: argparse.Namespace) -> None:
    if unknown := [stage for stage in arguments.stages if stage not in STAGES]:
        raise InputError(f"unknown stage {unknown[0]!r}: use {', '.join(STAGES)}")
    if "cogwheel" in arguments.stages and not (arguments.data and arguments.data.is_dir()):
        raise InputError("cogwheel needs --data DIR, a folder with GW170817's long/ and psd/")
    if arguments.peer_command and not shutil.which(arguments.peer_command):
        raise InputError(f"--peer-command: {arguments.peer_command} is not a program")
    for name, low, high in (("repeats", 1, 100), ("seconds", 10, 3600), ("sources", 1, 1000)):
        if not low <= getattr(arguments, name) <= high:
            raise InputError(
                f"--{name} must be from {low} to {high}, got {getattr(arguments, name)}"
            )


def _write(out: Path, tables: list[Table]) -> None:
    from ...stream.storage.durable import write_file
    from ...stream.storage.results import json_bytes

    content = {"format_version": FORMAT_VERSION, "tables": [asdict(table) for table in tables]}
    write_file(out / "bench.json", json_bytes(content))
    write_file(out / "bench.md", "\n".join(table.markdown() for table in tables).encode())
