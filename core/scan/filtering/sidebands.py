"""A template's second precession harmonic, fitted to one detector's data.

A precessing signal is a sum of chirps whose phases differ by multiples of the precession angle
``alpha(f)`` (Fairhurst et al., arXiv:1908.05707). A template rings on one of them, so the signal is
nearly that template times

    envelope(f) = 1 + c exp(i alpha(f)),    d alpha / d ln f = a (f / 60 Hz)^-g.

The template says little of ``alpha``, so ``a`` and ``g`` come from a grid, and ``c`` from least
squares. The other detectors are then filtered with the modulated template. A third harmonic would
find no more sources, and would let the envelope close in on a glitch or a black-hole merger.
"""

import numpy as np
import torch

from .device import square
from .plan import Plan

_REFERENCE_HZ = 60.0
_RATES = np.arange(5.0, 32.0, 0.5)
"""The values of ``a``, with either sign. The second harmonics of nsbh sources fit at 7 to 25.
Slower ones would let the envelope single out one end of the band, where a glitch may lie."""

_EXPONENTS = (0.6, 1.1)
"""The values of ``g``. The leading terms of ``alpha`` go as ``1 / f`` and ``f^(-2/3)``."""

PRICE = 14.0
"""In squared SNR: twice the logarithm of an Occam factor of about 1,000. That is
some 40 independent phases, 8 for a free amplitude, and odds of 1 to 3 that there is one."""

_LEAST_NEW = 0.7
"""A harmonic must have this share of its power apart from the template's."""

_TINY = 1e-30


class Sidebands:
    def __init__(self, plan: Plan) -> None:
        rates = np.concatenate([-_RATES, _RATES])
        ratios = plan.centres_hz / _REFERENCE_HZ
        angles = np.concatenate([np.outer(rates, ratios**-g / g) for g in _EXPONENTS])
        self._phasors = plan.tensor(np.exp(1j * angles).astype(np.complex64))
        self._conjugates = self._phasors.conj_physical().T

    def fit(
        self, overlaps: torch.Tensor, power: torch.Tensor, variance: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Each template's envelope, of unit mean square, and whether the harmonic pays.

        ``overlaps`` and ``power`` have axes (template, interval). ``variance`` is that of the SNR.
        """
        total = power.sum(1, keepdim=True).clamp_(min=_TINY)
        snrs = overlaps * (total * variance[:, None]).rsqrt_()
        main = snrs.sum(1, keepdim=True)
        # Only the part of a harmonic that is orthogonal to the template adds to the SNR.
        shared = (power / total).to(snrs.dtype) @ self._conjugates
        added, new = snrs @ self._conjugates - main * shared, 1 - square(shared)
        gains = square(added).mul_(new > _LEAST_NEW).div_(new.clamp_(min=_LEAST_NEW))
        gain, best = gains.max(1, keepdim=True)
        harmonic = (
            self._phasors.index_select(0, best[:, 0]) - shared.gather(1, best).conj_physical()
        )
        envelope = main + harmonic * (added.gather(1, best) / new.gather(1, best))
        norm = (square(main) + gain).clamp_(min=_TINY).rsqrt_()
        return envelope * (main.sgn().conj_physical() * norm), gain[:, 0] > PRICE
