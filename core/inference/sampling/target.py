"""The target of importance sampling: the exact likelihood, and the priors that depend on distance.

Distance and phase are drawn here, from their distribution given the rest, which costs the
efficiency next to nothing and so stands in for marginalising over them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...compute.jax_setup import jax, jnp
from ...compute.kernels import calls_of, gathered, kept, kernel, over_chunks
from ...sources.cosmology import log_comoving_weight, redshift
from ...sources.parameters import PARAMETER_NAMES, component_masses
from ...strain.calibration import node_names
from ...units import Array, Numeric
from ...waveform import waveform_named
from ..extrinsic.amplitude import draw_distance, draw_phase
from ..likelihood.calibration import CalibrationModel, basis_for, calibration_model, times_gain
from ..likelihood.inner_products import InnerProducts
from ..likelihood.relative_binning import uncompressed
from .proposal import Draws, Problem, Proposed
from .weights import one_of_each


class _Marginalised(NamedTuple):
    """The last axis of every field is the sample."""

    distance_mpc: Numeric
    by_distance: Numeric
    """Its ln(prior / proposal)."""
    phase: Numeric
    log_likelihood: Numeric
    """Without calibration error."""
    by_rest: Numeric
    """The log likelihood with it, plus ln(prior / proposal) of the phase and the nodes."""
    snr: Numeric
    nodes: Numeric


class Target:
    """Gives proposed sources their importance weights."""

    def __init__(self, problem: Problem) -> None:
        self._prior, self._comoving = problem.source_class.prior, problem.settings.comoving_volume
        self._tides, self._rng, data = problem.request.tides, problem.rng, problem.binning
        if problem.settings.exact_likelihood:
            data = uncompressed(problem.full, problem.binning.arrival_s)
        self._detectors, self._calibration, basis = data.detectors, None, None
        if envelopes := problem.data.calibration:
            self._calibration = calibration_model(data, envelopes, problem.snr)
            basis = basis_for(data)
        self._products = InnerProducts(data, waveform_named(problem.source_class.waveform), basis)

    def weigh(self, proposed: Proposed) -> Draws:
        """Draw the phase, the distance unless it is given, and the calibration errors."""
        count, samples, log_weights, points, families = proposed
        if not len(log_weights):
            empty = dict.fromkeys((*PARAMETER_NAMES, "log_likelihood"), log_weights)
            return Draws(count, empty, log_weights, points, np.empty((0, len(self._detectors))))
        samples = samples | {"phase": np.zeros(len(log_weights))}
        drawn = self._marginalised(samples)
        samples["luminosity_distance"] = distance_mpc = drawn.distance_mpc
        log_weights = log_weights + drawn.by_distance
        if self._tides is not None:
            # The distance sets the source-frame masses, and they the tides.
            masses = component_masses(samples["chirp_mass"], samples["mass_ratio"])
            masses = np.array(masses) / (1 + redshift(distance_mpc))
            matter = self._tides.equation_of_state
            samples["lambda_1"], samples["lambda_2"] = matter.deformability(masses)
            log_weights = np.where(matter.supports(masses).all(axis=0), log_weights, -np.inf)
            drawn = self._marginalised(samples)
        samples["phase"], samples["log_likelihood"] = drawn.phase, drawn.log_likelihood
        if self._calibration:
            for row, detector in enumerate(self._detectors):
                columns = (column for kind in drawn.nodes[:, row] for column in kind)
                samples.update(zip(node_names(detector), columns, strict=True))
        log_weights = log_weights + drawn.by_rest
        if self._comoving:
            log_weights += log_comoving_weight(distance_mpc) - self._log_mean_comoving_weight
        snr = drawn.snr[: len(self._detectors)].T
        if families is not None:
            rows, log_weights = one_of_each(families, log_weights, self._rng)
            samples = {name: values[rows] for name, values in samples.items()}
            points, snr = points[rows], snr[rows]
        return Draws(count, samples, log_weights, points, snr)

    def _marginalised(self, samples: dict[str, Array]) -> _Marginalised:
        total = len(samples["phase"])
        given_mpc = np.asarray(samples.get("luminosity_distance", np.zeros(total)), float)
        shared = self._calibration, np.array(self._prior.distance_mpc, float)
        calls = calls_of(given_mpc, self._rng.random((4, total)))
        parts = [
            _marginalise(*shared, self._rng.integers(2**32, size=2, dtype=np.uint32), *call, sums)
            for call, sums in zip(calls, self._products.by_call(samples), strict=True)
        ]
        return gathered(parts, total)

    @cached_property
    def _log_mean_comoving_weight(self) -> float:
        near_mpc, far_mpc = self._prior.distance_mpc
        cubes = np.linspace(near_mpc**3, far_mpc**3, 4097)
        return float(np.log(np.mean(np.exp(log_comoving_weight(np.cbrt(cubes))))))


@kernel(cpu_chunk=512)
def _marginalise(
    chunk: int,
    calibration: CalibrationModel | None,
    range_mpc: Numeric,
    seed: Numeric,
    count: Numeric,
    *rows: Numeric,
) -> _Marginalised:
    def in_chunk(
        given_mpc: Numeric, uniforms: Numeric, products: Numeric, normal: Numeric = None
    ) -> _Marginalised:
        """A given distance of zero is to be drawn."""
        if calibration is None:
            perfect = products
            for_distance = for_phase = kept(products.sum(axis=1))
        else:
            perfect = calibration.perfect(products)
            for_distance, for_phase = calibration.marginalised(products)
        sigma_mpc = jnp.sqrt(for_distance[2])
        snr = jnp.sqrt(for_distance[0] ** 2 + for_distance[1] ** 2) / sigma_mpc
        drawn_mpc, by_distance = draw_distance(snr, sigma_mpc, range_mpc, uniforms[:2])
        distance_mpc = jnp.where(given_mpc == 0, drawn_mpc, given_mpc)
        overlap = for_phase[0] / distance_mpc, for_phase[1] / distance_mpc
        phase, by_phase = draw_phase(*overlap, uniforms[2:])
        gain = kept((jnp.cos(2 * phase) / distance_mpc, jnp.sin(2 * phase) / distance_mpc))
        real, imaginary, norms = kept(times_gain(perfect, *gain))
        nodes, log_likelihood = None, jnp.sum(real - norms / 2, axis=0)
        with_errors = log_likelihood
        if calibration is not None:
            nodes, with_errors = calibration.draw(products, *gain, normal)
        return _Marginalised(
            distance_mpc,
            jnp.where(given_mpc == 0, by_distance, 0),
            phase,
            log_likelihood,
            by_phase + with_errors,
            jax.lax.complex(real / jnp.sqrt(norms), imaginary / jnp.sqrt(norms)),
            nodes,
        )

    if calibration is not None:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        rows += (jax.random.normal(key, (*calibration.mean.shape, len(rows[0])), jnp.float32),)
    return over_chunks(in_chunk, chunk, count, *rows)
