"""The folder of one update: ``DIR/<event_id>/<sequence>/``."""

import json
import tempfile
from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import astropy.utils.iers
import numpy as np

from ...configs.service import USUAL_SKY_ORDER
from ...core.errors import InputError
from ...core.inference.result import Posterior
from ...core.inference.skymap.coarsening import coarsened
from ..alerts.clock import utc_of
from .durable import write_folder
from .samples import parquet_bytes
from .sky_map_file import sky_map_fits

FORMAT_VERSION = 1
SUMMARY, SAMPLES, SKY_MAP = "summary.json", "posterior.parquet", "skymap.multiorder.fits"
EQUAL_WEIGHT_SAMPLES, BILBY_RESULT = "posterior_samples.dat", "bilby_result.json"
_NOTICEABLY_BLURRED = 1.05

# astropy would fetch new leap-second tables, or warn at every alert, as its own grow old.
astropy.utils.iers.conf.auto_download = False
astropy.utils.iers.conf.auto_max_age = None


@dataclass(frozen=True)
class Significance:
    """How rarely noise does as well, and what stands behind that number."""

    far_hz: float
    significant: bool
    far_method: str
    background_s: float
    hardware_injection: bool = False


def event_id_for(merger_time_gps: float, prefix: str = "MS", taken: Container[str] = ()) -> str:
    """Prefix, UTC date, and the second of that day in letters, or the next that is not taken.

    Ids made from the time stay apart even between runs that share no state.
    """
    moment = utc_of(merger_time_gps)
    number = 1 + moment.second + 60 * (moment.minute + 60 * moment.hour)
    while (event_id := f"{prefix}{moment:%y%m%d}{_letters(number)}") in taken:
        number += 1
    return event_id


def _letters(number: int) -> str:
    """1 is a, 26 is z, 27 is aa."""
    return _letters((number - 1) // 26) + chr(ord("a") + (number - 1) % 26) if number else ""


def prepare_output(out: Path) -> None:
    """Make the output folder, or say why it cannot be written to. Call before any long work."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        cause = "it is a file" if out.is_file() else error.strerror
        raise InputError(f"{out}: cannot be used as the output folder: {cause}") from None


def update_folder(out: Path, event_id: str, sequence: int) -> Path:
    return out / event_id / f"{sequence:03d}"


def next_sequence(out: Path, event_id: str) -> int:
    names = [path.name for path in (out / event_id).glob("[0-9]*")]
    return 1 + max((int(name) for name in names if name.isdecimal()), default=0)


def summary_head(
    event_id: str, sequence: int, alert_type: str | None, merger_time_gps: float
) -> dict[str, Any]:
    """The first five keys, which are all that a retraction has."""
    return {
        "format_version": FORMAT_VERSION,
        "event_id": event_id,
        "sequence": sequence,
        "alert_type": alert_type,
        "merger_time": float(merger_time_gps),
    }


def summarise(
    event_id: str,
    sequence: int,
    posterior: Posterior,
    alert_type: str | None = None,
    significance: Significance | None = None,
) -> dict[str, Any]:
    known = asdict(significance) if significance else {}
    return summary_head(event_id, sequence, alert_type, posterior.merger_time_gps) | {
        "data_end": posterior.data_end_gps,
        "f_min": posterior.f_min_hz,
        "f_max": posterior.f_max_hz,
        "detectors": sorted(posterior.snr_by_detector),
        "snr": posterior.snr,
        "snr_by_detector": posterior.snr_by_detector,
        "log_bayes_factor": posterior.log_bayes_factor,
        "log_bayes_factor_error": posterior.log_bayes_factor_error,
        "far_hz": known.get("far_hz"),
        "significant": known.get("significant"),
        "far_method": known.get("far_method"),
        "background_s": known.get("background_s"),
        "hardware_injection": known.get("hardware_injection"),
        "n_samples": posterior.n_samples,
        "n_effective": posterior.n_effective,
        "efficiency": posterior.efficiency,
        "proposal": posterior.proposal,
        "area_90_deg2": posterior.sky_map.area_90_deg2,
        "quantiles": {name: list(values) for name, values in posterior.quantiles.items()},
        "source_classes": posterior.source_classes,
        "seconds": {"inference": posterior.inference_seconds, "skymap": posterior.sky_map_seconds},
        "warnings": list(posterior.warnings),
    }


def json_bytes(content: Mapping[str, Any]) -> bytes:
    """Strict JSON: NaN is an error. NumPy scalars and arrays are welcome."""
    text = json.dumps(content, indent=2, allow_nan=False, default=lambda value: value.tolist())
    return text.encode() + b"\n"


def samples_parquet(posterior: Posterior) -> bytes:
    if posterior.class_of_sample is None:
        return parquet_bytes(posterior.samples)
    names = np.array(list(posterior.source_classes))[posterior.class_of_sample]
    return parquet_bytes(posterior.samples | {"source_class": names})


def with_map_up_to(posterior: Posterior, max_order: int) -> Posterior:
    """As it is written and published: with the pixels beyond that order merged.

    Unless more is asked for, order 11 too is kept only for a map that needs it: there
    ligo-skymap-contour takes 8 GB, and a quarter of that at order 10.
    """
    blurred_deg2 = _NOTICEABLY_BLURRED * posterior.sky_map.area_90_deg2
    sky_map, warnings = coarsened(posterior.sky_map, max_order), posterior.warnings
    if max_order == USUAL_SKY_ORDER:
        lighter = coarsened(sky_map, max_order - 1)
        sky_map = lighter if lighter.area_90_deg2 <= blurred_deg2 else sky_map
    if sky_map.area_90_deg2 > blurred_deg2:
        warnings += (
            f"the 90% area is {posterior.sky_map.area_90_deg2:.2g} deg2 before the map is "
            f"coarsened to order {max_order}; alerts.max_sky_order allows finer pixels",
        )
    return replace(posterior, sky_map=sky_map, warnings=warnings)


def write_files(out: Path, event_id: str, sequence: int, files: Mapping[str, bytes]) -> Path:
    folder = update_folder(out, event_id, sequence)
    if folder.exists():
        raise InputError(f"{folder}: exists already, and results are never overwritten")
    write_folder(folder, files, drafts=out)
    return folder


def write_update(
    out: Path,
    event_id: str,
    sequence: int,
    posterior: Posterior,
    extra_summary: Mapping[str, Any] | None = None,
    extra_files: Mapping[str, bytes] | None = None,
    max_sky_order: int = USUAL_SKY_ORDER,
) -> Path:
    """Write a posterior that has no alert, whole or not at all, and return its folder."""
    posterior = with_map_up_to(posterior, max_sky_order)
    summary = summarise(event_id, sequence, posterior) | dict(extra_summary or {})
    files = {
        SUMMARY: json_bytes(summary),
        SAMPLES: samples_parquet(posterior),
        SKY_MAP: sky_map_fits(event_id, posterior),
    }
    return write_files(out, event_id, sequence, files | dict(extra_files or {}))
