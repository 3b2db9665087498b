"""Trial arrival times and orientations at each sky position, and their scores.

Orientation is handled through the wave's Stokes parameters. In the frame where the network's
responses to the two polarisations are orthogonal and scaled to unity, SNR^2 is linear in them, so
the likelihood is a von Mises-Fisher distribution on the Poincare sphere. Half the trials come from
that, and half from the prior, which rules where the network sees only one polarisation.
"""

from typing import NamedTuple

import numpy as np

from ...compute.jax_setup import jnp
from ...compute.kernels import kept, rows_at, stage
from ...units import Array, Numeric
from ...waveform import sin_cos

N_TIMES = 12

_FACE_ON_SLOPE = 3.1
"""exp(slope * |cos iota|) follows the volume in which each inclination is detectable."""


class Trials(NamedTuple):
    """Axes (orientation, time, position). A trial's score is ``exp(exponent) * factor``."""

    exponent: Numeric
    factor: Numeric
    prior_over_proposal: Numeric
    distance: Numeric
    distance2: Numeric
    """The means of the distance in Mpc, and of its square."""
    arrival_s: Numeric
    cos_iota: Numeric
    stokes_q: Numeric
    stokes_u: Numeric


def lattice_of(per_kind: int) -> Array:
    """Even points in the unit square, with axes (coordinate, orientation, time, 1)."""
    index = np.arange(N_TIMES) * 5 % N_TIMES + N_TIMES * np.arange(per_kind)[:, None]
    return np.array([index / index.size, index * 0.6180339887 % 1], np.float32)[..., None]


class Tables(NamedTuple):
    """What trials look up, for each of some groups of chirps."""

    parabolas: Numeric
    """Around each sample of the SNR, three complex coefficients: (group, detector, time, 6)."""
    cells_s: Numeric
    """Start and width of the arrival time's equally probable cells: (group, cell, 2)."""


@stage
def tables_of(snr: Numeric, arrivals_s: Numeric) -> Tables:
    """``snr`` has axes (group, detector, time, real or imaginary)."""
    before, after = kept((jnp.roll(snr, 1, axis=2), jnp.roll(snr, -1, axis=2)))
    terms = kept([snr, (after - before) / 2, (after + before) / 2 - snr])
    cells_s = jnp.stack([arrivals_s[:, :-1], jnp.diff(arrivals_s)], axis=-1)
    return Tables(jnp.concatenate(terms, axis=-1), cells_s.astype(jnp.float32))


def trials_at(
    lattice: Numeric,
    tables: Tables,
    time_grid_s: Numeric,
    limits: Numeric,
    directions: Numeric,
    responses_mpc: Numeric,
    delays_s: Numeric,
    groups: Numeric,
    uniforms: Numeric,
) -> list[Trials]:
    """The trials from the prior, and those from the likelihood.

    ``time_grid_s`` holds the tables' first time and step; ``limits`` the nearest and farthest
    distance, the tempering, and each detector's incoherent share; ``uniforms`` the offsets of the
    times and of the lattice. Those and the groups may be one column for all positions.
    """
    arrival_s, per_quantile_s = _arrivals(tables.cells_s, groups, uniforms[0])
    times_s = [arrival_s, *(arrival_s + delay_s for delay_s in delays_s[1:])]
    snr = [_snr_at(tables.parabolas, time_grid_s, groups, *each) for each in enumerate(times_s)]
    power, pole, incoherent = _stokes_of_data(snr, directions, limits)
    first, second, rate = _offset(lattice, uniforms[1:3], power, limits)
    responses_mpc = list(responses_mpc)
    kinds = []
    for sigma2, *on_sphere, cos_iota, stokes_q, stokes_u in (
        _from_prior(first, second, responses_mpc),
        _from_likelihood(first, second, responses_mpc, pole, rate),
    ):
        seen, ratio = _weigh(
            sigma2, on_sphere, cos_iota, power, pole, rate, responses_mpc, per_quantile_s
        )
        exponent, factor, mean, square = _over_distance(seen, incoherent, sigma2, ratio, limits)
        kinds.append(
            Trials(exponent, factor, ratio, mean, square, arrival_s, cos_iota, stokes_q, stokes_u)
        )
    return kinds


@stage
def _arrivals(cells_s: Numeric, groups: Numeric, shifts: Numeric) -> tuple[Numeric, Numeric]:
    """One time in each of ``N_TIMES`` strata, and one over the density there."""
    n_cells = cells_s.shape[1]
    per_stratum = n_cells // N_TIMES
    cell = jnp.minimum(jnp.floor(shifts * per_stratum), per_stratum - 1)
    strata = per_stratum * np.arange(N_TIMES, dtype=np.float32)[:, None]
    found = rows_at(cells_s.reshape(-1, 2), n_cells * groups + strata + cell)
    return found[..., 0] + (shifts * per_stratum - cell) * found[..., 1], n_cells * found[..., 1]


@stage
def _snr_at(
    parabolas: Numeric, grid_s: Numeric, groups: Numeric, detector: int, times_s: Numeric
) -> list[Numeric]:
    """Its real and imaginary parts, from the nearest parabola."""
    _, n_detectors, n_samples, _ = parabolas.shape
    position = jnp.clip((times_s - grid_s[0]) * (1 / grid_s[1]), 1, n_samples - 2)
    nearest = jnp.floor(position + 0.5)
    # Fetching one row costs a CPU little more than fetching one number.
    c = rows_at(parabolas.reshape(-1, 6), n_samples * (n_detectors * groups + detector) + nearest)
    x = position - nearest
    return [c[..., part] + x * (c[..., 2 + part] + x * c[..., 4 + part]) for part in (0, 1)]


@stage
def _stokes_of_data(snr: Numeric, directions: Numeric, limits: Numeric) -> tuple[Numeric, ...]:
    """The coherent SNR^2, the point on the sphere that attains it, and the incoherent SNR^2."""
    (a_re, a_im), (b_re, b_im) = (
        kept([sum(value[part] * weights[k] for k, value in enumerate(snr)) for part in (0, 1)])
        for weights in directions
    )
    strong, weak = a_re**2 + a_im**2 + 1e-6, b_re**2 + b_im**2
    stokes = strong - weak, 2 * (a_re * b_re + a_im * b_im), 2 * (a_re * b_im - a_im * b_re)
    incoherent = sum(limits[3 + k] * (a**2 + b**2) for k, (a, b) in enumerate(snr))
    return strong + weak, [value / (strong + weak) for value in stokes], incoherent


@stage
def _offset(
    lattice: Numeric, uniforms: Numeric, power: Numeric, limits: Numeric
) -> tuple[Numeric, ...]:
    """Two uniform numbers for each trial, and the concentration of those from the likelihood."""
    first, second = lattice[0] + uniforms[0], lattice[1] + uniforms[1]
    # A little wider than the likelihood, whose rate is power / 2.
    return first - jnp.floor(first), second - jnp.floor(second), 0.4 * limits[2] * power + 0.1


@stage
def _weigh(
    sigma2: Numeric,
    on_sphere: Numeric,
    cos_iota: Numeric,
    power: Numeric,
    pole: Numeric,
    rate: Numeric,
    responses_mpc: Numeric,
    per_quantile_s: Numeric,
) -> tuple[Numeric, Numeric]:
    """Each trial's SNR^2, and its prior over the mixture of the two proposals."""
    miss = jnp.clip((1 - sum(a * b for a, b in zip(pole, on_sphere, strict=True))) / 2, 0, 1)
    by_prior = jnp.exp(_FACE_ON_SLOPE * jnp.abs(cos_iota))
    by_prior *= _FACE_ON_SLOPE / float(np.expm1(_FACE_ON_SLOPE))
    sphere = (responses_mpc[0] * responses_mpc[1] / sigma2) ** 2 * (1 - cos_iota**2) ** 3 / 4
    by_likelihood = sphere * jnp.exp(-rate * miss) * (rate / (1 - jnp.exp(-rate)))
    return power * (1 - miss), 2 * per_quantile_s / (by_prior + by_likelihood)


@stage
def _from_prior(first: Numeric, second: Numeric, responses_mpc: Numeric) -> list[Numeric]:
    signed = 2 * first - 1
    magnitude = jnp.log(1 + jnp.abs(signed) * float(np.expm1(_FACE_ON_SLOPE))) / _FACE_ON_SLOPE
    cos_iota = jnp.sign(signed) * jnp.minimum(magnitude, 1)
    sine, cosine = sin_cos(2 * np.pi * second)
    linear = (1 - cos_iota**2) ** 2 / 4
    strong = responses_mpc[0] ** 2 * (cos_iota**2 * 2 + linear * (1 + cosine) + 1e-6) / 2
    weak = responses_mpc[1] ** 2 * (cos_iota**2 * 2 + linear * (1 - cosine) + 1e-6) / 2
    sigma2 = strong + weak
    mixed = responses_mpc[0] * responses_mpc[1] / sigma2
    on_sphere = (
        (strong - weak) / sigma2,
        mixed * linear * sine,
        -mixed * cos_iota * (1 + cos_iota**2),
    )
    return [sigma2, *on_sphere, cos_iota, cosine, sine]


@stage
def _from_likelihood(
    first: Numeric, second: Numeric, responses_mpc: Numeric, pole: Numeric, rate: Numeric
) -> list[Numeric]:
    miss = jnp.minimum(-jnp.log(1 - first * (1 - jnp.exp(-rate)) * 0.9999999) / rate, 1)
    sine, cosine = (2 * jnp.sqrt(miss * (1 - miss)) * x for x in sin_cos(2 * np.pi * second))
    # Reflect the first axis onto the pole, carrying the point drawn around that axis with it.
    side = jnp.where(pole[0] < 0, -1, 1).astype(jnp.float32)
    across = pole[1] * cosine + pole[2] * sine
    along = 1 - 2 * miss - across / (1 + side * pole[0])
    s1 = (1 - 2 * miss) * pole[0] - side * across
    s2, s3 = along * pole[1] + cosine, along * pole[2] + sine

    strong, weak = (1 + s1) / (2 * responses_mpc[0] ** 2), (1 - s1) / (2 * responses_mpc[1] ** 2)
    mixed = 1 / (responses_mpc[0] * responses_mpc[1])
    stokes_q, stokes_u, stokes_v = strong - weak, s2 * mixed, s3 * mixed
    # Powers in the two circular polarisations go as (1 +- cos iota)^4.
    larger = jnp.abs(strong + weak) + jnp.abs(stokes_v)
    ratio = jnp.sqrt(jnp.sqrt(jnp.minimum((stokes_q / larger) ** 2 + (stokes_u / larger) ** 2, 1)))
    cos_iota = -jnp.sign(stokes_v) * (1 - ratio) / (1 + ratio)
    sigma2 = 4 / (larger * (1 + ratio) ** 4)
    return [sigma2, s1, s2, s3, cos_iota, stokes_q, stokes_u]


@stage
def _over_distance(
    power: Numeric,
    incoherent: Numeric,
    sigma2: Numeric,
    prior_over_proposal: Numeric,
    limits: Numeric,
) -> tuple[Numeric, Numeric, Numeric, Numeric]:
    """The exponent and factor of the score, and the means of distance and of its square.

    In the amplitude x = sigma / distance the integrand is x^-4 exp(-x^2 / 2) I0(snr x): a unit
    normal, cut by the nearer limit of the prior and tilted by the power law.
    """
    near_mpc, far_mpc, tempering = limits[:3]
    snr, sigma_mpc = jnp.sqrt(jnp.maximum(power, 22)), jnp.sqrt(sigma2)
    peak = (snr + jnp.sqrt(snr**2 - 18)) / 2
    above_far, below_near = peak - sigma_mpc / far_mpc, sigma_mpc / near_mpc - peak
    room = jnp.minimum(above_far, below_near)
    # The normal's tail beyond |room| is its density over `mills` (Borjesson and Sundberg, 1979).
    mills = 0.661 * jnp.abs(room) + 0.339 * jnp.sqrt(room**2 + 5.51)
    density = jnp.exp(-(jnp.clip(room, 0, 6) ** 2) / 2) / float(np.sqrt(2 * np.pi))
    inside = jnp.where(room < 0, density / mills, 1 - density / mills)
    push = density / inside
    amplitude = jnp.maximum(peak + jnp.where(above_far < below_near, push, -push), 1e-3)
    variance = jnp.clip(1 - push * (push + room), 1e-4, 1) / amplitude**2
    inward = jnp.maximum(peak, sigma_mpc / far_mpc)
    factor = (sigma_mpc / inward) ** 3 / (inward * jnp.sqrt(inward * snr)) * inside
    distance_mpc = jnp.minimum(sigma_mpc / amplitude * (1 + variance), far_mpc)
    exponent = tempering * (power + incoherent - jnp.minimum(room, 0) ** 2) / 2
    return exponent, factor * prior_over_proposal, distance_mpc, distance_mpc**2 * (1 + variance)
