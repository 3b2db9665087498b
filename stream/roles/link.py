"""What the roles say to each other, and how it crosses Kafka."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import structlog
from confluent_kafka import OFFSET_END, KafkaError, KafkaException, TopicPartition

from ...configs import Settings
from ...core.errors import InputError
from ...core.scan import Trigger
from ..events.candidate import Settlement
from ..kafka.clients import MAX_PUBLISHED_BYTES, make_consumer, make_producer, message_of, produce
from ..storage.packing import classes_within, pack, unpack
from ..wire.limits import Refusal
from ..wire.message import Message
from ..workers.jobs import Answer, Job
from .fingerprint import differences, fingerprint

log = structlog.get_logger()
_MAX_PARTS = 256
_MAX_OPEN_LETTERS = 16
_TIMEOUT_S = 10.0


@dataclass(frozen=True)
class Report:
    """One share of the chirp-mass range has been scanned up to ``end_ns``."""

    share: int
    shares: int
    end_ns: int
    triggers: tuple[Trigger, ...]
    loudest_snr: float


@dataclass(frozen=True)
class Heartbeat:
    """A worker is ready, and reads jobs from this partition. With None, it has ceased to be."""

    worker: str
    partition: int | None
    has_work: bool = True
    """Whether it holds a job, or part of one has come since the last heartbeat."""


_CLASSES = classes_within(Job, Answer, Report, Heartbeat, Settlement)


class Link:
    """Sends and receives values of any size, in parts that fit Kafka's limit.

    Delivery is best effort: whoever waits for a value has a time-out. Values from a node whose
    settings would give other results are refused.
    """

    def __init__(self, settings: Settings, on_refusal: Callable[[Refusal], None]) -> None:
        properties = {"compression.type": "lz4", "message.timeout.ms": 30_000}
        self._producer = make_producer(
            settings.broker, **properties, **{"enable.idempotence": False}
        )
        self._fingerprint = fingerprint(settings)
        self._on_refusal = on_refusal
        self._open: dict[bytes | None, dict[int, bytes]] = {}

    def send(self, topic: str, value: Any, partition: int = 0) -> None:
        content, key = pack(value), uuid.uuid4().bytes
        offsets = range(0, len(content), MAX_PUBLISHED_BYTES)
        try:
            for number, offset in enumerate(offsets):
                headers = {"part": b"%d/%d" % (number, len(offsets)), "settings": self._fingerprint}
                message = Message(
                    topic, content[offset : offset + MAX_PUBLISHED_BYTES], headers, key
                )
                produce(self._producer, message, partition=partition, on_delivery=self._sent)
        except (BufferError, KafkaException) as error:
            self._on_refusal(Refusal("unsent", f"{topic}: {error}"))
        self._producer.poll(0)

    def receive(self, message: Message) -> Any:
        """The value that this message completes, or None."""
        try:
            if (theirs := message.headers.get("settings", b"")) != self._fingerprint:
                sections = ", ".join(differences(self._fingerprint, theirs)) or "its release"
                raise InputError(f"it comes from a node with other settings, in: {sections}")
            number, count = map(int, message.headers.get("part", b"").split(b"/"))
            if not 0 <= number < count <= _MAX_PARTS:
                raise InputError("it has too many parts")
            parts = self._open.setdefault(message.key, {})
            parts[number] = message.value
            if len(parts) == count:
                content = b"".join(part for _, part in sorted(self._open.pop(message.key).items()))
                return unpack(content, _CLASSES)
            if len(self._open) > _MAX_OPEN_LETTERS:
                del self._open[next(iter(self._open))]
        except ValueError as error:
            self._on_refusal(Refusal("bad_link", f"{message.topic}: {error}"))
        return None

    def close(self) -> None:
        self._producer.flush(1)
        self._producer.purge()

    def _sent(self, error: KafkaError | None, message: Any) -> None:
        if error is not None:
            self._on_refusal(Refusal("unsent", f"{message.topic()}: {error.str()}"))


class Membership:
    """A seat in the consumer group that divides a topic's partitions. It reads only what is new."""

    def __init__(self, settings: Settings, topic: str) -> None:
        session_ms = round(1000 * settings.roles.granted_session_s)
        properties = {
            "auto.offset.reset": "latest",
            "session.timeout.ms": session_ms,
            "heartbeat.interval.ms": session_ms // 6,
        }
        self._consumer, self._topic = make_consumer(settings.broker, topic, **properties), topic
        self.mine: list[int] = []
        self.joined = False
        try:
            self.total = len(self._consumer.list_topics(topic, _TIMEOUT_S).topics[topic].partitions)
        except KafkaException:
            raise InputError(f"broker {settings.broker.address}: no answer") from None
        if not self.total:
            raise InputError(f"topic {topic}: create it, with at least one partition for each node")

    def join(self) -> None:
        self.joined = True
        self._consumer.subscribe([self._topic], on_assign=self._assigned, on_revoke=self._revoked)

    def poll(self, timeout_s: float) -> list[Message]:
        try:
            received = self._consumer.poll(timeout_s)
        except KafkaException as error:
            log.warning("trouble in the group", topic=self._topic, cause=error.args[0].str())
            return []
        failure: KafkaError | None = None if received is None else received.error()
        if failure is not None:
            log.warning("trouble in the group", topic=self._topic, cause=failure.str())
        return [] if received is None or failure is not None else [message_of(received)]

    def close(self) -> None:
        self._consumer.close()

    def _assigned(self, consumer: Any, partitions: list[TopicPartition]) -> None:
        for partition in partitions:
            try:
                ends = consumer.get_watermark_offsets(partition, _TIMEOUT_S)
            except KafkaException:
                ends = None
            partition.offset = OFFSET_END if ends is None else ends[1]
        consumer.assign(partitions)
        self.mine = sorted(each.partition for each in partitions if each.partition < self.total)
        log.info("partitions assigned", topic=self._topic, mine=self.mine, of=self.total)

    def _revoked(self, consumer: Any, partitions: list[TopicPartition]) -> None:
        """Carry on until told otherwise: work done twice is harmless, work left undone is not."""
