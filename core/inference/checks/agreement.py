"""Do the detectors agree? A flipped sign or a wrong clock can pass for a rare sky position.

With the chirp held at the reference, the evidence for one wave in all detectors is compared with
two others for each detector d: that d's sign is flipped, and that d heard the chirp at another time
within ``_CLOCK_S``, with any phase. Every decade of that error is as likely as the next. An
amplitude of Gaussian prior with mean square s^2 then gives d the likelihood ratio

    mean over t of exp(|z(t)|^2 s^2 / (2 (2 + s^2))) / (1 + s^2 / 2)

If the detectors are sound, an evidence K times that of the truth has a chance of at most 1 / K.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import logsumexp

from ...sources.parameters import Guess
from ...units import Array
from ..extrinsic.orientation import integrate
from ..extrinsic.series import N_TIMES, snr_series
from ..intrinsic.binned import steadiness
from ..likelihood.heterodyne import amplitude_at, phasor
from ..sampling.proposal import Draws, Problem
from ..sampling.weights import normalised
from ..skymap.pixels import refined_tiling

_CLOCK_S = 1.1
_BIN_HZ, _TRANSFORM = 1 / 8, 32768
_LIGHT_TRAVEL_S = 0.02
"""A smaller error of a clock is as likely as this one, since the true delay is no better known."""
_DOUBTFUL, _DECISIVE = np.log(20.0), np.log(100.0)
"""The odds of a fault that get a warning, and those that leave a detector out."""
_CLEAR_BLAME = np.log(20.0)
_HEARD_SNR = 5.0
"""Noise seldom makes a higher peak within the clock's range."""
_UNEXPLAINED_POWER = 8.0
_FAINT_ORIENTATION = 0.4
"""The evidences are computed only if the best fit leaves that much SNR^2 of the detectors' own
peaks, or if the source gives less than this share of the SNR of one overhead and face-on."""


class Disagreement(NamedTuple):
    warning: str
    left_out: tuple[str, ...]
    guess: Guess
    """The reference, at the time when the remaining detectors heard it."""


def disagreement(problem: Problem, draws: Draws) -> Disagreement | None:
    names = problem.full.detectors
    if len(names) < 2 or problem.data.rotates or problem.request.sky is not None:
        return None
    series = _WideSeries(problem)
    if not _is_suspect(series, draws, problem.reference.power):
        return None
    everyone = np.arange(len(names))
    sound = series.log_evidence(everyone)
    faults: dict[tuple[int, str], float] = {}
    for one in np.flatnonzero(series.peaks > _HEARD_SNR).tolist():
        others = np.delete(everyone, one)
        faults[one, "a flipped sign"] = series.log_evidence(everyone, flipped=one) - sound
        alone = series.log_evidence(others) + series.log_free_ratio(one, others)
        faults[one, "a wrong clock or a glitch"] = alone - sound
    if max(faults.values(), default=0.0) < _DOUBTFUL:
        return None
    (_, fault), best = max(faults.items(), key=lambda item: item[1])
    cause = f"as after {fault} (ln odds {best:.0f})"
    if best < _DECISIVE:
        doubt = f"the detectors may disagree, {cause}: if so, the position is wrong"
        return Disagreement(doubt, (), problem.reference.guess)
    suspects = sorted({one for (one, _), value in faults.items() if value > best - _CLEAR_BLAME})
    if len(suspects) == 1 and len(names) > 2:
        kept = np.delete(everyone, suspects)
        blame = f"{names[suspects[0]]} is left out: it disagrees with the other detectors"
    else:
        kept = everyone[[series.peaks.argmax()]]
        involved = " and ".join(names[one] for one in (suspects if len(suspects) > 1 else everyone))
        blame = f"only {names[kept[0]]} is used: {involved} disagree, and either may be at fault"
    guess = problem.reference.guess
    heard_gps = guess.merger_time_gps + series.peak_times_s[kept[series.peaks[kept].argmax()]]
    return Disagreement(
        f"{blame}, {cause}",
        tuple(name for one, name in enumerate(names) if one not in kept),
        replace(guess, merger_time_gps=float(heard_gps)),
    )


def _is_suspect(series: "_WideSeries", draws: Draws, reference_power: float) -> bool:
    heard = series.peaks > _HEARD_SNR
    if heard.sum() < 2:
        return False
    snr = draws.snr[np.argmax(draws.samples["log_likelihood"])]
    by_heard = np.sum(series.peaks[heard] ** 2 - snr.real[heard].clip(min=0) ** 2)
    # A faint detector shows no peak of its own, yet a wrong position loses its SNR too.
    by_all = reference_power - np.sum(np.abs(snr) ** 2)
    if (unexplained := max(by_heard, by_all)) < -_UNEXPLAINED_POWER:
        return False  # one precessing wave fits better than the reference does in each detector
    distance_mpc = normalised(draws.log_weights) @ draws.samples["luminosity_distance"]
    orientation = np.linalg.norm(snr) * distance_mpc / np.linalg.norm(series.sensitivity_mpc)
    moved = np.abs(series.peak_times_s - series.expected_s)[heard].max() > 3 * series.timing_error_s
    return bool(unexplained > _UNEXPLAINED_POWER or orientation < _FAINT_ORIENTATION or moved)


class _WideSeries:
    """Each detector's matched filter with the reference, over the clock's range."""

    def __init__(self, problem: Problem) -> None:
        self._problem, full = problem, problem.full
        self.expected_s, self.timing_error_s = (
            problem.binning.arrival_s,
            problem.reference.timing_error_s + 1e-3,
        )
        step_hz = full.frequencies_hz[1] - full.frequencies_hz[0]
        width = max(1, round(_BIN_HZ / step_hz))
        starts = np.arange(0, len(full.frequencies_hz), width)
        frequencies_hz = full.frequencies_hz[starts] + step_hz * (width - 1) / 2
        data, weights = full.summed(starts)
        amplitude = amplitude_at(full.reference.intrinsic, frequencies_hz, full.waveform)
        # The top of the band is left out, since there the reference's tides follow the noise.
        template = amplitude * steadiness(frequencies_hz)
        norms = np.sqrt(weights @ template**2)
        self.sensitivity_mpc = weights @ (template * amplitude) / norms
        step_s = 1 / (_TRANSFORM * width * step_hz)
        lags = np.arange(-(half := int(_CLOCK_S / step_s) + N_TIMES // 2), half + 1)
        self._times_s = lags * step_s
        filtered = (data * template / norms[:, None]).astype(np.complex64)
        self._snr = scipy.fft.ifft(filtered, _TRANSFORM, norm="forward")[:, lags]
        self._snr *= phasor(2 * np.pi * frequencies_hz[0] * self._times_s)
        self._inner = slice(N_TIMES // 2, -N_TIMES // 2)
        size = np.abs(self._snr[:, self._inner])
        self._peak_places = N_TIMES // 2 + size.argmax(axis=1)
        self.peaks, self.peak_times_s = size.max(axis=1), self._times_s[self._peak_places]

    def log_evidence(self, rows: Array, flipped: int = -1) -> float:
        """For one wave in these detectors, near the loudest one's peak. Up to a constant."""
        anchor = int(self.peaks[rows].argmax())
        centre = self._peak_places[rows[anchor]]
        window = slice(centre - N_TIMES // 2, centre + N_TIMES // 2)
        snr = self._snr[rows, window] * np.float32(np.where(rows == flipped, -1, 1)[:, None])
        times_s = self._times_s[window] - self._times_s[centre]
        names = tuple(self._problem.full.detectors[row] for row in rows)
        by_amplitude, by_timing = weights = self._problem.gain_weights[:, rows]
        heard = times_s, snr, self.sensitivity_mpc[rows], weights
        series = snr_series(names, anchor, *heard, 0.02 + 5 * self.timing_error_s)
        limits_mpc = self._problem.source_class.prior.distance_mpc
        tiling, log_density = refined_tiling(
            lambda *position: integrate([series], np.array(position), limits_mpc, 1.0)[0, 0]
        )
        # What calibration error takes from each detector's peak, and its Occam factor.
        peaks = np.abs(snr).max(axis=1)
        restored = (1 - by_timing) * peaks**2 / 2 + np.log(by_amplitude * np.sqrt(by_timing))
        return float(logsumexp(log_density, b=tiling.area_sr) + restored.sum())

    def log_free_ratio(self, row: int, others: Array) -> float:
        """Its SNR is expected to be to its sensitivity as the others' are to theirs."""
        per_mpc2 = np.sum(self.peaks[others] ** 2) / np.sum(self.sensitivity_mpc[others] ** 2)
        mean_square = per_mpc2 * self.sensitivity_mpc[row] ** 2
        power = np.abs(self._snr[row, self._inner]).astype(float) ** 2
        by_time = power * mean_square / (2 * (2 + mean_square)) - np.log1p(mean_square / 2)
        expected_s = self.peak_times_s[others[self.peaks[others].argmax()]]
        prior = 1 / (np.abs(self._times_s[self._inner] - expected_s) + _LIGHT_TRAVEL_S)
        return float(logsumexp(by_time, b=prior / prior.sum()))
