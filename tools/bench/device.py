"""Does a device give the CPU's answers, and how long does each stage take on it?

With ``--device cpu`` the CPU stands in for a GPU, with a GPU's chunks. Times are by the wall clock.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from math import floor, hypot
from typing import TypeVar

import numpy as np

from ...core.compute.jax_setup import jax
from ...core.compute.kernels import shaped_for_gpu
from ...core.inference.likelihood.calibration import basis_for
from ...core.inference.likelihood.inner_products import inner_products
from ...core.inference.result import Posterior, Request
from ...core.inference.sampling.weights import resample
from ...core.scan import Scanner
from ...core.simulation import whitened_snapshot
from ...core.sources.parameters import Guess, Intrinsic
from ...core.sources.priors import intrinsic_of
from ...core.strain.snapshot import Snapshot
from ...core.units import Array
from ...core.waveform import waveform_named
from ...models import load_engine
from ..studies.evolution import GW170817_LIKE
from ..studies.harness.lab import Lab
from .inference import NOISE, log_likelihood
from .timing import DETECTORS, Bench, Row

_LIKELIHOOD_SAMPLES = 4096
_LOG_LIKELIHOOD_TOLERANCE = 0.01
"""The accuracy of relative binning. TF32's three digits of an ln L near 600 would miss it."""
_SIGMAS = 5.0
_AREA_TOLERANCE = 0.25
"""Relative. Rounding changes which chirps a map is made from, as another seed would."""
_SNR_TOLERANCE = 0.01

_Result = TypeVar("_Result")


@dataclass
class _Answers:
    """From one device."""

    posterior: Posterior
    samples: dict[str, Array]
    log_likelihood: Array
    scan_snr: float
    """Of the loudest trigger; NaN if there is none."""
    seconds: dict[str, float] = field(default_factory=dict)


def check(bench: Bench) -> list[Row]:
    device, lab = bench.device, Lab(bench.settings)
    merger_s = floor(GW170817_LIKE["geocent_time"])
    snapshots = [
        whitened_snapshot(
            lab.whitenings(NOISE, DETECTORS),
            GW170817_LIKE,
            merger_s + after_s,
            np.random.default_rng(0),
            bench.settings.conditioning,
        )[0]
        for after_s in (0, 1, 2)
    ]
    with _restoring_the_device():
        cpu = _answers(bench, lab, "cpu", snapshots, None)
        with shaped_for_gpu() if device == "cpu" else nullcontext():
            other = _answers(bench, lab, device, snapshots, cpu.samples)
    name = "CPU in a GPU's chunks" if device == "cpu" else jax.devices(device)[0].device_kind
    times = [
        {"what": f"{stage}, ms", "CPU": 1e3 * seconds, name: 1e3 * other.seconds[stage]}
        for stage, seconds in cpu.seconds.items()
    ]
    return [*_agreement(cpu, other, name), *times]


def _agreement(cpu: _Answers, other: _Answers, name: str) -> list[Row]:
    def compared(what: str, tolerance: float, ours: float, theirs: float) -> Row:
        agrees = "yes" if abs(ours - theirs) <= tolerance else "NO"
        figures = {"CPU": float(ours), name: float(theirs)}
        figures |= {"difference": float(abs(ours - theirs)), "tolerance": float(tolerance)}
        return {"what": what} | figures | {"agrees": agrees}

    worst = np.argmax(np.abs(cpu.log_likelihood - other.log_likelihood))
    fits = cpu.posterior, other.posterior
    error = hypot(*(fit.log_bayes_factor_error for fit in fits))
    areas_deg2 = [fit.sky_map.area_90_deg2 for fit in fits]
    return [
        compared(
            f"ln L, the worst of {_LIKELIHOOD_SAMPLES:,} samples",
            _LOG_LIKELIHOOD_TOLERANCE,
            *(each.log_likelihood[worst] for each in (cpu, other)),
        ),
        compared("ln B", _SIGMAS * error, *(fit.log_bayes_factor for fit in fits)),
        compared("90% area, deg2", _AREA_TOLERANCE * areas_deg2[0], *areas_deg2),
        compared("the scan's SNR", _SNR_TOLERANCE, cpu.scan_snr, other.scan_snr),
    ]


def _answers(
    bench: Bench, lab: Lab, device: str, snapshots: list[Snapshot], samples: dict[str, Array] | None
) -> _Answers:
    """The likelihood is that of ``samples``, or else of some from this device's posterior."""
    settings, seconds = bench.settings, {}

    def timed(stage: str, work: Callable[[], _Result]) -> _Result:
        work()
        times = []
        for _ in range(bench.repeats):
            started = time.perf_counter()
            result = work()
            times.append(time.perf_counter() - started)
        seconds[stage] = float(np.median(times))
        return result

    engine = load_engine(settings.prior, settings.inference, device, lab.envelopes)
    source = {name: np.array(value) for name, value in GW170817_LIKE.items()}
    chirp = Intrinsic(*map(float, intrinsic_of(source)))
    event = snapshots[-1], Request((Guess(chirp, GW170817_LIKE["geocent_time"]),))
    problem = timed("reference and binning", partial(engine.problem, *event))
    posterior = timed("whole posterior", partial(engine.infer, *event))
    seconds["of which the map"] = posterior.sky_map_seconds
    if samples is None:
        rows = resample(posterior.samples["weight"], _LIKELIHOOD_SAMPLES, np.random.default_rng(0))
        samples = {name: values[rows] for name, values in posterior.samples.items()}
    waveform = waveform_named(problem.source_class.waveform)
    # The calibration's basis sums to one, and brings in the products that TF32 would hurt.
    by_point = timed(
        f"likelihood of {_LIKELIHOOD_SAMPLES:,} samples",
        partial(inner_products, problem.binning, samples, waveform, basis_for(problem.binning)),
    )
    products = by_point[0].sum(axis=-1, dtype=complex), by_point[1].sum(axis=-1, dtype=float)

    scanner = Scanner(settings.prior, replace(settings.scan, device=device))
    triggers = [*scanner.process(snapshots[0])]
    started = time.perf_counter()
    triggers += [each for snapshot in snapshots[1:] for each in scanner.process(snapshot)]
    seconds["scan, one stride"] = (time.perf_counter() - started) / (len(snapshots) - 1)
    snr = max((each.snr for each in triggers), default=np.nan)
    return _Answers(posterior, samples, log_likelihood(products, samples), snr, seconds)


@contextmanager
def _restoring_the_device() -> Iterator[None]:
    before = jax.config.values["jax_default_device"]
    try:
        yield
    finally:
        jax.config.update("jax_default_device", before)
