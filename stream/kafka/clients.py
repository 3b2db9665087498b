"""Kafka clients with the operator's properties. Secrets go into them and nowhere else."""

import logging
import math
import os
import re
import time
from typing import Any

import confluent_kafka
from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from ...configs.service import BrokerSettings, read_secret
from ...core.errors import InputError
from ..wire.message import Message

MAX_PUBLISHED_BYTES = 990_000
"""Kafka's default limit is 1,000,000 bytes in clients, headers included."""

_CONNECT_TIMEOUT_S = 10.0
_REPEAT_LOG_S = 10.0
FIXED_PROPERTIES = ("enable.partition.eof", "enable.auto.commit", "auto.offset.reset")
"""Where a reader starts and how it knows that it has caught up: not the operator's to change."""


def make_producer(broker: BrokerSettings, **properties: Any) -> Producer:
    return _make(Producer, broker, {"linger.ms": 0, "enable.idempotence": True} | properties)


def make_admin(broker: BrokerSettings) -> AdminClient:
    return _make(
        lambda properties: AdminClient(properties, logger=properties.pop("logger")), broker, {}
    )


def make_consumer(broker: BrokerSettings, group: str | None = None, **properties: Any) -> Consumer:
    """The operator's ``group.id`` becomes a prefix of ``group``, so that groups stay apart."""
    defaults = {
        "enable.auto.commit": False,
        "allow.auto.create.topics": True,
        "auto.offset.reset": "earliest",
        "fetch.wait.max.ms": 10,
        "fetch.error.backoff.ms": 100,
        "fetch.queue.backoff.ms": 10,
    }

    def consumer(merged: dict[str, Any]) -> Consumer:
        names = filter(None, [merged.get("group.id"), group])
        merged["group.id"] = ".".join(map(str, names)) or "chirpwatch"
        merged.pop("group.instance.id", None)  # nodes share a file, and would fence each other
        return Consumer(merged)

    return _make(consumer, broker, defaults | properties)


def require_reachable(client: Producer | Consumer | AdminClient, broker: BrokerSettings) -> None:
    try:
        client.list_topics(timeout=_CONNECT_TIMEOUT_S)
    except KafkaException:
        raise InputError(
            f"broker {broker.address}: no answer within {_CONNECT_TIMEOUT_S:.0f} s; "
            "check the address and any credentials"
        ) from None


def produce(producer: Producer, message: Message, **options: Any) -> None:
    """Everything goes to partition 0, because only one partition keeps messages in order."""
    headers: Any = message.headers or None
    options = {"partition": 0} | options
    producer.produce(message.topic, message.value, message.key, headers=headers, **options)


def message_of(received: confluent_kafka.Message) -> Message:
    try:
        headers = {name: value or b"" for name, value in dict(received.headers() or ()).items()}
    except (UnicodeDecodeError, SystemError):  # a header's name is not UTF-8
        headers = {}
    return Message(received.topic() or "", received.value() or b"", headers, received.key())  # type: ignore[arg-type]


def _make(kind: Any, broker: BrokerSettings, properties: dict[str, Any]) -> Any:
    secrets = _read_secrets(broker)
    logger = logging.Logger("librdkafka")
    logger.parent = logging.getLogger("chirpwatch")
    logger.addFilter(lambda record: _redact_record(record, secrets))
    logger.addFilter(_Unrepeated())
    common = {
        "bootstrap.servers": broker.address,
        "socket.nagle.disable": True,
        "reconnect.backoff.max.ms": 1000,
        "logger": logger,
    }
    fixed = {name: properties[name] for name in FIXED_PROPERTIES if name in properties}
    try:
        return kind(common | properties | broker.client | secrets | fixed)
    except KafkaException as error:
        raise InputError(f"broker.client: {_redact(error.args[0].str(), secrets)}") from None


class _Unrepeated(logging.Filter):
    """While its broker is away, a client would log the same error twenty times a second."""

    def __init__(self) -> None:
        super().__init__()
        self._logged_s: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        now_s, line = time.monotonic(), re.sub(r"\d+ ?ms", "", record.getMessage())
        if now_s - self._logged_s.get(line, -math.inf) < _REPEAT_LOG_S:
            return False
        recent = {old: at_s for old, at_s in self._logged_s.items() if now_s - at_s < _REPEAT_LOG_S}
        self._logged_s = recent | {line: now_s}
        return True


def _read_secrets(broker: BrokerSettings) -> dict[str, str]:
    secrets = {}
    for name, variable in broker.client_from_env.items():
        if variable not in os.environ:
            raise InputError(f"broker.client_from_env: the variable for {name} is not set")
        secrets[name] = os.environ[variable]
    for name, path in broker.client_from_file.items():
        secrets[name] = read_secret("broker.client_from_file", path)
    return secrets


def _redact(text: str, secrets: dict[str, str]) -> str:
    for secret in filter(None, secrets.values()):
        text = text.replace(secret, "[secret]")
    return text


def _redact_record(record: logging.LogRecord, secrets: dict[str, str]) -> bool:
    record.msg, record.args = _redact(record.getMessage(), secrets), ()
    return True
