"""Which matched filters run: one for each source class and cutoff, grouped by their stride."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import torch

from ...compute.device import torch_device
from ...sources.classes import SourceClass
from ...sources.priors import Prior
from ..bank import TOP_HZ, load_banks
from ..classes import Classes, as_classes, cutoffs_of, is_sparse, precesses_strongly
from ..settings import HIGHEST_SLOW_CUTOFF_HZ, SLOW_STRIDE_S, ScanSettings
from .matched_filter import MatchedFilter
from .plan import Plan
from .segment import Segmenter


class Lane(NamedTuple):
    """Filters that share their segments, and so their stride. They come by rising cutoff."""

    segmenter: Segmenter
    searches: tuple[MatchedFilter, ...]


def build_searches(prior: Classes, settings: ScanSettings) -> Lane:
    """Those of every second: the higher cutoffs' and, last, the full signal's."""
    lane = _lane(as_classes(prior), settings, 1)
    assert lane is not None
    return lane


def build_lanes(prior: Classes, settings: ScanSettings) -> list[Lane]:
    """The slow lane, if there are low cutoffs, and then `build_searches`.

    A chirp played k times faster is that of a binary k times lighter. So the same filters serve an
    hour of low frequencies, sped up until it fits their two minutes.
    """
    lanes = (_lane(as_classes(prior), settings, unit_s) for unit_s in (SLOW_STRIDE_S, 1))
    return [lane for lane in lanes if lane is not None]


def _lane(classes: Sequence[SourceClass], settings: ScanSettings, unit_s: int) -> Lane | None:
    device, slow = torch_device(settings.device, "scan.device"), unit_s > 1
    f_low_hz = unit_s * settings.f_low_hz if slow else settings.fast_f_low_hz
    lanes = []
    for each in sorted(classes, key=lambda each: -each.rate_share):
        own_hz = (*cutoffs_of(each, classes, settings), TOP_HZ)
        if kept_hz := tuple(unit_s * hz for hz in own_hz if (hz <= HIGHEST_SLOW_CUTOFF_HZ) == slow):
            lanes.append(_build(each, f_low_hz, kept_hz, device, unit_s))
    if not lanes:
        return None
    # An inspiral's amplitude hardly depends on the class, so the commonest one's serves them all.
    searches = (search for lane in lanes for search in lane.searches)
    return Lane(lanes[0].segmenter, tuple(sorted(searches, key=lambda each: each.cutoff_hz)))


@lru_cache(maxsize=6)
def _build(
    kind: SourceClass, f_low_hz: float, cutoffs_hz: tuple[float, ...], device_name: str, unit_s: int
) -> Lane:
    device, sparse = torch.device(device_name), is_sparse(kind)
    prior = _lighter(kind.prior, unit_s)
    basis, banks = load_banks(prior, f_low_hz, cutoffs_hz, kind.waveform, sparse)
    precessing = precesses_strongly(kind)
    searches = tuple(
        MatchedFilter(Plan(basis, bank, cutoff, device, unit_s, sparse, precessing), kind.name)
        for bank, cutoff in zip(banks, cutoffs_hz, strict=True)
    )
    return Lane(Segmenter(basis, device, unit_s), searches)


def _lighter(prior: Prior, factor: int) -> Prior:
    chirp_mass, mass_1, mass_2 = (
        (low / factor, high / factor)
        for low, high in (prior.chirp_mass, prior.mass_1, prior.mass_2)
    )
    return replace(prior, chirp_mass=chirp_mass, mass_1=mass_1, mass_2=mass_2)
