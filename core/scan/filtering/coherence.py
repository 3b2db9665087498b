"""The ranking statistic: each peak against the other detectors, at zero lag and in time slides.

The evidence is integrated over sky position, orientation, distance and phase, as in the coherent
score of Roulet et al. (arXiv:2404.02435), but for one pair of detectors at a time. Given a peak in
detector A, a source predicts the SNR ``r z_A`` in B at some delay, and B multiplies the evidence by

    mean over sources of (1 + |r|^2)^(3/2) exp((|z_B|^2 - |z_B - r z_A|^2 / (1 + |r|^2)) / 2).

The ranking statistic is the logarithm of those factors, plus ``|z_A|^2 / 2`` and the priors of the
template, of the volume that the data see and of the signal's loudness.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch

from ...strain.detectors import light_travel_time_s
from .device import pieces, square
from .fine import Peaks, parabolic_peak
from .plan import MIN_POWER_SHARE, Plan
from .population import Population, isotropic, sources_between
from .quality import band_of, members_of, reweighted_square
from .segment import Segment

_SLIDES = 24
"""Time slides of each peak. They cost little, since one SNR series holds them all."""

_SLIDE_ROTATION = 7
"""Each detector starts this much further into the slides, so that no two stay in step."""

_GAUSSIAN_UP_TO_SNR = 7.5
_EARLY_GAUSSIAN_UP_TO_SNR = 6.5
"""Above these, one detector's noise is taken to be glitches. Low frequencies have more of them."""

_GLITCH_SLOPE = 4.0
"""Glitches thin out by this many e-folds per unit of reweighted SNR. This and the two knees are
assumptions, checked only by ``chirpwatch validate significance`` and on stretches of real noise."""

_LOUDNESS_POWER, _USUAL_SNR, _FAINTEST_SNR = 5.0, 8.0, 4.0
"""Loud sources are rare and fit in a small volume, so the prior falls as a power of the SNR. This
one is tuned: it leaves the tail of Gaussian noise just steeper than exp(-rank), so that it can
safely be extrapolated. The two SNRs only fix the rank's zero and keep it finite."""

_LOG_DISSENT = -4.0
"""The most that one detector can count against a signal; its data or calibration may be bad."""


class Ranked(NamedTuple):
    """One row a peak."""

    rank: torch.Tensor
    """Shape (peaks, 1 + _SLIDES), zero lag first."""
    snr: torch.Tensor
    """Shape (peaks, detectors), at zero lag; NaN for a detector with no data on the track."""
    support: torch.Tensor
    """What the other detectors add to each rank."""


class _Pairs(NamedTuple):
    """What is fixed for each detector A and other detector B, which are the first two axes."""

    other: torch.Tensor
    lags_s: torch.Tensor
    samples: torch.Tensor
    """Where B's series is read, for each slide and group of sources."""
    reachable: torch.Tensor
    """Which samples around zero lag lie within the light travel time."""
    ratio: torch.Tensor
    log_weight: torch.Tensor
    """These two as `sources_between` gives them."""


class CoherentRanker:
    def __init__(self, plan: Plan, population: Population | None = None) -> None:
        self._plan, self._population = plan, population or isotropic()
        duration_s = plan.effort.series_s
        self._rate_hz = 2 ** math.ceil(math.log2(max(plan.top_hz + 1, 16 * plan.bandwidth_hz)))
        self._true_rate_hz = self._rate_hz / plan.unit_s
        nearest_s, furthest_s = plan.effort.slide_range_s
        self._zero_lag = round((duration_s + furthest_s) / 2 * self._rate_hz)
        self._slides = -np.rint(np.linspace(nearest_s, furthest_s, _SLIDES) * self._rate_hz)
        self._width_hz = math.ceil(plan.top_hz)
        frequencies_hz = np.arange(self._width_hz * duration_s) / duration_s
        self._intervals = plan.tensor(plan.interval_of(frequencies_hz))
        self._log_weight = plan.tensor(plan.bank.log_weight)
        self._pairs: dict[tuple[str, ...], _Pairs] = {}

    def rank(
        self, segment: Segment, data: torch.Tensor, peaks: Peaks, drift: torch.Tensor
    ) -> Ranked:
        plan, count = self._plan, len(peaks.snr)
        snr = peaks.snr.abs()[:, None].repeat(1, len(data))
        evidence = snr.new_zeros((count, 1, 1 + _SLIDES))
        own_power = peaks.power.sum(1) / drift[peaks.detector]
        if len(data) > 1:
            tables = self._pairs_of(segment.detectors)
            pairs = _Pairs._make(t.index_select(0, peaks.detector).flatten(0, 1) for t in tables)
            evidence, others = self._evidence(segment, data, peaks, pairs, drift, own_power)
            evidence = evidence.view(count, -1, 1 + _SLIDES)
            snr.scatter_(1, pairs.other.view(count, -1), others.view(count, -1))
        knee_snr = _GAUSSIAN_UP_TO_SNR if plan.includes_merger else _EARLY_GAUSSIAN_UP_TO_SNR
        support = _with_glitches(evidence, knee_snr).sum(1)

        volume = own_power.div_(plan.norms(segment).whole.sum()).log_()
        own = _with_glitches(peaks.trusted_square / 2, knee_snr).add_(volume, alpha=1.5)
        own = own + self._log_weight.index_select(0, peaks.template)
        own += plan.effort.rank_offset - math.log(2 * math.pi * plan.bandwidth_hz)
        network_square = peaks.trusted_square[:, None].add(evidence.clamp(min=0).sum(1), alpha=2)
        loudness = network_square.clamp_(min=_FAINTEST_SNR**2).div_(_USUAL_SNR**2).log_()
        rank = (own[:, None] + support).sub_(loudness, alpha=_LOUDNESS_POWER / 2)
        return Ranked(rank, snr, support)

    def _evidence(
        self,
        segment: Segment,
        data: torch.Tensor,
        peaks: Peaks,
        pairs: _Pairs,
        drift: torch.Tensor,
        own_power: torch.Tensor,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Log evidence from one other detector for each pair and slide, and its zero-lag SNR."""
        plan, n_bands = self._plan, self._plan.effort.chi_squared_bands
        peak = torch.arange(len(pairs.other), device=data.device) // (len(data) - 1)
        coefficients = plan.coefficients.index_select(0, peaks.template)
        times_s = peaks.time_s[peak, None] + pairs.lags_s
        power = plan.power(segment, pairs.other, coefficients[peak], peaks.cell[peak], times_s)
        collapsed = self._collapse(data, peaks, coefficients, pairs.other)
        if peaks.envelope is not None:
            envelope = peaks.envelope[peak]
            power *= square(envelope)[:, None]
            collapsed *= envelope.conj_physical().index_select(1, self._intervals)
        total = power.sum(-1)
        present = total > MIN_POWER_SHARE * plan.norms(segment).whole[pairs.other, None]
        present = present & present[:, :1]
        band, variance = band_of(power[:, 0], n_bands), drift[pairs.other]
        overlaps, nearby = self._band_overlaps(collapsed, band, pairs)

        powers = members_of(band, n_bands).bmm(power.mT).mul_(variance[:, None, None])
        trusted = reweighted_square(overlaps, powers[..., None], plan.effort.misfit_allowed)
        gain = (total[:, 0] / variance / own_power[peak]).sqrt_()
        evidence = _integrate(
            _with_modulus(peaks.snr, peaks.trusted_square)[peak],
            _with_modulus(overlaps.sum(1), trusted),
            gain[:, None, None] * pairs.ratio,
            pairs.log_weight,
        )
        evidence = evidence.logaddexp(evidence.new_full((), _LOG_DISSENT))
        snr = (parabolic_peak(square(nearby), pairs.reachable)[0] / total[:, 0]).sqrt_()
        return evidence.masked_fill_(~present, 0), snr.masked_fill_(~present[:, 0], math.nan)

    def _collapse(
        self, data: torch.Tensor, peaks: Peaks, coefficients: torch.Tensor, other: torch.Tensor
    ) -> torch.Tensor:
        """The terms of each pair's SNR series. Shape (pairs, frequencies)."""
        plan, duration_s = self._plan, self._plan.effort.series_s
        origin_s = peaks.time_s - self._zero_lag / self._rate_hz
        dechirpers = plan.dechirpers(coefficients, peaks.cell, origin_s)[:, None]
        others = data.index_select(0, other).view(len(dechirpers), len(data) - 1, -1)
        collapsed = plan.bands.collapse(dechirpers, others, duration_s, 0, self._width_hz)
        return collapsed.flatten(0, 1).mul_(1 / duration_s)

    def _band_overlaps(
        self, collapsed: torch.Tensor, band: torch.Tensor, pairs: _Pairs
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """By (pair, chi-squared band, slide, group); and the whole series around zero lag."""
        effort, reach = self._plan.effort, pairs.reachable.shape[1] // 2
        shape = effort.chi_squared_bands, self._rate_hz * effort.series_s
        band = band.index_select(1, self._intervals)[:, None]
        wanted = pairs.samples.flatten(1)[:, None].expand(-1, shape[0], -1)
        overlaps, nearby = collapsed.new_empty(wanted.shape), []
        for piece in pieces(len(band), math.prod(shape), band.device):
            split = collapsed.new_zeros((piece.stop - piece.start, *shape))
            split.scatter_(1, band[piece], collapsed[piece, None])
            series = torch.fft.ifft(split, norm="forward")
            torch.gather(series, 2, wanted[piece], out=overlaps[piece])
            nearby.append(series.narrow(-1, self._zero_lag - reach, 2 * reach + 1).sum(1))
        return overlaps.unflatten(2, pairs.samples.shape[1:]), torch.cat(nearby)

    def _pairs_of(self, names: tuple[str, ...]) -> _Pairs:
        if names not in self._pairs:
            plan, rate_hz, rows = self._plan, self._true_rate_hz, []
            pairs = list(itertools.permutations(names, 2))
            reach = [math.ceil(light_travel_time_s(*pair) * rate_hz) for pair in pairs]
            steps = np.abs(np.arange(-max(reach) - 2, max(reach) + 3))
            for pair, furthest in zip(pairs, reach, strict=True):
                other = names.index(pair[1])
                lags = np.pad(np.roll(self._slides, _SLIDE_ROTATION * other), (1, 0))
                delay, *sources = sources_between(
                    self._population, *pair, rate_hz, plan.mean_hz / plan.unit_s
                )
                samples = self._zero_lag + lags[:, None].astype(int) + delay
                rows.append((other, lags / self._rate_hz, samples, steps <= furthest, *sources))
            columns = (plan.tensor(np.array(each)) for each in zip(*rows, strict=True))
            self._pairs[names] = _Pairs._make(c.unflatten(0, (len(names), -1)) for c in columns)
        return self._pairs[names]


def _integrate(
    own: torch.Tensor, other: torch.Tensor, ratio: torch.Tensor, log_weight: torch.Tensor
) -> torch.Tensor:
    """The module's formula, by (pair, slide). ``other`` has the axes (pair, slide, group)."""
    predicted, growth = ratio * own[:, None, None], square(ratio).add_(1)
    inverse = growth.reciprocal()
    constant = log_weight.add(growth.log_(), alpha=1.5)
    constant.addcmul_(square(predicted), inverse, value=-0.5)
    terms = [(1 - inverse) / 2, predicted.real * inverse, predicted.imag * inverse, constant]
    other = other.mT
    squares = square(other)
    features = torch.stack([squares, other.real, other.imag, torch.ones_like(squares)], dim=-2)
    exponent = torch.stack(terms, dim=-2).mT @ features
    top = exponent.amax(1, keepdim=True).amax(2, keepdim=True)
    # The floor keeps exp() away from denormal numbers, which are slow.
    return exponent.sub_(top).clamp_(min=-60).exp_().sum(1).sum(1).log_().add_(top[:, 0, 0])


def _with_modulus(values: torch.Tensor, squares: torch.Tensor) -> torch.Tensor:
    return values * (squares / square(values).clamp_(min=1e-30)).sqrt_()


def _with_glitches(log_evidence: torch.Tensor, knee_snr: float) -> torch.Tensor:
    """One detector's log evidence against Gaussian noise, turned into that against real noise."""
    knee = knee_snr**2 / 2
    beyond = log_evidence.clamp(min=knee).mul_(2).sqrt_().sub_(knee_snr)
    return log_evidence.clamp(max=knee).add_(beyond, alpha=_GLITCH_SLOPE)
