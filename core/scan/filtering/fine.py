"""Second stage of the matched filter: the best template and time near each seed.

The data are dechirped with the seed's template and cut to a short time around it. On the few
frequencies that are left, ``z(t) = sum of d(f) exp(i rest(f) + 2 pi i f t)`` is one matrix product
for all neighbouring templates and times. The best is then filtered over its whole band.

Only the seed's detector has a say, so that a time slide treats the others exactly as zero lag does.
The thresholds below were set by hand.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from ..bank import TIME_ROW
from .coarse import Seeds
from .device import pieces, square, worth_computing
from .multirate import fast_size, phasor
from .plan import MIN_POWER_SHARE, Plan
from .quality import band_of, members_of, reweighted_square
from .segment import Segment
from .sidebands import PRICE, Sidebands

_TIME_STEPS = np.arange(-10, 11)
_LOUD = 5.5
"""A runner-up is ranked if it is within `Effort.finalist_range` of the best, or this loud."""

_MIN_EXTENT = 2.0
"""A shorter piece of track fits almost any chirp mass, and a glitch just as well."""

_STEPS_PER_CYCLE = 16
"""Time steps in one cycle of the signal's bandwidth."""

_TINY = 1e-30


class Peaks(NamedTuple):
    """Single-detector triggers. All fields have one entry a peak."""

    detector: torch.Tensor
    template: torch.Tensor
    cell: torch.Tensor
    time_s: torch.Tensor
    found: torch.Tensor
    """False for those that only fill the shape."""
    snr: torch.Tensor
    """Complex."""
    trusted_square: torch.Tensor
    """The squared SNR, corrected for drift and lowered for a poor fit."""
    power: torch.Tensor
    """The template's squared norm in each interval."""
    envelope: torch.Tensor | None
    """In a bank with `sidebands`, the factor by which each interval of the template is changed."""

    def at(self, rows: torch.Tensor) -> "Peaks":
        return Peaks._make(None if each is None else each.index_select(0, rows) for each in self)


class FineFilter:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        bank, effort, start_hz = plan.bank, plan.effort, plan.bands.start_hz
        self._fine_hz = 4 * math.ceil((min(effort.fine_top_hz, plan.top_hz) - start_hz) / 4)
        self._width_hz = fast_size(max(plan.top_hz - start_hz, self._fine_hz))
        frequencies = start_hz + np.arange(self._width_hz * effort.series_s) / effort.series_s
        self._whole_functions = plan.tensor(plan.basis.delayable_phase(frequencies)).float()
        starts = np.searchsorted(plan.interval_of(frequencies), np.arange(1, len(plan.edges_hz)))
        self._interval_ends = plan.tensor(starts - 1)

        # A seed lies in the middle of what is kept. Its neighbours are tried on less still.
        first = round(self._fine_hz * (effort.series_s - effort.fine_s) / 2)
        self._middle = slice(first, first + round(self._fine_hz * effort.fine_s))
        frequencies = start_hz + np.arange(self._middle.stop - first) / effort.fine_s
        self._functions = plan.tensor(plan.basis.phase(frequencies)).float()
        self._step_s = min(1 / (_STEPS_PER_CYCLE * plan.bandwidth_hz), effort.fine_s / 60)
        delays_s = effort.series_s / 2 - first / self._fine_hz + self._step_s * _TIME_STEPS
        self._delays = phasor(plan.tensor(2 * np.pi * np.outer(delays_s, frequencies)))

        self._centres = plan.tensor(bank.coefficients[bank.coarse])
        self._neighbours = plan.tensor(bank.neighbours)
        self._log_weight = plan.tensor(bank.log_weight)
        self._centres_hz = plan.tensor(plan.centres_hz).float()
        self._centre_tracks = plan.tensor(plan.basis.track(plan.centres_hz))
        self._sidebands = Sidebands(plan) if effort.sidebands else None

    def peaks(
        self, segment: Segment, data: torch.Tensor, seeds: Seeds, drift: torch.Tensor
    ) -> Peaks:
        """The few best distinct peaks of each detector."""
        plan, series_s, count = self._plan, self._plan.effort.series_s, seeds.coarse.shape[1]
        coarse, cell, time_s, found = (each.flatten() for each in seeds)
        centres = self._centres.index_select(0, coarse)
        dechirpers = plan.dechirpers(centres, cell, time_s - series_s / 2)
        collapsed = plan.bands.collapse(
            dechirpers.view(len(data), count, -1),
            data[:, None],
            series_s,
            plan.bands.start_hz,
            self._width_hz,
        ).flatten(0, 1)
        template, offset_s = self._refine(collapsed, coarse, centres)
        coefficients, time_s = plan.coefficients.index_select(0, template), time_s + offset_s
        overlaps = self._overlaps(collapsed, coefficients - centres, offset_s)

        detector = torch.arange(len(coarse), device=data.device) // count
        power = plan.power(segment, detector, coefficients, cell, time_s[:, None])[:, 0]
        found = found & (power.sum(1) > MIN_POWER_SHARE * plan.norms(segment).whole[detector])
        found &= self._extent(coefficients, power) > _MIN_EXTENT
        chirps, variance = (detector, template, cell, time_s), drift[detector]
        plain = Peaks(*chirps, found, *self._measure(overlaps, power, variance), power, None)
        if self._sidebands is None:
            return self._finalists(plain, len(data))

        envelope, pays = self._sidebands.fit(overlaps, power, variance)
        power = power * square(envelope)
        snr, trusted = self._measure(overlaps * envelope.conj(), power, variance)
        trusted = (trusted - PRICE).clamp_(min=0)
        found = found & pays & (trusted > plain.trusted_square)
        # The other detectors may bear out either, so the best of each kind is ranked.
        both = (
            self._finalists(plain._replace(envelope=torch.ones_like(envelope)), len(data)),
            self._finalists(Peaks(*chirps, found, snr, trusted, power, envelope), len(data)),
        )
        fields: Iterable[tuple[Any, ...]] = zip(*both, strict=True)
        peaks = Peaks._make(map(torch.cat, fields))
        return peaks.at(worth_computing(peaks.found))

    def _refine(
        self, collapsed: torch.Tensor, coarse: torch.Tensor, centres: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Each seed's best neighbour, and how much later than the seed that peaks."""
        plan = self._plan
        series = torch.fft.ifft(collapsed[:, : self._fine_hz * plan.effort.series_s])
        delayed = torch.fft.fft(series[:, self._middle])[:, None] * self._delays
        # Two real products cost less than assembling complex templates for one.
        with_cosine = torch.cat([delayed.real, delayed.imag], dim=1).mT
        with_sine = torch.cat([-delayed.imag, delayed.real], dim=1).mT
        neighbours = self._neighbours.index_select(0, coarse)
        offsets = plan.coefficients.index_select(0, neighbours.view(-1)).view(*neighbours.shape, -1)
        offsets = offsets.sub_(centres[:, None]).float()
        squares = offsets.new_empty((*neighbours.shape, len(_TIME_STEPS)))
        for piece in pieces(len(coarse), neighbours.shape[1] * delayed.shape[-1] // 2, plan.device):
            phase = offsets[piece] @ self._functions
            parts = phase.cos().bmm(with_cosine[piece]).baddbmm_(phase.sin_(), with_sine[piece])
            torch.add(*parts.square_().chunk(2, dim=-1), out=squares[piece])
        heights, steps = parabolic_peak(squares)
        best = heights.argmax(1, keepdim=True)
        offset_s = (steps.gather(1, best)[:, 0] + int(_TIME_STEPS[0])) * self._step_s
        return neighbours.gather(1, best)[:, 0], offset_s

    def _overlaps(
        self, collapsed: torch.Tensor, rest: torch.Tensor, offset_s: torch.Tensor
    ) -> torch.Tensor:
        """The whole-band matched filter of each template at its own time, by interval."""
        series_s = self._plan.effort.series_s
        rest[:, TIME_ROW] += offset_s + series_s / 2
        phase = rest.float() @ self._whole_functions
        terms = torch.complex(phase.cos(), phase.sin_()).mul_(collapsed)
        below = terms.cumsum(1).index_select(1, self._interval_ends)
        return below.diff(prepend=below.new_zeros((len(below), 1))).div_(series_s)

    def _measure(
        self, overlaps: torch.Tensor, power: torch.Tensor, variance: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The complex SNR, and the trusted square."""
        effort = self._plan.effort
        members = members_of(band_of(power, effort.chi_squared_bands), effort.chi_squared_bands)
        trusted = reweighted_square(
            torch.view_as_complex(members.bmm(torch.view_as_real(overlaps))),
            members.bmm(power[..., None])[..., 0] * variance[:, None],
            effort.misfit_allowed,
        )
        return overlaps.sum(1) * power.sum(1).clamp_(min=_TINY).rsqrt_(), trusted

    def _finalists(self, peaks: Peaks, n_detectors: int) -> Peaks:
        plan = self._plan
        trusted, time_s, cell = (
            each.view(n_detectors, -1) for each in (peaks.trusted_square, peaks.time_s, peaks.cell)
        )
        score = self._log_weight.index_select(0, peaks.template).add_(trusted.view(-1), alpha=0.5)
        left = score.masked_fill_(~peaks.found, -math.inf).view_as(trusted)
        chosen = [left.max(1, keepdim=True)]
        for _ in range(plan.effort.finalists - 1):
            best = chosen[-1].indices
            quiet = (left < chosen[0].values - plan.effort.finalist_range) & (trusted < _LOUD**2)
            close = (time_s - time_s.gather(1, best)).abs_() < 1 / plan.bandwidth_hz
            close &= (cell - cell.gather(1, best)).abs_() <= 1
            chosen.append(left.masked_fill_(quiet | close, -math.inf).max(1, keepdim=True))
        scores, places = (torch.cat(each, dim=1) for each in zip(*chosen, strict=True))
        first = torch.arange(0, len(score), left.shape[1], device=score.device)
        found = scores.view(-1) > -math.inf
        kept = worth_computing(found)
        return peaks.at((places + first[:, None]).view(-1)[kept])._replace(found=found[kept])

    def _extent(self, coefficients: torch.Tensor, power: torch.Tensor) -> torch.Tensor:
        """The spread in time of each template's power, times its spread in frequency."""
        weight = power / power.sum(1, keepdim=True).clamp_(min=_TINY)
        times_s = (coefficients @ self._centre_tracks).float()
        values = torch.stack([self._centres_hz.expand_as(times_s), times_s])
        values -= (weight * values).sum(-1, keepdim=True)
        return values.square_().mul_(weight).sum(-1).prod(0).sqrt_()


def parabolic_peak(
    samples: torch.Tensor, allowed: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Height and fractional position of the maximum along the last axis."""
    index = (samples if allowed is None else samples * allowed).argmax(-1, keepdim=True)
    middle = index.clamp(1, samples.shape[-1] - 2)
    around = samples.gather(-1, middle + torch.arange(-1, 2, device=samples.device))
    left, centre, right = around.movedim(-1, 0).contiguous()
    slope, curvature = (right - left).mul_(0.5), (left + right).sub_(centre, alpha=2)
    summit = (centre >= left.maximum(right)) & (curvature < 0)
    shift = torch.where(summit, slope.div(curvature).neg_(), (index - middle)[..., 0])
    return centre.addcmul(shift, slope.addcmul(curvature, shift, value=0.5)), shift + middle[..., 0]
