"""The likelihood beside LAL, the posterior beside BAYESTAR, its calls into JAX, and its growth."""

import shutil
from dataclasses import replace
from functools import cache, partial
from math import floor
from pathlib import Path

import lal
import lalsimulation
import numpy as np

from ...core.compute.kernels import shaped_for_gpu
from ...core.inference.likelihood.heterodyne import FrequencyData
from ...core.inference.likelihood.inner_products import inner_products
from ...core.inference.likelihood.relative_binning import RelativeBinning, relative_binning
from ...core.inference.result import Request
from ...core.inference.sampling.weights import resample
from ...core.simulation import optimal_snr, whitened_snapshot
from ...core.simulation.signals import lal_arguments
from ...core.sources.parameters import Binary
from ...core.strain.detectors import responses, sidereal_angle
from ...core.strain.snapshot import Snapshot
from ...core.units import REFERENCE_FREQUENCY_HZ, Array
from ...core.waveform import STRAIN_UNIT
from ..studies.evolution import GW170817_LIKE
from ..studies.harness.injections import request_near
from ..studies.harness.lab import Lab, time_name
from .calls_peer import profiled, wall_seconds
from .timing import DETECTORS, Bench, Row, ask_peer, cpu_seconds, row

NOISE = "O2"
_TIMES_S = (10.0, 0.0)
_WEAK_SNR, _SNR_BAND_HZ = 12.0, (23.0, 1000.0)
_EFFECTIVE_SAMPLES = 10_000
_NOISE_DRAWS = 7
"""The median one counts. A weak signal's cost varies threefold with the noise."""
_OUR_SAMPLES, _LAL_SAMPLES = 8192, 512


def likelihood(bench: Bench) -> list[Row]:
    lab, rows = _lab(bench), []
    for seconds in _TIMES_S:
        snapshot, request = _event(lab, seconds)
        fit = lab.engine(effective_samples=500).infer(snapshot, request)
        full = FrequencyData(snapshot).heterodyne(fit.best_fit)
        chosen = resample(fit.samples["weight"], _OUR_SAMPLES, np.random.default_rng(0))
        samples = {name: values[chosen] for name, values in fit.samples.items()}
        data = relative_binning(
            full, _responses(full.detectors, samples)[1][:, 0], fit.snr, lab.settings.prior
        )
        ours_of = partial(inner_products, waveform=full.waveform)
        ours_s = cpu_seconds(partial(ours_of, data, samples), bench.repeats) / _OUR_SAMPLES
        what = f"{time_name(seconds)}, {len(data.frequencies_hz)} frequencies"
        if not bench.peers:
            rows.append(row(what, 1e6 * ours_s, "CPU us a sample", "LAL", "not run"))
            continue
        few = {name: values[:_LAL_SAMPLES] for name, values in samples.items()}
        lal_s = cpu_seconds(partial(_lal_products, data, few), bench.repeats) / _LAL_SAMPLES
        ours, theirs = (
            log_likelihood(products(data, few), few) for products in (ours_of, _lal_products)
        )
        agreement = {"largest difference in ln L": float(np.abs(ours - theirs).max())}
        rows.append(row(what, 1e6 * ours_s, "CPU us a sample", "LAL", 1e6 * lal_s) | agreement)
    return rows


def posterior(bench: Bench) -> list[Row]:
    lab, rows = _lab(bench), []
    engine = lab.engine(effective_samples=_EFFECTIVE_SAMPLES)
    for seconds, snr in (*((seconds, None) for seconds in _TIMES_S), (0.0, _WEAK_SNR)):
        events = [_event(lab, seconds, snr, seed) for seed in range(_NOISE_DRAWS)]
        costs_s = [cpu_seconds(partial(engine.infer, *each), bench.repeats) for each in events]
        snapshot, request = events[middle := np.argsort(costs_s)[_NOISE_DRAWS // 2]]
        fit, ours_s = engine.infer(snapshot, request), costs_s[middle]
        theirs: float | str = "not run"
        if bench.peers:
            from ..studies.harness.bayestar import bayestar_map

            spectra = lab.spectra(NOISE, DETECTORS)
            theirs = bayestar_map(snapshot, fit, spectra, lab.settings.prior)[1]
        what = (
            f"{time_name(seconds)}, SNR {fit.snr:.0f}, {fit.n_effective:,.0f} effective and the map"
        )
        rate = {"efficiency": fit.efficiency, "effective a CPU s": fit.n_effective / ours_s}
        rate |= {"quickest, CPU s": min(costs_s), "slowest, CPU s": max(costs_s)}
        rows.append(row(what, ours_s, "CPU s", "BAYESTAR's map", theirs) | rate)
    return rows


def calls(bench: Bench) -> list[Row]:
    """Calls and host time are those with a GPU's chunks. `calls_peer` says how they are measured.

    The host's share is of the time that a posterior takes with the CPU's own chunks, since a CPU
    is slow on a GPU's, which would flatter it.
    """
    lab, rows = _lab(bench), []
    engine = lab.engine(effective_samples=_EFFECTIVE_SAMPLES)
    peer = _calls_of_peer(bench)
    for place, seconds in enumerate(_TIMES_S):
        infer = partial(engine.infer, *_event(lab, seconds))
        infer()
        total_s = float(np.median([wall_seconds(infer) for _ in range(bench.repeats)]))
        with shaped_for_gpu():
            ours = _call_figures(profiled(infer, bench.repeats) | {"total_s": total_s})
        theirs = (
            dict.fromkeys(ours, peer)
            if isinstance(peer, str)
            else _call_figures(peer["events"][place])
        )
        rows += [
            row(time_name(seconds), figure, unit, "the other installation", theirs[unit])
            for unit, figure in ours.items()
        ]
    return rows


def _call_figures(profile: Row) -> Row:
    return {
        "calls into JAX": profile["calls"],
        "ms in all": 1e3 * profile["total_s"],
        "ms on the host": 1e3 * profile["host_s"],
        "% on the host": 100 * profile["host_s"] / profile["total_s"],
    }


def _calls_of_peer(bench: Bench) -> Row | str:
    if not (command := bench.peer_command and shutil.which(bench.peer_command)):
        return "no --peer-command"
    beside = replace(bench, peer_python=str(Path(command).with_name("python")))
    asked = {"effective_samples": _EFFECTIVE_SAMPLES, "before_merger_s": _TIMES_S}
    return ask_peer(beside, Path(__file__).with_name("calls_peer.py"), asked, bench.repeats)


def growth_with_samples(bench: Bench) -> list[Row]:
    lab, rows = _lab(bench), []
    snapshot, request = _event(lab, 0.0)
    for count in (5_000, 50_000):
        engine = lab.engine(effective_samples=count, max_samples=100 * count)
        cpu_s = cpu_seconds(partial(engine.infer, snapshot, request), 1)
        rows.append(row(f"full signal, {count:,} effective samples", cpu_s, "CPU s"))
    return rows


@cache
def _lab(bench: Bench) -> Lab:
    inference = replace(bench.settings.inference, exact_likelihood=False)
    return Lab(replace(bench.settings, inference=inference))


@cache
def _event(
    lab: Lab, before_merger_s: float, snr: float | None = None, seed: int = 0
) -> tuple[Snapshot, Request]:
    """Like GW170817, or moved to the distance at which its whole signal has this SNR."""
    rng, whitenings = np.random.default_rng(seed), lab.whitenings(NOISE, DETECTORS)
    source = dict(GW170817_LIKE)
    if snr is not None:
        loudness = optimal_snr(source, lab.spectra(NOISE, DETECTORS), _SNR_BAND_HZ)
        source["luminosity_distance"] *= float(np.linalg.norm(list(loudness.values()))) / snr
    end_gps = floor(source["geocent_time"] - (before_merger_s or -2.0))
    snapshot, _ = whitened_snapshot(whitenings, source, end_gps, rng, lab.settings.conditioning)
    return snapshot, request_near(lab, NOISE, DETECTORS, source, end_gps, rng)


def _responses(detectors: tuple[str, ...], samples: dict[str, Array]) -> tuple[Array, Array]:
    """``F_plus + i F_cross`` and the delay from the geocentre, with axes (detector, sample)."""
    longitude = samples["ra"] - sidereal_angle(samples["geocent_time"][0])
    patterns, delays_s = responses(detectors, longitude, samples["dec"])
    return patterns * np.exp(-2j * samples["psi"]), delays_s


def _lal_products(data: RelativeBinning, samples: dict[str, Array]) -> tuple[Array, Array]:
    """`inner_products`, with one LAL call a sample and the sums in NumPy."""
    nodes = lal.CreateREAL8Sequence(len(data.frequencies_hz))
    nodes.data = data.frequencies_hz
    waves = []
    for values in zip(*(samples[name].tolist() for name in Binary._fields), strict=True):
        binary = Binary(*values)
        source, tides = lal_arguments(binary)
        *bodies, distance_m, inclination = source
        both = lalsimulation.SimInspiralChooseFDWaveformSequence(
            *(binary.phase, *bodies, REFERENCE_FREQUENCY_HZ, distance_m, inclination),
            *(tides, lalsimulation.IMRPhenomPv2_NRTidal, nodes),
        )
        waves.append([each.data.data / STRAIN_UNIT for each in both])
    plus, cross = np.swapaxes(waves, 0, 1)
    patterns, delays_s = _responses(data.detectors, samples)
    lags_s = samples["geocent_time"] - data.reference.merger_time_gps + delays_s
    turn = 2 * np.pi * (lags_s - data.arrival_s[:, None])[..., None] * data.frequencies_hz
    strain = patterns.real[..., None] * plus + patterns.imag[..., None] * cross
    unwound = strain.conj() * np.exp(1j * (turn - data.reference_phase))
    return (unwound @ data.data[..., None])[..., 0], (abs(strain) ** 2 @ data.weights[..., None])[
        ..., 0
    ]


def log_likelihood(products: tuple[Array, Array], samples: dict[str, Array]) -> Array:
    overlaps, norms = (each.sum(axis=0).real for each in products)
    distance_mpc = samples["luminosity_distance"]
    return overlaps / distance_mpc - norms / (2 * distance_mpc**2)
