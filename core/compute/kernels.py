"""Kernels that take any number of rows with one compilation, in the chunks that suit the device.

A call holds ``ROWS_PER_CALL`` rows and a count of those that matter. A GPU takes them all at once.
A CPU loops, inside the call, over as many cache-sized chunks as the count needs.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, update_wrapper, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..units import Array, Numeric
from .jax_setup import jax, jnp, platform_in_use

ROWS_PER_CALL = 4096

_ALIGNMENT = 64
_CPU_OPTIONS = {
    # The default is 256 even where the processor has more.
    "xla_cpu_prefer_vector_width": 512,
    # This pass would remove what `kept` asks for before it has had its effect.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
_SHAPED_FOR_GPU = ContextVar("shaped_for_gpu", default=False)

_Arguments = ParamSpec("_Arguments")
_Tree = TypeVar("_Tree")


class Kernel:
    """A compiled function, called from the host. Its first argument, the chunk, is supplied."""

    def __init__(self, function: Callable[..., Any], cpu_chunk: int, rows: int) -> None:
        update_wrapper(self, function)
        self.for_gpu = jax.jit(_with_chunk(function, rows))
        self._on_cpu = {
            as_gpu: jax.jit(_with_chunk(function, chunk), compiler_options=_CPU_OPTIONS)
            for as_gpu, chunk in ((False, cpu_chunk), (True, rows))
        }

    def __call__(self, *arguments: Any) -> Any:
        on_cpu = platform_in_use() == "cpu"
        return (self._on_cpu[_SHAPED_FOR_GPU.get()] if on_cpu else self.for_gpu)(*arguments)


def _with_chunk(function: Callable[..., Any], chunk: int) -> Callable[..., Any]:
    def bound(*arguments: Any) -> Any:
        return function(chunk, *arguments)

    bound.__name__ = bound.__qualname__ = function.__name__
    return bound


def kernel(
    cpu_chunk: int = ROWS_PER_CALL, rows: int = ROWS_PER_CALL
) -> Callable[[Callable[..., Any]], Kernel]:
    """``cpu_chunk`` divides the ``rows`` of a call, and keeps the work within a core's cache."""
    return partial(Kernel, cpu_chunk=cpu_chunk, rows=rows)


@contextmanager
def shaped_for_gpu() -> Iterator[None]:
    """Use a GPU's chunks on the CPU too, to check and count what a GPU would be given."""
    token = _SHAPED_FOR_GPU.set(True)
    try:
        yield
    finally:
        _SHAPED_FOR_GPU.reset(token)


def kept(arrays: _Tree) -> _Tree:
    """Computed once and stored. XLA would otherwise work them out again for every use."""
    return jax.tree.map(jax.lax.optimization_barrier, arrays)


def stage(function: Callable[_Arguments, _Tree]) -> Callable[_Arguments, _Tree]:
    """A part of a kernel whose results are `kept`."""

    @wraps(function)
    def staged(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Tree:
        return kept(function(*arguments, **named))

    return staged


def rows_at(table: Numeric, index: Numeric) -> Numeric:
    """``table[index]`` for indices known to be in range, which a CPU then does far faster."""
    index = kept(index.astype(jnp.int32))
    return kept(table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False))


def over_chunks(function: Callable[..., _Tree], chunk: int, count: Numeric, *rows: Any) -> _Tree:
    """``function`` of the first ``count`` rows. They lie along the last axis, as do the results."""
    if chunk == jax.tree.leaves(rows)[0].shape[-1]:
        return function(*rows)
    once = jax.jit(function)  # so that it is traced once

    def part(start: Numeric) -> Any:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, chunk, -1), rows)

    def step(index: Numeric, results: _Tree) -> _Tree:
        store = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * chunk, axis=-1)
        return jax.tree.map(store, results, kept(once(*kept(part(index * chunk)))))

    size = jax.tree.leaves(rows)[0].shape[-1]
    empty = jax.tree.map(
        lambda x: jnp.zeros((*x.shape[:-1], size), x.dtype), once.eval_shape(*part(0))
    )
    return jax.lax.fori_loop(0, (count + chunk - 1) // chunk, step, empty)


def calls_of(*rows: Array, size: int = ROWS_PER_CALL) -> Iterator[tuple[Any, ...]]:
    """For each call, its count and its part of each array, filled up along the last axis."""
    total = rows[0].shape[-1]
    for start in range(0, max(total, 1), size):
        parts = (filled(each[..., start : start + size], size) for each in rows)
        yield np.int32(min(total - start, size)), *parts


def filled(array: Array, size: int) -> Array:
    """Lengthened along the last axis with copies of its end, which are safe to compute on."""
    count, result = array.shape[-1], aligned((*array.shape[:-1], size), array.dtype)
    result[..., :count], result[..., count:] = array, array[..., -1:] if count else 0
    return result


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An empty array that a CPU's kernel reads in place. Others are copied, by another thread."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.__array_interface__["data"][0] % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def gathered(results: list[_Tree], total: int) -> _Tree:
    """The results of `calls_of` some rows, as host arrays without the filling."""

    def joined(*parts: Numeric) -> Array:
        *whole, last = map(np.asarray, parts)
        return np.concatenate([*whole, last[..., : total - len(whole) * last.shape[-1]]], axis=-1)

    return jax.tree.map(joined, *results)
