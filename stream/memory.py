"""Keeping a process that runs for months from growing."""

import ctypes
from functools import cache


def release_freed_memory() -> None:
    """Hand back to the system what glibc's allocator keeps in the holes between live arrays."""
    if trim := getattr(_c_library(), "malloc_trim", None):
        trim(0)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)
