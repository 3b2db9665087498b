"""Our maps beside BAYESTAR's, on the same injections."""

import numpy as np
from matplotlib.figure import Figure

from ..tables import Table
from .calibration import EFFECTIVE_SAMPLES
from .harness.bayestar import bayestar_map
from .harness.injections import detect
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column, median
from .harness.statistics import published_map, sky_scores

_AREAS = {"area_90_deg2": "90% area", "searched_area_deg2": "searched area"}
_METHODS = {"map": "chirpwatch", "bayestar": "BAYESTAR"}


def cells(lab: Lab) -> list[Cell]:
    return lab.grid()


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    found = detect(lab, cell, lab.engine(effective_samples=EFFECTIVE_SAMPLES), rng)
    injection = found.injection
    spectra = lab.spectra(injection.noise, cell.detectors)
    theirs, cpu_s = bayestar_map(injection.snapshot, found.posterior, spectra, lab.settings.prior)
    return found.facts() | {
        "map": sky_scores(published_map(found.posterior), injection.source),
        "bayestar": sky_scores(theirs, injection.source) | {"cpu_s": cpu_s},
    }


def tables(cases: ByCell) -> list[Table]:
    areas = [
        Table(
            f"Median {label}, deg2",
            [
                {"cell": cell, "cases": len(own)}
                | {name: median(own, method, key) for method, name in _METHODS.items()}
                | {
                    "median ratio": float(
                        np.median(column(own, "map", key) / column(own, "bayestar", key))
                    )
                }
                for cell, own in cases.items()
            ],
        )
        for key, label in _AREAS.items()
    ]
    inside = [
        {"cell": cell}
        | {
            name: float(np.mean(column(own, method, "searched_2d") < 0.9))
            for method, name in _METHODS.items()
        }
        for cell, own in cases.items()
    ]
    return [*areas, Table("Share of sources inside the 90% area", inside)]


def plot(figure: Figure, cases: ByCell) -> None:
    figure.set_size_inches(10, 4.8)
    for axes, (key, label) in zip(figure.subplots(1, 2), _AREAS.items(), strict=True):
        for cell, own in cases.items():
            axes.loglog(column(own, "bayestar", key), column(own, "map", key), ".", label=cell)
        span = (
            min(axes.get_xlim()[0], axes.get_ylim()[0]),
            max(axes.get_xlim()[1], axes.get_ylim()[1]),
        )
        axes.plot(span, span, color="gray", linewidth=0.8)
        axes.set(title=f"{label}, deg2", xlabel="BAYESTAR", ylabel="chirpwatch", aspect=1)
    figure.axes[0].legend()
