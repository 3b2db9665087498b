"""The scan in Gaussian noise: false alarms against their stated rates, and the sources it finds."""

from collections.abc import Sequence

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

from ..tables import Table
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column
from .scan_significance import measure_detection, measure_false_alarms

SECONDS = 1200
SOURCES = 30
_SNRS = (7.0, 8.0, 9.0, 10.0, 12.0)
_RATES_HZ = (1e-1, 1e-2, 1e-3, 1e-4)


def cells(lab: Lab) -> list[Cell]:
    return [Cell(" ".join(detectors), detectors=detectors) for detectors in lab.networks]


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    """A stretch of noise, then sources judged by the background that it left."""
    noise, seeds = str(rng.choice(lab.noise)), rng.integers(2**31, size=2).tolist()
    common = lab.settings.prior, lab.settings.scan, lab.whitenings(noise, cell.detectors)
    alarms = measure_false_alarms(*common, SECONDS, seeds[0])
    found = measure_detection(*common, alarms.state, _SNRS, SOURCES, seeds[1])
    return {
        "noise": noise,
        "seconds": alarms.seconds,
        "far_hz": alarms.far_hz,
        "sources": SOURCES,
        "found": {f"{snr:g}": share for snr, share in found.items()},
    }


def _alarms(cases: Sequence[Case]) -> tuple[float, np.ndarray]:
    rates_hz = np.sort([rate for case in cases for rate in case["far_hz"]])
    return float(column(cases, "seconds").sum()), rates_hz


def tables(cases: ByCell) -> list[Table]:
    alarms = []
    for cell, own in cases.items():
        seconds, rates_hz = _alarms(own)
        for rate_hz in _RATES_HZ:
            count = int(np.sum(rates_hz <= rate_hz))
            alarms.append(
                {
                    "detectors": cell,
                    "seconds": seconds,
                    "stated rate, Hz": rate_hz,
                    "expected": seconds * rate_hz,
                    "seen": count,
                    "chance of so many": float(
                        scipy.stats.poisson.sf(count - 1, seconds * rate_hz)
                    ),
                }
            )
    found = [
        {"detectors": cell, "sources": int(column(own, "sources").sum())}
        | {f"SNR {snr}": float(column(own, "found", snr).mean()) for snr in own[0]["found"]}
        for cell, own in cases.items()
    ]
    return [Table("False alarms", alarms), Table("Share significant at the merger", found)]


def plot(figure: Figure, cases: ByCell) -> None:
    figure.set_size_inches(10, 4)
    alarms, found = figure.subplots(1, 2)
    for cell, own in cases.items():
        seconds, rates_hz = _alarms(own)
        alarms.plot(seconds * rates_hz, np.arange(len(rates_hz)) + 1, ".", label=cell)
        snrs = list(own[0]["found"])
        found.plot(np.array(snrs, float), [column(own, "found", snr).mean() for snr in snrs], ".-")
    alarms.plot([0.1, 1000], [0.1, 1000], color="gray", linewidth=0.8)
    alarms.set(xscale="log", yscale="log", xlabel="false alarms expected", ylabel="seen")
    alarms.legend()
    found.set(xlabel="optimal network SNR", ylabel="share significant")
