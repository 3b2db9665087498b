"""A scan and an inference that cost nothing, for tests in which the numerics are not the point."""

import numpy as np

from chirpwatch.core.inference.result import Posterior, SkyMap
from chirpwatch.core.parameters import Guess, Intrinsic
from chirpwatch.core.priors import Prior

INTRINSIC = Intrinsic(1.2, 0.9, 0.0, 0.0, 300.0, 500.0)


def sky_map(order=2):
    count = 12 * 4**order
    density = np.exp(-np.arange(count) / 20)
    density *= count / (4 * np.pi) / density.sum()
    layers = [np.full(count, value) for value in (40.0, 8.0, 1 / 1664)]
    return SkyMap(4 * 4**order + np.arange(count), density, *layers, 43.0, 7.7, 9900.0)


def posterior(merger_gps=1_400_000_000.4, data_end_gps=1_400_000_001.0, seed=0, count=200, **rest):
    rng = np.random.default_rng(seed)
    samples = Prior(chirp_mass=(1.19, 1.21), distance_mpc=(30, 50)).sample(count, rng)
    samples["geocent_time"] = merger_gps + 1e-3 * rng.normal(size=count)
    weight = rng.uniform(size=count)
    samples |= {"weight": weight / weight.sum(), "log_likelihood": rng.normal(size=count)}
    samples |= {"mass_1_source": np.full(count, 1.45), "mass_2_source": np.full(count, 1.3)}
    fields = {
        "samples": samples,
        "sky_map": sky_map(),
        "best_fit": Guess(INTRINSIC, merger_gps),
        "merger_time_gps": merger_gps,
        "data_end_gps": data_end_gps,
        "f_min_hz": 23.0,
        "f_max_hz": 1000.0,
        "includes_merger": data_end_gps >= merger_gps + 0.1,
        "snr": 30.0,
        "snr_by_detector": {"H1": 18.0, "L1": 24.0},
        "log_bayes_factor": 420.0,
        "log_bayes_factor_error": 0.02,
        "n_samples": count,
        "n_effective": 0.75 * count,
        "proposal": "adapted",
        "quantiles": {
            name: tuple(np.quantile(v, [0.05, 0.5, 0.95])) for name, v in samples.items()
        },
        "warnings": (),
        "inference_seconds": 0.01,
        "sky_map_seconds": 0.01,
    }
    return Posterior(**fields | rest)
