"""Whether false alarms come at their stated rates, in Gaussian noise with and without glitches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

from ...core.scan import Scanner
from ...core.scan.background import COLD_START_S
from ...core.simulation import Glitch, MockStream
from ...core.units import Array
from ..tables import Table
from .harness.injections import END_GPS
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column
from .harness.streaming import conditioned

SECONDS = 3600
GAUSSIAN, GLITCHES = "Gaussian", "glitches"
SNR_STEP = 0.05
_SECONDS_PER_GLITCH = 60.0
"""In each detector: about the rate of LIGO's third run."""
_COMMONEST_HZ = 0.03
_RATES_HZ = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)


def cells(lab: Lab) -> list[Cell]:
    return [
        Cell(f"{kind}, {' '.join(detectors)}", detectors=detectors)
        for detectors in lab.networks
        for kind in (GAUSSIAN, GLITCHES)
    ]


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    """A stretch of strain from a cold start. Triggers are counted once that is over."""
    noise, first_gps = str(rng.choice(lab.noise)), END_GPS + round(COLD_START_S) + 10
    duration_s = first_gps - END_GPS + SECONDS
    glitches = [
        Glitch.random(name, END_GPS + time_s, rng)
        for name in cell.detectors * cell.name.startswith(GLITCHES)
        for time_s in rng.uniform(0, duration_s, rng.poisson(duration_s / _SECONDS_PER_GLITCH))
    ]
    spectra, seed = lab.spectra(noise, cell.detectors), int(rng.integers(2**31))
    stream = MockStream(spectra, END_GPS, duration_s, glitches=glitches, seed=seed)
    scanner = Scanner(lab.settings.classes, replace(lab.settings.scan, max_far_hz=_COMMONEST_HZ))
    triggers, loudest = [], []
    for snapshot in conditioned(stream, lab.settings):
        found = scanner.process(snapshot, look_back_s=1)
        if snapshot.end_gps > first_gps:
            triggers += [(snapshot.end_gps, each) for each in found]
            loudest += [snr for _, snr in sorted(scanner.loudest_snr.items())[-1:]]
    return {
        "noise": noise,
        "seconds": SECONDS,
        "glitches": len(glitches),
        "triggers": [
            {"gps": gps, "far_hz": each.far_hz, "cutoff_hz": each.cutoff_hz}
            | {"snr": each.snr_by_detector, "method": each.far_method}
            for gps, each in triggers
        ],
        "loudest_snr_counts": np.bincount((np.array(loudest) / SNR_STEP).astype(int)),
        "background": scanner.state(),
    }


def _alarms(cases: Sequence[Case]) -> tuple[float, Array]:
    rates_hz = np.sort([each["far_hz"] for case in cases for each in case["triggers"]])
    return float(column(cases, "seconds").sum()), rates_hz


def tables(cases: ByCell) -> list[Table]:
    rows = []
    for cell, own in cases.items():
        seconds, rates_hz = _alarms(own)
        for rate_hz in _RATES_HZ:
            count, expected = int(np.sum(rates_hz <= rate_hz)), seconds * rate_hz
            rows.append(
                {"noise": cell, "hours": seconds / 3600, "stated rate, Hz": rate_hz}
                | {"expected": expected, "seen": count}
                | {"chance of so many": float(scipy.stats.poisson.sf(count - 1, expected))}
                | {"of so few": float(scipy.stats.poisson.cdf(count, expected))}
            )
    return [Table("False alarms", rows)]


def plot(figure: Figure, cases: ByCell) -> None:
    figure.set_size_inches(4.6 * len(cases), 4)
    panels = figure.subplots(1, len(cases), sharey=True, squeeze=False)[0]
    for axes, (cell, own) in zip(panels, cases.items(), strict=True):
        seconds, rates_hz = _alarms(own)
        grid_hz = np.geomspace(0.03 / seconds, _COMMONEST_HZ, 400)
        for confidence in (0.6827, 0.9545, 0.9973):
            band = scipy.stats.poisson.interval(confidence, seconds * grid_hz)
            axes.fill_between(grid_hz, *band, color="black", alpha=0.08, linewidth=0)
        axes.plot(grid_hz, seconds * grid_hz, color="gray", linewidth=0.8, label="expected")
        axes.step(rates_hz, np.arange(len(rates_hz)) + 1, ".-", where="post", label="seen")
        axes.set(title=f"{cell}: {seconds / 3600:g} hours", xscale="log", yscale="log")
        axes.set(xlabel="stated false-alarm rate, Hz", ylim=(0.7, None))
    panels[0].set_ylabel("triggers at that rate or rarer")
    panels[0].legend(title="bands: Poisson, 1 to 3 sigma")
