"""Sources in catalogue galaxies: hosts and pointings must come true as often as they say.

A source is put in a galaxy of LALSuite's catalogue, drawn by its light, at a distance drawn from
the catalogue's error. It is kept if the best fit to its data is loud enough, a choice that depends
on the data alone and so leaves probabilities true. The telescope has square fields that overlap.
"""

from functools import cache

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

from ...core.errors import InputError, NoUsableData
from ...core.inference.result import Posterior
from ...core.pointing.fields import FieldGrid
from ...core.pointing.footprint import from_outlines
from ...core.pointing.galaxies import Catalogue
from ...core.pointing.sky import ProbabilityMap, angles_of, centres_of, vectors_of
from ...core.units import Array
from ...stream.followup.catalogues import read_catalogue
from ...stream.followup.maps import parse_map
from ...stream.followup.plan import LIVE_POINTS
from ...stream.storage.sky_map_file import sky_map_fits
from ..tables import Table
from .harness.injections import draw_sources, estimated_snr, inject, row_of
from .harness.lab import Cell, Lab
from .harness.ledger import Case
from .harness.runner import ByCell, column
from .harness.statistics import uniformity_p

EFFECTIVE_SAMPLES = 500
COUNTS = (1, 10, 100)
_FIELD_ORDER, _FIELD_HALF_WIDTH_DEG = 4, 2.2
"""3,072 fields, 3.7 degrees apart."""
_BATCH, _MAX_BATCHES = 256, 200
_FIT_MARGIN = 1.6
"""The most SNR that fitting is taken to add to the true waveform's, as in the harness."""
_SNR_MARGIN = 4.5
"""More than noise and fitting add to an optimal SNR, but for about one source in a thousand."""


def cells(lab: Lab) -> list[Cell]:
    return lab.grid()


def measure(lab: Lab, cell: Cell, index: int, rng: np.random.Generator) -> Case:
    host, posterior = _detect(lab, cell, rng)
    sky, galaxies = parse_map(sky_map_fits("study", posterior)).sky, _galaxies()
    ranking = galaxies.rank(sky)
    found = np.flatnonzero(ranking.rows == host)
    place = int(found[0]) if len(found) else None
    return {
        "snr": posterior.snr,
        "area_90_deg2": posterior.sky_map.area_90_deg2,
        "hosts": _score(ranking.probability, place, rng),
        "fields": _score_fields(
            sky, vectors_of(galaxies.ra_deg[host], galaxies.dec_deg[host]), rng
        ),
    }


def tables(cases: ByCell) -> list[Table]:
    promises, levels = [], []
    for cell, own in cases.items():
        for kind in ("hosts", "fields"):
            for count in map(str, COUNTS):
                stated = column(own, kind, "stated", count)
                happened = int(column(own, kind, "found", count).sum())
                spread = float(np.sqrt(stated @ (1 - stated)))
                promises.append(
                    {"cell": cell, "list": f"first {count} {kind}", "cases": len(own)}
                    | {"stated": float(stated.sum()), "+-": spread, "came true": happened}
                )
            level = column(own, kind, "level")
            levels.append(
                {"cell": cell, "list": kind, "p": uniformity_p(level)}
                | {f"within {share:.0%}": float(np.mean(level < share)) for share in (0.5, 0.9)}
            )
    return [Table("Sources in the list", promises), Table("Cumulative at the source", levels)]


def plot(figure: Figure, cases: ByCell) -> None:
    figure.set_size_inches(3.8 * len(cases), 4)
    for axes, (cell, own) in zip(
        figure.subplots(1, len(cases), squeeze=False)[0], cases.items(), strict=True
    ):
        levels = np.linspace(0, 1, 201)
        band = np.array(scipy.stats.binom.interval(0.9545, len(own), levels)) / len(own)
        axes.fill_between(levels, *band, color="black", alpha=0.1, linewidth=0)
        for kind in ("hosts", "fields"):
            axes.ecdf(column(own, kind, "level"), label=kind)
        axes.set(title=f"{cell} ({len(own)})", xlim=(0, 1), ylim=(0, 1), aspect=1)
        axes.set(xlabel="stated cumulative probability", ylabel="share of sources within it")
        axes.legend()


def _detect(lab: Lab, cell: Cell, rng: np.random.Generator) -> tuple[int, Posterior]:
    galaxies, noise = _galaxies(), str(rng.choice(lab.noise))
    engine, prior = lab.engine(effective_samples=EFFECTIVE_SAMPLES), lab.settings.prior
    for _ in range(_MAX_BATCHES):
        hosts = rng.choice(len(galaxies.weight), _BATCH, p=galaxies.weight / galaxies.weight.sum())
        distance_mpc = rng.normal(galaxies.distance_mpc[hosts], galaxies.distance_error_mpc[hosts])
        draws = draw_sources(prior, cell, _BATCH, rng) | {
            "ra": np.radians(galaxies.ra_deg[hosts]),
            "dec": np.radians(galaxies.dec_deg[hosts]),
            "luminosity_distance": np.abs(distance_mpc),
        }
        hopeful = estimated_snr(lab, cell, noise, draws) >= lab.min_snr - _SNR_MARGIN
        for row in np.flatnonzero(hopeful & (distance_mpc > prior.distance_mpc[0])).tolist():
            injection = inject(lab, cell, noise, row_of(draws, row), rng)
            if injection.matched_snr < lab.min_snr - _FIT_MARGIN:
                continue
            try:
                posterior = engine.infer(injection.snapshot, injection.request)
            except NoUsableData:
                if injection.matched_snr >= lab.min_snr:
                    raise
                continue
            if max(posterior.snr, injection.matched_snr) >= lab.min_snr:
                return int(hosts[row]), posterior
    raise InputError(f"{cell.name}: hardly any source reaches SNR {lab.min_snr:g} in {noise} noise")


def _score_fields(sky: ProbabilityMap, source: Array, rng: np.random.Generator) -> Case:
    grid = _fields()
    plan = grid.plan(sky.points(LIVE_POINTS), len(grid.names))
    hits = (n for n, each in enumerate(plan) if len(grid.holds(int(each.field), source[None])))
    return _score(np.array([each.probability for each in plan]), next(hits, None), rng)


def _score(probability: Array, place: int | None, rng: np.random.Generator) -> Case:
    """The level is drawn within the source's own entry, so that it is uniform if all is well."""
    before = float(probability[:place].sum())
    own = max(1 - before, 0.0) if place is None else float(probability[place])
    return {
        "stated": {str(count): min(float(probability[:count].sum()), 1.0) for count in COUNTS},
        "found": {str(count): place is not None and place < count for count in COUNTS},
        "level": before + rng.random() * own,
    }


@cache
def _galaxies() -> Catalogue:
    return read_catalogue().galaxies


@cache
def _fields() -> FieldGrid:
    ra_deg, dec_deg = angles_of(centres_of(np.arange(12 << 2 * _FIELD_ORDER), _FIELD_ORDER))
    corners = _FIELD_HALF_WIDTH_DEG * np.array([[1, 1, -1, -1], [1, -1, -1, 1]])
    names = [str(number) for number in range(len(ra_deg))]
    return FieldGrid(names, ra_deg, dec_deg, from_outlines([vectors_of(*corners)]))
