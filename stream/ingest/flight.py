"""Strain from an Arrakis Flight server, through IGWN's own client (the ``flight`` extra)."""

import contextlib
import os
import queue
import re
import threading
import time
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np

from ...configs.service import SourceSettings, read_secret
from ...core.errors import InputError
from ...core.strain.blocks import StrainBlock
from ...core.units import NS_PER_S
from ..alerts.clock import gps_now
from ..wire.limits import Refusal, check_block
from ..wire.state import ABSENT, state_words, with_state

_QUEUED_BLOCKS = 256
_RETRY_S = 1.0
_CLOSE_S = 5.0


class FlightStrain:
    """A thread for each detector, so that one that is away holds up no other."""

    def __init__(
        self, source: SourceSettings, on_refusal: Callable[[Refusal], None], history_s: float
    ) -> None:
        self._source, self._on_refusal, self._token = source, on_refusal, _token(source)
        self._client = _arrakis().Client(source.flight_url, token=self._token or False)
        self._blocks: queue.Queue[StrainBlock] = queue.Queue(_QUEUED_BLOCKS)
        self._closing = threading.Event()
        self.heard_until_s = time.monotonic()
        start_gps = gps_now() - int(history_s) if history_s else None
        self._threads = [
            threading.Thread(target=self._follow, args=(name, start_gps), daemon=True)
            for name in source.detectors
        ]
        for thread in self._threads:
            thread.start()

    def poll(self, timeout_s: float) -> list[StrainBlock]:
        blocks = []
        with contextlib.suppress(queue.Empty):
            blocks.append(self._blocks.get(timeout=timeout_s))
        self.heard_until_s = time.monotonic()
        return blocks + [self._blocks.get() for _ in range(self._blocks.qsize())]

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join(_CLOSE_S)

    def _follow(self, detector: str, start_gps: float | None) -> None:
        """After a break it asks for what it missed, and if that fails too, for the present."""
        while not self._closing.is_set():
            asked_gps, start_gps = start_gps, None
            try:
                stream = self._client.stream(self._names(detector), start=asked_gps)
                with contextlib.closing(stream):
                    for series in stream:
                        if self._closing.is_set():
                            return
                        self._hand_over(detector, series)
                        start_gps = series.end_ns / NS_PER_S
            except Exception as error:  # the client raises gRPC's, Kafka's and its own
                cause = str(error).replace(self._token or "\0", "[secret]").partition("\n")[0]
                self._on_refusal(Refusal("unreachable", f"Flight, {detector}: {cause[:200]}"))
            self._closing.wait(_RETRY_S)

    def _names(self, detector: str) -> list[str]:
        channel = self._source.channel(detector)
        has_state = channel.state == "required" or (
            channel.state == "optional" and self._client.count(f"^{re.escape(channel.state_name)}$")
        )
        return [channel.strain_name, *([channel.state_name] if has_state else [])]

    def _hand_over(self, detector: str, series: Any) -> None:
        channel, words = self._source.channel(detector), None
        strain = series[channel.strain_name]
        usable = None if strain.mask is None else ~strain.mask
        block = StrainBlock(detector, series.time_ns, int(strain.sample_rate), strain.array, usable)
        try:
            check_block(block)
        except Refusal as refusal:
            return self._on_refusal(refusal)
        if channel.state_name in series.channels:
            state = series[channel.state_name]
            words = np.where(np.ma.getmaskarray(state.data), ABSENT, state_words(state.array))
        while not self._closing.is_set():
            with contextlib.suppress(queue.Full):
                return self._blocks.put(with_state(block, words, channel), timeout=0.1)


def _token(source: SourceSettings) -> str | None:
    if source.flight_token_file is None:
        return None
    return read_secret("source.flight_token_file", source.flight_token_file).strip()


def _arrakis() -> Any:
    """On import it downloads the leap seconds, unless it finds a current table in its cache."""
    try:
        table = (files("tzdata") / "zoneinfo" / "leapseconds").read_text(encoding="utf-8")
        expires = re.search(r"^#expires (\d+)", table, re.MULTILINE)
        if expires is None or int(expires[1]) < time.time():
            raise InputError("source.wire: the leap seconds have expired; pip install -U tzdata")
        with TemporaryDirectory() as cache:
            Path(cache, "gpstime").mkdir()
            Path(cache, "gpstime", "leapseconds").write_text(table, encoding="utf-8")
            with patch.dict(os.environ, XDG_CACHE_HOME=cache):
                import arrakis
    except ModuleNotFoundError:
        raise InputError("source.wire: 'flight' needs the extra: pip install '.[flight]'") from None
    return arrakis
