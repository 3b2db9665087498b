"""Size PyCBC's banks and time its batched filter on a sample of templates; print both as JSON.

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

_MINIMAL_MATCH, _COVERED_SHARE = 0.97, 0.99
_DRAWS_A_ROUND = 5000
_STEP_HZ = 1 / 16


def bank_size(noise: Any, binaries: Any, low_hz: float, top_hz: float) -> int:
    """Templates placed stochastically in PyCBC's own metric, as by pycbc_aligned_stoch_bank.

    ``binaries`` has rows of two masses and two aligned spins. Placing stops once fresh ones are
    nearly all covered, which errs towards a small bank.
    """
    from pycbc import tmpltbank
    from pycbc.types import FrequencySeries
    from scipy.spatial import KDTree

    metric = tmpltbank.metricParameters("threePointFivePN", low_hz, top_hz, _STEP_HZ, f0=70)
    frequencies_hz = np.arange(0, top_hz + 1, _STEP_HZ)
    metric.psd = FrequencySeries(np.interp(frequencies_hz, *noise), _STEP_HZ)
    metric = tmpltbank.determine_eigen_directions(metric)
    # In these coordinates the mismatch is the squared distance.
    points = np.transpose(tmpltbank.get_conv_params(*binaries, metric, top_hz))
    points -= points.mean(axis=0)
    points = points @ np.linalg.eigh(points.T @ points)[1]
    radius, bank = np.sqrt(1 - _MINIMAL_MATCH), points[:1]
    for draws in np.array_split(points, len(points) // _DRAWS_A_ROUND):
        missed = draws[np.isinf(KDTree(bank).query(draws, distance_upper_bound=radius)[0])]
        if len(missed) < (1 - _COVERED_SHARE) * len(draws):
            break
        kept = np.ones(len(missed), bool)
        for first, second in sorted(KDTree(missed).query_pairs(radius)):
            kept[second] &= not kept[first]
        bank = np.concatenate([bank, missed[kept]])
    return len(bank)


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
    shared = banks.pop("all")
    sizes = [
        bank_size(shared["noise"], shared["binaries"], *arrays.pop("band_hz").tolist())
        for arrays in banks.values()
    ]
    seconds = [seconds_per_template(arrays, int(repeats)) for arrays in banks.values()]
    name = f"PyCBC {pycbc.__version__} ({get_backend().__name__.rpartition('.')[2]})"
    print(json.dumps({"name": name, "seconds": seconds, "templates": sizes}))


if __name__ == "__main__":
    main(*sys.argv[1:])
