"""A glitch shortly before a merger: is the event still reported, and is its map still honest?"""

from dataclasses import replace
from math import ceil

import numpy as np
from matplotlib.figure import Figure

from ...core.scan import Scanner
from ...core.simulation import Glitch, MockStream, optimal_snr
from ...core.sources.priors import intrinsic_of
from ...core.waveform.chirp_time import time_to_merger_s
from ...core.waveform.cutoffs import min_frequency_hz
from ..tables import Table
from .harness.injections import END_GPS
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column
from .harness.statistics import published_map, sky_scores, uniformity_p
from .harness.streaming import conditioned, detectable_source, updates_from

_DATA_S = 64
_SNR = (13.0, 30.0)
_LEAD_S = (0.5, 30.0)
_GLITCH_SNR = (8.0, 1000.0)
_LEAD_EDGES_S = (0.5, 2.0, 8.0, 30.0)


def cells(lab: Lab) -> list[Cell]:
    return [Cell(" ".join(detectors), detectors=detectors) for detectors in lab.networks]


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    """From a cold start, with the glitch in a detector chosen by its share of the signal."""
    spectra = lab.spectra(str(rng.choice(lab.noise)), cell.detectors)
    merger_gps = END_GPS + _DATA_S + rng.random()
    source = detectable_source(lab.settings.prior, cell.detectors, merger_gps, rng)
    low_hz = float(min_frequency_hz(_DATA_S, source["chirp_mass"]))
    snrs = optimal_snr(source, spectra, (max(low_hz, lab.settings.conditioning.f_low_hz), 1000.0))
    squares = np.square([snrs[name] for name in cell.detectors])
    # As many sources at each SNR as a uniform volume holds.
    snr = rng.uniform(_SNR[1] ** -3, _SNR[0] ** -3) ** (-1 / 3)
    source["luminosity_distance"] *= np.sqrt(squares.sum()) / snr
    lead_s, glitch_snr = (np.exp(rng.uniform(*np.log(span))) for span in (_LEAD_S, _GLITCH_SNR))
    detector = str(rng.choice(cell.detectors, p=squares / squares.sum()))
    glitch = replace(Glitch.random(detector, merger_gps - lead_s, rng), snr=glitch_snr)

    seed = int(rng.integers(2**31))
    stream = MockStream(
        spectra, END_GPS, _DATA_S + 4, injections=[source], glitches=[glitch], seed=seed
    )
    snapshots = conditioned(stream, lab.settings, _strides(lab, source, glitch).__contains__)
    scanner = Scanner(lab.settings.classes, lab.settings.scan)
    updates = updates_from(
        snapshots, lab.settings, scanner, lab.whole_engine(effective_samples=1000)
    )
    return {
        "source": source,
        "optimal_snr": snr,
        "glitch": vars(glitch) | {"lead_s": lead_s},
        "updates": [
            {"event_id": each.event_id, "alert_type": each.alert_type}
            | {"significant": bool(each.significance and each.significance.significant)}
            | {"merger_error_s": each.record.merger_time_gps - merger_gps}
            | (sky_scores(published_map(each.posterior), source) if each.posterior else {})
            for each in updates
        ],
    }


def _strides(lab: Lab, source: dict[str, float], glitch: Glitch) -> set[int]:
    """The seconds worth scanning: the glitch's, the last cutoffs', and those around the merger."""
    chirp = intrinsic_of({name: np.array(value) for name, value in source.items()})
    leads_s = time_to_merger_s(np.array(lab.settings.scan.cutoffs_hz[-2:]), chirp)
    merger_gps = source["geocent_time"]
    times_gps = [*(merger_gps - leads_s), glitch.time_gps, glitch.time_gps + 1]
    return {ceil(time) for time in times_gps} | {ceil(merger_gps) + late for late in range(4)}


def _finals(cases: list[Case]) -> list[Case]:
    """The final alert of each merger that got one and was never retracted."""
    return [
        update | {"lead_s": case["glitch"]["lead_s"], "glitch_snr": case["glitch"]["snr"]}
        for case in cases
        if all(update["alert_type"] != "RETRACTION" for update in case["updates"])
        for update in [
            each
            for each in case["updates"]
            if each["alert_type"] == "PRELIMINARY" and abs(each["merger_error_s"]) < 0.1
        ][:1]
    ]


def _row(cases: list[Case]) -> Case:
    finals = _finals(cases)
    updates = [update for case in cases for update in case["updates"]]
    levels = column(finals, "searched_2d")
    early = column(
        [each for each in updates if each["alert_type"] == "EARLYWARNING"], "searched_2d"
    )
    return {
        "mergers": len(cases),
        "reported": len(finals),
        "significant": int(column(finals, "significant").sum()),
        "retractions": sum(each["alert_type"] == "RETRACTION" for each in updates),
        "extra events": sum(len({each["event_id"] for each in c["updates"]}) > 1 for c in cases),
        "outside 90%": int(np.sum(levels > 0.9)),
        "outside 99%": int(np.sum(levels > 0.99)),
        "p, map 2D": uniformity_p(levels) if finals else None,
        "warnings": len(early),
        "of these outside 90%": int(np.sum(early > 0.9)),
    }


def tables(cases: ByCell) -> list[Table]:
    rows = []
    for cell, own in cases.items():
        groups = {"all": list(own)}
        for case in sorted(own, key=lambda case: case["glitch"]["kind"]):
            groups.setdefault(case["glitch"]["kind"], []).append(case)
        for case in sorted(own, key=lambda case: case["glitch"]["lead_s"]):
            place = int(np.searchsorted(_LEAD_EDGES_S, case["glitch"]["lead_s"]))
            name = "{:g} to {:g} s before".format(*_LEAD_EDGES_S[place - 1 : place + 1])
            groups.setdefault(name, []).append(case)
        rows += [{"detectors": cell, "glitch": name} | _row(part) for name, part in groups.items()]
    return [Table("Mergers that follow a glitch", rows)]


def plot(figure: Figure, cases: ByCell) -> None:
    figure.set_size_inches(10, 4)
    by_lead, uniform = figure.subplots(1, 2)
    for cell, own in cases.items():
        finals = _finals(list(own))
        levels = column(finals, "searched_2d")
        by_lead.scatter(column(finals, "lead_s"), levels, 3 * np.log(column(finals, "glitch_snr")))
        uniform.plot(np.sort(levels), np.linspace(0, 1, len(levels)), label=cell)
    by_lead.set(xscale="log", xlabel="glitch, s before merger", ylabel="truth's credible level")
    uniform.plot([0, 1], [0, 1], color="gray", linewidth=0.8)
    uniform.set(xlabel="credible level", ylabel="share of mergers within it")
    uniform.legend()
