"""How far an SNR can be trusted: the chi-squared test, and the drift of the noise level.

With the SNR ``z_i`` in each of n bands, ``chi^2 = sum |z_i|^2 - |z|^2`` has ``k = 2 (n - 1)``
degrees of freedom for a signal that fits (Allen, gr-qc/0405045). The reweighted squared SNR is

    |z|^2 - 2 max(0, chi^2 - k - 1.5 sqrt(2 k) - misfit_allowed |z|^2).

That form is chirpwatch's own, and the numbers in this module were set by hand.
"""

import math

import torch

from .device import square
from .plan import DENSE_MISFIT, Plan
from .segment import DURATION_S, Segment, usable_s

_CHI_SQUARED_SIGMAS = 1.5
"""Scatter of the chi-squared that costs nothing. Most signals in clean noise keep all their SNR."""

_MISFIT_PENALTY = 2.0
"""Squared SNR lost for each unit of chi-squared beyond what is allowed."""

_EMPTY_BAND = 0.2
"""A band with less than this share of its due power, as in a gap, is left out of the test."""

_PRICE_OF_A_BAND = 6.0
"""In squared SNR. It is enough that Gaussian noise gains next to nothing from the choice."""

_DRIFT_SAMPLES = 1200
"""Independent samples behind each estimate of the noise level."""

_DRIFT_BAND_HZ = 235
"""The widest band that is used. It holds most of the SNR, and fits a series at 256 Hz."""

_USUAL_DRIFT = 0.02
"""The width of the prior on the variance's relative change."""

_LOWEST_DRIFT = 0.8
"""So that a quiet spell cannot raise an SNR by much."""

_WHOLE_SECOND = 0.7
"""A second with less usable data than this says nothing of the level."""

_DRIFT_S = 64
_TINY = 1e-30


def band_of(power: torch.Tensor, n_bands: int) -> torch.Tensor:
    """Group intervals, along the last axis, into bands of about equal power."""
    below = power.cumsum(-1)
    share = below.sub(power, alpha=0.5).div_(below[..., -1:].clamp(min=_TINY))
    return share.mul_(n_bands).clamp_(max=n_bands - 1).long()


def members_of(band: torch.Tensor, n_bands: int) -> torch.Tensor:
    """`band_of` as 0 or 1, with shape (templates, bands, intervals)."""
    return (band[:, None] == torch.arange(n_bands, device=band.device)[:, None]).float()


def reweighted_square(
    overlaps: torch.Tensor, powers: torch.Tensor, misfit_allowed: float = DENSE_MISFIT
) -> torch.Tensor:
    """The module's formula, from each band's overlap and squared norm.

    Bands run along the second axis. The penalty is linear in the excess, so a template that fits
    only a part of a chirp gets nothing from it, however loud it is. The worst band may be left
    out, at a price: a glitch or a louder chirp that crosses the track does not hide a signal.
    """
    filled = (powers > powers.mean(1, keepdim=True).mul_(_EMPTY_BAND)).float()
    overlaps, powers = overlaps * filled, powers * filled
    band_squares = square(overlaps).div_(powers.clamp(min=_TINY))
    highest, worst = band_squares.max(1, keepdim=True)

    def both(values: torch.Tensor, left_out: torch.Tensor | float) -> torch.Tensor:
        total = values.sum(1, keepdim=True)
        rest = total - left_out
        return torch.cat([total.expand_as(rest), rest], dim=1)

    n_bands = both(filled, 1.0)
    power = both(powers, powers.expand_as(band_squares).gather(1, worst))
    squares = square(both(overlaps, overlaps.gather(1, worst))).div_(power.clamp_(min=_TINY))
    squares.mul_(n_bands > 0)
    freedom = n_bands.sub_(1).clamp_(min=0).mul_(2)
    allowed = freedom.add(freedom.sqrt(), alpha=_CHI_SQUARED_SIGMAS * math.sqrt(2))
    excess = both(band_squares, highest).sub_(allowed).sub_(squares, alpha=1 + misfit_allowed)
    whole, rest = squares.sub_(excess.clamp_(min=0), alpha=_MISFIT_PENALTY).unbind(1)
    return whole.maximum(rest - _PRICE_OF_A_BAND).clamp_(min=0)


def noise_drift(plan: Plan, segment: Segment) -> torch.Tensor:
    """Each detector's recent variance of the SNR, as a multiple of what its whitening expects.

    After Zackay et al. (arXiv:1908.05644), from the data weighted as the templates weight them.
    """
    start_hz = plan.bands.start_hz
    width_hz = min(math.ceil(plan.cutoff_hz) - start_hz, _DRIFT_BAND_HZ)
    if (start_hz, width_hz) not in segment.drifts:
        segment.drifts[start_hz, width_hz] = _drift(segment, start_hz, width_hz)
    return segment.drifts[start_hz, width_hz]


def _drift(segment: Segment, start_hz: int, width_hz: int) -> torch.Tensor:
    rate_hz = 2 ** math.ceil(math.log2(width_hz))
    band = segment.band(start_hz, width_hz)
    series = torch.view_as_real(torch.fft.ifft(band, n=rate_hz * DURATION_S))
    # The sum of squares in each of the last seconds, newest first.
    squares = series[:, -_DRIFT_S * rate_hz :].square().view(len(band), _DRIFT_S, -1).sum(-1)
    ends_s = torch.arange(0.0, -_DRIFT_S, -1, device=band.device)
    edges = torch.arange(start_hz, start_hz + width_hz + 1, device=band.device) * DURATION_S
    power = torch.stack([each.power(edges) for each in segment.sensitivities])
    total = power.sum(1, keepdim=True)
    share = usable_s(segment.usable_s, ends_s - 1, ends_s) * (total > 0)
    ratios = squares.flip(-1) * (rate_hz / 2) / (total * share)
    bandwidth_hz = total.square() / power.square().sum(1, keepdim=True)
    return _level(ratios, share > _WHOLE_SECOND, bandwidth_hz).float()


def _level(ratios: torch.Tensor, whole: torch.Tensor, bandwidth_hz: torch.Tensor) -> torch.Tensor:
    """From each second's ratio of variances; 1 for a detector with no whole second."""
    recent = whole & (whole.cumsum(1) <= (_DRIFT_SAMPLES / bandwidth_hz).round().clamp(min=8))
    count = recent.sum(1, keepdim=True)
    ordered = ratios.masked_fill_(~recent, math.inf).sort().values
    middle = torch.cat([(count - 1).clamp_(min=0), count], dim=1) >> 1
    # A second that holds a glitch or a loud merger says little about the seconds around it.
    ceiling = ordered.gather(1, middle).mean(1, keepdim=True)
    ceiling *= 1 + 3 * (bandwidth_hz.rsqrt() + bandwidth_hz.reciprocal())
    change = ratios.minimum(ceiling).masked_fill_(~recent, 0).sum(1, keepdim=True) / count - 1
    # A change within the estimate's own error is mostly ignored; a clear one counts in full.
    error_square = (bandwidth_hz * count).reciprocal_()
    plausible_square = change.square().sub_(error_square, alpha=2).clamp_(min=0) + _USUAL_DRIFT**2
    level = 1 + change * plausible_square / (plausible_square + error_square)
    return level.clamp_(min=_LOWEST_DRIFT).masked_fill_(count == 0, 1)[:, 0]
