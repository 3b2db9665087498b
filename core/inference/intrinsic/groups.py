"""Sort chirps into groups that see the same SNR series.

Detectors are timed at high frequency, where a weak signal's posterior spans radians of phase, from
mass ratio and spin as much as from tides. Chirps with different phases there meet different noise,
and so favour different directions. The mean square difference of two chirps' series, and of their
slopes in time, is the squared distance between their `signatures`; groups are k-means in that.
"""

from typing import NamedTuple

import numpy as np

from ...compute.jax_setup import jax, jnp
from ...units import Numeric
from ...waveform import unit_phasor
from .binned import Basis, BinnedData, place

_ROUNDS = 6
_TYPICAL = 1024
"""The chirps that groups are fitted to."""


class Groups(NamedTuple):
    centres: Numeric
    """Axes (group, signature)."""
    rows: Numeric
    """Of chirps that stand for each group, with equal weight: (group, member)."""


def signatures(
    binned: BinnedData, basis: Basis, points: Numeric, time_shifts_s: Numeric
) -> Numeric:
    """Of the chirps at these points, each at the time that `realise` gave it."""
    placed = place(binned, basis, points[:, 1:], points[:, 0] / basis.snr)
    return signatures_of(binned, basis, placed.residual_phase, time_shifts_s - placed.time_shift_s)


def signatures_of(
    binned: BinnedData, basis: Basis, residual_phase: Numeric, lags_s: Numeric
) -> Numeric:
    """``lags_s`` is each chirp's time after that at which it was placed."""
    turns = unit_phasor(residual_phase + 2 * np.pi * lags_s[:, None] * basis.centred_hz)
    mean = turns @ binned.weights.astype(jnp.complex64)
    turns *= (mean.conj() / jnp.maximum(jnp.abs(mean), 1e-6))[:, None]
    scale = jnp.sqrt(binned.weights * (1 + (basis.centred_hz / basis.bandwidth_hz) ** 2))
    return jnp.concatenate([turns.real * scale, turns.imag * scale], axis=1).astype(jnp.float32)


def group_of(signatures: Numeric, centres: Numeric) -> Numeric:
    return jnp.argmax(signatures @ centres.T - jnp.sum(centres**2, axis=1) / 2, axis=1)


def fit_groups(signatures: Numeric, weights: Numeric, n_groups: int, per_group: int) -> Groups:
    """From chirps in random order. Those of no weight are never members."""
    cumulative = jnp.cumsum(weights)
    typical = jnp.searchsorted(cumulative, _midpoints(_TYPICAL) * cumulative[-1])
    points = signatures[typical]
    # Seeds lie as far apart as can be, since a rare group that is missed gives large weights.
    _, centres = jax.lax.scan(
        lambda nearest, _: _farthest(points, nearest),
        jnp.sum((points - points.mean(axis=0)) ** 2, axis=1),
        length=n_groups,
    )

    def members_of(centres: Numeric) -> Numeric:
        return (group_of(points, centres) == np.arange(n_groups)[:, None]).astype(jnp.float32)

    def move(_: int, centres: Numeric) -> Numeric:
        members = members_of(centres)
        counts = members.sum(axis=1, keepdims=True)
        return jnp.where(counts > 0, members @ points / jnp.maximum(counts, 1), centres)

    centres = jax.lax.fori_loop(0, _ROUNDS, move, centres)
    # A group without members takes any.
    ranks = jnp.cumsum(members_of(centres) + 1e-5, axis=1)
    marks = _midpoints(per_group) * ranks[:, -1:]
    return Groups(centres, typical[jnp.sum(ranks[:, None] < marks[..., None], axis=-1)])


def _farthest(points: Numeric, nearest: Numeric) -> tuple[Numeric, Numeric]:
    """A new seed, and each point's squared distance from the nearest seed after it."""
    seed = points[jnp.argmax(nearest)]
    return jnp.minimum(nearest, jnp.sum((points - seed) ** 2, axis=1)), seed


def _midpoints(count: int) -> Numeric:
    return ((np.arange(count) + 0.5) / count).astype(np.float32)
