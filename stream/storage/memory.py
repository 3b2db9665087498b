"""Keeping a process that runs for months from growing."""

import ctypes
import gc
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import structlog

from ...core.inference.result import Posterior
from ...core.strain.snapshot import Snapshot
from ...core.units import Array

log = structlog.get_logger()


def release_freed_memory() -> None:
    """Hand back to the system what glibc's allocator keeps in the holes between live arrays."""
    if trim := getattr(_c_library(), "malloc_trim", None):
        trim(0)


@contextmanager
def lasting_objects() -> Iterator[None]:
    """For start-up, which makes millions of objects that all stay in use.

    The garbage collector never looks at them: each full pass would halt every thread for 0.2 s.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def spilled(snapshot: Snapshot, folder: Path) -> Snapshot:
    """The same, read on demand from files that have no name and go when it does."""
    try:
        strains = tuple(
            replace(
                each,
                samples=_on_disk(each.samples, folder),
                valid=_on_disk(each.valid, folder),
                whitening=replace(each.whitening, taps=_on_disk(each.whitening.taps, folder)),
            )
            for each in snapshot.strains
        )
    except OSError as error:
        log.warning("an old event's strain stays in memory", cause=str(error))
        return snapshot.uncached()
    return Snapshot(snapshot.end_ns, strains)


def spilled_posterior(posterior: Posterior, folder: Path) -> Posterior:
    """Likewise. All columns share a file, since each file costs a descriptor."""
    columns = [(name, column.dtype) for name, column in posterior.samples.items()]
    rows = np.rec.fromarrays(list(posterior.samples.values()), dtype=columns)
    try:
        table = _on_disk(rows, folder)
    except OSError as error:
        log.warning("an old event's samples stay in memory", cause=str(error))
        return posterior
    return replace(posterior, samples={name: table[name] for name, _ in columns})


def _on_disk(array: Array, folder: Path) -> Array:
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(array.tobytes())
        file.flush()
        return np.asarray(np.memmap(file, array.dtype, "r", shape=array.shape))


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)
