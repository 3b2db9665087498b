"""``chirpwatch validate``: injection studies that can be stopped, extended and split."""

import argparse
import contextlib
import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ...core.errors import InputError

_THREE = ("H1", "L1", "V1")


@dataclass(frozen=True)
class _Defaults:
    summary: str
    count: int
    before_merger_s: tuple[float, ...] = (30.0, 10.0, 0.0)
    networks: tuple[tuple[str, ...], ...] = (_THREE,)
    noise: tuple[str, ...] = ("O2", "O3", "design")
    data: str | None = None
    """What ``--data`` must hold, for a study of real strain."""
    config: str | None = None


STUDIES = {
    "calibration": _Defaults(
        "P-P tests of parameters and maps", 200, networks=(_THREE[:2], _THREE)
    ),
    "calibration-error": _Defaults(
        "P-P tests with errors of calibration", 100, (5.0, 0.0), noise=("O3",)
    ),
    "classes": _Defaults("fast spins and black-hole partners, early and final", 100, noise=("O3",)),
    "disagreement": _Defaults("a flipped sign or a wrong clock in one detector", 50, noise=("O3",)),
    "black-holes": _Defaults(
        "pairs of black holes through the scan and inference", 100, noise=("O3",)
    ),
    "efficiency": _Defaults("sample efficiency with and without the network", 100),
    "evidence": _Defaults("the scatter of ln B against its claimed error", 2),
    "likelihood": _Defaults("log_likelihood against a full-resolution LAL sum", 4),
    "bayestar": _Defaults("sky areas beside BAYESTAR's", 20, noise=("design",)),
    "evolution": _Defaults(
        "a source like GW170817 as it nears merger", 20, (60.0, 45.0, 30.0, 20.0, 10.0, 5.0, 0.0)
    ),
    "scan": _Defaults("the share of the SNR that the scan keeps", 200),
    "scan-classes": _Defaults(
        "each class's sources, found and kept to one event", 100, noise=("O3",)
    ),
    "scan-reach": _Defaults(
        "the share warned and the distance, beside the first release", 150, noise=("O3",)
    ),
    "significance": _Defaults("false alarms, with and without glitches", 6, noise=("O3",)),
    "sensitivity": _Defaults("sources found, by SNR and warning time", 400, noise=("O3",)),
    "glitches": _Defaults("mergers that follow a glitch", 150, noise=("O3",)),
    "retraction": _Defaults("warnings of real and of stopped signals", 125, noise=("O4",)),
    "archive": _Defaults("sources in real noise", 100, data="a folder for each stretch of strain"),
    "next-generation": _Defaults(
        "hour-long signals in Cosmic Explorer",
        6,
        (2700.0, 1800.0, 900.0, 0.0),
        (_THREE[:2],),
        ("CE",),
        config="cosmic-explorer",
    ),
    "all-parameters": _Defaults(
        "the paper's network beside the default", 10, (20.0, 10.0), noise=("O3",)
    ),
    "hosts": _Defaults(
        "galaxies and pointings, for sources in catalogue galaxies", 100, (10.0, 0.0), noise=("O3",)
    ),
    "burst": _Defaults("the search triggered by a burst, beside the scan", 200, noise=("O3",)),
    "gw170817": _Defaults("beside the LVK's results", 1, data="long/, psd/ and reference/"),
    "gw190425": _Defaults("a source like it in real noise", 5, data="folders of L1 and V1 strain"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "studies, with their default counts:\n" + "\n".join(
        f"  {name:18}{study.count:4}  {study.summary}" for name, study in STUDIES.items()
    )
    add = parser.add_argument
    add("study", choices=STUDIES, metavar="STUDY")
    add("--out", type=Path, required=True, metavar="DIR", help="cases in DIR/STUDY are kept")
    add("--count", type=_bounded(int, 1), metavar="N", help="cases in each cell")
    add("--shard", type=_shard, default=(1, 1), metavar="K/N", help="be the Kth of N processes")
    add("--summarise", action="store_true", help="run nothing; report on the cases so far")
    add("--seed", type=_bounded(int, 0), default=0, metavar="N")
    add("--config", metavar="FILE", help="a TOML file, or the name of a preset")
    add("--model", metavar="FILE", help="in place of inference.model")
    add("--data", type=Path, metavar="DIR", help="real strain, for the studies of it")

    add = parser.add_argument_group("injections").add_argument
    seconds = _bounded(float, 0)
    add("--before-merger", nargs="+", type=seconds, metavar="S", help="0 is the full signal")
    add("--detectors", nargs="+", type=_network, metavar="H1,L1", help="one list for each network")
    add("--noise", nargs="+", metavar="NAME", help="LAL's curves, or the runs in --curves")
    add("--curves", type=Path, metavar="DIR", help="measured spectra named like O3_H1_asd.txt")
    add(
        "--min-snr", type=_bounded(float, 8), default=10.0, metavar="X", help="observed; default 10"
    )


def run(arguments: argparse.Namespace) -> None:
    defaults, folder = STUDIES[arguments.study], arguments.out / arguments.study
    if (
        defaults.data
        and not arguments.summarise
        and not (arguments.data and arguments.data.is_dir())
    ):
        raise InputError(f"{arguments.study} needs --data DIR, a folder with {defaults.data}")
    from ...stream.workers.threads import limit_threads

    limit_threads(1)
    from ...configs import load_settings
    from ...stream.storage.results import prepare_output
    from ..studies.harness.lab import Lab, runs_in
    from ..studies.harness.runner import run_cases, summarise

    study = importlib.import_module(f"..studies.{arguments.study}".replace("-", "_"), __package__)
    if not arguments.summarise:
        settings = load_settings(arguments.config or defaults.config)
        inference = replace(settings.inference, model=arguments.model or settings.inference.model)
        lab = Lab(
            replace(settings, inference=inference),
            tuple(dict.fromkeys(arguments.before_merger or defaults.before_merger_s)),
            tuple(dict.fromkeys(arguments.detectors or defaults.networks)),
            arguments.noise or (runs_in(arguments.curves) if arguments.curves else defaults.noise),
            arguments.curves,
            arguments.data,
            arguments.min_snr,
            arguments.seed,
            arguments.out,
        )
        lab.check()
        prepare_output(folder)
        run_cases(study, lab, folder, arguments.count or defaults.count, arguments.shard)
    print(summarise(study, folder))
    print(f"Cases, tables and plot are in {folder}.")


def _bounded(kind: type, least: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            if least <= (value := kind(text)) < math.inf:
                return value
        noun = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"must be a {noun} from {least} up, not {text!r}")

    return parse


def _shard(text: str) -> tuple[int, int]:
    with contextlib.suppress(ValueError):
        own, total = map(int, text.split("/"))
        if 1 <= own <= total:
            return own, total
    raise argparse.ArgumentTypeError(f"must be like 1/2 or 2/2, not {text!r}")


def _network(text: str) -> tuple[str, ...]:
    return tuple(sorted(set(text.upper().split(","))))
