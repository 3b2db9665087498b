"""Draw all 17 parameters of one event and weigh them with the full likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ..cosmology import log_comoving_weight, redshift
from ..jax_setup import jax
from ..parameters import Intrinsic, component_masses
from ..priors import Prior, intrinsic_of
from ..units import Array
from .extrinsic.amplitude import draw_distance, draw_phase
from .extrinsic.proposal import DirectionProposal
from .extrinsic.series import SeriesMaker
from .extrinsic.sky import point_map
from .heterodyne import Heterodyned
from .intrinsic.chirp import Realised, log_prior, realise
from .intrinsic.proposals import Proposal
from .likelihood import SAMPLES_PER_CHUNK, inner_products
from .multiband import multiband, uncompressed
from .reference import Reference
from .result import InferenceSettings, Request, SkyMap
from .weights import normalised

_TIDAL_HZ = 200.0


@dataclass(frozen=True, eq=False)
class IntrinsicDraws:
    points: Array
    realised: Realised
    log_prior_over_proposal: Array

    @property
    def rough_log_weights(self) -> Array:
        """By the fast, non-precessing likelihood."""
        return self.log_prior_over_proposal + self.realised.log_likelihood


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighed draws. Those outside the prior are counted, but not kept."""

    count: int
    samples: dict[str, Array]
    """The 17 parameters and ``log_likelihood``."""
    log_weights: Array
    points: Array
    time_shift_s: Array
    snr: Array
    """Complex, with axes (sample, detector)."""

    @staticmethod
    def joined(parts: Sequence["Draws"]) -> "Draws":
        names = parts[0].samples
        arrays = ("log_weights", "points", "time_shift_s", "snr")
        return Draws(
            sum(part.count for part in parts),
            {name: np.concatenate([part.samples[name] for part in parts]) for name in names},
            *(np.concatenate([getattr(part, name) for part in parts]) for name in arrays),
        )


class EventSampler:
    def __init__(
        self,
        full: Heterodyned,
        reference: Reference,
        prior: Prior,
        settings: InferenceSettings,
        request: Request,
        rng: np.random.Generator,
    ) -> None:
        self._event, self._prior, self._settings = reference.event, prior, settings
        self._known_sky, self._tides, self._rng = request.sky, request.tides, rng
        arrival_s = np.array([reference.arrival_s.get(name, 0.0) for name in full.detectors])
        basis = self._event.basis
        compressed = multiband(full, arrival_s, float(basis.snr))
        self.data = uncompressed(full, arrival_s) if settings.exact_likelihood else compressed
        timing_error_s = 1 / float(2 * np.pi * basis.bandwidth_hz * basis.snr)
        self._series_maker = SeriesMaker(compressed, timing_error_s)

    def draw_intrinsic(self, proposal: Proposal, count: int) -> IntrinsicDraws:
        """``count`` is a multiple of ``SAMPLES_PER_CHUNK``."""
        points, log_proposal = proposal.draw(count, self._rng)
        chirp, basis = jax.device_put((self._event.chirp, self._event.basis))
        chunks = np.split(points, count // SAMPLES_PER_CHUNK)
        parts = [realise(chirp, basis, chunk, self._rough_tides(chunk)) for chunk in chunks]
        realised = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return IntrinsicDraws(points, realised, log_prior(self._prior, realised) - log_proposal)

    def aim(self, chirps: Intrinsic, time_shift_s: Array, log_weights: Array) -> None:
        """Compute the extrinsic proposal from weighted chirps. Needed before `weigh`."""
        tidal = self.data.frequencies_hz[-1] > _TIDAL_HZ and len(self.data.detectors) > 1
        self._direction = DirectionProposal(
            self._series_maker,
            (chirps, time_shift_s, log_weights),
            tidal,
            self._prior.distance_mpc,
            self._known_sky,
            self._rng,
        )

    def weigh(self, draws: IntrinsicDraws) -> Draws:
        inside = draws.log_prior_over_proposal > -np.inf
        realised = jax.tree.map(lambda leaf: leaf[inside], draws.realised)
        samples = self._with_precession(realised.intrinsic)
        direction, log_weights = self._direction.draw(realised.intrinsic, realised.time_shift_s)
        samples |= direction
        log_weights += draws.log_prior_over_proposal[inside]

        overlaps, norms = inner_products(self.data, samples)
        sigma_mpc = np.sqrt(norms.sum(axis=0))
        distance_mpc, by_distance = draw_distance(
            np.abs(overlaps.sum(axis=0)) / sigma_mpc, sigma_mpc, self._prior.distance_mpc, self._rng
        )
        if self._tides is not None:
            # The distance sets the source-frame masses, and they the tides.
            masses = component_masses(samples["chirp_mass"], samples["mass_ratio"])
            masses = np.array(masses) / (1 + redshift(distance_mpc))
            matter = self._tides.equation_of_state
            samples["lambda_1"], samples["lambda_2"] = matter.deformability(masses)
            log_weights[~matter.supports(masses).all(axis=0)] = -np.inf
            overlaps, norms = inner_products(self.data, samples)
        overlap, sigma_mpc = overlaps.sum(axis=0), np.sqrt(norms.sum(axis=0))
        samples["phase"], by_phase, turn = draw_phase(overlap / distance_mpc, self._rng)
        samples["luminosity_distance"] = distance_mpc
        samples["log_likelihood"] = (
            np.real(overlap * turn) / distance_mpc - (sigma_mpc / distance_mpc) ** 2 / 2
        )
        log_weights += by_distance + by_phase + samples["log_likelihood"]
        if self._settings.comoving_volume:
            log_weights += log_comoving_weight(distance_mpc) - self._log_mean_comoving_weight
        snr = (overlaps * turn / np.sqrt(norms)).T
        points = draws.points[inside]
        return Draws(len(inside), samples, log_weights, points, realised.time_shift_s, snr)

    def sky_map(self, draws: Draws) -> SkyMap:
        weights = normalised(draws.log_weights)
        if self._known_sky is not None:
            return point_map(self._known_sky, draws.samples["luminosity_distance"], weights)
        return self._direction.sky_map(
            intrinsic_of(draws.samples), draws.time_shift_s, weights, self._settings.comoving_volume
        )

    def _rough_tides(self, points: Array) -> Array | None:
        if self._tides is None:
            return None
        reference, (low, high, *_) = self._event.chirp.reference, self._event.chirp.ranges
        masses = component_masses(reference.chirp_mass, low + (high - low) * ndtr(points[:, 1]))
        source_masses = np.array(masses) / (1 + self._tides.typical_redshift)
        return self._tides.equation_of_state.deformability(source_masses)

    def _with_precession(self, chirps: Intrinsic) -> dict[str, Array]:
        """Add in-plane spins from the prior, in which p(a | chi_z) goes as 1 / a."""
        count = len(chirps.chirp_mass)
        names = ("chirp_mass", "mass_ratio", "lambda_1", "lambda_2")
        samples = {name: getattr(chirps, name) for name in names}
        for body, aligned in (("1", chirps.chi_1), ("2", chirps.chi_2)):
            cos_tilt = np.abs(aligned / self._prior.max_spin) ** self._rng.random(count)
            samples["a_" + body] = np.abs(aligned) / cos_tilt
            samples["tilt_" + body] = np.arccos(np.sign(aligned) * np.minimum(cos_tilt, 1))
        samples["phi_12"], samples["phi_jl"] = self._rng.uniform(0, 2 * np.pi, (2, count))
        samples["phase"] = np.zeros(count)
        return samples

    @cached_property
    def _log_mean_comoving_weight(self) -> float:
        near_mpc, far_mpc = self._prior.distance_mpc
        cubes = np.linspace(near_mpc**3, far_mpc**3, 4097)
        return float(np.log(np.mean(np.exp(log_comoving_weight(np.cbrt(cubes))))))
