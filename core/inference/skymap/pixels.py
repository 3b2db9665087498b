"""A multi-order HEALPix tiling of the sky that refines itself where a density is high."""

from collections.abc import Callable
from dataclasses import dataclass

import astropy_healpix
import numpy as np
from astropy.units import rad

from ...units import Array
from ..sampling.weights import normalised

_BASE_ORDER = 4
_MAX_ORDER = 16
_FINEST_ORDER = 29
_AREAS_SR = np.pi / 3 / 4.0 ** np.arange(_FINEST_ORDER + 1)
_FACE_EIGHTHS = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])
"""The longitude of each base pixel's centre, in eighths of a turn."""
_EVEN_BITS = 0x1555555555555555
_BIT_MASKS = 0x3333333333333333, 0x0F0F0F0F0F0F0F0F, 0xFF00FF00FF00FF, 0xFFFF0000FFFF, 0xFFFFFFFF
_SPLITS = (768, 512, *[256] * 10)
"""Pixels split in each round. They leave at most 14,592, which fit in one Kafka message."""
_BLIND_ROUNDS = 2
_LISTED_ORDER = 7
_FINE_ENOUGH = 3e-4
"""The probability that a pixel's density may be wrong by, judging by its neighbours."""


@dataclass(frozen=True, eq=False)
class Tiling:
    """Nested HEALPix pixels that cover the sphere once."""

    order: Array
    index: Array

    @property
    def uniq(self) -> Array:
        return self.index + 4 ** (self.order + 1)

    @property
    def area_sr(self) -> Array:
        return _AREAS_SR[self.order]

    @property
    def first_descendant(self) -> Array:
        """Each pixel's start in the nested numbering of the finest order."""
        return self.index << 2 * (_FINEST_ORDER - self.order)

    def __getitem__(self, selection: Array) -> "Tiling":
        return Tiling(self.order[selection], self.index[selection])

    def positions(self, dx: Array | float = 0.5, dy: Array | float = 0.5) -> tuple[Array, Array]:
        """Longitude and latitude of a point in each pixel; uniform offsets give uniform points."""
        # The inverse of the HEALPix projection (Gorski et al., arXiv:astro-ph/0409513), which
        # astropy-healpix takes six times as long over.
        face, within = self.index >> 2 * self.order, self.index & (1 << 2 * self.order) - 1
        side = 1 << self.order
        x, y = (_even_bits(within) + dx) / side, (_even_bits(within >> 1) + dy) / side
        height = x + y - (face >> 2)
        width = np.minimum(2 - np.abs(height), 1)
        sine = np.where(width < 1, np.copysign(1 - width**2 / 3, height), height * (2 / 3))
        eighths = _FACE_EIGHTHS[face] + (x - y) / np.maximum(width, 1e-300)
        return np.pi / 4 * (eighths + 8 * (eighths < 0)), np.arcsin(sine)

    def neighbours(self) -> Array:
        """The eight pixels of its own order around each: (8, pixel). A missing one is itself."""
        within = (1 << 2 * self.order) - 1
        steps, at_edge = [], np.zeros(len(within), bool)
        for bits in (within & _EVEN_BITS, within & _EVEN_BITS << 1):
            # Each coordinate is counted up and down in its own bits.
            own = self.index & bits
            steps.append(np.array([own, (own - 1) & bits, (own - bits) & bits]))
            at_edge |= (own == 0) | (own == bits)
        around = (self.index & ~within | steps[0][:, None] | steps[1]).reshape(9, -1)[1:]
        if at_edge.any():
            edge = self[at_edge]
            with np.errstate(invalid="ignore"):  # the corners of base pixels lack a neighbour
                beyond = astropy_healpix.neighbours(edge.index, 2**edge.order, order="nested")
            around[:, at_edge] = np.where(beyond < 0, edge.index, beyond)
        return around

    def split(self, chosen: Array) -> tuple["Tiling", Array]:
        """The tiling with the chosen pixels' children at its end, and which old pixels remain."""
        kept = np.ones(len(self.index), bool)
        kept[chosen] = False
        children = (4 * self.index[chosen, None] + np.arange(4)).ravel()
        order = np.concatenate([self.order[kept], np.repeat(self.order[chosen] + 1, 4)])
        return Tiling(order, np.concatenate([self.index[kept], children])), kept


def _even_bits(numbers: Array) -> Array:
    """Packed together. Nested numbering interleaves the bits of a pixel's two coordinates."""
    numbers = numbers & _EVEN_BITS
    for step, mask in enumerate(_BIT_MASKS):
        numbers = (numbers | numbers >> (1 << step)) & mask
    return numbers


def uniform_tiling(order: int) -> Tiling:
    return Tiling(np.full(12 * 4**order, order), np.arange(12 * 4**order))


def refined_tiling(log_density: Callable[[Array, Array], Array]) -> tuple[Tiling, Array]:
    """A tiling that resolves ``log_density(longitude, latitude)``, and its value in each pixel."""
    tiling = uniform_tiling(_BASE_ORDER)
    values = log_density(*tiling.positions())
    for round_, count in enumerate(_SPLITS):
        if round_ < _BLIND_ROUNDS:
            # A ring thinner than the pixels shows only in the ranks of their values.
            priority = np.where(tiling.order == _BASE_ORDER + round_, values, -np.inf)
        else:
            priority = _contrast(tiling, values) * tiling.area_sr * (tiling.order < _MAX_ORDER)
            if priority.max() < _FINE_ENOUGH:
                break
        tiling, kept = tiling.split(np.argpartition(-priority, count)[:count])
        fresh = tiling[np.arange(kept.sum(), len(tiling.index))]
        values = np.concatenate([values[kept], log_density(*fresh.positions())])
    return tiling, values


def _contrast(tiling: Tiling, values: Array) -> Array:
    """The most that each pixel's normalised density differs from a neighbour's.

    A coarse pixel whose centre misses a ridge thus gets split, and the ridge is followed into it.
    """
    probability = normalised(values + np.log(tiling.area_sr))
    by_start = np.argsort(tiling.first_descendant, kind="stable")
    # In this order their neighbours are nearly sorted too, and so quick to find.
    sources = by_start[probability[by_start] > 0.03 * _FINE_ENOUGH]
    around = tiling[sources].neighbours()
    wanted = around << 2 * (_FINEST_ORDER - tiling.order[sources])
    targets = by_start[_holders(tiling[by_start], wanted)]
    density = probability / tiling.area_sr
    differences = np.abs(density[targets] - density[sources])
    contrast = np.zeros(len(values))
    contrast[sources] = differences.max(axis=0)
    np.maximum.at(contrast, targets.ravel(), differences.ravel())
    return contrast


def _holders(tiling: Tiling, points: Array) -> Array:
    """The pixel of a sorted tiling that holds each point, numbered at the finest order.

    A list of the coarse pixels answers most. A search takes ten times as long.
    """
    starts, shift = tiling.first_descendant, 2 * (_FINEST_ORDER - _LISTED_ORDER)
    counts = np.diff(starts >> shift, append=12 * 4**_LISTED_ORDER)
    holders = np.repeat(np.arange(len(starts), dtype=np.int32), counts)[points >> shift]
    finer = (tiling.order > _LISTED_ORDER)[holders]
    holders[finer] = np.searchsorted(starts, points[finer], side="right") - 1
    return holders


def tiling_around(longitude: float, latitude: float, order: int = 11) -> tuple[Tiling, int]:
    """The coarsest tiling that holds a point in a pixel of that order, and which pixel that is."""
    index = int(
        astropy_healpix.lonlat_to_healpix(longitude * rad, latitude * rad, 2**order, order="nested")
    )
    tiling = uniform_tiling(0)
    for level in range(order):
        holder = (tiling.order == level) & (tiling.index == index >> 2 * (order - level))
        tiling, _ = tiling.split(np.flatnonzero(holder))
    return tiling, len(tiling.index) - 4 + index % 4
