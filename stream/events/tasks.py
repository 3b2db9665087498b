"""A job's purpose: when it is due, what it asks of a worker, and what the answer leads to.

A new purpose is a subclass of `Task` and an entry in the tracker's ``PURPOSES``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

from ...configs import Settings
from ...core.inference.result import Posterior, Request
from ..storage.results import Significance
from ..wire.limits import TICK_NS
from ..workers.jobs import Answer, Job
from .candidate import AlertType, Tick
from .roster import Followed, Roster
from .schedule import is_significant


@dataclass(frozen=True)
class Context:
    """What all the tasks of one tracker share."""

    settings: Settings
    lossless: bool
    roster: Roster


class News(NamedTuple):
    """An update that lacks its id and number. The fields are those of `Update`."""

    alert_type: AlertType
    posterior: Posterior | None = None
    counterpart: dict[str, float] | None = None
    sky_free: Posterior | None = None


class Task(ABC):
    def __init__(self, context: Context, followed: Followed, tick: Tick) -> None:
        self.context, self.followed, self.tick = context, followed, tick
        self.candidate, self.settings = followed.candidate, context.settings
        self.significance = followed.significance or self.significance_now()
        """As known at ``tick``: what is learnt while the job runs comes from later data."""

    def significance_now(self) -> Significance:
        far, significant = self.candidate.far, is_significant(self.candidate, self.settings)
        return Significance(
            far.hz, significant, far.method, far.background_s, self.candidate.injected
        )

    @classmethod
    @abstractmethod
    def due(cls, context: Context, followed: Followed, warnings_from_gps: float) -> Self | None:
        """The task to begin now, if any. The candidate has no other under way."""

    @abstractmethod
    def job(self, name: str) -> Job: ...

    @abstractmethod
    def conclude(self, posterior: Posterior) -> News | None: ...

    @abstractmethod
    def fail(self, answer: Answer) -> None:
        """There is no posterior. Leave the task due if it should be tried again."""

    def request(self, time_budget_s: float) -> Request:
        """From the candidate's fits, seeded by the data's end, and in the class that fits best."""
        return Request(
            self.candidate.guesses,
            seed=self.tick.snapshot.end_ns // TICK_NS % 2**31,
            time_budget_s=None if self.context.lossless else time_budget_s,
            all_classes=False,
        )
