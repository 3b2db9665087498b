"""Where the truth falls in a posterior or a map, and whether such ranks are uniform."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import astropy.units as u
import numpy as np
import scipy.stats
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy_healpix import lonlat_to_healpix
from ligo.skymap import distance, moc
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch
from matplotlib.axes import Axes

from ....core.inference.result import Posterior
from ....core.sources.parameters import PARAMETER_NAMES, effective_spin, lambda_tilde
from ....core.sources.priors import intrinsic_of
from ....core.units import Array
from ....stream.storage.sky_map_file import sky_map_fits


def with_derived(source: Mapping[str, Any]) -> dict[str, Any]:
    chirp = intrinsic_of(dict(source))
    return {
        **source,
        "chi_eff": effective_spin(chirp.mass_ratio, chirp.chi_1, chirp.chi_2),
        "lambda_tilde": lambda_tilde(chirp.mass_ratio, chirp.lambda_1, chirp.lambda_2),
    }


def ranks(samples: Mapping[str, Array], source: Mapping[str, float]) -> dict[str, float]:
    """For each parameter, the posterior probability below its true value."""
    truth = with_derived(source)
    return {
        name: float(samples["weight"] @ (samples[name] < truth[name]))
        for name in (*PARAMETER_NAMES, "chi_eff", "lambda_tilde")
    }


def uniformity_p(values: Array) -> float:
    """Kolmogorov and Smirnov's test."""
    return float(scipy.stats.kstest(values, "uniform").pvalue)


def combined_p(p_values: Sequence[float]) -> float:
    """Fisher's method. It takes the tests as independent, so it overstates a shared fluke."""
    return float(scipy.stats.combine_pvalues(np.maximum(p_values, 1e-300)).pvalue)


def published_map(posterior: Posterior) -> Table:
    """The map as a subscriber reads it."""
    return read_sky_map(io.BytesIO(sky_map_fits("study", posterior)), moc=True)


def sky_scores(sky_map: Table, source: Mapping[str, float]) -> dict[str, float]:
    place = SkyCoord(source["ra"] * u.rad, source["dec"] * u.rad)
    flat = crossmatch(sky_map["UNIQ", "PROBDENSITY"], place, contours=(0.9,))
    return {
        "area_90_deg2": float(flat.contour_areas[0]),
        "searched_area_deg2": float(flat.searched_area),
        "searched_2d": float(flat.searched_prob),
        "searched_3d": searched_volume_probability(sky_map, source),
    }


def searched_volume_probability(sky_map: Table, source: Mapping[str, float]) -> float:
    """crossmatch's ``searched_prob_vol``, without its grid of ten million voxels.

    Along each line of sight the density per volume is a Gaussian, so the part that is denser than
    the true place is an interval.
    """
    uniq, density, mu, sigma, norm = (
        np.asarray(sky_map[name])
        for name in ("UNIQ", "PROBDENSITY", "DISTMU", "DISTSIGMA", "DISTNORM")
    )
    known = np.isfinite(mu) & (density > 0) & (norm > 0)
    row = pixel_of(uniq, source["ra"], source["dec"])
    if not known[row]:
        return 1.0
    log_peak = np.full(len(uniq), -np.inf)
    log_peak[known] = np.log(density[known]) + np.log(norm[known] / sigma[known])
    log_true = log_peak[row] - ((source["luminosity_distance"] - mu[row]) / sigma[row]) ** 2 / 2
    denser = log_peak > log_true
    half = sigma[denser] * np.sqrt(2 * (log_peak[denser] - log_true))
    ends = (mu[denser] + np.stack([-half, half])).clip(min=0)
    near, far = distance.conditional_cdf(ends, mu[denser], sigma[denser], norm[denser])
    return float((density * moc.uniq2pixarea(uniq))[denser] @ (far - near))


def pixel_of(uniq: Array, ra: Any, dec: Any) -> Any:
    """The rows of a multi-order map that hold these directions."""
    order, pixel = moc.uniq2nest(np.asarray(uniq, np.int64))
    first = pixel << (2 * (29 - order.astype(np.int64)))
    by_place = np.argsort(first)
    wanted = lonlat_to_healpix(ra * u.rad, dec * u.rad, 2**29, order="nested")
    return by_place[np.searchsorted(first[by_place], wanted, side="right") - 1]


def draw_ranks(axes: Axes, values: np.ndarray, **style: object) -> None:
    """One line of a P-P plot."""
    shares = np.arange(len(values) + 1) / len(values)
    axes.step([0, *np.sort(values), 1], [*shares, 1], where="post", **style)  # type: ignore[arg-type]
