"""What the network sees of an event. Training and inference both call the same function.

`table_features` is for a network that corrects a table, `features` for one that corrects a profile.
Changing anything here, or the coordinates it describes, needs a new model format version.
"""

import numpy as np

from ...core.compute.jax_setup import jnp
from ...core.compute.kernels import kept
from ...core.inference.intrinsic.binned import N_BINS
from ...core.inference.intrinsic.coordinates import N_SHAPE
from ...core.inference.intrinsic.refine import Refined, free_directions
from ...core.sources.parameters import Intrinsic
from ...core.units import Numeric
from .profile import RATIO_GRID, SPIN_GRID, TIDAL_CENTRES, tidal_profile
from .table import posterior_table

_N_BAND = N_BINS // 4 + N_BINS // 2
N_SUMMARY = (8 + N_SHAPE) + _N_BAND + 14
N_OVERALL = N_SUMMARY + N_BINS + len(RATIO_GRID) + len(SPIN_GRID)
N_LOCAL = 5
N_FEATURES = N_OVERALL + N_LOCAL * len(TIDAL_CENTRES)

_LOWEST_LOG_LIKELIHOOD = -40.0


def table_features(event: Refined) -> Numeric:
    """``N_SUMMARY`` numbers of order one, then the fields of a `Table`."""
    directions, projections = kept(_projections(event))
    table = jnp.stack(posterior_table(event, directions)).ravel()
    parts = _reference(event), _bins(event)[:_N_BAND], projections, table
    return jnp.concatenate(parts).astype(jnp.float32)


def features(event: Refined) -> Numeric:
    """``N_OVERALL`` numbers of order one, then ``N_LOCAL`` for each bin of the tidal profile."""
    directions, projections = _projections(event)
    *local, joint = tidal_profile(event, directions)
    local[0] = jnp.maximum(local[0], _LOWEST_LOG_LIKELIHOOD)
    local[1] = jnp.clip(local[1], -8, 8)
    marginals = 5 * jnp.sqrt(jnp.concatenate([joint.sum(axis=1), joint.sum(axis=0)])) - 1
    parts = _reference(event), _bins(event), projections, marginals, jnp.stack(local, -1).ravel()
    return jnp.concatenate(parts).astype(jnp.float32)


def _reference(event: Refined) -> Numeric:
    """The local prior and where in it the reference lies: the prior conditioning."""
    binned, basis = event.binned, event.basis
    reference = binned.reference
    scalars = [
        2 * jnp.log(basis.snr / 16),
        4 * jnp.log(reference.chirp_mass / 1.4),
        8 * (binned.ranges.min_mass_ratio - 0.5),
        8 * (binned.ranges.max_mass_ratio - 0.95),
        jnp.log(basis.bandwidth_hz / 30),
        20 * (reference.mass_ratio / (1 + reference.mass_ratio) ** 2 - 0.23),
        (reference.chi_1 + reference.mass_ratio * reference.chi_2) / binned.ranges.max_spin * 2,
        jnp.log(basis.curve_rms / 300),
    ]
    return jnp.concatenate([jnp.stack(scalars), event.shape])


def _bins(event: Refined) -> Numeric:
    """The band, the noise weights, and the whitened data less the reference."""
    binned = event.binned
    weights, data = (values.reshape(-1, 2).sum(axis=1) for values in (binned.weights, binned.data))
    residual = (data - data.sum() * weights) / jnp.sqrt(weights + 1e-5)
    return jnp.concatenate(
        [
            jnp.log(binned.frequencies_hz[1::4] / 80),
            8 * jnp.sqrt(weights) - 1.3,
            0.15 * jnp.clip(residual.real, -5, 5),
            0.15 * jnp.clip(residual.imag, -5, 5),
        ]
    )


def _projections(event: Refined) -> tuple[Numeric, Numeric]:
    """Orthonormal phases for the profile, and the likelihood's Gaussian approximation.

    The latter is in chirp mass, mass ratio, spin and tides: a triangular matrix and a vector.
    """
    binned, basis = event.binned, event.basis
    rows = Intrinsic(*(jnp.full(4, value) for value in binned.reference))
    spin_step, tides_step = np.array([0, 0, 0.01, 0]), np.array([0, 0, 0, 500.0])
    rows = rows._replace(
        # Fixed ratios, since the phase is stationary at equal masses.
        mass_ratio=rows.mass_ratio.at[:2].set(np.array([0.85, 0.75])),
        chi_1=rows.chi_1 + spin_step,
        chi_2=rows.chi_2 + spin_step,
        lambda_1=rows.lambda_1 + tides_step,
        lambda_2=rows.lambda_2 + tides_step,
    )
    phases = binned.waveform.aligned_phase(kept(rows), binned.frequencies_hz)
    changes = jnp.vstack([phases[1] - phases[0], phases[2:] - basis.reference_phase])
    changes -= (changes @ basis.stretch_of)[:, None] * (
        basis.curve + 2 * np.pi * basis.centred_hz * basis.curve_delay_s
    )
    curve, time = free_directions(basis)
    directions = jnp.vstack([jnp.ones(N_BINS), time, curve, changes])

    units, triangle, projections = [], [], []
    for index in range(len(directions)):
        unit = directions[0] / jnp.sqrt(binned.weights @ directions[0] ** 2 + 1e-20)
        along = directions @ (binned.weights * unit)
        directions = directions[1:] - along[1:, None] * unit
        units.append(unit)
        if index >= 2:
            triangle.append(jnp.arcsinh(2 * basis.snr * along))
            projections.append(jnp.arcsinh(unit @ binned.data.imag))
    return jnp.stack(units[1:5]), jnp.concatenate([*triangle, jnp.stack(projections)])
