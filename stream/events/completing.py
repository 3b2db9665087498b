"""After a quick final alert: the same data in every source class, published as an update."""

from dataclasses import replace
from typing import Self

from ...core.inference.result import Posterior
from ..workers.jobs import Answer, Job
from .roster import Followed
from .schedule import is_significant
from .tasks import Context, News, Task

_BUDGETS = 3
"""It may take as long as so many final alerts."""


class Completing(Task):
    @classmethod
    def due(cls, context: Context, followed: Followed, warnings_from_gps: float) -> Self | None:
        """It waits while another merger is near, whose alerts would only interrupt it."""
        if not followed.awaits_completion or followed.analysed is None:
            return None
        newest = context.roster.tick
        for other in (each.candidate for each in context.roster):
            if other.stage == "following" and is_significant(other, context.settings):
                soon_gps = newest.snapshot.end_gps + _budget_s(context) if newest else 0.0
                if other.merger_time_gps < soon_gps and not (newest and newest.last):
                    return None
        return cls(context, followed, followed.analysed)

    def job(self, name: str) -> Job:
        request = replace(self.request(_budget_s(self.context)), all_classes=True)
        return Job(name, self.tick.snapshot, request, can_wait=True)

    def fail(self, answer: Answer) -> None:
        """The final alert stands, and says which classes it lacks.

        Only a lost worker earns a second try: failing again would cost the next merger its worker.
        """
        followed = self.followed
        followed.awaits_completion = answer.worker_lost and not followed.completion_was_lost
        followed.completion_was_lost |= answer.worker_lost

    def conclude(self, posterior: Posterior) -> News:
        self.followed.awaits_completion, self.followed.posterior = False, posterior
        self.candidate.log_bayes_factor = posterior.log_bayes_factor
        return News("UPDATE", posterior)


def _budget_s(context: Context) -> float:
    daemon = context.settings.daemon
    return min(_BUDGETS * daemon.final_time_budget_s, daemon.worker_timeout_s / 2)
