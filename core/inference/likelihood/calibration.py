"""Marginalising over calibration error, at little cost to the efficiency.

Nodes drawn from their prior would ruin it at high SNR. But a small gain error changes the signal
linearly, so given the other parameters the nodes are nearly Gaussian. In the eigenbasis of their
Fisher matrix, scaled to a unit prior, mode j of a detector with SNR rho has

    mean = y_j / (1 + rho^2 lambda_j)        variance = 1 / (1 + rho^2 lambda_j)

where y_j is the residual's overlap with that mode. The nodes are drawn from this, and weighed with
the exact gain. For that, the inner products are kept apart at ``N_POINTS`` frequencies, between
which the gain is a spline. An envelope's mean gain is already in the data's filter.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...compute.jax_setup import jnp
from ...compute.kernels import kept, stage
from ...strain.calibration import N_NODES, NODES_HZ, Envelope, gain_of, spline_basis
from ...units import Array, Numeric
from .heterodyne import amplitude_at
from .projection import pad_detectors
from .relative_binning import RelativeBinning

N_POINTS = 2 * N_NODES - 1
"""The nodes and their midpoints, so that a spline through them holds the nodes' spline exactly."""
_AT_POINTS = spline_basis(np.geomspace(NODES_HZ[0], NODES_HZ[-1], N_POINTS))


def gain_variance(envelope: Envelope, frequencies_hz: Array, weights: Array) -> Array:
    """Of the sum over frequency of ``weights`` times the error: (amplitude or phase, ...)."""
    return envelope.sigma**2 @ (weights @ spline_basis(frequencies_hz)).T ** 2


def gain_weights(
    data: RelativeBinning, envelopes: Mapping[str, Envelope] | None, snr: Array
) -> Array:
    """The share left of each detector's information on its complex amplitude, and on its timing.

    An error of variance s^2 adds ``s^2 SNR^2`` to the unit variance that noise gives either. The
    result has axes (amplitude or timing, detector).
    """
    if not envelopes:
        return np.ones((2, len(snr)))
    frequencies_hz, variances = data.frequencies_hz, []
    for name, power in zip(data.detectors, _power_shares(data), strict=True):
        centred_hz = frequencies_hz - power @ frequencies_hz
        slope = centred_hz / np.sqrt(abs(power @ centred_hz**2))
        both = gain_variance(envelopes[name], frequencies_hz, power * [np.ones_like(slope), slope])
        variances.append([both[:, 0].mean(), both[1, 1]])
    return 1 / (1 + snr**2 * np.transpose(variances))


class CalibrationModel(NamedTuple):
    """For one event, in kernels. Its arrays have axes (amplitude or phase, detector, ...).

    Its methods take `InnerProducts` on the `basis_for` the data: (3, detector, point, sample).
    """

    mean: Numeric
    eigenvalues: Numeric
    to_nodes: Numeric
    """From the modes."""
    filters: Numeric
    """Weights on the points that leave what the nodes cannot absorb."""
    inverse_mean_gain: Numeric
    """At the points. The first axis is that of the real and imaginary parts."""

    @stage
    def marginalised(self, products: Numeric) -> tuple[Numeric, Numeric]:
        """Network sums that, with the nodes marginalised, measure the distance and the phase."""
        by_amplitude, by_phase = jnp.einsum("adp,cdpn->acn", self.filters, products).astype(float)
        return by_amplitude, by_phase

    @stage
    def perfect(self, products: Numeric) -> Numeric:
        """With no error at all, not even the envelope's mean: (3, detector, sample)."""
        gained = times_gain(products, *self.inverse_mean_gain[..., None])
        return kept(gained).sum(axis=2).astype(float)

    @stage
    def draw(
        self, products: Numeric, real: Numeric, imaginary: Numeric, normal: Numeric
    ) -> tuple[Numeric, Numeric]:
        """The nodes, and the log likelihood with them plus their ln(prior / proposal).

        ``real`` and ``imaginary`` are the gain of each sample's own distance and phase. ``normal``
        holds unit normals, with the nodes' axes: (amplitude or phase, detector, node, sample).
        """
        products = kept(times_gain(products, jnp.float32(real), jnp.float32(imaginary)))
        at_points = _AT_POINTS.astype(np.float32)
        residuals = jnp.stack([products[0] - products[2], products[1]])
        seen = (at_points @ self.to_nodes).swapaxes(2, 3) @ residuals
        precision = kept(1 + products[2].sum(axis=1, keepdims=True) * self.eigenvalues[..., None])
        modes = kept(seen / precision + normal / jnp.sqrt(precision))
        by_prior = kept(normal**2 - modes**2 - jnp.log(precision)).sum(axis=(0, 1, 2)) / 2

        nodes = self.to_nodes @ modes + self.mean[..., None]
        amplitude, phase = jnp.broadcast_to(at_points, (*nodes.shape[:2], *at_points.shape)) @ nodes
        size = (1 + amplitude) / (4 + phase**2)
        a, b = size * (4 - phase**2), size * 4 * phase
        c, d = self.inverse_mean_gain[..., None]
        terms = (a * c - b * d) * products[0] + (a * d + b * c) * products[1]
        terms -= (1 + amplitude) ** 2 * (c**2 + d**2) * products[2] / 2
        return nodes, by_prior + kept(terms).sum(axis=1).astype(float).sum(axis=0)


def basis_for(data: RelativeBinning) -> Array:
    return spline_basis(data.frequencies_hz, N_POINTS).astype(np.float32)


def calibration_model(
    data: RelativeBinning, envelopes: Mapping[str, Envelope], snr: Array
) -> CalibrationModel:
    """``snr`` is that of the reference in each detector."""
    mean, sigma = (
        pad_detectors(np.array([getattr(envelopes[x], field) for x in data.detectors])).swapaxes(
            0, 1
        )
        for field in ("mean", "sigma")
    )
    power, basis = pad_detectors(_power_shares(data)), basis_for(data)
    errors = (basis @ _AT_POINTS) * sigma[:, :, None]
    eigenvalues, vectors = np.linalg.eigh((errors.swapaxes(2, 3) * power[:, None]) @ errors)
    eigenvalues, to_nodes = eigenvalues.clip(min=0), vectors * sigma[..., None]
    modes, snr2 = _AT_POINTS @ to_nodes, pad_detectors(snr)[:, None] ** 2
    absorbed = snr2 * ((power @ basis)[:, None] @ modes)[:, :, 0] / (1 + snr2 * eigenvalues)
    filters = 1 - (modes @ absorbed[..., None])[..., 0]
    inverse = 1 / gain_of(*(mean @ _AT_POINTS.T))
    fields = mean, eigenvalues, to_nodes, filters, [inverse.real, inverse.imag]
    return CalibrationModel(*(np.array(field, np.float32) for field in fields))


def times_gain(products: Numeric, real: Numeric, imaginary: Numeric) -> Numeric:
    """The `InnerProducts` of the signal times a complex number."""
    a, b, norms = products
    power = real**2 + imaginary**2
    return jnp.stack([a * real + b * imaginary, b * real - a * imaginary, norms * power])


def _power_shares(data: RelativeBinning) -> Array:
    """Of the reference's SNR^2, with axes (detector, node)."""
    power = data.weights * amplitude_at(data.reference.intrinsic, data.frequencies_hz) ** 2
    return power / power.sum(axis=1, keepdims=True)
