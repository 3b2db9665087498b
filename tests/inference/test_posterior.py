"""Whole inferences on signals made by LAL, against independent calculations."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import scipy.fft
from astropy.coordinates import SkyCoord
from astropy.table import Table
from ligo.skymap.postprocess import crossmatch
from scipy.interpolate import CubicSpline
from scipy.special import i0e, logsumexp, softmax
from scipy.stats import multivariate_t

from chirpwatch.core.compute.jax_setup import jax
from chirpwatch.core.errors import NoUsableData
from chirpwatch.core.inference.engine import Engine
from chirpwatch.core.inference.likelihood.calibration import basis_for, calibration_model
from chirpwatch.core.inference.likelihood.heterodyne import FrequencyData
from chirpwatch.core.inference.likelihood.inner_products import InnerProducts, inner_products
from chirpwatch.core.inference.likelihood.reference import find_reference
from chirpwatch.core.inference.likelihood.relative_binning import relative_binning
from chirpwatch.core.inference.result import InferenceSettings, Request, TidalConstraint
from chirpwatch.core.inference.sampling.weights import (
    effective_sample_size,
    resample,
    weighted_quantiles,
)
from chirpwatch.core.inference.skymap.sky import SkyPosterior
from chirpwatch.core.scan import locate
from chirpwatch.core.simulation.signals import Signal, checked_injection
from chirpwatch.core.sources.classes import BNS, CLASSES, NSBH, class_of
from chirpwatch.core.sources.equation_of_state import from_lal, from_polynomial
from chirpwatch.core.sources.parameters import (
    PARAMETER_NAMES,
    chirp_mass_of,
    component_masses,
    effective_spin,
)
from chirpwatch.core.sources.priors import Prior, intrinsic_of
from chirpwatch.core.strain.calibration import Envelope, node_names
from chirpwatch.core.strain.snapshot import SAMPLE_RATE_HZ
from chirpwatch.core.waveform import waveform_named


def direct_log_likelihood(snapshot, parameters, f_min_hz, f_max_hz):
    """LAL's waveform at every frequency, whitened, and cut where the data have holes."""
    signal, total = Signal(checked_injection(parameters), 20.0), 0.0
    merger_s = parameters["geocent_time"] - snapshot.start_gps
    frequencies = scipy.fft.rfftfreq(snapshot.n_samples, 1 / SAMPLE_RATE_HZ)
    band = (frequencies >= f_min_hz) & (frequencies <= f_max_hz)
    for strain in snapshot.strains:
        spectrum = signal.spectrum(strain.detector, merger_s, frequencies[-1], frequencies[1])
        gain = SAMPLE_RATE_HZ * strain.whitening.response(snapshot.n_samples)
        whitened = scipy.fft.irfft(spectrum * gain * band) * strain.valid
        total += whitened @ (strain.samples - whitened / 2)
    return total


def likelihood_errors(snapshot, posterior, count=8):
    rows = resample(posterior.samples["weight"], count, np.random.default_rng(0))
    band = posterior.f_min_hz, posterior.f_max_hz
    return np.array(
        [
            posterior.samples["log_likelihood"][row]
            - direct_log_likelihood(
                snapshot, {name: posterior.samples[name][row] for name in PARAMETER_NAMES}, *band
            )
            for row in rows
        ]
    )


def searched(sky_map, ra, dec, distance_mpc):
    table = Table(
        [
            sky_map.uniq,
            sky_map.probability_density,
            sky_map.distance_mu_mpc,
            sky_map.distance_sigma_mpc,
            sky_map.distance_norm,
        ],
        names=["UNIQ", "PROBDENSITY", "DISTMU", "DISTSIGMA", "DISTNORM"],
    )
    return crossmatch(table, SkyCoord(ra * u.rad, dec * u.rad, distance_mpc * u.Mpc), [0.9])


def assert_holds_truth(posterior, source):
    for name in ("chirp_mass", "mass_ratio", "luminosity_distance", "geocent_time"):
        low, high = weighted_quantiles(
            posterior.samples[name], posterior.samples["weight"], (0.001, 0.999)
        )
        assert low < source[name] < high, name


def with_hole(snapshot, detector, start_gps, end_gps):
    times = snapshot.start_gps + np.arange(snapshot.n_samples) / SAMPLE_RATE_HZ
    valid = (times < start_gps) | (times >= end_gps)
    strains = tuple(
        replace(each, samples=each.samples * valid, valid=valid)
        if each.detector == detector
        else each
        for each in snapshot.strains
    )
    return replace(snapshot, strains=strains)


def test_loud_merger_is_recovered_by_the_network(loud):
    case, posterior = loud
    assert_holds_truth(posterior, case.source)
    assert posterior.includes_merger
    assert posterior.proposal == "network"
    assert posterior.n_effective >= 2000
    assert posterior.snr == pytest.approx(30, abs=3)
    assert posterior.samples["weight"].sum() == pytest.approx(1)
    assert not posterior.warnings


def test_log_likelihood_is_a_full_resolution_lal_sum(loud):
    case, posterior = loud
    assert np.abs(likelihood_errors(case.snapshot, posterior)).max() < 0.1


def test_exact_likelihood_is_exact(make_case):
    case = make_case(60, before_s=40)
    posterior = case.infer(
        settings={"exact_likelihood": True, "max_samples": 512}, effective_samples=1
    )
    assert np.abs(likelihood_errors(case.snapshot, posterior, 4)).max() < 3e-3


@pytest.mark.parametrize("hole_s", [(-1.2, -0.9), (-25.0, -5.0)])
def test_a_hole_is_taken_out_of_the_norm(make_case, hole_s):
    case = make_case(25)
    start, end = (case.source["geocent_time"] + offset for offset in hole_s)
    case.snapshot = with_hole(case.snapshot, "L1", start, end)
    posterior = case.infer(effective_samples=500)
    assert np.abs(likelihood_errors(case.snapshot, posterior, 4)).max() < 0.2
    assert_holds_truth(posterior, case.source)


@pytest.mark.parametrize(
    ("before_s", "detectors"), [(-1, ("H1", "L1", "V1")), (-1, ("H1", "L1")), (10, ("L1", "V1"))]
)
def test_map_agrees_with_the_weighted_samples(make_case, before_s, detectors):
    posterior = make_case(28, before_s, detectors, seed=1).infer(effective_samples=4000)
    samples, sky_map = posterior.samples, posterior.sky_map
    found = searched(sky_map, samples["ra"], samples["dec"], samples["luminosity_distance"])
    for level in (0.2, 0.5, 0.9):
        assert samples["weight"] @ (found.searched_prob < level) == pytest.approx(level, abs=0.035)
    assert sky_map.area_90_deg2 == pytest.approx(found.contour_areas[0], rel=0.02)
    mean_mpc = samples["weight"] @ samples["luminosity_distance"]
    assert sky_map.distance_mean_mpc == pytest.approx(mean_mpc, rel=0.025)


def plain_log_evidence(case, posterior, prior, count, tides=None, min_ratio=0.45):
    """Importance sampling that shares nothing with ours but the likelihood.

    Everything comes from the prior but chirp mass and time, which follow a regression.
    """
    rng = np.random.default_rng(5)

    def regressors(samples):
        chirps = intrinsic_of(samples)
        q = chirps.mass_ratio
        spin = effective_spin(q, chirps.chi_1, chirps.chi_2)
        return np.column_stack([np.ones(len(q)), q / (1 + q) ** 2, spin])

    rows = resample(posterior.samples["weight"], 3000, rng)
    known = {name: column[rows] for name, column in posterior.samples.items()}
    pairs = np.column_stack(
        [known["chirp_mass"], known["geocent_time"] - posterior.merger_time_gps]
    )
    fit = np.linalg.lstsq(regressors(known), pairs)[0]
    scale = np.std(pairs - regressors(known) @ fit, axis=0)
    spread = multivariate_t(shape=1.3 * np.cov(((pairs - regressors(known) @ fit) / scale).T), df=6)

    samples = prior.sample(count, rng)
    samples["mass_ratio"] = rng.uniform(min_ratio, 1, count)
    offsets = spread.rvs(count, rng)
    samples["chirp_mass"], lag_s = (regressors(samples) @ fit + offsets * scale).T
    samples["geocent_time"] = posterior.merger_time_gps + lag_s
    log_weights = prior.log_mass_density(samples["chirp_mass"], samples["mass_ratio"])
    log_weights += np.log((1 - min_ratio) * scale.prod()) - spread.logpdf(offsets)
    if tides:
        log_weights += tides(samples)

    data = FrequencyData(case.snapshot)
    full = data.heterodyne(find_reference(data, [case.guess], [class_of(prior)]).guess)
    assert full.frequencies_hz[-1] == posterior.f_max_hz
    overlaps, norms = inner_products(
        relative_binning(full, np.zeros(len(full.detectors)), 10, prior), samples, full.waveform
    )
    strength = np.abs(overlaps.sum(axis=0)) / samples["luminosity_distance"]
    log_weights += np.log(i0e(strength)) + strength
    log_weights -= norms.sum(axis=0) / samples["luminosity_distance"] ** 2 / 2
    effective = np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights))
    return logsumexp(log_weights) - np.log(count), effective**-0.5


@pytest.fixture(scope="module")
def faint(make_case):
    case = make_case(30, before_s=20, detectors=("H1", "L1"), seed=2)
    distance_mpc = case.source["luminosity_distance"]
    return case, Prior(distance_mpc=(0.5 * distance_mpc, 1.3 * distance_mpc))


def test_evidence_agrees_with_plain_importance_sampling(faint):
    case, prior = faint
    posterior = case.infer(prior)
    expected, error = plain_log_evidence(case, posterior, prior, 450_000)
    assert error < 0.04
    assert posterior.log_bayes_factor == pytest.approx(expected, abs=0.13)


def test_equation_of_state_evidence_agrees_with_plain_importance_sampling(faint):
    from astropy.cosmology import Planck15

    case, prior = faint
    matter = from_polynomial([400.0, -2000.0])  # supports stars up to 1.6 solar masses
    grid = np.linspace(0, 0.05, 200)

    def tides(samples):
        z = np.interp(
            samples["luminosity_distance"], Planck15.luminosity_distance(grid).value, grid
        )
        masses = np.array(component_masses(samples["chirp_mass"], samples["mass_ratio"])) / (1 + z)
        samples["lambda_1"], samples["lambda_2"] = np.clip(400 - 2000 * (masses - 1.4), 0, None)
        return np.where(masses[0] <= 1.6, 0, -np.inf)

    free = case.infer(prior)
    bound = case.infer(prior, tides=TidalConstraint(matter, 0.01))
    expected, error = plain_log_evidence(case, free, prior, 700_000, tides, min_ratio=0.83)
    assert error < 0.06
    assert bound.log_bayes_factor == pytest.approx(expected, abs=0.2)
    assert bound.log_bayes_factor < free.log_bayes_factor - 0.5


def test_a_loud_merger_prefers_its_own_equation_of_state(make_case):
    matters = {name: from_lal(name) for name in ("APR4_EPP", "H4", "MS1_PP")}
    lambdas = matters["H4"].deformability(np.array(component_masses(1.31, 0.8)) / 1.006)
    case = make_case(90, lambda_1=lambdas[0], lambda_2=lambdas[1])
    evidence = {
        name: case.infer(effective_samples=300, tides=TidalConstraint(matter, 0.006))
        for name, matter in matters.items()
    }
    assert max(evidence, key=lambda name: evidence[name].log_bayes_factor) == "H4"


def test_evidence_scatters_as_claimed_and_needs_no_network(make_case):
    case = make_case(16, seed=3)
    runs = [case.infer(effective_samples=1000, seed=seed) for seed in range(5)]
    runs.append(case.infer(effective_samples=1000, settings={"model": "none"}))
    assert runs[-1].proposal == "adapted"
    scatter = np.std([run.log_bayes_factor for run in runs], ddof=1)
    assert scatter < 2.5 * np.mean([run.log_bayes_factor_error for run in runs])


def test_a_seed_fixes_the_result(make_case):
    case = make_case(40, before_s=10)
    first, second = (case.infer(effective_samples=200, seed=7) for _ in range(2))
    assert first.quantiles == second.quantiles
    assert np.array_equal(first.sky_map.probability_density, second.sky_map.probability_density)


def test_known_sky_gains_what_the_map_predicts(loud):
    case, free = loud
    sky = case.source["ra"], case.source["dec"]
    fixed = case.infer(sky=sky)
    assert set(fixed.samples["ra"]) == {sky[0]}
    assert searched(fixed.sky_map, *sky, 50).searched_area < 0.01
    density = searched(free.sky_map, *sky, 50).probdensity
    gain = fixed.log_bayes_factor - free.log_bayes_factor
    assert gain == pytest.approx(np.log(4 * np.pi * density), abs=0.25)


@pytest.mark.parametrize(
    ("snr", "detectors", "changes"),
    [
        (20, ("L1",), {}),
        (20, ("H1", "K1", "L1", "V1"), {}),
        (20, ("H1", "L1"), {"mass_ratio": 0.999, "chirp_mass": 1.01}),
        (20, ("H1", "L1", "V1"), {"chirp_mass": 2.1, "mass_ratio": 0.66, "theta_jn": 1.57}),
        (150, ("H1", "L1", "V1"), {}),
    ],
)
def test_corners_reach_their_effective_count(make_case, snr, detectors, changes):
    case = make_case(snr, detectors=detectors, seed=4, **changes)
    posterior = case.infer(effective_samples=500)
    assert posterior.n_effective >= 500
    low, _, high = posterior.quantiles["chirp_mass"]
    assert low - (high - low) < case.source["chirp_mass"] < high + (high - low)
    source = (case.source[name] for name in ("ra", "dec", "luminosity_distance"))
    assert searched(posterior.sky_map, *source).searched_prob < 0.999
    assert any("network's range" in line for line in posterior.warnings) == (snr > 70)


def test_comoving_volume_reweights_distance(make_case, monkeypatch):
    from astropy.cosmology import Planck15

    case = make_case(11, detectors=("L1",), seed=None, chirp_mass=2.0, mass_ratio=0.7)
    maps, make_map = [], SkyPosterior.map

    def both_ways(sky, by_chirp, comoving_volume):
        # From the same chirps: others would move the mean by a good part of the shift.
        maps.append({on: make_map(sky, by_chirp, on) for on in (False, True)})
        return maps[-1][comoving_volume]

    monkeypatch.setattr(SkyPosterior, "map", both_ways)
    # One batch each from one seed: the same draws, with other weights.
    flat, curved = (
        case.infer(effective_samples=1, settings={"comoving_volume": on}) for on in (False, True)
    )
    z = np.linspace(1e-4, 0.12, 2000)
    grid = Planck15.luminosity_distance(z).value
    factor = np.gradient(Planck15.comoving_volume(z).value, grid) / grid**2
    distances = flat.samples["luminosity_distance"]
    expected = flat.samples["weight"] * np.interp(distances, grid, factor)
    assert curved.samples["weight"] == pytest.approx(expected / expected.sum(), rel=2e-3)
    shift_mpc = (curved.samples["weight"] - flat.samples["weight"]) @ distances
    assert flat.sky_map is maps[0][False] and curved.sky_map is maps[1][True]
    map_shift_mpc = curved.sky_map.distance_mean_mpc - maps[1][False].distance_mean_mpc
    assert map_shift_mpc == pytest.approx(shift_mpc, rel=0.15)


def test_shortfalls_are_reported(make_case):
    case = make_case(20)
    near = Prior(distance_mpc=(1, 0.6 * case.source["luminosity_distance"]))
    posterior = case.infer(near, effective_samples=50_000, time_budget_s=0.0)
    assert any("effective samples asked for" in line for line in posterior.warnings)
    assert any("luminosity_distance presses" in line for line in posterior.warnings)


def test_a_hurried_answer_has_enough_for_a_map_and_says_that_more_will_come(make_case):
    case = make_case(30, before_s=10)
    hurried, patient = (case.infer(effective_samples=6000, hurry_after_s=x) for x in (0.0, 1e3))
    assert 500 <= hurried.n_effective < 6000 <= patient.n_effective
    assert hurried.is_provisional and "to answer sooner" in hurried.warnings[0]
    assert not (patient.is_provisional or patient.warnings)


def test_noise_alone_gives_no_confidence(make_case):
    posterior = make_case(1e-3, seed=6).infer(effective_samples=200)
    assert posterior.log_bayes_factor < 0
    assert any("SNR under" in line for line in posterior.warnings)


def test_a_merger_outside_the_data_is_refused(make_case):
    case = make_case(20)
    early = replace(case.guess, merger_time_gps=case.snapshot.start_gps - 5)
    with pytest.raises(NoUsableData, match="no detector has data"):
        case.infer(guesses=(early,))


# Calibration error.

DEFAULT_ERRORS = dict.fromkeys(("H1", "L1", "V1"), Envelope.flat(0.05, np.radians(3)))


def test_marginalising_calibration_agrees_with_draws_from_its_prior(make_case):
    """At one source, against LAL's waveform at every frequency times Bilby's formula."""
    case, rng = make_case(24, detectors=("H1",), seed=5), np.random.default_rng(0)
    envelope = Envelope(rng.normal(0, 0.03, (2, 10)), rng.uniform(0.02, 0.07, (2, 10)))
    engine = Engine(Prior(), InferenceSettings(), calibration={"H1": envelope})
    problem = engine.problem(case.snapshot, Request((case.guess,)))
    model = calibration_model(problem.binning, {"H1": envelope}, problem.snr)
    copies = {name: np.full(4096, value) for name, value in case.source.items()}
    on_device = InnerProducts(problem.binning, problem.full.waveform, basis_for(problem.binning))
    gain = 1 / copies["luminosity_distance"], np.zeros(4096)
    normal = rng.standard_normal((*model.mean.shape, 4096), np.float32)
    drawn = jax.jit(type(model).draw)(model, next(on_device.by_call(copies)), *gain, normal)
    drawn_nodes, log_weights = jax.device_get(drawn)
    assert effective_sample_size(log_weights) > 0.9 * 4096

    (strain,), count = case.snapshot.strains, case.snapshot.n_samples
    frequencies = scipy.fft.rfftfreq(count, 1 / SAMPLE_RATE_HZ)
    merger_s = case.source["geocent_time"] - case.snapshot.start_gps
    signal = Signal(checked_injection(case.source), 20.0)
    wave = signal.spectrum("H1", merger_s, frequencies[-1], frequencies[1])
    wave *= SAMPLE_RATE_HZ * strain.whitening.response(count)
    wave *= np.isin(frequencies, problem.full.frequencies_hz)
    overlap, norm, centres = (
        each[:-1].reshape(1024, -1).sum(axis=1)
        for each in (
            scipy.fft.rfft(strain.samples) * wave.conj(),
            abs(wave) ** 2,
            frequencies / 128,
        )
    )
    nodes = rng.normal(envelope.mean, envelope.sigma, (20_000, 2, 10))
    spline = CubicSpline(np.linspace(np.log(20), np.log(1024), 10), nodes, axis=2)
    amplitude, phase = spline(np.log(centres.clip(min=20))).swapaxes(0, 1)
    gain = (1 + amplitude) * (2 + 1j * phase) / (2 - 1j * phase)
    direct = 2 / count * ((gain.conj() @ overlap).real - abs(gain) ** 2 @ norm / 2)
    ours = logsumexp(log_weights) - np.log(4096)
    assert ours == pytest.approx(logsumexp(direct) - np.log(len(direct)), abs=0.05)
    posterior_mean = softmax(direct) @ nodes[:, 1, 3]
    assert drawn_nodes[1, 0, 3].mean() == pytest.approx(posterior_mean, abs=0.004)


def test_an_envelopes_mean_corrects_the_distance_but_not_the_log_likelihood(make_case):
    too_high = {name: 0.2 for x in DEFAULT_ERRORS for name in node_names(x)[:10]}
    known = Envelope(np.repeat([[0.2], [0.0]], 10, axis=1), np.full((2, 10), 0.005))
    sky = {"sky": (2.1, 0.5), "effective_samples": 1000}
    sound = make_case(30, seed=None).infer(**sky)
    case = make_case(30, seed=None, **too_high)
    corrected = case.infer(calibration=dict.fromkeys(DEFAULT_ERRORS, known), **sky)
    farthest = (each.quantiles["luminosity_distance"][2] for each in (corrected, sound))
    assert next(farthest) == pytest.approx(next(farthest), rel=0.03)
    assert np.abs(likelihood_errors(case.snapshot, corrected, 4)).max() < 0.1


@pytest.mark.parametrize("before_s", [-1, 5])
def test_calibration_error_widens_a_loud_map_as_it_does_the_samples(make_case, before_s):
    case = make_case(90, before_s, seed=1)
    posterior = case.infer(calibration=DEFAULT_ERRORS, effective_samples=3000)
    samples, sky_map = posterior.samples, posterior.sky_map
    assert sky_map.area_90_deg2 > 1.3 * case.infer(effective_samples=100).sky_map.area_90_deg2
    found = searched(sky_map, samples["ra"], samples["dec"], samples["luminosity_distance"])
    assert samples["weight"] @ (found.searched_prob < 0.9) == pytest.approx(0.9, abs=0.04)
    assert posterior.efficiency > 0.15 and not posterior.warnings


# Source classes.

BLACK_HOLE = {"lambda_1": 0.0, "lambda_2": 0.0, "approximant": "IMRPhenomPv2"}


def masses(heavier, lighter):
    return {"chirp_mass": chirp_mass_of(heavier, lighter), "mass_ratio": lighter / heavier}


def in_all_classes(case, effective_samples=500, **request):
    return case.infer(CLASSES.values(), effective_samples, calibration=DEFAULT_ERRORS, **request)


def test_a_precessing_black_hole_partner_is_measured(make_case):
    case = make_case(35, **masses(4.5, 1.2), **BLACK_HOLE, a_1=0.6)
    posterior = in_all_classes(case)
    assert posterior.source_classes["nsbh"]["probability"] > 0.99
    assert posterior.snr == pytest.approx(35, abs=2.5) and posterior.n_effective >= 500
    assert_holds_truth(posterior, case.source)
    assert posterior.quantiles["a_1"][0] > 0.4 and not posterior.samples["lambda_1"].any()
    source = (case.source[name] for name in ("ra", "dec", "luminosity_distance"))
    assert searched(posterior.sky_map, *source).searched_prob < 0.999


def test_a_narrow_peak_behind_an_easy_one_is_found(make_case):
    spins = {"a_1": 0.76, "tilt_1": 1.38, "phi_jl": 1.11}
    view = {"theta_jn": 1.65, "psi": 2.57, "phase": 0.77, "ra": 3.58, "dec": 0.35}
    case = make_case(35, **masses(8.9, 1.49), **BLACK_HOLE, **spins, **view, seed=3)
    posterior = in_all_classes(case, 200, guesses=(loudest_harmonic(case),))
    band = posterior.f_min_hz, posterior.f_max_hz
    of_truth = direct_log_likelihood(case.snapshot, case.source, *band)
    assert posterior.samples["log_likelihood"].max() > of_truth - 3
    assert not any("disagree" in line or "badly" in line for line in posterior.warnings)


def test_the_binned_likelihood_resolves_strong_precession(make_case):
    case = make_case(40, **masses(8.0, 1.2), **BLACK_HOLE, a_1=0.78, tilt_1=1.6, theta_jn=1.2)
    engine = Engine([NSBH], InferenceSettings())
    problem = engine.problem(case.snapshot, Request((loudest_harmonic(case),)))
    truth = {name: np.array([case.source[name]]) for name in PARAMETER_NAMES}
    overlaps, norms = inner_products(problem.binning, truth, waveform_named(NSBH.waveform))
    distance_mpc = case.source["luminosity_distance"]
    ours = overlaps.sum().real / distance_mpc - norms.sum() / (2 * distance_mpc**2)
    band = problem.full.frequencies_hz[[0, -1]]
    assert ours == pytest.approx(direct_log_likelihood(case.snapshot, case.source, *band), abs=0.2)


def loudest_harmonic(case):
    merger_gps = case.source["geocent_time"]
    return locate(case.snapshot, tuple(CLASSES.values()), (merger_gps - 1, merger_gps + 1))[0]


def test_fast_spins_are_found_from_a_slow_guess_at_once(make_case):
    case = make_case(35, **masses(1.6, 1.3), a_1=0.3, a_2=0.3, tilt_1=3.0, tilt_2=2.9)
    slow = case.infer(effective_samples=100)
    assert any("presses against" in line for line in slow.warnings)
    quick = in_all_classes(case, guesses=(slow.best_fit,), all_classes=False)
    assert quick.pending_classes == ("bns",) and "in bns, masses" in " ".join(quick.warnings)
    assert quick.source_classes["bns-high-spin"]["probability"] == 1
    assert quick.quantiles["chi_eff"][1] == pytest.approx(-0.29, abs=0.06)
    assert_holds_truth(quick, case.source)


def test_a_chirp_just_too_heavy_for_two_stars_gets_its_early_warning(make_case):
    case = make_case(16, 5, **masses(3.2, 2.15), **BLACK_HOLE)
    assert 1 < case.source["chirp_mass"] / BNS.prior.chirp_mass[1] < 1.04
    quick = in_all_classes(case, all_classes=False)
    assert quick.source_classes["nsbh"]["probability"] == 1
    assert_holds_truth(quick, case.source)


def test_the_result_is_the_mixture_of_the_classes_by_evidence_and_rate(make_case):
    case = make_case(14, **masses(1.7, 1.6))
    mixed, alone = in_all_classes(case, 1000), case.infer([BNS], calibration=DEFAULT_ERRORS)
    odds = [mixed.source_classes[name] for name in CLASSES]
    assert odds[0]["log_bayes_factor"] == pytest.approx(alone.log_bayes_factor, abs=0.1)
    rates = np.array([0.72, 0.08, 0.2 * 27]) * [np.exp(each["log_bayes_factor"]) for each in odds]
    probabilities = [each["probability"] for each in odds]
    assert probabilities == pytest.approx(rates / rates.sum()) and min(probabilities) > 0.01
    assert np.bincount(mixed.class_of_sample, mixed.samples["weight"]) == pytest.approx(
        probabilities
    )
    assert mixed.n_effective >= 1000 and not mixed.pending_classes and not mixed.warnings
    samples = mixed.samples
    found = searched(mixed.sky_map, samples["ra"], samples["dec"], samples["luminosity_distance"])
    assert samples["weight"] @ (found.searched_prob < 0.9) == pytest.approx(0.9, abs=0.035)
    mean_mpc = samples["weight"] @ samples["luminosity_distance"]
    assert mixed.sky_map.distance_mean_mpc == pytest.approx(mean_mpc, rel=0.025)


# Checks on a result.


def changed(case, detector, change):
    strains = (
        replace(each, samples=change(each.samples)) if each.detector == detector else each
        for each in case.snapshot.strains
    )
    return replace(case, snapshot=replace(case.snapshot, strains=tuple(strains)))


@pytest.mark.parametrize("late_s", [0.04, -0.6])
def test_a_detector_with_a_wrong_clock_is_named_and_left_out(make_case, late_s):
    case = make_case(35, ra=0.2)
    late = changed(case, "L1", lambda samples: np.roll(samples, round(late_s * SAMPLE_RATE_HZ)))
    posterior = late.infer(effective_samples=300)
    assert posterior.warnings[0].startswith("L1 is left out: it disagrees")
    assert set(posterior.snr_by_detector) == {"H1", "V1"}
    assert_holds_truth(posterior, case.source)


def test_weaker_odds_of_a_fault_get_a_warning_and_keep_every_detector(make_case, monkeypatch):
    monkeypatch.setattr("chirpwatch.core.inference.checks.agreement._DECISIVE", np.inf)
    late = changed(make_case(35, ra=0.2), "L1", lambda samples: np.roll(samples, 20))
    posterior = late.infer(effective_samples=100, settings={"max_samples": 4096})
    assert "may disagree" in posterior.warnings[0] and len(posterior.snr_by_detector) == 3


def test_a_flipped_sign_between_two_detectors_blames_neither(make_case):
    case = make_case(30, detectors=("H1", "L1"))
    posterior = changed(case, "L1", np.negative).infer(effective_samples=300)
    assert "H1 and L1 disagree" in posterior.warnings[0] and "flipped sign" in posterior.warnings[0]
    assert posterior.sky_map.area_90_deg2 > 5000


def test_a_bad_fit_is_said_and_told_from_a_signal_that_stopped(make_case):
    beyond = make_case(40, **masses(4.5, 1.2), **BLACK_HOLE, a_1=0.7, tilt_1=0.1)
    stopped = make_case(40, switch_off_s=8.0)
    early = make_case(40, 8, **masses(4.5, 1.2), **BLACK_HOLE, a_1=0.7, tilt_1=0.1).infer()
    settings = {"settings": {"max_samples": 8192}, "effective_samples": 100}
    misfit = beyond.infer(guesses=(early.best_fit,), heard_to_hz=early.f_max_hz, **settings)
    silent = stopped.infer(heard_to_hz=56.0, **settings)
    assert all("fits the track badly" in " ".join(each.warnings) for each in (misfit, silent))
    assert early.snr**2 + misfit.power_since > 0.6 * 40**2 and silent.power_since < 10
    assert not (misfit.is_black_holes or silent.is_black_holes)


@pytest.mark.parametrize(("chirp_mass", "snr"), [(6.0, 25), (25.0, 40)])
def test_black_holes_are_not_taken_for_a_neutron_star(make_case, chirp_mass, snr):
    case = make_case(snr, chirp_mass=chirp_mass, **BLACK_HOLE)
    posterior = in_all_classes(case, guesses=(loudest_harmonic(case),), all_classes=False)
    assert posterior.is_black_holes and "two black holes" in " ".join(posterior.warnings)
