"""The fast posterior on a grid of lambda_tilde and mass ratio, and its moments in the rest.

A chirp's phase is that of two point masses plus a tidal term of fixed shape, whose strength goes as
``lambda_tilde / eta^2`` (Flanagan and Hinderer, arXiv:0709.1915). Mass ratio and spin move the
first along few directions. So the likelihood at each strength is a matrix product over a lattice
in those directions, and any (tides, ratio, spin) is a look-up in it. Noise makes it rugged in all
three, which a small network learns badly from the data but need hardly correct in this table.
"""

from typing import NamedTuple

import numpy as np

from ...core.compute.jax_setup import jax, jnp
from ...core.compute.kernels import kept, rows_at, stage
from ...core.inference.intrinsic.binned import log_marginal, place, snr_squared
from ...core.inference.intrinsic.coordinates import quantile_of, tides_at
from ...core.inference.intrinsic.refine import Refined
from ...core.sources.parameters import lambda_tilde
from ...core.units import Array, Numeric
from ...core.waveform import unit_phasor

TIDES = np.linspace(-4.4, 3.8, 96)
RATIOS = np.linspace(-3.3, 3.6, 48)
_SPINS = np.linspace(-3.0, 3.0, 13)
"""The three grids, in the coordinates of `core.inference.intrinsic`."""

_START_RATIOS, _NEWTON_STEPS = 24, 3
_STEP = 2.0
"""Of the lattices, in measurement errors. A sum over a Gaussian is then right to 1.5%."""
_START_NODES, _TIME_NODES, _CURVE_NODES, _RATIO_NODES = 5, 9, 7, 9
_LOWEST_LOG_DENSITY = -40.0


class Table(NamedTuple):
    """Axes (tides, ratio)."""

    log_density: Numeric
    """Zero at its peak."""
    spin_mean: Numeric
    spin_variance: Numeric
    offset_mean: Numeric
    offset_slope: Numeric
    """Against the spin."""
    offset_variance: Numeric
    """At a given spin."""


class _Ridge(NamedTuple):
    """The likelihood at each tidal strength, about its peak in the four directions."""

    centre: Numeric
    """Of the lattice along the third direction."""
    peak: Numeric
    """Of the Gaussian approximation: (strength, direction)."""
    nodes: Numeric
    """Along the third direction: the log likelihood less that Gaussian's fall, and the mean and
    variance of the position along the curve: (strength, node, 3)."""


def posterior_table(event: Refined, directions: Numeric) -> Table:
    """``directions`` are orthonormal phases for time, chirp mass, mass ratio and spin.

    Positions along them are in units of the measurement error.
    """
    binned, basis, ranges = event.binned, event.basis, event.binned.ranges
    shares = quantile_of(jnp.append(RATIOS, event.shape[0]))
    ratios = kept(ranges.min_mass_ratio + (ranges.max_mass_ratio - ranges.min_mass_ratio) * shares)
    lambdas = kept(jnp.stack(tides_at(TIDES[:, None], 0.0, ratios, ranges)))
    strengths = kept(lambda_tilde(ratios, *lambdas) * ((1 + ratios) ** 2 / ratios) ** 2)
    ladder = strengths.max(axis=1)

    # The reference with each strength of tide; then, with none, the grid and the reference again.
    grid = _product(RATIOS, _SPINS)
    shapes = jnp.tile(event.shape, (len(TIDES) + len(grid) + 1, 1))
    shapes = shapes.at[len(TIDES) : -1, :2].set(grid)
    lambdas = jnp.pad(lambdas[..., -1] * ladder / strengths[:, -1], ((0, 0), (0, len(grid) + 1)))
    phases = kept(place(binned, basis, *kept((shapes, 0.0, lambdas))).residual_phase)
    along = basis.snr * (phases - phases[-1]) @ (directions * binned.weights).T
    positions = kept(along[len(TIDES) : -1].reshape(len(RATIOS), len(_SPINS), -1))
    ridge = _ridge(event, phases[: len(TIDES)], directions / basis.snr, positions)

    rung = jnp.interp(strengths[:, :-1], ladder, np.arange(len(TIDES), dtype=float))
    parts = ridge, positions, rung, jnp.diff(along[: len(TIDES)], axis=0)
    ridge, positions, rung, steps = kept(jax.tree.map(jnp.float32, parts))
    below = jnp.minimum(rung.astype(jnp.int32), len(TIDES) - 2)
    # Most of the way to the next rung lies along the directions, and so can be followed exactly.
    share, step = rung - below, jnp.moveaxis(rows_at(steps, below), -1, 0)
    lower, upper = (_look_up(ridge, below + k, positions, (share - k) * step) for k in (0, 1))
    log_likelihood, offset, variance = kept(lower + share * (upper - lower))

    by_ratio = kept(log_ratio_prior(ratios[:-1]) - RATIOS**2 / 2)
    return _over_spin(log_likelihood, offset, variance, by_ratio - TIDES[:, None] ** 2 / 2)


def log_ratio_prior(mass_ratio: Numeric) -> Numeric:
    """For uniform masses, up to a constant."""
    return 0.4 * jnp.log1p(mass_ratio) - 1.2 * jnp.log(mass_ratio)


def _ridge(event: Refined, phases: Numeric, directions: Numeric, positions: Numeric) -> _Ridge:
    """Search, climb with the prior on mass ratio and spin taken as Gaussian, then sum exactly."""
    binned = event.binned
    prior = np.exp(-(RATIOS[:, None] ** 2 + _SPINS**2) / 2)
    mean = jnp.tensordot(prior / prior.sum(), positions)
    variance = jnp.tensordot(prior / prior.sum(), (positions - mean) ** 2)
    stiffness = np.array([0, 0, 1, 1]) / (variance + 1e-9)

    around = np.pad(_lattice(_START_NODES, _START_NODES), ((0, 0), (0, 2)))
    some = slice(None, None, len(RATIOS) // _START_RATIOS)
    starts = (positions[some, len(_SPINS) // 2, None] + around).reshape(-1, 4)
    scores = snr_squared(binned, phases, kept(starts @ directions))
    scores = kept(scores - np.repeat(RATIOS[some] ** 2, len(around)).astype(np.float32))
    position = rows_at(starts, jnp.argmax(scores, axis=1))

    data = (binned.data * jnp.vstack([jnp.ones(len(binned.data)), directions])).T
    step = jnp.zeros_like(position)
    for _ in range(_NEWTON_STEPS):
        position += step
        sums = kept(unit_phasor(kept(phases + position @ directions))) @ data.astype(jnp.complex64)
        gradient = -jnp.imag(sums[:, :1].conj() * sums[:, 1:])
        step = (gradient - stiffness * (position - mean)) / (1 + stiffness)

    lattice = _lattice(_RATIO_NODES, _CURVE_NODES, _TIME_NODES)[:, ::-1]
    power = snr_squared(binned, phases + position @ directions, lattice @ directions[:3])
    exact = kept(log_marginal(kept(power))).reshape(-1, _RATIO_NODES, _CURVE_NODES, _TIME_NODES)
    top = kept(exact.max(axis=(2, 3)))
    by_curve = kept(jnp.exp(exact - top[..., None, None])).sum(axis=3)
    total, first, second = jnp.moveaxis(by_curve @ _lattice(_CURVE_NODES) ** np.arange(3), -1, 0)
    fall = (_lattice(_RATIO_NODES).T - gradient[:, 2:3]) ** 2 + gradient[:, 3:] ** 2
    shift = first / total
    nodes = top + jnp.log(total) + fall / 2, position[:, 1:2] + shift, second / total - shift**2
    return _Ridge(position[:, 2], position + gradient, jnp.stack(nodes, axis=-1))


@stage
def _look_up(ridge: _Ridge, rung: Numeric, positions: Numeric, shifts: Numeric) -> Numeric:
    """Log likelihood, and the offset's mean and variance, with axes (3, spin, tides, ratio)."""
    _, curve, third, fourth = (
        a + b for a, b in zip(*kept((positions.T[:, :, None], shifts)), strict=True)
    )
    about = jnp.column_stack([ridge.centre, ridge.peak[:, 2:]])
    centre, *peak = kept(jnp.moveaxis(rows_at(about, rung), -1, 0))
    node = jnp.clip((third - centre) / _STEP + _RATIO_NODES // 2, 0, _RATIO_NODES - 1)
    below = jnp.minimum(jnp.floor(node), _RATIO_NODES - 2)
    lines = jnp.concatenate([ridge.nodes[:, :-1], jnp.diff(ridge.nodes, axis=1)], axis=-1)
    line = rows_at(lines.reshape(-1, 6), rung * (_RATIO_NODES - 1) + below.astype(jnp.int32))
    height, along, variance = (line[..., k] + (node - below) * line[..., 3 + k] for k in range(3))
    fall = (third - peak[0]) ** 2 + (fourth - peak[1]) ** 2
    return jnp.stack([height - fall / 2, along - curve, variance])


def _over_spin(
    log_likelihood: Numeric, offset: Numeric, variance: Numeric, log_prior: Numeric
) -> Table:
    spins = _SPINS.astype(np.float32)[:, None, None]
    log_weights = kept(log_likelihood - spins**2 / 2)
    top = kept(log_weights.max(axis=0))
    weights = kept(jnp.exp(jnp.maximum(log_weights - top, _LOWEST_LOG_DENSITY)))
    total = kept(sum(weights))

    def mean(values: Numeric) -> Numeric:
        return kept(sum(weights * values) / total)

    spin_mean, offset_mean = mean(spins), mean(offset)
    spins, offset = spins - spin_mean, offset - offset_mean
    # A loud signal's spin can be narrower than the grid, whose cells then set its spread.
    spin_variance = mean(spins**2) + float(_SPINS[1] - _SPINS[0]) ** 2 / 12
    slope = mean(spins * offset) / spin_variance
    left = mean(variance + offset**2) - slope**2 * spin_variance
    log_density = kept(top + jnp.log(total) + log_prior)
    log_density = jnp.maximum(log_density - log_density.max(), _LOWEST_LOG_DENSITY)
    return Table(log_density, spin_mean, spin_variance, offset_mean, slope, jnp.maximum(left, 0.5))


def _product(*axes: Array) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _lattice(*counts: int) -> Array:
    return _product(*(_STEP * (np.arange(count) - count // 2) for count in counts))
