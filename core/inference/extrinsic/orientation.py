"""Integrate over, or draw, arrival time, inclination and polarisation at given sky positions.

Each position gets a small lattice of trials, scored by the non-precessing likelihood with
distance and phase integrated out. The mean score is the sky posterior there. One trial chosen in
proportion to its score, and carrying that mean, is a properly weighted and independent draw
(nested importance sampling, Naesseth et al., arXiv:1502.02536).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compute.jax_setup import jax, jnp
from ...compute.kernels import aligned, calls_of, gathered, kept, kernel, over_chunks, stage
from ...units import Array, Numeric
from ...waveform import sin_cos
from ..likelihood.projection import Sites, pad_detectors, responses_of, sites_of
from .series import N_ARRIVAL_CELLS, SnrSeries
from .trials import N_TIMES, Trials, lattice_of, tables_of, trials_at

_MIN_SECOND_RESPONSE = 3e-3
_LATTICE_STEPS = np.array([0.8191725134, (7 + 0.6710436067) / N_TIMES, 0.5497004779])
"""A low-discrepancy sequence, for the offsets of successive chirps' lattices. The second axis has
``N_TIMES`` strata, so it is the offset within a stratum that must be spread evenly."""
N_GROUPS = 16
"""The most series that one call of `draw` can take."""
_CHIRPS_PER_CALL = 16
"""Of `integrate`."""

_TO_DRAW, _TO_INTEGRATE = lattice_of(4), lattice_of(1)
"""A map is a mean over chirps, and they differ by more than its lattice errs."""


class _Heard(NamedTuple):
    """Some `SnrSeries` of one event as a kernel takes them, with the anchor first."""

    snr: Numeric
    arrivals_s: Numeric
    sites: Sites
    """From the geocentre, with tensors scaled by sensitivity."""
    time_grid_s: Numeric
    limits: Numeric


class _Geometry(NamedTuple):
    """The network as seen from each position. The last axis of every field is the position."""

    directions: Numeric
    """Unit vectors over the detectors for the two polarisations: (2, detector, n)."""
    responses_mpc: Numeric
    """The network's sensitivity to each, the stronger first: (2, n)."""
    delays_s: Numeric
    """After the anchor detector: (detector, n)."""
    frame_angle: Numeric
    anchor_delay_s: Numeric


class Orientation(NamedTuple):
    theta_jn: Array
    psi: Array
    geocentre_s: Array
    """Merger time, from the reference's."""
    log_weight: Array
    """ln(prior / proposal), for a prior of one merger a second."""


def integrate(
    by_chirp: Sequence[SnrSeries],
    positions: Array,
    distance_range_mpc: tuple[float, float],
    tempering: float,
) -> Array:
    """Log sky density up to a constant, and the mean of distance and its square: (chirp, 3, n).

    ``positions`` holds Earth-fixed longitudes and latitudes. All of them share a chirp's lattice,
    so its map comes out smooth.
    """
    layers, positions = [], np.asarray(positions, np.float32)
    for first in range(0, len(by_chirp), _CHIRPS_PER_CALL):
        some = by_chirp[first : first + _CHIRPS_PER_CALL]
        heard = _heard(some, _CHIRPS_PER_CALL, distance_range_mpc, tempering)
        numbers = first + np.arange(_CHIRPS_PER_CALL)[:, None]
        shifts = ((0.45 + numbers * _LATTICE_STEPS) % 1).astype(np.float32)
        parts = [
            np.asarray(_integrate(heard, np.int32(len(some)), shifts, *call))[: len(some)]
            for call in calls_of(positions)
        ]
        layers.append(gathered(parts, positions.shape[1]))
    return np.concatenate(layers, dtype=float)


class OrientationProposal:
    """For positions that each belong to one of at most ``N_GROUPS`` series."""

    def __init__(
        self,
        by_group: Sequence[SnrSeries],
        distance_range_mpc: tuple[float, float],
        tempering: float,
    ) -> None:
        self._heard = jax.device_put(_heard(by_group, N_GROUPS, distance_range_mpc, tempering))

    def draw(self, groups: Array, positions: Array, rng: np.random.Generator) -> Orientation:
        uniforms = rng.random((6, len(groups)), np.float32)
        rows = positions.astype(np.float32), groups.astype(np.float32), uniforms
        parts = [_draw(self._heard, *call) for call in calls_of(*rows)]
        return Orientation(*gathered(parts, len(groups)))


def _heard(
    some: Sequence[SnrSeries], size: int, distance_range_mpc: tuple[float, float], tempering: float
) -> _Heard:
    first = some[0]
    order = np.roll(np.arange(len(first.detectors)), -first.anchor)
    positions_s, tensors = sites_of(tuple(first.detectors[row] for row in order))
    tensors = tensors * pad_detectors(first.sensitivity_mpc[order])[:, None, None]
    # Rows beyond those of ``some`` stay unset: nothing is looked up in them.
    snr = aligned((size, len(tensors), len(first.times_s), 1), np.complex64)
    snr[:, len(order) :] = 0
    arrivals_s = aligned((size, N_ARRIVAL_CELLS + 1), float)
    for row, series in enumerate(some):
        snr[row, : len(order), :, 0], arrivals_s[row] = series.snr[order], series.arrivals_s
    grid_s = first.times_s[0], first.times_s[1] - first.times_s[0]
    limits = [*distance_range_mpc, tempering, *pad_detectors(first.incoherent_share[order])]
    sites = Sites(np.float32(positions_s), np.float32(tensors))
    small = np.array(grid_s, np.float32), np.array(limits, np.float32)
    return _Heard(snr.view(np.float32), arrivals_s, sites, *small)


@stage
def _geometry(sites: Sites, positions: Numeric) -> _Geometry:
    plus, cross, delays_s = responses_of(sites, sin_cos(positions[0]), sin_cos(positions[1]))
    angle = kept(jnp.arctan2(2 * sum(plus * cross), sum(plus**2 - cross**2)) / 2)
    sine, cosine = kept(sin_cos(angle))
    parts = kept(jnp.stack([plus * cosine + cross * sine, cross * cosine - plus * sine]))
    strong, weak = (jnp.sqrt(sum(part**2)) for part in parts)
    responses_mpc = kept(jnp.stack([strong, jnp.maximum(weak, _MIN_SECOND_RESPONSE * strong)]))
    directions = parts / responses_mpc[:, None]
    return _Geometry(directions, responses_mpc, delays_s - delays_s[0], angle / 2, delays_s[0])


@stage
def _scores(kinds: list[Trials]) -> tuple[list[Numeric], Numeric]:
    """Each kind's scores, and the log of their unit."""
    log_scale = kept(kept(jnp.maximum(*(kind.exponent for kind in kinds))).max(axis=(0, 1)))
    # The floor keeps every trial possible, and the total above zero, in single precision.
    return [jnp.exp(jnp.maximum(x.exponent - log_scale, -30)) * x.factor for x in kinds], log_scale


@kernel(cpu_chunk=512)
def _integrate(
    chunk: int,
    heard: _Heard,
    n_chirps: Numeric,
    shifts: Numeric,
    count: Numeric,
    positions: Numeric,
) -> Numeric:
    geometry = _geometry(heard.sites, positions)

    def add_chirp(number: Numeric, layers: Numeric) -> Numeric:
        tables = tables_of(*kept((heard.snr[number][None], heard.arrivals_s[number][None])))
        shared = np.zeros(1, np.float32), kept(shifts[number][:, None])

        def in_chunk(directions: Numeric, responses_mpc: Numeric, delays_s: Numeric) -> Numeric:
            place = directions, responses_mpc, delays_s
            kinds = trials_at(
                _TO_INTEGRATE, tables, heard.time_grid_s, heard.limits, *place, *shared
            )
            scores, log_scale = _scores(kinds)
            total, first, second = (
                kept(scores[0] * a + scores[1] * b).sum(axis=(0, 1))
                for a, b in zip(*((1, x.distance, x.distance2) for x in kinds), strict=True)
            )
            return jnp.stack([log_scale + jnp.log(total), first / total, second / total])

        return layers.at[number].set(over_chunks(in_chunk, chunk, count, *geometry[:3]))

    empty = jnp.zeros((len(shifts), 3, positions.shape[1]), jnp.float32)
    return jax.lax.fori_loop(0, n_chirps, add_chirp, empty)


@kernel(cpu_chunk=256)
def _draw(
    chunk: int,
    heard: _Heard,
    count: Numeric,
    positions: Numeric,
    groups: Numeric,
    uniforms: Numeric,
) -> Numeric:
    """Three rows of ``uniforms`` place the trials, two choose one, and one turns psi."""
    geometry, tables = _geometry(heard.sites, positions), tables_of(*heard[:2])

    def in_chunk(*place: Numeric) -> Numeric:
        kinds = trials_at(_TO_DRAW, tables, heard.time_grid_s, heard.limits, *place)
        return _choose(kinds, place[-1][3:5])

    chosen = over_chunks(in_chunk, chunk, count, *geometry[:3], groups, uniforms)
    cos_iota, four_psi, arrival_s, log_weight = chosen.astype(float)
    # A quarter turn only flips the sign of the wave, which the phase then absorbs.
    psi = four_psi / 4 + geometry.frame_angle + jnp.where(uniforms[5] < 0.5, 0.0, np.pi / 2)
    theta_jn = jnp.arccos(cos_iota.clip(-1, 1))
    return jnp.stack([theta_jn, psi % np.pi, arrival_s - geometry.anchor_delay_s, log_weight])


def _choose(kinds: list[Trials], uniforms: Numeric) -> Numeric:
    """First a time by its total score, then one of its orientations."""
    scores, _ = _scores(kinds)
    by_time = kept(kept(scores[0] + scores[1]).sum(axis=0))
    time, size = _stratum(by_time, uniforms[0]), uniforms.shape[1]
    column = kept(time * size + np.arange(size, dtype=np.int32))
    rows = np.arange(len(scores[0]), dtype=np.int32)[:, None] * (N_TIMES * size)
    at_time = kept(jnp.concatenate([score.ravel()[rows + column] for score in scores]))
    trial = _stratum(at_time, uniforms[1])
    index = kept(trial % len(rows) * (N_TIMES * size) + column)

    def pick(by_kind: list[Numeric]) -> Numeric:
        return jnp.where(trial < len(rows), *(each.ravel()[index] for each in by_kind))

    score, ratio, cos_iota, stokes_q, stokes_u = (
        kept(pick(by_kind))
        for by_kind in (
            scores,
            *(
                [getattr(kind, name) for kind in kinds]
                for name in ("prior_over_proposal", "cos_iota", "stokes_q", "stokes_u")
            ),
        )
    )
    mean_over_own = by_time.sum(axis=0) / (len(at_time) * N_TIMES) / score
    arrival_s = kinds[0].arrival_s.ravel()[column]
    four_psi = jnp.arctan2(stokes_u, stokes_q)
    return jnp.stack([cos_iota, four_psi, arrival_s, jnp.log(mean_over_own * ratio)])


@stage
def _stratum(scores: Numeric, uniform: Numeric) -> Numeric:
    """A row for each column, in proportion to its score."""
    cumulative = kept(np.tri(len(scores), dtype=np.float32) @ scores)
    threshold = jnp.maximum(uniform, 1e-7) * cumulative[-1]
    return jnp.sum(cumulative < threshold, axis=0, dtype=jnp.int32)
