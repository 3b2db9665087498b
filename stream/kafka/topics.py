"""Reading every partition of some topics, with no consumer group to wait for."""

import time
from collections.abc import Iterable

import structlog
from confluent_kafka import (
    OFFSET_BEGINNING,
    TIMESTAMP_NOT_AVAILABLE,
    KafkaError,
    KafkaException,
    TopicPartition,
)

from ...configs.service import BrokerSettings
from ..wire.limits import TICKS_PER_S
from ..wire.message import Message
from .clients import make_consumer, message_of, require_reachable

log = structlog.get_logger()
_REQUEST_TIMEOUT_S = 5.0
_RETRY_S = 1.0
_BATCH = 64
_LONGEST_CATCH_UP_S = 30.0


class TopicReader:
    """Starts ``history_s`` back: 0 reads only what is new, None all that the broker has kept.

    A topic that does not exist yet is read from its first message, once it appears.
    """

    def __init__(
        self,
        broker: BrokerSettings,
        topics: Iterable[str],
        history_s: float | None,
        fetch_wait_ms: int = 10,
    ) -> None:
        properties = {"enable.partition.eof": True, "fetch.wait.max.ms": fetch_wait_ms}
        self._consumer = make_consumer(broker, **properties)
        self._missing = set(topics)
        self._history_s = history_s
        self._oldest_ms = round(1000 * (time.time() - history_s)) if history_s else 0
        self._behind_since_s: dict[tuple[str | None, int | None], float] = {}
        self._retry_at_s = 0.0
        require_reachable(self._consumer, broker)
        self._assign_missing()
        for topic in sorted(self._missing):
            log.warning("waiting for a topic", topic=topic)
        self._history_s = None

    def poll(self, timeout_s: float) -> list[Message]:
        if self._missing and time.monotonic() > self._retry_at_s:
            self._assign_missing()
        first = self._consumer.poll(timeout_s)
        messages = []
        for received in [] if first is None else [first, *self._consumer.consume(_BATCH, 0)]:
            partition, error = (received.topic(), received.partition()), received.error()
            if error is None:
                self._behind_since_s.setdefault(partition, time.monotonic())
                kind, stamp_ms = received.timestamp()
                if kind == TIMESTAMP_NOT_AVAILABLE or not 0 < stamp_ms < self._oldest_ms:
                    messages.append(message_of(received))
            elif error.code() == KafkaError._PARTITION_EOF:
                self._behind_since_s.pop(partition, None)
            else:
                log.warning("cannot read from the broker", topic=partition[0], cause=error.str())
        return messages

    @property
    def heard_until_s(self) -> float:
        """Whatever the broker had by this ``time.monotonic`` has been read.

        Time-outs count by it, so that a backlog does not look like a late detector.
        """
        now_s = time.monotonic()
        return max(min(self._behind_since_s.values(), default=now_s), now_s - _LONGEST_CATCH_UP_S)

    def close(self) -> None:
        self._consumer.close()

    def _assign_missing(self) -> None:
        starts = []
        for topic in sorted(self._missing):
            try:
                found = self._consumer.list_topics(topic, _REQUEST_TIMEOUT_S).topics[topic]
                starts += [
                    TopicPartition(topic, n, self._start(topic, n)) for n in found.partitions
                ]
            except KafkaException as error:
                log.warning("cannot look up a topic", topic=topic, cause=error.args[0].str())
                break
        if starts:
            self._consumer.incremental_assign(starts)
        self._missing -= {start.topic for start in starts}
        self._behind_since_s |= {(each.topic, each.partition): time.monotonic() for each in starts}
        self._retry_at_s = time.monotonic() + _RETRY_S

    def _start(self, topic: str, number: int) -> int:
        if self._history_s is None:
            return OFFSET_BEGINNING
        wanted = TopicPartition(topic, number, self._oldest_ms)
        low, high = self._consumer.get_watermark_offsets(wanted, _REQUEST_TIMEOUT_S)
        if not self._history_s or low == high:
            return high
        try:
            (found,) = self._consumer.offsets_for_times([wanted], _REQUEST_TIMEOUT_S)
            if low <= found.offset < high:
                return found.offset
        except KafkaException:
            pass
        # Not every broker can look up a time: go back far enough, and skip by time stamp.
        return max(low, high - round(TICKS_PER_S * self._history_s))
