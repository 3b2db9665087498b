"""Time cogwheel's sampling of one event; print the result as JSON.

A script that imports nothing of chirpwatch, because cogwheel may need an environment of its own.
"""

import json
import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np

_LIVE_POINTS = 500


def posterior_of(stored: Any) -> Any:
    """Aligned spins and tides, with all extrinsic parameters marginalised: its fastest set-up."""
    from cogwheel import data, gw_prior, likelihood, posterior, prior

    max_spin = float(stored["max_spin"])

    class LowSpins(prior.UniformPriorMixin, prior.IdentityTransformMixin, prior.Prior):
        range_dic = dict.fromkeys(("s1z", "s2z"), (-max_spin, max_spin))

    class NeutronStars(gw_prior.combined.RegisteredPriorMixin, prior.CombinedPrior):
        default_likelihood_class = likelihood.MarginalizedExtrinsicLikelihoodQAS
        prior_classes = (
            gw_prior.mass.UniformDetectorFrameMassesPrior,
            LowSpins,
            gw_prior.tides.UniformTidalDeformabilitiesBNSPrior,
            gw_prior.miscellaneous.FixedReferenceFrequencyPrior,
        )

    arrays = (stored[name] for name in ("frequencies_hz", "strain", "inverse_asd"))
    times = float(stored["merger_gps"]), float(stored["merger_s"])
    event = data.EventData("event", *arrays, str(stored["detectors"]), *times)
    chirp_mass = float(stored["chirp_mass"])
    masses = {"mchirp_range": (0.999 * chirp_mass, 1.001 * chirp_mass)}
    return posterior.Posterior.from_event(
        event,
        chirp_mass,
        "IMRPhenomD_NRTidalv2",
        NeutronStars,
        prior_kwargs=masses | {"q_min": float(stored["min_mass_ratio"])},
        ref_wf_finder_kwargs=masses | {"time_range": (-0.1, 0.1)},
    )


def main(path: str, effective_samples: str) -> None:
    from cogwheel import sampling

    with np.load(path, allow_pickle=False) as stored:
        options = {"n_live": _LIVE_POINTS, "n_eff": int(effective_samples), "verbose": False}
        sampler = sampling.Nautilus(posterior_of(stored), run_kwargs=options)
    started = time.process_time()
    sampler._run()  # the public call runs it under a profiler, which would slow it
    cpu_s, samples = time.process_time() - started, sampler.load_samples()
    weights = samples["weights"] / samples["weights"].sum()
    answer = {
        "name": f"cogwheel {version('cogwheel-pe')}",
        "cpu_s": cpu_s,
        "effective": float(1 / (weights @ weights)),
        "chirp_mass": float(weights @ samples["mchirp"]),
    }
    print(json.dumps(answer))


if __name__ == "__main__":
    main(*sys.argv[1:])
