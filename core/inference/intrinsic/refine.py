"""Move the reference of `BinnedData` to the peak of its posterior.

It maximises ``|SNR|^2 - |shape|^2``, twice the log posterior in coordinates whose prior is a unit
normal: first over a grid, then by Gauss-Newton steps with the Fisher matrix as curvature.
"""

from typing import NamedTuple

import numpy as np

from ...compute.jax_setup import jax, jnp
from ...units import Array, Numeric
from .binned import Basis, BinnedData, basis_of, place, snr_squared
from .coordinates import N_SHAPE

_ANCHOR_AXES = (
    np.array([-2.2, -1.3, -0.5, 0.7]),
    np.array([-1.3, 0.0, 1.3]),
    np.linspace(-3.4, 2.2, 14),
)
"""Mass ratio, measured spin and lambda_tilde of a fixed grid of shapes that spans the prior."""

_ratio, _spin, _tides = (axis.ravel() for axis in np.meshgrid(*_ANCHOR_AXES, indexing="ij"))
_ANCHORS = np.stack([_ratio, _spin, 0 * _spin, _tides, 0 * _tides], axis=-1)

_OFFSETS_RAD = np.stack(np.meshgrid(*[np.linspace(-1.8, 1.8, 13)] * 2), axis=-1).reshape(-1, 2)
"""Pairs of steps along the curve and in time."""
_NEWTON_STEPS = 8
_STEP_LENGTHS = np.array([0.0, 0.1, 0.25, 0.5, 1.0, 1.6])
_DIFFERENCE = 1e-3


class Refined(NamedTuple):
    binned: BinnedData
    """Heterodyned against the new reference, whose SNR is real."""
    basis: Basis
    shape: Numeric
    """The new reference's coordinates."""
    time_shift_s: Numeric


def free_directions(basis: Basis) -> Numeric:
    """The phase of 1 rad rms along the curve, and in time."""
    return jnp.stack([basis.curve / basis.curve_rms, basis.centred_hz / basis.bandwidth_hz])


def anchors_with(own_shape: Array) -> Array:
    """For signals so long that the fixed anchors lie too far apart."""
    return np.vstack([_ANCHORS, own_shape])


def anchors_for_fast_spins(own_shape: Array) -> Array:
    """A finer grid in mass ratio and spin, and a line along the tides, both through one shape."""
    ratio, spin = np.meshgrid(np.linspace(-2.2, 2.2, 20), np.linspace(-3, 3, 40))
    shapes = np.tile(own_shape, (ratio.size + len(_ANCHOR_AXES[2]) + 1, 1))
    shapes[: ratio.size, :3] = np.column_stack([ratio.ravel(), spin.ravel(), 0 * spin.ravel()])
    shapes[ratio.size : -1, 3] = _ANCHOR_AXES[2]
    return shapes


def refine(binned: BinnedData, shapes: Numeric = None) -> Refined:
    """Search some anchors, then climb by Gauss-Newton steps that the prior regularises."""
    # Compiled apart, so that each number of anchors compiles only the search.
    basis = _basis_of(binned)
    start = _best_anchor(binned, basis, _ANCHORS if shapes is None else shapes)
    moved, shape, time_shift_s = _climb(binned, basis, start)
    return Refined(moved, _basis_of(moved), shape, time_shift_s)


_basis_of = jax.jit(basis_of)


@jax.jit
def _best_anchor(binned: BinnedData, basis: Basis, shapes: Numeric) -> Numeric:
    """Its shape, then its steps along the curve and in time."""
    anchors = place(binned, basis, shapes, 0.0)
    score = snr_squared(binned, anchors.residual_phase, _OFFSETS_RAD @ free_directions(basis))
    score -= jnp.sum(shapes**2, axis=-1, keepdims=True)
    anchor, pair = jnp.unravel_index(jnp.argmax(score), score.shape)
    return jnp.concatenate([shapes[anchor], jnp.asarray(_OFFSETS_RAD)[pair]])


@jax.jit
def _climb(binned: BinnedData, basis: Basis, start: Numeric) -> tuple[BinnedData, Numeric, Numeric]:
    def climb(direction_from: tuple[Numeric, Numeric], _: None) -> tuple[Numeric, Numeric]:
        # Each trial step comes with its own finite differences, so a round is one batch.
        position, direction = direction_from
        trials = position + _STEP_LENGTHS[:, None] * direction
        nudges = np.vstack([np.zeros(N_SHAPE), _DIFFERENCE * np.eye(N_SHAPE)])
        placed = place(binned, basis, trials[:, None, :N_SHAPE] + nudges, trials[:, N_SHAPE, None])
        phases = placed.residual_phase + trials[:, -1, None, None] * free_directions(basis)[1]
        rotated = binned.data * jnp.exp(1j * phases[:, 0])
        power = jnp.abs(rotated.sum(axis=-1)) ** 2
        best = jnp.argmax(power - jnp.sum(trials[:, :N_SHAPE] ** 2, axis=-1))
        slopes = jnp.vstack(
            [(phases[best, 1:] - phases[best, 0]) / _DIFFERENCE, free_directions(basis)]
        )
        step = _newton_step(trials[best], slopes, rotated[best], binned.weights)
        found = jax.tree.map(lambda leaf: leaf[best, 0], placed), rotated[best]
        return (trials[best], step), found

    (position, _), history = jax.lax.scan(climb, (start, 0 * start), length=_NEWTON_STEPS)
    placed, data = jax.tree.map(lambda leaf: leaf[-1], history)
    moved = binned._replace(
        data=data * jnp.exp(-1j * jnp.angle(data.sum())), reference=placed.intrinsic
    )
    time_shift_s = placed.time_shift_s + position[-1] / (2 * np.pi * basis.bandwidth_hz)
    return moved, position[:N_SHAPE], time_shift_s


def _newton_step(position: Numeric, slopes: Numeric, data: Numeric, weights: Numeric) -> Numeric:
    snr = data.sum()
    centred = slopes - (slopes @ weights)[:, None]
    has_prior = np.arange(len(position)) < N_SHAPE
    gradient = -jnp.imag(snr.conj() * (centred @ data)) - has_prior * position
    curvature = jnp.abs(snr) ** 2 * (centred * weights) @ centred.T + np.diag(has_prior + 1e-3)
    return _solve_positive(curvature, gradient)


def _solve_positive(matrix: Numeric, vector: Numeric) -> Numeric:
    """Gauss-Jordan for a small positive matrix; LAPACK calls would defeat the compile cache."""
    rows = jnp.column_stack([matrix, vector])
    for index in range(len(vector)):
        pivot = rows[index] / rows[index, index]
        rows = (rows - jnp.outer(rows[:, index], pivot)).at[index].set(pivot)
    return rows[:, -1]
