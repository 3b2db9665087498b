"""Time PyCBC Live's batched filter on a sample of templates; print the result as JSON.

A script that imports nothing of chirpwatch, because PyCBC may need an environment of its own.
"""

import json
import sys
import time
from types import SimpleNamespace
from typing import Any

import numpy as np

_BATCH_SAMPLES = (2**18, 2**22)
"""The faster is reported."""


def seconds_per_template(arrays: dict[str, Any], repeats: int) -> float:
    """For a stride of one second, with no vetoes and the data's transform not counted."""
    from pycbc.filter.matchedfilter import LiveBatchMatchedFilter
    from pycbc.types import FrequencySeries

    rate_hz, templates, data = int(arrays["rate_hz"]), [], {}
    for name, values in arrays.items():
        if name == "rate_hz":
            continue
        series = FrequencySeries(values.astype(np.complex64), rate_hz / (2 * len(values) - 2))
        if name.startswith("data"):
            series.psd = None
            data[series.delta_f] = series
        else:
            series.params, series.sigmasq = np.zeros(1, [("mass1", float)])[0], lambda psd: 1.0
            templates.append(series)
    reader = SimpleNamespace(
        overwhitened_data=data.get, trim_padding=0, blocksize=1, sample_rate=rate_hz, start_time=0
    )
    medians = []
    for batch in _BATCH_SAMPLES:
        elements = max(batch, *(2 * len(each) for each in templates))
        matched = LiveBatchMatchedFilter(templates, np.inf, "0", None, maxelements=elements)
        times = []
        for _ in range(repeats + 1):
            started = time.process_time()
            matched.process_data(reader)
            times.append(time.process_time() - started)
        medians.append(np.median(times[1:]))
    return float(min(medians)) / len(templates)


def main(path: str, repeats: str) -> None:
    import pycbc
    from pycbc.fft.backend_support import get_backend

    banks: dict[str, dict[str, Any]] = {}
    with np.load(path, allow_pickle=False) as stored:
        for key in stored:
            bank, _, name = key.partition(" ")
            banks.setdefault(bank, {})[name] = stored[key]
    seconds = [seconds_per_template(arrays, int(repeats)) for arrays in banks.values()]
    name = f"PyCBC {pycbc.__version__} ({get_backend().__name__.rpartition('.')[2]})"
    print(json.dumps({"name": name, "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
