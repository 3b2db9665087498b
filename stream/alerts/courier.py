"""Gets parcels' messages onto their topics: in each event's order, and warnings while they matter.

A message goes to the client only when the event's earlier ones on that topic are acknowledged or
given up, so no retry can overtake. One topic's trouble holds up no other.
"""

import contextlib
import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import structlog
from confluent_kafka import KafkaError, KafkaException

from ...configs import Settings
from ..kafka.access import WriteProbe
from ..kafka.clients import make_producer, produce, require_reachable
from ..monitor.metrics import Metrics
from ..wire.message import Message
from .parcel import ALERT_FORMS, Parcel, merger_unix_s

log = structlog.get_logger()
_RETRY_S = 2.0
_STALLED_S = 30.0
_LOOK_UP_S = 5.0
_NOT_OURS = (
    KafkaError._UNKNOWN_TOPIC,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
)


@dataclass(eq=False)
class Delivery:
    parcel: Parcel
    expires_unix_s: float
    unacknowledged: set[int]
    """Indices of the parcel's messages, as in the next two."""
    send_at_s: dict[int, float]
    """For each message that is neither acknowledged nor in the client's hands."""
    sent_before: set[int]
    begun_s: float
    alert_out_s: float | None = None
    """``time.monotonic`` when the broker had acknowledged the alert itself."""
    expired: bool = False

    @property
    def remainder(self) -> Parcel:
        messages = tuple(self.parcel.messages[index] for index in sorted(self.unacknowledged))
        return replace(self.parcel, messages=messages)


class Courier:
    """For one thread, but for ``trouble``."""

    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self._settings, self._metrics = settings, metrics
        self._producer = self._connect()
        require_reachable(self._producer, settings.broker)
        topics = (*settings.alerts.published_topics, *settings.followup.published_topics)
        for topic in topics:
            with contextlib.suppress(KafkaException):  # so that the first alert need not wait
                self._producer.list_topics(topic, timeout=_LOOK_UP_S)
        self._probe = WriteProbe(settings.broker, topics)
        self._deliveries: list[Delivery] = []
        self._refusals: dict[str, str] = {}
        self._troubles: dict[str, str | None] = {}
        self.trouble: str | None = None
        """Why an alert would not reach its listeners now. Minor topics do not count."""
        self._review_topics()

    def add(self, parcel: Parcel, is_resent: bool) -> Delivery:
        merger_s, expiry_s = merger_unix_s(parcel), self._settings.alerts.warning_expiry_s
        indices = range(len(parcel.messages))
        delivery = Delivery(
            parcel,
            expires_unix_s=float("inf") if merger_s is None else merger_s + expiry_s,
            unacknowledged=set(indices),
            send_at_s=dict.fromkeys(indices, 0.0),
            sent_before=set(indices if is_resent else ()),
            begun_s=time.monotonic(),
        )
        self._deliveries.append(delivery)
        return delivery

    def extend(self, delivery: Delivery, message: Message, is_held: bool = False) -> None:
        """Add a message that was made after the alert. A held one waits for `release`."""
        parcel, topic = delivery.parcel, message.topic
        if delivery.expired or any(each.topic == topic for each in parcel.messages):
            return
        if topic in self._settings.followup.optional_topics and self._probe.access[topic].missing:
            return self._metrics.undelivered.labels("no_topic").inc()
        delivery.parcel = replace(parcel, messages=(*parcel.messages, message))
        delivery.unacknowledged.add(len(parcel.messages))
        delivery.send_at_s[len(parcel.messages)] = math.inf if is_held else 0.0
        self._deliveries = sorted({*self._deliveries, delivery}, key=lambda each: each.begun_s)

    def release(self, delivery: Delivery) -> None:
        held = [index for index, at_s in delivery.send_at_s.items() if at_s == math.inf]
        delivery.send_at_s |= dict.fromkeys(held, 0.0)

    def work(self) -> None:
        """Takes up to 10 ms if any message is waiting."""
        self._deliveries = [each for each in self._deliveries if each.unacknowledged]
        self._expire_warnings()
        first_in_line: dict[tuple[str, str], tuple[Delivery, int]] = {}
        for delivery in self._deliveries:
            for index in sorted(delivery.unacknowledged):
                line = delivery.parcel.event_id, delivery.parcel.messages[index].topic
                first_in_line.setdefault(line, (delivery, index))
        for delivery, index in first_in_line.values():
            if delivery.send_at_s.get(index, float("inf")) <= time.monotonic():
                self._send(delivery, index)
        try:
            self._producer.poll(0.01 if first_in_line else 0)
        except (KafkaException, SystemError) as error:
            log.error("the producer has failed; replacing it", cause=str(error))
            self._replace_producer()
        self._review_topics()

    def close(self) -> None:
        self._recall()
        self._probe.close()

    def _connect(self) -> Any:
        return make_producer(self._settings.broker, **{"message.timeout.ms": 0})

    def _send(self, delivery: Delivery, index: int) -> None:
        message = delivery.parcel.messages[index]
        if index in delivery.sent_before:
            message = replace(message, headers=message.headers | {"resent": b"1"})
        del delivery.send_at_s[index]
        report = partial(self._note_delivery, delivery, index)
        try:
            produce(self._producer, message, on_delivery=report)
        except (BufferError, KafkaException) as error:
            report(error.args[0])
        delivery.sent_before.add(index)

    def _note_delivery(self, delivery: Delivery, index: int, error: Any, _: object = None) -> None:
        topic = delivery.parcel.messages[index].topic
        if error is None:
            self._refusals.pop(topic, None)
            delivery.unacknowledged.discard(index)
            if min(delivery.unacknowledged, default=ALERT_FORMS) >= ALERT_FORMS:
                delivery.alert_out_s = delivery.alert_out_s or time.monotonic()
            return
        code = error.code() if isinstance(error, KafkaError) else None
        if code in (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT):
            return
        self._refusals[topic] = error.str() if isinstance(error, KafkaError) else str(error)
        delivery.send_at_s[index] = time.monotonic() + _RETRY_S
        if code == KafkaError.MSG_SIZE_TOO_LARGE and self._holds_up_another(delivery, topic):
            log.error("too large; giving way", event_id=delivery.parcel.event_id, topic=topic)
            self._metrics.undelivered.labels("too_large").inc()
            delivery.unacknowledged.discard(index)
        elif code in _NOT_OURS and topic in self._settings.followup.optional_topics:
            self._metrics.undelivered.labels("no_topic").inc()
            delivery.unacknowledged.discard(index)

    def _holds_up_another(self, delivery: Delivery, topic: str) -> bool:
        return any(
            each.parcel.event_id == delivery.parcel.event_id
            and each.parcel.sequence > delivery.parcel.sequence
            and any(message.topic == topic for message in each.parcel.messages)
            for each in self._deliveries
        )

    def _expire_warnings(self) -> None:
        stale = [each for each in self._deliveries if time.time() > each.expires_unix_s]
        if any(each.unacknowledged - each.send_at_s.keys() for each in stale):
            self._replace_producer()  # which would otherwise send them when the broker is back
        for each in (each for each in stale if each.unacknowledged):
            log.error(
                "an early warning has expired undelivered",
                event_id=each.parcel.event_id,
                sequence=each.parcel.sequence,
                topics=[message.topic for message in each.remainder.messages],
            )
            self._metrics.undelivered.labels("expired").inc()
            each.unacknowledged, each.expired = set(), True

    def _replace_producer(self) -> None:
        self._recall()
        self._producer = self._connect()
        for delivery in self._deliveries:
            delivery.send_at_s = {
                index: math.inf if delivery.send_at_s.get(index) == math.inf else 0.0
                for index in delivery.unacknowledged
            }

    def _recall(self) -> None:
        with contextlib.suppress(KafkaException, SystemError):
            self._producer.purge()
            self._producer.poll(0)

    def _review_topics(self) -> None:
        waiting_s: dict[str, float] = {}
        for each in reversed(self._deliveries):
            topics = (each.parcel.messages[index].topic for index in each.unacknowledged)
            waiting_s |= dict.fromkeys(topics, time.monotonic() - each.begun_s)
        for topic, access in dict(self._probe.access).items():
            if access.granted and topic not in waiting_s:
                self._refusals.pop(topic, None)
            stalled = "nothing is acknowledged" if waiting_s.get(topic, 0) > _STALLED_S else None
            trouble = access.trouble or self._refusals.get(topic) or stalled
            if trouble and trouble != self._troubles.get(topic):
                log.error("cannot publish; will keep trying", topic=topic, cause=trouble)
            self._troubles[topic] = trouble
            self._metrics.topic_writable.labels(topic).set(trouble is None)
        minor = (self._settings.alerts.samples_topic, *self._settings.followup.optional_topics)
        troubles = (
            f"cannot publish to {topic}: {trouble}"
            for topic, trouble in self._troubles.items()
            if trouble and topic not in minor
        )
        self.trouble = next(troubles, None)
