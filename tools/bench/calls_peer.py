"""Counts one posterior's calls into JAX, and its time on the host, in any release of chirpwatch.

Run by ``chirpwatch bench calls`` with another installation's Python, it prints one line of JSON.
It uses only what release 218dce6 has too.

A call is one run of a compiled program, as JAX's own profiler records it, so an operation outside
any kernel counts too. Host time is all that is spent neither in such a run nor in a torch
operation. That includes dispatch, transfers and the cost of measuring. The time in all is that of
a run with no profiler. Both are by the wall clock, so the machine must be idle.
"""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

_RUN = "ExecuteHelperOnSingleDevice"


class _TorchClock(torch.overrides.TorchFunctionMode):
    seconds = 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        started = time.perf_counter()
        result = func(*args, **(kwargs or {}))
        self.seconds += time.perf_counter() - started
        return result


def profiled(work: Callable[[], object], repeats: int) -> dict[str, float]:
    """Medians of the calls, and of the seconds on the host and in all, after one run to compile."""
    work()
    runs = [_once(work) | {"total_s": wall_seconds(work)} for _ in range(repeats)]
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def wall_seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _once(work: Callable[[], object]) -> dict[str, float]:
    from jax import profiler

    options = profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    with tempfile.TemporaryDirectory() as folder:
        with profiler.trace(folder, profiler_options=options), _TorchClock() as clock:
            total_s = wall_seconds(work)
        trace = profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    runs, spans = 0, []
    for event in (each for plane in trace.planes for line in plane.lines for each in line.events):
        runs += (is_run := event.name.endswith(_RUN))
        # A run whose inputs are still being copied returns at once, and goes on in another thread.
        if is_run or any(name == "hlo_op" for name, _ in event.stats):
            spans.append((event.start_ns, event.end_ns))
    if not runs:
        raise RuntimeError(f"this JAX's profiler records no {_RUN}")
    return {"calls": runs, "host_s": total_s - _covered(spans) / 1e9 - clock.seconds}


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union."""
    length, reached = 0.0, 0.0
    for start, end in sorted(spans):
        length, reached = length + max(0.0, end - max(start, reached)), max(reached, end)
    return length


def main(inputs: str, repeats: str) -> None:
    """It inherits the limit of one thread from the benchmark."""
    from chirpwatch.configs import load_settings
    from chirpwatch.tools.bench.inference import Lab, _event

    asked, lab = np.load(inputs), Lab(load_settings(None))
    engine = lab.engine(effective_samples=int(asked["effective_samples"]))
    events = [_event(lab, seconds) for seconds in asked["before_merger_s"].tolist()]
    print(
        json.dumps({"events": [profiled(partial(engine.infer, *x), int(repeats)) for x in events]})
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
