"""The transforms and proposals, each against the distribution that it claims."""

import lal
import numpy as np
import pytest
from astropy_healpix import healpix_to_lonlat, neighbours
from hypothesis import given
from hypothesis import strategies as st
from ligo.skymap.distance import moments_to_parameters
from scipy import integrate, special, stats

from chirpwatch.core.compute.jax_setup import jax
from chirpwatch.core.inference.extrinsic.amplitude import draw_distance, draw_phase
from chirpwatch.core.inference.intrinsic.binned import N_BINS, bin_starts
from chirpwatch.core.inference.intrinsic.coordinates import intrinsic_at, ranges_near
from chirpwatch.core.inference.intrinsic.proposals import DEFENSIVE
from chirpwatch.core.inference.sampling.mixtures import Mixture, fit_mixture
from chirpwatch.core.inference.sampling.weights import (
    effective_sample_size,
    normalised,
    one_of_each,
    resample,
    weighted_quantiles,
)
from chirpwatch.core.inference.skymap.credible import credible_level
from chirpwatch.core.inference.skymap.distance_layers import distance_layers
from chirpwatch.core.inference.skymap.mixing import mixed_map
from chirpwatch.core.inference.skymap.pixels import Tiling, _holders, refined_tiling, tiling_around
from chirpwatch.core.inference.skymap.sky import sky_map_of
from chirpwatch.core.sources.cosmology import redshift
from chirpwatch.core.sources.equation_of_state import from_lal
from chirpwatch.core.sources.priors import Prior, intrinsic_of
from chirpwatch.core.strain.detectors import DETECTOR_NAMES, response, sidereal_angle

angles = st.floats(0, 6.28)
latitudes = st.floats(-1.57, 1.57)


@given(st.floats(1, 1e4), st.floats(1e-4, 0.55))
def test_distance_layers_are_those_of_ligo_skymap(mean_mpc, spread):
    moments = np.array([[mean_mpc], [spread * mean_mpc]])
    ours, theirs = np.array(distance_layers(*moments)), np.array(moments_to_parameters(*moments))
    assert ours[0] == pytest.approx(theirs[0], abs=1e-5 * mean_mpc)
    assert ours[1:] == pytest.approx(theirs[1:], rel=1e-5)


@given(st.sampled_from(DETECTOR_NAMES), angles, latitudes, angles, st.floats(1e9, 1.5e9))
def test_response_is_lals(detector, ra, dec, psi, time_gps):
    pattern, delay_s = response(detector, ra - sidereal_angle(time_gps), dec)
    known = lal.cached_detector_by_prefix[detector]
    gmst = lal.GreenwichMeanSiderealTime(time_gps)
    expected = complex(*lal.ComputeDetAMResponse(known.response, ra, dec, psi, gmst))
    assert pattern * np.exp(-2j * psi) == pytest.approx(expected, abs=1e-6)
    expected_s = lal.TimeDelayFromEarthCenter(known.location, ra, dec, time_gps)
    assert delay_s == pytest.approx(expected_s, abs=1e-9)


def test_mass_density_is_that_of_the_draws():
    prior, rng = Prior(), np.random.default_rng(0)
    chirp_mass, ratio = rng.uniform(0.9, 2.3, 400_000), rng.uniform(0.2, 1, 400_000)
    density = np.exp(prior.log_mass_density(chirp_mass, ratio)) * 1.4 * 0.8
    drawn = prior.sample(100_000, rng)
    assert density.mean() == pytest.approx(1, abs=0.01)
    assert np.mean(density * ratio) == pytest.approx(drawn["mass_ratio"].mean(), abs=0.006)


def test_unit_normals_give_the_prior_on_spins_and_tides():
    prior, rng = Prior(), np.random.default_rng(1)
    shapes = rng.standard_normal((20_000, 5))
    mapped = jax.jit(intrinsic_at)(shapes, 1.4, ranges_near(prior, 1.4, 0.0))
    drawn = intrinsic_of(prior.sample(20_000, rng))
    for name in ("chi_1", "chi_2", "lambda_1", "lambda_2"):
        assert stats.ks_2samp(getattr(mapped, name), getattr(drawn, name)).pvalue > 1e-3, name
    correlations = np.corrcoef([*mapped[1:], np.abs(mapped.chi_1), np.abs(mapped.chi_2)])
    assert np.abs(correlations - np.eye(7)).max() < 0.03


@given(st.integers(N_BINS, 3000), st.integers(0, 100), st.floats(0, 0.99))
def test_bins_are_never_empty(count, seed, silent_share):
    rng = np.random.default_rng(seed)
    weights = rng.exponential(size=count) ** 8 * (rng.random(count) > silent_share)
    weights[-1] = 1
    starts = bin_starts(np.linspace(23, 1000, count), weights)
    assert starts[0] == 0
    assert (np.diff([*starts, count]) > 0).all()


@jax.jit
def distance_and_phase(snr, sigma_mpc, uniforms):
    distance, by_distance = draw_distance(snr, sigma_mpc, (1, 500), uniforms[:2])
    overlap = snr * sigma_mpc / distance * np.exp(0.7j)
    return distance, by_distance, overlap, *draw_phase(overlap.real, overlap.imag, uniforms[2:])


@pytest.mark.parametrize(
    ("snr", "sigma_mpc"), [(8, 900), (30, 900), (12, 9000), (20, 15), (8, 22_000), (45, 9)]
)
def test_distance_and_phase_integrate_the_likelihood(snr, sigma_mpc):
    uniforms, ones = np.random.default_rng(2).random((4, 20_000)), np.ones(20_000)
    drawn = jax.device_get(distance_and_phase(snr * ones, sigma_mpc * ones, uniforms))
    distance, by_distance, overlap, phase, by_phase = drawn
    log_likelihood = np.real(overlap * np.exp(-2j * phase)) - (sigma_mpc / distance) ** 2 / 2
    grid = np.geomspace(1, 500, 400_001)
    x = sigma_mpc / grid
    exponent = snr * x - x**2 / 2
    weights = np.exp(by_distance + by_phase + log_likelihood - exponent.max())
    integrand = 3 * grid**2 / 500**3 * special.i0e(snr * x) * np.exp(exponent - exponent.max())
    assert weights.mean() == pytest.approx(integrate.trapezoid(integrand, grid), rel=0.01)
    assert effective_sample_size(np.log(weights + 1e-300)) > 0.9 * len(ones)


def ring(width_rad):
    def log_density(longitude, latitude):
        along = 0.8 * np.cos(latitude) * np.cos(longitude - 1) + 0.6 * np.sin(latitude)
        return stats.norm.logpdf(along, 0.3, width_rad) - np.log(2 * np.pi)

    return log_density


def test_listed_pixels_are_those_that_a_search_finds():
    tiling, _ = refined_tiling(ring(0.004))
    tiling = tiling[np.argsort(tiling.first_descendant)]
    starts = tiling.first_descendant
    points = np.r_[starts, starts[1:] - 1, np.random.default_rng(0).integers(12 * 4**29, size=9999)]
    assert tiling.order.min() < 7 < tiling.order.max()
    assert np.array_equal(_holders(tiling, points), np.searchsorted(starts, points, "right") - 1)


def test_tiling_follows_all_of_a_ring_far_thinner_than_its_first_pixels():
    tiling, _ = refined_tiling(ring(0.004))
    coarse, rng = tiling[tiling.order < 7], np.random.default_rng(0)
    anywhere = [coarse.positions(*rng.random((2, len(coarse.index)))) for _ in range(20)]
    assert np.mean([np.exp(ring(0.004)(*each)) @ coarse.area_sr for each in anywhere]) < 1e-3


@pytest.mark.parametrize("width_rad", [0.2, 0.02, 0.008])
def test_tiling_integrates_a_ring(width_rad):
    tiling, values = refined_tiling(ring(width_rad))
    assert tiling.area_sr.sum() == pytest.approx(4 * np.pi)
    assert len(set(tiling.uniq)) == len(values) <= 14_592
    assert np.exp(values) @ tiling.area_sr == pytest.approx(1, abs=0.02)


@given(angles, latitudes)
def test_a_point_is_in_its_pixel(longitude, latitude):
    tiling, holder = tiling_around(longitude, latitude)
    found = [angle[holder] for angle in tiling.positions()]
    assert tiling.area_sr.sum() == pytest.approx(4 * np.pi)
    assert abs(found[1] - latitude) < 1e-3
    assert abs(np.sin((found[0] - longitude) / 2)) * np.cos(latitude) < 1e-3


def test_refitting_finds_a_narrow_target_and_its_density_is_normalised():
    rng = np.random.default_rng(3)
    target = stats.multivariate_normal([1, 0.5, -1, 0, -2.5, 0], [1, 0.01, 0.04, 1, 0.01, 1])
    proposal = DEFENSIVE
    for _ in range(6):
        points, log_density = proposal.draw(4000, rng)
        fitted = fit_mixture(points, target.logpdf(points) - log_density, rng)
        proposal = Mixture([fitted, DEFENSIVE], [0.97, 0.03])
    points, log_density = proposal.draw(20_000, rng)
    assert log_density == pytest.approx(proposal.log_density(points))
    log_weights = target.logpdf(points) - log_density
    assert effective_sample_size(log_weights) > 10_000
    assert np.exp(log_weights).mean() == pytest.approx(1, abs=0.02)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.integers(1, 200))
def test_resampling_is_within_one_of_the_expected_counts(weights, count):
    weights = np.array([*weights, 0.1, 0.0])
    counts = np.bincount(resample(weights, count, np.random.default_rng(0)), minlength=len(weights))
    assert np.abs(counts - count * weights / weights.sum()).max() < 1 + 1e-9
    assert counts[-1] == 0


def test_a_nan_weight_is_an_error():
    with pytest.raises(FloatingPointError):
        normalised(np.array([0.0, np.nan]))


def test_redshift_is_astropys():
    from astropy.cosmology import Planck15

    z = np.array([0.002, 0.01, 0.1, 1.0])
    assert redshift(Planck15.luminosity_distance(z).value) == pytest.approx(z, rel=5e-4)


def test_lal_equation_of_state_matches_a_published_table(real_data):
    masses, lambdas = np.loadtxt(real_data / "eos" / "APR4_EPP_mass_lambda.txt").T
    usual = (masses > 1) & (masses < 2)
    matter = from_lal("APR4_EPP")
    assert matter.deformability(masses[usual]) == pytest.approx(lambdas[usual], rel=0.02)


def test_mixed_maps_keep_each_parts_probability_and_distance():
    def blob(ra, width_rad, distance_mpc):
        tiling, values = refined_tiling(
            lambda lon, lat: (np.cos(lat) * np.cos(lon - ra) - 1) / width_rad**2
        )
        ones = np.ones(len(values))
        return sky_map_of(
            tiling, normalised(values + np.log(tiling.area_sr)), distance_mpc * ones, 25 * ones
        )

    mixed = mixed_map([blob(1.0, 0.003, 40), blob(4.0, 0.2, 200)], [0.3, 0.7])
    assert len(mixed.uniq) <= 14_592
    assert (mixed.distance_mean_mpc, mixed.distance_std_mpc) == pytest.approx((152, 73.5), abs=0.2)
    assert credible_level(mixed, np.array([1.012, 4.0]), np.zeros(2)) == pytest.approx(
        [0.3, 0.3], abs=0.01
    )


def test_a_family_is_represented_by_each_member_as_often_as_its_weight_says():
    families, weights = np.tile(np.arange(4000), 2), np.repeat([1.0, 3.0], 4000)
    rows, log_weights = one_of_each(families, np.log(weights), np.random.default_rng(0))
    assert np.array_equal(families[rows], np.arange(4000)) and np.exp(log_weights) == pytest.approx(
        4
    )
    assert np.mean(rows >= 4000) == pytest.approx(0.75, abs=0.02)


def test_points_in_pixels_and_their_neighbours_are_those_of_astropy_healpix():
    rng = np.random.default_rng(4)
    order, offsets = rng.integers(0, 30, 5000), rng.random((2, 5000))
    index = rng.integers(12 * 4**order)
    ours = Tiling(order, index).positions(*offsets)
    theirs = healpix_to_lonlat(index, 2**order, dx=offsets[0], dy=offsets[1], order="nested")
    np.testing.assert_allclose(ours, [angle.rad for angle in theirs], rtol=0, atol=1e-9)
    with np.errstate(invalid="ignore"):
        around = neighbours(index, 2**order, order="nested")
    expected = np.sort(np.where(around < 0, index, around), axis=0)
    assert np.array_equal(np.sort(Tiling(order, index).neighbours(), axis=0), expected)


@given(st.integers(1, 3000), st.integers(0, 100), st.sampled_from([0.0, 1.0, 8.0]))
def test_quantiles_are_those_of_a_full_sort(count, seed, unevenness):
    rng, levels = np.random.default_rng(seed), (0.05, 0.5, 0.95)
    values, weights = 1e9 + rng.standard_cauchy(count), rng.exponential(size=count) ** unevenness
    values, first = np.unique(values, return_index=True)
    below = (np.cumsum(weights[first]) - weights[first] / 2) / weights[first].sum()
    order = rng.permutation(len(values))
    found = weighted_quantiles(values[order], weights[first][order], levels)
    assert found == pytest.approx(np.interp(levels, below, values), rel=0, abs=1e-5)
