"""Strain and its state from GWF frames, in a file or in memory."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from itertools import count
from pathlib import Path

import gwframe
import numpy as np
from gwframe.errors import FrameIndexError

from ...core.blocks import StrainBlock
from ...core.errors import InputError
from ...core.units import NS_PER_S, Array
from .channels import state_channels, state_masks, strain_channels
from .pieces import Piece, blamed_on, sample_rate_hz
from .times import gps_to_ns

MAGIC = b"IGWD\0"


def decode_frames(
    source: bytes | Path, channels: Mapping[str, str] | None = None
) -> list[StrainBlock]:
    """One block for each frame and detector of a whole GWF file, whose checksums must hold.

    ``channels`` maps the wanted detectors to their strain channels; by default all are found.
    """
    with blamed_on(source if isinstance(source, Path) else "frame", "GWF"):
        data = source.read_bytes() if isinstance(source, Path) else source
        if not data.startswith(MAGIC):
            raise InputError("not a GWF file")
        blocks = []
        for series in _frames_in(data):
            for detector, strain in _chosen(series, channels).items():
                blocks.append(_block(series, detector, strain))
        if not blocks:
            raise InputError("holds no frame")
        return blocks


def frame_pieces(path: Path) -> list[Piece]:
    with blamed_on(path, "GWF"), gwframe.FrameReader(path) as reader:
        spans = [
            (gps_to_ns(span.start), gps_to_ns(span.start + span.duration))
            for span in reader.frame_spans
        ]
        start_ns, end_ns = min(start for start, _ in spans), max(end for _, end in spans)
        return [
            Piece(detector, start_ns, end_ns, partial(_read, path, detector, strain))
            for detector, strain in _chosen(reader.channels, None).items()
        ]


def _read(
    path: Path, detector: str, strain: str, start_ns: int, end_ns: int
) -> Iterator[StrainBlock]:
    with blamed_on(path, "GWF"), gwframe.FrameReader(path) as reader:
        names = [strain, *state_channels(reader.channels, detector)]
        for index, span in sorted(enumerate(reader.frame_spans), key=lambda item: item[1].start):
            if gps_to_ns(span.start) < end_ns and gps_to_ns(span.start + span.duration) > start_ns:
                # One by one, because a list silently leaves out the channels that are damaged.
                series = {name: reader.read(name, index, allow_invalid=True) for name in names}
                yield _block(series, detector, strain)


def _frames_in(data: bytes) -> Iterator[dict[str, gwframe.TimeSeries]]:
    for index in count():
        try:
            series = gwframe.read_bytes(data, None, index, allow_invalid=True)
        except FrameIndexError:
            return
        if index == 0 and series:
            # Only the reading of a single channel reports a bad checksum; it covers the file.
            smallest = min(series, key=lambda name: series[name].array.nbytes)
            gwframe.read_bytes(data, smallest, allow_invalid=True, validate_checksum=True)
        yield series


def _chosen(names: Collection[str], channels: Mapping[str, str] | None) -> Mapping[str, str]:
    chosen = channels or strain_channels(names)
    missing = [name for name in chosen.values() if name not in names]
    if missing or not chosen:
        some = ", ".join(sorted(names)[:6]) + (", ..." if len(names) > 6 else "")
        raise InputError(f"no channel {missing[0] if missing else 'of strain'} among [{some}]")
    return chosen


def _block(series: Mapping[str, gwframe.TimeSeries], detector: str, name: str) -> StrainBlock:
    strain = series[name]
    if strain.array.dtype.kind != "f":
        raise InputError(f"{name} holds {strain.array.dtype} values, not strain")
    rate_hz, n_samples = sample_rate_hz(strain.dt), len(strain.array)
    states = [
        (bits, _state_during(series[state], strain))
        for state, bits in state_channels(series, detector).items()
    ]
    usable, injected = state_masks(states, n_samples)
    if strain.mask is not None:
        usable = ~strain.mask if usable is None else usable & ~strain.mask
    return StrainBlock(detector, gps_to_ns(strain.start), rate_hz, strain.array, usable, injected)


def _state_during(state: gwframe.TimeSeries, strain: gwframe.TimeSeries) -> Array:
    """The state's values over the strain's span; NaN where it is not known."""
    values = state.array if state.mask is None else np.where(state.mask, np.nan, state.array)
    misfit_s = abs(state.start - strain.start) + abs(state.duration - strain.duration)
    if misfit_s * NS_PER_S < 1000 or not len(values):
        return values
    times = strain.start - state.start + (np.arange(len(strain.array)) + 0.5) * strain.dt
    index = np.floor(times * state.sample_rate).astype(int)
    return np.where((index >= 0) & (index < len(values)), values.take(index, mode="clip"), np.nan)
