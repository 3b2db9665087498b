"""Where a posterior falls short: too few samples, or pressed against a limit of the prior."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...sources.parameters import component_masses
from ...sources.priors import Prior
from ...units import Array
from ..result import PENDING_CAVEAT
from ..sampling.importance import WEAK_SNR, is_weak
from ..sampling.proposal import Draws
from ..sampling.weights import normalised, weighted_quantiles
from ..summary import ClassMixture

_EDGE_WIDTH, _EDGE_SHARE = 0.05, 0.02
"""Of chirp mass and distance: so much of the 90% interval from a limit may hold so much."""
_CROWDING = 3.0
"""Of the rest, which data often leave free: the last tenth of the range may hold so many times the
prior's share, and in any case a third."""
_LIKELY = 0.3
"""A less probable class may press on its limits: it only points to a more probable one."""


def shortfalls(mixture: ClassMixture, hurried: bool) -> Iterator[str]:
    classes, pending = mixture.classes, mixture.pending
    likely = [sampler for sampler, _ in mixture.at_least(_LIKELY)]
    problem, effective = likely[0].problem, mixture.effective_sample_size
    for sampler in likely:
        yield from sampler.notes
    if effective < (wanted := problem.settings.effective_samples):
        why = f", to answer sooner: {PENDING_CAVEAT}" * hurried
        yield f"only {effective:.0f} of the {wanted} effective samples asked for{why}"
    if all(is_weak(sampler.draws) for sampler in likely):
        yield f"SNR under {WEAK_SNR}: the result describes this peak alone, and noise makes others"
    if pending:
        names = " and ".join(each.name for each in pending)
        yield f"only {problem.source_class.name} is sampled: in {names}, {PENDING_CAVEAT}"
    for sampler in likely:
        own = sampler.problem.source_class
        rest = [each.prior for each in classes if each != own and each not in pending]
        where = f" in the class {own.name}" * (len(classes) > 1)
        for name, limit in _pressed_limits(sampler.draws, own.prior, rest):
            yield f"{name} presses against the prior's limit of {limit:g}{where}"


def _pressed_limits(
    draws: Draws, prior: Prior, others: Sequence[Prior]
) -> Iterator[tuple[str, float]]:
    """Those that nature does not have, and beyond which no other class carries on."""
    samples, weights = draws.samples, normalised(draws.log_weights)
    for name, limits in (
        ("chirp_mass", prior.chirp_mass),
        ("luminosity_distance", prior.distance_mpc),
    ):
        low, high = weighted_quantiles(samples[name], weights, (0.05, 0.95))
        for limit in limits:
            near = np.abs(samples[name] - limit) < _EDGE_WIDTH * (high - low)
            covered = name == "chirp_mass" and any(_inside(limit, x.chirp_mass) for x in others)
            if weights @ near > _EDGE_SHARE and not covered:
                yield name, limit
    ours, free = (
        _columns(samples),
        _columns(_prior_near(prior, float(weights @ samples["chirp_mass"]))),
    )
    for name, limit, covered in _soft_limits(prior, others):
        low, high = np.quantile(free[name], (0, 1))
        reach = (high - low) / 10
        expected = np.mean(np.abs(free[name] - limit) < reach)
        seen = weights @ (np.abs(ours[name] - limit) < reach)
        if expected > 0 and seen > max(_CROWDING * expected, 1 / 3) and not covered:
            yield name, limit


def _soft_limits(prior: Prior, others: Sequence[Prior]) -> Iterator[tuple[str, float, bool]]:
    for name in ("mass_1", "mass_2"):
        for limit in getattr(prior, name):
            yield name, limit, any(_inside(limit, getattr(each, name)) for each in others)
    for place, limit in enumerate(prior.max_spins):
        yield f"a_{place + 1}", limit, any(each.max_spins[place] > limit for each in others)
    for name in ("lambda_1", "lambda_2"):
        if limit := getattr(prior, f"max_{name}"):
            yield name, limit, False


def _prior_near(prior: Prior, chirp_mass: float) -> dict[str, Array]:
    """Draws with this chirp mass, near enough to the prior's in their mass ratio."""
    rng = np.random.default_rng(0)
    low, high = np.sort(prior.mass_ratio_bounds(chirp_mass))
    masses = {"chirp_mass": np.full(512, chirp_mass), "mass_ratio": np.linspace(low, high, 512)}
    return prior.sample(512, rng) | masses


def _columns(samples: dict[str, Array]) -> dict[str, Array]:
    mass_1, mass_2 = component_masses(samples["chirp_mass"], samples["mass_ratio"])
    return samples | {"mass_1": mass_1, "mass_2": mass_2}


def _inside(value: float, limits: tuple[float, float]) -> bool:
    return limits[0] < value < limits[1]
