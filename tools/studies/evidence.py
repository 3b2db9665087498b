"""Whether ln B scatters from seed to seed by as much as it claims."""

from dataclasses import replace

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

from ..tables import Table
from .harness.injections import detect
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell

SEEDS = 10


def cells(lab: Lab) -> list[Cell]:
    return lab.grid()


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    engine = lab.engine()
    found = detect(lab, cell, engine, rng)
    snapshot, request = found.injection.snapshot, found.injection.request
    posteriors = [found.posterior] + [
        engine.infer(snapshot, replace(request, seed=request.seed + step))
        for step in range(1, SEEDS)
    ]
    return found.facts() | {
        "values": [each.log_bayes_factor for each in posteriors],
        "errors": [each.log_bayes_factor_error for each in posteriors],
    }


def tables(cases: ByCell) -> list[Table]:
    every = [case for own in cases.values() for case in own]
    rows = [
        {"cell": case["cell"], "SNR": case["snr"], "ln B": float(np.mean(case["values"]))}
        | scatter_against_claim([case])
        for case in every
    ]
    return [
        Table(f"ln B over {SEEDS} seeds", [*rows, {"cell": "all"} | scatter_against_claim(every)])
    ]


def scatter_against_claim(cases: list[Case]) -> dict[str, float]:
    """With the chance of so large a scatter if the claimed errors are right."""
    variances = np.array([np.var(case["values"], ddof=1) for case in cases])
    claimed = np.array([np.mean(np.square(case["errors"])) for case in cases])
    freedom = np.array([len(case["values"]) - 1 for case in cases])
    return {
        "scatter": float(np.sqrt(variances.mean())),
        "claimed error": float(np.sqrt(claimed.mean())),
        "p": float(scipy.stats.chi2.sf(freedom @ (variances / claimed), freedom.sum())),
    }


def plot(figure: Figure, cases: ByCell) -> None:
    figure.set_size_inches(10, 4)
    axes, place = figure.subplots(), 0
    for number, (cell, own) in enumerate(cases.items()):
        for case in own:
            offsets = np.array(case["values"]) - np.mean(case["values"])
            places = place + np.linspace(-0.3, 0.3, len(offsets))
            label = cell if case is own[0] else None
            axes.errorbar(places, offsets, case["errors"], fmt=".", color=f"C{number}", label=label)
            place += 1
    axes.set(xlabel="injections, each with its seeds", ylabel="ln B less its mean", xticks=[])
    axes.legend()
