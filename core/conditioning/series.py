"""Small tools for long series of samples."""

import numpy as np
import scipy.fft
import scipy.signal

from ..units import Array


class Ring:
    """The newest ``capacity`` values of an endless series, addressed by absolute index.

    What was never written, or has been pushed out, reads as zero.
    """

    def __init__(self, capacity: int, dtype: type) -> None:
        self._values: Array = np.zeros(capacity, dtype)
        self._stop = 0

    def write(self, start: int, values: Array) -> None:
        """Make ``values`` the newest; anything later than them is forgotten."""
        capacity, stop = len(self._values), start + len(values)
        # Slots that are skipped, or given back, hold values of another lap.
        for low, high in [(self._stop, start), (stop, self._stop)]:
            for part, _ in self._slices(max(low, high - capacity), high):
                self._values[part] = 0
        kept = values[-capacity:]
        for part, source in self._slices(stop - len(kept), stop):
            self._values[part] = kept[source]
        self._stop = stop

    def read(self, start: int, stop: int) -> Array:
        values = np.zeros(stop - start, self._values.dtype)
        low, high = max(start, self._stop - len(self._values)), min(stop, self._stop)
        for part, target in self._slices(low, high):
            values[low - start :][target] = self._values[part]
        return values

    def _slices(self, start: int, stop: int) -> list[tuple[slice, slice]]:
        """Where a span lies in storage, and which of its values lie there."""
        if stop <= start:
            return []
        at, length = start % len(self._values), stop - start
        head = min(length, len(self._values) - at)
        return [
            (slice(at, at + head), slice(0, head)),
            (slice(0, length - head), slice(head, length)),
        ]


def runs(flags: Array) -> list[tuple[int, int]]:
    """Start and stop of each stretch of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def convolve(values: Array, taps: Array) -> Array:
    """The output of a causal filter that starts at rest, as long as its input."""
    taps = taps[: len(values)]
    if len(values) > 16 * len(taps):
        return scipy.signal.oaconvolve(values, taps)[: len(values)]
    size = scipy.fft.next_fast_len(len(values) + len(taps), real=True)
    product = scipy.fft.rfft(values, size) * scipy.fft.rfft(taps, size)
    return scipy.fft.irfft(product, size)[: len(values)]
