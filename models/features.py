"""What the network sees of an event. Training and inference both call `features`.

Changing anything here, or the coordinates it describes, needs a new model format version.
"""

import numpy as np

from ..core.inference.intrinsic.chirp import N_BINS, log_marginal, place, snr_squared
from ..core.inference.intrinsic.coordinates import N_SHAPE
from ..core.inference.intrinsic.refine import (
    ANCHOR_AXES,
    ANCHORS,
    Refined,
    free_directions,
    offset_grid,
)
from ..core.jax_setup import jax, jnp
from ..core.parameters import Intrinsic
from ..core.units import Numeric
from ..core.waveform import aligned_phase

_N_DIRECTIONS = 4
N_FEATURES = (
    (5 + N_SHAPE + 3)
    + (N_BINS // 4 + 3 * N_BINS // 2)
    + _N_DIRECTIONS * (_N_DIRECTIONS + 3) // 2
    + (len(ANCHORS) + sum(map(len, ANCHOR_AXES)))
)


@jax.jit
def features(event: Refined) -> Numeric:
    """``N_FEATURES`` numbers, each of order one."""
    parts = _reference(event), _bins(event), _projections(event), _anchor_scores(event)
    return jnp.concatenate(parts).astype(jnp.float32)


def _reference(event: Refined) -> Numeric:
    """The local prior and where in it the reference lies: the prior conditioning."""
    chirp, basis = event.chirp, event.basis
    reference = chirp.reference
    scalars = [
        2 * jnp.log(basis.snr / 16),
        4 * jnp.log(reference.chirp_mass / 1.4),
        8 * (chirp.ranges.min_mass_ratio - 0.5),
        8 * (chirp.ranges.max_mass_ratio - 0.95),
        jnp.log(basis.bandwidth_hz / 30),
        20 * (reference.mass_ratio / (1 + reference.mass_ratio) ** 2 - 0.23),
        (reference.chi_1 + reference.mass_ratio * reference.chi_2) / chirp.ranges.max_spin * 2,
        jnp.log(basis.curve_rms / 300),
    ]
    return jnp.concatenate([jnp.stack(scalars), event.shape])


def _bins(event: Refined) -> Numeric:
    """The band, the noise weights, and the whitened data less the reference."""
    chirp = event.chirp
    weights, data = (values.reshape(-1, 2).sum(axis=1) for values in (chirp.weights, chirp.data))
    residual = (data - data.sum() * weights) / jnp.sqrt(weights + 1e-5)
    return jnp.concatenate(
        [
            jnp.log(chirp.frequencies_hz[1::4] / 80),
            8 * jnp.sqrt(weights) - 1.3,
            0.3 * jnp.clip(residual.real, -5, 5),
            0.3 * jnp.clip(residual.imag, -5, 5),
        ]
    )


def _projections(event: Refined) -> Numeric:
    """The likelihood's Gaussian approximation in chirp mass, mass ratio, spin and tides."""
    chirp, basis = event.chirp, event.basis
    rows = Intrinsic(*(jnp.full(4, value) for value in chirp.reference))
    spin_step, tides_step = np.array([0, 0, 0.01, 0]), np.array([0, 0, 0, 500.0])
    rows = rows._replace(
        # Fixed ratios, since the phase is stationary at equal masses.
        mass_ratio=rows.mass_ratio.at[:2].set(np.array([0.85, 0.75])),
        chi_1=rows.chi_1 + spin_step,
        chi_2=rows.chi_2 + spin_step,
        lambda_1=rows.lambda_1 + tides_step,
        lambda_2=rows.lambda_2 + tides_step,
    )
    phases = aligned_phase(rows, chirp.frequencies_hz)
    changes = jnp.vstack([phases[1] - phases[0], phases[2:] - basis.reference_phase])
    changes -= (changes @ basis.stretch_of)[:, None] * (
        basis.curve + 2 * np.pi * basis.centred_hz * basis.curve_delay_s
    )
    curve, time = free_directions(basis)
    directions = jnp.vstack([jnp.ones(N_BINS), time, curve, changes])

    triangle, projections = [], []
    for index in range(len(directions)):
        unit = directions[0] / jnp.sqrt(chirp.weights @ directions[0] ** 2 + 1e-20)
        along = directions @ (chirp.weights * unit)
        directions = directions[1:] - along[1:, None] * unit
        if index >= 2:
            triangle.append(jnp.arcsinh(2 * basis.snr * along))
            projections.append(jnp.arcsinh(unit @ chirp.data.imag))
    return jnp.concatenate([*triangle, jnp.stack(projections)])


def _anchor_scores(event: Refined) -> Numeric:
    """How a fixed grid of shapes fares against the reference: the view beyond the Gaussian."""
    chirp, basis = event.chirp, event.basis
    _, extra_phase = offset_grid(basis, np.linspace(-5, 5, 7) / basis.snr)
    anchors = place(chirp, basis, ANCHORS, 0.0)
    scores = jax.nn.logsumexp(
        log_marginal(snr_squared(chirp, anchors.residual_phase, extra_phase)), axis=-1
    ) - log_marginal(basis.snr**2)
    grid = (scores - np.sum(ANCHORS**2, axis=-1) / 2).reshape([len(axis) for axis in ANCHOR_AXES])
    marginals = [
        jax.nn.logsumexp(grid, axis=others) - jax.nn.logsumexp(grid)
        for others in ((1, 2), (0, 2), (0, 1))
    ]
    return jnp.concatenate(
        [0.4 * jnp.arcsinh(scores / 2) + 0.4, jnp.arcsinh(jnp.concatenate(marginals) / 2) + 1]
    )
