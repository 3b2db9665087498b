"""An update's files for other tools. They are made after the alert, so as not to delay it."""

import json
from collections.abc import Callable

import structlog

from ...configs import Settings
from ...core.sources.parameters import Intrinsic
from ...core.strain.snapshot import SAMPLE_RATE_HZ
from ..events.candidate import Update
from ..followup.planner import Sequel
from ..storage import results
from ..storage.samples import bilby_json, equal_weight, read_parquet, samples_text
from .coinc import COINC, coinc_xml, template
from .parcel import Parcel

log = structlog.get_logger()
_WITH_COINC = {"never": (), "final": ("PRELIMINARY",), "always": ("PRELIMINARY", "EARLYWARNING")}


def prepare(settings: Settings) -> None:
    """Compile now, so that the first event does not pay for it."""
    if settings.alerts.coinc_xml != "never":
        n_samples = settings.conditioning.window_s * SAMPLE_RATE_HZ
        template(Intrinsic(1.2, 0.9, 0.0, 0.0, 0.0, 0.0), n_samples)


def extra_files(
    parcel: Parcel, update: Update | None, sequel: Sequel, settings: Settings
) -> dict[str, bytes]:
    """``update`` is None after a restart, which loses the strain."""
    makers: list[Callable[[], dict[str, bytes]]] = [sequel.files]
    if results.SAMPLES in parcel.files:
        makers.append(lambda: _unweighted(parcel))
    if update is not None and update.alert_type in _WITH_COINC[settings.alerts.coinc_xml]:
        makers.append(lambda: _coinc(update))
    files: dict[str, bytes] = {}
    for make in makers:
        try:
            files |= make()
        except Exception:  # the folder matters more
            log.exception("cannot make a file for other tools", event_id=parcel.event_id)
    return files


def _unweighted(parcel: Parcel) -> dict[str, bytes]:
    summary = json.loads(parcel.summary)
    samples = equal_weight(read_parquet(parcel.files[results.SAMPLES]), summary["n_effective"])
    files = {results.EQUAL_WEIGHT_SAMPLES: samples_text(samples)}
    if summary["alert_type"] != "EARLYWARNING":
        evidence = summary["log_bayes_factor"], summary["log_bayes_factor_error"]
        files[results.BILBY_RESULT] = bilby_json(samples, parcel.event_id, *evidence)
    return files


def _coinc(update: Update) -> dict[str, bytes]:
    assert update.posterior is not None and update.significance is not None
    return {COINC: coinc_xml(update.tick.snapshot, update.posterior, update.significance.far_hz)}
