"""The likelihood's two inner products, for the precessing and tidal waveform.

In Gaussian noise, the log likelihood ratio of a signal h against noise alone is
``<d|h> - <h|h> / 2``, summed over the detectors (Finn, gr-qc/9209010). Both are sums over the
nodes of relative binning.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ...compute.jax_setup import jax, jnp
from ...compute.kernels import calls_of, filled, gathered, kept, kernel, over_chunks, stage
from ...sources.parameters import Binary
from ...strain.detectors import sidereal_angle
from ...units import Array, Numeric
from ...waveform import Waveform, sin_cos
from .projection import TURNED_RAD, pad_detectors, responses_of, sites_of
from .relative_binning import NODES_PER_CHUNK, RelativeBinning

SAMPLES_PER_CHUNK = 512
"""Proposals draw multiples of this."""

_NODE_CHUNKS_PER_CALL = 8


class _Nodes(NamedTuple):
    """Of relative binning, along the last axis."""

    frequencies_hz: Numeric
    reference_phase: Numeric
    data: Numeric
    """Axes (real or imaginary, detector, node)."""
    weights: Numeric
    basis: Numeric
    turning: Numeric


class InnerProducts:
    """One event's data, held on the device. ``basis`` is as for `inner_products`."""

    def __init__(self, data: RelativeBinning, waveform: Waveform, basis: Array | None) -> None:
        self._waveform, self._reference_gps = waveform, data.reference.merger_time_gps
        self._network = sites_of(data.detectors), pad_detectors(data.arrival_s)
        padded = pad_detectors(data.data)
        nodes = _Nodes(
            data.frequencies_hz,
            data.reference_phase,
            np.array([padded.real, padded.imag]),
            pad_detectors(data.weights),
            None if basis is None else basis.T,
            data.turning,
        )
        size, total = NODES_PER_CHUNK * _NODE_CHUNKS_PER_CALL, len(data.frequencies_hz)
        self._parts = jax.device_put(
            [
                (
                    np.int32(min(total - start, size) // NODES_PER_CHUNK),
                    jax.tree.map(lambda x, at=start: filled(x[..., at : at + size], size), nodes),
                )
                for start in range(0, total, size)
            ]
        )

    def by_call(self, samples: dict[str, Array]) -> Iterator[Numeric]:
        """For each of the `calls_of` the samples: the overlap's two parts and the norm.

        They stay on the device, with axes (3, padded detector, function if any, sample).
        """
        longitude = samples["ra"] - sidereal_angle(self._reference_gps)
        merger_s = samples["geocent_time"] - self._reference_gps
        columns = np.array([samples[name] for name in Binary._fields], float)
        views = np.array([longitude, samples["dec"], samples["psi"], merger_s])
        for call in calls_of(columns, views):
            yield reduce(
                add, (_products(self._waveform, self._network, *x, *call) for x in self._parts)
            )


def inner_products(
    data: RelativeBinning, samples: dict[str, Array], waveform: Waveform, basis: Array | None = None
) -> tuple[Array, Array]:
    """Complex ``<d|h>`` and real ``<h|h>`` at 1 Mpc, with axes (detector, sample).

    The log likelihood ratio at distance D is ``sum(Re<d|h> / D - <h|h> / (2 D^2))``. With a
    ``basis``, of axes (node, function), there is a last axis: the terms are weighted by each.
    """
    parts = list(InnerProducts(data, waveform, basis).by_call(samples))
    sums = gathered(parts, len(samples["ra"]))[:, : len(data.detectors)]
    real, imaginary, norms = np.moveaxis(sums, -1, 2)
    return real + 1j * imaginary, norms


@kernel(cpu_chunk=256)
def _products(
    chunk: int,
    waveform: Waveform,
    network: Numeric,
    n_node_chunks: Numeric,
    nodes: _Nodes,
    count: Numeric,
    columns: Numeric,
    views: Numeric,
) -> Numeric:
    def in_chunk(columns: Numeric, views: Numeric) -> Numeric:
        seen = _seen(network, views, nodes.turning is not None)

        def add_nodes(index: Numeric, total: Numeric) -> Numeric:
            span = index * NODES_PER_CHUNK, NODES_PER_CHUNK, -1
            some = kept(jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, *span), nodes))
            phase, *both = waveform.modes(Binary(*columns), some.frequencies_hz)
            plus, cross = (kept((x.real, x.imag)) for x in both)
            return total + _sums(kept(phase), plus, cross, seen, some)

        shape = 3, len(nodes.weights), columns.shape[1]
        if nodes.basis is None:
            return jax.lax.fori_loop(0, n_node_chunks, add_nodes, jnp.zeros(shape))
        empty = jnp.zeros((*shape, len(nodes.basis)), jnp.float32)
        return jax.lax.fori_loop(0, n_node_chunks, add_nodes, empty).swapaxes(2, 3)

    return over_chunks(in_chunk, chunk, count, columns, views)


@stage
def _seen(network: Numeric, views: Numeric, turning: bool) -> tuple[Numeric, Numeric, Numeric]:
    """F_plus, F_cross and the lag after each detector's peak: (detector, sample, angle)."""
    (sites, arrival_s), (longitude, latitude, psi, merger_s) = network, views
    angles = longitude[:, None] - (TURNED_RAD if turning else TURNED_RAD[:1]), latitude[:, None]
    plus, cross, delays_s = responses_of(sites, *((jnp.sin(x), jnp.cos(x)) for x in angles))
    sine, cosine = kept((jnp.sin(2 * psi)[:, None], jnp.cos(2 * psi)[:, None]))
    return (
        (plus * cosine + cross * sine).astype(jnp.float32),
        (cross * cosine - plus * sine).astype(jnp.float32),
        delays_s + (merger_s - arrival_s[:, None])[..., None],
    )


def _sums(phase: Numeric, plus: Numeric, cross: Numeric, seen: Numeric, nodes: _Nodes) -> Numeric:
    """As `recorded`, but on real and imaginary parts: XLA vectorises those on a CPU."""
    if nodes.turning is not None:
        seen = kept([x @ nodes.turning.astype(x.dtype) for x in seen])
    f_plus, f_cross, lags_s = seen
    real, imaginary = (f_plus * plus[part] + f_cross * cross[part] for part in (0, 1))
    turns = (phase - nodes.reference_phase) * (0.5 / np.pi) + lags_s * nodes.frequencies_hz
    sine, cosine = sin_cos(kept((2 * np.pi * (turns - jnp.floor(turns + 0.5))).astype(jnp.float32)))
    # The signal's conjugate, then its product with the data.
    a, b = real * cosine + imaginary * sine, real * sine - imaginary * cosine
    c, d = nodes.data[:, :, None]
    terms = kept([a * c - b * d, a * d + b * c, (real**2 + imaginary**2) * nodes.weights[:, None]])
    return jnp.stack([x.sum(axis=-1) if nodes.basis is None else x @ nodes.basis.T for x in terms])
