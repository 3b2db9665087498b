"""The analysis behind an early warning, a final alert or a retraction."""

from dataclasses import replace
from typing import Self

import structlog

from ...core.inference.forecast import Measurement, measure
from ...core.inference.result import Posterior
from ..wire.limits import Refusal
from ..workers.jobs import Answer, Job, SearchWindow
from . import retries, schedule
from .association import SAME_EVENT_S, absorb_outside, twin_of
from .candidate import Fit, OutsideTrigger, Tick
from .roster import Followed
from .tasks import Context, News, Task
from .verdict import Verdict, is_convincing, judge

log = structlog.get_logger()
_OUTSIDE_MASS_ERROR = 0.02
"""Relative: how far another search's template is taken to lie from the true chirp mass."""
_HURRY_SHARE = 0.1
"""Of the time left, which a warning may spend on more samples than its map needs. A choice."""
_MISSED_POWER = 10.0
"""In SNR^2. Noise alone lifts a trigger by a few, since each detector has its own amplitude."""


class Alerting(Task):
    def __init__(self, context: Context, followed: Followed, tick: Tick, aims_final: bool) -> None:
        if context.lossless and followed.candidate.event_id and not aims_final:
            tick = replace(tick, arrived_s=tick.arrived_s + tick.scan_s)
        super().__init__(context, followed, tick)
        self.aims_final, self.significance = aims_final, self.significance_now()
        self._began_with = self.candidate.loudest
        self._louder: Fit | None = None

    @property
    def needs_whole_scan(self) -> bool:
        """A first alert, and a final one, wait for what every bank finds in the same data."""
        return self.aims_final or self.candidate.event_id is None

    def note_scan(self) -> None:
        """The scan has found more in this very tick, since the job began."""
        self.significance = self.significance_now()
        if self.needs_whole_scan and self.candidate.loudest is not self._began_with:
            self._louder = self.candidate.loudest

    @classmethod
    def due(cls, context: Context, followed: Followed, warnings_from_gps: float) -> Self | None:
        candidate, tick = followed.candidate, followed.tick
        if tick is None:
            return None
        candidate.injected |= tick.injected and candidate.stage == "following"
        aim = schedule.due(candidate, tick, context.settings)
        if aim == "final" or (aim == "early" and candidate.merger_time_gps > warnings_from_gps):
            return cls(context, followed, tick, aim == "final")
        return None

    def job(self, name: str) -> Job:
        daemon, outside = self.settings.daemon, self.candidate.outside
        left_s = self.candidate.merger_time_gps - self.tick.snapshot.end_gps
        if self.aims_final:
            budget_s, hurry_s = daemon.final_time_budget_s, daemon.final_hurry_after_s + left_s
        else:  # a warning that outlasted the merger would only hold up the final alert
            budget_s, hurry_s = min(daemon.time_budget_s, left_s), _HURRY_SHARE * left_s
        earlier = self.candidate.reference
        request = replace(
            self.request(budget_s),
            heard_to_hz=earlier.top_hz if earlier else None,
            hurry_after_s=None if self.context.lossless else max(hurry_s, 0.0),
        )
        window = _window_around(outside) if outside and not request.guesses else None
        return Job(name, self.tick.snapshot, request, window)

    def fail(self, answer: Answer) -> None:
        if self._louder is None:
            retries.note_failure(self.candidate, answer, self.tick, self.aims_final)

    def conclude(self, posterior: Posterior) -> News | None:
        candidate = self.candidate
        measured = measure(self.tick.snapshot, posterior)
        if self._is_overtaken(posterior, measured):
            return log.info("starting again, from a louder trigger", snr=round(posterior.snr, 1))
        retries.note_answer(candidate, self.aims_final)
        past_merger = posterior.data_end_gps >= posterior.merger_time_gps
        no_more = self.tick.last or retries.is_exhausted(candidate)
        is_final = posterior.includes_merger or (past_merger and no_more)
        verdict = judge(candidate, posterior, measured, is_final, self.settings.follow)
        fit = Fit(posterior.best_fit, posterior.snr, posterior.f_max_hz)
        if verdict.alert_type == "EARLYWARNING" and not self.significance.significant:
            verdict = Verdict(None, "not significant")
        if candidate.event_id is None and (twin := twin_of(self.context.roster, candidate, fit)):
            verdict, is_final = Verdict(None, f"it is {twin.candidate.event_id}"), True
            twin.templates += self.followed.templates
        else:
            self._settle(verdict, posterior, is_final)

        candidate.analysed_ns = self.tick.snapshot.end_ns
        if is_final or posterior.is_black_holes or retries.is_exhausted(candidate):
            candidate.stage = "finished"
        if verdict.alert_type is None:
            return log.info("withheld", merger=posterior.merger_time_gps, reason=verdict.reason)
        if verdict.alert_type == "RETRACTION":
            return self._retract(verdict.reason)
        candidate.inferred, candidate.merger_time_gps = fit, posterior.merger_time_gps
        candidate.log_bayes_factor = posterior.log_bayes_factor
        self.followed.analysed, self.followed.posterior = self.tick, posterior
        self.followed.significance = self.significance
        self.followed.awaits_completion = is_final and posterior.is_provisional
        if candidate.reference is None or posterior.snr > candidate.reference.snr:
            candidate.reference = measured
        return News(verdict.alert_type, posterior)

    def _is_overtaken(self, posterior: Posterior, measured: Measurement) -> bool:
        """By a trigger that came too late to start from. Nothing is given up without trying it."""
        if self._louder is None:
            return False
        verdict = judge(self.candidate, posterior, measured, self.aims_final, self.settings.follow)
        missed = self._louder.snr**2 > posterior.snr**2 + _MISSED_POWER
        return missed or verdict.alert_type in (None, "RETRACTION")

    def _settle(self, verdict: Verdict, posterior: Posterior, is_final: bool) -> None:
        """Only a significant final alert keeps its triggers out of the scan's background.

        A hardware injection is no noise either, so here the false-alarm rate alone counts.
        """
        follow = self.settings.follow
        is_rare = self.candidate.far.with_trials_hz <= follow.significant_far_hz
        confirmed = verdict.alert_type == "PRELIMINARY" and is_rare
        failed = is_final and not is_convincing(posterior, follow)
        if confirmed or failed or verdict.alert_type == "RETRACTION":
            self.followed.confirmed = confirmed
            self.followed.templates += [*self.candidate.guesses, *[posterior.best_fit] * confirmed]

    def _retract(self, reason: str) -> News:
        log.warning("retracting", event_id=self.candidate.event_id, reason=reason)
        self.candidate.stage, self.followed.counterparts = "retracted", []
        if (trigger := self.followed.seconded_by) is not None:
            try:
                absorb_outside(self.context.roster, trigger, self.settings)
            except Refusal as refusal:
                log.warning("outside trigger not analysed", cause=str(refusal))
        return News("RETRACTION")


def _window_around(trigger: OutsideTrigger) -> SearchWindow:
    time_gps, mass, error = trigger.merger_time_gps, trigger.chirp_mass, _OUTSIDE_MASS_ERROR
    masses = None if mass is None else ((1 - error) * mass, (1 + error) * mass)
    return SearchWindow((time_gps - SAME_EVENT_S, time_gps + SAME_EVENT_S), masses)
