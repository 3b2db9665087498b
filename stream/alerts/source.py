"""An alert's ``classification`` and ``properties``, from a posterior and the settings."""

import numpy as np

from ...configs.service import AlertSettings
from ...core.inference.result import Posterior
from ...core.sources.classification import astrophysical_log_odds, classify
from ...core.sources.ejecta import outlook
from ...core.sources.priors import Prior
from ...core.sources.remnant import source_properties


def classification(
    posterior: Posterior, far_hz: float, prior: Prior, settings: AlertSettings
) -> dict[str, float]:
    """With ``far_hz`` zero, p_astro rests on the evidence alone."""
    log_odds = astrophysical_log_odds(
        posterior.log_bayes_factor,
        far_hz,
        settings.merger_rate_per_gpc3_yr,
        posterior.rate_volume_mpc3 or prior.volume_mpc3,
        posterior.sky_map.distance_mean_mpc,
        posterior.snr,
    )
    samples = posterior.samples
    odds = classify(log_odds, samples["mass_1_source"], samples["mass_2_source"], samples["weight"])
    if posterior.is_black_holes:
        odds |= {"BNS": 0.0, "NSBH": 0.0, "BBH": 1 - odds["Terrestrial"]}
    return odds


def properties(posterior: Posterior, settings: AlertSettings) -> dict[str, float]:
    samples = posterior.samples
    found = source_properties(
        samples["mass_1_source"],
        samples["mass_2_source"],
        samples["a_1"] * np.cos(samples["tilt_1"]),
        samples["lambda_2"],
        samples["weight"],
        settings.max_neutron_star_mass,
    )
    # The two rest on different models of the star, but there are no ejecta without a remnant.
    found["HasEjecta"] = min(outlook(samples).has_ejecta, found["HasRemnant"])
    return dict.fromkeys(found, 0.0) if posterior.is_black_holes else found


def outlook_of(posterior: Posterior) -> dict[str, tuple[float, ...]]:
    """The summary's ``outlook``: 5%, 50% and 95% quantiles of what a telescope can expect."""
    if posterior.is_black_holes:  # the samples are of neutron stars, and mean nothing
        return {}
    found = outlook(posterior.samples)
    return {"viewing_angle_deg": found.viewing_angle_deg, "ejecta_mass": found.ejecta_mass}
