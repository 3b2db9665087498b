"""Each class's sources through all classes' inference, half with a waveform that we do not have.

A case is one source of SNR 12 to 40, analysed as the daemon would: 5 s before its merger in the
class that fits best, and finally in all. Both start from the scan's templates. The detectors have
the errors of calibration that inference allows for.
"""

import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...core.inference.engine import Engine
from ...core.inference.forecast import forecast
from ...core.inference.forecast import measure as exposure_of
from ...core.inference.result import Posterior, Request
from ...core.simulation.signals import with_approximant, with_calibration_errors
from ...core.sources.classes import CLASSES
from ...core.strain.snapshot import Snapshot
from ..tables import Table
from .harness.at_snr import earlier, found_like, in_noise, located
from .harness.injections import facts_of
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column, median
from .harness.statistics import draw_ranks, published_map, ranks, sky_scores, uniformity_p

EFFECTIVE_SAMPLES, TIME_LIMIT_S = 1000, 30.0
_SNR = (12.0, 40.0)
_EARLY_S = 6
"""Before the end of the data, which is a second after the merger."""
_WARNING_SNR = 8.5
"""About where the scan's early triggers become significant."""
_FOREIGN = {"nsbh": "IMRPhenomXPHM", "bns-high-spin": "IMRPhenomXP_NRTidalv3"}
_FLAGS = ("disagree", "fits the track badly", "black holes")


def cells(lab: Lab) -> list[Cell]:
    return [Cell(name, 0.0, lab.networks[0]) for name in _FOREIGN]


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    noise, own = str(rng.choice(lab.noise)), CLASSES[cell.name]
    source = found_like(lab, own, noise, cell.detectors, rng)
    approximant = _FOREIGN[cell.name] if index % 2 else own.waveform.removesuffix("_Tides")
    source = with_approximant(source, approximant)
    snr = float(np.exp(rng.uniform(*np.log(_SNR))))
    if lab.envelopes:
        source = with_calibration_errors(source, {x: lab.envelopes[x] for x in cell.detectors}, rng)
    source, snapshot = in_noise(lab, noise, cell.detectors, source, snr, rng)
    engine, merger_gps = (
        lab.whole_engine(effective_samples=EFFECTIVE_SAMPLES),
        source["geocent_time"],
    )
    case: Case = {"source": source, "optimal_snr": snr, "foreign": bool(index % 2)}

    before, warning = earlier(snapshot, _EARLY_S), None
    request = located(lab, before, merger_gps, seed=index, all_classes=False)
    if request.guesses and engine.problem(before, request).reference.power > _WARNING_SNR**2:
        warning, case["early"] = _analysed(engine, before, request, source)
    request = located(
        lab, snapshot, merger_gps, seed=index, heard_to_hz=warning and warning.f_max_hz
    )
    final, case["final"] = _analysed(engine, snapshot, request, source)
    case["retracted"] = final.is_black_holes
    if warning is not None:
        expected = forecast(exposure_of(before, warning), exposure_of(snapshot, final))
        heard = expected.heard_snr(final)
        case["retracted"] |= expected.is_missed_by(heard, lab.settings.follow.retraction_sigma)
    return case


def _analysed(
    engine: Engine, snapshot: Snapshot, request: Request, source: dict[str, Any]
) -> tuple[Posterior, Case]:
    started = time.process_time()
    posterior = engine.infer(snapshot, request)
    return posterior, facts_of(posterior) | {
        "cpu_s": time.process_time() - started,
        "classes": posterior.source_classes,
        "ranks": ranks(posterior.samples, source),
        "map": sky_scores(published_map(posterior), source),
    }


def tables(cases: ByCell) -> list[Table]:
    rows = [
        {"class": name, "when": when, "cases": len(own)} | _summary(name, when, own)
        for name, whole in cases.items()
        for when in ("early", "final")
        if (own := [case[when] for case in whole if when in case])
    ]
    outcomes = [
        {
            "class": name,
            "waveform": "foreign" if foreign else "ours",
            "cases": len(own),
            "retracted": int(column(own, "retracted").sum()),
            "SNR 3 short": int(
                np.sum(column(own, "final", "snr") < column(own, "optimal_snr") - 3)
            ),
            "in final 90% area": float(np.mean(column(own, "final", "map", "searched_2d") < 0.9)),
        }
        for name, whole in cases.items()
        for foreign in (False, True)
        if (own := [case for case in whole if case["foreign"] == foreign])
    ]
    return [Table("Posteriors", rows), Table("By waveform", outcomes)]


def _summary(name: str, when: str, own: list[Case]) -> dict[str, Any]:
    enough = (column(own, "n_effective") >= EFFECTIVE_SAMPLES) & (
        column(own, "cpu_s") < TIME_LIMIT_S
    )
    right = [case["classes"].get(name, {}).get("probability", 0.0) for case in own]
    return {
        "in 90% area": float(np.mean(column(own, "map", "searched_2d") < 0.9)),
        "p, map 2D": uniformity_p(column(own, "map", "searched_2d")),
        "chirp mass in 90%": float(
            np.mean(np.abs(column(own, "ranks", "chirp_mass") - 0.5) < 0.45)
        ),
        "enough samples in time": float(enough.mean()) if when == "final" else None,
        "CPU s": median(own, "cpu_s"),
        "own class's probability": float(np.median(right)),
    } | {flag: sum(flag in " ".join(case["warnings"]) for case in own) for flag in _FLAGS}


def plot(figure: Figure, cases: ByCell) -> None:
    axes = figure.subplots()
    for name, whole in cases.items():
        for when in ("early", "final"):
            levels = [case[when]["map"]["searched_2d"] for case in whole if when in case]
            draw_ranks(axes, np.array(levels), label=f"{name}, {when}")
    axes.axline((0, 0), slope=1, color="gray")
    axes.set(xlabel="credible level of the map", ylabel="share of sources within it", aspect=1)
    axes.legend()
