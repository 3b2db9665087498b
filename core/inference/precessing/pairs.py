"""The likelihood of every binary in a block, seen from every view in another.

A detector's signal is a sum over the harmonics, ``h_d = sum_k c_dk(view) H_k(binary)``, so

    <d|h> = sum_kf conj(H_k(f)) * sum_d conj(c_dk) data_d(f) exp(2 pi i f lag_d)
    <h|h> = sum_dkl c_dk conj(c_dl) * sum_f weights_d(f) H_k(f) conj(H_l(f))

are both matrix products of a factor for the binary and one for the view (as in Mushkin et al.,
arXiv:2507.16022). A pair costs about a hundredth of a waveform. Distance and phase are
marginalised approximately: this likelihood only steers the proposal.
"""

from math import comb

import numpy as np

from ...compute.jax_setup import jax, jnp
from ...compute.kernels import calls_of, filled, gathered, kept, kernel, over_chunks, stage
from ...sources.parameters import Binary
from ...units import Array, Numeric
from ...waveform import Waveform, sin_cos, unit_phasor
from ..likelihood.projection import pad_detectors
from ..likelihood.relative_binning import NODES_PER_CHUNK, RelativeBinning
from .binaries import Placed
from .views import Views

BLOCK = 256
"""Binaries, and views, that meet each other."""

_ROOM_FOR_NODES = 16 * NODES_PER_CHUNK
"""They are filled up to a multiple of it, so that one compilation serves every usual band."""
_LEAST_POWER = 22.0
"""Below this SNR^2 the marginal over distance has no peak, and its approximation fails."""


class PairLikelihood:
    def __init__(
        self,
        data: RelativeBinning,
        waveform: Waveform,
        n_harmonics: int,
        distance_range_mpc: tuple[float, float],
        tempering: float,
    ) -> None:
        self._waveform, self._n_harmonics = waveform, n_harmonics
        self._limits = np.array([*distance_range_mpc, tempering], np.float32)
        nodes = (
            data.frequencies_hz,
            data.reference_phase,
            pad_detectors(data.data),
            pad_detectors(data.weights),
        )
        room = -(-(count := len(data.frequencies_hz)) // _ROOM_FOR_NODES) * _ROOM_FOR_NODES
        self._nodes = jax.device_put(
            (np.int32(count // NODES_PER_CHUNK), [filled(each, room) for each in nodes])
        )

    def __call__(self, placed: Placed, views: Views) -> Array:
        """The tempered log likelihood up to a constant, with axes (block, binary, view)."""
        columns = np.stack([*placed.binary, placed.time_shift_s, placed.mean_alpha])
        factors = pad_detectors(self._factors(views)).astype(np.complex64)
        lags_s = pad_detectors(views.lags_s).astype(np.float32)
        scores = [
            _scores(self._waveform, self._limits, *self._nodes, *call)
            for call in calls_of(columns, factors, lags_s)
        ]
        by_view = gathered(scores, len(views.ra)).reshape(BLOCK, -1, BLOCK)
        return np.ascontiguousarray(by_view.transpose(1, 2, 0))

    def _factors(self, views: Views) -> Array:
        """``c``, with axes (detector, harmonic, view). See `Harmonics`."""
        k = np.arange(self._n_harmonics)[:, None]
        cosine, sine = np.cos(views.theta_jn / 2), np.sin(views.theta_jn / 2)
        common = np.array([[comb(4, each)] for each in range(self._n_harmonics)])
        common = common * (1j * np.exp(-1j * views.cone_angle)) ** k
        right, left = cosine ** (4 - k) * sine**k, sine ** (4 - k) * (-cosine) ** k
        return common * (right * views.patterns[:, None].conj() + left * views.patterns[:, None])


@kernel(cpu_chunk=BLOCK)
def _scores(
    chunk: int,
    waveform: Waveform,
    limits: Numeric,
    n_node_chunks: Numeric,
    nodes: list[Numeric],
    count: Numeric,
    *rows: Numeric,
) -> Numeric:
    """With axes (view in its block, binary)."""

    def in_block(columns: Numeric, factors: Numeric, lags_s: Numeric) -> Numeric:
        n_detectors, n_harmonics, _ = factors.shape
        first, second = np.triu_indices(n_harmonics)

        def add_nodes(index: Numeric, sums: tuple[Numeric, Numeric]) -> tuple[Numeric, Numeric]:
            span = index * NODES_PER_CHUNK, NODES_PER_CHUNK, -1
            frequencies_hz, reference_phase, data, weights = kept(
                [jax.lax.dynamic_slice_in_dim(each, *span) for each in nodes]
            )
            lowest, ratio = _slow_parts(waveform, columns, frequencies_hz, reference_phase)
            by_binary, gram = _harmonics(n_harmonics, lowest, ratio, weights)
            by_view = _filters(factors, _delayed(lags_s, frequencies_hz, data))
            return sums[0] + by_binary @ by_view, sums[1] + gram

        shapes = (BLOCK, 2 * BLOCK), (2, len(first), BLOCK, n_detectors)
        empty = tuple(jnp.zeros(shape, jnp.float32) for shape in shapes)
        overlaps, gram = jax.lax.fori_loop(0, n_node_chunks, add_nodes, empty)
        twice = np.where(first == second, 1, 2).astype(np.float32)[:, None]
        upper = factors[:, first] * factors[:, second].conj() * twice
        return _marginal(overlaps, gram, kept(jnp.stack([upper.real, -upper.imag])), limits).T

    def in_blocks(*rows: Numeric) -> Numeric:
        blocks = (each.reshape(*each.shape[:-1], -1, BLOCK) for each in rows)
        return jax.vmap(in_block, -2, 1)(*blocks).reshape(BLOCK, -1)

    return over_chunks(in_block if chunk == BLOCK else in_blocks, chunk, count, *rows)


@stage
def _slow_parts(
    waveform: Waveform, columns: Numeric, frequencies_hz: Numeric, reference_phase: Numeric
) -> tuple[Numeric, ...]:
    """Harmonic 0 against the reference, and the ratio of each to the one before: (binary, F)."""
    *binary, time_shift_s, mean_alpha = columns
    phase, amplitude, tangent, alpha = waveform.harmonics(Binary(*binary), frequencies_hz)
    phase += 2 * np.pi * time_shift_s[:, None] * frequencies_hz - reference_phase
    return amplitude * unit_phasor(-phase), tangent * unit_phasor(mean_alpha[:, None] - alpha)


@stage
def _harmonics(
    count: int, lowest: Numeric, ratio: Numeric, weights: Numeric
) -> tuple[Numeric, Numeric]:
    """``H`` as (binary, part, harmonic, F), and the sums of its products for each detector."""
    parts = [(lowest.real, lowest.imag)]
    for _ in range(count - 1):
        a, b = parts[-1]
        parts.append((a * ratio.real - b * ratio.imag, a * ratio.imag + b * ratio.real))
    pairs = [(parts[k], parts[m]) for k, m in zip(*np.triu_indices(count), strict=True)]
    gram = [
        [(a * c + b * d) @ weights.T for (a, b), (c, d) in pairs],
        [(b * c - a * d) @ weights.T for (a, b), (c, d) in pairs],
    ]
    flat = jnp.concatenate([part[side] for side in (0, 1) for part in parts], axis=1)
    return flat, jnp.array(gram)


@stage
def _delayed(lags_s: Numeric, frequencies_hz: Numeric, data: Numeric) -> tuple[Numeric, Numeric]:
    """The data as each view would delay them: real and imaginary parts, (detector, F, view)."""
    sine, cosine = sin_cos(
        2 * np.pi * frequencies_hz.astype(jnp.float32)[:, None] * lags_s[:, None]
    )
    real, imaginary = data.real[..., None], data.imag[..., None]
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


@stage
def _filters(factors: Numeric, delayed: tuple[Numeric, Numeric]) -> Numeric:
    """As one real matrix, since XLA's complex products are several times slower on a CPU."""
    terms = list(zip(factors.real[:, :, None], factors.imag[:, :, None], *delayed, strict=True))
    shape = -1, factors.shape[-1]
    real = jnp.reshape(sum(a * c + b * d for a, b, c, d in terms), shape)
    imaginary = jnp.reshape(sum(a * d - b * c for a, b, c, d in terms), shape)
    return jnp.block([[real, imaginary], [imaginary, -real]])


def _marginal(overlaps: Numeric, gram: Numeric, by_view: Numeric, limits: Numeric) -> Numeric:
    near_mpc, far_mpc, tempering = limits
    real, imaginary = jnp.split(overlaps, 2, axis=1)
    norm = jnp.maximum(jnp.einsum("spbd,sdpv->bv", gram, by_view), 1e-3)
    power = (real**2 + imaginary**2) / norm
    snr, sigma_mpc = jnp.sqrt(power), jnp.sqrt(norm)
    room = jnp.minimum(jnp.minimum(snr - sigma_mpc / far_mpc, sigma_mpc / near_mpc - snr), 0)
    volume = 1.5 * jnp.log(norm) - 2.5 * jnp.log(jnp.maximum(power, _LEAST_POWER))
    return tempering * (power - room**2) / 2 + volume
