"""A template's further precession harmonics, fitted to one detector's data.

A precessing signal is a sum of chirps whose phases differ by multiples of the precession angle
``alpha(f)`` (Fairhurst et al., arXiv:1908.05707). A template rings on one of them, so the signal is
that template times

    envelope(f) = 1 + sum over k of c_k exp(i alpha_k(f)),    d alpha / d ln f = a (f / 60 Hz)^-g.

The template says little of ``alpha``, so ``a`` and ``g`` come from a grid, one harmonic at a time,
by orthogonal matching pursuit. The other detectors are then filtered with the modulated template.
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

_PRICE = 14.0
"""In squared SNR, for each harmonic: twice the logarithm of an Occam factor of about 1,000. That is
some 40 independent phases, 8 for a free amplitude, and odds of 1 to 3 that there is one."""

_LEAST_NEW = 0.7
"""A harmonic must have this share of its power apart from those chosen before it."""

_TINY = 1e-30


class Sidebands:
    def __init__(self, plan: Plan) -> None:
        self._count, rates = plan.effort.sidebands, np.concatenate([-_RATES, _RATES])
        ratios = plan.centres_hz / _REFERENCE_HZ
        angles = np.concatenate([np.outer(rates, ratios**-g / g) for g in _EXPONENTS])
        self._phasors = plan.tensor(np.exp(1j * angles).astype(np.complex64))
        self._conjugates = self._phasors.conj_physical().T

    def fit(
        self, overlaps: torch.Tensor, power: torch.Tensor, variance: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Each template's envelope, of unit mean square, and the price of its harmonics.

        ``overlaps`` and ``power`` have axes (template, interval). The envelope is 1 where no
        harmonic pays. ``variance`` is that of the SNR.
        """
        total = power.sum(1, keepdim=True).clamp_(min=_TINY)
        weight, rest = power / total, overlaps * (total * variance[:, None]).rsqrt_()
        main = rest.sum(1, keepdim=True)
        # Orthonormal under the weight, and each with its overlaps with the whole grid.
        chosen = [(torch.ones_like(rest), weight.to(rest.dtype) @ self._conjugates)]
        envelope, new = main.expand_as(rest), 1 - square(chosen[0][1])
        fits = rest @ self._conjugates - main * chosen[0][1]
        pays, count = torch.ones_like(total), torch.zeros_like(total)
        for _ in range(self._count):
            gains = square(fits).div_(new.clamp(min=_LEAST_NEW)).mul_(new > _LEAST_NEW)
            gain, best = gains.max(1, keepdim=True)
            count += pays.mul_(gain > _PRICE)
            function = self._phasors.index_select(0, best[:, 0])
            for earlier, its_overlaps in chosen:
                function -= earlier * its_overlaps.gather(1, best).conj_physical()
            scale = new.gather(1, best).clamp_(min=_LEAST_NEW).rsqrt_()
            function *= scale
            amplitude = fits.gather(1, best) * (scale * pays)
            chosen.append((function, (function * weight) @ self._conjugates))
            envelope = envelope + amplitude * function
            fits, new = fits - amplitude * chosen[-1][1], new - square(chosen[-1][1])
        norm = (square(envelope) * weight).sum(1, keepdim=True).clamp_(min=_TINY)
        return envelope * (main.sgn().conj_physical() * norm.rsqrt_()), _PRICE * count[:, 0]
