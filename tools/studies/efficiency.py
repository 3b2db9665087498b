"""What the network is worth: the same injections with and without it, refitted and not."""

import numpy as np
from matplotlib.figure import Figure

from ...core.errors import NoUsableData
from ..tables import Table
from .harness.injections import detect, facts_of, timed_inference
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column, median

DRAWS = 10_240
_VARIANTS = ("network", "no network", "network, adapting", "no network, adapting")


def cells(lab: Lab) -> list[Cell]:
    return lab.grid()


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    fixed: dict = {"adapt": False, "effective_samples": DRAWS, "max_samples": DRAWS}
    found = detect(lab, cell, lab.engine(**fixed), rng)
    others = lab.engine(network=False, **fixed), lab.engine(), lab.engine(network=False)
    case = found.facts() | {"wanted": lab.settings.inference.effective_samples}
    case[_VARIANTS[0]] = facts_of(found.posterior) | {"cpu_s": found.inference_cpu_s}
    for variant, engine in zip(_VARIANTS[1:], others, strict=True):
        try:
            posterior, cpu_s = timed_inference(engine, found.injection)
        except NoUsableData as error:
            raise NoUsableData(f"{variant}: {error}") from None
        case[variant] = facts_of(posterior) | {"cpu_s": cpu_s}
    return case


def tables(cases: ByCell) -> list[Table]:
    fixed = [
        {
            "cell": cell,
            "cases": len(own),
            "SNR": median(own, "snr"),
            "network": median(own, "network", "efficiency"),
            "its lowest tenth": float(np.quantile(column(own, "network", "efficiency"), 0.1)),
            "outside its range": int(np.sum(column(own, "network", "proposal") != "network")),
            "no network": median(own, "no network", "efficiency"),
        }
        for cell, own in cases.items()
    ]
    adapting = [
        {
            "cell": cell,
            "proposal": variant,
            "share that reach the count": float(
                np.mean(column(own, variant, "n_effective") >= column(own, "wanted"))
            ),
            "efficiency": median(own, variant, "efficiency"),
            "CPU s": median(own, variant, "cpu_s"),
            "slowest CPU s": float(column(own, variant, "cpu_s").max()),
        }
        for cell, own in cases.items()
        for variant in _VARIANTS[2:]
    ]
    wanted = next(iter(cases.values()))[0]["wanted"]
    return [
        Table(f"Median efficiency of {DRAWS:,} draws with no refitting", fixed),
        Table(f"Sampling to {wanted:,} effective samples (medians)", adapting),
    ]


def plot(figure: Figure, cases: ByCell) -> None:
    figure.set_size_inches(1 + 3.4 * len(cases), 4)
    panels = figure.subplots(1, len(cases), sharey=True, squeeze=False)[0]
    for axes, (cell, own) in zip(panels, cases.items(), strict=True):
        for variant in _VARIANTS:
            axes.scatter(column(own, "snr"), column(own, variant, "efficiency"), 10, label=variant)
        axes.set(title=cell, xlabel="SNR", ylim=(0, 1))
    panels[0].set_ylabel("efficiency")
    panels[0].legend(fontsize=8)
