"""A sky map as the bytes of an IGWN FITS file.

ligo.skymap takes 15 ms to write one, nearly all of it for the header, and the alert waits. So it
writes the header once, and the cards that change are filled in. The result is the same to the byte.
"""

import io
from functools import cache
from typing import Any

import numpy as np
from astropy.io.fits import Card, Header
from astropy.table import Table
from ligo.skymap.io.fits import FITS_META_MAPPING, write_sky_map

from ...core.inference.result import Posterior

_BLOCK_BYTES = 2880
_LAYERS = ("PROBDENSITY", "DISTMU", "DISTSIGMA", "DISTNORM")
_ROW = np.dtype([("UNIQ", ">i8"), *((name, ">f8") for name in _LAYERS)])
_NUMBERS = ("gps_time", "distmean", "diststd", "log_bsn")


def sky_map_fits(event_id: str, posterior: Posterior) -> bytes:
    sky = posterior.sky_map
    distances = sky.distance_mu_mpc, sky.distance_sigma_mpc, sky.distance_norm
    rows = np.rec.fromarrays([sky.uniq, sky.probability_density, *distances], dtype=_ROW)
    moments = sky.distance_mean_mpc, sky.distance_std_mpc
    numbers = map(float, (posterior.merger_time_gps, *moments, posterior.log_bayes_factor))
    meta: dict[str, Any] = dict(zip(_NUMBERS, numbers, strict=True))
    meta |= {"objid": event_id, "instruments": sorted(posterior.snr_by_detector)}
    values = {key: to(meta[name]) for name, key, _, to, _ in FITS_META_MAPPING if name in meta}
    values |= {"NAXIS2": len(rows), "MOCORDER": (int(rows["UNIQ"].max()).bit_length() - 3) // 2}
    primary, cards = _template()
    images = (
        Card(card.keyword, values[card.keyword], card.comment).image
        if card.keyword in values
        else card.image
        for card in cards
    )
    header = "".join([*images, "END".ljust(Card.length)]).encode("ascii")
    return primary + _padded(header, b" ") + _padded(rows.tobytes(), b"\0")


@cache
def _template() -> tuple[bytes, list[Card]]:
    """The empty first part of the file, and the cards of its table."""
    file, numbers = io.BytesIO(), dict.fromkeys(_NUMBERS, 1e9)
    table = Table(np.full(1, 4, _ROW))
    write_sky_map(file, table, objid="none", instruments=["H1"], creator="chirpwatch", **numbers)
    content = file.getvalue()
    return content[:_BLOCK_BYTES], list(Header.fromstring(content[_BLOCK_BYTES:]).cards)


def _padded(content: bytes, filling: bytes) -> bytes:
    return content + filling * (-len(content) % _BLOCK_BYTES)
